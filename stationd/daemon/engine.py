"""The daemon without its event loop: store, then publish, then acknowledge.

The asyncio host and the simulator both drive this class. A crash between any two steps is safe: until a
message is acknowledged the broker delivers it again, and until a decision or receipt is confirmed it stays
in the outbox. write_batching.py has the one exception.
"""

import math
import sqlite3
from collections import deque
from pathlib import Path

from stationd.core import events
from stationd.core.events import Effect, Event, Now, PlanRequest
from stationd.core.state import State
from stationd.core.station import Station
from stationd.daemon import limits, transport
from stationd.daemon.clock import Clock, steady_s_at_start
from stationd.daemon.inbound import Inbound, Unavailable, supersedes, tariff_digest
from stationd.daemon.publisher import Publisher, log
from stationd.daemon.transport import Message, MqttConnection
from stationd.daemon.write_batching import WriteBatching
from stationd.errors import InputError, SettingsError
from stationd.messages import Decision
from stationd.model.problem import Solution
from stationd.settings import Settings
from stationd.settings.rules import Rules
from stationd.storage.database import is_damage
from stationd.storage.durable import DurableStation
from stationd.storage.store import Presence, Store

HEARTBEAT_S = 30
READY_WITHIN_S = 3  # even if the broker's backlog has not ended
RETRY_STORAGE_S = 0.5  # when a message needs it
RETRY_STORAGE_UNASKED_S = 4
# Mosquitto drops a message that has this many queued ahead, so after as many we ask for the ports again.
BROKER_QUEUE = 1000


