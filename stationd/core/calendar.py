"""Tables by local time: the arrival pattern and the time-of-use schedule."""

from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from stationd.settings.rules import Period, Rules, Weekday, minute_of_day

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
