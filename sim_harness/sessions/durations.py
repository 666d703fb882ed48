"""Reads lengths of time, however they are written."""

import re
from statistics import median
from typing import NamedTuple

from sim_harness.sessions.compare import Values, as_floats, nearly_all, positive_pairs
from stationd.readers.numbers import read_numbers, split_number
from stationd.readers.table import Column

DURATION = (
    r"dura[tczç]|dauer|duree|duur|varighe|varaktig|kesto|trwani|\bstay|standzeit|gesamtzeit"
    r"|(total|connected|park\w*|idle) ?time|(session|visit) length|idotartam|时长"
)
CHARGING = (
    r"charg(e|ing) ?(time|durat)|lade ?(zeit|dauer|tid)|laad ?(tijd|duur)|laddtid|latausaika|time charg"
    r"|(temps|duree) de \w*charge|tiempo de carga|(tempo|durata) (di )?ricarica|czas ladowania"
)
MOST_POWER_KW = 1000  # No car or lorry charges faster for a whole visit.
IDLE = r"idle|park|block|inact|inakt|wait|pause|suspend|overstay|leerlauf|\b(after|post|non|not) ?charg"
_UNITS_S = {
    r"ns|nanos\w*": 1e-9, r"[µμu]s": 1e-6, r"ms|millis\w*": 0.001, r"s|se[ckg]\w*|mp|с|сек|秒[钟鐘]?|초": 1,
    r"m|mn|dk|min\w*|perc|м|мин\w*|хв|分[钟鐘間]?|분": 60,
    r"d|days?|tage?|j|jours?|d[ií]as?|dag\w*|[天日일]": 86400,
    r"h|hrs?|hours?|std|stunden?|heures?|u|uur|uren|horas?|[oó]r[ae]|t|timer|timmar|tunti\w*"
    r"|hod\w*|sa|saat|godz\w*|ч|год|小?[时時]": 3600,
}  # fmt: skip
# These words mean hours after a number, but "time" or something else in a heading.
_HOURS_IN_CELLS = re.compile(r"(?<=\d) ?(timm?e\b|val\b|час\w*|時間|시간)")
_SPREADSHEET_DAY_ZERO = re.compile(r"^1899-12-3\d[ T]")
_CLOCK = re.compile(
    r"(?:(\d+)(?: ?[^\W\d]+,? |[.:](?=\d+:\d\d:)))?(\d+):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?(?: ?h)?"
)
# Go writes nanoseconds, and a spreadsheet writes fractions of a day.
_POSSIBLE_UNITS_S = (86400, 3600, 60, 1, 0.001, 1e-9)
ROUNDING_S = 90  # Starts, ends and durations may each be rounded to a minute.


class Lengths(NamedTuple):
    """A length of time for each row, and the headings that it was read from."""

    names: list[str]
    values_s: Values


def _unit_s(word: str) -> float | None:
    return next((seconds for pattern, seconds in _UNITS_S.items() if re.fullmatch(pattern, word)), None)


def _heading_unit_s(column: Column) -> float | None:
    """The last word of the heading that is a unit of time. A lone letter counts only at the end."""
    *others, last = column.words.split() or [""]
    words = [last, *(word for word in reversed(others) if len(word) > 2)]
    return next(filter(None, map(_unit_s, words)), None)


def duration_s(cell: str) -> float | None:
    """Reads a duration that shows its own units, such as `1:28:23`, `1:28`, `1h28m23s` or `PT1H28M`."""
    if len(cell) > 60:
        return None
    if clock := _CLOCK.fullmatch(_SPREADSHEET_DAY_ZERO.sub("", cell)):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    text = re.sub(r"^p(\d+d)?t?", r"\1", re.sub(r"^p0y0m", "p", cell.lower()))
    text = re.sub(r"(?<=\d) ?t(?= ?\d+ ?h)", "d", text)  # T is a German day, but a Nordic hour.
    text = re.sub(r"(?<=\d)h ?(\d\d)['’]?$", r"h\1m", _HOURS_IN_CELLS.sub("h", text))
    parts = re.findall(r"(\d+(?:[.,]\d+)?) ?([^\W\d]*)", text) if text[:1].isdigit() else []
    units_s = [_unit_s(word) or 0 for _, word in parts]
    if not parts or not all(units_s):
        return None
    return sum(
        float(number.replace(",", ".")) * unit_s for (number, _), unit_s in zip(parts, units_s, strict=True)
    )


