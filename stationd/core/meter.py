"""Turns a leg's readings, glitches and all, into its energy and its cost. In doubt, it takes the less."""

from collections.abc import Callable
from decimal import Decimal

from stationd.core.events import Reported, Trouble
from stationd.core.forecasts import Forecasts
from stationd.core.legs import BACKLOG_S, FAR, LEAP_KWH, Leg, Reading
from stationd.core.money import ZERO, exact
from stationd.core.ports import Port
from stationd.core.state import State
from stationd.core.tariff import Mark, Tariff, mean_cost_per_kwh
from stationd.core.visits import Visit
from stationd.messages import PortStatus
from stationd.metering.reasons import COST_UNTIMED, UNSOUND

CLOSING = ("finished", "available", "faulted")
# A time this long before the call is from a clock that is wrong.
CLOCK_ERROR_S = 900
NEAR = Decimal("1.1")
JITTER_KWH = Decimal("0.05")  # a charger may round its running readings
LONG_SILENCE_S = 3600
HELD_UP_S = 60  # the reading before may have come this late
COARSE_KWH = 1  # a meter's step


def _most_kwh(power_kw: float, duration_s: float) -> float:
    """A port's rating is not exact, and nor are the times."""
    return float(NEAR) * power_kw * (duration_s + 10) / 3600 + COARSE_KWH


