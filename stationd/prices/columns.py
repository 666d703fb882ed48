"""Decides which column holds the price, and which rows belong to the area."""

import re
from dataclasses import dataclass
from itertools import product

from stationd.errors import InputError
from stationd.prices.areas import area_key, is_zone, matching
from stationd.prices.units import find_unit, parse_unit
from stationd.readers.numbers import split_number
from stationd.readers.periods import END, START, TIME, is_dated
from stationd.readers.table import BLANKS, Column, Table, fold, prefer, quote

_PRICE = r"pri[cjsx]|preis|pre[cz]|hinta|\bcena|tarif|\brate\b|cost|spot|au[ck]tion|\bpun\b|value ?(ex|in)c"
_OTHER = (
    r"volum|\b[kmg]w\b|load|\bco2|\bid\b|rank|level|sequence|position|exchange|quantity|consum|verbrauch"
    r"|temperat|percent|geoid|^(hour|period|year|month|day ?number|index|tax|vat)$"
)
WITH_TAX = (
    r"\b(inc|incl|including|inkl|with|mit|sis) ?(vat|tax|mwst|moms|mva|btw|alv)|inc ?vat|brutto|gross"
    r"|\bttc\b|total"
)
_AREA = r"area|zone\b|region|map ?code|\bbzn\b|country|gebiet|omrade|geo ?name"
# Where one table lists several kinds of price, the kind to leave out: ENTSO-E, Octopus, Nord Pool.
_OTHER_KIND = {
    r"^contract ?type$": "intraday",
    r"^payment ?method$": "non direct debit",
    "extra ?row": "true",
}


@dataclass(frozen=True)
class Hints:
    """What the caller knows. The defaults serve only where the source and the flags are silent."""

    unit: str | None = None
    area: str | None = None
    timezone: str | None = None
    currency: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    default_unit: str | None = None
    default_timezone: str | None = None


def price_columns(table: Table) -> list[Column]:
    def could_be(column: Column) -> bool:
        unit = find_unit(column.name)
        if unit.money and unit.energy_kwh:
            return True
        measures_else = column.says(f"{_OTHER}|^({START}|{END}|{TIME})$")
        return not measures_else and (column.says(_PRICE) or not unit.energy_kwh)

    numeric = [c for c in table.columns if c.mostly(split_number) and not is_dated(c) and could_be(c)]
    return prefer(numeric, lambda c: c.says(_PRICE) or find_unit(c.name).money or is_zone(c.name))


def choose_price(table: Table, hints: Hints, notes: list[str]) -> Column:
    columns = price_columns(table)
    if hints.area and (named := matching(hints.area, table.headings)):
        if any(column.name in named for column in columns):
            columns = [column for column in columns if column.name in named]
        elif chosen := [c for c in table.columns if c.name in named and c.mostly(split_number)]:
            columns = chosen
        elif len(columns) > 1 or is_zone(columns[0].name):
            raise InputError(f"has no prices for the area {quote(hints.area)}")
    elif hints.area and not _area_columns(table) and not matching(hints.area, [table.name]):
        areas = [name for name in (*table.headings, table.name) if is_zone(name)]
        if areas or len(columns) > 1:
            raise _no_such_area(hints.area, areas or [column.name for column in columns])
        notes.append("The source names no area, so --area was not checked.")
    wanted = {hints.currency, *(parse_unit(hints.unit).currencies if hints.unit else ())}
    columns = prefer(
        columns,
        lambda column: wanted.intersection(find_unit(column.name).currencies),
        lambda column: not column.says("intraday|export|feed ?in|sell"),
        lambda column: not column.says(WITH_TAX),
    )
    if len({area_key(column.name) for column in columns}) > 1:
        raise _several([column.name for column in columns])
    # What is left is one price in several units.
    return prefer(
        sorted(columns, key=lambda column: column.name),
        lambda column: "EUR" in find_unit(column.name).currencies,
    )[0]


def _no_such_area(area: str, names: list[str]) -> InputError:
    return InputError(f"has no area {quote(area)}; give --area one of {quote(*names)}")


def _several(names: list[str]) -> InputError:
    return InputError(f"has prices for several areas or series; choose with --area among {quote(*names)}")


def choose_table(tables: list[Table], area: str | None) -> Table:
    """Among the lists of a JSON document, or the sheets of a workbook, that have times and prices."""
    named = matching(area, [table.name for table in tables]) if area else []
    aside = r"aggregat|average|block|co2|solar|feed ?in|planner|export|cheapest|forecast$|temperature"
    tables = prefer(
        tables,
        lambda table: table.name in named,
        lambda table: not any(other.name.startswith(f"{table.name}.") for other in tables),
        lambda table: not re.search(aside, fold(table.name)),
        lambda table: table.name,  # a sensor's series, not the list of sensors
        lambda table: any(column.says(_PRICE) for column in table.columns),
    )
    if len(tables) > 1:
        raise _several([table.name for table in tables])
    return tables[0]


def _area_columns(table: Table) -> list[Column]:
    return [
        column
        for column in table.columns
        if (column.says(_AREA) or all(map(is_zone, column.sample)))
        and not column.says("type|time|zeit")
        and column.sample
        and not column.mostly(split_number)
    ]


def choose_rows(table: Table, price: Column, area: str | None, notes: list[str]) -> list[int]:
    rows = list(range(len(table.lines)))
    labels = {column: sorted(set(column.cells) - BLANKS) for column in _area_columns(table)}
    if labels:
        column = prefer(
            sorted(labels, key=lambda column: -len(labels[column])),
            lambda column: area and matching(area, labels[column]),
            lambda column: column.says("name|map"),
        )[0]
        names = matching(area, labels[column]) if area else labels[column]
        if area and not names and not matching(area, [price.name, table.name]):
            raise _no_such_area(area, labels[column])
        names = names or labels[column]
        if len({area_key(name) for name in names}) > 1:
            raise _several(names)
        rows = [row for row in rows if column.cells[row] in names or len(labels[column]) == 1]
    for column, heading in product(table.columns, _OTHER_KIND):
        if column.says(heading):
            others = {cell for cell in set(column.cells) if fold(cell) == _OTHER_KIND[heading]}
            rows = [row for row in rows if column.cells[row] not in others] or rows
    for column in table.columns:
        if column.says(r"^sequence$"):
            ranks = {
                cell: int(re.sub(r"\D", "", cell)[:3] or 1) for cell in {column.cells[row] for row in rows}
            }
            if len(set(ranks.values())) > 1:
                first = min(ranks.values())
                rows = [row for row in rows if ranks[column.cells[row]] == first]
                notes.append(f"Of several auctions, took sequence {first}.")
    return rows
