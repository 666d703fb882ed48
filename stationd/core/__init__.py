"""The controller: no I/O, no clock, no randomness."""
