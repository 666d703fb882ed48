"""Runs a scenario through a real broker, with the daemon's own asyncio host, on a fast clock.

The clock stands still while messages are on their way, so the outcome is the same as in memory however slow
the machine or the broker.
"""

import asyncio
import contextlib
import dataclasses
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator, Callable

import aiomqtt
from msgspec.structs import replace

from sim_harness.engine_runs import Run
from sim_harness.hosts.mqtt_client import MqttClient
from sim_harness.runs import Progress, stages
from sim_harness.world.site import Scenario, World
from sim_harness.world.timeline import BoardClock, Timeline
from stationd.daemon.connection import PahoConnection
from stationd.daemon.engine import Engine
from stationd.daemon.host import Host
from stationd.daemon.transport import Message
from stationd.errors import StationError
from stationd.mqtt import new_client
from stationd.settings import Settings
from stationd.storage.database import DATABASE
from stationd.storage.store import Store
from stationd.web.metrics import Metrics

PATIENCE_S = 120


async def _until(condition: Callable[[], object]) -> None:
    started_s = time.monotonic()
    while not condition():
        if (waited_s := time.monotonic() - started_s) > PATIENCE_S:
            raise StationError("the broker stopped passing messages on; check its log and its ACL")
        await asyncio.sleep(0 if waited_s < 0.002 else 0.002)


class Peer:
    """A client that can wait until the broker has delivered everything that it holds for the client."""

    def __init__(self, client: aiomqtt.Client, echo_topic: str, hear: Callable[[Message], object]) -> None:
        self.mqtt, self._echo_topic, self._hear = PahoConnection(client), echo_topic, hear
        self._echoes = 0
        self._failure: Exception | None = None
        self.mqtt.deliver_to(self._receive)

    def _receive(self, message: Message) -> None:
        if message.topic == self._echo_topic:
            self._echoes += 1
            message.acknowledge()
            return
        try:
            self._hear(message)
        except Exception as error:
            self._failure = error

    async def drain(self) -> None:
        """Sends a message to itself and waits for it, so that all earlier messages have arrived too."""
        before = self._echoes
        self.mqtt.publish(self._echo_topic, b"echo")
        await _until(lambda: self._echoes > before or not self.mqtt.connected)
        if self._failure or not self.mqtt.connected:
            raise self._failure or StationError("the connection to the broker was lost")


@contextlib.asynccontextmanager
async def _peer(
    settings: Settings, patterns: list[str], hear: Callable[[Message], object]
) -> AsyncIterator[Peer]:
    name = f"{settings.topic_root}/sim-{secrets.token_hex(4)}"
    client = new_client(settings.mqtt, settings.client_id(f"s{secrets.token_hex(4)}"))
    peer = Peer(client, name, hear)
    try:
        async with client:
            await peer.mqtt.subscribe_and_wait([*patterns, name])
            await peer.drain()
            yield peer
    except aiomqtt.MqttError as error:
        raise StationError(f"no broker at {settings.mqtt.host}:{settings.mqtt.port}: {error}") from None


async def _retained_topics(settings: Settings) -> set[str]:
    topics = set()

    def hear(message: Message) -> None:
        if message.retained:
            topics.add(message.topic)
        message.acknowledge()

    async with _peer(settings, [f"{settings.topic_root}/#"], hear):
        return topics


async def _isolated(settings: Settings) -> Settings:
    """Returns settings that keep the run apart from a real station on the same broker.

    The run follows no outside price topic, and takes a random prefix if its own topics are in use.
    """
    settings = replace(settings, tariff=replace(settings.tariff, topic=None))
    if not await _retained_topics(settings):
        return settings
    return replace(settings, mqtt=replace(settings.mqtt, prefix=f"stationd-sim-{secrets.token_hex(4)}"))


async def _clear_retained(settings: Settings) -> None:
    topics = await _retained_topics(settings)
    async with _peer(settings, [], lambda _: None) as peer:
        for topic in topics:
            peer.mqtt.publish(topic, b"", retain=True)
        await peer.drain()


class LiveRun:
    """A simulated world and the real daemon, joined by a real broker and sharing a virtual clock."""

    def __init__(self, scenario: Scenario, connection: sqlite3.Connection | None = None) -> None:
        self.scenario, self.timeline = scenario, Timeline(scenario.traffic.start_wall_s)
        self.world = World(scenario, self.timeline)
        self._client = MqttClient(self.world)
        self.engine = Engine(
            scenario.settings, Store(connection or DATABASE.in_memory()), BoardClock(self.timeline)
        )
        self.metrics = Metrics(self.engine)
        self.host = Host(scenario.settings, self.engine, self.metrics.timings, rehearsal=True)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        host, client = self.host, self._client
        async with _peer(self.scenario.settings, client.subscriptions, client.hear) as self._peer:
            self._task = asyncio.create_task(host.run())
            try:
                await self._wait_unless_stopped(lambda: host.online.is_set() and host.received)
                self._received_before = host.received
                client.mqtt = self._peer.mqtt
                self.world.start(client)
                await self._settle()
                yield
            finally:
                host.stop()
                await self._task

    async def _wait_unless_stopped(self, condition: Callable[[], object]) -> None:
        """Waits for the condition, and raises if the daemon stops first."""
        await _until(lambda: condition() or self._task.done())
        if self._task.done():
            raise self._task.exception() or StationError("the daemon stopped")

    def _is_quiet(self) -> bool:
        """Whether the daemon has heard all that the world sent, and has finished solving and publishing."""
        mqtt, heard = self.engine.publisher.mqtt, self.host.received - self._received_before
        return (
            heard >= self._client.sent
            and not self.engine.solving.is_busy
            and mqtt is not None
            and not mqtt.unconfirmed
        )

    async def _settle(self) -> None:
        """Waits until neither the daemon nor the world has anything more to say at this moment."""
        sent = None
        while sent != self._client.sent:
            sent = self._client.sent
            await self._wait_unless_stopped(self._is_quiet)
            await self._peer.drain()

    async def run_until(self, until_s: float) -> None:
        while self.timeline.step(until_s, self.engine.due_in_s(), self.host.tick):
            await self._settle()


async def run_through_broker(
    scenario: Scenario, progress: Progress | None = None, connection: sqlite3.Connection | None = None
) -> Run:
    settings = await _isolated(scenario.settings)
    live = LiveRun(dataclasses.replace(scenario, settings=settings), connection)
    try:
        async with live.running():
            for until_s in stages(scenario, live.world, progress):
                await live.run_until(until_s)
    finally:
        await _clear_retained(settings)
    return Run(live.world.record, live.engine)
