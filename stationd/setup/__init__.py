"""Makes and changes the settings file for an owner. The console and `stationd init` both use it."""
