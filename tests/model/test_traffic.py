"""Plans for drivers who answer a price by staying away."""

import json
import math
import re
from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace

from stationd.model.demand import Demand
from stationd.model.problem import Caution
from stationd.model.solver import solve
from stationd.settings.rules import Pin
from tests.model.oracle import reference, simulate, station
from tests.model.test_solver import POLICIES, assert_sound
from tests.support import command, settings_text


def drivers(traffic_elasticity, price=0.55, energy_kwh=11.3, elasticity=0.6):
    return Demand(price * math.exp(elasticity * energy_kwh), elasticity, 100, traffic_elasticity, price)


def hub(demand=None, **changes):
    usual = {"port_power_kw": 30, "arrivals_per_hour": 8, "energy_cost_per_kwh": 0.13, "energy_cv": 0.6}
    return station(demand=demand or drivers(1.5), **usual | changes)


@pytest.mark.parametrize("policy", ["joap", "wait_limit"])
@pytest.mark.parametrize("row", reference("plans-with-traffic.csv"), ids=lambda row: row["name"])
def test_a_plan_earns_what_the_best_known_does_and_what_it_predicts(row, policy):
    same = ("port_power_kw", "changeover_s", "arrivals_per_hour", "energy_cv", "energy_cost_per_kwh",
            "wait_penalty_per_minute")  # fmt: skip
    answers = ("traffic_elasticity", "observed_price_per_kwh", "observed_energy_kwh", "elasticity_per_kwh")
    problem = station(
        policy=policy,
        ports=int(row["ports"]),
        parking_places=10_000,
        demand=drivers(*(row[key] for key in answers)),
        **{key: row[key] for key in same},
    )
    measured = simulate(problem, plan := solve(problem))
    assert measured.profit_per_hour >= 0.99 * row[f"{policy}_profit_per_hour"]
    assert plan.profit_per_hour == pytest.approx(measured.profit_per_hour, rel=0.01)


@pytest.mark.parametrize("policy", ["greedy", "qba"])
@pytest.mark.parametrize(("cost", "answer", "elasticity"), [*product([-0.05, 0.2, 2], [0.3, 4], [0.05, 0.6])])
def test_the_baselines_post_the_price_that_ignores_congestion(policy, cost, answer, elasticity):
    prices = np.arange(1, 1000) / 100
    energies_kwh = np.clip(11.3 - np.log(prices / 0.55) / elasticity, 0, 100)
    margins = (prices / 1.1 - cost) * energies_kwh * np.exp(-answer * prices / 0.55)
    plan = solve(
        hub(drivers(answer, elasticity=elasticity), policy=policy, energy_cost_per_kwh=cost, vat_percent=10)
    )
    assert plan.price_per_kwh == (prices[margins.argmax()] if margins.max() > 0 else None)


def test_the_price_is_still_the_best_behind_a_pinned_gate():
    problem = hub(pin=Pin(sub_processes=4, spacing_s=1500), arrivals_per_hour=16)
    plan = solve(problem)
    profits = [
        simulate(problem, replace(plan, price_per_kwh=cents / 100), 50_000) for cents in range(60, 110, 5)
    ]
    assert simulate(problem, plan, 50_000).profit_per_hour > 0.995 * max(
        each.profit_per_hour for each in profits
    )


def test_a_steeper_answer_above_the_usual_price_keeps_the_price_there():
    quiet = {"arrivals_per_hour": 1}
    assert solve(hub(drivers(0.5), **quiet)).price_per_kwh > 0.9
    for answer in (0, 0.5):
        assert solve(hub(replace(drivers(answer), extra_elasticity=5), **quiet)).price_per_kwh == 0.55


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("answer", [1e-300, 1e-6, 50])
@pytest.mark.parametrize(
    "changes",
    [{"arrivals_per_hour": 1e300}, {"arrivals_per_hour": 0}, {"energy_cost_per_kwh": 400}, {"step": 1e-9},
     {"energy_cost_per_kwh": -1e6}, {"fixed_price_per_kwh": 300}, {"max_price_per_kwh": 0}],
    ids=str,
)  # fmt: skip
def test_absurd_settings_give_finite_plans(answer, changes):
    for policy in POLICIES:
        problem = hub(drivers(answer), ports=1, policy=policy, energy_cv=0, **changes)
        assert_sound(problem, solve(problem))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("cost", "rate"), [(0.05, 1), (0.13, 8), (0.4, 20)])
def test_caution_bounds_the_price_and_its_trials(policy, cost, rate):
    guess = hub(policy=policy, energy_cost_per_kwh=cost, arrivals_per_hour=rate)
    first = solve(guess).price_per_kwh
    care = Caution(guess=guess.demand, guess_cv=0.6, guess_traffic=1, rise=0.1, most_rise=0.12, trial=0.06)
    plan = solve(replace(guess, demand=drivers(0.2), caution=care))
    assert plan.held_down
    assert 1.1 * first - 0.03 < plan.usual_price_per_kwh <= 1.1 * first
    assert plan.usual_price_per_kwh <= plan.price_per_kwh <= 1.12 * first
    plan = solve(replace(guess, caution=replace(care, trial=-0.06)))
    assert (plan.held_down, plan.usual_price_per_kwh) == (False, first)
    assert plan.price_per_kwh == round(0.94 * first, 2)


def test_a_plan_expects_the_cars_that_come_at_its_price(tmp_path):
    observed = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.5, "energy_kwh": 12}}
    text = settings_text(drivers=observed | {"traffic_elasticity": 2}, pricing={"fixed_price_per_kwh": 0.6})
    (path := tmp_path / "station.yaml").write_text(text)
    plan = json.loads(command("stationd", "solve", "-c", path, "--arrivals-per-hour", "10", "--json").stdout)
    assert plan["arrivals_per_hour"] == pytest.approx(10 * math.exp(-0.4))


@pytest.mark.parametrize(
    ("answer", "warning"), [(0, "set drivers.traffic"), (1.5, None), (12, "lower drivers")]
)
def test_check_warns_of_a_price_far_from_the_observed_one(answer, warning, tmp_path):
    observed = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.65, "energy_kwh": 32}}
    drivers = observed | {"traffic_elasticity": answer, "arrivals_per_hour": 0.5}
    tariff = {"fallback_per_kwh": 0.6, "schedule": {"00:00": 0.3}}
    (path := tmp_path / "station.yaml").write_text(settings_text(drivers=drivers, tariff=tariff))
    done = command("stationd", "check", "-c", path)
    assert done.returncode == 0
    assert warning in done.stderr and "observed 0.65" in done.stderr if warning else not done.stderr
    if not answer:  # its advice ends the warning
        drivers["traffic_elasticity"] = float(re.search(r"traffic_elasticity to ([\d.]+)", done.stderr)[1])
        path.write_text(settings_text(drivers=drivers, tariff=tariff))
        assert not command("stationd", "check", "-c", path).stderr
