"""Decides what counts as evidence, and puts what was learned into the solver's problem.

Whatever the plan request depends on is stored, and changes only in `review` and `reconfigure`, after which
the station asks again. So the request is the same whether or not the process was restarted in between.
"""

import math
from datetime import datetime

from msgspec.structs import replace

from stationd.core import outlook
from stationd.core.calendar import MOST_RATE, QUARTER_S, Calendar
from stationd.core.dates import YEAR_2000_S
from stationd.core.events import Arrived, PlanRequest
from stationd.core.learning.arrival_rate import WARM_UP_S, ArrivalRate
from stationd.core.learning.energy_demand import EnergyDemand
from stationd.core.learning.evidence import HOUR_S, clip
from stationd.core.learning.memory import Learned, Quarter
from stationd.core.learning.price_guard import PriceGuard
from stationd.core.learning.price_learner import PriceLearner
from stationd.core.learning.service_time import ServiceTime
from stationd.core.learning.speeds import Speeds
from stationd.core.learning.traffic_response import TrafficResponse
from stationd.core.planning import configured_demand, configured_problem, first_offer
from stationd.core.ports import OUT_OF_ORDER
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import Outcome
from stationd.settings.rules import Rules

_SLACK_S = 0.01
_FIRST_FILLS = 3  # The plan's energy weighs as much as this many fills, and fades as real ones come.
_KEEP_FILLS = 0.99  # An old fill keeps this share of its weight with each new one.
_TEST_CHARGE_KWH = 2  # A smaller fill is a test or a false start, and says nothing of the drivers.


def _guesses(rules: Rules) -> tuple[object, object, object]:
    """What each of traffic, demand and service time starts from."""
    drivers, site = rules.drivers, rules.station
    return (
        (drivers.arrivals_per_hour, site.timezone),
        (configured_demand(drivers), drivers.energy_cv),
        (site.port_power_kw, site.changeover_s),
    )


def reconfigure(state: State, rules: Rules) -> None:
    """An owner who changes a first guess knows something new, so that part starts afresh."""
    old, learned = state.rules, state.learned
    if rules.learning.reset not in (None, old.learning.reset):
        state.learned = Learned()
    else:
        traffic, demand, service_time = (a != b for a, b in zip(_guesses(old), _guesses(rules), strict=True))
        if demand:
            if learned.traffic_response.elasticity is not None or old.drivers.traffic_elasticity:
                traffic = True  # The counts of cars were corrected for the price by the old elasticity.
            learned.buying, learned.traffic_response, learned.trial = EnergyDemand(), TrafficResponse(), 0.0
        if traffic:
            learned.arrival_rate, learned.quarter = ArrivalRate(), None
        if demand or traffic:
            learned.guard = PriceGuard()
        if service_time:
            learned.service_time, learned.speeds = ServiceTime(), Speeds()
    state.rules = rules


