"""Chooses a price, and a rule for it, from the rough tables.

A rule is a gate or a wait limit. `tables.py` gives each rule's share admitted and mean wait at any load. The
search sweeps 17 prices, scores every rule at each, and narrows the sweep around the best, up to three times.

"Patience" is the wait, in service times, whose penalty would eat a visit's whole margin. "Spread" is the
coefficient of variation (cv) of the service time for which a table was made.
"""

import math
from typing import NamedTuple

import numpy as np

from stationd.model import tables
from stationd.model.erlang import Floats, admit_probability
from stationd.model.offers import Prices, Visits, visits
from stationd.model.problem import Problem
from stationd.model.tables import Table
from stationd.model.waits import ADMIT_ALL, LONGEST_GATE, Rule

_MOST_PATIENCE = 2000  # Even with no penalty, a visit is worth at most this many service times of waiting.
_AS_GOOD = 2e-4  # Profits that differ by less than this share are a tie.
_SWEEP = np.linspace(0, 1, 17)


class Choice(NamedTuple):
    price_per_kwh: float
    rule: Rule


def best_choice(problem: Problem, prices: Prices) -> Choice:
    """Returns the most profitable price and rule. The caller must have checked `prices.exist`."""
    lowest = prices.uncongested()
    margin_per_kwh = prices.margin_per_kwh(lowest)
    if margin_per_kwh <= 0 or prices.low == prices.high or problem.admission.policy in ("greedy", "qba"):
        return choice_at(problem, prices.least_bad() if margin_per_kwh < 0 else lowest)
    spread = tables.nearest_spread(float(visits(problem, lowest).cv[0]))
    choice, cv = _search(problem, prices, lowest, spread)
    # The price changed the cv, since changeover evens out short visits.
    if abs(cv - spread) > 0.05 + 0.1 * cv:
        choice, _ = _search(problem, prices, lowest, tables.nearest_spread(cv))
    return choice


def choice_at(problem: Problem, price_per_kwh: float) -> Choice:
    """Returns the best rule for a price that is already settled."""
    if problem.admission.policy in ("greedy", "qba"):
        return Choice(price_per_kwh, ADMIT_ALL)
    visit = visits(problem, price_per_kwh)
    table = _table(problem, tables.nearest_spread(float(visit.cv[0])), float(visit.traffic[0]))
    # With no margin, profit would have everyone turned away. Then a visit is worth a wait of its own length.
    patience = _patience(problem, visit) if visit.margin[0] > 0 else np.ones(1)
    earnings = _earnings(problem, table, visit, patience)[0]
    return Choice(price_per_kwh, _best_rule(problem, table, earnings, float(patience[0])))


def _table(problem: Problem, spread: float, traffic: float) -> Table:
    """Returns the table of the rules that the policy allows. Only a pinned gate's depends on `traffic`."""
    ports, admission = problem.ports, problem.admission
    station = ports, tables.relevant_room(ports, problem.parking_places), spread
    if admission.policy == "wait_limit":
        return tables.wait_limits(*station)
    if admission.pin:
        return tables.pinned_gate(*station, admission.pin.sub_processes, _offered(problem, traffic)[1])
    return tables.gates(*station, None if admission.tau == "auto" else min(max(admission.tau, 1e-9), 1e6))


def _offered(problem: Problem, traffic: float) -> tuple[float, float]:
    """Returns the mean arrivals in a pinned gate's spacing, and the nearest number that has a table."""
    assert problem.admission.pin
    offered = problem.arrivals_per_hour * traffic / 3600 * problem.admission.pin.spacing_s
    offered = min(max(offered, 1e-6), 1e9)
    return offered, 1.05 ** round(math.log(offered, 1.05))


def _patience(problem: Problem, visit: Visits) -> Floats:
    """Returns, for each price, the wait in service times whose penalty equals a visit's margin."""
    margin, penalty_per_s = np.maximum(visit.margin, 1e-100), problem.pricing.wait_penalty_per_minute / 60
    return margin / np.maximum(penalty_per_s * visit.service_s, margin / _MOST_PATIENCE)


