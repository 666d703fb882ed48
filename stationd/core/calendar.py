"""Tables by local time: the arrival pattern, the costs and the opening hours."""

import math
from bisect import bisect_right
from datetime import datetime
from functools import cached_property
from statistics import fmean
from zoneinfo import ZoneInfo

import numpy as np

from stationd.model.erlang import Floats
from stationd.settings.rules import Rules
from stationd.settings.times import minute_of_day, next_time_s, opening_s

QUARTER_S = 900
MOST_RATE = 1e9  # arrivals an hour


def quarter_end_s(wall_s: float) -> float:
    return (wall_s // QUARTER_S + 1) * QUARTER_S


def _steps(table: dict[str, float]) -> list[tuple[int, float]]:
    """A table by time of day, as sorted pairs of a minute and the value from then on."""
    return sorted((minute_of_day(time) % 1440, value) for time, value in table.items())


def _step_at(steps: list[tuple[int, float]], local: datetime) -> float:
    """The value at that local time. Before the day's first entry, the last one still holds."""
    return steps[bisect_right(steps, (local.hour * 60 + local.minute, math.inf)) - 1][1]


class Calendar:
    def __init__(self, rules: Rules) -> None:
        rate, schedule = rules.drivers.arrivals_per_hour, rules.tariff.schedule
        self._zone = ZoneInfo(rules.station.timezone)
        self._rates = _steps(rate) if isinstance(rate, dict) else [(0, rate)]
        # No learned factor could raise a guess of no cars at all.
        self.least_rate = 0.03 * fmean(min(rate, MOST_RATE) for _, rate in self._rates) or 0.1
        self._costs = _steps(schedule) if isinstance(schedule, dict) else []
        surcharge = rules.tariff.surcharge_per_kwh
        self._surcharges = _steps(surcharge) if isinstance(surcharge, dict) else [(0, surcharge)]
        self._periods = schedule if isinstance(schedule, tuple) else ()
        # Every full hour is an edge, so that a change to or from summer time is never stepped over.
        edges = {*range(0, 1441, 60), *(minute for minute, _ in self._rates + self._costs + self._surcharges)}
        edges |= {minute_of_day(time) for period in self._periods for time in (period.start, period.end)}
        self._hours = rules.station.hours or ()
        edges |= {minute_of_day(time) for row in self._hours for time in (row.start, row.end)}
        self._opens_s = (0.0, 0.0)  # The station is closed from the first of these times to the second.
        self._edges_s = sorted(60 * minute for minute in edges)

    def local(self, wall_s: float) -> datetime:
        return datetime.fromtimestamp(wall_s // 1, self._zone)

    def arrivals_per_hour(self, wall_s: float) -> float:
        return self.rate_at(self.local(wall_s))

    def rate_at(self, local: datetime) -> float:
        return _step_at(self._rates, local)

    @cached_property
    def quarter_rates(self) -> Floats:
        """The mean rate in each quarter-hour of the day."""
        minutes, rates = zip(*self._rates, strict=True)
        by_minute = np.minimum(rates, MOST_RATE)[np.searchsorted(minutes, np.arange(1440), "right") - 1]
        return np.asarray(by_minute.reshape(-1, QUARTER_S // 60).mean(axis=1))

    @cached_property
    def arrivals_a_day(self) -> float:
        return 24 * float(self.quarter_rates.mean())

    def scheduled_cost_per_kwh(self, wall_s: float) -> float | None:
        local = self.local(wall_s)
        if self._costs:
            return _step_at(self._costs, local)
        return next((period.price_per_kwh for period in self._periods if period.covers(local)), None)

    def surcharge_per_kwh(self, wall_s: float) -> float:
        steps = self._surcharges
        return steps[0][1] if len(steps) == 1 else _step_at(steps, self.local(wall_s))

    def opens_s(self, wall_s: float) -> float | None:
        """The Unix time of the next opening, or None within the opening hours."""
        if not self._hours:
            return None
        if not self._opens_s[0] <= wall_s < self._opens_s[1]:
            self._opens_s = wall_s, opening_s(self._hours, wall_s, self._zone)
        return self._opens_s[1] if self._opens_s[1] > wall_s else None

    def next_s(self, time_of_day: str, wall_s: float) -> float:
        return next_time_s(time_of_day, wall_s, self._zone)

    def next_edge_s(self, wall_s: float) -> float:
        """The next time at which any table can change."""
        local = self.local(wall_s)
        second = local.hour * 3600 + local.minute * 60 + local.second
        return wall_s // 1 + self._edges_s[bisect_right(self._edges_s, second)] - second
