"""Payloads of a topic that another system publishes."""

import re

from stationd.errors import InputError
from stationd.messages import Prices
from stationd.prices.amounts import choose_unit, read_values
from stationd.prices.columns import Hints
from stationd.prices.entsoe import read_xml
from stationd.prices.series import priced_periods, read_series
from stationd.readers.documents import flatten, parse_json
from stationd.readers.numbers import split_number
from stationd.readers.read import is_json, text_tables
from stationd.readers.table import Column, Table, quote

_MAX_PARTS = 150_000  # bounds the memory, and still fits the most slots that a message may hold
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_PRICE_KEYS = ("price", "state", "value", "current_price", "attributes.current_price")


def read_payload(payload: bytes, hints: Hints, warnings: list[str]) -> Prices:
    """Reads a payload as text. Archives are not read, so that the daemon never has to unpack anything."""
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise InputError("the message is not UTF-8") from None
    if _CONTROL.search(text):
        raise InputError("the message holds control characters")
    if sum(map(text.count, ",;|\t\r\n[{<")) > _MAX_PARTS:
        raise InputError("the message holds too many values; send a shorter period")
    bare = text.strip('"')
    if split_number(bare):
        return _single({"price": bare}, hints)
    tables = text_tables(text, read_xml)
    document = parse_json(text) if is_json(text) and not priced_periods(tables) else None
    if isinstance(document, dict):
        return _single(flatten(document), hints)
    if not tables:
        raise InputError(f"{quote(text)} is no price")
    series = read_series(tables, hints)
    warnings += [note for note in series.notes if note.startswith("Warning")]
    return Prices(slots=series.slots)


def _single(record: dict[str, str], hints: Hints) -> Prices:
    columns = {key: Column(key.removeprefix("attributes."), [cell]) for key, cell in record.items()}
    price = next((columns[key] for key in _PRICE_KEYS if key in columns), None)
    if price is None:
        raise InputError("holds neither prices with times nor a price, state or value")
    no_price = InputError(f"{quote(price.cells[0])} is no price")
    if not split_number(price.cells[0]):
        raise no_price
    unit = choose_unit(Table(list(columns.values()), [1]), price, [0], hints, [])
    (value,) = read_values(price, unit, hints)
    if value is None:
        raise no_price
    return Prices(price_per_kwh=unit.per_kwh(value))
