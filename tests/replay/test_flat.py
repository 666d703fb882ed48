import math

import pytest

from sim_harness import engine_runs, runs
from sim_harness.replay.flat import Screen, best_price, flat_scenario
from sim_harness.world import traffic
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import Car, TrafficTrace
from tests.support import ROOT, make_settings, real_file

MONDAY_S = 1_709_510_400
R_MAX = 50 * 0.05 / (1 - math.exp(-5))  # of the test station


def lone_cars(**sections):
    settings = make_settings(**sections)
    return Scenario(settings, settings, TrafficTrace(MONDAY_S, 1, [Car(0, 1), Car(40_000, 1)]))


def crowded():
    settings = make_settings(
        station={"parking_places": 4, "changeover_s": 90},
        drivers={"arrivals_per_hour": 15, "energy_cv": 0.8, "battery_kwh": 30, "full_battery_utility": 20},
        pricing={"vat_percent": 20},
        tariff={"schedule": {"00:00": -0.05, "07:30": 0.4, "19:00": 0.2}},
    )
    return Scenario(settings, settings, traffic.poisson(settings, MONDAY_S, 2, seed=3))


@pytest.mark.parametrize("price", [0.3, 0.9])
def test_the_screen_agrees_with_the_controller(price):
    scenario = flat_scenario(crowded(), price)
    result = runs.result("flat", engine_runs.run_in_memory(scenario).record, skip_days=0.5)
    assert result.admitted < result.arrivals
    assert Screen(scenario, 0.5).profit(price) == pytest.approx(float(result.profit), abs=0.005)


def test_giving_up_early_never_loses_the_best_price():
    screen = Screen(scenario := crowded(), 0)
    assert best_price(scenario) == max((cents / 100 for cents in range(129)), key=screen.profit)


@pytest.mark.parametrize("step", [0.01, 1e-9])
def test_without_queues_it_is_the_monopoly_price(step):
    """(r - 0.3) ln(r_max / r) peaks where ln(r_max / r) = 1 - 0.3 / r. Rounding the bills blurs the peak."""
    price = 1.0
    for _ in range(100):
        price = R_MAX * math.exp(0.3 / price - 1)
    assert best_price(lone_cars(pricing={"step": step})) == pytest.approx(price, abs=0.02)


@pytest.mark.parametrize(
    ("pricing", "price"),
    [
        ({"max_price_per_kwh": 0.555}, 0.55),
        ({"min_price_per_kwh": 2.01, "step": 0.05}, 2.05),
        ({"fixed_price_per_kwh": 0.4, "max_price_per_kwh": 0.7}, 0.7),
        ({"fixed_price_per_kwh": 0.455, "min_price_per_kwh": 0.451, "max_price_per_kwh": 0.459}, 0.455),
        ({"min_price_per_kwh": 9}, 9),
    ],
)
def test_it_keeps_to_the_bounds(pricing, price):
    assert best_price(lone_cars(pricing=pricing)) == price


def test_it_sells_at_a_loss_where_others_close(replay):
    replay.write_settings(pricing={"max_price_per_kwh": 0.25}, station={"port_power_kw": 5000})
    flat, qba = replay.json("--days", 0.2, "--policy", "flat", "--policy", "qba")["results"]
    assert flat["admitted"] == flat["arrivals"] > 0 > flat["profit"]
    assert qba["admitted"] == 0


@pytest.mark.parametrize(
    ("overlay", "days", "expected"),
    [(1, 91, (307, 314, 317)), (2, 42, (449, 479, 516)), (4, 21, (476, 556, 695))],
)
def test_lochee_earns_what_an_independent_simulator_found(replay, overlay, days, expected):
    replay.settings = ROOT / "config" / "lochee.yaml"
    found = replay.json(
        *("--sessions", real_file("plain/lochee_sessions.csv"), "--overlay", overlay),
        *("--prices", real_file("plain/finland_2024_prices.csv"), "--align-prices"),
        *("--policy", "flat", "--policy", "joap", "--policy", "wait_limit"),
    )
    flat, joap, wait_limit = (each["profit"] / days for each in found["results"])
    assert found["days"] == days
    assert flat == pytest.approx(expected[0], rel=0.03)
    assert joap >= 0.98 * expected[1]
    assert wait_limit >= 0.98 * expected[2]
