"""The drivers' phone page and its API: a process that knows only the MQTT contract."""
