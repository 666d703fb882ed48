"""Decides what counts as evidence, and puts what was learned into the solver's problem.

Whatever the plan request depends on is stored, and changes only in `review` and `reconfigure`, after which
the station asks again. So the request is the same whether or not the process was restarted in between.
"""

import math
from statistics import fmean

from msgspec.structs import replace

from stationd.core.calendar import Calendar
from stationd.core.events import Arrived, Planned, PlanRequest
from stationd.core.learning.arrival_rate import WARM_UP_S, ArrivalRate
from stationd.core.learning.demand import Buying
from stationd.core.learning.evidence import HOUR_S, clip
from stationd.core.learning.memory import Learned, Quarter
from stationd.core.learning.service_time import ServiceTime
from stationd.core.learning.trials import Trials
from stationd.core.planning import configured_demand
from stationd.core.ports import OUT_OF_ORDER
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import Outcome
from stationd.model.demand import Demand
from stationd.model.problem import Problem
from stationd.settings.rules import Rules

_QUARTER_S, _SLACK_S = 900, 0.01
_YEAR_2000_S = 946_684_800  # a clock that shows less has not been set
_MOST_CARS_PER_HOUR = 1e9


def _guesses(rules: Rules) -> tuple[object, object, object]:
    """What each of traffic, demand and service time starts from."""
    drivers, site = rules.drivers, rules.station
    return (
        (drivers.arrivals_per_hour, site.timezone),
        (configured_demand(drivers), drivers.energy_cv),
        (site.port_power_kw, site.changeover_s),
    )


def reconfigure(state: State, rules: Rules) -> None:
    """An operator who changes a first guess knows something new, so that part starts afresh."""
    old, learned = state.rules, state.learned
    if rules.learning.reset not in (None, old.learning.reset):
        state.learned = Learned()
    else:
        traffic, demand, service_time = (a != b for a, b in zip(_guesses(old), _guesses(rules), strict=True))
        if traffic:
            learned.arrival_rate, learned.quarter = ArrivalRate(), None
        if demand:
            learned.buying, learned.trials = Buying(), Trials()
        if service_time:
            learned.service_time = ServiceTime()
    state.rules = rules


