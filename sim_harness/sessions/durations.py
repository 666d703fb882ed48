"""Reads lengths of time however they are written, and finds the one during which energy flowed.

Headings seldom tell the charging time from the stay or the idle time: evcc calls it "Duration". So the
values decide. A charging time fits inside the stay, is often shorter, and is longer where more was charged.
"""

import math
import re
from collections.abc import Sequence
from statistics import fmean, median
from typing import NamedTuple

from sim_harness.sessions.compare import Values, nearly_all, positive_pairs, rise_together
from stationd.readers.table import Column, prefer

DURATION = (
    r"dura[tczç]|dauer|duree|duur|varighe|varaktig|kesto|trwani|\bstay|standzeit|gesamtzeit"
    r"|(total|connected) ?time"
)
CHARGING = (
    r"charg(e|ing) ?(time|durat)|lade ?(zeit|dauer|tid)|laad ?(tijd|duur)|laddtid|latausaika|time charg"
    r"|(temps|duree) de \w*charge|tiempo de carga|(tempo|durata) (di )?ricarica|czas ladowania"
)
MOST_POWER_KW = 1000  # No car or lorry charges faster for a whole visit.
_IDLE = r"idle|park|block|inact|inakt|wait|pause|suspend|overstay|leerlauf|\b(after|post|non|not) ?charg"
_UNITS_S = {
    r"ns|nanos\w*": 1e-9, r"[µμu]s": 1e-6, r"ms|millis\w*": 0.001, r"s|se[ckg]\w*|с|сек|秒": 1,
    r"m|mn|dk|min\w*|м|мин|хв|分": 60, r"d|days?|tage?|j|jours?|d[ií]as?|dag\w*": 86400,
    r"h|hrs?|hours?|std|stunden?|heures?|u|uur|uren|horas?|or[ae]|t|timer|timmar"
    r"|hod\w*|sa|saat|godz\w*|ч|時間|小时": 3600,
}  # fmt: skip
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE][-+]?\d\d?)?")
_CLOCK = re.compile(
    r"(?:(\d+)(?: ?[^\W\d]+,? |[.:](?=\d+:\d\d:)))?(\d+):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?(?: ?h)?"
)
# Go writes nanoseconds, and a spreadsheet writes fractions of a day.
_POSSIBLE_UNITS_S = (86400, 3600, 60, 1, 0.001, 1e-9)
_ROUNDING_S = 90  # Starts, ends and durations may each be rounded to a minute.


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
    if clock := _CLOCK.fullmatch(cell):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    text = re.sub(r"^p(\d+d)?t?", r"\1", re.sub(r"^p0y0m", "p", cell.lower()))
    text = re.sub(r"(?<=\d) ?t(?= ?\d+ ?h)", "d", text)  # T is a German day, but a Nordic hour.
    text = re.sub(r"(?<=\d)h ?(\d\d)$", r"h\1m", text)
    parts = re.findall(r"(\d+(?:[.,]\d+)?) ?([^\W\d]*)", text) if text[:1].isdigit() else []
    units_s = [_unit_s(word) or 0 for _, word in parts]
    if not parts or not all(units_s):
        return None
    return sum(
        float(number.replace(",", ".")) * unit_s for (number, _), unit_s in zip(parts, units_s, strict=True)
    )


def could_be_duration(column: Column) -> bool:
    """Bare numbers count only under a heading that speaks of a duration, or that has a unit of time."""
    if column.says(_IDLE):
        return False
    if column.mostly(lambda cell: duration_s(cell) is not None):
        return True
    is_named = column.says(rf"{DURATION}|{CHARGING}|\b(seconds|minutes|hours)$") or (
        _heading_unit_s(column)
        and (column.name.endswith((")", "]")) or column.says(r"\b(charging|active)\b"))
    )
    return bool(is_named) and column.mostly(_NUMBER.fullmatch)


