"""Configured beside learned values, with the evidence behind each."""

import math

from msgspec import Struct
from msgspec.structs import asdict

from stationd.core.learning import energy_demand, service_time
from stationd.core.learning.arrival_rate import WARM_UP_S
from stationd.core.learning.evidence import Measured
from stationd.core.learning.trials import MOST_STEP
from stationd.core.planning import configured_demand
from stationd.core.station import Station

_GUESS_REPLACED = (
    "too few cars came at the high price that the settings imply, so a first guess nearer to your own price "
    "is in use. Check drivers.traffic_elasticity and arrivals_per_hour"
)


class Estimate(Struct):
    configured: float
    learned: float  # in force: the configured value until the evidence says otherwise
    cars: float  # the evidence, in which an old car counts for less than one
    note: str


class Lessons(Struct):
    arrivals_per_hour: Estimate  # for this hour, at the observed price
    energy_kwh: Estimate  # of the average driver, at `usual_price_per_kwh`
    elasticity_per_kwh: Estimate
    energy_cv: Estimate
    port_power_kw: Estimate
    changeover_s: Estimate
    usual_price_per_kwh: float
    trial_price_ratio: float  # the posted price over the best one
    # A daemon of an earlier release sends none of these.
    traffic_elasticity: Estimate | None = None
    at_max_rise: bool = False
    advice: str = ""

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: value for name, value in asdict(self).items() if isinstance(value, Estimate)}


def _estimate(configured: float, learned: float, cars: float, lack: str | None, remark: str = "") -> Estimate:
    """`lack` says why the first guess still stands, and is shown in place of `remark` while it does."""
    note = f"first guess: {lack}" if lack and learned == configured else remark
    return Estimate(configured, learned, round(cars, 1), note)


def _timed(configured: float, learned: float, cars: float) -> Estimate:
    return _estimate(
        configured, learned, cars, "too little evidence" if cars < service_time.LEAST_VISITS else None
    )


def _trial_price_ratio(station: Station) -> float:
    plan = station.state.plan
    if not (plan and plan.solution.price_per_kwh and plan.solution.usual_price_per_kwh):
        return 1.0
    caution = plan.plan_request.problem.caution
    return (
        plan.solution.price_per_kwh
        / plan.solution.usual_price_per_kwh
        * (1 - (caution.discount if caution else 0))
    )


def _energy_notes(response: Measured | None) -> tuple[str | None, str]:
    """What evidence is lacking, if any, and a remark on what was found."""
    if response is None or response.error > max(0.3 * response.value, 0.3):
        return "prices have varied too little to tell", ""
    return (
        None,
        f"a price 1% higher sold {response.value:z.2f}% less a visit, give or take {2 * response.error:.2f}",
    )


def _traffic_notes(station: Station, price_per_kwh: float) -> tuple[str | None, str]:
    """What evidence is lacking, if any, and a remark on what was found."""
    if (response := station.state.learned.traffic_response.measured()) is None:
        why = "no prices have been tried yet"
        if not station.learner.explores:
            why = "these settings allow no trials"
        elif station.state.rules.pricing.step > 2 * MOST_STEP * price_per_kwh > 0:
            why = "pricing.step is too coarse for trials"
        return why, f"inferred, since {why}"
    return (
        None,
        f"a price 1% higher lost {response.value:z.1f}% of the cars, give or take {2 * response.error:.1f}",
    )


def _advice(station: Station) -> tuple[bool, str]:
    """Whether the price is at its bound, and what the owner should know."""
    guard, plan = station.state.learned.guard, station.state.plan
    percent = station.state.rules.learning.max_rise_percent
    if guard.stage in ("back", "hold"):
        return False, (
            f"traffic fell after the price rose, so it has gone back for {guard.periods_left} more weeks "
            "or longer. If you know of another cause, a new learning.reset starts afresh"
        )
    caution = station.plan_request.problem.caution
    if (
        caution
        and caution.rise >= caution.most_rise
        and (guard.wants_more or (plan and plan.solution.held_down))
    ):
        return True, (
            f"drivers seem to accept more, but the price is at its bound of {percent:g}% over that of "
            "the first guess. "
            "Trials miss drivers who leave slowly; to go higher, raise learning.max_rise_percent"
        )
    return False, ""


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
    too_few = None if buying.fitted_visits >= energy_demand.LEAST_VISITS else "too little evidence"
    at_max_rise, advice = _advice(station)
    if learner.price.elasticity.is_guess_replaced:
        advice = _GUESS_REPLACED + (advice and f". Now {advice}")
    return Lessons(
        _estimate(
            configured_rate := station.calendar.arrivals_per_hour(state.now.wall_s),
            learner.corrected_rate(configured_rate, traffic.factor),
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
            buying.pooled_variation().weight,
            *_energy_notes(buying.response),
        ),
        _estimate(drivers.energy_cv, problem.energy_cv, visits, too_few),
        _timed(site.port_power_kw, learner.port_power_kw, learned.service_time.charging.weight),
        _timed(site.changeover_s, learner.changeover_s, learned.service_time.changing.weight),
        usual_price_per_kwh=price_per_kwh,
        trial_price_ratio=_trial_price_ratio(station),
        traffic_elasticity=_estimate(
            drivers.traffic_elasticity,
            problem.demand.traffic_elasticity,
            learned.traffic_response.tried_cars,
            *_traffic_notes(station, price_per_kwh),
        ),
        at_max_rise=at_max_rise,
        advice=advice,
    )
