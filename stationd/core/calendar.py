"""Tables by local time: the arrival pattern and the time-of-use schedule."""

from datetime import datetime
from functools import cached_property
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stationd.model.erlang import Floats
from stationd.settings.rules import Period, Rules, Weekday, minute_of_day

QUARTER_S = 900
_WEEKDAYS = get_args(Weekday)


def _steps(table: dict[str, float]) -> list[tuple[int, float]]:
    return sorted((minute_of_day(time) % 1440, value) for time, value in table.items())


def _step_at(steps: list[tuple[int, float]], local: datetime) -> float:
    """Before the day's first entry, its last one still holds."""
    minute = local.hour * 60 + local.minute
    return next((value for start, value in reversed(steps) if start <= minute), steps[-1][1])


def _covers(period: Period, local: datetime) -> bool:
    minute, start, end = (
        local.hour * 60 + local.minute,
        minute_of_day(period.start),
        minute_of_day(period.end),
    )
    return (
        (start <= minute < end if start < end else minute >= start or minute < end)
        and (period.days is None or _WEEKDAYS[local.weekday()] in period.days)
        and (period.months is None or local.month in period.months)
    )


class Calendar:
    def __init__(self, rules: Rules) -> None:
        rate, schedule = rules.drivers.arrivals_per_hour, rules.tariff.schedule
        self._zone = ZoneInfo(rules.station.timezone)
        self._rates = _steps(rate) if isinstance(rate, dict) else [(0, rate)]
        self.is_steady = len(self._rates) == 1
        self._costs = _steps(schedule) if isinstance(schedule, dict) else []
        self._periods = schedule if isinstance(schedule, tuple) else ()
        # Every full hour is an edge, so that a change to or from summer time is never stepped over.
        edges = {*range(0, 1441, 60), *(minute for minute, _ in self._rates + self._costs)}
        edges |= {minute_of_day(time) for period in self._periods for time in (period.start, period.end)}
        self._edges_s = sorted(60 * minute for minute in edges)

    def local(self, wall_s: float) -> datetime:
        return datetime.fromtimestamp(wall_s // 1, self._zone)

    def arrivals_per_hour(self, wall_s: float) -> float:
        return _step_at(self._rates, self.local(wall_s))

    @cached_property
    def quarter_rates(self) -> Floats:
        """The mean rate in each quarter-hour of the day."""
        minutes, rates = zip(*self._rates, strict=True)
        by_minute = np.minimum(rates, 1e12)[np.searchsorted(minutes, np.arange(1440), "right") - 1]
        return np.asarray(by_minute.reshape(-1, QUARTER_S // 60).mean(axis=1))

    def quarters_around(self, wall_s: float, reach: int) -> NDArray[np.int_]:
        """As quarter-hours of the local week."""
        local = self.local(wall_s)
        quarter = (local.weekday() * 1440 + local.hour * 60 + local.minute) * 60 // QUARTER_S
        return np.arange(quarter - reach, quarter + reach + 1) % (7 * len(self.quarter_rates))

    def scheduled_cost_per_kwh(self, wall_s: float) -> float | None:
        local = self.local(wall_s)
        if self._costs:
            return _step_at(self._costs, local)
        return next((period.price_per_kwh for period in self._periods if _covers(period, local)), None)

    def next_edge_s(self, wall_s: float) -> float:
        """The next time at which either table can change."""
        local = self.local(wall_s)
        second = local.hour * 3600 + local.minute * 60 + local.second
        return wall_s // 1 + next(edge for edge in self._edges_s if edge > second) - second