def _fits_inside(lengths_s: Values, stays_s: Values) -> bool:
    pairs = positive_pairs(lengths_s, stays_s)
    return nearly_all(length_s <= 1.02 * stay_s + _ROUNDING_S for length_s, stay_s in pairs)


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
        if _fits_inside(lengths_s, stays_s):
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
            not _fits_inside(lengths_s, stays_s)
            and _fits_inside(as_minutes_s, stays_s)
            and typical_power_kw(energies_kwh, as_minutes_s) <= 400
        )
        if is_too_long or column.says(r"(?<!h )mm ss"):
            lengths_s = as_minutes_s
    elif column.mostly(_NUMBER.fullmatch):
        numbers = [
            float(c.replace(",", ".")) if len(c) < 40 and _NUMBER.fullmatch(c) else None for c in column.cells
        ]
        unit_s = _heading_unit_s(column) or _unit_by_size_s(numbers, stays_s, energies_kwh)
        if unit_s:
            lengths_s = [
                own_s or bare_s for own_s, bare_s in zip(lengths_s, _scaled(numbers, unit_s), strict=True)
            ]
    return Lengths([column.name], lengths_s)


def longest(candidates: Sequence[Lengths]) -> Lengths | None:
    filled = [lengths for lengths in candidates if any(lengths.values_s)]
    return max(filled, key=lambda lengths: median(filter(None, lengths.values_s)), default=None)


def _power_spread(energies_kwh: Values, lengths_s: Values) -> float:
    """How much the power differs from visit to visit, as the mean logarithm of its ratio to the median."""
    logs = [math.log(kwh / length_s) for kwh, length_s in positive_pairs(energies_kwh, lengths_s)]
    middle = median(logs)
    return fmean(abs(log - middle) for log in logs)


def checked_charging(
    named: Sequence[Lengths], by_values: Lengths | None, energies_kwh: Values
) -> Lengths | None:
    """A heading that says "charging time" is believed, unless another length gives a far steadier power."""

    def spread(lengths: Lengths) -> float:
        return _power_spread(energies_kwh, lengths.values_s)

    usable = [lengths for lengths in named if positive_pairs(energies_kwh, lengths.values_s)]
    if not usable:
        return by_values
    best = min(usable, key=spread)
    is_large = by_values and len(positive_pairs(energies_kwh, by_values.values_s)) >= 5
    return by_values if by_values and is_large and spread(by_values) < spread(best) / 2 else best


def likeliest_charging(
    candidates: Sequence[Lengths], stays_s: Values, energies_kwh: Values
) -> Lengths | None:
    """Of lengths whose headings do not say what they are, the one that behaves as a charging time."""

    def is_charging(lengths: Lengths) -> bool:
        lengths_s = lengths.values_s
        pairs = positive_pairs(lengths_s, stays_s)
        return (
            _fits_inside(lengths_s, stays_s)
            and not nearly_all(length_s >= 0.98 * stay_s - _ROUNDING_S for length_s, stay_s in pairs)
            and 0 < typical_power_kw(energies_kwh, lengths_s) <= MOST_POWER_KW
            and bool(positive_pairs(energies_kwh, stays_s))
            and (len(pairs) < 3 or len({length_s for length_s, _ in pairs}) > 1)
            and (
                _power_spread(energies_kwh, lengths_s) <= _power_spread(energies_kwh, stays_s) + 0.02
                or bool(rise_together(energies_kwh, lengths_s))
            )
        )

    def is_mostly_filled(lengths: Lengths) -> bool:
        return 2 * len(positive_pairs(energies_kwh, lengths.values_s)) >= sum(map(bool, energies_kwh))

    # The time between two moments includes any pauses, so a duration that the log states comes first.
    found = prefer(list(filter(is_charging, candidates)), is_mostly_filled, lambda each: len(each.names) == 1)
    return min(found, key=lambda lengths: _power_spread(energies_kwh, lengths.values_s), default=None)
