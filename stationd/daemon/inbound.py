"""Turns a message into an event for the controller. Raises InputError, having changed nothing."""

import hashlib
import re

from msgspec.structs import replace

from stationd.core import events
from stationd.core.events import Event, Now
from stationd.daemon import limits, transport
from stationd.daemon.publisher import Publisher
from stationd.daemon.transport import Message
from stationd.errors import InputError
from stationd.messages import Decision
from stationd.prices.message import read_followed, read_tariff
from stationd.storage.durable import DurableStation

KINDS = ("arrival", "departure", "tariff", "status")
_STATUS_TOPIC = re.compile(r"port/([^/]*)/status")


def tariff_digest(message: Message) -> bytes:
    return hashlib.blake2b(message.topic.encode() + b"\0" + message.payload, digest_size=16).digest()


def supersedes(newer: Message, older: Message) -> bool:
    """Whether nothing is lost by dropping `older`, the message before it on its topic."""
    if newer.payload == older.payload and not newer.retained and not newer.redelivered:
        return True
    try:
        new, old = (transport.decode(transport.PORT_STATUS, each.payload) for each in (newer, older))
    except InputError:
        return False
    is_same_leg = (old.state, old.id, old.leg) == ("charging", new.id, new.leg) and new.state == "charging"
    return is_same_leg and (new.energy_kwh or 0) >= (old.energy_kwh or 0)


class Unavailable(Exception):
    """An arrival was valid, but has been told to try again."""


class Inbound:
    def __init__(self, durable: DurableStation, publisher: Publisher) -> None:
        self._durable, self._publisher, self._root = durable, publisher, publisher.root
        self._arrivals = limits.Bucket(limits.ARRIVAL_BURST, limits.MIN_ARRIVALS_PER_S)
        self._kinds = {self._root + kind: kind for kind in ("arrival", "departure", "tariff")}
        self._ports = {f"{self._root}port/{number}/status": number for number in range(1, 201)}

    def subscriptions(self) -> list[str]:
        own = [*self._kinds, f"{self._root}port/+/status", f"{self._root}sync"]
        followed = self._durable.station.state.rules.tariff.topic
        return [*own, followed] if followed and followed not in own else own

    def kind_of(self, topic: str) -> str | None:
        if topic in self._ports:
            return "status"
        if topic in self._kinds:
            return self._kinds[topic]
        if topic == self._durable.station.state.rules.tariff.topic:
            return "tariff"
        is_status = topic.startswith(self._root) and _STATUS_TOPIC.fullmatch(topic, len(self._root))
        return "status" if is_status else None  # else a subscription left from earlier settings

    def arrival(self, message: Message, now: Now, held_s: float, can_store: bool) -> Event | None:
        if message.retained:
            return None
        arrival, station = transport.decode(transport.ARRIVAL, message.payload), self._durable.station
        sent_s = None if arrival.ts is None else transport.unix_s(arrival.ts)
        if remembered := self._durable.store.recall(arrival.id):
            self._publisher.answer(replace(remembered.decision, repeat=True))
            return None
        if arrival.port is not None and arrival.port > station.state.rules.station.ports:
            raise self._no_such_port()
        expected_per_s = station.plan_request.problem.arrivals_per_hour / 3600
        self._arrivals.per_s = max(limits.MIN_ARRIVALS_PER_S, 10 * expected_per_s)
        if can_store and self._arrivals.take(now.steady_s):
            age_s = max(now.wall_s - sent_s, 0) if sent_s is not None else held_s
            return events.Arrived(arrival.id, arrival.energy_kwh, arrival.port, age_s)
        self._publisher.answer(Decision(arrival.id, False, "unavailable"))
        cause = "more arrivals than the rate limit allows" if can_store else "the storage is failing"
        raise Unavailable(cause)

    def departure(self, message: Message) -> Event | None:
        visit_id = transport.decode(transport.DEPARTURE, message.payload).id
        if visit_id in self._durable.station.state.visits:
            return events.Departed(visit_id)
        if not message.retained and not self._durable.store.recall(visit_id):
            raise InputError("no visit has this id")
        return None

    def status(self, message: Message, now: Now) -> events.Reported:
        state, number = self._durable.station.state, self._ports.get(message.topic, 0)
        if number not in state.ports:
            raise self._no_such_port()
        status, billed_kwh = transport.decode(transport.PORT_STATUS, message.payload), None
        if (
            status.id
            and status.id not in state.visits
            and (remembered := self._durable.store.recall(status.id))
        ):
            billed_kwh = remembered.billed_kwh
        is_news = status.state != "charging" and status != state.ports[number].status
        if (
            is_news
            and billed_kwh is not None
            and status.energy_kwh not in (None, billed_kwh)
            and (status.leg or 1) == 1
        ):
            text = "conflict: port %d reports %s kWh for %r, whose receipt for %s kWh stands"
            self._publisher.warn(now.steady_s, text, number, status.energy_kwh, status.id, billed_kwh)
        return events.Reported(number, status, message.retained, message.redelivered, billed_kwh)

    def tariff(self, message: Message) -> Event:
        is_own = message.topic in self._kinds
        transport.check_bounds(
            message.payload, limits.MAX_TARIFF_BYTES if is_own else limits.MAX_FOLLOWED_BYTES
        )
        store, digest = self._durable.store, tariff_digest(message)
        if (
            store.has_tariff(digest)
            if message.retained
            else message.redelivered and store.latest_tariff() == digest
        ):
            return events.Tick()  # no news, but storing its digest again keeps it remembered
        rules = self._durable.station.state.rules
        currency, unit, zone = rules.station.currency, rules.tariff.unit, rules.station.timezone
        if is_own:
            return events.Priced(read_tariff(message.payload, currency=currency, unit=unit))
        return events.Priced(read_followed(message.payload, currency=currency, unit=unit, timezone=zone))

    def _no_such_port(self) -> InputError:
        return InputError(
            f"no such port: they are numbered 1 to {self._durable.station.state.rules.station.ports}"
        )
