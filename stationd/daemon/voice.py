"""All that the daemon says, to the broker and in the log."""

import logging
from collections import Counter
from functools import partial

from stationd.core.events import Alert, Assigned, Effect
from stationd.daemon import limits
from stationd.daemon.books import Books
from stationd.daemon.store import Outgoing
from stationd.daemon.wire import Link
from stationd.messages import Decision, Error, Plan, Queue, Receipt, encode

log = logging.getLogger("stationd")

_TROUBLES = {
    "fault": "reports a fault",
    "silence": "has fallen silent and counts as offline",
    "unassigned_charging": "is charging a car that was not assigned to it",
}
_NOBODY_WAITS = encode(Queue([]))
_MAX_ERROR_TOPICS = 1000


class Voice:
    """While `link` is None nothing is sent; `repeat_all` makes up for it on the next connection."""

    def __init__(self, root: str, books: Books) -> None:
        self.root = f"{root}/"
        self.link: Link | None = None
        self.refusals: Counter[str] = Counter()
        self.queue_due_s: float | None = None
        self._books = books
        self._queue, self._queue_rests_until_s = b"", 0.0
        self._plan: Plan | None = None
        self._error_buckets: dict[str, limits.Bucket] = {}
        self._log_bucket = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)

    @property
    def congested(self) -> bool:
        return self.link is not None and self.link.unconfirmed > limits.MAX_UNCONFIRMED

    def say(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.link:
            self.link.publish(self.root + topic, payload, retain)

    def answer(self, decision: Decision) -> None:
        """A decision that changes nothing. Under a flood it may be dropped, and the sender asks again."""
        if not self.congested:
            self.say("decision", encode(decision))

    def tell(self, outgoing: list[Outgoing], effects: list[Effect]) -> None:
        if self.link:
            for each in outgoing:
                confirmed = partial(self._books.delivered.add, each.seq)
                self.link.publish(self.root + each.topic, each.payload, False, confirmed)
        for effect in effects:
            if isinstance(effect, Assigned):
                self.say(f"port/{effect.port}/assignment", encode(effect.assignment), retain=True)
        if log.isEnabledFor(logging.WARNING):
            for effect in effects:
                _narrate(effect)

    def plan(self) -> None:
        plan = self._books.station.plan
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
        if now_s < self._queue_rests_until_s:
            self.queue_due_s = self._queue_rests_until_s
            return
        station, self.queue_due_s = self._books.station, None
        cars = len(station.state.queue)
        payload = encode(Queue(station.service.waiting(now_s))) if cars else _NOBODY_WAITS
        if payload != self._queue:
            self._queue, self._queue_rests_until_s = payload, now_s + (cars / 500 if cars > 50 else 0)
            self.say("queue", payload, retain=True)

    def repeat_all(self, now_s: float) -> None:
        """The broker may have lost its memory."""
        station = self._books.station
        self.tell(self._books.undelivered(), [])
        if self._plan:
            self.say("plan", encode(self._plan), retain=True)
        self.plan()
        for port in station.state.ports.values():
            self.say(f"port/{port.number}/assignment", encode(station.service.assignment(port)), retain=True)
        self._queue, self._queue_rests_until_s = b"", 0
        self.queue(now_s)

    def refuse(self, kind: str, topic: str, visit_id: str | None, problem: str, now_s: float) -> None:
        self.refusals[kind] += 1
        topic, problem, buckets = topic[:256], problem[:400], self._error_buckets
        if topic not in buckets:
            if len(buckets) >= _MAX_ERROR_TOPICS:
                del buckets[next(iter(buckets))]
            buckets[topic] = limits.Bucket(limits.ERROR_BURST, limits.ERRORS_PER_S)
        if buckets[topic].take(now_s) and not self.congested:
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
