"""Backups of a station, and their restoring."""
