"""Turns a table into slots, by finding its times, its price, its unit and its area."""

import math
import re
from dataclasses import replace
from itertools import pairwise

from msgspec import Struct

from stationd.errors import InputError
from stationd.messages import Slot
from stationd.prices import places, timeline
from stationd.prices.amounts import choose_unit, read_values
from stationd.prices.columns import (
    Hints,
    NoSuchArea,
    choose_price,
    choose_table,
    columns_named_by,
    number_columns,
    price_columns,
)
from stationd.prices.slots import in_order, iso
from stationd.prices.spans import Spans, resolutions_of
from stationd.readers.dates import read_any_time
from stationd.readers.periods import Period, find_period, is_dated
from stationd.readers.table import BLANKS, Column, Table, quote

_HOUR_HEADING = re.compile(
    r"(?i)(?:(?:h|he|hr|hour|hora|ora|stunde|uur|heure)[ _]?)?(\d\d?)(?:[ab]|[-:– ].*)?"
)


class PriceSeries(Struct, frozen=True):
    currency: str
    slots: tuple[Slot, ...]
    notes: tuple[str, ...] = ()


def priced_periods(tables: list[Table], area: str | None = None) -> dict[Table, Period]:
    priced = [t for t in tables if price_columns(t)] or [t for t in tables if columns_named_by(t, area)]
    periods = {table: find_period(table, prefer_utc=True, ends_suffice=True) for table in priced}
    return {table: period for table, period in periods.items() if period}


def _check_layout(table: Table) -> None:
    """Refuses a table with a column for each hour or day.

    Headings that are numbers or dates pass for a row of data, so the first row is checked too.
    """
    top = [
        table.headings,
        *([column.cells[row] for column in table.columns] for row in range(len(table.lines))[:1]),
    ]
    is_unnamed = not any(map(is_dated, table.columns))
    for cells, least_days in zip(top, (2, 2 if is_unnamed else math.inf), strict=False):
        hours = [int(match[1]) for cell in cells if (match := _HOUR_HEADING.fullmatch(cell))]
        if sum(b - a == 1 for a, b in pairwise(hours)) >= 11:
            each = "hour"
        elif (
            len({day.date() for cell in cells if not cell.isdigit() and (day := read_any_time(cell))})
            >= least_days
        ):
            each = "day"
        else:
            continue
        raise InputError(
            f"has a column for each {each}, which is not supported; "
            "export a row for each slot, with its time and its price"
        )


def read_series(tables: list[Table], hints: Hints) -> PriceSeries:
    periods = priced_periods(places.tables_where(tables, hints.where) if hints.where else tables, hints.area)
    table = choose_table(list(periods), hints.area) if periods else max(tables, key=lambda t: len(t.lines))
    _check_layout(table)
    if not periods:
        lacking = "start times" if price_columns(table) else "prices"
        numeric = [column.name for column in number_columns(table) if lacking == "prices" and hints.has_flags]
        offer = f", or name the column of prices with --area, among {quote(*numeric)}" if numeric else ""
        raise InputError(
            f"has no column of {lacking} among {quote(*table.headings)}; "
            f"export a row for each slot, under headings{offer}"
        )
    if hints.area and (narrowed := places.rows_of_area(table, hints.area)):
        return read_series([narrowed], replace(hints, area=None))
    notes: list[str] = []
    spans = Spans(table, periods[table], hints, notes)
    try:
        price = choose_price(table, hints, notes)
    except NoSuchArea as error:  # --area may have been meant for a place in some column.
        raise places.several_places(table, range(len(table.lines)), spans.label) or error from None
    rows = places.choose_rows(table, price, hints, notes)
    try:
        return _read_rows(table, price, rows, spans, hints, notes)
    except InputError as error:
        raise places.several_places(table, rows, spans.label) or error from None


def _read_rows(
    table: Table, price: Column, rows: list[int], spans: Spans, hints: Hints, notes: list[str]
) -> PriceSeries:
    unit = choose_unit(table, price, rows, hints, notes)
    values = read_values(price, unit, hints)
    slots, blank = [], 0
    for row, span in spans.read(rows, price).items():
        if (value := values[row]) is not None:
            slots.append(Slot(*span, unit.per_kwh(value)))
        elif price.cells[row] in BLANKS:
            blank += 1
        else:
            raise InputError(f"{table.place(row)}: {quote(price.cells[row])} is no price")
    if not slots:
        raise InputError(f"has no prices in {quote(price.name)}")
    slots = timeline.without_boundary_gaps(slots)
    ordered = in_order(timeline.coarsest(slots) if resolutions_of(table) else slots)
    currency = unit.currencies[0]
    notes.insert(0, f"Prices: {quote(price.name)}, in {unit.spelt(currency)}.")
    if len(ordered) > 2 and len({slot.price_per_kwh for slot in ordered}) == 1:
        notes.append(
            f"Warning: the price never changes: it is {ordered[0].price_per_kwh.normalize():f} a kWh in all "
            f"{len(ordered):,} slots. Check that {quote(price.name)} is the column of prices."
        )
    if blank:
        notes.append(f"Rows left out for having no price: {blank}.")
    if holes := [a.end_s for a, b in pairwise(ordered) if a.end_s < b.start_s]:
        notes.append(f"Gaps in the prices: {len(holes)}, the first from {iso(holes[0])}.")
    return PriceSeries(currency, ordered, tuple(notes))