def is_bare_number(cell: str) -> bool:
    return (number := split_number(cell)) is not None and not number.unit


def could_be_duration(column: Column) -> bool:
    """Bare numbers count only under a heading that speaks of a duration, or that has a unit of time."""
    if column.mostly(lambda cell: duration_s(cell) is not None):
        return True
    is_named = column.says(rf"{DURATION}|{CHARGING}|\b(seconds|minutes|hours)$") or (
        _heading_unit_s(column)
        and (column.name.endswith((")", "]", "）")) or column.says(r"\b(charging|active)\b"))
    )
    return bool(is_named) and column.mostly(is_bare_number)


def fits_inside(lengths_s: Values, stays_s: Values) -> bool:
    pairs = positive_pairs(lengths_s, stays_s)
    return nearly_all(length_s <= 1.02 * stay_s + ROUNDING_S for length_s, stay_s in pairs)


def typical_power_kw(energies_kwh: Values, lengths_s: Values) -> float:
    return median([3600 * kwh / length_s for kwh, length_s in positive_pairs(energies_kwh, lengths_s)] or [0])


def _scaled(values: Values, factor: float) -> Values:
    return [value and value * factor for value in values]


def _unit_by_size_s(numbers: Values, stays_s: Values, energies_kwh: Values) -> float | None:
    """The largest unit in which the numbers fit the stays. Without stays, the only one that is plausible."""
    plausible_s = []
    for unit_s in _POSSIBLE_UNITS_S:
        lengths_s = _scaled(numbers, unit_s)
        power_kw = typical_power_kw(energies_kwh, lengths_s)
        if fits_inside(lengths_s, stays_s):
            return unit_s if power_kw <= MOST_POWER_KW else None
        if 1 <= power_kw <= 400 and 300 <= median(filter(None, lengths_s)) <= 16 * 3600:
            plausible_s.append(unit_s)
    return plausible_s[0] if len(plausible_s) == 1 else None


def read_lengths(column: Column, stays_s: Values, energies_kwh: Values) -> Lengths:
    """Reads a column of durations. The stays and the energies settle a unit that is not stated."""
    known_s = {cell: duration_s(cell) for cell in set(column.cells)}
    lengths_s: Values = [known_s[cell] for cell in column.cells]
    if column.mostly(re.compile(r"\d+:\d\d").fullmatch):
        as_minutes_s = [
            length_s / 60 if length_s and cell.count(":") == 1 else length_s
            for cell, length_s in zip(column.cells, lengths_s, strict=True)
        ]
        is_too_long = (
            not fits_inside(lengths_s, stays_s)
            and fits_inside(as_minutes_s, stays_s)
            and typical_power_kw(energies_kwh, as_minutes_s) <= 400
        )
        if is_too_long or column.says(r"(?<!h )mm ss"):
            lengths_s = as_minutes_s
    elif column.mostly(is_bare_number):
        unit_s = _heading_unit_s(column)
        # In seconds, 5,400 is a whole number, but 5.400 has milliseconds.
        is_grouped = unit_s and unit_s <= 1 and any("," in cell for cell in column.sample)
        numbers = as_floats(read_numbers(column, None, "thousands" if is_grouped else "fraction"))
        unit_s = unit_s or _unit_by_size_s(numbers, stays_s, energies_kwh)
        if unit_s:
            lengths_s = [
                own_s or bare_s for own_s, bare_s in zip(lengths_s, _scaled(numbers, unit_s), strict=True)
            ]
    return Lengths([column.name], lengths_s)
