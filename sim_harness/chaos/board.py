"""A daemon that can die before any statement, publication or acknowledgement, and whose disk can fill."""

import math
import sqlite3
from collections.abc import Callable
from datetime import datetime
from functools import partial
from random import Random
from typing import Any
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from sim_harness.chaos.checks import Checks
from sim_harness.hosts.in_memory import InMemoryHost
from sim_harness.hosts.memory_broker import Connection
from stationd.core.events import Alert, Effect
from stationd.daemon.engine import HEARTBEAT_S
from stationd.daemon.session import Phase
from stationd.daemon.transport import Message, MqttConnection
from stationd.errors import SettingsError
from stationd.scheduling.problem import Problem, Schedule
from stationd.settings import Settings
from stationd.storage.database import DATABASE

_ONLINE = (Phase.LATE, Phase.LIVE)  # Before these phases, assignments are held back.


class Crash(BaseException):
    pass


class Disk(sqlite3.Connection):
    """A database that calls `before` ahead of each statement, so that a fault can be raised there."""

    before: Callable[[str], None] = staticmethod(lambda _: None)

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        self.before(sql)
        return super().execute(sql, parameters)


class _Socket:
    """What the daemon sends is on its way for a while, and is lost if the connection ends first."""

    def __init__(self, board: "Board", connection: Connection) -> None:
        self._board, self._connection = board, connection
        self.subscribe, self.unconfirmed = connection.subscribe, 0

    def publish(
        self, topic: str, payload: bytes, retain: bool = False, confirmed: Callable[[], Any] | None = None
    ) -> None:
        self._board.step_towards_crash()
        self._board.checks.said(topic, payload)
        self._board.broker.in_transit.append(
            partial(self._connection.publish, topic, payload, retain, confirmed)
        )


class Board(InMemoryHost):
    def __init__(self, settings: Settings, start_wall_s: float, random: Random) -> None:
        self._random, self._disk = random, DATABASE.in_memory(Disk)
        self.steps_to_crash, self.disk_full, self.broker_up = math.inf, False, True
        self.crashes, self.live_since_s = 0, 0.0
        self.settings, self.has_power, self.planner_fails_until_s = settings, True, 0.0
        start = datetime.fromtimestamp(start_wall_s, ZoneInfo(settings.station.timezone))
        month_from_s = start.replace(day=1, hour=0, minute=0, second=0).timestamp()
        self.checks = Checks(lambda: self.settings, lambda: self.timeline.now_s, month_from_s)
        super().__init__(settings, start_wall_s, self._disk)
        assert isinstance(self._disk, Disk)
        self._disk.before = self._before_statement
        self._heartbeat()

    @property
    def online(self) -> bool:
        return self.running and self.mqtt is not None and self.mqtt.is_open

    @property
    def is_live(self) -> bool:
        """Whether the daemon is connected, can store, and has caught up enough to assign ports."""
        return self.online and not self.engine.storage_error and self.engine.session.phase in _ONLINE

    def start(self) -> None:
        super().start()
        commit = self.engine.durable.commit

        def commit_and_tell(effects: list[Effect], *args: Any) -> Any:
            stored = commit(effects, *args)
            for alert in effects:
                if isinstance(alert, Alert) and alert.visit_id:
                    self.checks.warned.add(alert.visit_id)
                if isinstance(alert, Alert) and alert.port:
                    self.checks.alerted(alert.trouble, alert.port)
            return stored

        self.engine.durable.commit = commit_and_tell  # type: ignore[method-assign,assignment]

    def schedule(self, problem: Problem) -> Schedule | Exception:
        if self.timeline.now_s < self.planner_fails_until_s:
            return ArithmeticError("the planner is made to fail")
        return super().schedule(problem)

    def reload(self, settings: Settings) -> None:
        old, self.settings = self.settings, settings  # A start after a crash reads the new file.
        try:
            if self.running:
                self.engine.configure(settings.rules)
        except SettingsError:
            self.settings = old
        for port in range(1, max(old.station.ports, settings.station.ports) + 1):
            self.checks.truth.note(
                "the port was out of the settings", port, port > self.settings.station.ports
            )

    def step_towards_crash(self) -> None:
        self.steps_to_crash -= 1
        if self.steps_to_crash <= 0:
            self.steps_to_crash = math.inf
            raise Crash

    def _before_statement(self, sql: str) -> None:
        self.step_towards_crash()
        if self.disk_full and (sql == "COMMIT" or (sql.startswith("INSERT") and self._random.random() < 0.5)):
            raise sqlite3.OperationalError("database or disk is full")

    def socket(self, connection: Connection) -> MqttConnection:
        return _Socket(self, connection)

    def receive(self, message: Message) -> None:
        def acknowledge() -> None:
            self.step_towards_crash()
            self.broker.in_transit.append(message.acknowledge)

        self.checks.delivered(message.topic, message.payload)
        super().receive(replace(message, acknowledge=acknowledge))

    def connect(self) -> None:
        if self.running and self.broker_up and not self.online:
            super().connect()

    def lost(self) -> None:
        if self.running and self.engine.publisher.mqtt and not self.online:
            super().lost()
            self.timeline.after(self._random.uniform(0.1, 5), self.connect)

    def _heartbeat(self) -> None:
        self.timeline.after(HEARTBEAT_S, self._heartbeat)
        if self.running:
            self.engine.heartbeat()

    def lose_power(self) -> None:
        self.has_power = False
        if self.running:
            self.kill()

    def regain_power(self, error_s: float, boot_s: float) -> None:
        """Boots the board with a clock that is wrong by `error_s`. The daemon starts after `boot_s`."""
        self.has_power, self.clock.error_s, self.checks.clock_was_set = True, error_s, True
        self.clock.reboot()
        self.timeline.after(boot_s, partial(self._restart_daemon, True, True))

    def _restart_daemon(self, reboot: bool, is_retry: bool = False) -> None:
        if self.running or not self.has_power:
            return
        if reboot and not is_retry:
            self.clock.reboot()
        if reboot:
            self.checks.rebooted()
        try:
            self.start()
        # The daemon refuses to start on a full disk, and systemd tries again.
        except sqlite3.OperationalError:
            self.store.rollback()
            self.timeline.after(30, partial(self._restart_daemon, reboot, True))

    def run_until(self, until_s: float) -> None:
        while True:
            try:
                return super().run_until(until_s)
            except Crash:
                self.crashes += 1
                self.kill()
                down_s = self._random.choice([0, 1, 20, 200, 900]) * self._random.random()
                self.timeline.after(down_s, partial(self._restart_daemon, self._random.random() < 0.3))

    def settle(self) -> None:
        super().settle()
        self.checks.truth.note("the daemon was away", None, not self.is_live)
        if self.is_live:
            self.checks.at_rest()
        else:
            self.live_since_s = self.timeline.now_s
