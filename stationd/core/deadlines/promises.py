"""What an arrival is promised by its deadline, and what the hours in which it would charge cost."""

from datetime import UTC, datetime
from decimal import ROUND_DOWN, Decimal
from statistics import fmean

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
from stationd.scheduling.problem import HOUR_S, Stay

# A promise leaves the margin unused, but no less and no more than these shares of the stay.
LEAST_RESERVE, MOST_RESERVE = 0.01, 0.05
LEAST_PART_KWH = 0.5  # A smaller part of a request is not worth a promise, and too small to plan for.
WAIT_DOUBT = 1.25  # A wait in the queue may be this many times its forecast.
NEAR_S, SAMPLES = 2 * HOUR_S, 5  # Past cars within this time of day, at most so many, stand for the next.


class Promises:
    def __init__(self, state: State, scheduler: Scheduler, calendar: Calendar) -> None:
        self._state, self._scheduler, self._calendar = state, scheduler, calendar
        self._settings = state.rules.deadlines
        self._longest_s = min(self._settings.max_stay_s or LONGEST_STAY_S, LONGEST_STAY_S)

    def deadline(self, stated_s: float | None, group_time: str | None, wanted_kwh: float) -> Deadline | None:
        """None for a car that charges at once. Nothing is promised yet."""
        state, now_s = self._state, self._state.now.wall_s
        if stated_s is None and (time := group_time or self._settings.ready_by):
            stated_s = self._calendar.next_s(time, now_s)
        if stated_s is None or state.dates.is_wrong(state.now, state.rules.station.timezone):
            return None
        latest_s = round(now_s + self._longest_s)
        return Deadline(min(stated_s, latest_s), wanted_kwh, was_cut=stated_s > latest_s)

    def make(self, visit: Visit, deadline: Deadline) -> None:
        """Call when the visit has its port or its place in the queue."""
        stays, now_s = self._scheduler.stays, self._state.now.wall_s
        promised = [self._with_reserve(each) for each in stays.present() if each.promised_kwh]
        visit.deadline = deadline
        wait_s = visit.promised_wait_s if visit.phase == "waiting" else 0
        new = stays.of(visit, wait_s and WAIT_DOUBT * wait_s)
        if not new or new.is_hurried:
            return
        energy_kwh = promisable_kwh(promised, self._with_reserve(new), self._scheduler.limits_kw(), now_s)
        if energy_kwh >= deadline.wanted_kwh - 1e-6:
            deadline.promised_kwh = exact(deadline.wanted_kwh)
        elif energy_kwh >= LEAST_PART_KWH:
            deadline.promised_kwh = exact(energy_kwh).quantize(Decimal("0.01"), ROUND_DOWN)

    def _with_reserve(self, stay: Stay) -> Stay:
        left_s = stay.ready_s - self._state.now.wall_s
        reserve_s = min(max(self._settings.margin_s, LEAST_RESERVE * left_s), MOST_RESERVE * left_s)
        return replace(stay, ready_s=stay.ready_s - reserve_s)

    def cost_per_kwh(self, wall_s: float, ready_s: float | None, charging_s: float) -> float:
        """For a car that comes at that time."""
        scheduler = self._scheduler
        finish_s = wall_s if ready_s is None else scheduler.stays.finish_s(ready_s)
        return cheapest_mean(scheduler.costs.ahead(wall_s, self._state.now), wall_s, finish_s, charging_s)

    def usual_cost_per_kwh(self, wall_s: float, charging_s: float) -> float | None:
        """For the cars of that quarter-hour. None if they are expected to charge at once."""
        wall_s = quarter_end_s(wall_s) - 1
        if time := self._settings.ready_by:
            ready_s = min(self._calendar.next_s(time, wall_s), wall_s + self._longest_s)
            return self.cost_per_kwh(wall_s, ready_s, charging_s)
        stays_s = sorted(
            each.stay_s
            for each in self._state.history.stays
            if abs((each.arrived_s - wall_s + DAY_S / 2) % DAY_S - DAY_S / 2) <= NEAR_S
        )
        if not any(stays_s):
            return None
        costs = self._scheduler.costs.ahead(wall_s, self._state.now)
        samples_s = (stays_s[(2 * n + 1) * len(stays_s) // (2 * SAMPLES)] for n in range(SAMPLES))
        return fmean(cheapest_mean(costs, wall_s, wall_s + stay_s, charging_s) for stay_s in samples_s)


def with_promise(decision: Decision, deadline: Deadline | None) -> Decision:
    if not deadline:
        return decision
    ready_by = datetime.fromtimestamp(deadline.ready_s, UTC)
    return replace(
        decision, ready_by=ready_by, ready_kwh=deadline.promised_kwh, ready_by_cut=deadline.was_cut
    )
