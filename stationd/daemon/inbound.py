"""Says what a message means. It changes, publishes and logs nothing."""

import hashlib
import re

from msgspec.structs import replace

from stationd.core import events
from stationd.core.events import Event, Now
from stationd.daemon import decoding, limits
from stationd.daemon.transport import Message
from stationd.errors import InputError
from stationd.messages import Decision
from stationd.prices.message import read_followed, read_tariff
from stationd.storage.durable import DurableStation

KINDS = ("arrival", "departure", "tariff", "status")
_STATUS_TOPIC = re.compile(r"port/([^/]*)/status")


def tariff_digest(message: Message) -> bytes:
    return hashlib.blake2b(message.topic.encode() + b"\0" + message.payload, digest_size=16).digest()


class Inbound:
    def __init__(self, durable: DurableStation, topic_root: str) -> None:
        self._durable, self._root = durable, f"{topic_root}/"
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

    def read(self, message: Message, now: Now, held_s: float, warnings: list[str]) -> Event | Decision | None:
        """Gives an event, the first decision on an id that is asked again, or nothing. Raises InputError.

        `held_s` is how long the broker may have held the message. What may be misread is added to `warnings`.
        """
        match self.kind_of(message.topic) if message.payload else None:
            case "status":
                return self._status(message)
            case "arrival" if not message.retained:
                return self._arrival(message, now, held_s)
            case "departure":
                return self._departure(message)
            case "tariff":
                return self._tariff(message, now, warnings)
        return None

    def _arrival(self, message: Message, now: Now, held_s: float) -> Event | Decision:
        arrival = decoding.decode(decoding.ARRIVAL, message.payload)
        age_s = held_s if arrival.ts is None else max(now.wall_s - decoding.unix_s(arrival.ts), 0)
        if remembered := self._durable.store.recall(arrival.id):
            return replace(remembered.decision, repeat=True)
        if arrival.port is not None and arrival.port > self._durable.station.state.rules.station.ports:
            raise self._no_such_port()
        return events.Arrived(arrival.id, arrival.energy_kwh, arrival.port, age_s)

    def _departure(self, message: Message) -> Event | None:
        visit_id = decoding.decode(decoding.DEPARTURE, message.payload).id
        if visit_id in self._durable.station.state.visits:
            return events.Departed(visit_id)
        if not message.retained and not self._durable.store.recall(visit_id):
            raise InputError("no visit has this id")
        return None

    def _status(self, message: Message) -> events.Reported:
        state, number = self._durable.station.state, self._ports.get(message.topic, 0)
        if number not in state.ports:
            raise self._no_such_port()
        status, billed_kwh = decoding.decode(decoding.PORT_STATUS, message.payload), None
        if (
            status.id
            and status.id not in state.visits
            and (remembered := self._durable.store.recall(status.id))
        ):
            billed_kwh = remembered.billed_kwh
        return events.Reported(number, status, message.retained, message.redelivered, billed_kwh)

    def _tariff(self, message: Message, now: Now, warnings: list[str]) -> Event:
        is_own = message.topic in self._kinds
        decoding.check_bounds(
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
            prices = read_tariff(message.payload, currency=currency, unit=unit)
        else:
            prices = read_followed(
                message.payload,
                currency=currency,
                unit=unit,
                timezone=zone,
                now_s=now.wall_s,
                warnings=warnings,
            )
        return events.Priced(self._durable.station.tariff.news_in(prices, now))

    def _no_such_port(self) -> InputError:
        return InputError(
            f"no such port: they are numbered 1 to {self._durable.station.state.rules.station.ports}"
        )
