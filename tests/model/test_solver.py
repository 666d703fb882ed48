import math
import random
import subprocess
import sys
from decimal import Decimal
from itertools import pairwise, product

import msgspec
import numpy as np
import pytest
from msgspec.structs import asdict, replace
from scipy import stats

from stationd.model.demand import Demand
from stationd.model.problem import Solution
from stationd.model.solver import solve
from stationd.settings.rules import Pin
from tests.model.oracle import reference, reference_station, simulate, station

POLICIES = ["joap", "wait_limit", "greedy", "qba"]


@pytest.mark.parametrize("policy", ["joap", "wait_limit"])
@pytest.mark.parametrize("row", reference("optimal-plans.csv"), ids=lambda row: row["name"])
def test_a_plan_earns_what_the_best_known_does_and_what_it_predicts(row, policy):
    problem = reference_station(row, policy)
    plan = solve(problem)
    measured = simulate(problem, plan)
    assert measured.profit_per_hour >= 0.99 * row[f"{policy}_profit_per_hour"]
    assert plan.profit_per_hour == pytest.approx(measured.profit_per_hour, rel=0.01)
    assert plan.mean_wait_s == pytest.approx(measured.mean_wait_s, rel=0.05, abs=2)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "changes",
    [
        {"parking_places": 6, "wait_penalty_per_minute": 0.05, "vat_percent": 24},
        {"changeover_s": 600, "port_power_kw": 150, "demand": Demand.from_utility(50, 0.05, 30)},
    ],
    ids=["tight parking", "changeover and small batteries"],
)
def test_predictions_hold_for_every_policy(policy, changes):
    problem = station(policy=policy, energy_cv=0.6, **changes)
    plan = solve(problem)
    measured = simulate(problem, plan)
    assert plan.admit_probability == pytest.approx(measured.admit_probability, rel=0.02)
    assert plan.mean_wait_s == pytest.approx(measured.mean_wait_s, rel=0.05)
    assert plan.profit_per_hour == pytest.approx(
        measured.profit_per_hour, abs=0.04 * plan.margin_per_hour, rel=0.04
    )


def test_no_nearby_plan_earns_more_at_a_large_station():
    # A mild penalty would keep the ports 99% busy, and then no run of this length could measure the wait.
    problem = station(
        ports=40, port_power_kw=50, arrivals_per_hour=400, energy_cv=0.3, max_price_per_kwh=1.6,
        wait_penalty_per_minute=3,
    )  # fmt: skip
    plan = solve(problem)
    measured = simulate(problem, plan)
    assert plan.mean_wait_s == pytest.approx(measured.mean_wait_s, rel=0.05, abs=2)
    for count, spacing in [(1, 0.95), (1, 1.05), (0.5, 0.5), (2, 2)]:
        other = replace(
            plan, sub_processes=round(plan.sub_processes * count), spacing_s=plan.spacing_s * spacing
        )
        assert measured.profit_per_hour > 0.99 * simulate(problem, other).profit_per_hour


def assert_sound(problem, plan):
    assert all(value is None or type(value) in (bool, int, float) for value in asdict(plan).values())
    assert all(math.isfinite(value or 0) for value in asdict(plan).values())
    if not plan.open:
        assert plan == Solution(open=False)
        return
    pricing, policy = problem.pricing, problem.admission.policy
    assert pricing.min_price_per_kwh <= plan.price_per_kwh <= (pricing.max_price_per_kwh or math.inf)
    assert plan.energy_kwh > 0 and 0 <= plan.admit_probability <= 1 and plan.mean_wait_s >= 0
    assert plan.profit_per_hour <= plan.margin_per_hour
    assert (plan.wait_limit_s is not None) == (policy == "wait_limit")
    assert (type(plan.sub_processes) is int and plan.spacing_s >= 0) == (policy == "joap")


@pytest.mark.parametrize("seed", range(24))
def test_any_station_gets_a_sound_stable_plan_and_dearer_energy_never_earns_more(seed):
    draw = random.Random(seed)
    ports = 200 if seed == 0 else draw.choice([1, 2, 4])
    power_kw = draw.choice([3.7, 22, 400])
    base = station(
        policy=POLICIES[seed % 2], ports=ports, port_power_kw=power_kw, changeover_s=draw.choice([0, 30]),
        arrivals_per_hour=draw.choice([0, 0.1, 1, 10] if seed else [1]) * ports * power_kw / 15,
        energy_cv=draw.choice([0, 0.6] if seed else [0]), wait_penalty_per_minute=draw.choice([0, 0.4, 5]),
        min_price_per_kwh=draw.choice([0, 0.333]), max_price_per_kwh=draw.choice([None, 1.507]),
        step=draw.choice([0.001, 0.01, 0.05]), vat_percent=draw.choice([0, 25.5]),
    )  # fmt: skip
    plans = [solve(replace(base, energy_cost_per_kwh=cost)) for cost in (-0.4, 0, 0.2, 0.25, 1, 1.9, 3)]
    assert plans[0].open and not plans[-1].open
    assert all(cheap.profit_per_hour >= dear.profit_per_hour >= 0 for cheap, dear in pairwise(plans))
    for plan in filter(lambda plan: plan.open, plans):
        assert_sound(base, plan)
        assert Decimal(repr(plan.price_per_kwh)) % Decimal(repr(base.pricing.step)) == 0
        if plan.sub_processes and not base.energy_cv:
            n, offered = plan.sub_processes, base.arrivals_per_hour / 3600 * plan.spacing_s
            passes = stats.poisson.cdf(n - 1, offered) / (stats.poisson.cdf(n, offered) or math.nan)
            service_h = plan.energy_kwh / power_kw + base.changeover_s / 3600
            assert base.arrivals_per_hour * passes * service_h < ports


