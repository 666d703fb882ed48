"""Says when a new schedule is due and what the planner is asked, takes its answer, and watches promises."""

import math
from datetime import UTC, datetime

from stationd.core.deadlines.costs import Costs
from stationd.core.deadlines.deadline import Deadline
from stationd.core.deadlines.history import DAY_S
from stationd.core.deadlines.limits import expected_limits_kw, stuck_until_s
from stationd.core.deadlines.pacing import Pacer
from stationd.core.deadlines.stays import LAST_S, Stays
from stationd.core.dispatcher import Dispatcher
from stationd.core.power.room import Wiring
from stationd.core.visits import Visit
from stationd.messages import Outcome, Pace, PlannedRun, ScheduledCar, Timetable
from stationd.scheduling.hindsight import MONTH_DAYS, PAST_DAYS, needed_peak_kw
from stationd.scheduling.problem import HOUR_S, Problem, Schedule, Steps

RETRY_S = 60
LIMIT_REST_S, LIMIT_STEP = 60, 0.1  # A limit that moves by this share is planned for, at most this often.
# Cars draw a little more than is planned. A plan right up to the month's peak would raise it each time.
PEAK_SLACK_KW, PEAK_SLACK = 0.6, 0.025
SPEED_STEP = 1.15
FEWEST_DAYS = 2
SHORT_KWH, SHORT_SHARE = 0.2, 0.02  # A smaller shortfall is within what a schedule can tell.
FILLING_UP = 0.7  # A car that has slowed to this share of its best is nearly full.
SETTLE_S = 60  # After an outage, chargers and the meter have this long to be heard before an alert.


