"""A plain simulator of one station, car by car. It shares no code with the model that it checks."""

import csv
import heapq
import math
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stationd.model.demand import Demand
from stationd.model.problem import Problem
from stationd.settings.rules import Admission, Pricing


class Measured(NamedTuple):
    admit_probability: float
    mean_wait_s: float
    profit_per_hour: float


def simulate(problem, plan, arrivals=200_000, seed=1):
    random, cv, demand = np.random.default_rng(seed), problem.energy_cv, problem.demand
    gaps, sizes = (
        random.exponential(size=arrivals),
        random.gamma(cv**-2, size=arrivals) if cv else np.ones(arrivals),
    )
    # Exact means take away the largest part of the noise.
    share = math.exp(-demand.traffic_elasticity * (plan.price_per_kwh / demand.traffic_price_per_kwh - 1))
    times_s = np.cumsum(gaps / gaps.mean() * 3600 / (problem.arrivals_per_hour * share))
    mean_kwh = (
        math.log(demand.max_price_per_kwh / max(plan.price_per_kwh, 1e-300)) / demand.elasticity_per_kwh
    )
    energies_kwh = np.minimum(sizes / sizes.mean() * min(mean_kwh, demand.battery_kwh), demand.battery_kwh)
    margin_per_kwh = (
        plan.price_per_kwh / (1 + problem.pricing.vat_percent / 100) - problem.energy_cost_per_kwh
    )
    penalty_per_s, policy = problem.pricing.wait_penalty_per_minute / 60, problem.admission.policy

    free_s, leaving_s, recent_s = [0.0] * problem.ports, [], deque()
    admitted = waited_s = sold_kwh = 0
    for now_s, energy_kwh in zip(times_s.tolist(), energies_kwh.tolist(), strict=True):
        wait_s = max(free_s[0] - now_s, 0)
        if policy == "joap":
            while recent_s and recent_s[0] <= now_s - plan.spacing_s:
                recent_s.popleft()
            if len(recent_s) >= plan.sub_processes:
                continue
        elif policy == "wait_limit":
            if wait_s > plan.wait_limit_s:
                continue
        elif policy == "greedy" and margin_per_kwh * energy_kwh <= penalty_per_s * wait_s:
            continue
        while leaving_s and leaving_s[0] <= now_s:
            heapq.heappop(leaving_s)
        if len(leaving_s) < problem.parking_places:
            end_s = now_s + wait_s + energy_kwh / problem.port_power_kw * 3600 + problem.changeover_s
            heapq.heapreplace(free_s, end_s)
            heapq.heappush(leaving_s, end_s)
            recent_s.append(now_s)
            admitted, waited_s, sold_kwh = admitted + 1, waited_s + wait_s, sold_kwh + energy_kwh
    profit = margin_per_kwh * sold_kwh - penalty_per_s * waited_s
    return Measured(admitted / arrivals, waited_s / max(admitted, 1), profit / times_s[-1] * 3600)


def station(*, policy="joap", tau="auto", pin=None, **changes):
    """The paper's station at noon, with changes to any field of the problem or its pricing."""
    pricing = {name: changes.pop(name) for name in Pricing.__struct_fields__ if name in changes}
    fields = {
        "ports": 4, "parking_places": 10 * changes.get("ports", 4), "port_power_kw": 11.5, "changeover_s": 0,
        "arrivals_per_hour": 24, "energy_cv": 0, "energy_cost_per_kwh": 0.3093,
        "demand": Demand.from_utility(50, 0.05, 100),
    }  # fmt: skip
    admission = Admission(policy=policy, tau=tau, pin=pin)
    return Problem(**fields | changes, pricing=Pricing(**pricing), admission=admission)


def reference(name):
    """Rows of results from long runs of another simulator."""
    with (Path(__file__).parent / name).open() as file:
        return [
            {key: text if key == "name" else float(text) if text else None for key, text in row.items()}
            for row in csv.DictReader(file)
        ]


def reference_station(row, policy):
    same = ("port_power_kw", "arrivals_per_hour", "energy_cost_per_kwh", "wait_penalty_per_minute",
            "changeover_s", "energy_cv", "max_price_per_kwh")  # fmt: skip
    demand = Demand.from_utility(row["full_battery_utility"], row["elasticity_per_kwh"], row["battery_kwh"])
    return station(
        policy=policy,
        ports=int(row["ports"]),
        parking_places=10_000,
        demand=demand,
        **{k: row[k] for k in same},
    )
