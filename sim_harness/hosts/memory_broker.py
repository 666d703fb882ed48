"""An MQTT 3.1.1 broker in memory, for QoS 1 and 0. The same tests run against it and Mosquitto."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stationd.daemon.transport import Message

MAX_IN_FLIGHT = 20  # These two limits are Mosquitto's defaults.
MAX_QUEUED = 1000

Packet = tuple[str, bytes, bool]  # A packet is a topic, a payload and the retain flag.


def matches(pattern: str, topic: str) -> bool:
    wanted, levels = pattern.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return False
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        w in ("+", level) for w, level in zip(wanted, levels, strict=True)
    )


@dataclass
class _Session:
    persistent: bool
    patterns: dict[str, int] = field(default_factory=dict)  # Each pattern has its QoS.
    in_flight: dict[int, Packet] = field(default_factory=dict)
    queued: deque[Packet] = field(default_factory=deque)
    sent: int = 0
    is_resumed: bool = False
    connection: "Connection | None" = None


class Connection:
    """A client's end, which serves as the engine's `MqttConnection`. Once closed, it ignores all calls."""

    def __init__(
        self,
        broker: "Broker",
        session: _Session,
        receive: Callable[[Message], object],
        will: Packet | None,
        lost: Callable[[], object] | None,
    ) -> None:
        self.is_open, self.unconfirmed, self.session_present = True, 0, session.is_resumed
        self._broker, self._session, self._receive, self._will, self._lost = (
            broker,
            session,
            receive,
            will,
            lost,
        )

    def subscribe(self, patterns: list[str], qos: int = 1) -> None:
        if self.is_open:
            self._broker.subscribe(self._session, patterns, qos)

    def publish(
        self, topic: str, payload: bytes, retain: bool = False, on_confirmed: Callable[[], Any] | None = None
    ) -> None:
        if self.is_open:
            self._broker.publish(topic, payload, retain)
            if on_confirmed:
                self.unconfirmed += 1
                self._broker.in_transit.append(partial(self._confirm, on_confirmed))

    def close(self, *, clean: bool = True) -> None:
        """Ends the connection from the client's side. Unless `clean`, the broker publishes the last will."""
        if self.is_open:
            self.is_open = False
            self._broker.release(self._session)
            if self._will and not clean:
                self._broker.publish(*self._will)

    def drop(self, *, with_will: bool = True) -> None:
        """Ends the connection as the broker or the network would, and then tells the client."""
        if self.is_open:
            self.close(clean=not with_will)
            if self._lost:
                self._broker.in_transit.append(self._lost)

    def deliver(self, number: int, packet: Packet, again: bool) -> None:
        """Hands a packet to the client. Number 0 means QoS 0, and `again` marks a repeated delivery."""
        if self.is_open:
            self._receive(Message(*packet, again, partial(self._acknowledge, number), min(number, 1)))

    def _acknowledge(self, number: int) -> None:
        session = self._session
        if self.is_open and number in session.in_flight:
            self._broker.out_of_order += number != next(iter(session.in_flight))
            del session.in_flight[number]
            if session.queued:
                self._broker.offer(session, session.queued.popleft())

    def _confirm(self, on_confirmed: Callable[[], Any]) -> None:
        if self.is_open:
            self.unconfirmed -= 1
            on_confirmed()


class Broker:
    """Nothing reaches a client until `settle`, or until a caller runs the steps in `in_transit` itself."""

    def __init__(self) -> None:
        self.retained: dict[str, bytes] = {}
        self.in_transit: deque[Callable[[], object]] = deque()
        self._sessions: dict[str, _Session] = {}
        self._routes: dict[str, list[tuple[_Session, int]]] = {}
        # This counts acknowledgements out of order, which MQTT forbids and Mosquitto tolerates.
        self.out_of_order = 0
        self.tap: Callable[[str, bytes], object] | None = None  # A tap sees every publication.

    def settle(self) -> None:
        in_transit = self.in_transit
        while in_transit:
            in_transit.popleft()()

    def connect(
        self,
        client_id: str,
        receive: Callable[[Message], object],
        *,
        persistent: bool = False,
        will: Packet | None = None,
        lost: Callable[[], object] | None = None,
    ) -> Connection:
        if (old := self._sessions.get(client_id)) and old.connection:
            old.connection.drop()
        session = old if old and old.persistent and persistent else _Session(persistent)
        session.is_resumed = session is old
        session.connection = connection = Connection(self, session, receive, will, lost)
        self._sessions[client_id] = session
        self._routes.clear()
        for number, packet in session.in_flight.items():
            self.in_transit.append(partial(connection.deliver, number, packet, True))
        while session.queued and len(session.in_flight) < MAX_IN_FLIGHT:
            self.offer(session, session.queued.popleft())
        return connection

    def held_for(self, client_id: str) -> list[Packet]:
        """Lists the packets for this client that are queued or not yet acknowledged."""
        session = self._sessions.get(client_id)
        return [*session.in_flight.values(), *session.queued] if session else []

    def restart(self, *, forget: bool) -> None:
        """Drops every client. With `forget`, the sessions and retained messages are lost too."""
        for session in self._sessions.values():
            if session.connection:
                session.connection.drop(with_will=False)
        if forget:
            self._sessions.clear()
            self._routes.clear()
            self.retained.clear()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.tap:
            self.tap(topic, payload)
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        if (route := self._routes.get(topic)) is None:
            route = self._routes[topic] = [
                (session, max(granted))
                for session in self._sessions.values()
                if (granted := [qos for pattern, qos in session.patterns.items() if matches(pattern, topic)])
            ]
        for session, qos in route:
            self.offer(session, (topic, payload, False), qos)

    def subscribe(self, session: _Session, patterns: list[str], qos: int) -> None:
        session.patterns |= dict.fromkeys(patterns, qos)
        self._routes.clear()
        for pattern in patterns:
            for topic, payload in self.retained.items():
                if matches(pattern, topic):
                    self.offer(session, (topic, payload, True), qos)

    def offer(self, session: _Session, packet: Packet, qos: int = 1) -> None:
        """Sends a packet, or queues it. It is lost if the queue is full, or at QoS 0 with no client."""
        if session.connection and (not qos or len(session.in_flight) < MAX_IN_FLIGHT):
            if qos:
                session.sent += 1
                session.in_flight[session.sent] = packet
            self.in_transit.append(partial(session.connection.deliver, qos and session.sent, packet, False))
        elif qos and len(session.queued) < MAX_QUEUED:
            session.queued.append(packet)

    def release(self, session: _Session) -> None:
        """Marks a session as disconnected. Only a persistent session keeps its subscriptions."""
        session.connection = None
        if not session.persistent:
            session.patterns.clear()
            self._routes.clear()
