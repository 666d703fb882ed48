"""The best price and admission rule: chosen from rough tables, then predicted with care."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stationd.model import tables
from stationd.model.demand import Demand
from stationd.model.erlang import Floats, admit_probability
from stationd.model.offers import Prices, Visits, visits
from stationd.model.problem import Problem, Solution
from stationd.model.spread import Shape
from stationd.model.tables import Table
from stationd.model.waits import ADMIT_ALL, LONGEST_GATE, Rule, Traffic, predict

CLOSED = Solution(open=False)
_MOST_PATIENCE = 2000  # service times of waiting that a visit is worth at most, even with no penalty
_AS_GOOD = 2e-4  # profits closer than this share are a tie
_SWEEP = np.linspace(0, 1, 17)


class _Choice(NamedTuple):
    price_per_kwh: float
    rule: Rule
    at_a_loss: bool


def solve(problem: Problem) -> Solution:
    """Pure: what is cached changes the time taken, never the answer."""
    caution, problem = problem.caution, within_reason(replace(problem, caution=None))
    if problem.ports < 1:
        return CLOSED
    if caution is None or problem.pricing.fixed_price_per_kwh is not None:
        return _solution(problem, _best(problem, math.inf))
    rate = problem.arrivals_per_hour * caution.guess_traffic
    guess = replace(problem, demand=caution.guess, energy_cv=caution.guess_cv, arrivals_per_hour=rate)
    guessed = _best(within_reason(guess), math.inf)
    # A first guess that nobody buys at any allowed price would have the lowest of them.
    guess_price = guessed.price_per_kwh if guessed else Prices(problem).low
    best = _best(problem, math.inf)
    cap, most = (guess_price * (1 + rise + 1e-12) for rise in (caution.rise, caution.most_rise))
    held_down = best is not None and best.price_per_kwh > cap
    best = _best(problem, cap) if held_down else best
    solution = _solution(problem, best)
    if not (best and solution.open):
        return CLOSED
    usual = best.price_per_kwh
    if not best.at_a_loss and (caution.discount or caution.trial):
        prices = Prices(problem, most)
        usual = prices.posted(_moved(problem, usual, -caution.discount))
        if (tried := prices.posted(_moved(problem, usual, caution.trial))) != best.price_per_kwh:
            fixed = replace(problem, pricing=replace(problem.pricing, fixed_price_per_kwh=tried))
            trial = _solution(problem, _best(fixed, math.inf))
            solution, usual = (trial, usual) if trial.open else (solution, best.price_per_kwh)
    return replace(solution, usual_price_per_kwh=usual, guess_price_per_kwh=guess_price, held_down=held_down)


def _moved(problem: Problem, price: float, share: float) -> float:
    """By that share, but so that some of the margin is left."""
    most = max(0.9 * (price - problem.energy_cost_per_kwh * problem.pricing.vat_factor), 0)
    return price + max(min(share * price, most), -most)


@lru_cache(maxsize=256)
def _best(problem: Problem, cap: float) -> _Choice | None:
    prices = Prices(problem, cap)
    if not prices.exist:
        return None
    price = prices.uncongested()
    margin_per_kwh = prices.margin_per_kwh(price)
    if margin_per_kwh < 0:
        price = prices.least_bad()
    if problem.admission.policy in ("greedy", "qba") or (
        margin_per_kwh < 0 and problem.pricing.when_unprofitable == "close"
    ):
        return _Choice(price, ADMIT_ALL, margin_per_kwh < 0)
    visit = visits(problem, np.array([price]))
    spread = tables.nearest_spread(float(visit.cv[0]))
    if margin_per_kwh > 0:
        lowest = price
        price, rule, cv = _search(problem, prices, lowest, spread)
        if abs(cv - spread) > 0.05 + 0.1 * cv:  # changeover evens out the shorter visits
            price, rule, _ = _search(problem, prices, lowest, tables.nearest_spread(cv))
    else:
        # Profit would have everyone turned away. Instead, a visit counts as worth a wait of its own length.
        table = _table(problem, spread, float(visit.traffic[0]))
        rule = _choose(problem, table, _earnings(problem, table, visit, np.ones(1))[0], 1)
    return _Choice(price, rule, margin_per_kwh < 0)


def _solution(problem: Problem, choice: _Choice | None) -> Solution:
    sell = problem.pricing.when_unprofitable == "sell"
    if choice is None or (choice.at_a_loss and not sell):
        return CLOSED
    solution = _evaluate(problem, choice.price_per_kwh, choice.rule)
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
        ),
    )


def _table(problem: Problem, spread: float, traffic: float) -> Table:
    ports, admission = problem.ports, problem.admission
    station = ports, tables.relevant_room(ports, problem.parking_places), spread
    if admission.policy == "wait_limit":
        return tables.wait_limits(*station)
    if admission.pin:
        return tables.pinned_gate(*station, admission.pin.sub_processes, _offered(problem, traffic)[1])
    return tables.gates(*station, None if admission.tau == "auto" else min(max(admission.tau, 1e-9), 1e6))


def _offered(problem: Problem, traffic: float) -> tuple[float, float]:
    """The arrivals in a pinned gate's spacing, and the nearest number for which a table is made."""
    assert problem.admission.pin
    offered = min(
        max(problem.arrivals_per_hour * traffic / 3600 * problem.admission.pin.spacing_s, 1e-6), 1e9
    )
    return offered, 1.05 ** round(math.log(offered, 1.05))