class Learner:
    def __init__(self, state: State, calendar: Calendar) -> None:
        self._state, self._learned, self._calendar = state, state.learned, calendar
        rules = state.rules
        self.enabled = rules.learning.enabled
        # A pinned gate suits one price, and the solver takes long over each other one.
        self.explores = (
            self.enabled
            and rules.learning.explore
            and rules.pricing.fixed_price_per_kwh is None
            and rules.admission.pin is None
        )
        rate = rules.drivers.arrivals_per_hour
        rates = rate.values() if isinstance(rate, dict) else [rate]
        # No factor could raise a guess of no cars at all.
        self._least_rate = 0.03 * fmean(min(each, _MOST_CARS_PER_HOUR) for each in rates) or 0.1
        self._follow_service_time()

    def _follow_service_time(self) -> None:
        """Sets what promised waits assume."""
        service_time = self._learned.service_time if self.enabled else ServiceTime()
        self.port_power_kw, self.changeover_s = service_time.in_force(self._state.rules.station)
        self.share_after = service_time.share_after

    # What the plan uses. These change nothing.

    def _guessed_rate(self, wall_s: float) -> float:
        return clip(self._calendar.arrivals_per_hour(wall_s), self._least_rate, _MOST_CARS_PER_HOUR)

    def corrected(self, problem: Problem, wall_s: float) -> Problem:
        if not self.enabled:
            return problem
        learned, soon = self._learned, wall_s < self._state.now.wall_s + HOUR_S
        factor = learned.arrival_rate.factor_at(self._calendar.local(wall_s), soon=soon)
        if factor < 1:
            problem = replace(problem, arrivals_per_hour=float(f"{problem.arrivals_per_hour * factor:.3g}"))
        elif factor > 1:
            problem = replace(problem, arrivals_per_hour=float(f"{self._guessed_rate(wall_s) * factor:.3g}"))
        power_kw, changeover_s = learned.service_time.planned or (problem.port_power_kw, problem.changeover_s)
        cv = learned.buying.energy_cv
        return replace(
            problem,
            port_power_kw=power_kw,
            changeover_s=changeover_s,
            demand=learned.buying.curve or problem.demand,
            energy_cv=problem.energy_cv if cv is None else cv,
        )

    def plan_request(self, plain: PlanRequest) -> PlanRequest:
        return self._learned.trials.plan_request(plain) if self.explores else plain

    # The passing of time.

    @property
    def due_s(self) -> float:
        """Just after the quarter-hour, so that the tariff's tick on the hour serves both."""
        quarter = self._learned.quarter
        return quarter.end_s + _SLACK_S if quarter else math.inf

    @property
    def is_due(self) -> bool:
        return self._state.now.steady_s >= self.due_s - 2 * _SLACK_S

    def review(self) -> bool:
        """Call when due, and when hearing or learning starts or stops. True if the request has changed."""
        learned, local = self._learned, self._calendar.local(self._state.now.wall_s)

        def in_force() -> tuple[object, ...]:
            buying, trials, factor = (
                learned.buying,
                learned.trials,
                learned.arrival_rate.factor_at(local, soon=True),
            )
            return (
                factor,
                learned.service_time.planned,
                buying.curve,
                buying.energy_cv,
                trials.side,
                trials.discounts,
            )

        before = in_force()
        self._next_quarter()
        return in_force() != before

    def _next_quarter(self) -> None:
        learned, now, last = self._learned, self._state.now, self._learned.quarter
        if last:
            self._close(last)
        learned.quarter = None
        if not (self.enabled and self._state.connected):
            return
        if last is None or now.steady_s > last.end_s + _QUARTER_S:
            learned.hearing_since_s = now.steady_s
            learned.service_time.clearing.clear()
            if last or now.steady_s > learned.heard_until_s + HOUR_S:
                learned.arrival_rate.forget_rush()
        wall_s = now.wall_s + 1  # we may be a moment early
        learned.quarter = Quarter(now, now.steady_s + 1 + _QUARTER_S - wall_s % _QUARTER_S)
        if learned.heard_s >= WARM_UP_S:
            self._adopt(wall_s)

    def _close(self, quarter: Quarter) -> None:
        learned, now = self._learned, self._state.now
        heard_s = now.steady_s - quarter.start.steady_s
        if not 0 < heard_s <= 2 * _QUARTER_S:
            return  # a timer this late means that the process stood still
        wall_s = quarter.start.wall_s + min(heard_s, _QUARTER_S) / 2
        dated = wall_s > _YEAR_2000_S and abs(now.wall_s - quarter.start.wall_s - heard_s) < 60
        guessed, plan = self._guessed_rate(wall_s) * heard_s / HOUR_S, self._state.plan
        learned.heard_s, learned.heard_until_s = learned.heard_s + heard_s, now.steady_s
        learned.buying.age(heard_s)
        if self.explores and plan and plan.solution.open and self._some_port_works():
            if quarter.cars and learned.trials.discounts and not learned.trials.cars:
                learned.arrival_rate = ArrivalRate()  # the silence was the price's doing
            learned.trials.listen(heard_s, quarter.cars, guessed)
        if quarter.cars and learned.turnout < 0.5:
            learned.arrival_rate.forget_rush()  # most of these cars do not exist
        else:
            learned.arrival_rate.take(
                self._calendar.local(wall_s), heard_s, quarter.cars, guessed, dated=dated
            )

    def _some_port_works(self) -> bool:
        return any(port.state not in OUT_OF_ORDER for port in self._state.ports.values())

    def _adopt(self, wall_s: float) -> None:
        learned, rules = self._learned, self._state.rules
        learned.arrival_rate.factor = learned.arrival_rate.factor_at(self._calendar.local(wall_s), soon=True)
        learned.service_time.review(rules.station)
        if learned.buying.fit_is_due:
            curve = configured_demand(rules.drivers)
            top, elasticity = (
                clip(x, 1e-12, 1e12) for x in (curve.max_price_per_kwh, curve.elasticity_per_kwh)
            )
            guess = Demand(top, elasticity, curve.battery_kwh)
            learned.buying.fit(guess, rules.drivers.energy_cv, explore=self.explores)
        learned.trials.choose_side(learned.buying, learned.heard_s, wall_s)

    # The evidence.

    def planned(self, answer: Planned, plain: PlanRequest) -> Planned | None:
        """The plan to put in force, if any."""
        return self._learned.trials.to_post(answer, plain) if self.explores else answer

    def arrived(self, arrival: Arrived) -> None:
        """Not for one that has expired. One that the broker held for us came while we were not counting."""
        learned = self._learned
        if learned.quarter and self._state.now.steady_s - arrival.age_s >= learned.hearing_since_s:
            learned.quarter.cars += 1

    def closing(self, visit: Visit, outcome: Outcome) -> None:
        state, learned = self._state, self._learned
        if not learned.quarter or not visit.legs:
            return
        learned.turnout += 0.15 * ((outcome != "no_show") - learned.turnout)
        leg, battery_kwh = visit.legs[-1], state.rules.drivers.battery_kwh
        energy_kwh, now_s = float(leg.energy_kwh), state.now.steady_s
        # A fault shows as a visit back in the queue, an earlier leg with energy, or a port out of order.
        undisturbed = (
            visit.queued_s is None
            and leg.energy_kwh == visit.energy_kwh
            and state.ports[leg.port].state not in OUT_OF_ORDER
        )
        if not (
            undisturbed and leg.final and leg.started_s is not None and 0 < energy_kwh < 1.2 * battery_kwh
        ):
            return
        # `greedy` lets large requests wait longer than small ones, so those who waited are no fair sample.
        fair = not visit.wait_s or state.rules.admission.policy != "greedy"
        if visit.chose_energy and fair and visit.price_per_kwh > 0:
            learned.buying.take(
                float(visit.price_per_kwh), min(energy_kwh, battery_kwh), visit.arrived_wall_s
            )
        timed = leg.called_s >= learned.hearing_since_s
        if timed and learned.service_time.charged(state.rules.station, energy_kwh, now_s - leg.started_s):
            learned.service_time.clearing[leg.port] = leg.started_s - leg.called_s, now_s
            self._follow_service_time()

    def reported(self, number: int) -> None:
        """After a port's report has been acted on."""
        service_time, port = self._learned.service_time, self._state.ports.get(number)
        if number not in service_time.clearing or not self._learned.quarter:
            return
        if port and port.state == "available":
            service_time.cleared(self._state.rules.station, number, self._state.now.steady_s)
            self._follow_service_time()
        elif not port or port.state not in ("finished", "occupied"):
            del service_time.clearing[number]
