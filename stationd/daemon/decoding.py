"""Decodes payloads within their bounds. Raises InputError."""

import re
from datetime import datetime
from itertools import accumulate
from typing import TypeVar

import msgspec

from stationd.daemon.limits import MAX_MESSAGE_BYTES, MAX_NESTING
from stationd.errors import InputError
from stationd.messages import (
    Arrival,
    Command,
    Defer,
    Departure,
    Hurry,
    Payment,
    PaymentProblems,
    PortStatus,
    PowerLimit,
    Resend,
    Start,
)

T = TypeVar("T")
ARRIVAL = msgspec.json.Decoder(Arrival)
COMMAND = msgspec.json.Decoder(Command)
DEFER = msgspec.json.Decoder(Defer)
DEPARTURE = msgspec.json.Decoder(Departure)
HURRY = msgspec.json.Decoder(Hurry)
PAYMENT = msgspec.json.Decoder(Payment)
PAYMENT_PROBLEMS = msgspec.json.Decoder(PaymentProblems)
PORT_STATUS = msgspec.json.Decoder(PortStatus)
POWER_LIMIT = msgspec.json.Decoder(PowerLimit)
RESEND = msgspec.json.Decoder(Resend)
START = msgspec.json.Decoder(Start)
_ID = msgspec.json.Decoder(Departure)
_ALL_BUT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


def check_bounds(payload: bytes, max_bytes: int) -> None:
    """Refuses a payload that is too large or too deeply nested, without parsing it."""
    if len(payload) > max_bytes:
        raise InputError(f"the message has {len(payload)} bytes; the limit is {max_bytes}")
    if payload.count(b"[") + payload.count(b"{") > MAX_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _ALL_BUT_BRACKETS.sub(b"", payload))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise InputError(f"the message is nested more than {MAX_NESTING} deep")


def decode(decoder: msgspec.json.Decoder[T], payload: bytes) -> T:
    check_bounds(payload, MAX_MESSAGE_BYTES)
    try:
        return decoder.decode(payload.decode())
    except UnicodeDecodeError:
        raise InputError("the message is not UTF-8") from None
    except msgspec.DecodeError as error:
        raise InputError(str(error)) from None


def unix_s(text: object) -> float:
    try:
        if isinstance(text, str) and (time := datetime.fromisoformat(text)).tzinfo:
            return time.timestamp()
    except ValueError:
        pass
    raise InputError(f"ts {str(text)[:40]!r} is not an ISO 8601 time with a timezone offset")


def id_in(payload: bytes) -> str | None:
    """The id of a refused message, if it has a readable one."""
    try:
        return decode(_ID, payload).id
    except InputError:
        return None