class Learner:
    def __init__(self, state: State, calendar: Calendar) -> None:
        self._state, self._learned, self._calendar = state, state.learned, calendar
        rules = state.rules
        self.enabled, self._has_ratings = rules.learning.enabled, rules.station.has_ratings
        # A pinned gate suits one price, and the solver takes long over each other one.
        self.explores = (
            self.enabled
            and rules.learning.explore
            and rules.pricing.fixed_price_per_kwh is None
            and rules.admission.pin is None
        )
        self._configured = configured_problem(rules, energy_cost_per_kwh=0, arrivals_per_hour=0)
        self.price = PriceLearner(state, explores=self.explores)
        self._follow_evidence()
        self._follow_service_time()

    def _follow_service_time(self) -> None:
        """Sets what promised waits assume."""
        service_time = self._learned.service_time if self.enabled else ServiceTime()
        self.port_power_kw, self.changeover_s = service_time.in_force(self._state.rules.station)
        self.share_after = service_time.share_after

    # The plan uses these, and they change nothing that is stored.

    def _guessed_rate(self, rate: float) -> float:
        return clip(rate, self._calendar.least_rate, MOST_RATE)

    def _follow_evidence(self) -> None:
        """Sets the plan's problem, but for the cost and the arrival rate."""
        learned, problem = self._learned, self._configured
        if self.enabled:
            power_kw, changeover_s = learned.service_time.planned or (
                problem.port_power_kw,
                problem.changeover_s,
            )
            cv = learned.buying.energy_cv
            problem = replace(
                problem,
                port_power_kw=power_kw,
                changeover_s=changeover_s,
                demand=self.price.elasticity.demand,
                energy_cv=problem.energy_cv if cv is None else cv,
                caution=self.price.caution(),
            )
        self.problem = problem

    @property
    def fill_kwh(self) -> float:
        """What a driver with no target takes. The plan's energy stands in for the first few."""
        state, (visits, total_kwh) = self._state, self._learned.fills if self.enabled else (0, 0)
        planned_kwh = (state.plan and state.plan.solution.energy_kwh) or first_offer(state.rules)[1]
        weight = max(_FIRST_FILLS - visits / 4, 0)
        return (total_kwh + weight * planned_kwh) / (visits + weight)

    def power_kw_at(self, max_power_kw: float | None) -> float:
        """The mean power of a charge at a port with this rating."""
        if not self._has_ratings:
            return self.port_power_kw
        rating_w, guess_kw = self._rating(max_power_kw)
        return self._learned.speeds.power_kw(rating_w, guess_kw) if self.enabled else guess_kw

    def _rating(self, max_power_kw: float | None) -> tuple[int, float]:
        """The rating in watts, which is its key in `Speeds`, and the first guess of the power there."""
        guess_kw = min(self._state.rules.station.port_power_kw, max_power_kw or math.inf)
        return round(1000 * (max_power_kw or 0)), guess_kw

    def slowing(self, stage: int) -> float:
        return self._learned.speeds.slowing(stage) if self.enabled else 1

    def stay(self, power_kw: float | None = None) -> outlook.Stay:
        problem, (_, energy_kwh) = self.problem, self._state.last_offer or first_offer(self._state.rules)
        power_kw = problem.port_power_kw if power_kw is None else power_kw
        return outlook.stay(energy_kwh / power_kw * HOUR_S, problem.changeover_s, problem.energy_cv)

    def factor(self, traffic: outlook.Traffic, local: datetime, *, soon: bool = True) -> float:
        """The learned arrival rate over that of the settings. A present rush counts only if `soon`."""
        learned, midnight = self._learned.arrival_rate, 24 * local.weekday()
        if not self.enabled:
            return 1
        pattern = sum(share * learned.pattern[(midnight + hour) % 168] for hour, share in traffic.hours)
        return learned.factor_for(pattern, traffic.soon * soon)

    def usual_rate(self, local: datetime) -> float:
        """The arrivals per hour that are usual at this very time, with no rush and no look ahead."""
        learned, rate = self._learned.arrival_rate, self._calendar.rate_at(local)
        return self.corrected_rate(
            rate, learned.factor_for(learned.pattern_at(local), 0) if self.enabled else 1
        )

    def crowding(self, stay: outlook.Stay, local: datetime) -> float | None:
        learned = self._learned.arrival_rate
        pattern = learned.pattern if self.enabled and learned.heard_s >= WARM_UP_S else outlook.NO_PATTERN
        return outlook.crowding(self._calendar, stay, local, self._configured.ports, pattern)

    def corrected_rate(self, rate: float, factor: float) -> float:
        if factor == 1:
            return rate
        return float(f"{(self._guessed_rate(rate) if factor > 1 else rate) * factor:.3g}")

    def with_trial(self, request: PlanRequest) -> PlanRequest:
        caution, trial = request.problem.caution, self._learned.trial
        if not (caution and trial and self.explores):
            return request
        return replace(request, problem=replace(request.problem, caution=replace(caution, trial=trial)))

    # The passing of time.

    @property
    def due_s(self) -> float:
        """The review is just after the quarter-hour, so that the tariff's tick on the hour serves both."""
        quarter = self._learned.quarter
        return quarter.end_s + _SLACK_S if quarter else math.inf

    @property
    def is_due(self) -> bool:
        return self._state.now.steady_s >= self.due_s - 2 * _SLACK_S

    def review(self) -> None:
        """Takes in the last quarter-hour. Call it when due, and when hearing or learning starts or stops."""
        self._next_quarter()
        self._follow_evidence()
        if self._learned.quarter:
            local = self._calendar.local(self._state.now.wall_s + 1)
            self._learned.arrival_rate.factor = self.factor(
                outlook.traffic(self._calendar, self.stay(), local), local
            )

    def _next_quarter(self) -> None:
        learned, now, last = self._learned, self._state.now, self._learned.quarter
        if last:
            self._close(last)
        learned.quarter = None
        if not (self.enabled and self._state.connected):
            return
        if last is None or now.steady_s > last.end_s + QUARTER_S:
            learned.hearing_since_s = now.steady_s
            learned.service_time.clearing.clear()
            if last or now.steady_s > learned.heard_until_s + HOUR_S:
                learned.arrival_rate.forget_rush()
        wall_s = now.wall_s + 1  # The timer may be a moment early.
        learned.quarter = Quarter(now, now.steady_s + 1 + QUARTER_S - wall_s % QUARTER_S)
        if learned.heard_s >= WARM_UP_S:
            learned.service_time.review(self._state.rules.station)
            self.price.review(wall_s)

    def _close(self, quarter: Quarter) -> None:
        learned, now = self._learned, self._state.now
        heard_s = now.steady_s - quarter.start.steady_s
        if not 0 < heard_s <= 2 * QUARTER_S:
            return  # A timer this late means that the process stood still.
        wall_s = quarter.start.wall_s + min(heard_s, QUARTER_S) / 2
        dated = wall_s > YEAR_2000_S and abs(now.wall_s - quarter.start.wall_s - heard_s) < 60
        local, plan = self._calendar.local(wall_s), self._state.plan
        guessed = self._guessed_rate(self._calendar.rate_at(local)) * heard_s / HOUR_S
        learned.heard_s, learned.heard_until_s = learned.heard_s + heard_s, now.steady_s
        learned.buying.age(heard_s)
        if quarter.cars and learned.turnout < 0.5:
            learned.arrival_rate.forget_rush()  # Most called cars never came, so these arrivals are not real.
            return
        price_per_kwh = plan.solution.price_per_kwh if plan else None
        if plan and plan.solution.open and self._state.without_ports_since_s is None:
            self.price.watch_for_silence(heard_s, quarter.cars, guessed, self._calendar.arrivals_a_day)
            self.price.take(plan, heard_s, quarter.cars, guessed, learned.arrival_rate.pattern_at(local))
        share = 1 if price_per_kwh is None else self.price.elasticity.traffic_share(price_per_kwh)
        learned.arrival_rate.take(local, heard_s, quarter.cars, guessed * share, dated=dated)

    # The evidence.

    def arrived(self, arrival: Arrived) -> None:
        """Counts an arrival that has not expired, unless the broker held it while nothing was counted."""
        learned = self._learned
        if learned.quarter and self._state.now.steady_s - arrival.age_s >= learned.hearing_since_s:
            learned.quarter.cars += 1

    def closing(self, visit: Visit, outcome: Outcome) -> None:
        """Learns from a visit that is about to be billed, if it ran without a fault to a closing reading."""
        state, learned = self._state, self._learned
        if not learned.quarter or not visit.legs:
            return
        learned.turnout += 0.15 * ((outcome != "no_show") - learned.turnout)
        leg, battery_kwh = visit.legs[-1], state.rules.drivers.battery_kwh
        energy_kwh = float(leg.energy_kwh)
        # A fault shows as a visit back in the queue, an earlier leg with energy, or a port out of order.
        undisturbed = (
            visit.phase != "waiting"
            and leg.shown_kwh == energy_kwh
            and leg.energy_kwh == visit.energy_kwh
            and state.ports[leg.port].state not in OUT_OF_ORDER
        )
        if not (
            undisturbed and leg.final and leg.started_s is not None and 0 < energy_kwh < 1.2 * battery_kwh
        ):
            return
        if visit.fills:
            if energy_kwh < min(_TEST_CHARGE_KWH, self.fill_kwh / 4):
                return
            learned.fills = _KEEP_FILLS * learned.fills[0] + 1, _KEEP_FILLS * learned.fills[1] + energy_kwh
        # `greedy` lets large requests wait longer than small ones, so those who waited are no fair sample.
        fair = not visit.wait_s or state.rules.admission.policy != "greedy"
        if visit.chose_energy and fair and visit.price_per_kwh > 0:
            learned.buying.take(
                float(visit.price_per_kwh),
                min(energy_kwh, battery_kwh),
                self._calendar.local(visit.arrived_wall_s),
            )
        self._time_charge(visit, energy_kwh, leg.started_s)

    def _time_charge(self, visit: Visit, energy_kwh: float, started_s: float) -> None:
        state, learned, leg, now_s = self._state, self._learned, visit.legs[-1], self._state.now.steady_s
        # Neither a schedule nor a passing limit from outside says anything of the cars.
        is_held_back = visit.deadline or state.limit.was_lowered_since(leg.called_s)
        if leg.called_s < learned.hearing_since_s or is_held_back:
            return
        if self._has_ratings:
            rating = self._rating(state.rules.station.equipment_of(leg.port).max_power_kw)
            learned.speeds.charged(*rating, energy_kwh, now_s - started_s)
        for stage, (at_s, left_s) in leg.forecasts_s.items():
            learned.speeds.took(stage, left_s, now_s - at_s)
        if learned.service_time.charged(state.rules.station, energy_kwh, now_s - started_s):
            learned.service_time.clearing[leg.port] = started_s - leg.called_s, now_s
            self._follow_service_time()

    def reported(self, number: int) -> None:
        """Times the end of a changeover. Call it after a port's report has been acted on."""
        service_time, port = self._learned.service_time, self._state.ports.get(number)
        if number not in service_time.clearing or not self._learned.quarter:
            return
        if port and port.state == "available":
            service_time.cleared(self._state.rules.station, number, self._state.now.steady_s)
            self._follow_service_time()
        elif not port or port.state not in ("finished", "occupied"):
            del service_time.clearing[number]
