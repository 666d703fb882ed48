"""The production engine on the in-memory broker and a virtual clock."""

import math
import sqlite3

from sim_harness.hosts.memory_broker import Broker, Connection
from sim_harness.world.timeline import BoardClock, Timeline
from stationd.daemon.engine import Engine
from stationd.daemon.transport import Message, MqttConnection
from stationd.model.solver import solve
from stationd.settings import Settings
from stationd.storage import database
from stationd.storage.store import Store


class InMemoryHost:
    """Stands in for the asyncio host. Solving takes no virtual time."""

    def __init__(
        self, settings: Settings, start_wall_s: float, connection: sqlite3.Connection | None = None
    ) -> None:
        self.settings, self.store = settings, Store(connection or database.in_memory())
        self.timeline, self.broker = Timeline(start_wall_s), Broker()
        self.clock = BoardClock(self.timeline)
        self.mqtt: Connection | None = None
        self.running = False
        self.start()

    def start(self) -> None:
        self.engine, self.running = Engine(self.settings, self.store, self.clock), True
        self.plan()
        self.connect()

    def connect(self) -> None:
        root, engine = self.settings.topic_root, self.engine
        will = (f"{root}/availability", b"offline", True)
        self.mqtt = self.broker.connect(root, self.receive, persistent=True, will=will, lost=self.lost)
        engine.connected(self.socket(self.mqtt))
        self.mqtt.subscribe(engine.inbound.subscriptions())
        engine.subscribed()

    def lost(self) -> None:
        self.engine.disconnected()

    def socket(self, connection: Connection) -> MqttConnection:
        """What lies between the engine and the broker."""
        return connection

    def kill(self) -> None:
        """As SIGKILL does: what was not committed is gone."""
        self.running = False
        self.store.rollback()
        if self.mqtt:
            self.mqtt.close(clean=False)

    def receive(self, message: Message) -> None:
        self.engine.receive(message)
        self.plan()

    def plan(self) -> None:
        # Ports report in a burst, and like the host we solve once for the outcome.
        if (plan_request := self.engine.plan_request) and not (
            self.broker.in_transit and self._ports_changed()
        ):
            self.engine.planned(plan_request, solve(plan_request.problem))

    def _ports_changed(self) -> bool:
        station = self.engine.station
        return station.plan is not None and station.plan.ports != station.plan_request.problem.ports

    def settle(self) -> None:
        self.broker.settle()
        while self.running and self.engine.plan_request:
            self.plan()
            self.broker.settle()

    def run_until(self, until_s: float) -> None:
        self.settle()
        while self.timeline.step(
            until_s, self.engine.due_in_s() if self.running else math.inf, self.engine.tick
        ):
            self.settle()
