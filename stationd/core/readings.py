"""Puts a port's readings into a leg: the energy, as stationd.metering judges it, and its cost."""

from collections.abc import Callable
from decimal import Decimal

from stationd.core.events import Reported, Trouble
from stationd.core.forecasts import Forecasts
from stationd.core.legs import Booked, Leg
from stationd.core.money import ZERO, exact
from stationd.core.ports import Port
from stationd.core.power.sunshine import SunCount
from stationd.core.state import State
from stationd.core.tariff import Mark, Tariff, mean_cost_per_kwh
from stationd.core.visits import Visit
from stationd.messages import PortStatus
from stationd.metering import reasons
from stationd.metering.meter import Meter
from stationd.metering.steps import HELD_UP_S, Limits, Reading

CLOSING = ("finished", "available", "faulted")
CLOCK_ERROR_S = 900  # A time this long before the call is from a clock that is wrong.
LONG_SILENCE_S = 3600


def flows_from_s(visit: Visit, leg: Leg, port: Port, *, is_rated: bool) -> float:
    """The earliest start of a leg's energy.

    A car that is there already may have begun before its call, which matters at a port with a rating.
    """
    if leg.started_s is None and (port.state == "available" or not is_rated):
        return leg.called_s
    unseen_since_s = leg.called_s if port.unseen_since_s is None else port.unseen_since_s
    return min(unseen_since_s, port.since_s, leg.called_s if leg.started_s is None else visit.since_s)


