"""Has a release write its crashed and its cleanly stopped state directory. See README.md beside this file.

Usage, from the checkout:  python -m tests.storage.formats.write PATH/TO/stationd FORMAT
"""

import json
import shutil
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from websockets.sync.client import connect

from sim_harness.hosts.mosquitto import Mosquitto, free_port, is_listening
from tests.support import Daemon, Probe, Process, until

STATION = {
    "station": {"ports": 3, "port_power_kw": 60, "timezone": "Europe/Kiev"},
    "admission": {"policy": "qba"},
    "pricing": {"fixed_price_per_kwh": 0.5},
    "learning": {"enabled": True},
}


def bridge_settings(port):
    return {"port": port, "chargers": {"CP1": {"connectors": {1: 3}, "no_password": True}}}


class Charger:
    def __init__(self, socket):
        self.socket, self.asked = socket, {}

    def hear(self):
        frame = json.loads(self.socket.recv(30))
        if frame[0] == 2:
            self.asked[frame[2]] = frame[3]
            self.socket.send(json.dumps([3, frame[1], {"status": "Accepted"}]))
        return frame

    def call(self, action, **payload):
        self.socket.send(json.dumps([2, "1", action, payload]))
        while (frame := self.hear())[0] == 2:
            pass
        return frame[2]

    def status(self, status):
        self.call("StatusNotification", connectorId=1, status=status, errorCode="NoError")


def traffic(probe, charger):
    """Gives the id of the transaction that is left running."""

    def report(port, state, **fields):
        probe.send(f"port/{port}/status", {"state": state, **fields}, retain=True)

    def arrive(visit_id):
        probe.send("arrival", {"id": visit_id, "energy_kwh": 12})
        probe.expect("decision", id=visit_id)

    arrive("refused")
    probe.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    charger.call("BootNotification", chargePointVendor="Test", chargePointModel="Script")
    charger.status("Available")
    probe.expect("port/3/status", state="available")
    arrive("bridged")
    while "RemoteStartTransaction" not in charger.asked:
        charger.hear()
    at = {"connectorId": 1, "timestamp": datetime.now(UTC).isoformat()}
    tag = charger.asked["RemoteStartTransaction"]["idTag"]
    transaction = charger.call("StartTransaction", idTag=tag, meterStart=1000, **at)["transactionId"]
    charger.status("Charging")
    sample = {"timestamp": at["timestamp"], "sampledValue": [{"value": "3000"}]}
    charger.call("MeterValues", connectorId=1, transactionId=transaction, meterValue=[sample])
    probe.expect("port/3/status", energy_kwh=2)
    report(1, "available")
    report(2, "available")
    arrive("done")
    report(1, "available", id="done", energy_kwh=12)
    arrive("charging")
    report(1, "charging", id="charging", energy_kwh=1)
    arrive("cut")
    report(2, "charging", id="cut", energy_kwh=2)
    report(2, "faulted", id="cut", energy_kwh=3)
    arrive("waiting")
    return transaction


def write(program, target, crash):
    with tempfile.TemporaryDirectory() as name, Mosquitto(directory := Path(name)) as broker:
        probe, ocpp_port = Probe(broker.port), free_port()
        daemon = Daemon(directory, broker.port, free_port(), probe)
        bridge = Process(directory / "bridge.log", "stationd", "ocpp", "-c", daemon.path)
        daemon.argv[0] = bridge.argv[0] = program
        daemon.configure(**STATION, ocpp=bridge_settings(ocpp_port))
        try:
            daemon.start()
            bridge.start()
            until(lambda: is_listening(ocpp_port))
            with connect(f"ws://127.0.0.1:{ocpp_port}/CP1", subprotocols=["ocpp1.6"], proxy=None) as socket:
                transaction = traffic(probe, Charger(socket))
                for process in (daemon, bridge):
                    process.kill() if crash else process.stop()
        finally:
            daemon.kill()
            bridge.kill()
            probe.close()
        shutil.copytree(daemon.state, target, ignore=shutil.ignore_patterns("*lock", "*-shm"))
        seen = {"at": datetime.now(UTC).isoformat(), "transaction": transaction}
        seen |= {f"{topic}s": probe.all(topic) for topic in ("decision", "receipt")}
        (target / "seen.json").write_text(json.dumps(seen) + "\n")


if __name__ == "__main__":
    for ending in ("crashed", "stopped"):
        write(sys.argv[1], Path(__file__).with_name(f"{sys.argv[2]}-{ending}"), ending == "crashed")
