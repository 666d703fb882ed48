"""The best price and admission rule: chosen from rough tables, then predicted with care."""

import math

import numpy as np
from msgspec.structs import replace

from stationd.model import tables
from stationd.model.demand import Demand
from stationd.model.erlang import Floats
from stationd.model.offers import Prices, Visits, visits
from stationd.model.problem import Problem, Solution
from stationd.model.spread import Shape
from stationd.model.tables import Table
from stationd.model.waits import ADMIT_ALL, Rule, Traffic, predict

CLOSED = Solution(open=False)
_MOST_PATIENCE = 2000  # service times of waiting that a visit is worth at most, even with no penalty
_AS_GOOD = 2e-4  # profits closer than this share are a tie
_SWEEP = np.linspace(0, 1, 17)


def solve(problem: Problem) -> Solution:
    """Pure: what is cached changes the time taken, never the answer."""
    problem = within_reason(problem)
    prices = Prices(problem)
    if problem.ports < 1 or not prices.exist:
        return CLOSED
    sell = problem.pricing.when_unprofitable == "sell"
    price = prices.uncongested()
    margin_per_kwh = prices.margin_per_kwh(price)
    if margin_per_kwh < 0:
        if not sell:
            return CLOSED
        price = prices.least_bad()
    if problem.admission.policy in ("greedy", "qba"):
        return _evaluate(problem, price, ADMIT_ALL)
    visit = visits(problem, np.array([price]))
    table = _table(problem, float(visit.cv[0]))
    if margin_per_kwh > 0:
        lowest = price
        price, rule, cv = _search(problem, prices, lowest, table)
        if abs(cv - table.cv) > 0.05 + 0.1 * cv:  # changeover evens out the shorter visits
            price, rule, _ = _search(problem, prices, lowest, _table(problem, cv))
    else:
        # Profit would have everyone turned away. Instead, a visit counts as worth a wait of its own length.
        rule = _choose(problem, table, _earnings(problem, table, visit, np.ones(1))[0], 1)
    solution = _evaluate(problem, price, rule)
    # The waits behind a pinned gate are the operator's own choice, and no reason to close.
    return solution if sell or problem.admission.pin or solution.profit_per_hour >= 0 else CLOSED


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
            bounded(demand.max_price_per_kwh), bounded(demand.elasticity_per_kwh), bounded(demand.battery_kwh)
        ),
    )


def _table(problem: Problem, cv: float) -> Table:
    ports, admission = problem.ports, problem.admission
    station = ports, tables.relevant_room(ports, problem.parking_places), tables.nearest_spread(cv)
    if admission.policy == "wait_limit":
        return tables.wait_limits(*station)
    if admission.pin:
        offered = min(max(problem.arrivals_per_hour / 3600 * admission.pin.spacing_s, 1e-6), 1e9)
        return tables.pinned_gate(
            *station, admission.pin.sub_processes, 1.05 ** round(math.log(offered, 1.05))
        )
    return tables.gates(*station, None if admission.tau == "auto" else min(max(admission.tau, 1e-9), 1e6))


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


def _search(problem: Problem, prices: Prices, lowest: float, table: Table) -> tuple[float, Rule, float]:
    """The best price and rule, and the cv there. Congestion only ever raises the price from `lowest`."""
    demand, penalty_per_s = problem.demand, problem.pricing.wait_penalty_per_minute / 60
    energies = demand.energy_kwh(lowest) * 0.004**_SWEEP
    for _ in range(3):
        offered = prices.snapped(
            demand.max_price_per_kwh * np.exp(-demand.elasticity_per_kwh * energies), lowest
        )
        visit = visits(problem, offered)
        margin = np.maximum(visit.margin, 1e-100)
        patience = margin / np.maximum(penalty_per_s * visit.service_s, margin / _MOST_PATIENCE)
        earnings = _earnings(problem, table, visit, patience)
        best = int((earnings.max(axis=1) * margin).argmax())
        # Neighbours may round to the same price, so the next sweep spans those and one more each side.
        same = np.flatnonzero(offered == offered[best])
        first, last = max(same[0] - 1, 0), min(same[-1] + 1, len(energies) - 1)
        if offered[last] - offered[first] < 2.5 * problem.pricing.step:
            break
        energies = energies[first] + (energies[last] - energies[first]) * _SWEEP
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
    margin, service_s, cv, load = (float(values[0]) for values in visits(problem, np.array([price])))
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
    cars_per_hour = problem.arrivals_per_hour * admitted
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
