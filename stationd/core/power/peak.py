"""The month's highest mean power over one period of the clock, by the ports' meters."""

from datetime import datetime

from msgspec import Struct

from stationd.core.calendar import Calendar

KEEP_MONTHS = 3  # Several months are kept, so that a date which is wrong for a while loses nothing.
MOST_PERIODS = 1500


def _month(local: datetime) -> int:
    return 100 * local.year + local.month


class Peak(Struct):
    months_kw: dict[int, float] = {}  # The key is the year and the month, as in 202601.
    periods_kwh: dict[int, float] = {}  # A meter may yet add to these periods, keyed by their Unix start.

    def month_kw(self, local: datetime) -> float:
        return self.months_kw.get(_month(local), 0)

    def add(self, energy_kwh: float, from_s: float, to_s: float, period_s: int, calendar: Calendar) -> None:
        """Spreads the energy evenly between those Unix times, and raises the month's peak."""
        from_s = min(from_s, to_s - 1)
        offset = calendar.local(to_s).utcoffset()
        last_s = int(to_s - (to_s + (offset.total_seconds() if offset else 0)) % period_s + 0.5)
        for start_s in range(last_s, last_s - MOST_PERIODS * period_s, -period_s):
            if (within_s := min(to_s, start_s + period_s) - max(from_s, start_s)) < 0:
                break
            total_kwh = self.periods_kwh.get(start_s, 0) + energy_kwh * within_s / (to_s - from_s)
            self.periods_kwh[start_s], month = total_kwh, _month(calendar.local(start_s))
            if month not in self.months_kw and len(self.months_kw) >= KEEP_MONTHS:
                del self.months_kw[max(self.months_kw, key=lambda each: (abs(each - month), each))]
            self.months_kw[month] = max(self.months_kw.get(month, 0), total_kwh * 3600 / period_s)

    def forget_outside(self, from_s: float, to_s: float) -> None:
        self.periods_kwh = {at_s: kwh for at_s, kwh in self.periods_kwh.items() if from_s <= at_s <= to_s}
