"""Charging by a deadline: what a car is promised, and when it draws its power."""
