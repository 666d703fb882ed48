"""Decides the unit of a column of prices, and reads its numbers."""

import re
from decimal import Decimal

from stationd.errors import InputError
from stationd.prices.columns import Hints, includes_tax, price_columns
from stationd.prices.units import CENT, Unit, find_unit, parse_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.table import Column, Table, quote

# Publishers whose format fixes a unit that it does not spell out, known by their headings.
_IMPLIED = {
    r"valid ?from.*value ?(ex|in)c|value ?(ex|in)c.*valid ?from": "p/kWh",  # Octopus
    r"delivery ?start(?= ?(ces?t|eet|utc))|entry ?per ?area": "MWh",  # Nord Pool
    r"(spot|day ?ahead) ?price ?(dkk|eur)\b.*price ?area|price ?area.*price ?(dkk|eur)\b": "MWh",  # Energinet
    r"^(?=.*(hour ?utc|(hour|time) ?dk)\b).*(spot|day ?ahead) ?price": "MWh",
    r"resolution ?code|\bmtu\b": "MWh",  # ENTSO-E
    r"market ?price.*start ?timestamp|start ?timestamp.*market ?price": "EUR/MWh",  # aWATTar
    r"\blmp type\b": "USD/MWh",  # CAISO
}


def _unit_of(text: str) -> Unit:
    unit = find_unit(text)
    return Unit((text,), Decimal(1)) if unit == Unit() and re.fullmatch("[A-Z]{3}", text) else unit


def _stated_unit(table: Table, price: Column, rows: list[int]) -> Unit:
    """Collects what the source says of the unit.

    The statement nearest to the price wins: first the cell, then its row, the heading, the title, and last
    what the publisher is known to use.
    """

    def said_by(name: str, texts: set[str]) -> Unit:
        units = {_unit_of(text) for text in texts} - {Unit()}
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
    is_evcc = re.search(r"(^|result\.)rates$|forecast\.grid$", table.name) and price.says(
        r"^(value|price|column 3)$"
    )
    is_tibber = (table.named("startsAt") or "priceRating" in table.name) and price.says(r"^(energy|total)$")
    if is_evcc or is_tibber:
        statements.append(Unit(money=Decimal(1), energy_kwh=Decimal(1)))
    unit = Unit()
    for statement in statements:
        unit = unit.completed_by(statement)
    return unit


def choose_unit(table: Table, price: Column, rows: list[int], hints: Hints, notes: list[str]) -> Unit:
    """Settles the unit completely, with a single currency, from the source and the flags."""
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
    if includes_tax(table, price):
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


def read_values(price: Column, unit: Unit, hints: Hints) -> list[Decimal | None]:
    """Reads the prices. A cell gives None if it is no number, or has a word that is no unit."""
    numbers = {cell: split_number(cell) for cell in set(price.cells)}
    words = {number.unit for number in numbers.values() if number and number.unit}
    foreign = {word for word in words if find_unit(word) == Unit()}
    cells = [cell if (number := numbers[cell]) and number.unit not in foreign else "" for cell in price.cells]
    return read_numbers(
        Column(price.name, cells), hints.decimal, "ask" if unit.energy_kwh == 1000 else "fraction"
    )
