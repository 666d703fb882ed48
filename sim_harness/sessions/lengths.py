"""Chooses, among a log's lengths of time, the stay and the time during which energy flowed.

Headings seldom tell the charging time from the stay or the idle time: evcc calls it "Duration". So the
values decide. A charging time fits inside the stay, is often shorter, and is longer where more was charged.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean, median

from sim_harness.sessions.columns import Roles
from sim_harness.sessions.compare import Values, differences, nearly_all, positive_pairs, rise_together
from sim_harness.sessions.durations import (
    CHARGING,
    DURATION,
    MOST_POWER_KW,
    ROUNDING_S,
    Lengths,
    fits_inside,
    read_lengths,
    typical_power_kw,
)
from stationd.errors import StationError
from stationd.readers.periods import Period
from stationd.readers.table import Column, prefer, quote

_FAST_CAR_KW = 250  # Hardly any car keeps up more than this through a whole stay.
_ALLOWANCE = r"\b(max\w*|free|limit|allowed|grace|included)\b"
_TIME = r"^(time|zeit|tijd|tid|aika|temps|tiempo|tempo|czas|cas|doba|ido|время|時間|时间|시간)$"


def _longest(columns: Sequence[Column], energies_kwh: Values) -> Lengths | None:
    read = [read_lengths(column, [None] * len(energies_kwh), energies_kwh) for column in columns]
    filled = [lengths for lengths in read if any(lengths.values_s)]
    return max(filled, key=lambda lengths: median(filter(None, lengths.values_s)), default=None)


def _is_allowance(column: Column) -> bool:
    """How long a car may park is the same in most rows, and how long it did park is not."""
    return column.says(_ALLOWANCE) or len(set(column.cells)) <= min(len(column.cells) // 6, 5)


def find_stay(roles: Roles, energies_kwh: Values) -> Lengths | None:
    """Some logs call the idle time "parking", so a parking time is the stay only if the charge fits in it."""
    stay = _longest(roles.stays, energies_kwh)
    parked = [c for c in roles.idle if c.says("park") and c.says(DURATION) and not _is_allowance(c)]
    parking = _longest(parked, energies_kwh)
    if parking is None or roles.period.end or "end" in roles.given:
        return stay
    other = _longest(roles.stays + roles.durations, energies_kwh)
    parked_s = [1 if s == 0 else s for s in parking.values_s]  # fits_inside skips rows with a length of 0.
    needed_s = other.values_s if other else [kwh and 3600 * kwh / _FAST_CAR_KW for kwh in energies_kwh]
    return parking if fits_inside(needed_s, parked_s) else stay


@dataclass(frozen=True)
class ChargingFinder:
    roles: Roles
    read_span: Callable[[Period], Lengths]
    stays_s: Values
    energies_kwh: Values

    def find(self, notes: list[str]) -> Lengths | None:
        """The flag decides first, and then a heading, unless another length gives a far steadier power."""
        read = {column: self._read(column) for column in self.roles.durations}
        spans = [self.read_span(period)] if (period := self.roles.charging_period) else []
        if "charging" in self.roles.given:
            return next(iter([*read.values(), *spans]), None)
        by_values = self._likeliest([*read.values(), *spans])
        named = [each for column, each in read.items() if column.says(CHARGING) and self._rows(each)]
        if not named:
            return by_values or self._implied(notes)
        best = min(named, key=self._spread)
        if by_values and self._rows(by_values) >= 5 and self._spread(by_values) < self._spread(best) / 2:
            return by_values
        return best

    def _implied(self, notes: list[str]) -> Lengths | None:
        """The stay less an idle time, or else a moment or bare numbers under an unknown heading.

        A range or a cost also rises with the energy, and fits the stays in some unit. So bare numbers are
        only offered, unless their heading is the word for time or they equal some of the stays.
        """
        roles = self.roles
        idle_s = {f"the stay less {column.name}": self._read(column).values_s for column in roles.idle}
        rests = [Lengths([name], differences(idle_s[name], self.stays_s)) for name in idle_s]
        spans = []
        for moment in roles.moments:
            with suppress(StationError):  # A column that nobody asked for must not have the log refused.
                spans.append(self.read_span(Period(roles.period.start, moment)))
        bare = {c: each for c in roles.numbers if self._explains_energy(each := self._read(c))}
        sure = [each for column, each in bare.items() if column.says(_TIME) or self._equals_some_stays(each)]
        found = self._likeliest([*filter(self._explains_energy, rests + spans), *sure])
        if not found and (doubtful := self._likeliest(list(bare.values()))):
            flag = quote(f"charging={doubtful.names[0]}")
            notes.append(f"If {quote(*doubtful.names)} is the charging time, give --column {flag}.")
        return found

    def _explains_energy(self, lengths: Lengths) -> bool:
        """A length that no heading names must both rise with the energy and give a steadier power."""
        is_steadier = self._spread(lengths) < self._spread(Lengths([], self.stays_s))
        return is_steadier and bool(rise_together(self.energies_kwh, lengths.values_s))

    def _equals_some_stays(self, lengths: Lengths) -> bool:
        """Cars that leave while charging make the two lengths equal, and no car charges after it has left."""
        idle_s = [stay_s - length_s for length_s, stay_s in positive_pairs(lengths.values_s, self.stays_s)]
        equal, longer = sum(abs(s) <= 60 for s in idle_s), sum(s < -60 for s in idle_s)
        return equal >= max(2, len(idle_s) / 20, 10 * longer)

    def _likeliest(self, candidates: Sequence[Lengths]) -> Lengths | None:
        found = prefer(
            list(filter(self._could_be_charging, candidates)),
            lambda lengths: 2 * self._rows(lengths) >= sum(map(bool, self.energies_kwh)),
            # The time between two moments includes any pauses, so a duration that the log states comes first.
            lambda lengths: len(lengths.names) == 1,
        )
        return min(found, key=self._spread, default=None)

    def _could_be_charging(self, lengths: Lengths) -> bool:
        lengths_s, pairs = lengths.values_s, positive_pairs(lengths.values_s, self.stays_s)
        return (
            fits_inside(lengths_s, self.stays_s)
            and not nearly_all(length_s >= 0.98 * stay_s - ROUNDING_S for length_s, stay_s in pairs)
            and 0 < typical_power_kw(self.energies_kwh, lengths_s) <= MOST_POWER_KW
            and (len(pairs) < 3 or len({length_s for length_s, _ in pairs}) > 1)
            and (
                self._spread(lengths) <= self._spread(Lengths([], self.stays_s)) + 0.02
                or bool(rise_together(self.energies_kwh, lengths_s))
            )
        )

    def _read(self, column: Column) -> Lengths:
        return read_lengths(column, self.stays_s, self.energies_kwh)

    def _rows(self, lengths: Lengths) -> int:
        return len(positive_pairs(self.energies_kwh, lengths.values_s))

    def _spread(self, lengths: Lengths) -> float:
        """How much the power differs between visits, as the mean logarithm of its ratio to the median."""
        logs = [math.log(kwh / s) for kwh, s in positive_pairs(self.energies_kwh, lengths.values_s)] or [0]
        middle = median(logs)
        return fmean(abs(log - middle) for log in logs)
