"""Says what a message means. It changes no state, and publishes and logs nothing."""

import hashlib
import re
from contextlib import suppress

from msgspec import ValidationError, convert
from msgspec.structs import asdict, replace

from stationd.core import events
from stationd.core.events import Event, Now
from stationd.daemon import decoding, grid_message, limits
from stationd.daemon.transport import Message
from stationd.errors import InputError
from stationd.messages import (
    MOST_DEFERS,
    MOST_REASON_LENGTH,
    MOST_REASONS,
    NO_SUCH_VISIT,
    Answer,
    ChargerInfo,
    PaymentProblem,
    PortStatus,
    Prices,
    Resend,
)
from stationd.prices.message import read_followed, read_tariff
from stationd.ready_by import ready_by_s
from stationd.storage.durable import DurableStation
from stationd.storage.store import SeenTariff
from stationd.topics import Role, subscriptions

KINDS = tuple(name.rpartition("/")[2] for name in subscriptions(Role.DAEMON, but=("sync",)))
MOST_PORT_KW = MOST_PORT_AMPS = 1_000_000
_STATUS_TOPIC = re.compile(r"port/([^/]*)/status")


def _power_kw(status: PortStatus, name: str, warnings: list[str]) -> float | None:
    value = getattr(status, name)
    if type(value) in (int, float) and -1 < value <= MOST_PORT_KW:
        return float(max(value, 0))  # An idle meter may show a little below 0.
    if value is not None:
        warnings.append(
            f"{name} {str(value)[:40]!r} is not a number of kW up to {MOST_PORT_KW}; it is ignored"
        )
    return None


def _amps(said: object, warnings: list[str]) -> list[float] | None:
    currents = said if isinstance(said, list) and len(said) <= 3 else []
    if currents and all(type(each) in (int, float) and -1 < each <= MOST_PORT_AMPS for each in currents):
        return [float(max(each, 0)) for each in currents]
    warnings.append(f"amps {str(said)[:40]!r} is not a list of one to three currents; it is ignored")
    return None


def _reasons(said: object) -> tuple[str, ...]:
    """Cuts an `estimated_because` down to a few short lines of printable text, fit for a receipt."""
    texts = (each[:MOST_REASON_LENGTH] for each in said if type(each) is str) if type(said) is list else ()
    lines = (" ".join("".join(c if c.isprintable() else " " for c in text).split()) for text in texts)
    return tuple(dict.fromkeys(filter(None, lines)))[:MOST_REASONS]


