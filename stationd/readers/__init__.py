"""Turns exported files into tables, and their columns into numbers and times. Prices and logs share it."""
