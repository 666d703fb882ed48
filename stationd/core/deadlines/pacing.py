"""Turns the schedule into bounds on each car's grant: a floor that others cannot take, and a cap."""

import math

from stationd.core.calendar import QUARTER_S
from stationd.core.deadlines.deadline import Deadline
from stationd.core.deadlines.stays import DONE_KWH, LAST_S, Stays
from stationd.core.deadlines.surplus import Taker, divide_surplus
from stationd.core.dispatcher import Dispatcher
from stationd.core.power.appetite import NOTHING_W
from stationd.core.power.demands import Car
from stationd.core.power.evenly import STEP_W
from stationd.core.power.standby import Need
from stationd.core.visits import Visit
from stationd.messages import Pace
from stationd.scheduling.problem import CarPlan, Schedule

AWAIT_S = 60  # The planner has this long to answer. After that no car is put off.
# A short charge shows that the car is there, and how fast it is. It begins this long after the call.
TRIAL_AFTER_S, SHORTEST_TRIAL_S, LONGEST_TRIAL_S = 300, 30, 180
AT_TOP, HEADROOM = 0.98, 1.1  # A car that is planned at its top gets some room to show that it is faster.
AS_EXPECTED = 0.95  # A car that draws this share of its usual power needs no longer trial.
MISJUDGED = 1.05
SUN_CALM_S = 600

Paced = tuple[Visit, Car, Pace]


