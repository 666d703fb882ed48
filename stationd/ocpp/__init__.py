"""The bridge between OCPP 1.6J and 2.0.1 chargers and the MQTT contract.

A charger's frames pass through wire/ to its ChargePoint, which hands them to the Connector of each port. The
daemon's messages pass through broker.py and central.py to the same Connector. From what a Connector
remembers, port.py works out the status for the daemon, and transactions/orders.py and power/ work out the
commands for the charger. Methods named `on_...` take in news, `review` acts on the passing of time, and
`take_...` gives what is due to be sent and counts it as sent.
"""
