"""The grid's charge on each month's highest mean power."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sim_harness.world.load import Load
from sim_harness.world.traffic import DAY_S, TrafficTrace, midnight_before
from stationd.model.erlang import Floats
from stationd.settings.rules import Rules

_NEARLY_WHOLE = 0.9  # A run that covers this share of a month has seen its peak.


class _Month(NamedTuple):
    number: int  # January 2026 is 202601.
    share: float  # This share of the month is counted.
    edges_s: Floats  # These are the edges of the periods that touch the counted part.


class PeakTariff:
    """Bills the peaks in the days of a run, leaving out its warm-up."""

    def __init__(self, rules: Rules, traffic: TrafficTrace, skip_days: float = 0) -> None:
        tariff, zone = rules.tariff, ZoneInfo(rules.station.timezone)
        self._per_kw_month, start_s = tariff.peak_per_kw_month, traffic.start_wall_s
        from_s, to_s = start_s + skip_days * DAY_S, start_s + traffic.days * DAY_S
        days = [midnight_before(from_s, zone)]
        while (day := days[-1] + timedelta(days=1)).timestamp() < to_s:
            days.append(day)
        self._months = []
        for (year, month), its_days in groupby(days, lambda day: (day.year, day.month)):
            begins_s = datetime(year, month, 1, tzinfo=zone).timestamp()
            ends_s = datetime(year + month // 12, month % 12 + 1, 1, tzinfo=zone).timestamp()
            share = (min(ends_s, to_s) - max(begins_s, from_s)) / (ends_s - begins_s)
            edges_s = np.unique(np.concatenate([_edges_s(day, tariff.peak_period_s) for day in its_days]))
            first, last = edges_s.searchsorted(from_s, "right") - 1, edges_s.searchsorted(to_s)
            self._months.append(
                _Month(100 * year + month, share, edges_s[max(first, 0) : last + 1] - start_s)
            )

    @property
    def sees_a_month(self) -> bool:
        """Whether the run covers nearly a whole month.

        A shorter one has a lower peak, and looks too cheap.
        """
        return any(month.share >= _NEARLY_WHOLE for month in self._months)

    def bill(self, load: Load) -> tuple[float, float]:
        """The highest peak in kW, and the cost of all months."""
        return self._bill([float(load.means_kw(month.edges_s).max(initial=0)) for month in self._months])

    def bill_of(self, months_kw: Mapping[int, float]) -> tuple[float, float] | None:
        """Like `bill`, but from a daemon's own monthly peaks. Gives None if it lacks a month's."""
        if any(month.number not in months_kw for month in self._months):
            return None
        return self._bill([months_kw[month.number] for month in self._months])

    def _bill(self, peaks_kw: list[float]) -> tuple[float, float]:
        kw_months = sum(peak_kw * month.share for peak_kw, month in zip(peaks_kw, self._months, strict=True))
        return max(peaks_kw), kw_months * self._per_kw_month


def _edges_s(midnight: datetime, period_s: int) -> Floats:
    end_s = (midnight + timedelta(days=1)).timestamp()
    return np.append(np.arange(midnight.timestamp(), end_s, period_s), end_s)