class Readings:
    def __init__(
        self,
        state: State,
        tariff: Tariff,
        forecasts: Forecasts,
        alert: Callable[[Trouble, Port, PortStatus], None],
    ) -> None:
        self._state, self._tariff, self._forecasts, self._alert = state, tariff, forecasts, alert

    def read(self, visit: Visit, leg: Leg, event: Reported) -> bool:
        """Takes a status's reading into the leg, and returns whether the leg's energy has changed."""
        status, port, now_s = event.status, self._state.ports[leg.port], self._state.now.steady_s
        leg.take_doubts(status)
        if len(status.signed_readings) >= len(leg.signed_readings):
            leg.signed_readings = status.signed_readings
        if status.energy_kwh is None:
            return False
        meter = leg.meter = leg.meter or _new_meter(visit, leg, status)
        is_timed = event.age_s is not None and now_s - event.age_s > leg.called_s - CLOCK_ERROR_S
        read_s = now_s - event.age_s if is_timed and event.age_s else now_s
        was_kwh, doubts = leg.energy_kwh, leg.all_doubts
        self._give_to_meter(visit, leg, meter, event, read_s)
        if not status.estimated and set(leg.all_doubts).difference(doubts):
            # Energy may go unbilled, and only the operator can find out.
            self._alert("unsound_reading", port, status)
        energy_kwh = exact(meter.energy_kwh) if meter.energy_kwh else ZERO
        if energy_kwh < was_kwh:
            leg.fall_to(energy_kwh)
        # An old copy of a reading does not show that nothing has flowed since.
        if energy_kwh > leg.energy_kwh or (meter.shown_kwh == status.energy_kwh and not event.maybe_old):
            self._book(leg, energy_kwh, read_s, is_timed=is_timed)
        return leg.energy_kwh != was_kwh

    def _give_to_meter(self, visit: Visit, leg: Leg, meter: Meter, event: Reported, read_s: float) -> None:
        """Has the meter judge the reading, unless it is an old one that a later reading has overtaken."""
        state, status, port = self._state, event.status, self._state.ports[leg.port]
        now_s, shown_kwh, is_closing = state.now.steady_s, status.energy_kwh or 0.0, status.state in CLOSING
        is_held_up = now_s <= state.in_touch_since_s(port) + HELD_UP_S or not visit.charging
        earliest_s = meter.count.started_s if is_held_up else min(read_s, now_s - HELD_UP_S)
        reading = Reading(shown_kwh, now_s, earliest_s, is_closing)
        if shown_kwh < meter.shown_kwh and not is_closing:
            if not shown_kwh and meter.energy_kwh and port.has_paused and not event.retained:
                # The charger is back from a pause at 0, so it may be running its leg again.
                meter.has_restarted = True
                leg.doubt(reasons.RESET)
            if event.maybe_old or read_s < leg.mark.steady_s - 1:
                return
        elif (
            shown_kwh < meter.shown_kwh
            and event.maybe_old
            and meter.is_closed
            and shown_kwh in meter.figures_kwh
        ):
            return  # A closing reading that a later one has replaced is delivered again.
        if status.estimated and 0 < shown_kwh < meter.shown_kwh:
            meter.revise(reading)
        else:
            wanted_kwh = float(visit.requested_kwh - visit.energy_kwh + leg.energy_kwh)
            meter.read(reading, Limits.at(leg.port, state.rules.station, state.rules.drivers, wanted_kwh))

    def _book(self, leg: Leg, energy_kwh: Decimal, read_s: float, *, is_timed: bool) -> None:
        """Raises the leg's energy, and costs the rise over the time since the last reading."""
        now_s = self._state.now.steady_s
        mark = self._past_mark(leg, read_s) if read_s < now_s else self._tariff.mark(now_s)
        if energy_kwh > leg.energy_kwh:
            leg.before = Booked(leg.energy_kwh, leg.energy_cost, leg.energy_credit, leg.mark)
            if not is_timed and (leg.needs_times or self._was_silent(leg, energy_kwh, now_s)):
                leg.doubt(reasons.COST_UNTIMED)
            cost = (energy_kwh - leg.energy_kwh) * self._cost_per_kwh(leg, mark)
            leg.energy_cost += cost
            if cost < ZERO:
                leg.energy_credit -= cost
        leg.energy_kwh, leg.mark, leg.sun = energy_kwh, mark, self.sun_count()

    def sun_count(self) -> SunCount | None:
        state = self._state
        return (
            None if state.rules.tariff.export_per_kwh is None else state.sunshine.count_at(state.now.steady_s)
        )

    def _cost_per_kwh(self, leg: Leg, mark: Mark) -> Decimal:
        """The mean cost since the leg's last reading.

        The site's own surplus costs what it would have earned.
        """
        state, bought = self._state, mean_cost_per_kwh(leg.mark, mark)
        if leg.sun is None or (export_per_kwh := state.rules.tariff.export_per_kwh) is None:
            return bought
        leg.sun_share = state.sunshine.share_since(leg.sun, leg.mark.steady_s, state.now.steady_s)
        return bought + exact(leg.sun_share) * (exact(export_per_kwh) - bought)

    def _was_silent(self, leg: Leg, energy_kwh: Decimal, now_s: float) -> bool:
        """Whether the port was silent for much longer than this energy takes, while the cost changed."""
        spare_s = now_s - leg.mark.steady_s - LONG_SILENCE_S
        return (
            spare_s > 0
            and spare_s > self._forecasts.service_s(float(energy_kwh - leg.energy_kwh), leg.port)
            and self._tariff.has_changed_since(leg.mark.steady_s)
        )

    def _past_mark(self, leg: Leg, at_s: float) -> Mark:
        """The tariff's mark at an earlier time. If that is forgotten, the leg's cost becomes an estimate."""
        if at_s <= leg.mark.steady_s:
            return leg.mark
        if mark := self._tariff.past_mark(at_s):
            return mark
        leg.doubt(reasons.COST_UNTIMED)
        return Mark(at_s, leg.mark.span)


def _new_meter(visit: Visit, leg: Leg, first: PortStatus) -> Meter:
    """The meter for a new leg. A charger that names no leg may count on from the last one at its port."""
    started_s = leg.called_s if leg.flows_from_s is None else leg.flows_from_s
    if first.leg or not (earlier := visit.leg_before(leg)):
        return Meter.from_zero(started_s)
    zeros_kwh = (earlier.shown_kwh, 0) if first.energy_kwh else (0, earlier.shown_kwh)
    return Meter.from_zero(started_s, *zeros_kwh)
