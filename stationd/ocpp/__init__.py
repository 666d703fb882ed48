"""The bridge between OCPP 1.6J chargers and the MQTT contract."""