def _time(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


class Scheduler:
    """At `due_s` the host plans `problem()`, and answers with a `Scheduled` event.

    What is kept here only says when to plan. It is not stored, since a new start plans afresh.
    """

    def __init__(self, dispatcher: Dispatcher, wiring: Wiring) -> None:
        self._dispatcher, self._state, self._wiring = dispatcher, dispatcher.state, wiring
        self.costs = Costs(dispatcher.tariff, dispatcher.calendar)
        self.stays = Stays(dispatcher, wiring)
        self.pacer = Pacer(dispatcher, self.stays)
        self._news_s = self._asked_s = -math.inf
        self._asked_cars: dict[str, object] = {}
        self._asked_limit_w = 0
        self._has_cars = False
        self._needed: tuple[int, float] = -1, 0
        self.notice()
        dispatcher.when_closing = self._on_visit_closed

    # When to plan.

    def due_s(self) -> float:
        """When to plan next: at news, at the schedule's end, or a minute after a failure."""
        state, schedule, now = self._state, self._state.schedule, self._state.now
        if not (self._has_cars and state.connected):
            return math.inf
        if state.has_planner_failed:
            return self._asked_s + RETRY_S
        if not schedule or now.wall_s < schedule.from_s - 1:
            return min(self._news_s, self._asked_s + 1)
        return min(self._news_s, max(now.steady_s + schedule.until_s - now.wall_s + 1e-3, self._asked_s + 1))

    def plan_again(self) -> None:
        self._news_s = min(self._news_s, self._state.now.steady_s)

    def notice(self) -> None:
        """Asks for a schedule if a car or the limit has changed.

        A car that has left can wait for the next one.
        """
        state = self._state
        self._has_cars = any(visit.deadline for visit in state.visits.values())
        if not self._has_cars:
            return
        if any(
            self._asked_cars.get(visit.id) != self._planning_inputs(visit) for visit in state.visits.values()
        ):
            self.plan_again()
        limit_w = state.limit.in_force_w or 0
        if abs(limit_w - self._asked_limit_w) > LIMIT_STEP * max(limit_w, self._asked_limit_w):
            rest_s = LIMIT_REST_S if state.rules.station.grid else 0
            self._news_s = min(self._news_s, self._asked_s + rest_s)

    def _planning_inputs(self, visit: Visit) -> object:
        """All of a car that calls for a new schedule when it changes."""
        if visit.phase == "waiting":
            return visit.phase
        port, deadline = self._dispatcher.port_of(visit), visit.deadline
        top_w, share = deadline.top_w if deadline else None, port.share
        speed = top_w and round(math.log(top_w * self.stays.uptake(port), SPEED_STEP))
        is_put_off = deadline is not None and deadline.pace != "at_once"
        return (
            port.number,
            stuck_until_s(self._state, port) is None,
            speed,
            share.least_w if share else 0,
            is_put_off,
        )

    # The question.

    def limits_kw(self, *, is_sure: bool = False) -> dict[str, Steps]:
        return expected_limits_kw(self._state, self._wiring, self._dispatcher.calendar, is_sure=is_sure)

    def problem(self) -> Problem:
        """The question for the planner.

        Calling this also notes that the present news has been planned for.
        """
        state, now, peak_per_kw = self._state, self._state.now, self._state.rules.tariff.peak_per_kw_month
        self._news_s, self._asked_s, self._asked_limit_w = math.inf, now.steady_s, state.limit.in_force_w or 0
        self._asked_cars = {visit.id: self._planning_inputs(visit) for visit in state.visits.values()}
        present, limits_kw = self.stays.present(), self.limits_kw()
        return Problem(
            now_s=now.wall_s,
            stays=(*present, *(self.stays.expected() if present else ())),
            costs_per_kwh=self.costs.ahead(now.wall_s, now),
            limits_kw=limits_kw,
            # With no history, the month's days are taken to be alike, and to share the peak's cost.
            peak_per_kw=peak_per_kw if len(state.history.curves) >= FEWEST_DAYS else peak_per_kw / MONTH_DAYS,
            peak_period_s=state.rules.tariff.peak_period_s,
            paid_peak_kw=self._paid_peak_kw() if peak_per_kw else 0,
            past=self._past(limits_kw) if peak_per_kw else None,
        )

    def _paid_peak_kw(self) -> float:
        """The peak that costs nothing more: the month's so far, or the one that it will need in any case."""
        state, history, meter = self._state, self._state.history, self._dispatcher.peak_meter
        if self._needed[0] != history.judged_day:
            needed_kw = needed_peak_kw(history.curves, state.rules.tariff.peak_per_kw_month)
            self._needed = history.judged_day, needed_kw
        month_kw = meter.month_kw if meter else 0
        return max(self._needed[1], month_kw - max(PEAK_SLACK_KW, PEAK_SLACK * month_kw))

    def _past(self, limits_kw: dict[str, Steps]) -> Problem | None:
        """The last days as a problem to judge in hindsight, once a day. None if that is not due."""
        state, now = self._state, self._state.now
        if state.history.judged_day == now.wall_s // DAY_S or not state.history.stays:
            return None
        from_s = (now.wall_s // HOUR_S + 1) * HOUR_S - PAST_DAYS * DAY_S
        return Problem(
            now_s=from_s,
            stays=tuple(self.stays.gone(from_s, now.wall_s)),
            costs_per_kwh=self.costs.between(from_s, now.wall_s, now),
            limits_kw={name: ((from_s, max(kw for _, kw in steps)),) for name, steps in limits_kw.items()},
            peak_per_kw=state.rules.tariff.peak_per_kw_month,
        )

    # The answer.

    def take(self, schedule: Schedule | None) -> None:
        """Stores the planner's answer, which is None if it failed, and checks each promise against it."""
        state = self._state
        if schedule is None and not state.has_planner_failed:
            self._dispatcher.alert("planner_failed", None)
        if schedule and schedule.past_curve:
            state.history.add_curve(schedule.past_curve, int(schedule.from_s // DAY_S))
        state.schedule, state.has_planner_failed = schedule, schedule is None
        if state.now.steady_s >= state.link_since_s + SETTLE_S or not self._is_settling():
            for visit in state.visits.values():
                if visit.deadline:
                    self._watch_promise(visit, visit.deadline)

    def _is_settling(self) -> bool:
        """Whether the site's meter or a charger has yet to be heard, so that an alert could be false."""
        state = self._state
        is_meter_awaited = state.rules.station.grid and not state.building.estimates
        return bool(is_meter_awaited) or any(port.state == "offline" for port in state.ports.values())

    def _watch_promise(self, visit: Visit, deadline: Deadline) -> None:
        """Alerts when the car is expected to miss its promise, and clears that when it is not."""
        short_kwh = self._short_kwh(visit, deadline)
        # The threshold halves after an alert, so that a shortfall which hovers around it alerts once.
        threshold_kwh = max(SHORT_KWH, SHORT_SHARE * float(deadline.promised_kwh))
        if short_kwh > (threshold_kwh / 2 if deadline.is_at_risk else threshold_kwh):
            self._alert(visit, deadline)
        else:
            deadline.is_at_risk = False

    def _alert(self, visit: Visit, deadline: Deadline) -> None:
        if not deadline.is_at_risk:
            deadline.is_at_risk = True
            port = None if visit.phase == "waiting" else self._dispatcher.port_of(visit)
            self._dispatcher.alert("deadline_at_risk", port, visit_id=visit.id)

    def _short_kwh(self, visit: Visit, deadline: Deadline) -> float:
        """How much of its promise the car is expected to miss.

        A car that is full or nearly so misses nothing.
        """
        state, lack_kwh = self._state, float(deadline.promised_kwh) - self.stays.got_kwh(visit)
        left_h = max(deadline.left_s(state.now.wall_s) - LAST_S, 0) / HOUR_S
        plan = state.schedule.cars.get(visit.id) if state.schedule else None
        if visit.phase == "waiting":
            return lack_kwh if not left_h else plan.short_kwh if plan else 0
        port = self._dispatcher.port_of(visit)
        if port.share and port.share.flow.is_alerted:
            return lack_kwh
        is_asleep = port.share and port.share.appetite and port.share.appetite.is_asleep
        if (
            visit.phase == "stopping"
            or is_asleep
            or lack_kwh <= self.stays.unattended_kwh(port, deadline)
            or (deadline.top_w or math.inf) < FILLING_UP * deadline.best_w
        ):
            return 0
        most_kw = self.stays.top_w(visit, port) * self.stays.uptake(port) / 1000
        # A schedule leaves the reserve unused, though the car can have it.
        reserve_kwh = (
            min(most_kw, (state.limit.in_force_w or 0) / 1000) * self.stays.reserve_s(deadline) / HOUR_S
        )
        return max(lack_kwh - most_kw * left_h, plan.short_kwh - reserve_kwh if plan else 0)

    def _on_visit_closed(self, visit: Visit, outcome: Outcome) -> None:
        """Alerts if the visit was cut short of its promise, and adds its stay to the history."""
        deadline, was_there = visit.deadline, self._dispatcher.places.sure_port_of(visit.id) is not None
        is_cut_short = outcome in ("interrupted", "expired") or (outcome == "no_show" and was_there)
        if deadline and is_cut_short and float(deadline.promised_kwh - visit.energy_kwh) > SHORT_KWH:
            self._alert(visit, deadline)
        if stay := self.stays.past(visit):
            self._state.history.add(stay, self._state.now.wall_s)

    # What others are told.

    def timetable(self) -> Timetable:
        state, cars = self._state, []
        for visit in state.visits.values():
            if deadline := visit.deadline:
                plan = state.schedule.cars.get(visit.id) if state.schedule else None
                runs = plan.runs if plan and deadline.pace != "at_once" else ()
                cars.append(
                    ScheduledCar(
                        id=visit.id,
                        port=None if visit.phase == "waiting" else visit.legs[-1].port,
                        state=self._shown_pace(visit, deadline),
                        ready_by=_time(deadline.ready_s),
                        ready_kwh=deadline.promised_kwh,
                        at_risk=deadline.is_at_risk,
                        hurried=deadline.is_hurried,
                        runs=tuple(PlannedRun(_time(r.from_s), _time(r.to_s), r.power_kw) for r in runs),
                    )
                )
        return Timetable(tuple(cars))

    def _shown_pace(self, visit: Visit, deadline: Deadline) -> Pace:
        """The pace to publish. A trial that has no power yet is shown as waiting."""
        is_seated = deadline.pace == "trial" and visit.phase != "waiting"
        is_unpowered = is_seated and not self._dispatcher.granted_kw(self._dispatcher.port_of(visit))
        return "waiting" if is_unpowered else deadline.pace

    @property
    def planned_kw(self) -> float:
        """What the cars should be drawing now: as planned, or as granted for those that are not put off."""
        total_w = 0.0
        for visit in self._state.visits.values():
            if visit.phase in ("called", "charging") and (share := self._dispatcher.port_of(visit).share):
                port = self._dispatcher.port_of(visit)
                cap_w = visit.deadline.cap_w if visit.deadline else None
                power_w = min(share.granted_w if cap_w is None else cap_w, self.stays.top_w(visit, port))
                total_w += power_w * self.stays.uptake(port)
        return total_w / 1000
