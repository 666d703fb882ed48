"""The rig's chargers with smart charging, and a rig in which the test speaks for the daemon."""

import json

from sim_harness.chaos.ocpp_profiles import Habits, SmartCharging
from tests.ocpp.rig import Charger16, Charger201, Rig

SET, CLEAR = "SetChargingProfile", "ClearChargingProfile"


class Smart:
    """An action in `answers` is answered from there. A profile holds at once, however late its answer."""

    late_s = clock_s = 0

    def __init__(self, rig, name, **habits):
        super().__init__(rig, name)
        self.smart = SmartCharging(Habits(**habits))

    def reply(self, wire, call_id, action, payload):
        if action in self.answers or (answer := self.smart.answer(action, payload)) is None:
            super().reply(wire, call_id, action, payload)
        elif self.late_s and action == SET:
            self.rig.host.timeline.after(self.late_s, lambda: wire.send(json.dumps([3, call_id, answer])))
        else:
            wire.send(json.dumps([3, call_id, answer]))

    def limit_kw(self, connector=1):
        return self.smart.limit_kw(connector, self.clock_s)

    def draw(self, transaction, power_kw, meter_wh=1_000_100, at=None):
        self.sample(transaction, meter_wh, *self.smart.values(self.version, power_kw), at=at)

    def stop(self, transaction, *args, **more):
        self.smart.on_end(1)
        super().stop(transaction, *args, **more)


class Smart16(Smart, Charger16):
    def say(self, _transaction, state):
        self.status(state)

    def connect(self):
        charger = self

        class Results(dict):
            def __setitem__(self, call_id, frame):  # it knows the id before the bridge's next call
                super().__setitem__(call_id, frame)
                if frame[0] == 3 and "transactionId" in frame[2]:
                    charger.smart.running[charger.starting_at] = frame[2]["transactionId"]

        self.results = Results()
        return super().connect()

    def start(self, tag, meter_wh=1_000_000, connector=1, at=None):
        self.starting_at = connector
        return super().start(tag, meter_wh, connector, at)


class Smart201(Smart, Charger201):
    def say(self, transaction, state):
        self.event(transaction, "Updated", "ChargingStateChanged", info={"chargingState": state})

    def event(self, transaction, kind, *args, **more):
        if kind == "Started":
            self.smart.running[more["evse"]] = transaction
        return super().event(transaction, kind, *args, **more)


class SharedRig(Rig):
    """The site has 60 kW."""

    def __init__(self, version="1.6", station=None, ocpp=None, **own):
        chargers = {"CP1": {"connectors": {1: 1, 2: 2}} | own}
        station = {"max_power_kw": 60} | (station or {})
        super().__init__(version, {"chargers": chargers} | (ocpp or {}), station=station)

    def unconnected(self, name, **habits):
        return {"1.6": Smart16, "2.0.1": Smart201}[self.version](self, name, **habits)

    def smart_charger(self, *available, answers=None, **habits):
        charger = self.unconnected("CP1", **habits)
        charger.answers |= answers or {}
        charger.connect().boot(*available or [1])
        self.wait(3)
        return charger

    def power(self, port=1):
        status = self.last(f"port/{port}/status")
        return status.get("limit_kw"), status.get("power_kw")

    def limit_kw(self, port=1):
        return self.power(port)[0]

    def oddities(self):
        return " ".join(self.last("port/1/status")["charger"].get("oddities", ()))


class BridgeAlone(SharedRig):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.host.kill()
        self.host.settle()
        self.send("availability", b"online", retain=True)

    def grant(self, power_kw, visit="a", port=1):
        assignment = {"id": visit, "leg": 1, "energy_kwh": 10, "power_kw": power_kw}
        self.send(f"port/{port}/assignment", assignment if visit else {"id": None}, retain=True)

    def charging(self, power_kw=20, **habits):
        """Gives a charger, and the transaction of `a` at its first connector."""
        charger = self.smart_charger(**habits)
        self.grant(power_kw)
        transaction = charger.charge()
        self.wait(6)
        return charger, transaction
