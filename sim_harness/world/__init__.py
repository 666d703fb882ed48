"""Drivers, chargers, traffic and virtual time: the one set that every run uses."""
