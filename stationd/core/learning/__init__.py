"""Learns traffic, demand and service time from the controller's events. docs/learning.md gives the method."""
