"""The production engine in virtual time, seen through its topics."""

import json
from contextlib import contextmanager
from datetime import datetime

from sim_harness.hosts.in_memory import InMemoryHost
from stationd.daemon.session import PAUSE_S
from stationd.main import open_database
from tests.support import Heard, make_settings

START = "2026-06-01T10:00:00+00:00"


def unix_s(text):
    return datetime.fromisoformat(text).timestamp()


class Desk(Heard):
    """Unless told otherwise: two free ports of 60 kW, everyone admitted at 0.50, energy at 0.30."""

    def __init__(self, start=START, connection=None, free=True, **sections):
        super().__init__("stationd/test")
        self.host = InMemoryHost(self.settings(**sections), unix_s(start), connection)
        self.listen()
        for port in range(1, self.host.settings.station.ports + 1) if free else ():
            self.report(port, "available")

    @staticmethod
    def settings(**sections):
        usual = {"admission": {"policy": "qba"}, "pricing": {"fixed_price_per_kwh": 0.5}}
        station = {"port_power_kw": 60} | sections.get("station", {})
        return make_settings(**usual | sections | {"station": station})

    @classmethod
    @contextmanager
    def on(cls, directory, start=START, free=False, **sections):
        """On a state directory, which is opened as the daemon does. It ends as in a crash."""
        with open_database(cls.settings(**sections), directory) as connection:
            yield cls(start, connection, free, **sections)

    def listen(self):
        def hear(message):
            self.hear(message.topic, message.payload)
            message.acknowledge()

        self.host.broker.connect("desk", hear).subscribe([f"{self.root}/#"])
        self.host.settle()

    def send(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.host.broker.publish(f"{self.root}/{topic}", data, retain)
        self.host.settle()

    def arrive(self, visit_id, energy_kwh=12, **fields):
        self.send("arrival", {"id": visit_id, "energy_kwh": energy_kwh, **fields})
        return self.last("decision", id=visit_id)

    def report(self, port, state, visit_id=None, energy_kwh=None, **fields):
        status = {"state": state, "id": visit_id, "energy_kwh": energy_kwh, **fields}
        self.send(f"port/{port}/status", status, retain=True)

    def wait(self, seconds):
        self.host.run_until(self.host.timeline.now_s + seconds)

    def restart(self, down_s=0):
        """`down_s` includes the pause with which the daemon ends its catching up, if it is that long."""
        self.host.kill()
        self.wait(max(down_s - PAUSE_S, 0))
        self.host.start()
        self.wait(PAUSE_S + 1e-9)

    def reload(self, **sections):
        self.host.settings = self.settings(**sections)
        self.host.engine.configure(self.host.settings.rules)
        self.host.settle()

    def restart_broker(self, retained):
        """It comes back with no sessions, and with these retained messages."""
        self.host.broker.restart(forget=True)
        self.host.settle()
        for topic, payload in retained.items():
            self.send(topic, payload, retain=True)
        self.listen()
        self.host.connect()
        self.host.settle()

    def last(self, topic, **fields):
        found = self.all(topic, **fields)
        return found[-1] if found else None

    def assigned(self, port):
        return self.last(f"port/{port}/assignment")["id"]

    def waiting(self):
        return [car["id"] for car in self.last("queue")["waiting"]]

    def receipt(self, visit_id, *fields):
        (receipt,) = self.all("receipt", id=visit_id)
        return tuple(receipt[field] for field in fields)

    def cost(self):
        return self.last("plan")["energy_cost_per_kwh"], self.last("plan")["cost_source"]
