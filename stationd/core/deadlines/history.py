"""The last days' stays. They say who will come, what such cars take, and what peak a month needs."""

import numpy as np
from msgspec import Struct

from stationd.scheduling.problem import HOUR_S, Curve

DAY_S = 24 * HOUR_S
WEEK_S = 7 * DAY_S
KEEP_STAYS_S, MOST_STAYS, KEEP_CURVES = WEEK_S + DAY_S, 1500, 28
LEAST_KWH = 0.5  # A smaller charge is a test or a false start.
FILL_QUANTILE, LEAST_FILLS = 0.9, 5


class PastStay(Struct, frozen=True, array_like=True):
    arrived_s: int  # Unix time
    stay_s: int  # This is the time until its deadline, and 0 if it had none.
    energy_kwh: float
    power_kw: float
    port: int
    fills: bool

    @property
    def length_s(self) -> float:
        return max(self.stay_s, HOUR_S * self.energy_kwh / self.power_kw)


class History(Struct):
    stays: list[PastStay] = []
    curves: list[Curve] = []  # There is one for each day.
    judged_day: int = 0  # The last curve is of the days before this one, counted from 1970.

    def add(self, stay: PastStay, now_s: float) -> None:
        if stay.energy_kwh >= LEAST_KWH:
            recent = (each for each in self.stays if abs(now_s - each.arrived_s) < KEEP_STAYS_S)
            self.stays = [*recent, stay][-MOST_STAYS:]

    def add_curve(self, curve: Curve, day: int) -> None:
        self.curves, self.judged_day = [*self.curves, curve][-KEEP_CURVES:], day

    def careful_fill_kwh(self, usual_kwh: float) -> float:
        """The energy that was enough for nine in ten full charges, or twice the usual while few are known."""
        fills_kwh = [each.energy_kwh for each in self.stays if each.fills]
        if len(fills_kwh) < LEAST_FILLS:
            return max([2 * usual_kwh, *fills_kwh])
        return float(np.quantile(fills_kwh, FILL_QUANTILE, method="higher"))
