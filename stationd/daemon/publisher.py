"""All that the daemon publishes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from stationd.core.codes import visit_codes
from stationd.core.events import Alert, Assigned, Effect, Trouble
from stationd.core.public_states import unheard
from stationd.daemon import limits
from stationd.daemon.event_log import EventLog
from stationd.daemon.transport import MqttConnection
from stationd.messages import (
    Adjustment,
    Answer,
    Codes,
    CommandResult,
    Decision,
    Error,
    IdleCars,
    Offer,
    Plan,
    Ports,
    PublicState,
    Queue,
    Receipt,
    Settled,
    Timetable,
    encode,
)
from stationd.storage.durable import DurableStation
from stationd.storage.store import Outgoing

_NOBODY_WAITS = encode(Queue([]))
_TOPICS = {
    Decision: "decision",
    CommandResult: "command_result",
    Receipt: "receipt",
    Adjustment: "adjustment",
    Settled: "settled",
}
_IDLE_FEES_EVERY_S = 10
_CATCH_UP_S = 0.02
_MAX_ERROR_TOPICS = 1000


class Refusal(NamedTuple):
    topic: str
    cause: str
    steady_s: float
    price_messages: int  # This many price messages had been taken in by then.


class Publisher:
    """While `mqtt` is None nothing is sent; `repeat_all` makes up for it on the next connection."""

    failed: Callable[[Exception], object]  # The engine sets this, to hear of a fault in the controller.

    def __init__(self, root: str, durable: DurableStation, event_log: EventLog) -> None:
        self.root, self._event_log = f"{root}/", event_log
        self.mqtt: MqttConnection | None = None
        self.refusals: Counter[str] = Counter()
        self.last_refusals: dict[str, Refusal] = {}  # Each kind of message has its latest refusal.
        self.alerted_s: dict[tuple[int | None, Trouble], float] = {}  # Each port last had each trouble then.
        self.due_s = math.inf  # `catch_up` next has work to do at this time.
        self._sent_seq, self._is_behind, self._holding = 0, False, False
        self._durable = durable
        self._queue, self._queue_rests_until_s = b"", 0.0
        self._plan: Plan | None = None
        self._offer: Offer | None = None
        self._coded_ids: set[str] | None = None
        self._states: tuple[PublicState, ...] | None = None
        self._timetable: Timetable | None = None
        self._idle_cars: IdleCars | None = None
        self._error_buckets: dict[str, limits.Bucket] = {}

    def connect(self, mqtt: MqttConnection) -> None:
        """Starts on a new connection, on which the whole outbox will be sent again."""
        self.mqtt, self._sent_seq, self._is_behind = mqtt, 0, True
        self.hold_assignments()

    def hold_assignments(self) -> None:
        """Holds assignments back during a backlog, since one made halfway could stop a good charge."""
        self._holding = True

    def release_assignments(self) -> None:
        self._holding, station = False, self._durable.station
        for port in station.state.ports.values():
            self.publish(
                f"port/{port.number}/assignment", encode(station.dispatcher.assignment(port)), retain=True
            )

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.mqtt:
            self.mqtt.publish(self.root + topic, payload, retain)

    def answer(self, answer: Answer) -> None:
        """Publishes an answer that changes nothing, and so is not stored."""
        self.publish(_TOPICS[type(answer)], encode(answer))

    def _send(self, outgoing: Iterable[Outgoing], now_s: float) -> None:
        """Publishes from the outbox. What the broker has no room for waits on disk, not in memory."""
        for each in outgoing:
            if self.mqtt is None or self.mqtt.unconfirmed >= limits.MAX_UNCONFIRMED:
                self._is_behind = True
                self._catch_up_at(now_s + _CATCH_UP_S)
                return
            confirmed = partial(self._durable.delivered.add, each.seq)
            self.mqtt.publish(self.root + each.topic, each.payload, False, confirmed)
            self._sent_seq = each.seq

    def _catch_up_at(self, due_s: float) -> None:
        if self.mqtt:
            self.due_s = min(self.due_s, due_s)

    def catch_up(self, now_s: float) -> None:
        self.due_s = math.inf
        if self._is_behind and self.mqtt:
            self._is_behind = False
            self._send(self._durable.undelivered(self._sent_seq), now_s)
        self.queue(now_s)

    def tell(self, outgoing: list[Outgoing], effects: list[Effect], now_s: float) -> None:
        """Publishes and logs the results of a step that has been stored."""
        if not self._is_behind:
            self._send(outgoing, now_s)
        for effect in effects:
            if isinstance(effect, Assigned) and not self._holding:
                self.publish(f"port/{effect.port}/assignment", encode(effect.assignment), retain=True)
            elif isinstance(effect, Alert):
                self.alerted_s[effect.port, effect.trouble] = now_s
        self._event_log.effects(effects)

    def plan(self) -> None:
        plan = self._durable.station.plan
        if plan and plan != self._plan:
            self._plan = plan
            self.publish("plan", encode(plan), retain=True)
            self._event_log.plan(plan)
            self.queue(self._durable.station.state.now.steady_s)

    def queue(self, now_s: float) -> None:
        """Publishes what has changed of the queue, offer, ports, codes, schedule and idle fees.

        A long queue is costly to work out, so it is sent less often.
        """
        if now_s < self._queue_rests_until_s or self._is_behind:
            self._catch_up_at(max(self._queue_rests_until_s, now_s + _CATCH_UP_S))
            return
        station = self._durable.station
        cars = len(station.state.queue)
        try:
            payload = encode(Queue(station.dispatcher.waiting(now_s))) if cars else _NOBODY_WAITS
            offer = station.offer(now_s)
            timetable = (
                station.scheduler.timetable() if station.scheduler else self._timetable and Timetable(())
            )
            has_fees = station.state.rules.pricing.idle_fee or station.state.idle or self._idle_cars
            idle_cars = station.dispatcher.idle_fees.running(now_s) if has_fees else None
        except Exception as error:  # The cars can be served without a forecast.
            self.failed(error)
            return
        if payload != self._queue:
            self._queue, self._queue_rests_until_s = payload, now_s + (cars / 500 if cars > 50 else 0)
            self.publish("queue", payload, retain=True)
        if (visit_ids := station.state.visits.keys()) != self._coded_ids:
            self._coded_ids = set(visit_ids)
            self.publish("codes", encode(Codes(visit_codes(station.state))), retain=True)
        self.ports()
        if offer != self._offer:
            self._offer = offer
            self.publish("offer", encode(offer), retain=True)
        if timetable != self._timetable:
            self._timetable = timetable
            self.publish("schedule", encode(timetable), retain=True)
        if idle_cars != self._idle_cars:
            self._idle_cars = idle_cars
            self.publish("idle_fees", encode(idle_cars), retain=True)
        if idle_cars and idle_cars.cars:
            self._catch_up_at(now_s + _IDLE_FEES_EVERY_S)

    @property
    def port_states(self) -> tuple[PublicState, ...]:
        """While the storage fails, the chargers' reports wait unread, so the ports' states are unknown."""
        durable = self._durable
        return unheard(durable.port_states) if durable.storage_error else durable.port_states

    def ports(self) -> None:
        if (states := self.port_states) != self._states:
            self._states = states
            self.publish("ports", encode(Ports(states)), retain=True)

    def repeat_all(self, now_s: float) -> None:
        """Publishes every retained topic again, since the broker may have lost them."""
        self._queue, self._queue_rests_until_s, self._offer = b"", 0, None
        self._coded_ids = self._states = None
        self._timetable = None if self._durable.station.scheduler else self._timetable
        self._idle_cars = None if self._durable.station.state.rules.pricing.idle_fee else self._idle_cars
        self.catch_up(now_s)
        self._plan = None
        self.plan()
        if not self._holding:
            self.release_assignments()

    def refuse(self, kind: str, topic: str, visit_id: str | None, problem: str, now_s: float) -> None:
        """Counts a refused message, and publishes an `error` unless its topic has had too many."""
        self.refusals[kind] += 1
        topic, problem, buckets = topic[:256], problem[:400], self._error_buckets
        self.last_refusals[kind] = Refusal(topic, problem, now_s, self._durable.station.state.tariff.messages)
        if topic not in buckets:
            if len(buckets) >= _MAX_ERROR_TOPICS:
                del buckets[next(iter(buckets))]
            buckets[topic] = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)
        if buckets[topic].take(now_s):
            self.publish("error", encode(Error(topic, visit_id, problem)))
            self._event_log.warn(now_s, "refused a message on %r: %r", topic, problem)
