"""Reads the site's meter: from the topic `grid`, or from a meter's own topic. Raises InputError."""

import math

import msgspec

from stationd.daemon import decoding
from stationd.errors import InputError
from stationd.messages import GridReading
from stationd.settings.wiring import Grid

_ANY_JSON = msgspec.json.Decoder(object)
_READING = msgspec.json.Decoder(GridReading)


def read_own(payload: bytes) -> GridReading:
    return decoding.decode(_READING, payload)


def read_followed(payload: bytes, grid: Grid) -> GridReading:
    document = decoding.decode(_ANY_JSON, payload)
    power = sum(_numbers(document, grid.field))
    if grid.export_field:
        power -= abs(sum(_numbers(document, grid.export_field)))
    amps = [each for field in grid.amps_fields for each in _numbers(document, field)]
    try:
        return msgspec.convert(
            {"power_kw": power / (1000 if grid.unit == "W" else 1), "amps": amps}, GridReading
        )
    except msgspec.ValidationError as error:
        raise InputError(f"this is no reading of a site's meter: {error}") from None


def _found(value: object, path: str) -> object:
    """Returns the value at a dotted path. A key may hold dots itself, as in 1-0:16.7.0."""
    if not path:
        return value
    items = enumerate(value) if isinstance(value, list) else value.items() if isinstance(value, dict) else ()
    for key, inner in items:
        is_next = path == str(key) or path.startswith(f"{key}.")
        if is_next and (found := _found(inner, path[len(str(key)) + 1 :])) is not None:
            return found
    return None


def _numbers(document: object, path: str | None) -> list[float]:
    """Returns the number at that path, or each phase's number if the value is a list."""
    value = _found(document, path or "")
    if path is None and isinstance(value, dict):
        raise InputError("the message is a JSON object; name its power's field in station.grid.field")
    if value is None:
        raise InputError(f"the message has no value in the field {path!r}")
    try:
        numbers = [float(str(each)) for each in (value if isinstance(value, list) and value else [value])]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{str(value)[:40]!r} is no number" + (f", in the field {path!r}" if path else ""))
    return numbers
