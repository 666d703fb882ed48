"""The host of the controller: MQTT, storage, metrics and the web page."""