def _pinned_earnings(problem: Problem, spread: float, visit: Visits, patience: Floats) -> Floats:
    """Where the price moves the traffic, a pinned gate is another rule at each price."""
    assert problem.admission.pin
    rows, count = [], min(problem.admission.pin.sub_processes, LONGEST_GATE)
    for index, traffic in enumerate(visit.traffic.tolist()):
        exact, tabled = (admit_probability(count, each) for each in _offered(problem, traffic))
        table, one = _table(problem, spread, traffic), Visits(*(each[index : index + 1] for each in visit))
        rows.append(_earnings(problem, table, one, patience[index : index + 1])[0] * exact / tabled)
    return np.array(rows)


def _earnings(problem: Problem, table: Table, visit: Visits, patience: Floats) -> Floats:
    """By price and rule: the profit on one arrival, as a share of one visit's margin.

    `patience` is the wait, in service times, whose penalty equals that margin.
    """
    admitted, wait, gated_load = table.at(visit.load, visit.cv)
    room = problem.parking_places / problem.ports - 1
    if problem.admission.policy == "joap" and room >= 7:
        # Behind a gate that lets in more than the ports can serve, a large car park fills up and stays full.
        # A short simulation does not see the end of that, and no operator wants it for a small gain.
        unstable = gated_load > 1 - 0.015 / math.sqrt(problem.ports)
        np.maximum(wait, room + 0.1 * patience[:, None], out=wait, where=unstable)
    return admitted * (1 - wait / patience[:, None])


def _search(problem: Problem, prices: Prices, lowest: float, spread: float) -> tuple[float, Rule, float]:
    """The best price and rule, and the cv there. Congestion only ever raises the price from `lowest`."""
    penalty_per_s, low, high = problem.pricing.wait_penalty_per_minute / 60, lowest, prices.high
    table, admission = _table(problem, spread, 1), problem.admission
    for sweep in range(3):
        swept = prices.between(low, high, _SWEEP) if sweep else prices.sweep(lowest, _SWEEP)
        offered = prices.snapped(swept, lowest)
        visit = visits(problem, offered)
        margin = np.maximum(visit.margin, 1e-100)
        patience = margin / np.maximum(penalty_per_s * visit.service_s, margin / _MOST_PATIENCE)
        if admission.pin and admission.policy == "joap" and problem.demand.traffic_elasticity:
            earnings = _pinned_earnings(problem, spread, visit, patience)
        else:
            earnings = _earnings(problem, table, visit, patience)
        best = int((earnings.max(axis=1) * margin * visit.traffic).argmax())
        # Neighbours may round to the same price, so the next sweep spans those and one more each side.
        same = np.flatnonzero(offered == offered[best])
        first, last = max(same[0] - 1, 0), min(same[-1] + 1, len(swept) - 1)
        if offered[last] - offered[first] < 2.5 * problem.pricing.step:
            break
        low, high = swept[first], swept[last]
    rule = _choose(problem, table, earnings[best], float(patience[best]))
    return prices.posted(float(offered[best])), rule, float(visit.cv[best])


def _choose(problem: Problem, table: Table, earnings: Floats, patience: float) -> Rule:
    """In light traffic many rules tie. Take the one that would do best in a rush that nobody forecast."""

    def oddness(rule: Rule) -> float:
        if not rule.sub_processes:
            return abs(rule.setting - patience)
        return abs(math.log(rule.sub_processes / (2 * problem.ports + 2))) + 4 * abs(rule.setting - 1)

    best = earnings.max()
    ties = np.flatnonzero(earnings >= best - _AS_GOOD * abs(best)).tolist()
    return min((table.rules[index] for index in ties), key=oddness)


def _evaluate(problem: Problem, price: float, rule: Rule) -> Solution:
    margin, service_s, cv, load, share = (float(values[0]) for values in visits(problem, np.array([price])))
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
