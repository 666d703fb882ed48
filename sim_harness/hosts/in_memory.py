"""The production engine on the in-memory broker and a virtual clock."""

import math
import sqlite3

from sim_harness.hosts.memory_broker import Broker, Connection
from sim_harness.world.timeline import BoardClock, Timeline
from stationd.daemon.engine import Engine
from stationd.daemon.scheduling import try_to_schedule
from stationd.daemon.solving import try_to_solve
from stationd.daemon.transport import Message, MqttConnection
from stationd.errors import StationError
from stationd.scheduling.problem import Problem, Schedule
from stationd.settings import Settings
from stationd.storage.database import DATABASE
from stationd.storage.store import Store


class InMemoryHost:
    """Stands in for the asyncio host. Solving takes no virtual time."""

    # The real daemon goes on after a fault of its own, but a simulation must not hide one.
    tolerates_faults = False

    def __init__(
        self, settings: Settings, start_wall_s: float, connection: sqlite3.Connection | None = None
    ) -> None:
        self.settings, self.store = settings, Store(connection or DATABASE.in_memory())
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
        self.mqtt = self.broker.connect(
            self.settings.client_id(), self.receive, persistent=True, will=will, lost=self.lost
        )
        engine.connected(self.socket(self.mqtt), self.mqtt.session_present)
        self.mqtt.subscribe(engine.inbound.subscriptions())
        engine.subscribed()

    def lost(self) -> None:
        self.engine.disconnected()

    def socket(self, connection: Connection) -> MqttConnection:
        """Returns the engine's end of the connection. A subclass may wrap it to inject faults."""
        return connection

    def kill(self) -> None:
        """Stops as SIGKILL does: whatever was not committed is lost."""
        self.running = False
        self.store.rollback()
        if self.mqtt:
            self.mqtt.close(clean=False)

    def receive(self, message: Message) -> None:
        self.engine.receive(message)
        self.plan()

    def plan(self) -> None:
        """Solves every plan and schedule that the engine is waiting for."""
        while request := self.engine.take_plan_request():
            if isinstance(answer := try_to_solve(request.problem), Exception) and not self.tolerates_faults:
                raise answer
            self.engine.planned(request, answer)
        while problem := self.engine.take_schedule_problem():
            self.engine.scheduled(self.schedule(problem))

    def schedule(self, problem: Problem) -> Schedule | Exception:
        if isinstance(answer := try_to_schedule(problem), Exception) and not self.tolerates_faults:
            raise answer
        return answer

    def settle(self) -> None:
        """Delivers messages until none is on its way, and raises if the daemon had a fault."""
        if self.running:
            self.plan()
        self.broker.settle()
        if self.engine.handler.faults and not self.tolerates_faults:
            raise StationError(
                f"the daemon failed, which is a fault in stationd: {self.store.last_set_aside()}"
            )

    def run_until(self, until_s: float) -> None:
        self.settle()
        while self.timeline.step(
            until_s, self.engine.due_in_s() if self.running else math.inf, self.engine.tick
        ):
            self.settle()
