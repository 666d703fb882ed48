"""All that the daemon says, to the broker and in the log."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from functools import partial

from stationd.core.events import Alert, Assigned, Effect
from stationd.daemon import limits
from stationd.daemon.transport import MqttConnection
from stationd.messages import Decision, Error, Plan, Queue, Receipt, encode
from stationd.storage.durable import DurableStation
from stationd.storage.store import Outgoing

log = logging.getLogger("stationd")

_TROUBLES = {
    "fault": "reports a fault",
    "silence": "has fallen silent and counts as offline",
    "unassigned_charging": "is charging a car that was not assigned to it",
}
_NOBODY_WAITS = encode(Queue([]))
_CATCH_UP_S = 0.02
_MAX_ERROR_TOPICS = 1000


class Publisher:
    """While `mqtt` is None nothing is sent; `repeat_all` makes up for it on the next connection."""

    def __init__(self, root: str, durable: DurableStation) -> None:
        self.root = f"{root}/"
        self.mqtt: MqttConnection | None = None
        self.refusals: Counter[str] = Counter()
        self.due_s = math.inf  # when `catch_up` has work to do
        self._sent_seq, self._is_behind, self._holding = 0, False, False
        self._durable = durable
        self._queue, self._queue_rests_until_s = b"", 0.0
        self._plan: Plan | None = None
        self._error_buckets: dict[str, limits.Bucket] = {}
        self._log_bucket = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)

    def connect(self, mqtt: MqttConnection) -> None:
        """The whole outbox is sent again."""
        self.mqtt, self._sent_seq, self._is_behind = mqtt, 0, True
        self.hold_assignments()

    def hold_assignments(self) -> None:
        """While old messages are caught up with: an order made halfway could stop a good charge."""
        self._holding = True

    def release_assignments(self) -> None:
        self._holding, station = False, self._durable.station
        for port in station.state.ports.values():
            self.say(
                f"port/{port.number}/assignment", encode(station.dispatcher.assignment(port)), retain=True
            )

    def say(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.mqtt:
            self.mqtt.publish(self.root + topic, payload, retain)

    def answer(self, decision: Decision) -> None:
        """A decision that changes nothing, and so is not stored."""
        self.say("decision", encode(decision))

    def _send(self, outgoing: Iterable[Outgoing], now_s: float) -> None:
        """What the broker has no room for waits on disk, not in memory."""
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
        if not self._is_behind:
            self._send(outgoing, now_s)
        for effect in effects:
            if isinstance(effect, Assigned) and not self._holding:
                self.say(f"port/{effect.port}/assignment", encode(effect.assignment), retain=True)
        if log.isEnabledFor(logging.WARNING):
            for effect in effects:
                _narrate(effect)

    def plan(self) -> None:
        plan = self._durable.station.plan
        if plan and plan != self._plan:
            self._plan = plan
            self.say("plan", encode(plan), retain=True)
            offer = f"price {plan.price_per_kwh}" if plan.open else "closed"
            log.info(
                "plan: %s at cost %g (%s), %.1f cars an hour and %d ports; expected profit %.2f an hour",
                *(offer, plan.energy_cost_per_kwh, plan.cost_source, plan.arrivals_per_hour, plan.ports),
                plan.profit_per_hour,
            )

    def queue(self, now_s: float) -> None:
        """A long queue makes a long message, which is sent less often."""
        if now_s < self._queue_rests_until_s or self._is_behind:
            self._catch_up_at(max(self._queue_rests_until_s, now_s + _CATCH_UP_S))
            return
        station = self._durable.station
        cars = len(station.state.queue)
        payload = encode(Queue(station.dispatcher.waiting(now_s))) if cars else _NOBODY_WAITS
        if payload != self._queue:
            self._queue, self._queue_rests_until_s = payload, now_s + (cars / 500 if cars > 50 else 0)
            self.say("queue", payload, retain=True)

    def repeat_all(self, now_s: float) -> None:
        """The broker may have lost its memory."""
        self._queue, self._queue_rests_until_s = b"", 0
        self.catch_up(now_s)
        if self._plan:
            self.say("plan", encode(self._plan), retain=True)
        self.plan()
        if not self._holding:
            self.release_assignments()

    def refuse(self, kind: str, topic: str, visit_id: str | None, problem: str, now_s: float) -> None:
        self.refusals[kind] += 1
        topic, problem, buckets = topic[:256], problem[:400], self._error_buckets
        if topic not in buckets:
            if len(buckets) >= _MAX_ERROR_TOPICS:
                del buckets[next(iter(buckets))]
            buckets[topic] = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)
        if buckets[topic].take(now_s):
            self.say("error", encode(Error(topic, visit_id, problem)))
            self.warn(now_s, "refused a message on %r: %r", topic, problem)

    def warn(self, now_s: float, text: str, *values: object) -> None:
        """For what a sender can cause at will."""
        if self._log_bucket.take(now_s):
            log.warning(text, *values)


def _narrate(effect: Effect) -> None:
    match effect:
        case Decision(admitted=True):
            terms = effect.energy_kwh, effect.price_per_kwh, effect.wait_s
            log.info("admitted %r: %.3f kWh at %s, wait %.0f s", effect.id, *terms)
        case Decision():
            log.info("turned away %r: %s", effect.id, effect.reason)
        case Assigned() if effect.assignment.id:
            log.info("called %r to port %d", effect.assignment.id, effect.port)
        case Receipt():
            bill = effect.energy_kwh, effect.amount, effect.currency, " (estimated)" * effect.estimated
            log.info("closed %r: %s, %.3f kWh, %s %s%s", effect.id, effect.outcome, *bill)
        case Alert():
            log.warning("port %d %s", effect.port, _TROUBLES[effect.trouble])
