"""What an arrival is promised by its deadline, and what the hours in which it would charge cost."""

from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import ROUND_DOWN, Decimal
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from stationd.core.calendar import Calendar, quarter_end_s
from stationd.core.deadlines.costs import cheapest_mean
from stationd.core.deadlines.deadline import LONGEST_STAY_S, Deadline
from stationd.core.deadlines.history import DAY_S
from stationd.core.deadlines.scheduler import Scheduler
from stationd.core.money import exact
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import Decision
from stationd.scheduling.capacity import promisable_kwh
from stationd.scheduling.hindsight import MONTH_DAYS
from stationd.scheduling.problem import HOUR_S, Stay

LEAST_PART_KWH = 0.5  # A smaller part of a request is not worth a promise, and too small to plan for.
WAIT_DOUBT = 1.25  # A wait in the queue may be this many times its forecast.
NEAR_S, SAMPLES = 2 * HOUR_S, 5  # Past cars within this time of day, at most so many, stand for the next.


class Outlook(NamedTuple):
    cost_per_kwh: float  # This is the mean over the cheapest hours of the stay.
    most_peak_per_kwh: float  # A kWh adds no more to the peak's cost if each day's are spread over the stay.


class Promises:
    def __init__(self, state: State, scheduler: Scheduler, calendar: Calendar) -> None:
        self._state, self._scheduler, self._calendar = state, scheduler, calendar
        self._settings = state.rules.deadlines
        self._longest_s = min(self._settings.max_stay_s or LONGEST_STAY_S, LONGEST_STAY_S)

    def deadline(self, stated_s: float | None, group_time: str | None, wanted_kwh: float) -> Deadline | None:
        """The deadline from the driver, the group or the settings, with no promise yet.

        None: charge at once.
        """
        state, now_s = self._state, self._state.now.wall_s
        if stated_s is None and (time := group_time or self._settings.ready_by):
            stated_s = self._calendar.next_s(time, now_s)
        if stated_s is None or state.dates.is_wrong(state.now, state.rules.station.timezone):
            return None
        latest_s = round(now_s + self._longest_s)
        return Deadline(min(stated_s, latest_s), wanted_kwh, was_cut=stated_s > latest_s)

    def make(self, visit: Visit, deadline: Deadline) -> None:
        """Gives the visit its deadline, and promises what fits.

        Call once it has a port or a place in the queue.
        """
        stays, now_s = self._scheduler.stays, self._state.now.wall_s
        present = [each for each in stays.present() if each.id != visit.id]
        visit.deadline = deadline
        wait_s = visit.promised_wait_s if visit.phase == "waiting" else 0
        new = stays.of(visit, wait_s and WAIT_DOUBT * wait_s)
        if not new or new.is_hurried:
            return
        limits_kw = self._scheduler.limits_kw(is_sure=True)
        energy_kwh = promisable_kwh([each for each in present if each.promised_kwh], new, limits_kw, now_s)
        if any(each.is_hurried for each in present):
            protected = [stay for each in present if (stay := _protected(each, now_s)).promised_kwh]
            energy_kwh = min(energy_kwh, promisable_kwh(protected, new, limits_kw, now_s))
        if energy_kwh >= deadline.wanted_kwh - 1e-6:
            deadline.promised_kwh = exact(deadline.wanted_kwh)
        elif energy_kwh >= LEAST_PART_KWH:
            deadline.promised_kwh = exact(energy_kwh).quantize(Decimal("0.01"), ROUND_DOWN)

    def outlook(self, wall_s: float, ready_s: float | None, charging_s: float) -> Outlook:
        """The costs for a car that comes at `wall_s`, and must be ready by `ready_s`."""
        stay_s = 0 if ready_s is None else self._scheduler.stays.finish_s(ready_s) - wall_s
        return self._outlook(wall_s, [stay_s], charging_s)

    def usual_outlook(self, wall_s: float, charging_s: float) -> Outlook | None:
        """The costs for the usual cars of that quarter-hour. None if they are expected to charge at once."""
        wall_s = quarter_end_s(wall_s) - 1
        if time := self._settings.ready_by:
            ready_s = min(self._calendar.next_s(time, wall_s), wall_s + self._longest_s)
            return self.outlook(wall_s, ready_s, charging_s)
        stays_s = sorted(
            each.stay_s
            for each in self._state.history.stays
            if abs((each.arrived_s - wall_s + DAY_S / 2) % DAY_S - DAY_S / 2) <= NEAR_S
        )
        if not any(stays_s):
            return None
        samples_s = [stays_s[(2 * n + 1) * len(stays_s) // (2 * SAMPLES)] for n in range(SAMPLES)]
        return self._outlook(wall_s, samples_s, charging_s)

    def _outlook(self, wall_s: float, stays_s: Sequence[float], charging_s: float) -> Outlook:
        """The mean costs of cars that come at `wall_s` and stay for each of those times."""
        costs, tariff = self._scheduler.costs.ahead(wall_s, self._state.now), self._state.rules.tariff
        cost_per_kwh = fmean(cheapest_mean(costs, wall_s, wall_s + each_s, charging_s) for each_s in stays_s)
        hours = min(max(fmean(stays_s), charging_s, 1), DAY_S) / HOUR_S
        peak_per_kwh = tariff.peak_per_kw_month / (MONTH_DAYS * hours)
        return Outlook(float(f"{cost_per_kwh:.3g}"), float(f"{peak_per_kwh:.1g}"))


def _protected(stay: Stay, now_s: float) -> Stay:
    """A car that charges at once, as a promise to finish at half its speed. No later car may slow it more."""
    if not stay.is_hurried or stay.from_s > now_s:
        return stay
    return replace(stay, promised_kwh=stay.wanted_kwh, ready_s=min(stay.ready_s, 2 * stay.finish_s - now_s))


def with_promise(decision: Decision, deadline: Deadline | None) -> Decision:
    if not deadline:
        return decision
    ready_by = datetime.fromtimestamp(deadline.ready_s, UTC)
    return replace(
        decision, ready_by=ready_by, ready_kwh=deadline.promised_kwh, ready_by_cut=deadline.was_cut
    )
