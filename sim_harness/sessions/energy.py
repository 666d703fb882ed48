"""Finds the column of a log that holds the energy delivered.

Many columns have "energy" or "kWh" in their headings: meter readings, shares of solar power, prices. So the
headings only give the candidates. The meter's readings, the durations and the amounts choose among them.
"""

import re
from itertools import combinations, permutations
from statistics import median

from sim_harness.sessions.compare import (
    Values,
    as_floats,
    differences,
    nearly_all,
    positive_pairs,
    rise_together,
    share_equal,
)
from sim_harness.sessions.durations import IDLE, could_be_duration, read_lengths
from sim_harness.sessions.paid import paid_columns
from stationd.prices.units import find_unit
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.periods import END, START, is_dated
from stationd.readers.table import Column, Table, prefer, quote

_DELIVERED = (
    r"deliver|charged|supplied|geladen|geliefert|abgegeben|geleverd|livre|erogat|caricat|suministr|added"
)
_ENERGY_WORDS = (
    r"ener[gj]|энерг|енерг|consum|consom|verbr[au]|f[oa]rbru|kulutus|menge|volum|usage|zuzycie|spotreba"
    r"|watt ?(hour|stund)|^demand$|[电電]力?量|충전량|" + _DELIVERED
)
ENERGY = r"\b([km]?wh|kw h)\b|квт ?(ч|год)|" + _ENERGY_WORDS
_NOT_DELIVERED = (
    r"request|\breq\b|\bask|wanted|desired|wunsch|gewenst|souhait|\bonsk"
    r"|.demand|demand.|angefordert|needed|target|capa[cz]it|kapazit|batter|pri[cjsx]|preis|pre[cz]"
    r"|cost|kost|cout|tarif|\bfee|\brate\b|\bper\b|solar|green|\bpv\b|\bsoc\b|ghg|co2|saving|percent|limit"
    r"|\b(max|min|avg|id|(?<!energy )kw(?! h)|time|km|miles?|range)\b|estimat|discharg|cumul|lifetime"
    r"|anteil|share|reichweite|\bsonne(nstrom|nenergie)?\b"
)
_ADDED = r"added|geladen|hinzugefugt|ajout|toegevoegd"  # A car's own log says this of its battery.
_FROM_THE_WALL = r"\bused\b|consum|drawn|wall|grid|bez[ou]g|verbrauch|netz"
_PART = r"grid|netz|solar|green|\b(sonne\w*|pv|ht|nt)\b|peak"
_METER = (
    r"meter(?!ed)|zae?hler|compteur|\bindex|contador|contatore|lectura|lettura|mae?ler|matar|mittari|reading"
    r"|(start|stop) ?value"
)
_LARGE_VISIT_KWH, _LARGEST_VISIT_KWH = 150, 1000
# The comparisons take time for each pair of columns, so they look at only this many rows and columns.
_COMPARED_ROWS, _COMPARED_COLUMNS = 300, 60

Meter = tuple[Column, Column]  # The readings at the start and at the end of each visit.


def _has_unit_in_cells(column: Column) -> bool:
    return column.mostly(lambda cell: (n := split_number(cell)) and re.fullmatch("(?i)[km]?wh", n.unit))


def _is_percentage(column: Column) -> bool:
    return "%" in column.name or column.mostly(lambda cell: cell.endswith("%"))


def _states_unit(column: Column) -> bool:
    return bool(find_unit(column.name).energy_kwh or _has_unit_in_cells(column))


def _shares_of_a_hundred(values: dict[Column, Values]) -> set[Column]:
    """Columns that add up to 100 in each row are percentages, unless they state a unit of energy."""
    unitless = (c for c in values if not _states_unit(c))
    headed = [column for column in unitless if _is_headed_as_energy(column) and any(values[column])]
    for count in (2, 3, 4):
        for columns in combinations(headed[:10], count):
            sums = [sum(filter(None, row)) for row in zip(*(values[each] for each in columns), strict=True)]
            if sum(map(bool, sums)) >= 2 and nearly_all(abs(total - 100) <= 1 for total in sums if total):
                return set(columns)
    return set()


def _is_headed_as_energy(column: Column) -> bool:
    return column.says(ENERGY) or _has_unit_in_cells(column)


def _may_be_a_rate(column: Column) -> bool:
    """`Kaina/kWh` is a price, but `Energie / kWh` is an energy with its unit."""
    return bool(re.search(r"(?i)/ ?([km]wh|квт)", column.name)) and not column.says(_ENERGY_WORDS)


