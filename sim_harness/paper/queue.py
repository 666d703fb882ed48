"""The bare queue under the controller's own admission rules, for the experiments with millions of cars."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sim_harness.world.queue import BareQueue
from stationd.core.events import Planned, PlanRequest
from stationd.core.planning import configured_problem
from stationd.core.policies import POLICIES, Candidate, Gate
from stationd.model.erlang import Floats
from stationd.model.offers import Prices
from stationd.model.problem import Problem, Solution
from stationd.model.solver import solve
from stationd.settings.rules import Admission, Policy, Rules

WARM_UP_S = 4 * 3600


class Served(NamedTuple):
    """The outcome for the cars that came after the warm-up."""

    admitted: float  # This is a share of the arrivals.
    profit: float
    mean_wait_s: float
    charging: Floats  # Each row has a charge's start and end.


def steady_problem(rules: Rules, policy: Policy) -> Problem:
    """Returns the solver's problem for settings with one arrival rate and one cost."""
    rate = rules.drivers.arrivals_per_hour
    assert not isinstance(rate, dict)
    problem = configured_problem(
        rules, energy_cost_per_kwh=rules.tariff.fallback_per_kwh, arrivals_per_hour=rate
    )
    return replace(problem, admission=Admission(policy))


def planned(problem: Problem, solution: Solution) -> Planned:
    return Planned(PlanRequest(problem, "fallback"), solution)


def at_price(problem: Problem, price_per_kwh: float) -> Planned:
    """Returns a plan for greedy or qba, which need only a price."""
    energy_kwh = problem.demand.energy_kwh(price_per_kwh)
    return planned(problem, Solution(open=energy_kwh > 0, price_per_kwh=price_per_kwh, energy_kwh=energy_kwh))


@lru_cache(maxsize=4096)
def usual_plan(problem: Problem) -> Planned:
    """Returns the solver's plan for joap. A baseline posts the price that ignores congestion."""
    if problem.admission.policy == "joap":
        return planned(problem, solve(problem))
    return at_price(problem, Prices(problem).uncongested())


def arrivals_s(rate_per_hour: float, hours: float, *seed: int) -> list[float]:
    """Returns the times of Poisson arrivals, for a warm-up and then `hours` more."""
    random, length_s = np.random.default_rng(seed), WARM_UP_S + hours * 3600
    times_s: list[float] = np.sort(
        random.uniform(0, length_s, random.poisson(rate_per_hour * length_s / 3600))
    ).tolist()
    return times_s


def serve(times_s: Sequence[float], plans: Sequence[Planned], each_s: float = math.inf) -> Served:
    """Runs the arrivals through the queue, under plans that follow each other `each_s` apart.

    All drivers are alike, as in the paper.
    """
    station = plans[0].plan_request.problem
    admits, gate = POLICIES[station.admission.policy], Gate()
    queue = BareQueue(station.ports, station.parking_places)
    charging, margin, waited_s = [], 0.0, 0.0
    for at_s in times_s:
        plan = plans[int(at_s // each_s)]
        solution, start_s = plan.solution, queue.start_s(at_s)
        if not solution.open or start_s is None:
            continue
        energy_kwh = round(solution.energy_kwh or 0, 3)
        if admits(plan, gate, Candidate(at_s, energy_kwh, start_s - at_s)).reason != "admitted":
            continue
        gate.record(at_s, solution.sub_processes or 0)
        queue.join(end_s := start_s + energy_kwh / station.port_power_kw * 3600)
        if at_s >= WARM_UP_S:
            charging.append((start_s, end_s))
            cost_per_kwh = plan.plan_request.problem.energy_cost_per_kwh
            margin += ((solution.price_per_kwh or 0) - cost_per_kwh) * energy_kwh
            waited_s += start_s - at_s
    arrivals = len(times_s) - int(np.searchsorted(times_s, WARM_UP_S))
    return Served(
        len(charging) / max(arrivals, 1),
        margin - station.pricing.wait_penalty_per_minute / 60 * waited_s,
        waited_s / max(len(charging), 1),
        np.reshape(charging, (-1, 2)),
    )


def best_plan(problem: Problem, hours: float, seed: int) -> Planned:
    """Returns a baseline's plan at its own best price, searched from coarse steps to fine.

    The search uses other cars than those on which the plan is then judged.
    """
    prices, step = Prices(problem), problem.pricing.step
    times_s = arrivals_s(problem.arrivals_per_hour, hours, seed, 0)

    @lru_cache
    def profit(price_per_kwh: float) -> float:
        return serve(times_s, [at_price(problem, price_per_kwh)]).profit

    best = max(
        map(prices.posted, np.arange(prices.uncongested(), prices.high + step, 12 * step).tolist()),
        key=profit,
    )
    for stride, reach in ((3, 3), (1, 2)):
        best = max([prices.posted(best + k * stride * step) for k in range(-reach, reach + 1)], key=profit)
    return at_price(problem, best)
