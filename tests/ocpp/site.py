"""The real bridge, and scripted chargers to connect to it."""

import itertools
import json
from datetime import UTC, datetime

from sim_harness.hosts.mosquitto import free_port, is_listening
from tests.support import Process, until

PASSWORD = "correct horse"
_keys = itertools.count()


class Refused(Exception):
    pass


def now():
    return datetime.now(UTC).isoformat()


class Charger:
    """One connection of a charger on npm's ocpp-rpc. It implements none of the optional calls."""

    def __init__(self, node, answers=None, **options):
        self.node, self.key = node, next(_keys)
        accepted = {"RemoteStartTransaction": "Accepted", "RemoteStopTransaction": "Accepted"}
        self.do("connect", options=options, answers=accepted | (answers or {}))

    def do(self, verb, **arguments):
        print(json.dumps({"verb": verb, "key": self.key, **arguments}), file=self.node.stdin, flush=True)
        answer = json.loads(self.node.stdout.readline())
        if "error" in answer:
            raise Refused(answer["error"])
        return answer["result"]

    def call(self, action, **payload):
        return self.do("call", action=action, payload=payload)

    def calls(self, action, **fields):
        return [body for name, body in self.do("calls") if name == action and fields.items() <= body.items()]

    def expect(self, action, count=1, **fields):
        return until(lambda: self.calls(action, **fields)[count - 1 :])[0]

    def boot(self, *available):
        answer = self.call("BootNotification", chargePointVendor="Test", chargePointModel="Script")
        assert answer["status"] == "Accepted"
        for connector in available:
            self.status("Available", connector)
        return self

    def status(self, status, connector=1):
        code = "GroundFailure" if status == "Faulted" else "NoError"
        self.call("StatusNotification", connectorId=connector, status=status, errorCode=code)

    def tag(self, connector=1, count=1):
        return self.expect("RemoteStartTransaction", count, connectorId=connector)["idTag"]

    def start(self, tag, meter_wh=1000, connector=1, at=None):
        """Gives the transaction's id and the verdict on its tag."""
        answer = self.call(
            "StartTransaction", connectorId=connector, idTag=tag, meterStart=meter_wh, timestamp=at or now()
        )
        return answer["transactionId"], answer["idTagInfo"]["status"]

    def charge(self, meter_wh=1000, connector=1):
        """Waits to be told to start, and does; gives the transaction's id."""
        tag = self.tag(connector)
        self.status("Preparing", connector)
        transaction, verdict = self.start(tag, meter_wh, connector)
        assert verdict == "Accepted"
        self.status("Charging", connector)
        return transaction

    def sample(self, transaction, value, connector=1, at=None, **sample):
        moment = {"timestamp": at or now(), "sampledValue": [{"value": str(value), **sample}]}
        self.call("MeterValues", connectorId=connector, transactionId=transaction, meterValue=[moment])

    def stop(self, transaction, meter_wh, at=None, **more):
        return self.call(
            "StopTransaction", transactionId=transaction, meterStop=meter_wh, timestamp=at or now(), **more
        )

    def drop(self):
        self.do("drop")


class Site(Process):
    """`stationd ocpp` beside the real daemon, with two chargers of two connectors."""

    def __init__(self, directory, daemon, node):
        super().__init__(directory / "bridge.log", "stationd", "ocpp", "-c", daemon.path)
        self.daemon, self.probe, self.node = daemon, daemon.probe, node
        self.port, self.chargers = free_port(), []
        (directory / "password").write_text(PASSWORD + "\n")

    def configure(self, station=None, **ocpp):
        chargers = {
            "CP1": {"connectors": {1: 1, 2: 2}, "password_file": "password"},
            "CP2": {"connectors": {1: 3, 2: 4}, "password_file": "password"},
        }
        self.daemon.configure(
            station={"ports": 4} | (station or {}),
            pricing={"fixed_price_per_kwh": 0.5},
            admission={"policy": "qba"},
            ocpp={"port": self.port, "chargers": chargers} | ocpp,
        )

    def open(self, **ocpp):
        self.configure(**ocpp)
        super().start()
        self.daemon.start()
        self._await_listening()
        return self

    def start(self, **options):
        super().start(**options)
        self._await_listening()

    def _await_listening(self):
        until(lambda: is_listening(self.port) or self.popen.poll() is not None)
        assert self.popen.poll() is None, self.log.read_text()

    def connect(self, name="CP1", **options):
        defaults = {"endpoint": f"ws://127.0.0.1:{self.port}", "identity": name, "password": PASSWORD}
        self.chargers.append(Charger(self.node, **defaults | options))
        return self.chargers[-1]

    def await_state(self, port, state):
        """Waits until this is the port's latest state."""
        until(lambda: self.states(port)[-1:] == [state])

    def states(self, port):
        return [status["state"] for status in self.probe.all(f"port/{port}/status")]

    def arrive(self, visit, energy_kwh=10):
        self.probe.send("arrival", {"id": visit, "energy_kwh": energy_kwh})
        assert self.probe.expect("decision", id=visit)["admitted"]

    def call_car(self, visit="a", energy_kwh=10):
        """Boots CP1 with one connector free, and has a car called to it."""
        charger = self.connect().boot(1)
        self.await_state(1, "available")
        self.arrive(visit, energy_kwh)
        return charger

    def billed(self, visit="a"):
        """The energy and amount of the visit's one receipt, which must come from a final reading."""
        receipt = self.probe.expect("receipt", id=visit)
        assert all(each == receipt for each in self.probe.all("receipt", id=visit))
        assert not receipt["estimated"]
        return receipt["energy_kwh"], receipt["amount"]
