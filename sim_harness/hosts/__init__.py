"""The ways to run a station: directly, in memory, through a real broker, or as a process."""