def _is_headed_as_reading(column: Column) -> bool:
    names_a_flow = column.says(rf"{_DELIVERED}|\b(from|to|tot|von|van|fra)\b") and not column.says(_METER)
    return column.says(f"{START}|{END}|initial") and not names_a_flow


def _first_rows(column: Column) -> Column:
    return Column(column.name, column.cells[:_COMPARED_ROWS])


def _values(column: Column) -> Values:
    """The first rows' numbers, in kWh if the heading names a unit of energy."""
    unit_kwh = find_unit(column.name).energy_kwh or 1
    numbers = read_numbers(_first_rows(column), None, "thousands" if unit_kwh < 1 else "fraction")
    return as_floats(number and number * unit_kwh for number in numbers)


def _continues(first: Values, last: Values) -> bool:
    """On a meter, each visit starts at the reading at which another ended, and no reading comes twice."""
    rising = [(a, b) for a, b in positive_pairs(first, last) if b > a]
    starts = {round(a, 1) for a, _ in rising}
    continued = sum(round(b, 1) in starts - {round(a, 1)} for a, b in rising)
    return continued >= max(2, (len(rising) - 1) / 2) and len(starts) >= 0.9 * len(rising)


def _named_meter(columns: list[Column]) -> Meter | None:
    readings = [
        c for c in columns if (c.says(_METER) or _is_headed_as_energy(c)) and _is_headed_as_reading(c)
    ]
    last = [column for column in readings if column.says(END)]
    first = [column for column in readings if column not in last]
    return (first[0], last[0]) if first and last else None


def _meter_by_values(values: dict[Column, Values]) -> Meter | None:
    def is_meter(first: Column, last: Column) -> bool:
        pairs = positive_pairs(values[first], values[last])
        if not nearly_all(b >= a for a, b in pairs) or all(a == b for a, b in pairs):
            return False
        if _is_headed_as_energy(first) != _is_headed_as_energy(last):
            return False
        if _continues(values[first], values[last]):
            return True
        # A whole and its two parts differ in the same way as readings, but none is larger than a visit.
        has_unit = all(find_unit(column.name).energy_kwh or column.says("квт") for column in (first, last))
        metered = differences(values[first], values[last])
        return (
            has_unit
            and median(a for a, _ in pairs) > _LARGE_VISIT_KWH
            and (
                median(a for a, _ in pairs) > _LARGEST_VISIT_KWH
                or any(share_equal(other, metered) > 0.5 for other in values.values())
            )
        )

    meters = [(first, last) for first, last in permutations(values, 2) if is_meter(first, last)]
    return next(iter(prefer(meters, lambda meter: all(map(_is_headed_as_energy, meter)))), None)


def _share_as_metered(values: Values, metered: Values) -> float:
    """A heading need not name its unit, so one of the two may be in Wh and the other in kWh."""
    return max(share_equal([v and v * factor for v in values], metered) for factor in (1, 1000, 0.001))


def _rises_with_others(table: Table, column: Column) -> bool:
    """More energy takes longer and costs more. A percentage or a serial number does neither."""
    values = _values(column)
    unknown = [None] * len(values)
    durations = [_first_rows(c) for c in table.columns if could_be_duration(c) and not c.says(IDLE)]
    references = [read_lengths(duration, unknown, unknown).values_s for duration in durations]
    references += map(_values, paid_columns(table))
    return any(rise_together(reference, values) for reference in references)


def _is_billed(table: Table, column: Column) -> bool:
    """Whether some amount is this column at one steady price."""

    def is_steady(amounts: Values) -> bool:
        prices = [amount / kwh for amount, kwh in positive_pairs(amounts, _values(column))]
        middle = median(prices or [0])
        return len(prices) >= 2 and nearly_all(abs(price - middle) <= 0.02 * middle for price in prices)

    return any(is_steady(_values(paid)) for paid in paid_columns(table))


def _includes_losses(wall: Values, battery: Values) -> bool:
    """Charging loses up to about a quarter of the energy, so the wall always gives a little more."""
    ratios = [a / b for a, b in positive_pairs(wall, battery)]
    is_filled = len(ratios) >= 0.9 * sum(map(bool, battery))
    return is_filled and nearly_all(ratio >= 1 for ratio in ratios) and 1.01 < median(ratios) < 1.35