class Engine:
    def __init__(self, settings: Settings, store: Store, clock: Clock, directory: Path | None = None) -> None:
        self.store, self._clock, self.directory = store, clock, directory
        self.durable = DurableStation(store, State(settings.rules, Now(0, clock.wall_s())))
        self.publisher = Publisher(settings.topic_root, self.durable)
        self.inbound = Inbound(self.durable, self.publisher)
        self.storage_error: str | None = None
        self._retry_s = 0.0
        self._held: deque[Message] = deque()
        self._batching = WriteBatching()
        self._sync_topic, self._sync_token = f"{settings.topic_root}/sync", b""
        self._received, self._ready_by_s = 0, math.inf
        self.unavailable = 0  # arrivals told to try again

        presence, last = store.presence(), self.station.state.now
        if presence and presence.now.steady_s > last.steady_s:
            last = presence.now
        self._steady_offset_s = steady_s_at_start(clock, presence, last) - clock.uptime_s()
        self._latest_s = last.steady_s
        was_deaf_s = presence.deaf_since_s if presence else None
        self._deaf_since_s: float | None = last.steady_s if was_deaf_s is None else was_deaf_s
        self._check_identity(settings.rules)
        effects = self.durable.apply(events.Disconnected(), last) if self.station.state.connected else []
        effects += self.durable.apply(events.Configured(settings.rules), now := self.now())
        self.durable.commit(effects, presence=self._presence(now))

    @property
    def station(self) -> Station:
        return self.durable.station

    def now(self) -> Now:
        self._latest_s = max(self._clock.uptime_s() + self._steady_offset_s, self._latest_s)
        return Now(self._latest_s, self._clock.wall_s())

    def _presence(self, now: Now) -> Presence:
        return Presence(now, self._clock.boot_id, now.steady_s - self._steady_offset_s, self._deaf_since_s)

    def _check_identity(self, rules: Rules) -> None:
        state = self.station.state
        stored, used = state.rules.station, state.totals.arrivals or state.tariff.messages
        for key in ("id", "currency"):
            if used and getattr(rules.station, key) != getattr(stored, key):
                raise SettingsError(
                    f"station.{key} is {getattr(rules.station, key)}, but the stored books are for "
                    f"{getattr(stored, key)}; change it back, or set another storage.directory"
                )

    # What the host calls.

    def configure(self, rules: Rules) -> bool:
        self._check_identity(rules)
        followed = self.station.state.rules.tariff.topic
        if self.storage_error or not self._step(events.Configured(rules), self.now()):
            return False
        if self.publisher.mqtt and rules.tariff.topic and rules.tariff.topic != followed:
            self.publisher.mqtt.subscribe([rules.tariff.topic])
        self.publisher.repeat_all(self.now().steady_s)
        return True

    def connected(self, mqtt: MqttConnection) -> None:
        """The host then subscribes to `inbound.subscriptions()`, and calls `subscribed`."""
        now = self.now()
        if not self.storage_error:
            self._step(events.Connected(), now)
        self.publisher.connect(mqtt)
        self.publisher.repeat_all(now.steady_s)

    def subscribed(self) -> None:
        # The broker delivers in order, so what comes before this token was held for us while we were away.
        now_s = self.now().steady_s
        self._sync_token, self._ready_by_s = repr(now_s).encode(), now_s + READY_WITHIN_S
        self.publisher.say("sync", self._sync_token)

    def _be_ready(self) -> None:
        if self._ready_by_s < math.inf:
            self._ready_by_s = math.inf
            self.publisher.release_assignments()
            self.publisher.say("availability", b"online", retain=True)

    def disconnected(self, *, stopping: bool = False) -> None:
        now, self.publisher.mqtt, self._sync_token = self.now(), None, b""
        self._ready_by_s = math.inf
        if self._deaf_since_s is None:
            self._deaf_since_s = now.steady_s
        if not self.storage_error:
            # After a clean stop no journal needs replaying, whichever version starts next.
            self._step(events.Disconnected(), now, presence=True, snapshot=stopping)

    @property
    def plan_request(self) -> PlanRequest | None:
        """What the solver should work on, if anything."""
        return self.station.plan_request if self.station.needs_plan and not self.storage_error else None

    def planned(self, plan_request: PlanRequest, solution: Solution) -> None:
        # A slow answer for other ports would be worse than the plan in force.
        is_useful = (
            plan_request.problem.ports == self.station.plan_request.problem.ports
            or not self.station.state.plan
        )
        if is_useful and not self.storage_error:
            self._step(events.Planned(plan_request, solution), self.now())

    def due_in_s(self) -> float:
        """When `tick` should be called next."""
        now = self.now()
        due_s = self._retry_s + RETRY_STORAGE_UNASKED_S if self.storage_error else self.station.due_s(now)
        return min(due_s, self.publisher.due_s, self._ready_by_s) - now.steady_s

    def tick(self) -> None:
        now = self.now()
        if self.storage_error:
            self._recover(now)
        elif self.station.due_s(now) <= now.steady_s:
            self._step(events.Tick(), now)
        self.publisher.catch_up(now.steady_s)
        if now.steady_s >= self._ready_by_s:
            self._be_ready()
        if self._received >= BROKER_QUEUE and self.publisher.mqtt:
            self._received = 0
            self.publisher.mqtt.subscribe([f"{self.publisher.root}port/+/status"])

    def heartbeat(self) -> None:
        """Every HEARTBEAT_S: stores unsaved readings and the time."""
        now = self.now()
        if self._sync_token and now.steady_s - float(self._sync_token) >= HEARTBEAT_S:
            self._deaf_since_s, self._sync_token = None, b""  # it was lost: no backlog takes this long
        if not self.storage_error:
            self._step(None, now, presence=True)

    def receive(self, message: Message) -> None:
        self._received += not message.retained
        if self.storage_error:
            self._recover(self.now())
        if self._handle(message):
            message.acknowledge()
        else:
            self._hold(message)

    # The steps behind them.

    def _handle(self, message: Message) -> bool:
        """False if the message must wait for the storage."""
        now, kind = self.now(), self.inbound.kind_of(message.topic)
        if message.topic == self._sync_topic and self._sync_token and message.payload == self._sync_token:
            self._deaf_since_s, self._sync_token = None, b""
            if not self.storage_error:
                self._step(None, now, presence=True)
            self._be_ready()
        if kind is None or not message.payload:
            return True
        try:
            event = self._read(kind, message, now)
            if event is None:
                return True
            if not self.storage_error and self._step(event, now, message if kind == "tariff" else None):
                return True
            # An arrival cannot wait: read again, it is answered `unavailable`.
            return kind == "arrival" and self._read(kind, message, now) is None
        except InputError as error:
            self.publisher.refuse(
                kind, message.topic, transport.id_in(message.payload), str(error), now.steady_s
            )
        except Unavailable as cause:
            self.unavailable += 1
            self.publisher.warn(now.steady_s, "turned an arrival away: %s", cause)
        return True

    def _read(self, kind: str, message: Message, now: Now) -> Event | None:
        if kind == "status":
            return self.inbound.status(message, now)
        if kind == "arrival":
            held_s = 0 if self._deaf_since_s is None else now.steady_s - self._deaf_since_s
            return self.inbound.arrival(message, now, held_s, can_store=not self.storage_error)
        return self.inbound.departure(message) if kind == "departure" else self.inbound.tariff(message)

    def _step(
        self,
        event: Event | None,
        now: Now,
        tariff: Message | None = None,
        *,
        presence: bool = False,
        snapshot: bool = False,
    ) -> bool:
        """Applies, stores and publishes. False, with nothing changed, if it could not be stored."""
        durable, acknowledged = self.durable, len(self.durable.unsaved)
        can_wait = isinstance(event, events.Reported) and self._batching.can_wait(
            event, self.station.state.ports[event.port], acknowledged, now.steady_s
        )
        effects: list[Effect] = durable.apply(event, now) if event else []
        if can_wait and not effects:
            return True
        refused = effects[-1] if tariff and effects and isinstance(effects[-1], events.Refused) else None
        try:
            outgoing = durable.commit(
                effects,
                presence=self._presence(now) if presence else None,
                tariff_digest=tariff_digest(tariff) if tariff and not refused else None,
                snapshot=snapshot,
            )
        except sqlite3.OperationalError as error:
            if is_damage(error):
                raise
            self.store.rollback()
            if event:
                durable.restore(acknowledged)
            self._fail(str(error), self.now())
            return False
        self._batching.saved()
        self.publisher.tell(outgoing, effects, now.steady_s)
        if isinstance(event, events.Planned):
            self.publisher.plan()
        elif not (len(effects) == 1 and isinstance(effects[0], Decision) and not effects[0].admitted):
            self.publisher.queue(now.steady_s)
        if refused:
            raise InputError(refused.problem)
        return True

    def _fail(self, cause: str, now: Now) -> None:
        if not self.storage_error:
            self.publisher.warn(
                now.steady_s, "the storage is failing (%s); nobody is admitted meanwhile", cause
            )
        self.storage_error, self._retry_s = cause, now.steady_s + RETRY_STORAGE_S

    def _hold(self, message: Message) -> None:
        """Unacknowledged messages soon stall the broker, so a port's newer reading replaces its older one."""
        held, departure = self._held, f"{self.publisher.root}departure"
        # Never across a departure, which must not overtake the start before it, here or after a crash.
        before = next((each for each in reversed(held) if each.topic in (message.topic, departure)), None)
        if before and before.topic == message.topic and supersedes(message, before):
            before.acknowledge()
            held.remove(before)
        if len(held) < limits.MAX_HELD:
            held.append(message)
        else:
            message.acknowledge()  # or it would take up the broker's window for good
            problem = "the storage is failing, and too many messages already wait for it"
            kind = self.inbound.kind_of(message.topic) or ""
            self.publisher.refuse(
                kind, message.topic, transport.id_in(message.payload), problem, self.now().steady_s
            )

    def _recover(self, now: Now) -> None:
        # A write with no event comes first, since it has nothing to undo.
        if now.steady_s < self._retry_s or not self._step(None, now, presence=True):
            return
        # Time-outs stood still meanwhile, as they do while the broker is away.
        if not self._step(events.Disconnected(), self.station.state.now):
            return
        self.storage_error = None
        if self.publisher.mqtt and not self._step(events.Connected(), now):
            return
        self.publisher.hold_assignments()
        while self._held and not self.storage_error and self._handle(self._held[0]):
            self._held.popleft().acknowledge()
        if self._ready_by_s == math.inf:
            self.publisher.release_assignments()
        if not self.storage_error:
            log.warning("the storage works again")
