"""Acts on one message: as an event, with an answer, with an error, or by setting it aside."""

from functools import partial

from stationd.core import events
from stationd.core.events import Now
from stationd.daemon import decoding, limits
from stationd.daemon.event_log import EventLog
from stationd.daemon.inbound import Inbound
from stationd.daemon.publisher import Publisher
from stationd.daemon.steps import Steps, is_storage_fault
from stationd.daemon.transport import Message
from stationd.errors import InputError
from stationd.messages import Decision
from stationd.storage.durable import DurableStation


class Handler:
    def __init__(
        self,
        durable: DurableStation,
        inbound: Inbound,
        steps: Steps,
        publisher: Publisher,
        event_log: EventLog,
    ) -> None:
        self._durable, self._inbound, self._steps = durable, inbound, steps
        self._publisher, self._event_log = publisher, event_log
        self._arrivals = limits.Bucket(limits.ARRIVAL_BURST, limits.MIN_ARRIVALS_PER_S)
        self.unavailable = 0  # This counts the arrivals that were told to try again.
        self.faults = 0  # This counts the faults of our own code since the start.
        self.may_be_retained: set[str] = set()  # These topics have had new prices.

    def handle(self, message: Message, now: Now, held_s: float) -> bool:
        """Acts on a message or refuses it. Returns False if it must wait for the storage."""
        try:
            return self._act(message, now, held_s)
        except InputError as error:
            self.refuse(message, str(error), now)
        except Exception as error:
            if is_storage_fault(error):
                raise
            is_arrival = self._inbound.kind_of(message.topic) == "arrival"
            if not self.set_aside(message.topic, message.payload, error, now) and not is_arrival:
                return False
            self.refuse(message, f"set aside, since stationd failed on it: {error!r}", now)
            if is_arrival and (visit_id := decoding.id_in(message.payload)):
                self._turn_away(visit_id, "it was set aside", now)
        return True

    def refuse(self, message: Message, problem: str, now: Now) -> None:
        kind, visit_id = self._inbound.kind_of(message.topic) or "", decoding.id_in(message.payload)
        self._publisher.refuse(kind, message.topic, visit_id, problem, now.steady_s)

    def set_aside(self, topic: str, payload: bytes, error: Exception, now: Now) -> bool:
        """Logs and stores a fault of our own code, with any message. Returns whether it was stored."""
        self.faults += 1
        what = f"a message on {topic!r}" if topic else "its own work"
        self._event_log.warn(now.steady_s, "stationd failed on %s; please report this", what, error=error)
        keep = partial(self._durable.store.put_set_aside, topic, payload, repr(error)[:400], now)
        return self._steps.take(None, now, keep)

    def _act(self, message: Message, now: Now, held_s: float) -> bool:
        warnings: list[str] = []
        event, also = self._inbound.read(message, now, held_s, warnings), None
        for warning in warnings:
            self._event_log.warn(now.steady_s, "a message on %r: %s", message.topic, warning)
        match event:
            case list():
                for answer in event:
                    self._publisher.answer(answer)
                return True
            case events.Arrived():
                self._decide(event, now)
                return True
            case events.Metered():
                self._steps.take(event, now)
                return True  # It does not wait for the storage, since a newer reading will come.
            case events.Reported():
                self._event_log.late_reading(
                    event, self._durable.station.state.ports[event.port], now.steady_s
                )
            case events.Priced() | events.Tick():
                store, seen = self._durable.store, self._inbound.seen_tariff(message)
                if not message.retained and store.latest_tariff() != seen.digest:
                    self.may_be_retained.add(message.topic)
                also = partial(store.put_tariff, seen, is_retained=message.retained)
        return self._steps.take(event, now, also)

    def _decide(self, arrival: events.Arrived, now: Now) -> None:
        """Answers an arrival at once, if need be with `unavailable`: a driver cannot wait for storage."""
        expected_per_s = self._durable.station.plan_request.problem.arrivals_per_hour / 3600
        self._arrivals.per_s = max(limits.MIN_ARRIVALS_PER_S, 10 * expected_per_s)
        if not self._durable.storage_error and not self._arrivals.take(now.steady_s):
            self._turn_away(arrival.id, "more arrivals than the rate limit allows", now)
        elif not self._steps.take(arrival, now):
            self._turn_away(arrival.id, "the storage is failing", now)

    def _turn_away(self, visit_id: str, cause: str, now: Now) -> None:
        self.unavailable += 1
        self._publisher.answer(Decision(visit_id, False, "unavailable"))
        self._event_log.warn(now.steady_s, "turned an arrival away: %s", cause)
