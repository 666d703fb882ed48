"""Decides which column holds the price."""

import re
from dataclasses import dataclass

from stationd.errors import InputError
from stationd.prices import counted
from stationd.prices.areas import area_key, is_zone, matching
from stationd.prices.units import find_unit, parse_unit
from stationd.readers.numbers import split_number
from stationd.readers.periods import END, START, TIME, is_dated
from stationd.readers.table import BLANKS, Column, Table, fold, prefer, quote

_PRICE = r"pri[cjsx]|preis|pre[cz]|hinta|\bcena|tarif|\brate\b|cost|spot|au[ck]tion|\bpun\b|value ?(ex|in)c"
_PRICE += r"|\bl(b?m|am)p\b|\b(rrp|prc)\b"
_OTHER = (
    r"volum|\b[kmg]w\b|load|\bco2|\bid\b|rank|level|sequence|position|exchange|quantity|consum|demand|verbrauch"
    r"|temperat|percent|renewable|geoid"
    r"|^(hour|period|year|month|day ?number|index|tax|vat|pos|group|duration)$"
)
_WITH_TAX = (
    r"\b(inc|incl|including|inkl|with|mit|sis) ?(vat|tax|mwst|moms|mva|btw|alv)|inc ?vat|brutto|gross"
    r"|\bttc\b"
)
_OTHER_MARKET = r"intra ?day|export|feed ?in|sell|congestion|(marginal|cost) loss"
_PLACE = r"^(name|(p?node|location|settlement (point|location))( name)?)$"
_AREA = r"area|zone\b|region|map ?code|\bbzn\b|country|gebiet|omrade|geo ?name"


@dataclass(frozen=True)
class Hints:
    """What the caller knows. The defaults serve only where the source and the flags are silent."""

    unit: str | None = None
    area: str | None = None
    timezone: str | None = None
    currency: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    swap_day_month: bool | None = None
    times: str | None = None  # start or end
    where: tuple[str, ...] = ()
    default_unit: str | None = None
    default_timezone: str | None = None
    has_flags: bool = True  # False for a followed topic, where no flag can settle a doubt.
    now_s: float | None = None


def includes_tax(table: Table, column: Column) -> bool:
    """Whether a price includes VAT. A "total" does only beside a tax, since it may just sum other parts."""
    has_tax = table.named("startsAt") or any(c.says(r"^(tax|vat|mwst|moms)") for c in table.columns)  # Tibber
    return column.says(_WITH_TAX) or (column.says("total") and bool(has_tax or "priceRating" in table.name))


def price_columns(table: Table) -> list[Column]:
    def could_be(column: Column) -> bool:
        unit = find_unit(column.name)
        if unit.money and unit.energy_kwh:
            return True
        measures_else = column.says(f"{_OTHER}|^({START}|{END}|{TIME})$|{counted.HEADING}")
        return not measures_else and (column.says(f"{_PRICE}|^per ?[km]wh$") or not unit.energy_kwh)

    numeric = number_columns(table)
    possible = [column for column in numeric if could_be(column)]
    if named := [c for c in possible if c.says(_PRICE) or find_unit(c.name).money or is_zone(c.name)]:
        return [column for column in possible if column in named or column.says(r"^total\b")]
    if _rows_name_a_price(table):
        return prefer(possible + [column for column in numeric if column.says(r"^mw$")], _varies)
    return possible


def number_columns(table: Table) -> list[Column]:
    return [column for column in table.columns if column.mostly(split_number) and not is_dated(column)]


def _varies(column: Column) -> bool:
    return len(set(column.cells) - BLANKS) > 1


def _rows_name_a_price(table: Table) -> bool:
    """CAISO heads the values of every report MW, and says in another column that they are prices."""
    kinds = [column for column in table.columns if column.says(r"\b(type|item)$")]
    return any(column.mostly(lambda cell: re.search(_PRICE, fold(cell))) for column in kinds)


def columns_named_by(table: Table, area: str | None) -> list[Column]:
    """--area may name any column of numbers, even one whose heading does not look like a price's."""
    names = matching(area, table.headings) if area else []
    return [column for column in table.columns if column.name in names and column.mostly(split_number)]


def choose_price(table: Table, hints: Hints, notes: list[str]) -> Column:
    columns, named = price_columns(table), []
    if hints.area and (named := matching(hints.area, table.headings)):
        if any(column.name in named for column in columns):
            columns = [column for column in columns if column.name in named]
        elif chosen := columns_named_by(table, hints.area):
            columns = chosen
        elif len(columns) > 1 or is_zone(columns[0].name):
            raise InputError(f"has no prices for the area {quote(hints.area)}")
    elif hints.area and not area_columns(table) and not matching(hints.area, [table.name]):
        areas = [name for name in (*table.headings, table.name) if is_zone(name)]
        places = [column for column in table.columns if column.says(_PLACE) and not is_dated(column)]
        areas += sorted({cell for column in places for cell in column.sample})
        if areas or len(columns) > 1:
            raise NoSuchArea(hints.area, areas or [column.name for column in columns])
        notes.append("The source names no area, so --area was not checked.")
    wanted = {hints.currency, *(parse_unit(hints.unit).currencies if hints.unit else ())}
    columns = prefer(
        columns,
        lambda column: wanted.intersection(find_unit(column.name).currencies),
        lambda column: not column.says(_OTHER_MARKET),
        lambda column: not includes_tax(table, column),
    )
    if columns[0].says(_OTHER_MARKET) and columns[0].name not in named:
        raise InputError(
            f"has only prices in {quote(columns[0].name)}, which is not the day-ahead price to buy at; "
            "to take them all the same, give that heading with --area"
        )
    if len({area_key(column.name) for column in columns}) > 1:
        is_sure = any(c.says(_PRICE) or find_unit(c.name).money or is_zone(c.name) for c in columns)
        others = (
            [] if is_sure or named else [c for c in number_columns(table) if _varies(c) and c not in columns]
        )
        raise _several([column.name for column in (*columns, *others)])
    # What is left is one price in several units.
    return prefer(
        sorted(columns, key=lambda column: column.name),
        lambda column: "EUR" in find_unit(column.name).currencies,
    )[0]


class NoSuchArea(InputError):
    def __init__(self, area: str, names: list[str]) -> None:
        super().__init__(f"has no area {quote(area)}; give --area one of {quote(*names)}")


def _several(names: list[str]) -> InputError:
    return InputError(f"has prices for several areas or series; choose with --area among {quote(*names)}")


def choose_table(tables: list[Table], area: str | None) -> Table:
    """Chooses among the lists of a JSON document, or the sheets of a workbook, that hold prices."""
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


def area_columns(table: Table) -> list[Column]:
    return [
        column
        for column in table.columns
        if (column.says(_AREA) or all(map(is_zone, column.sample)))
        and not column.says("type|time|zeit")
        and column.sample
        and not column.mostly(split_number)
    ]
