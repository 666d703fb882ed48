"""The bridge's logic and the production engine in virtual time, with scripted chargers of either version."""

import itertools
import json
from datetime import UTC, datetime
from random import Random

from sim_harness.hosts.bridge import InMemoryBridge
from tests.desk import Desk

CARD, OTHER_CARD = "04A1B2C3", "0BADCAFE"
CARDS = {"van-1": CARD, "van-2": OTHER_CARD}
START = ("RemoteStartTransaction", "RequestStartTransaction")
STOP = ("RemoteStopTransaction", "RequestStopTransaction")
STOPPED_CLOCK = "1970-01-01T00:00:00Z"


class Charger16:
    """It accepts starts and stops, and does only what the test says. An answer of None is never sent."""

    version = "1.6"

    def __init__(self, rig, name):
        self.rig, self.name, self.ids = rig, name, map(str, itertools.count())
        self.answers = {action: {"status": "Accepted"} for action in (*START, *STOP)}
        self.heard, self.results, self.wire = [], {}, None

    def answer(self, actions, payload):
        self.answers |= dict.fromkeys(actions, payload)

    def reply(self, wire, call_id, action, _payload):
        if action not in self.answers:
            wire.send(json.dumps([4, call_id, "NotImplemented", "", {}]))
        elif self.answers[action] is not None:
            wire.send(json.dumps([3, call_id, self.answers[action]]))

    def connect(self):
        def hear(text):
            frame = text and json.loads(text)
            if frame and frame[0] == 2:
                self.heard.append((frame[2], frame[3]))
                self.reply(wire, *frame[1:])
            elif frame:
                self.results[frame[1]] = frame

        wire = self.wire = self.rig.bridge.connect(self.name, self.version, hear)
        self.rig.host.settle()
        return self

    def drop(self, away_s=0):
        self.wire.close()
        self.rig.wait(away_s)

    def raw(self, frame):
        self.results.clear()
        self.wire.send(frame)
        self.rig.host.settle()
        return list(self.results.values())

    def send(self, action, **payload):
        self.wire.send(json.dumps([2, call_id := next(self.ids), action, payload]))
        self.rig.host.settle()
        return call_id

    def call(self, action, **payload):
        call_id = self.send(action, **payload)
        for _ in range(10):
            if call_id in self.results:
                break
            self.rig.wait(1)
        kind, _, *rest = self.results[call_id]
        assert kind == 3, rest
        return rest[0]

    def calls(self, *actions):
        return [payload for action, payload in self.heard if action in actions]

    def starts(self, connector=1):
        return [each["idTag"] for each in self.calls(*START) if each["connectorId"] == connector]

    def stops(self):
        return [each["transactionId"] for each in self.calls(*STOP)]

    def boot(self, *available):
        self.call(
            "BootNotification", chargePointVendor="Test", chargePointModel="Script", firmwareVersion="7"
        )
        for connector in available:
            self.status("Available", connector)
        return self

    def status(self, status, connector=1):
        self.call("StatusNotification", connectorId=connector, status=status, errorCode="NoError")

    def start(self, tag, meter_wh=1_000_000, connector=1, at=None):
        """Gives the transaction's id and the verdict on its tag."""
        at = at or self.rig.now()
        answer = self.call(
            "StartTransaction", connectorId=connector, idTag=tag, meterStart=meter_wh, timestamp=at
        )
        return answer["transactionId"], answer["idTagInfo"]["status"]

    def charge(self, meter_wh=1_000_000, connector=1, tag=None):
        """A car plugs in, and starts under that tag or the last one sent."""
        self.status("Preparing", connector)
        transaction, verdict = self.start(tag or self.starts(connector)[-1], meter_wh, connector)
        assert verdict == "Accepted"
        self.charging(transaction, connector)
        return transaction

    def charging(self, _transaction, connector=1):
        self.status("Charging", connector)

    def moments(self, *values, at=None):
        values = [each if isinstance(each, dict) else {"value": self.number(each)} for each in values]
        return [{"timestamp": at or self.rig.now(), "sampledValue": values}]

    number = str

    def sample(self, transaction, *values, connector=1, at=None):
        named = {} if transaction is None else {"transactionId": transaction}
        self.call("MeterValues", connectorId=connector, meterValue=self.moments(*values, at=at), **named)

    def stop(self, transaction, meter_wh, at=None, **more):
        at = at or self.rig.now()
        return self.call(
            "StopTransaction", transactionId=transaction, meterStop=meter_wh, timestamp=at, **more
        )