EXTREMES = [
    *({name: value} for name in ("port_power_kw", "arrivals_per_hour", "tau") for value in (1e-300, 1e300)),
    {"changeover_s": 1e300}, {"wait_penalty_per_minute": 1e9}, {"wait_penalty_per_minute": 1e-300},
    {"energy_cost_per_kwh": -1e6}, {"energy_cost_per_kwh": 1e6}, {"energy_cv": 3}, {"energy_cv": 1e-200},
    {"step": 1e-9}, {"step": 1e6}, {"fixed_price_per_kwh": 0, "energy_cost_per_kwh": 0},
    {"demand": Demand(math.inf, 1e300, 10_000)}, {"demand": Demand(1e-300, 1e-300, 1e-300)},
    {"pin": Pin(sub_processes=1, spacing_s=1e300)}, {"pin": Pin(sub_processes=100_000, spacing_s=0)},
    {"parking_places": 1}, {"max_price_per_kwh": 0},
]  # fmt: skip


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changes", EXTREMES, ids=str)
def test_absurd_settings_give_finite_plans(changes):
    for policy, unprofitable in product(POLICIES, ["close", "sell"]):
        problem = station(ports=1, policy=policy, when_unprofitable=unprofitable, **changes)
        assert_sound(problem, solve(problem))


def test_a_plan_does_not_depend_on_what_was_solved_before_and_needs_no_scipy():
    problem = station(ports=2, energy_cv=0.6)
    for rate in (23, 25, 5):
        solve(replace(problem, arrivals_per_hour=rate, energy_cv=0.61))
    program = (
        "import sys, msgspec; from stationd.model.solver import Problem, solve;"
        "print(solve(msgspec.json.decode(sys.argv[1], type=Problem)), 'scipy' in sys.modules)"
    )
    fresh = subprocess.check_output([sys.executable, "-c", program, msgspec.json.encode(problem)], text=True)
    assert fresh == f"{solve(problem)} False\n"


@pytest.mark.parametrize("policy", ["greedy", "qba"])
@pytest.mark.parametrize(("cost", "battery_kwh"), [(0.3, 100), (-0.2, 100), (-0.5, 100), (0.1, 10), (2, 100)])
def test_the_baselines_post_the_price_that_ignores_congestion(policy, cost, battery_kwh):
    demand = Demand(2.5, 0.05, battery_kwh)
    prices = np.arange(250) / 100
    best = max(prices, key=lambda price: (price / 1.1 - cost) * demand.energy_kwh(price))
    assert (
        solve(station(policy=policy, energy_cost_per_kwh=cost, demand=demand, vat_percent=10)).price_per_kwh
        == best
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_a_loss_closes_the_station_unless_it_is_told_to_sell(policy):
    assert not solve(station(policy=policy, energy_cost_per_kwh=3)).open
    plan = solve(station(policy=policy, energy_cost_per_kwh=3, when_unprofitable="sell"))
    assert plan.price_per_kwh == 2.39  # the last at which 1 kWh is bought: 2.517 exp(-0.05) = 2.394
    assert plan.admit_probability > (0.5 if policy == "greedy" else 0.9)  # greedy then serves idle ports only
    capped = station(policy=policy, energy_cost_per_kwh=3, when_unprofitable="sell", max_price_per_kwh=1.995)
    assert solve(capped).price_per_kwh == 1.99


@pytest.mark.parametrize("changes", [{"fixed_price_per_kwh": 2.6}, {"min_price_per_kwh": 2.52}, {"ports": 0}])
def test_it_is_closed_when_nobody_can_buy(changes):
    assert not solve(station(when_unprofitable="sell", **changes)).open


def test_a_fixed_price_is_posted_as_it_is():
    assert solve(station(fixed_price_per_kwh=2.0123)).price_per_kwh == 2.0123


def test_a_fixed_tau_sets_the_spacing_and_costs_a_few_percent():
    plan = solve(station(tau=1.01))
    assert plan.spacing_s == pytest.approx(1.01 * plan.sub_processes * plan.energy_kwh / 11.5 * 3600 / 4)
    assert 0.94 < plan.profit_per_hour / 72.11 < 0.98


def test_the_price_is_still_optimised_behind_a_pinned_gate():
    problem = station(pin=Pin(sub_processes=4, spacing_s=928))
    plan = solve(problem)
    assert plan.price_per_kwh == pytest.approx(2.1383, abs=0.015)  # the best known plan has this gate
    assert plan.mean_wait_s == pytest.approx(simulate(problem, plan).mean_wait_s, rel=0.05)


@pytest.mark.parametrize("rate", [0, 10, 5000, 50_000])
@pytest.mark.parametrize("spacing_s", [0, 0.5, 3, 3600])
def test_a_pinned_gate_stays_open_when_minutes_pass_in_seconds(rate, spacing_s):
    pin = Pin(sub_processes=2, spacing_s=spacing_s)
    plan = solve(station(ports=2, port_power_kw=36_000, arrivals_per_hour=rate, pin=pin))
    assert (plan.open, plan.sub_processes, plan.spacing_s) == (True, 2, spacing_s)


def test_a_plan_for_no_traffic_copes_with_cars_that_come_anyway():
    gate = solve(station(arrivals_per_hour=0))
    assert gate.sub_processes > 4 and 0.8 <= gate.tau <= 1.2
    limit = solve(station(arrivals_per_hour=0, policy="wait_limit"))
    worth_s = (limit.price_per_kwh - 0.3093) * limit.energy_kwh / (0.4 / 60)
    assert limit.wait_limit_s == pytest.approx(worth_s, rel=0.3)
