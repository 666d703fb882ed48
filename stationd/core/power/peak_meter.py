"""Adds each leg's energy to the month's peak, once a later reading or the visit's end has borne it out."""

from stationd.core.calendar import Calendar
from stationd.core.legs import Leg
from stationd.core.state import State
from stationd.core.visits import Visit

BACKLOG_S = 30  # Readings that come this soon after an outage were held up, so their times tell nothing.


class PeakMeter:
    def __init__(self, state: State, calendar: Calendar) -> None:
        self._state, self._calendar, self._period_s = state, calendar, state.rules.tariff.peak_period_s

    @property
    def month_kw(self) -> float:
        return self._state.peak.month_kw(self._calendar.local(self._state.booking_s))

    def read(self, leg: Leg, *, is_paused: bool) -> None:
        """Counts the leg's energy up to its last reading but one, since the last may yet prove a glitch."""
        if leg.before:
            self._count(leg, float(leg.before.energy_kwh), leg.before.mark.steady_s, is_last=False)
        # The next reading may be hours away, and the energy before a pause must not be spread over it.
        is_sure = is_paused and not (leg.meter and leg.meter.may_be_spike)
        if is_sure or (leg.counted and leg.counted[0] == float(leg.energy_kwh)):
            self._count(leg, float(leg.energy_kwh), leg.mark.steady_s, is_last=False)

    def close(self, visit: Visit) -> None:
        for leg in visit.legs:
            self._count(leg, float(leg.energy_kwh), leg.mark.steady_s, is_last=True)

    def _count(self, leg: Leg, energy_kwh: float, at_s: float, *, is_last: bool) -> None:
        """Adds to the peak what the leg has bought since it was last counted, up to that reading."""
        state, (counted_kwh, from_s) = self._state, _counted(leg)
        back_s = state.in_touch_since_s(state.ports[leg.port])
        is_from_backlog = from_s < back_s <= at_s < back_s + BACKLOG_S and not is_last
        if energy_kwh < counted_kwh or at_s < from_s or is_from_backlog:
            return
        leg.counted, to_wall_s = (energy_kwh, at_s), state.booking_s - state.now.steady_s
        periods = len(state.peak.periods_kwh)
        bought_kwh = (energy_kwh - counted_kwh) * (1 - leg.sun_share)
        state.peak.add(bought_kwh, from_s + to_wall_s, at_s + to_wall_s, self._period_s, self._calendar)
        if len(state.peak.periods_kwh) > periods:
            self._forget(to_wall_s)

    def _forget(self, to_wall_s: float) -> None:
        """Drops the periods that no open leg can add to any more."""
        state = self._state
        legs = (leg for visit in state.visits.values() for leg in visit.legs)
        earliest_s = min((_counted(leg)[1] for leg in legs), default=state.now.steady_s)
        state.peak.forget_outside(earliest_s + to_wall_s - self._period_s, state.booking_s)


def _counted(leg: Leg) -> tuple[float, float]:
    """The kWh of the leg that are in the peak already, and the time up to which they go."""
    return leg.counted or (0, leg.called_s)
