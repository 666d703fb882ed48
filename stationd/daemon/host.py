"""Drives the engine from asyncio: the broker connection, timers and the solver."""

import asyncio
import contextlib
import random
import time
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt

from stationd.daemon.connection import PahoConnection
from stationd.daemon.engine import HEARTBEAT_S, Engine
from stationd.daemon.event_log import log
from stationd.daemon.planner import Planner
from stationd.daemon.transport import Message
from stationd.errors import SettingsError
from stationd.mqtt import new_client
from stationd.notify import notify, watchdog_interval_s
from stationd.settings import Settings

# This is also how soon a jump of the clock is noticed, and how often promised waits are refreshed.
LONGEST_SLEEP_S = 5.0
RECONNECT_S = (0.2, 5.0)
# A stored plan serves until the solver has built its tables, if that takes longer than this.
WAIT_FOR_PLAN_S = 1.5
FAREWELL_S = 2
STALL_S = 3 * LONGEST_SLEEP_S


class Timings(NamedTuple):
    """Callbacks for the metrics, which get the seconds that a solve or a decision took."""

    solved: Callable[[float], None]
    decided: Callable[[float], None]


class Host:
    def __init__(
        self, settings: Settings, engine: Engine, timings: Timings, *, rehearsal: bool = False
    ) -> None:
        """A rehearsal leaves no session at the broker, and never takes over a real daemon's."""
        self.engine, self._settings, self._timings = engine, settings, timings
        self._rehearsal = rehearsal
        self.received = 0  # This counts the handled messages that were not retained.
        self.online = asyncio.Event()
        self._stopping = asyncio.Event()
        self._failure: BaseException | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._heartbeat_s = time.monotonic() + HEARTBEAT_S
        self._awake_s = time.monotonic()
        self._sleep_s = min(LONGEST_SLEEP_S, watchdog_interval_s() or LONGEST_SLEEP_S)
        self._tasks = asyncio.TaskGroup()
        self._planner = Planner(engine, self._tasks, self.tick, timings.solved)

    def stop(self) -> None:
        if not self._rehearsal:
            notify("STOPPING=1")
        self._stopping.set()

    async def run(self) -> None:
        try:
            async with self._tasks:
                connection = self._tasks.create_task(self._stay_connected())
                await self._stopping.wait()
                while connection.cancel():  # aiomqtt can swallow a cancellation while it connects.
                    await asyncio.wait([connection], timeout=FAREWELL_S + 0.5)
                raise self._failure or _Stopped()
        except ExceptionGroup as group:
            if not isinstance(error := group.exceptions[0], _Stopped):
                raise error from None
            self.engine.disconnected()
        finally:
            self._stopping.set()
            if self._timer:
                self._timer.cancel()

    def tick(self, first: Callable[[], object] | None = None) -> None:
        """Does what is due. A change to the engine from outside goes in `first`, which runs before."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._stopping.is_set():
            return
        try:
            self._notice_stall()
            if first:
                first()
            self.engine.tick()
            if time.monotonic() >= self._heartbeat_s:
                self._heartbeat_s = time.monotonic() + HEARTBEAT_S
                self.engine.heartbeat()
            self._follow_up()
        except Exception as error:
            self._fail(error)
        else:
            # A missing broker or a full disk is no hang, and a restart would not mend it.
            if not self._planner.hung:
                notify("WATCHDOG=1")

    def _receive(self, message: Message) -> None:
        if self._stopping.is_set():
            return  # The message stays unacknowledged, so the broker keeps it for the next start.
        try:
            self._notice_stall()
            started_s = time.perf_counter()
            self.engine.receive(message)
            if message.topic.endswith("/arrival"):
                self._timings.decided(time.perf_counter() - started_s)
            self._follow_up()
            self.received += not message.retained
        except Exception as error:
            self._fail(error)  # If it were raised, aiomqtt would take it for a lost connection.

    def _notice_stall(self) -> None:
        last_s, self._awake_s = self._awake_s, time.monotonic()
        if self._awake_s - last_s > STALL_S:
            self.engine.stalled(self._awake_s - last_s)

    def _fail(self, error: Exception) -> None:
        self._failure = error
        self._stopping.set()

    def _follow_up(self) -> None:
        """Starts any solve that is due, and brings the next tick forward if need be."""
        self._planner.start_due_work()
        loop = asyncio.get_running_loop()
        at_s = loop.time() + min(self.engine.due_in_s(), self._sleep_s)
        if self._timer is None or at_s < self._timer.when() - 1e-3:
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(at_s, self.tick)

    async def _first_plan(self) -> None:
        """Waits for a fresh plan, but only briefly if the stored one was made under the same rules."""
        state, deadline_s = self.engine.station.state, time.monotonic() + WAIT_FOR_PLAN_S
        stored = state.plan and state.plan.plan_request.problem
        rules = state.rules.pricing, state.rules.admission
        is_stored_usable = stored and (stored.pricing, stored.admission) == rules
        self.tick()
        while self.engine.awaits_plan and not (is_stored_usable and time.monotonic() > deadline_s):  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    async def _stay_connected(self) -> None:
        await self._first_plan()
        notify("READY=1")
        broker = f"{self._settings.mqtt.host}:{self._settings.mqtt.port}"
        delay_s, complaint = RECONNECT_S[0], ""
        while True:
            started_s = time.monotonic()
            try:
                await self._converse(broker)
            except (aiomqtt.MqttError, SettingsError) as error:
                cause = "the connection was lost" if self.online.is_set() else str(error)
                if cause != complaint or self.online.is_set():
                    log.warning("no broker at %s: %s; trying again", broker, complaint := cause)
                    notify(f"STATUS=No broker: {cause}")
            self.online.clear()
            if self.engine.publisher.mqtt:
                self._notice_stall()
                self.engine.disconnected()
            if time.monotonic() - started_s > RECONNECT_S[1]:
                delay_s = RECONNECT_S[0]
            await asyncio.sleep(delay_s * random.uniform(0.8, 1))
            delay_s = min(2 * delay_s, RECONNECT_S[1])

    async def _converse(self, broker: str) -> None:
        """Connects to the broker, and serves until the connection is lost."""
        root, engine = self._settings.topic_root, self.engine
        client = new_client(
            self._settings.mqtt,
            self._settings.client_id(*["rehearsal"] * self._rehearsal),
            persistent=not self._rehearsal,
            will=aiomqtt.Will(f"{root}/availability", b"offline", qos=1, retain=True),
        )
        mqtt = PahoConnection(client)
        async with client:
            try:
                engine.connected(mqtt, mqtt.session_present)
                mqtt.deliver_to(self._receive)
                for pattern in await mqtt.subscribe_and_wait(engine.inbound.subscriptions()):
                    log.error("the broker refuses the subscription to %r; check its ACL", pattern)
                engine.subscribed()
                self.online.set()
                log.info("online at %s under %s/", broker, root)
                notify("STATUS=Online")
                self._follow_up()
                await mqtt.until_lost()
            finally:
                await self._go_offline(mqtt)

    async def _go_offline(self, mqtt: PahoConnection) -> None:
        """Says `offline`, and gives the broker a moment to confirm what has been published."""
        mqtt.deliver_to(lambda _: None)
        self.engine.leaving()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FAREWELL_S):
                while mqtt.connected and mqtt.unconfirmed:  # noqa: ASYNC110
                    await asyncio.sleep(0.005)


class _Stopped(Exception):
    """Ends the task group."""
