"""Learns traffic, demand and service time from the controller's events.

docs/inside/learning.md gives the method.
"""
