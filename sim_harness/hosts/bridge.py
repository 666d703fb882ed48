"""The charger bridge's own logic, beside an in-memory daemon: on its broker, and in its virtual time."""

import sqlite3
from collections.abc import Callable
from functools import partial
from random import Random

from sim_harness.hosts.in_memory import InMemoryHost
from sim_harness.hosts.memory_broker import Connection
from stationd.daemon.transport import Message
from stationd.messages import encode
from stationd.ocpp.central import SHARED_TOPICS, Central, own_topics
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.ocpp.port import Port
from stationd.ocpp.store import Store
from stationd.ocpp.wire.session import Session

# The real bridge checks its timers each second. To save time, the simulated one does so only for BUSY_S after
# something has happened, and otherwise every IDLE_TICK_S.
BUSY_S, IDLE_TICK_S = 8, 10


class Wire:
    """A charger's end of its WebSocket. What is on its way when that closes is lost."""

    def __init__(
        self, bridge: "InMemoryBridge", name: str, version: str, hear: Callable[[str | None], object]
    ) -> None:
        self._bridge, self._name, self._hear, self.is_open = bridge, name, hear, True
        self._session = Session(bridge.central.chargers[name], version, tracing=bridge.tracing)

    def send(self, frame: str | bytes) -> None:
        self._bridge.later(partial(self._arrive, frame.encode() if isinstance(frame, str) else frame))

    def _arrive(self, data: bytes) -> None:
        if self.is_open:
            self._session.receive(data)
            self.flush()

    def flush(self) -> None:
        """Sends the bridge's waiting frames to the charger, or closes a connection that has gone silent."""
        if self._session.is_silent:
            self.close()
        for frame in self._session.frames() if self.is_open else ():
            self._bridge.later(partial(self._deliver, frame))

    def _deliver(self, frame: str) -> None:
        if self.is_open:
            self._hear(frame)

    def close(self) -> None:
        """Closes the connection. The charger learns of it by hearing None in place of a frame."""
        if self.is_open:
            self.is_open = False
            del self._bridge.wires[self._name]
            if self._bridge.running:
                self._bridge.central.chargers[self._name].on_connection(None)
            self._bridge.later(partial(self._hear, None))


class InMemoryBridge:
    """Stands in for the bridge's asyncio host, and serves as the bridge's clock."""

    def __init__(
        self, host: InMemoryHost, random: Random, connection: sqlite3.Connection | None = None
    ) -> None:
        self._host, self._random = host, random
        self._disk, self._root = connection or BRIDGE_DATABASE.in_memory(), f"{host.settings.topic_root}/"
        self.wires: dict[str, Wire] = {}
        self.running = self.tracing = self._is_awake = False
        self._mqtt: dict[Port | None, Connection] = {}
        self._news_s, self._tick_s = 0.0, float("inf")
        self.start()

    @property
    def boot_id(self) -> str:
        return self._host.clock.boot_id

    def monotonic(self) -> float:
        return self._host.timeline.now_s + 1e6

    def time(self) -> float:
        return self._host.clock.wall_s()

    def later(self, action: Callable[[], object]) -> None:
        """Runs the action after the messages that are already on their way."""
        self._host.broker.in_transit.append(action)

    def may_connect(self) -> bool:
        """Whether the broker can be reached. A subclass overrides this to simulate an outage."""
        return True

    @property
    def online(self) -> bool:
        return self.running and bool(self._mqtt) and all(each.is_open for each in self._mqtt.values())

    def start(self) -> None:
        self._settings = self._host.settings
        self.central = Central(
            self._settings, Store(self._disk), self, lambda: self._random.randbytes(5).hex()
        )
        self.running = True
        for port in self.central.ports:
            port.connector.listeners.append(self._wake)
        self._connect(self.central, again=False)
        self._wake()

    def kill(self) -> None:
        """Stops as SIGKILL does: uncommitted writes are lost, and the broker publishes the last wills."""
        self.running = False
        self._disk.rollback()
        for wire in list(self.wires.values()):
            wire.close()
        for connection in self._mqtt.values():
            connection.close(clean=False)
        self._mqtt = {}

    def connect(self, name: str, version: str, hear: Callable[[str | None], object]) -> Wire:
        if old := self.wires.get(name):
            old.close()
        wire = self.wires[name] = Wire(self, name, version, hear)
        return wire

    def _connect(self, central: Central, *, again: bool) -> None:
        """Opens the shared MQTT connection, and one with a last will for each port.

        A call that was scheduled before a restart finds another `central`, and does nothing.
        """
        if central is not self.central or not self.running:
            return
        if not self.may_connect():
            self._host.timeline.after(2, partial(self._connect, central, again=again))
            return
        broker, client_id = self._host.broker, partial(self._settings.client_id, "ocpp")
        shared = broker.connect(
            client_id(), partial(self._hear, None, False), persistent=True, lost=self._lost
        )
        shared.subscribe([self._root + each for each in SHARED_TOPICS])
        self._mqtt = {None: shared}
        for port in central.ports:
            will = self._root + port.topic, encode(port.power.last_will()), True
            own = self._mqtt[port] = broker.connect(
                client_id(port.number), partial(self._hear, port, again), will=will
            )
            own.subscribe([self._root + each for each in own_topics(port)])
        self._wake()

    def _lost(self) -> None:
        if self.running and not self.online:
            for port in self.central.ports:
                port.on_availability(None)
            self._host.timeline.after(0.5, partial(self._connect, self.central, again=True))

    def _hear(self, port: Port | None, again: bool, message: Message) -> None:
        message.acknowledge()
        topic = message.topic.removeprefix(self._root)
        if port:
            self.central.hear_own(port, topic, message.payload, retained=message.retained, again=again)
        else:
            self.central.hear_shared(topic, message.payload)

    def _wake(self) -> None:
        """Schedules one round of `_work`, however many changes ask for it."""
        self._news_s = self._host.timeline.now_s
        if not self._is_awake:
            self._is_awake = True
            self.later(self._work)

    def _work(self) -> None:
        """Sends the waiting frames and MQTT messages, and schedules the next tick."""
        self._is_awake, now_s = False, self._host.timeline.now_s
        if not self.running:
            return
        for wire in list(self.wires.values()):
            wire.flush()
        for port, connection in self._mqtt.items():
            for topic, payload in port.take_messages() if port and connection.is_open else ():
                connection.publish(self._root + topic, encode(payload), topic.endswith("/status"))
        due_s = now_s + (1 if now_s < self._news_s + BUSY_S else IDLE_TICK_S)
        if due_s < self._tick_s:
            self._tick_s = due_s
            self._host.timeline.at(due_s, partial(self._tick, due_s))

    def _tick(self, due_s: float) -> None:
        """Commits and does a round of work, unless an earlier tick has replaced this one."""
        if due_s == self._tick_s:
            self._tick_s = float("inf")
            if self.running:
                self.central.store.commit()
                self._work()
