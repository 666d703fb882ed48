"""The best price and admission rule: chosen from rough tables, then predicted with care."""

import math

import numpy as np

from stationd.model import tables
from stationd.model.offers import Prices, visits
from stationd.model.problem import Problem, Solution
from stationd.model.tables import Table
from stationd.model.waits import NO_LIMIT, Rule, predict, simulated_room

CLOSED = Solution(open=False)
_MOST_PATIENCE = 500  # service times of waiting that a visit is worth at most, even with no penalty
_SWEEP = np.linspace(0, 1, 20)


def solve(problem: Problem) -> Solution:
    prices = Prices(problem)
    if problem.ports < 1 or not prices.exist:
        return CLOSED
    sell = problem.pricing.when_unprofitable == "sell"
    price = prices.uncongested()
    margin = visits(problem, np.array([price])).margin[0]
    if margin < 0 and not sell:
        return CLOSED
    if margin <= 0:
        price = prices.least_bad() if sell else price
    if problem.admission.policy in ("greedy", "qba"):
        return evaluate(problem, price, None)
    table = _table(problem, prices, price)
    if margin > 0:
        price, rule = _search(problem, prices, price, table)
    else:
        # Profit would have everyone turned away. Serve those who wait less than they charge.
        admitted, wait = table.at(visits(problem, np.array([price])).load)
        rule = table.rules[int((admitted * (1 - wait)).argmax())]
    solution = evaluate(problem, price, rule)
    return solution if sell or solution.profit_per_hour >= 0 else CLOSED


def _table(problem: Problem, prices: Prices, price: float) -> Table:
    ports, admission = problem.ports, problem.admission
    room = simulated_room(ports, max(problem.parking_places, ports))
    cv = tables.nearest_spread(float(visits(problem, np.array([price])).cv[0]))
    if admission.policy == "wait_limit":
        return tables.wait_limits(ports, room, cv)
    if admission.pin:
        offered = min(max(problem.arrivals_per_hour / 3600 * admission.pin.spacing_s, 1e-6), 1e9)
        return tables.pinned_gate(
            ports, room, cv, admission.pin.sub_processes, 1.05 ** round(math.log(offered, 1.05))
        )
    return tables.gates(ports, room, cv, None if admission.tau == "auto" else min(admission.tau, 1e3))


def _search(problem: Problem, prices: Prices, lowest: float, table: Table) -> tuple[float, Rule]:
    """Congestion only ever raises the price, so the search runs from the uncongested one upwards."""
    demand, penalty_per_s = problem.demand, problem.pricing.wait_penalty_per_minute / 60
    most_kwh = demand.energy_kwh(lowest)
    energies = most_kwh * 0.002**_SWEEP
    for _ in range(2):
        offered = prices.snapped(demand.max_price_per_kwh * np.exp(-demand.elasticity_per_kwh * energies))
        visit = visits(problem, offered)
        admitted, wait = table.at(visit.load)
        wait_cost = np.maximum(penalty_per_s * visit.service_s, visit.margin / _MOST_PATIENCE)
        profit = admitted * (visit.margin[:, None] - wait_cost[:, None] * wait)
        row, column = divmod(int(profit.argmax()), profit.shape[1])
        more, less = energies[max(row - 1, 0)], energies[min(row + 1, len(energies) - 1)]
        energies = more + (less - more) * _SWEEP
    return prices.posted(float(offered[row])), table.rules[column]


def evaluate(problem: Problem, price: float, rule: Rule | None) -> Solution:
    margin, service_s, cv, load = (float(values[0]) for values in visits(problem, np.array([price])))
    ports, admission = problem.ports, problem.admission
    penalty_per_s = problem.pricing.wait_penalty_per_minute / 60
    pin = admission.pin if admission.policy == "joap" else None
    if pin:
        rule = Rule(pin.sub_processes, pin.spacing_s * ports / (pin.sub_processes * service_s), varies=True)
    elif rule is None:
        rule = Rule(0, NO_LIMIT)
        if admission.policy == "greedy" and penalty_per_s > 0:
            share = min(round(problem.changeover_s / service_s, 1), 0.9)
            rule = Rule(0, margin / (penalty_per_s * service_s), True, share)
    direct = pin is not None and problem.pricing.fixed_price_per_kwh is not None
    admitted, wait, size = predict(ports, max(problem.parking_places, ports), rule, load, cv, direct=direct)
    cars_per_hour = problem.arrivals_per_hour * admitted
    gate = rule.sub_processes > 0
    spacing_s = pin.spacing_s if pin else rule.setting * rule.sub_processes * service_s / ports
    return Solution(
        open=True,
        price_per_kwh=price,
        energy_kwh=problem.demand.energy_kwh(price),
        sub_processes=rule.sub_processes if gate else None,
        spacing_s=spacing_s if gate else None,
        tau=float(rule.setting) if gate else None,
        wait_limit_s=rule.setting * service_s if admission.policy == "wait_limit" else None,
        admit_probability=admitted,
        mean_wait_s=wait * service_s,
        profit_per_hour=cars_per_hour * (margin * size - penalty_per_s * wait * service_s),
        margin_per_hour=cars_per_hour * margin * size,
    )
