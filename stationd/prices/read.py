"""Reads prices from a file."""

import csv
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from msgspec import Struct

from stationd.messages import Slot
from stationd.prices.message import in_order
from stationd.prices.units import find_unit


class PriceSeries(Struct, frozen=True):
    currency: str
    slots: tuple[Slot, ...]
    notes: tuple[str, ...] = ()


def read_prices(
    source: str,
    *,
    unit: str | None = None,
    area: str | None = None,
    timezone: str | None = None,
    currency: str | None = None,
) -> PriceSeries:
    header, *rows = csv.reader(Path(source).read_text().splitlines())
    found = find_unit(unit or header[2])
    found.check_currency(currency or found.currencies[0])
    when = datetime.fromisoformat
    slots = (Slot(when(a).timestamp(), when(b).timestamp(), found.per_kwh(Decimal(p))) for a, b, p in rows)
    return PriceSeries(found.currencies[0], in_order(slots))