def _earnings(problem: Problem, table: Table, visit: Visits, patience: Floats) -> Floats:
    """Returns the profit on one arrival as a share of one visit's margin, by price and rule."""
    admitted, wait, gated_load = table.at(visit.load, visit.cv)
    room = problem.parking_places / problem.ports - 1
    if problem.admission.policy == "joap" and room >= 7:
        # Behind a gate that lets in more than the ports can serve, a large car park fills up and stays full.
        # A short simulation does not see the end of that, and no operator wants it for a small gain.
        unstable = gated_load > 1 - 0.015 / math.sqrt(problem.ports)
        np.maximum(wait, room + 0.1 * patience[:, None], out=wait, where=unstable)
    return admitted * (1 - wait / patience[:, None])


def _pinned_earnings(problem: Problem, spread: float, visit: Visits, patience: Floats) -> Floats:
    """Does the work of `_earnings` for a pinned gate, which needs a table for each price's traffic."""
    assert problem.admission.pin
    rows, count = [], min(problem.admission.pin.sub_processes, LONGEST_GATE)
    for index, traffic in enumerate(visit.traffic.tolist()):
        exact, tabled = (admit_probability(count, each) for each in _offered(problem, traffic))
        table, one = _table(problem, spread, traffic), Visits(*(each[index : index + 1] for each in visit))
        rows.append(_earnings(problem, table, one, patience[index : index + 1])[0] * exact / tabled)
    return np.array(rows)


def _search(problem: Problem, prices: Prices, lowest: float, spread: float) -> tuple[Choice, float]:
    """Returns the best choice, and the cv of the service time at its price.

    The search starts at `lowest`, the uncongested price, since congestion only ever raises the best price.
    """
    table, admission = _table(problem, spread, 1), problem.admission
    swept = prices.sweep(lowest, _SWEEP)
    for _ in range(3):
        offered = prices.snapped(swept, lowest)
        visit = visits(problem, *offered.tolist())
        patience = _patience(problem, visit)
        if admission.pin and admission.policy == "joap" and problem.demand.traffic_answers:
            earnings = _pinned_earnings(problem, spread, visit, patience)
        else:
            earnings = _earnings(problem, table, visit, patience)
        best = int((earnings.max(axis=1) * np.maximum(visit.margin, 1e-100) * visit.traffic).argmax())
        # Neighbours may round to the same price, so the next sweep spans those and one more each side.
        same = np.flatnonzero(offered == offered[best])
        first, last = max(same[0] - 1, 0), min(same[-1] + 1, len(swept) - 1)
        if offered[last] - offered[first] < 2.5 * problem.pricing.step:
            break
        swept = prices.between(swept[first], swept[last], _SWEEP)
    rule = _best_rule(problem, table, earnings[best], float(patience[best]))
    return Choice(prices.posted(float(offered[best])), rule), float(visit.cv[best])


def _best_rule(problem: Problem, table: Table, earnings: Floats, patience: float) -> Rule:
    """Returns the rule that earns most.

    In light traffic many rules tie, and then the one is taken that lies nearest to a rule that does well in a
    rush that nobody forecast.
    """
    ports = problem.ports
    count, tau = 2 * ports + 2, 1.0
    if problem.short_rush and (fits := table.grid[0] == ports).any():
        # More sub-processes would let a whole rush in at once, and fewer refuse it at idle ports.
        count, tau, earnings = ports, 0.55, np.where(fits, earnings, -np.inf)
    best = earnings.max()
    ties = np.flatnonzero(earnings >= best - _AS_GOOD * abs(best))
    counts, settings = table.grid[:, ties]
    if counts[0]:
        distance = np.abs(np.log(counts / count)) + 4 * np.abs(settings - tau)
    else:
        distance = np.abs(settings - patience)
    return table.rules[int(ties[distance.argmin()])]
