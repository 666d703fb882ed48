"""Sentences for the page: a key of words.json, and the values for its blanks.

Each value says what kind it is, so that the phone can write it in the driver's own way.
"""

from datetime import datetime
from decimal import Decimal

from stationd import messages

View = dict[str, object]
Sentence = dict[str, object]
Value = tuple[object, ...]
Number = float | Decimal


def sentence(key: str, **values: Value) -> Sentence:
    return {"key": key, "values": values}


def text(value: object) -> Value:
    return "text", value


def number(value: Number, most_decimals: int = 1, least_decimals: int = 0) -> Value:
    return "number", value, most_decimals, least_decimals


def kw(power_kw: float) -> Value:
    return number(power_kw, 1 if power_kw < 10 else 0)


def money(amount: Number, currency: str | None) -> Value:
    return "money", amount, currency


def rate(price: Number, currency: str | None) -> Value:
    """A price, which the page shows with all of its decimals."""
    return "rate", price, currency


def when(wait_s: float) -> Value:
    """A wait, which the page puts into words."""
    return "when", wait_s


def clock(time: datetime, timezone: str) -> Value:
    return "clock", time, timezone


def date(time: datetime, timezone: str) -> Value:
    return "date", time, timezone


def idle_terms(fee: messages.IdleFee | None, currency: str | None) -> list[Sentence]:
    """States the idle fee's terms, or nothing if no fee can arise."""
    if not (fee and fee.per_minute) or fee.max == 0:
        return []
    terms = [sentence("idle.fee", fee=rate(fee.per_minute, currency))]
    if fee.grace_s >= 60:
        terms.append(sentence("idle.grace", minutes=number(fee.grace_s // 6 / 10)))
    elif fee.grace_s >= 1:
        terms.append(sentence("idle.grace_seconds", seconds=number(fee.grace_s // 1)))
    if fee.max:
        terms.append(sentence("idle.max", max=money(fee.max, currency)))
    if fee.only_while_waiting:
        terms.append(sentence("idle.only_while_waiting"))
    return [sentence("value", value=("sentences", terms))]
