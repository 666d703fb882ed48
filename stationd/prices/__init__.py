"""Readers of electricity prices."""
