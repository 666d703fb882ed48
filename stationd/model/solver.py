"""The best price and admission rule: chosen from rough tables, then predicted with care."""

import math
from functools import lru_cache

from msgspec.structs import replace

from stationd.model.demand import Demand
from stationd.model.offers import Prices, visits
from stationd.model.problem import Caution, Problem, Solution
from stationd.model.rush import solve_rush
from stationd.model.search import Choice, best_choice, choice_at
from stationd.model.spread import Shape
from stationd.model.waits import Rule, Traffic, predict

CLOSED = Solution(open=False)


def solve(problem: Problem) -> Solution:
    """Pure: what is cached changes the time taken, never the answer."""
    admission = problem.admission
    has_set_gate = admission.policy == "joap" and (admission.pin or admission.tau != "auto")
    if problem.crowding and problem.ports and not has_set_gate:
        return solve_rush(within_reason(problem), solve)
    caution, problem = problem.caution, within_reason(problem)
    if problem.ports < 1:
        return CLOSED
    if caution:
        return _solve_with_care(problem, caution)
    prices = Prices(problem)
    return _solution(problem, prices, best_choice(problem, prices)) if prices.exist else CLOSED


def _solve_with_care(problem: Problem, caution: Caution) -> Solution:
    """Finds the best price within the allowed rise, and then applies any discount and trial to it.

    If the station would have to close at the price so moved, the best price is posted unchanged.
    """
    guess_price = _guess_price(_as_first_guessed(problem, caution))
    cap, trial_cap = (guess_price * (1 + rise + 1e-12) for rise in (caution.rise, caution.most_rise))
    if not (prices := Prices(problem, cap)).exist:
        return CLOSED
    best = best_choice(problem, prices)
    usual, solution = best.price_per_kwh, CLOSED
    if prices.margin_per_kwh(usual) > 0 and (caution.discount or caution.trial):
        wider = Prices(problem, trial_cap)
        usual = wider.moved(usual, -caution.discount)
        if (tried := wider.moved(usual, caution.trial)) != best.price_per_kwh:
            solution = _solution(problem, wider, choice_at(problem, tried))
            usual = usual if solution.open else best.price_per_kwh
    if not (solution := solution if solution.open else _solution(problem, prices, best)).open:
        return CLOSED
    held_down = best.price_per_kwh == prices.high < Prices(problem).high
    return replace(solution, usual_price_per_kwh=usual, guess_price_per_kwh=guess_price, held_down=held_down)


def _as_first_guessed(problem: Problem, caution: Caution) -> Problem:
    """Cost and rate are rounded down a little, so that the same few questions come back."""
    rate, cost = problem.arrivals_per_hour * caution.guess_traffic, problem.energy_cost_per_kwh
    grain = min(problem.pricing.step, 10 ** math.floor(math.log10(abs(cost) + 1e-9) - 0.5))
    return replace(
        problem,
        demand=caution.guess,
        energy_cv=caution.guess_cv,
        arrivals_per_hour=1.05 ** math.floor(math.log(rate, 1.05)) if rate > 1e-9 else 0,
        energy_cost_per_kwh=math.floor(cost / grain + 1e-9) * grain,
        caution=None,
    )


@lru_cache(maxsize=2048)
def _guess_price(problem: Problem) -> float:
    """The first guess's best price, or the lowest allowed one if it expects nobody to buy even at that."""
    prices = Prices(problem := within_reason(problem))
    return best_choice(problem, prices).price_per_kwh if prices.exist else prices.low


def _solution(problem: Problem, prices: Prices, choice: Choice) -> Solution:
    sell = problem.pricing.when_unprofitable == "sell"
    if prices.margin_per_kwh(choice.price_per_kwh) < 0 and not sell:
        return CLOSED
    solution = _evaluate(problem, *choice)
    # The waits behind a pinned gate, or a baseline's rule, are the operator's choice and no reason to close.
    is_chosen = problem.admission.pin or problem.admission.policy in ("greedy", "qba")
    return solution if sell or is_chosen or solution.profit_per_hour >= 0 else CLOSED


def within_reason(problem: Problem) -> Problem:
    """The settings bound few quantities. These bounds, far from any station, keep every product finite."""

    def bounded(value: float, low: float = 1e-12) -> float:
        return min(max(value, low), 1e12)

    demand = problem.demand
    return replace(
        problem,
        parking_places=max(problem.parking_places, problem.ports),
        port_power_kw=bounded(problem.port_power_kw),
        changeover_s=bounded(problem.changeover_s, 0),
        arrivals_per_hour=bounded(problem.arrivals_per_hour, 0),
        energy_cv=min(problem.energy_cv, 3),
        energy_cost_per_kwh=bounded(problem.energy_cost_per_kwh, -1e12),
        demand=Demand(
            bounded(demand.max_price_per_kwh),
            bounded(demand.elasticity_per_kwh),
            bounded(demand.battery_kwh),
            demand.traffic_elasticity if demand.traffic_elasticity > 1e-9 else 0,
            bounded(demand.traffic_price_per_kwh),
            demand.extra_elasticity,
        ),
    )


def _evaluate(problem: Problem, price: float, rule: Rule) -> Solution:
    margin, service_s, cv, load, share = (values.item() for values in visits(problem, price))
    ports, policy = problem.ports, problem.admission.policy
    penalty_per_s = problem.pricing.wait_penalty_per_minute / 60
    energy_kwh = problem.demand.energy_kwh(price)
    spacing_s = rule.setting * rule.sub_processes * service_s / ports
    pin = problem.admission.pin if policy == "joap" else None
    if pin:
        spacing_s = float(pin.spacing_s)
        rule = Rule(pin.sub_processes, min(spacing_s, 1e30) * ports / (pin.sub_processes * service_s), True)
    elif policy == "greedy" and max(margin, 0) < 1000 * penalty_per_s * service_s:
        rule = Rule(0, max(margin, 0) / (penalty_per_s * service_s), varies=True, greedy=True)

    traffic = Traffic(load, cv, Shape(problem.energy_cv, problem.demand.battery_kwh / energy_kwh))
    direct = pin is not None and problem.pricing.fixed_price_per_kwh is not None
    admitted, wait, size = predict(ports, problem.parking_places, rule, traffic, direct=direct)
    cars_per_hour = problem.arrivals_per_hour * share * admitted
    return Solution(
        open=True,
        price_per_kwh=float(price),
        energy_kwh=float(energy_kwh),
        sub_processes=rule.sub_processes if policy == "joap" else None,
        spacing_s=spacing_s if policy == "joap" else None,
        tau=rule.setting if policy == "joap" else None,
        wait_limit_s=rule.setting * service_s if policy == "wait_limit" else None,
        admit_probability=admitted,
        mean_wait_s=wait * service_s,
        profit_per_hour=cars_per_hour * (margin * size - penalty_per_s * wait * service_s) or 0.0,
        margin_per_hour=cars_per_hour * (margin * size) or 0.0,
    )