def _adds_up(totals: Values, parts: Values) -> bool:
    """Whether `totals` is the running total of `parts`, with the oldest row first or last."""
    rises, falls = differences(totals[:-1], totals[1:]), differences(totals[1:], totals[:-1])
    return len(totals) > 5 and any(
        len(positive_pairs(steps, rows)) > len(totals) / 2 and share_equal(steps, rows) > 0.5
        for steps, rows in ((rises, parts[1:]), (falls, parts[:-1]))
    )


def _likeliest(table: Table, candidates: list[Column], notes: list[str]) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    is_any_billed = any(_is_billed(table, column) for column in candidates)
    plausible = prefer(
        candidates,
        lambda column: not _may_be_a_rate(column),
        # A column with no unit may be a percentage, so it gives way to one that explains the amounts.
        lambda c: not is_any_billed or _states_unit(c) or _is_billed(table, c),
        lambda column: _rises_with_others(table, column),
        lambda c: _states_unit(c) or c.says("energ"),
        lambda column: not column.says(r"\b(since|seit)\b"),  # openWB adds up the rows of one stay there.
    )
    values = {column: _values(column) for column in plausible[:_COMPARED_COLUMNS]}
    from_wall = [each for column, each in values.items() if column.says(_FROM_THE_WALL)]
    candidates = prefer(
        list(values),
        lambda column: not any(_adds_up(values[column], other) for other in values.values()),
        # Where a log also gives what reached the battery, the energy from the wall is the one that is billed.
        lambda column: (
            not (column.says(_ADDED) and any(_includes_losses(each, values[column]) for each in from_wall))
        ),
        lambda column: column.says(_DELIVERED),
        lambda column: column.says("total|gesamt"),
        lambda column: column.says("kwh"),
    )
    # What is left may be a whole and its parts, such as the energy from the grid and from a battery.
    best = max(candidates, key=lambda column: sum(filter(None, read_numbers(column))))
    if others := [column.name for column in candidates if column is not best]:
        notes.append(f"The energy could also be {quote(*others)}; if so, give --column energy=COLUMN.")
    return best


def warn_if_part(table: Table, energy: Column, notes: list[str]) -> None:
    """Some logs split the energy by source or by tariff, and give no total."""
    parts = [c for c in table.columns if c.says(_PART) and c.says("wh$") and not find_unit(c.name).money]
    if energy in parts and (others := [c.name for c in parts if c is not energy and any(_values(c))]):
        notes.append(
            f"Warning: {quote(energy.name)} may be only a part of the energy, beside {quote(*others)}. "
            "If so, add a column with their sum, and name it with --column energy=COLUMN."
        )


def find_energy(table: Table, notes: list[str]) -> list[Column]:
    """The column of energies, or else a meter's first and last reading, or else nothing."""
    numeric = [
        column
        for column in table.columns
        if column.mostly(split_number)
        and not (column.says(_NOT_DELIVERED) or _is_percentage(column) or find_unit(column.name).money)
        and not is_dated(column)
    ]
    values = {column: _values(column) for column in numeric[:_COMPARED_COLUMNS]}
    meter = _named_meter(numeric) or _meter_by_values(values)
    percentages = _shares_of_a_hundred(values)
    candidates = [
        column
        for column in numeric
        if _is_headed_as_energy(column)
        and not _is_headed_as_reading(column)
        and not (column.says(_METER) and not column.says("diff|total|used"))
        and column not in (*(meter or ()), *percentages)
    ]
    if meter is None:
        return [_likeliest(table, candidates, notes)] if candidates else []

    # Readings that no heading calls energy could be an odometer's, so they overrule no heading.
    is_energy_meter = all(column.says(_METER) or _is_headed_as_energy(column) for column in meter)
    metered = differences(*map(_values, meter))
    compared = candidates if candidates and not is_energy_meter else [c for c in values if c not in meter]
    shares = {column: _share_as_metered(_values(column), metered) for column in compared}
    if agreeing := [column for column in compared if shares[column] > 0.5]:
        agreeing = prefer(agreeing, lambda column: column in candidates)
        return [max(agreeing, key=lambda column: (shares[column], not column.says(_METER)))]
    if not candidates:
        return list(meter) if is_energy_meter else []
    best = _likeliest(table, candidates, notes)
    if is_energy_meter and positive_pairs(metered, _values(best)):
        notes.append(
            f"Warning: {quote(best.name)} disagrees with the meter's readings. If the meter is right, "
            f"give --column {quote(f'energy={meter[0].name}+{meter[1].name}')}."
        )
    return [best]
