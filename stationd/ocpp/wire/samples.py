"""Finds the energy register and the signed values among a message's meter values, in either version."""

import base64
import json
import math
from contextlib import suppress
from itertools import groupby

from msgspec import Struct

from stationd.ocpp.wire.fields import Fields, bare, match, valid_text

REGISTER = "Energy.Active.Import.Register"
POWER, CURRENT = "Power.Active.Import", "Current.Import"
_WH_PER_UNIT = {"wh": 1, "kwh": 1000}
_CONTEXTS = ("Transaction.Begin", "Transaction.End")
PHASES = ("L1", "L2", "L3")
_MOST_MEASURANDS = 20


class Sample(Struct, frozen=True, omit_defaults=True):
    register_wh: int
    at_s: float | None = None  # This is by the charger's clock, which is often wrong.
    is_begin: bool = False
    is_end: bool = False
    is_late: bool = False  # The sample was sent after a later one.


class Samples(Struct, omit_defaults=True):
    registers: list[Sample] = []
    signed: list[str] = []
    others: list[str] = []  # These are the measurands other than the energy register.

    def closing_wh(self) -> int | None:
        ends = [each.register_wh for each in self.registers if each.is_end]
        return ends[-1] if ends else None


def in_range(register_wh: float | None) -> int | None:
    """Returns the reading in whole Wh, or None if no meter could show it."""
    return math.floor(round(register_wh, 3)) if register_wh is not None and 0 <= register_wh < 1e15 else None


def read_samples(moments: list[Fields]) -> Samples:
    found = Samples()
    # Some chargers give each phase a moment of its own.
    for at_s, same_time in groupby(moments, lambda moment: moment.unix_s("timestamp")):
        values = [value for moment in same_time for value in moment.parts("sampledValue")]
        found.registers += _registers(values, at_s)
        for value in values:
            found.signed += filter(None, [_signed(value)])
            name = value.text("measurand") or REGISTER
            if bare(name) != bare(REGISTER) and name not in found.others[:_MOST_MEASURANDS]:
                found.others = [*found.others[: _MOST_MEASURANDS - 1], name]
    found.registers.sort(key=lambda each: not each.is_begin)
    return found


def _registers(values: list[Fields], at_s: float | None) -> list[Sample]:
    """Returns the energy readings of one moment: each context's totals, or else the sum of its phases."""
    totals: dict[str | None, list[float]] = {}
    phases: dict[str | None, dict[str, float]] = {}
    for value in values:
        if (register_wh := measured(value, REGISTER, _WH_PER_UNIT)) is not None:
            context, phase = value.choice("context", _CONTEXTS), value.text("phase")
            if not phase:
                totals.setdefault(context, []).append(register_wh)
            elif line := match(phase[:2], PHASES):
                phases.setdefault(context, {})[line] = register_wh
    sums = {context: [sum(each.values())] for context, each in phases.items()}
    return [
        Sample(whole_wh, at_s, context == _CONTEXTS[0], context == _CONTEXTS[1])
        for context, registers_wh in (sums | totals).items()
        for each in registers_wh
        if (whole_wh := in_range(each)) is not None
    ]


def measured(value: Fields, measurand: str, units: dict[str, int]) -> float | None:
    """Returns the value in the first of `units`, or None if it is no usable value of that measurand."""
    if bare(value.text("measurand") or REGISTER) != bare(measurand) or value.choice("format", ["SignedData"]):
        return None
    if value.choice("location", ("Inlet", "EV")):  # These are the grid's side and the car's own count.
        return None
    measure, number = value.part("unitOfMeasure"), value.number("value")
    unit = measure.text("unit") or value.text("unitOfMeasure") or value.text("unit") or next(iter(units))
    multiplier = measure.integer("multiplier") if measure.raw("multiplier") is not None else 0
    if number is None or number < 0 or multiplier is None or abs(multiplier) > 12:
        return None
    return number * 10.0**multiplier * units[bare(unit)] if bare(unit) in units else None


def _signed(value: Fields) -> str | None:
    """Returns a signed value as the meter signed it. Only 2.0.1's Base64 comes off, and only from OCMF."""
    if isinstance(data := value.part("signedMeterValue").raw("signedMeterData"), str):
        with suppress(ValueError):
            if (signed := base64.b64decode(data)).startswith(b"OCMF|"):
                return signed.decode()
        return valid_text(data)
    text = value.raw("value")
    is_signed = value.choice("format", ["SignedData"]) or (isinstance(text, str) and text.startswith("OCMF|"))
    return valid_text(text) if is_signed and isinstance(text, str) else None


def within(signed: list[str], most_bytes: int) -> list[str]:
    """Keeps the first signed value and as many of the latest as fit. Those prove the bill."""
    kept: list[str] = []
    for text in signed[:1] + signed[:0:-1]:
        if (size_bytes := len(json.dumps(text)) + 1) <= most_bytes:
            kept.append(text)
            most_bytes -= size_bytes
    return sorted(kept, key={text: index for index, text in enumerate(signed)}.__getitem__)
