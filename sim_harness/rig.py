"""The production engine on the in-memory broker and a virtual clock."""

import math
import sqlite3

from sim_harness.broker import Broker, Connection
from sim_harness.timeline import BoardClock, Timeline
from stationd.daemon import database
from stationd.daemon.engine import Engine
from stationd.daemon.store import Store
from stationd.daemon.wire import Link, Message
from stationd.model.solver import solve
from stationd.settings import Settings


class Rig:
    """Stands in for the asyncio host. Solving takes no virtual time."""

    def __init__(
        self, settings: Settings, start_wall_s: float, connection: sqlite3.Connection | None = None
    ) -> None:
        self.settings, self.store = settings, Store(connection or database.in_memory())
        self.timeline, self.broker = Timeline(start_wall_s), Broker()
        self.clock = BoardClock(self.timeline)
        self.link: Connection | None = None
        self.running = False
        self.start()

    def start(self) -> None:
        self.engine, self.running = Engine(self.settings, self.store, self.clock), True
        self.plan()
        self.connect()

    def connect(self) -> None:
        root, engine = self.settings.topic_root, self.engine
        will = (f"{root}/availability", b"offline", True)
        self.link = self.broker.connect(root, self.receive, persistent=True, will=will, lost=self.lost)
        engine.connected(self.wire(self.link))
        self.link.subscribe(engine.intake.subscriptions())
        engine.subscribed()

    def lost(self) -> None:
        self.engine.disconnected()

    def wire(self, connection: Connection) -> Link:
        """What lies between the engine and the broker."""
        return connection

    def kill(self) -> None:
        """As SIGKILL does: what was not committed is gone."""
        self.running = False
        self.store.rollback()
        if self.link:
            self.link.close(clean=False)

    def receive(self, message: Message) -> None:
        self.engine.receive(message)
        self.plan()

    def plan(self) -> None:
        # Ports report in a burst, and like the host we solve once for the outcome.
        if (question := self.engine.question) and not (self.broker.in_transit and self._ports_changed()):
            self.engine.planned(question, solve(question.problem))

    def _ports_changed(self) -> bool:
        station = self.engine.station
        return station.plan is not None and station.plan.ports != station.question.problem.ports

    def settle(self) -> None:
        self.broker.settle()
        while self.running and self.engine.question:
            self.plan()
            self.broker.settle()

    def run_until(self, until_s: float) -> None:
        self.settle()
        while self.timeline.step(
            until_s, self.engine.due_in_s() if self.running else math.inf, self.engine.tick
        ):
            self.settle()