class Inbound:
    def __init__(self, durable: DurableStation, topic_root: str) -> None:
        self._durable, self._root = durable, f"{topic_root}/"
        self._kinds = {self._root + kind: kind for kind in KINDS if kind != "status"}
        self._ports = {f"{self._root}port/{number}/status": number for number in range(1, 201)}
        # Each port's charger is only for display, so no event has it.
        self.chargers: dict[int, ChargerInfo] = {}
        self.faults: dict[int, str | None] = {}  # Each port's error code is only for show.
        self.payment_problems: tuple[PaymentProblem, ...] = ()  # These are only for show too.

    def subscriptions(self) -> list[str]:
        own = [self._root + name for name in subscriptions(Role.DAEMON, but=("grid",))]
        followed = self._durable.station.state.rules.tariff.topic
        return [*own, followed] if followed and followed not in own else own

    def meter_topics(self) -> list[str]:
        """The site meter's topics. They need QoS 0, since old readings would only fill the queue."""
        grid = self._durable.station.state.rules.station.grid
        return [f"{self._root}grid", *([grid.topic] if grid and grid.topic else [])]

    def kind_of(self, topic: str) -> str | None:
        if topic in self._ports:
            return "status"
        if topic in self._kinds:
            return self._kinds[topic]
        if topic == self._durable.station.state.rules.tariff.topic:
            return "tariff"
        if topic in self.meter_topics():
            return "grid"
        is_status = topic.startswith(self._root) and _STATUS_TOPIC.fullmatch(topic, len(self._root))
        return "status" if is_status else None  # Any other topic is left from earlier settings.

    def read(self, message: Message, now: Now, held_s: float, warnings: list[str]) -> Event | list[Answer]:
        """Gives an event, or the first answers to what is asked again. Raises InputError.

        `held_s` is how long the broker may have held the message. What may be misread is added to `warnings`.
        """
        match self.kind_of(message.topic) if message.payload else None:
            case "status":
                return self._status(message, now, warnings)
            case "arrival" if not message.retained:
                return self._arrival(message, now, held_s)
            case "command" if not message.retained:
                return self._command(message)
            case "departure" if not message.retained:
                return self._if_open(events.Departed(decoding.decode(decoding.DEPARTURE, message.payload).id))
            case "start" if not message.retained:
                start = decoding.decode(decoding.START, message.payload)
                return self._if_open(events.Confirmed(start.id, start.port, held_s))
            case "hurry" if not message.retained:
                return self._if_open(events.Hurried(decoding.decode(decoding.HURRY, message.payload).id))
            case "defer" if not message.retained:
                return self._defer(message)
            case "resend" if not message.retained:
                return self._resend(decoding.decode(decoding.RESEND, message.payload))
            case "payment" if not message.retained:
                return self._payment(message)
            case "payment_problems":
                self.payment_problems = decoding.decode(decoding.PAYMENT_PROBLEMS, message.payload).problems
            case "power_limit":
                return self._power_limit(message)
            case "grid" if not message.retained:
                return self._grid(message, held_s)
            case "tariff":
                return self._tariff(message, now, warnings)
        return []

    def _arrival(self, message: Message, now: Now, held_s: float) -> Event | list[Answer]:
        arrival = decoding.decode(decoding.ARRIVAL, message.payload)
        age_s = held_s if arrival.ts is None else max(now.wall_s - decoding.unix_s(arrival.ts), 0)
        if remembered := self._durable.store.recall(arrival.id):
            return [replace(remembered.decision, repeat=True)]
        if arrival.port is not None and arrival.port > self._durable.station.state.rules.station.ports:
            raise self._no_such_port()
        fields = asdict(arrival)
        if taken := arrival.taken:
            fields["taken"] = replace(taken, estimated_because=_reasons(taken.estimated_because))
        rules = self._durable.station.state.rules
        if arrival.ready_by is not None and rules.deadlines.enabled:
            fields["ready_s"] = ready_by_s(arrival.ready_by, now.wall_s, rules.station.timezone)
        del fields["ts"], fields["ready_by"]
        return events.Arrived(**fields, age_s=age_s)

    def _if_open(
        self, event: events.Departed | events.Confirmed | events.Deferred | events.Hurried | events.Paid
    ) -> Event | list[Answer]:
        """Passes on an event for an open visit, ignores one for a closed visit, and refuses any other."""
        if event.id in self._durable.station.state.visits:
            return event
        if not self._durable.store.recall(event.id):
            raise InputError(NO_SUCH_VISIT)
        return []

    def _defer(self, message: Message) -> Event | list[Answer]:
        defer = decoding.decode(decoding.DEFER, message.payload)
        visit = self._durable.station.state.visits.get(defer.id)
        if visit and not defer.count and visit.defers >= MOST_DEFERS:
            raise InputError(f"a visit can be deferred {MOST_DEFERS} times at most")
        # A redelivered `defer` may have been obeyed, so it can count only as the first.
        return self._if_open(events.Deferred(defer.id, defer.count or (1 if message.redelivered else None)))

    def _power_limit(self, message: Message) -> Event:
        limit = decoding.decode(decoding.POWER_LIMIT, message.payload)
        if self._durable.station.sharing is None:
            raise InputError("power is not shared here; set station.max_power_kw, which this then lowers")
        return events.Limited(limit, message.retained)

    def _grid(self, message: Message, held_s: float) -> Event | list[Answer]:
        if not (grid := self._durable.station.state.rules.station.grid):
            raise InputError("the settings describe no grid connection; add station.grid with its limit")
        if message.topic == grid.topic:
            reading = grid_message.read_followed(message.payload, grid)
        else:
            reading = grid_message.read_own(message.payload)
        return events.Metered(reading) if held_s < grid.stale_after_s else []

    def _resend(self, resend: Resend) -> list[Answer]:
        store, station = self._durable.store, self._durable.station
        if resend.id is None:
            return [*store.numbered_after(resend.after_number or 0)]
        if resend.id in station.state.visits:
            return []
        if not (receipt := store.receipt(resend.id)):
            raise InputError(NO_SUCH_VISIT)
        settled = [store.settlement(receipt)] if station.dispatcher.adjustments.is_settled(receipt.id) else []
        return [receipt, *store.adjustments_to(receipt), *settled]

    def _payment(self, message: Message) -> Event | list[Answer]:
        payment = decoding.decode(decoding.PAYMENT, message.payload)
        if payment.state == "held":
            return self._if_open(events.Paid(payment.id))
        if payment.id in self._durable.station.state.visits:
            raise InputError("the visit is still open, so it has no bill to waive")
        if not (bill := self._durable.store.bill(payment.id)):
            raise InputError(NO_SUCH_VISIT)
        if bill.receipt.max_amount is None:
            raise InputError("only the bill of a visit with max_amount can be waived")
        if bill.waiver:
            return []
        amount = min(bill.total, self._durable.store.settlement(bill.receipt).amount)
        if not 0 < float(amount) <= (payment.amount or 0):
            raise InputError(f"nothing is waived, since the card now owes {amount:f}")
        return events.Waived(bill, amount)

    def _command(self, message: Message) -> Event | list[Answer]:
        command, store = decoding.decode(decoding.COMMAND, message.payload), self._durable.store
        if result := store.command_result(command.command_id):
            return [replace(result, repeat=True)]
        return events.Commanded(command, store.bill(command.id) if command.id else None)

    def _status(self, message: Message, now: Now, warnings: list[str]) -> events.Reported:
        """Reads a port's status. A bad optional field is dropped, so that the reading still counts."""
        state, number = self._durable.station.state, self._ports.get(message.topic, 0)
        if number not in state.ports:
            raise self._no_such_port()
        status, billed_kwh, age_s = decoding.decode(decoding.PORT_STATUS, message.payload), None, None
        if number > state.rules.station.ports and not self._owes_reading(number, status):
            raise self._no_such_port()
        if status.ts is not None:
            try:
                age_s = max(now.wall_s - decoding.unix_s(status.ts), 0)
            except InputError as error:
                warnings.append(f"{error}; the status counts as made now")
            status = replace(status, ts=None)
        if status.limit_kw is not None or status.power_kw is not None:
            limit_kw, power_kw = (_power_kw(status, name, warnings) for name in ("limit_kw", "power_kw"))
            status = replace(status, limit_kw=limit_kw, power_kw=power_kw)
        if status.amps is not None:
            status = replace(status, amps=_amps(status.amps, warnings))
        if status.unattended is not None and not (
            type(status.unattended) is int and 0 <= status.unattended < 2**53
        ):
            warnings.append(f"unattended {str(status.unattended)[:40]!r} is no order's number; it is ignored")
            status = replace(status, unattended=None)
        if status.estimated_because != ():
            status = replace(status, estimated_because=_reasons(status.estimated_because))
        self.faults[number] = next(iter(_reasons([status.fault])), None)
        if status.fault is not None:
            status = replace(status, fault=None)
        if status.charger is not None:
            with suppress(ValidationError):
                self.chargers[number] = convert(status.charger, ChargerInfo)
            status = replace(status, charger=None)
        if (
            status.id
            and status.id not in state.visits
            and (remembered := self._durable.store.recall(status.id))
        ):
            billed_kwh = remembered.billed_kwh
        return events.Reported(number, status, message.retained, message.redelivered, billed_kwh, age_s)

    def _owes_reading(self, number: int, status: PortStatus) -> bool:
        """Whether a port that has left the settings may still report on a visit that it had."""
        state = self._durable.station.state
        legs = (leg for visit in state.visits.values() for leg in visit.legs)
        last_billed = state.ports[number].last_billed
        return any(leg.port == number for leg in legs) or bool(last_billed and last_billed[0] == status.id)

    def seen_tariff(self, message: Message) -> SeenTariff:
        """Returns a fingerprint of a price message, with the settings that decide its meaning."""
        rules = self._durable.station.state.rules
        digest = hashlib.blake2b(message.topic.encode() + b"\0" + message.payload, digest_size=16).digest()
        return SeenTariff(digest, message.topic not in self._kinds, rules.tariff.unit, rules.station.timezone)

    def _tariff(self, message: Message, now: Now, warnings: list[str]) -> Event:
        """Reads a price message. One that is only delivered again gives a Tick, and is not renewed."""
        store, seen = self._durable.store, self.seen_tariff(message)
        decoding.check_bounds(
            message.payload, limits.MAX_FOLLOWED_BYTES if seen.is_followed else limits.MAX_TARIFF_BYTES
        )
        may_be_known = message.retained or (message.redelivered and store.latest_tariff() == seen.digest)
        known = store.seen_tariff(seen.digest, is_followed=seen.is_followed) if may_be_known else None
        if known == seen:
            return events.Tick()
        prices = self._prices(message, seen, now, warnings)
        with suppress(InputError):
            if known and self._prices(message, known, now, []) == prices:
                return events.Tick()  # The settings have changed, but not the message's meaning.
        return events.Priced(self._durable.station.tariff.news_in(prices, now))

    def _prices(self, message: Message, seen: SeenTariff, now: Now, warnings: list[str]) -> Prices:
        currency = self._durable.station.state.rules.station.currency
        if not seen.is_followed:
            return read_tariff(message.payload, currency=currency, unit=seen.unit)
        return read_followed(
            message.payload,
            currency=currency,
            unit=seen.unit,
            timezone=seen.timezone,
            now_s=now.wall_s,
            warnings=warnings,
        )

    def _no_such_port(self) -> InputError:
        return InputError(
            f"no such port: they are numbered 1 to {self._durable.station.state.rules.station.ports}"
        )
