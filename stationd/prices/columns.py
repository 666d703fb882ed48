"""Decides which column holds the price, in which unit, and which rows belong to the area."""

import re
from dataclasses import dataclass
from decimal import Decimal

from stationd.errors import InputError
from stationd.prices.areas import area_key, is_zone, matching
from stationd.prices.units import CENT, Unit, find_unit, parse_unit
from stationd.tables.numbers import split_number
from stationd.tables.periods import END, START, TIME, is_dated
from stationd.tables.table import BLANKS, Column, Table, fold, prefer, quote

_PRICE = r"pri[cjsx]|preis|pre[cz]|hinta|\bcena|tarif|\brate\b|cost|spot|au[ck]tion|\bpun\b|value ?(ex|in)c"
_OTHER = (
    r"volum|\b[kmg]w\b|load|\bco2|\bid\b|rank|level|sequence|position|exchange|quantity|consum|verbrauch"
    r"|temperat|percent|^(hour|period|year|month|index|tax|vat)$"
)
_WITH_TAX = (
    r"\b(inc|incl|including|inkl|with|mit) ?(vat|tax|mwst|moms|mva|btw)|inc ?vat|brutto|gross|\bttc\b|total"
)
_AREA = r"area|zone\b|region|map ?code|\bbzn\b|country|gebiet|omrade"
# Publishers whose format fixes a unit that it does not spell out, known by their headings.
_IMPLIED = {
    r"valid ?from.*value ?(ex|in)c|value ?(ex|in)c.*valid ?from": "p/kWh",  # Octopus
    r"delivery ?start|(hour|time) ?(utc|dk)\b|resolution ?code|\bmtu\b": "MWh",  # Nord Pool, Energinet, ENTSO-E
    r"market ?price.*start ?timestamp|start ?timestamp.*market ?price": "EUR/MWh",  # aWATTar
    r"starts ?at\b": "kWh",  # Tibber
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
        lambda column: not column.says("intraday"),
        lambda column: not column.says(_WITH_TAX),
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
        lambda table: not re.search(aside, fold(table.name)),
        lambda table: any(column.says(_PRICE) for column in table.columns),
    )
    if len(tables) > 1:
        raise _several([table.name for table in tables])
    return tables[0]


def _area_columns(table: Table) -> list[Column]:
    return [
        column
        for column in table.columns
        if column.says(_AREA)
        and not column.says("type|time")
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
    for column in table.columns:
        if column.says(r"^sequence$"):
            ranks = {
                cell: int(re.sub(r"\D", "", cell)[:3] or 1) for cell in {column.cells[row] for row in rows}
            }
            if len(set(ranks.values())) > 1:
                first = min(ranks.values())
                rows = [row for row in rows if ranks[column.cells[row]] == first]
                notes.append(f"Of several auctions, took sequence {first}.")
        if column.says(r"^payment ?method$") and "DIRECT_DEBIT" in column.cells:  # Octopus lists both ways
            rows = [row for row in rows if column.cells[row] != "NON_DIRECT_DEBIT"]
    return rows


def _stated_unit(table: Table, price: Column, rows: list[int]) -> Unit:
    """The nearest statement wins: the cell, its row, the heading, the title, the publisher's habit."""

    def said_by(name: str, texts: set[str]) -> Unit:
        units = {find_unit(text) for text in texts} - {Unit()}
        if len(units) > 1:
            raise InputError(f"mixes units or currencies in {quote(name)}: {quote(*sorted(texts))}")
        return units.pop() if units else Unit()

    def beside(pattern: str) -> list[Unit]:
        columns = [column for column in table.columns if column.says(pattern) and column is not price]
        units = [said_by(column.name, {column.cells[row] for row in rows}) for column in columns]
        return sorted(units, key=lambda unit: not (unit.money and unit.energy_kwh))

    numbers = filter(None, map(split_number, {price.cells[row] for row in rows}))
    currencies = beside(r"^(currency|wahrung|valuta|devise)")
    in_cents = any(c.says(r"(in|use) ?cents?$") and c.cells[0].lower() == "true" for c in table.columns)
    headings = " ".join(column.words for column in table.columns)
    heading = find_unit(price.name)
    statements = [
        said_by(price.name, {number.unit for number in numbers}),
        # ENTSO-E heads the column EUR/MWh whatever the currency beside it.
        *(Unit(unit.currencies) for unit in currencies if len(price_columns(table)) == 1),
        heading if heading.money and heading.energy_kwh else Unit(),
        Unit(money=CENT if in_cents else None),
        *beside(r"\bunits?\b|unitof|einheit|enhe[dt]|eenheid|\bunite\b"),
        heading,
        find_unit(table.title) if re.search(r"(?i)(/|per) ?[km]wh", table.title) else Unit(),
        *currencies,
        *(find_unit(unit) for pattern, unit in _IMPLIED.items() if re.search(pattern, headings)),
    ]
    if re.search(r"(^|result\.)rates$|forecast\.grid$", table.name) and price.says(r"^(value|price)$"):
        statements.append(Unit(money=Decimal(1), energy_kwh=Decimal(1)))  # evcc
    unit = Unit()
    for statement in statements:
        unit = unit.completed_by(statement)
    return unit


def choose_unit(table: Table, price: Column, rows: list[int], hints: Hints, notes: list[str]) -> Unit:
    """A whole unit, with one currency."""
    unit = stated = _stated_unit(table, price, rows)
    if hints.unit:
        unit = parse_unit(hints.unit).completed_by(stated)
        if not stated.agrees_with(unit):
            notes.append(f"Warning: --unit {hints.unit} overrides the unit that the source states.")
    elif not (stated.money and stated.energy_kwh):
        default = parse_unit(hints.default_unit) if hints.default_unit else None
        if default is None or not stated.agrees_with(default):
            raise InputError(
                f"does not state the unit of {quote(price.name)}; "
                "give it with --unit (or the setting tariff.unit), such as EUR/MWh or c/kWh"
            )
        unit = default.completed_by(stated)
    if price.says(_WITH_TAX):
        notes.append(f"Warning: {quote(price.name)} seems to include VAT, and costs should not.")
    if hints.currency:
        unit.check_currency(hints.currency)
    elif len(unit.currencies) > 1:
        raise InputError(
            f"the currency could be {' or '.join(unit.currencies)}; "
            f"settle it with --unit, such as '{unit.spelt(unit.currencies[0])}'"
        )
    elif not unit.currencies:
        notes.append("The source names no currency: shown as EUR, and published in the station's.")
    return Unit((hints.currency or next(iter(unit.currencies), "EUR"),), unit.money, unit.energy_kwh)
