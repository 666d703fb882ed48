"""Configured beside learned values, with the evidence behind each."""

import math

from msgspec import Struct
from msgspec.structs import asdict

from stationd.core.learning import demand, service_time
from stationd.core.learning.arrival_rate import WARM_UP_S
from stationd.core.learning.memory import Learned
from stationd.core.planning import configured_demand
from stationd.core.station import Station


class Estimate(Struct):
    configured: float
    learned: float  # in force: the configured value until the evidence says otherwise
    cars: float  # behind it; an old one counts for less than one
    note: str


class Lessons(Struct):
    arrivals_per_hour: Estimate  # for this hour
    energy_kwh: Estimate  # of the average driver, at `usual_price_per_kwh`
    elasticity_per_kwh: Estimate
    energy_cv: Estimate
    port_power_kw: Estimate
    changeover_s: Estimate
    usual_price_per_kwh: float
    trial_price_ratio: float  # the posted price over the best one

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: value for name, value in asdict(self).items() if isinstance(value, Estimate)}


def _estimate(configured: float, learned: float, cars: float, lack: str | None, remark: str = "") -> Estimate:
    note = f"first guess: {lack}" if lack and learned == configured else remark
    return Estimate(configured, learned, round(cars, 1), note)


def _timed(configured: float, learned: float, cars: float) -> Estimate:
    return _estimate(
        configured, learned, cars, "too little evidence" if cars < service_time.LEAST_VISITS else None
    )


def _trial_price_ratio(station: Station) -> float:
    plan, best = station.state.plan, station.state.learned.trials.best
    if not (
        plan
        and best
        and station.learner.explores
        and plan.plan_request.problem.pricing.fixed_price_per_kwh is not None
    ):
        return 1.0
    tried, usual = plan.solution.price_per_kwh, best.solution.price_per_kwh
    return tried / usual if tried is not None and usual else 1.0


def _slope_notes(learned: Learned) -> tuple[str | None, str]:
    error = learned.buying.slope_error
    if error is None or error > 0.3:
        return "prices have varied too little to tell", ""
    return None, f"within {max(2 * error, 0.01):.0%}"


def lessons(station: Station) -> Lessons | None:
    if not station.learner.enabled:
        return None
    state, learner = station.state, station.learner
    site, drivers, learned = state.rules.station, state.rules.drivers, state.learned
    traffic, buying, problem = learned.arrival_rate, learned.buying, station.plan_request.problem
    guess, visits = configured_demand(drivers), buying.level.weight
    price_per_kwh = (
        math.exp(buying.level.x) if visits else (state.plan and state.plan.solution.price_per_kwh) or 0
    )
    too_soon = "too soon to tell" if traffic.heard_s < WARM_UP_S else None
    too_few = None if buying.fitted_visits >= demand.LEAST_VISITS else "too little evidence"
    return Lessons(
        _estimate(
            station.calendar.arrivals_per_hour(state.now.wall_s),
            problem.arrivals_per_hour,
            sum(traffic.came),
            too_soon,
            "" if too_soon or traffic.rush == 1 else "a rush" if traffic.rush > 1 else "a lull",
        ),
        _estimate(
            guess.energy_kwh(price_per_kwh),
            problem.demand.energy_kwh(price_per_kwh),
            visits,
            too_few,
            f"at a price of {price_per_kwh:.3g}" if price_per_kwh else "",
        ),
        _estimate(
            guess.elasticity_per_kwh,
            problem.demand.elasticity_per_kwh,
            buying.within().weight,
            *_slope_notes(learned),
        ),
        _estimate(drivers.energy_cv, problem.energy_cv, visits, too_few),
        _timed(site.port_power_kw, learner.port_power_kw, learned.service_time.charging.weight),
        _timed(site.changeover_s, learner.changeover_s, learned.service_time.changing.weight),
        usual_price_per_kwh=price_per_kwh,
        trial_price_ratio=_trial_price_ratio(station),
    )