class Pacer:
    def __init__(self, dispatcher: Dispatcher, stays: Stays) -> None:
        self._dispatcher, self._state, self._stays = dispatcher, dispatcher.state, stays
        self._trial_after_s = min(TRIAL_AFTER_S, self._state.rules.station.claim_timeout_s)
        self.due_s = math.inf  # This is when the last bounds must be found again.

    def bound(self, cars: list[Car]) -> list[Car]:
        """Gives the cars their floors and caps.

        They come in order of arrival, and return with the urgent first.
        """
        state, self.due_s = self._state, math.inf
        schedule, paced, free = self._schedule_in_force(), list[Paced](), []
        for car in cars:
            visit = state.visits[car.port.visit_id or ""]
            if visit.deadline:
                self._follow_speed(visit.deadline, car)
                paced.append((visit, *self._bounded(visit, visit.deadline, car, schedule)))
            else:
                free.append(car)
        if schedule and state.sunshine.spare_w is not None:
            paced = self._with_surplus(paced, free, schedule)
        for visit, car, pace in paced:
            self._record_pace(visit, car, pace)
        first = [car for _, car, _ in sorted((each for each in paced if each[1].floor_w), key=self._urgency)]
        later = {car.port.number: car for car in free + [car for _, car, _ in paced if not car.floor_w]}
        return first + [later[car.port.number] for car in cars if car.port.number in later]

    def needs(self, cars: list[Car]) -> dict[int, Need]:
        """What each car that is being put off still needs, by port.

        Left alone, such a car would not finish.
        """
        needs, stays = {}, self._stays
        for port, *_ in cars:
            visit = self._state.visits[port.visit_id or ""]
            if (deadline := visit.deadline) and visit.charging and deadline.pace != "at_once":
                energy_wh = 1000 * max(deadline.wanted_kwh - stays.got_kwh(visit), 0) / stays.uptake(port)
                supply, top_w = self._state.rules.station.supply_of(port.number), stays.top_w(visit, port)
                # Nobody would see a charger refuse a standby of under 6 A.
                powers_w = max(stays.least_w(port), min(supply.six_amps_w, top_w)), top_w, supply.ampere_w
                needs[port.number] = Need(energy_wh, stays.finish_s(deadline.ready_s), *powers_w)
        return needs

    def _has_come(self, steady_s: float) -> bool:
        """Whether that steady time has come. If not, the bounds are marked as due again then."""
        if steady_s > self._state.now.steady_s:
            self.due_s = min(self.due_s, steady_s)
        return steady_s <= self._state.now.steady_s

    def _has_come_wall(self, wall_s: float) -> bool:
        now = self._state.now
        return self._has_come(now.steady_s + round(wall_s - now.wall_s, 3))

    def _schedule_in_force(self) -> Schedule | None:
        """The schedule, or None if there is none, it is out of date, or the clock is wrong."""
        state, schedule = self._state, self._state.schedule
        if not schedule or state.dates.is_wrong(state.now, state.rules.station.timezone):
            return None
        is_old = state.now.wall_s < schedule.from_s - AWAIT_S or self._has_come_wall(
            schedule.until_s + AWAIT_S
        )
        return None if is_old and self._has_come(state.link_since_s + AWAIT_S) else schedule

    def _follow_speed(self, deadline: Deadline, car: Car) -> None:
        """Learns from the car's draw the largest grant that it uses up."""
        share, appetite = car.share, car.share.appetite
        if not (appetite and share.has_drawn and share.granted_w):
            return
        if appetite.level_w is not None and appetite.level_w > NOTHING_W:
            deadline.top_w = round(appetite.level_w / appetite.uses)
        elif (used_w := round((share.flow.draw_w or 0) / appetite.uses)) > (deadline.top_w or math.inf):
            # A car that takes all of a grant above its supposed top was misjudged, and may be much faster.
            usual_w = self._stays.top_w(None, car.port)
            is_misjudged = MISJUDGED * (deadline.top_w or 0) < used_w < usual_w
            deadline.top_w = None if is_misjudged else used_w
        deadline.best_w = max(deadline.best_w, deadline.top_w or 0)

    def _bounded(
        self, visit: Visit, deadline: Deadline, car: Car, schedule: Schedule | None
    ) -> tuple[Car, Pace]:
        """One car with its floor and cap, and the pace that says why it has them."""
        plan = schedule.cars.get(visit.id) if schedule else None
        if self._has_come(
            self._state.now.steady_s + round(deadline.left_s(self._state.now.wall_s) - LAST_S, 3)
        ):
            return car, "at_once"
        is_awaited = not (
            plan or self._state.has_planner_failed or self._has_come(visit.legs[-1].called_s + AWAIT_S)
        )
        if not (plan or is_awaited or (car.is_stuck and schedule)):
            return car._replace(floor_w=self._unplanned_w(visit, deadline, car)), "at_once"
        planned_w = round(1000 * plan.grant_kw) if plan else 0
        if car.is_stuck:
            planned_w = car.share.granted_w  # Its power is kept for it in any case.
        if self._is_in_a_hurry(visit, deadline, car):
            return car._replace(floor_w=planned_w), "at_once"
        if self._is_on_trial(visit, deadline, car):
            return car._replace(floor_w=planned_w), "trial"
        if not planned_w:
            return car._replace(cap_w=0), "waiting"
        top_w = self._stays.top_w(visit, car.port)
        # Only the cap is rounded up, since the floors together must fit the limits as they were planned.
        cap_w = math.ceil((HEADROOM * top_w if planned_w >= AT_TOP * top_w else planned_w) / STEP_W) * STEP_W
        return car._replace(floor_w=planned_w, cap_w=cap_w), "planned"

    def _is_in_a_hurry(self, visit: Visit, deadline: Deadline, car: Car) -> bool:
        """Whether the car charges at once: on request, as a guest in another's way, or past its planned
        energy.

        A car that sleeps is not held back either, since nobody knows when it will wake.
        """
        return (
            deadline.is_hurried
            or (
                visit.account is None
                and self._dispatcher.ports.is_awaited(car.port.number, self._state.queued)
            )
            or float(visit.energy_kwh) >= deadline.wanted_kwh - DONE_KWH
            or bool(car.share.appetite and car.share.appetite.is_asleep)
        )

    def _is_on_trial(self, visit: Visit, deadline: Deadline, car: Car) -> bool:
        """Whether the car is in the short charge that shows its speed. Also starts and ends that trial."""
        leg, now_s, share = visit.legs[-1], self._state.now.steady_s, car.share
        # A charger that could finish by itself is tried at once, so that it has its schedule from the start.
        takes_standbys = car.port.status is not None and car.port.status.unattended is not None
        after_s = 0 if takes_standbys else self._trial_after_s
        if deadline.tried_leg == leg.number or not self._has_come(leg.called_s + after_s):
            return False
        # The trial lasts while a driver has yet to plug in or press Start, so that the claim can run out.
        is_there = visit.charging or (car.port.state == "occupied" and not visit.is_held)
        if deadline.trial_s is None or not (is_there and share.granted_w):
            deadline.trial_s = now_s
        began_s = max(deadline.trial_s, leg.started_s or 0)
        expected_w = min(self._stays.top_w(None, car.port), share.granted_w)
        is_seen = share.has_drawn and (
            deadline.top_w or (share.flow.draw_w or 0) >= AS_EXPECTED * expected_w > 0
        )
        length_s = SHORTEST_TRIAL_S if is_seen else LONGEST_TRIAL_S
        if not (is_there and share.granted_w and self._has_come(began_s + length_s)):
            return True
        deadline.tried_leg, deadline.trial_s = leg.number, None
        return False

    def _unplanned_w(self, visit: Visit, deadline: Deadline, car: Car) -> int:
        """The floor of a car with no schedule: its full power, until it has its promised energy."""
        if self._stays.got_kwh(visit) >= deadline.promised_kwh:
            return 0
        self._has_come(self._state.now.steady_s + AWAIT_S)
        return self._stays.top_w(visit, car.port)

    def _urgency(self, paced: Paced) -> tuple[bool, float]:
        """Cars that need all their time go first, and otherwise the earlier deadline does."""
        visit, car, _ = paced
        assert visit.deadline
        ready_s = visit.deadline.ready_s
        left_kwh = float(visit.deadline.promised_kwh) - self._stays.got_kwh(visit)
        charging_s = left_kwh * 3.6e6 / (self._stays.top_w(visit, car.port) * self._stays.uptake(car.port))
        return left_kwh <= 0 or ready_s - self._state.now.wall_s - charging_s > QUARTER_S, ready_s

    def _with_surplus(self, paced: list[Paced], free: list[Car], schedule: Schedule) -> list[Paced]:
        """Raises the caps of cars for which the site's surplus is cheaper than their planned hours."""
        state, stays, export_per_kwh = self._state, self._stays, self._state.rules.tariff.export_per_kwh
        left_w, takers = (state.sunshine.spare_w or 0) - sum(stays.draw_w(car.port) for car in free), {}
        for visit, car, pace in sorted(paced, key=self._urgency):
            plan = schedule.cars.get(visit.id)
            is_cheaper = plan and export_per_kwh is not None and export_per_kwh < plan.dearest_per_kwh
            if plan and is_cheaper and pace in ("waiting", "planned") and not (car.is_stuck or visit.is_held):
                takers[visit.id] = self._taker(visit, car, plan)
            else:
                left_w -= stays.draw_w(car.port)
        caps_w = dict(zip(takers, divide_surplus(left_w, list(takers.values())), strict=True))
        return [
            (visit, car._replace(cap_w=caps_w[visit.id]), "sunshine")
            if caps_w.get(visit.id, 0) > car.cap_w
            else (visit, car, pace)
            for visit, car, pace in paced
        ]

    def _taker(self, visit: Visit, car: Car, plan: CarPlan) -> Taker:
        """Describes the car for the division of the surplus."""
        deadline, stays, state = visit.deadline, self._stays, self._state
        assert deadline and state.rules.tariff.export_per_kwh is not None
        cost_per_kwh = float(state.tariff.span.cost_per_kwh)
        # Against the planned hours, a kWh of surplus gains and a kWh bought now loses.
        gain = plan.dearest_per_kwh - state.rules.tariff.export_per_kwh
        loss = cost_per_kwh - plan.dearest_per_kwh
        is_on = deadline.cap_w != 0 and deadline.pace != "trial"
        is_calm = deadline.switched_s is None or self._has_come(deadline.switched_s + SUN_CALM_S)
        return Taker(
            planned_w=car.cap_w,
            last_w=deadline.cap_w or 0,
            least_w=stays.least_w(car.port),
            most_w=max(int(HEADROOM * stays.top_w(visit, car.port)), car.cap_w),
            uptake=stays.uptake(car.port),
            least_share=max(loss, 0) / (max(loss, 0) + gain),
            may_switch=is_calm or (is_on and deadline.pace != "sunshine"),
        )

    def _record_pace(self, visit: Visit, car: Car, pace: Pace) -> None:
        """Stores the car's pace and cap in its deadline, and the time if it has gone on or off."""
        deadline = visit.deadline
        assert deadline
        # A trial is too short to count as a switch.
        if (pace in ("waiting", "trial")) != (deadline.pace in ("waiting", "trial")) and pace != "trial":
            deadline.switched_s = self._state.now.steady_s
        deadline.pace, deadline.cap_w = pace, None if pace in ("at_once", "trial") else car.cap_w
