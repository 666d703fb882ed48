"""The `tariff` message, in and out. The daemon imports this, so the general readers load only on demand."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

import msgspec

from stationd.errors import BAD_JSON, InputError
from stationd.messages import Prices, Slot
from stationd.prices.slots import in_order, iso
from stationd.prices.units import check_unit

MAX_SLOTS = 20_000
_FOREIGN_KEY = re.compile(rb'"(?!(?:unit|price|slots|start|end)")\w+"\s*:')


class _Span(msgspec.Struct):
    start: str
    end: str


class _Slot(_Span):
    price: float


class _Tariff(msgspec.Struct):
    unit: str | None = None
    price: float | None = None
    slots: list[_Slot] | None = None
    withdraw: _Span | None = None


_decode = msgspec.json.Decoder(_Tariff | float).decode


def read_tariff(payload: bytes, *, currency: str, unit: str | None) -> Prices:
    """Reads a `tariff` message, and no other format. `unit` applies if the message states none."""
    try:
        message = _decode(payload)
    except BAD_JSON as error:
        raise InputError(f"not a tariff message: {error}") from None
    if not isinstance(message, _Tariff):
        message = _Tariff(price=message)
    if message.withdraw:
        start_s, end_s = _instant_s(message.withdraw.start), _instant_s(message.withdraw.end)
        if end_s <= start_s or message.slots or message.price is not None:
            raise InputError("a withdrawal must end after its start, and come with no prices")
        return Prices(withdrawn_s=(start_s, end_s))
    if (message.price is None) == (not message.slots):
        raise InputError("a tariff message needs either a price or some slots, and not both")
    stated = unit if message.unit is None else message.unit
    if stated is None:
        raise InputError(
            f'the price has no unit; add "unit": "{currency}/MWh" or the like, or set tariff.unit'
        )
    per_kwh = check_unit(stated, currency).per_kwh
    if not message.slots:
        return Prices(price_per_kwh=per_kwh(Decimal(repr(message.price))))
    _check_count(len(message.slots))
    return Prices(
        slots=in_order(
            Slot(_instant_s(slot.start), _instant_s(slot.end), per_kwh(Decimal(repr(slot.price))))
            for slot in message.slots
        )
    )


def read_followed(
    payload: bytes,
    *,
    currency: str,
    unit: str | None,
    timezone: str,
    now_s: float | None = None,
    warnings: list[str] | None = None,
) -> Prices:
    """Reads another system's topic: any format that `stationd prices show` reads, or a single price."""
    # Another system's object may have a `price` too, with its unit or its forecast under other keys.
    if not _FOREIGN_KEY.search(payload):
        with suppress(InputError):
            return read_tariff(payload, currency=currency, unit=unit)
    from stationd.prices.columns import Hints
    from stationd.prices.followed import read_payload

    try:
        prices = read_payload(
            payload,
            Hints(
                currency=currency, default_unit=unit, default_timezone=timezone, now_s=now_s, has_flags=False
            ),
            [] if warnings is None else warnings,
        )
    except RecursionError:
        raise InputError("the message is nested too deeply") from None
    _check_count(len(prices.slots))
    return prices


def tariff_message(slots: Iterable[Slot], currency: str) -> dict[str, object]:
    return {
        "unit": f"{currency}/kWh",
        "slots": [
            {"start": iso(slot.start_s), "end": iso(slot.end_s), "price": slot.price_per_kwh}
            for slot in slots
        ],
    }


def _check_count(count: int) -> None:
    if count > MAX_SLOTS:
        raise InputError(f"{count} slots are too many for one message; send at most {MAX_SLOTS} at a time")


def _instant_s(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text[:40]!r} is no ISO 8601 time, such as 2026-01-31T13:00:00+01:00") from None
    if moment.tzinfo is None:
        raise InputError(f"the time {text[:40]!r} has no offset; add one, such as Z or +01:00")
    if not 1970 <= moment.year < 3000:
        raise InputError(f"the time {text[:40]!r} is outside the years 1970 to 2999")
    return moment.timestamp()