class Meter:
    def __init__(
        self,
        state: State,
        tariff: Tariff,
        forecasts: Forecasts,
        alert: Callable[[Trouble, Port, PortStatus], None],
    ) -> None:
        self._state, self._tariff, self._forecasts, self._raise = state, tariff, forecasts, alert
        self._site, drivers = state.rules.station, state.rules.drivers
        self._battery_kwh, self._most_kwh = drivers.battery_kwh, drivers.most_sound_kwh

    def begin(self, visit: Visit, leg: Leg, port: Port) -> None:
        if leg.flows_from_s is None and self._site.equipment_of(leg.port).max_power_kw:
            leg.flows_from_s = self._flows_from_s(visit, leg, port)

    def _flows_from_s(self, visit: Visit, leg: Leg, port: Port) -> float:
        """A car that is there already may have begun before its call."""
        if leg.started_s is None and port.state == "available":
            return leg.called_s
        unseen_since_s = leg.called_s if port.unseen_since_s is None else port.unseen_since_s
        return min(unseen_since_s, port.since_s, leg.called_s if leg.started_s is None else visit.since_s)

    def could_give_kwh(self, port: int, duration_s: float) -> Decimal:
        power_kw = self._site.equipment_of(port).max_power_kw or self._site.port_power_kw
        return exact(power_kw * duration_s / 3600)

    def ends_in_leap(self, visit: Visit, leg: Leg, *, if_too_fast: bool = False) -> bool:
        """Its last step is too fast for the port, or ends far past the request."""
        if leg.before is None or (step_kwh := leg.energy_kwh - leg.before.energy_kwh) <= LEAP_KWH:
            return False
        took_s = leg.mark.steady_s - leg.before.mark.steady_s
        if took_s < BACKLOG_S:
            took_s = leg.mark.steady_s - leg.called_s
        is_too_fast = took_s >= BACKLOG_S and step_kwh > self.could_give_kwh(leg.port, took_s) * FAR
        return is_too_fast or (not if_too_fast and leg.energy_kwh > visit.requested_kwh + LEAP_KWH)

    def end(self, visit: Visit) -> None:
        """Call when its legs have ended: no reading has borne such a step out."""
        for leg in visit.legs:
            if not leg.final and self.ends_in_leap(visit, leg):
                status = PortStatus("charging", visit.id, leg.number, float(leg.meter_kwh))
                self._raise("unsound_reading", self._state.ports[leg.port], status)
                leg.go_back()
                leg.doubt(UNSOUND)

    def _is_unsound(self, visit: Visit, leg: Leg, status: PortStatus | None, now_s: float) -> bool:
        """No car takes that much, or the port cannot have given it in the time."""
        if not (status and status.energy_kwh):
            return False
        if status.energy_kwh > self._most_kwh:
            return True
        if leg.flows_from_s is None or not (power_kw := self._site.equipment_of(leg.port).max_power_kw):
            return False
        earlier = None if status.leg else visit.leg_before(leg)  # its meter may count on
        most_kwh = float(earlier.meter_kwh if earlier else 0) + _most_kwh(power_kw, now_s - leg.flows_from_s)
        state = self._state
        was_timely = (
            visit.charging and visit.since_s > state.in_touch_since_s(state.ports[leg.port]) + HELD_UP_S
        )
        if status.state not in CLOSING and leg.energy_kwh and was_timely:
            most_kwh = min(
                most_kwh,
                float(leg.meter_kwh)
                + _most_kwh(power_kw, now_s - min(visit.since_s, leg.mark.steady_s) + HELD_UP_S),
            )
        return status.energy_kwh > max(most_kwh, float(leg.meter_kwh))

    def _alert(self, leg: Leg, status: PortStatus) -> None:
        """Energy may go unbilled, and only the operator can find out."""
        self._raise("unsound_reading", self._state.ports[leg.port], status)

    def read(self, visit: Visit, leg: Leg, event: Reported, now_s: float) -> bool:
        """Whether the meter has moved."""
        status, was_kwh, port = event.status, leg.energy_kwh, self._state.ports[leg.port]
        is_closing = status.state in CLOSING and status.energy_kwh is not None
        leg.take_doubts(status)
        if status.signed_readings and len(status.signed_readings) >= len(leg.signed_readings):
            leg.signed_readings = status.signed_readings
        if self._is_unsound(visit, leg, status, now_s):
            is_last_word = is_closing and leg.flows_from_s is not None and status != port.status
            if is_last_word or not self._is_unsound(visit, leg, port.status, now_s):
                self._alert(leg, status)
            leg.final = False
            if is_closing:
                leg.doubt(UNSOUND)
            could_kwh = self.could_give_kwh(leg.port, now_s - leg.called_s)
            if leg.before and leg.before.energy_kwh > max(visit.requested_kwh + LEAP_KWH, could_kwh * FAR):
                leg.scale_to(was_kwh / 1000)  # so the readings before were Wh too
                leg.before = None
                leg.doubt(UNSOUND)
            return leg.energy_kwh != was_kwh
        energy_kwh = self._own_kwh(visit, leg, status)
        if energy_kwh < was_kwh:
            if energy_kwh and was_kwh - JITTER_KWH <= energy_kwh:
                if not is_closing:
                    return False
                leg.scale_to(was_kwh := energy_kwh)
            elif energy_kwh and (
                is_closing or not event.maybe_old or self._undoes_leap(visit, leg, energy_kwh)
            ):
                self._weigh_lower(visit, leg, energy_kwh, status)
            elif status.state == "charging" != port.state and not event.retained:
                # Back from a pause at 0: a charger that restarts may run its leg again.
                self._alert(leg, status)
                is_first = not leg.doubts
                leg.doubt(UNSOUND)
                return is_first
        # An old copy of a reading does not show that nothing has flowed since.
        if energy_kwh > leg.energy_kwh or (energy_kwh == leg.energy_kwh and not event.maybe_old):
            self._take(leg, energy_kwh, event.age_s, now_s)
        if is_closing or energy_kwh == leg.energy_kwh:
            leg.final = is_closing and energy_kwh == leg.energy_kwh
        if leg.final and status != port.status and self.ends_in_leap(visit, leg, if_too_fast=True):
            self._alert(leg, status)  # but it is the meter's last word
            if bool(leg.before and leg.before.energy_kwh):
                leg.doubt(UNSOUND)
        return leg.energy_kwh != was_kwh

    def _own_kwh(self, visit: Visit, leg: Leg, status: PortStatus) -> Decimal:
        """A charger that names no leg may be counting on from the visit's last one at its port."""
        reading_kwh = exact(status.energy_kwh) if status.energy_kwh else ZERO
        if len(visit.legs) > 1 and not (status.leg or leg.meter_kwh) and (earlier := visit.leg_before(leg)):
            # After a 0 it has begun again, unless counting on fits the readings or the request better.
            fits = not leg.has_reading or reading_kwh > visit.owed_kwh + earlier.meter_kwh / 2
            fits |= status.state not in CLOSING and reading_kwh <= earlier.meter_kwh * NEAR
            if fits and reading_kwh >= max(earlier.meter_kwh - JITTER_KWH, earlier.meter_kwh / NEAR):
                leg.offset_kwh = min(earlier.meter_kwh, reading_kwh)
                leg.doubt(UNSOUND)
                self._alert(leg, status)
            elif reading_kwh and not (leg.has_reading or earlier.final):
                leg.doubt(UNSOUND)  # the earlier leg's last reading may have been a spike
        leg.has_reading |= status.energy_kwh is not None
        if not leg.offset_kwh:
            return reading_kwh
        if status.state in CLOSING and ZERO < reading_kwh < leg.offset_kwh:
            leg.offset_kwh = ZERO  # so it did begin again at 0
        return max(reading_kwh - leg.offset_kwh, ZERO)

    def _weigh_lower(self, visit: Visit, leg: Leg, energy_kwh: Decimal, status: PortStatus) -> None:
        """Meters glitch both ways. The highest reading stands until two things speak against it."""
        highest_kwh, before, requested_kwh = leg.energy_kwh, leg.before, visit.requested_kwh
        fits_without_it = before is not None and before.energy_kwh <= energy_kwh
        is_second = leg.lower_kwh is not None and leg.lower_kwh <= energy_kwh
        has_jumped = before is not None and before.energy_kwh > ZERO
        is_too_much = highest_kwh > requested_kwh * FAR
        if status.state in CLOSING:
            stands_out = highest_kwh > energy_kwh * FAR and (has_jumped or highest_kwh > requested_kwh)
        else:
            stands_out = has_jumped and highest_kwh > 4 * energy_kwh
        if leg.lower_kwh is None:
            self._alert(leg, status)
            # Unless it is a plain spike, the meter may have begun again.
            if not (is_too_much and has_jumped and fits_without_it):
                leg.doubt(UNSOUND)
        leg.lower_kwh = energy_kwh
        against = (
            fits_without_it + is_second + (stands_out or is_too_much) + (highest_kwh > self._battery_kwh)
        )
        is_leap, is_revised = self._is_leap(visit, leg), status.estimated and status.state in CLOSING
        if against < 2 and not (is_leap or is_revised):
            return
        if before and (fits_without_it or (is_leap and not is_revised)):
            leg.go_back()
        else:
            leg.scale_to(energy_kwh)
        leg.before = leg.lower_kwh = None

    def _undoes_leap(self, visit: Visit, leg: Leg, energy_kwh: Decimal) -> bool:
        return leg.before is not None and leg.before.energy_kwh < energy_kwh and self._is_leap(visit, leg)

    def _is_leap(self, visit: Visit, leg: Leg) -> bool:
        """The step to the highest reading is more than the car wants, or than the port could give."""
        if leg.before is None:
            return False
        step_kwh = leg.energy_kwh - leg.before.energy_kwh
        could_kwh = self.could_give_kwh(leg.port, leg.mark.steady_s - leg.before.mark.steady_s)
        return step_kwh > max(LEAP_KWH, min(visit.requested_kwh, could_kwh) * FAR)

    def _take(self, leg: Leg, energy_kwh: Decimal, age_s: float | None, now_s: float) -> None:
        is_timed = age_s is not None and now_s - age_s > leg.called_s - CLOCK_ERROR_S
        mark = self._mark(leg, now_s - age_s) if is_timed and age_s else self._tariff.mark(now_s)
        if energy_kwh > leg.energy_kwh:
            leg.before, leg.lower_kwh = (
                Reading(leg.energy_kwh, leg.energy_cost, leg.energy_credit, leg.mark),
                None,
            )
            if not is_timed and (leg.needs_times or self._was_silent(leg, energy_kwh, now_s)):
                leg.doubt(COST_UNTIMED)
            cost = (energy_kwh - leg.energy_kwh) * mean_cost_per_kwh(leg.mark, mark)
            leg.energy_cost += cost
            if cost < ZERO:
                leg.energy_credit -= cost
        leg.energy_kwh, leg.mark = energy_kwh, mark

    def _was_silent(self, leg: Leg, energy_kwh: Decimal, now_s: float) -> bool:
        """For much longer than this energy takes, and over a change of the cost."""
        spare_s = now_s - leg.mark.steady_s - LONG_SILENCE_S
        return (
            spare_s > 0
            and spare_s > self._forecasts.service_s(float(energy_kwh - leg.energy_kwh), leg.port)
            and self._tariff.has_changed_since(leg.mark.steady_s)
        )

    def _mark(self, leg: Leg, at_s: float) -> Mark:
        if at_s <= leg.mark.steady_s:
            return leg.mark
        if mark := self._tariff.past_mark(at_s):
            return mark
        leg.doubt(COST_UNTIMED)
        return Mark(at_s, leg.mark.span)
