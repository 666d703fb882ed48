"""The figures of docs/inside/model.md: `python -m tests.model.accuracy`. It takes a few minutes."""

import math
import random
from statistics import median

from stationd.model.demand import Demand
from stationd.model.paper import solve_paper
from stationd.model.solver import solve
from stationd.model.waits import mean_wait_s
from tests.model.oracle import reference, reference_station, simulate, station

ARRIVALS = 1_000_000


def random_station(seed, policy):
    draw = random.Random(seed)
    ports, power_kw = draw.choice([1, 2, 3, 4, 6, 12]), 3.7 * 108 ** draw.random()
    changeover_s = draw.choice([0, 60, 300])
    demand = Demand.from_observation(
        draw.uniform(0.4, 1.5), draw.uniform(10, 35), 0.05, draw.choice([60, 100])
    )
    return station(
        policy=policy, ports=ports, parking_places=ports * draw.choice([2, 10, 10]), port_power_kw=power_kw,
        changeover_s=changeover_s, demand=demand, energy_cv=draw.choice([0, 0.3, 0.6, 1]),
        arrivals_per_hour=0.15 * 67 ** draw.random() * ports / (20 / power_kw + changeover_s / 3600),
        energy_cost_per_kwh=draw.uniform(-0.1, 0.35), wait_penalty_per_minute=draw.choice([0.05, 0.4, 1]),
        max_price_per_kwh=draw.choice([None, None, 0.45 * demand.max_price_per_kwh]),
    )  # fmt: skip


def report(name, pairs_s):
    """An error counts as a share of the wait, or of 40 s if that is more: 5% is then "5% or 2 s"."""
    errors = [abs(predicted_s - true_s) / max(true_s, 40) for predicted_s, true_s in pairs_s]
    print(f"{name}: wait off by {median(errors):.1%} (median), {max(errors):.1%} (worst)", flush=True)


def main():
    pairs_s = []
    for row in reference("waits.csv"):
        ports, sub_processes, *rest = list(row.values())[:6]
        pairs_s.append((mean_wait_s(int(ports), int(sub_processes), *rest), row["mean_wait_s"]))
    report("reference gates", pairs_s)

    for policy in ("joap", "wait_limit"):
        pairs_s, least = [], math.inf
        for row in reference("optimal-plans.csv"):
            problem = reference_station(row, policy)
            measured = simulate(problem, plan := solve(problem), ARRIVALS)
            pairs_s.append((plan.mean_wait_s, measured.mean_wait_s))
            least = min(least, measured.profit_per_hour / row[f"{policy}_profit_per_hour"])
        report(f"reference stations, {policy}: at least {least:.4f} of the best profit", pairs_s)

    for policy in ("joap", "wait_limit", "greedy", "qba"):
        plans = [(problem := random_station(seed, policy), solve(problem)) for seed in range(20)]
        pairs_s = [
            (plan.mean_wait_s, simulate(problem, plan, ARRIVALS).mean_wait_s) for problem, plan in plans
        ]
        report(f"random stations, {policy}", pairs_s)

    noon = station()
    rivals = {
        "joap": solve(noon),
        "tau 1.01": solve(station(tau=1.01)),
        "paper, in minutes": solve_paper(noon, 60)[0],
        "paper, in hours": solve_paper(noon, 3600)[0],
    }
    for name, plan in rivals.items():
        print(f"noon, {name}: {simulate(noon, plan, ARRIVALS).profit_per_hour:.1f} an hour", flush=True)
    for price in (None, *(cents / 100 for cents in range(190, 241, 5))):
        greedy = station(policy="greedy", fixed_price_per_kwh=price)
        plan = solve(greedy)
        print(f"noon, greedy at {plan.price_per_kwh}: {simulate(greedy, plan).profit_per_hour:.1f} an hour")


if __name__ == "__main__":
    main()
