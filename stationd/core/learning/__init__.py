"""Learns traffic, demand and service from the controller's events. docs/learning.md gives the method."""