class Charger201(Charger16):
    """The same verbs in 2.0.1, with a transaction that opens at its start."""

    version, number = "2.0.1", float

    def __init__(self, rig, name):
        super().__init__(rig, name)
        self.numbers = {}

    def starts(self, connector=1):
        return [each["idToken"]["idToken"] for each in self.calls(*START) if each["evseId"] == connector]

    def boot(self, *available):
        station = {"vendorName": "Test", "model": "Script", "firmwareVersion": "7"}
        self.call("BootNotification", reason="PowerUp", chargingStation=station)
        for connector in available:
            self.status("Available", connector)
        return self

    def status(self, status, connector=1, plug=1):
        status = status if status in ("Available", "Faulted", "Unavailable") else "Occupied"
        where = {"evseId": connector, "connectorId": plug if connector else 0}
        self.call("StatusNotification", timestamp=self.rig.now(), connectorStatus=status, **where)

    def event(self, transaction, kind, trigger, *values, tag=None, evse=None, at=None, info=None, **more):
        number = next(self.numbers.setdefault(transaction, itertools.count()))
        payload = {
            "eventType": kind,
            "triggerReason": trigger,
            "timestamp": at or self.rig.now(),
            "seqNo": number,
        }
        payload["transactionInfo"] = {"transactionId": transaction, **(info or {})}
        payload |= {"meterValue": self.moments(*values, at=at)} if values else {}
        payload |= {"idToken": {"idToken": tag, "type": "ISO14443"}} if tag else {}
        payload |= {"evse": {"id": evse, "connectorId": 1}} if evse else {}
        return self.call("TransactionEvent", **payload | more).get("idTokenInfo", {}).get("status")

    def start(self, tag, meter_wh=1_000_000, connector=1, at=None):
        transaction = f"tx-{next(self.ids)}"
        return transaction, self.event(
            transaction, "Started", "Authorized", meter_wh, tag=tag, evse=connector, at=at
        )

    def charging(self, transaction, _connector=1):
        self.event(transaction, "Updated", "ChargingStateChanged", info={"chargingState": "Charging"})

    def sample(self, transaction, *values, connector=1, at=None):
        if transaction is None:
            self.call("MeterValues", evseId=connector, meterValue=self.moments(*values, at=at))
        else:
            self.event(transaction, "Updated", "MeterValuePeriodic", *values, at=at)

    def stop(self, transaction, meter_wh, at=None, reason="Local"):
        end = {"value": meter_wh, "context": "Transaction.End"}
        self.event(transaction, "Ended", "StopAuthorized", end, at=at, info={"stoppedReason": reason})


VERSIONS = {each.version: each for each in (Charger16, Charger201)}


class Rig(Desk):
    """CP1 has ports 1 and 2, and CP2 port 3. A kWh costs 0.50, and a visit that names none gets 10 kWh."""

    def __init__(self, version="1.6", ocpp=None, **sections):
        chargers = {"CP1": {"connectors": {1: 1, 2: 2}}, "CP2": {"connectors": {1: 3}}}
        ocpp = {"chargers": chargers} | (ocpp or {})
        if ocpp.get("walk_up"):
            ocpp["cards"] = CARDS
        drivers = {"observed": {"price_per_kwh": 0.5, "energy_kwh": 10}, "full_battery_utility": None}
        station = {"ports": 3} | sections.pop("station", {})
        super().__init__(free=False, station=station, drivers=drivers, ocpp=ocpp, **sections)
        self.version, self.bridge = version, InMemoryBridge(self.host, Random(1))

    def now(self, ago_s=0):
        return datetime.fromtimestamp(self.host.clock.wall_s() - ago_s, UTC).isoformat()

    def charger(self, *available, name="CP1"):
        charger = VERSIONS[self.version](self, name).connect().boot(*available)
        self.wait(60)
        return charger

    def call_car(self):
        """Gives a charger with one connector free, to which the car `a` is called for 10 kWh."""
        charger = self.charger(1)
        assert self.arrive("a", 10)["admitted"]
        return charger

    def restart_bridge(self, *chargers):
        self.bridge.kill()
        self.wait(3)
        self.bridge.start()
        for charger in chargers:
            charger.connect()

    def state(self, port=1):
        return self.last(f"port/{port}/status")["state"]

    def bill(self, visit="a"):
        return self.receipt(visit, "energy_kwh", "estimated")

    def bills(self):
        """Those with energy, by the id without its random part."""
        return [
            (each["id"].rpartition("-")[0], each["energy_kwh"])
            for each in self.all("receipt")
            if each["energy_kwh"]
        ]

    def troubles(self):
        return self.host.engine.station.state.totals.troubles

    def oddities(self):
        return self.host.engine.inbound.chargers[1].oddities
