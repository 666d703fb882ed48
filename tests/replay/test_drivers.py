"""Simulated drivers who stay away, form habits and will not wait."""

import math

import numpy as np
import pytest
from pytest import approx

from sim_harness import engine_runs, runs
from sim_harness.replay.flat import Screen, best_price, flat_scenario
from sim_harness.world import traffic
from sim_harness.world.settings import Behaviour, Habit
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd.errors import SettingsError
from tests.replay.test_flat import MONDAY_S
from tests.support import make_settings

OBSERVED = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.5, "energy_kwh": 10}}
FIELD = OBSERVED | {"elasticity_per_kwh": 0.6, "traffic_elasticity": 2}
FAST = {"port_power_kw": 5000}


def world(days=10, rate=12, station=FAST, **behaviour):
    settings = make_settings(station=station, drivers=FIELD | {"arrivals_per_hour": rate})
    cars = traffic.poisson(settings, MONDAY_S, days, seed=1)
    return Scenario(settings, settings, cars, behaviour=Behaviour(**behaviour))


def came_s(scenario, price):
    return runs.run_directly(flat_scenario(scenario, price)).came_s


def about(cars):
    return approx(cars, abs=3.5 * math.sqrt(cars))


def test_the_same_people_meet_every_price_and_come_as_the_formula_says():
    scenario = world()
    dear, usual, cheap = (came_s(scenario, price) for price in (0.7, 0.5, 0.3))
    assert dear.items() < usual.items() < cheap.items()
    assert list(usual.values()) == [car.at_s for car in scenario.traffic.cars]
    assert (len(dear), len(cheap)) == (about(2880 * math.exp(-0.8)), about(2880 * math.exp(0.8)))


@pytest.mark.parametrize(("price", "share"), [(0.2, 1.4), (0.45, 1.2), (0.55, 0.6), (0.9, 0.2)])
def test_a_table_is_joined_by_straight_lines_and_level_beyond(price, share):
    assert len(came_s(world(5, traffic_by_price={0.6: 0.2, 0.4: 1.4, 0.5: 1}), price)) == about(1440 * share)


def test_a_habit_makes_them_leave_slowly():
    times_s = np.array(list(came_s(world(12, habit=Habit(share=0.8, days=3)), 0.8).values()))
    days = np.arange(0.005, 12, 0.01)
    felt = 0.8 - 0.8 * 0.3 * np.exp(-days / 3)
    expected = (2.88 * np.exp(-2 * (felt / 0.5 - 1))).reshape(4, -1).sum(axis=1)
    assert np.histogram(times_s / DAY_S, range(0, 13, 3))[0].tolist() == [*map(about, expected)]


def test_a_lower_price_copies_logged_cars_to_like_days_but_not_into_a_hole():
    days = [day for day in range(35) if day % 7 < 5 and not 14 <= day < 21]
    cars = [Car(day * DAY_S + 9 * 3600 + 60 * n, 1 + day % 7) for day in days for n in range(20)]
    settings = make_settings(station=FAST, drivers=FIELD)
    record = runs.run_directly(
        flat_scenario(Scenario(settings, settings, TrafficTrace(MONDAY_S, 35, cars)), 0.25)
    )
    assert len(record.came_s) == approx(400 * math.e, abs=35)
    for name, at_s in record.came_s.items():
        assert (day := at_s // DAY_S) in days and 8.9 < at_s % DAY_S / 3600 < 9.5
        assert float(record.receipts[name].energy_kwh) == approx((1 + day % 7) * 11.155, abs=0.01)


def test_a_driver_leaves_at_once_with_the_chance_that_the_promised_wait_gives():
    scenario = flat_scenario(world(station={"port_power_kw": 50}, patience_s=600), 0.5)
    record = runs.run_directly(scenario)
    chances = [-math.expm1(-each.wait_s / 600) for each in record.decisions.values() if each.admitted]
    assert len(record.gave_up) == about(sum(chances))
    gone = {
        (each.outcome, each.amount, each.wait_s)
        for name in record.gave_up
        for each in [record.receipts[name]]
    }
    assert gone == {("left", 0, 0)}


@pytest.mark.parametrize("price", [0.35, 0.6])
def test_the_screen_and_both_routes_agree_among_such_drivers(price):
    slow = world(2, station={"port_power_kw": 50}, patience_s=900, habit=Habit(share=0.5, days=1))
    scenario = flat_scenario(slow, price)
    result = runs.result("flat", runs.run_directly(scenario), skip_days=0.5)
    assert result == runs.result("flat", engine_runs.run_in_memory(scenario).record, skip_days=0.5)
    assert result.gave_up and bool(result.stayed_away) == (price > 0.5)
    assert Screen(scenario, 0.5).profit(price) == approx(float(result.profit), abs=0.005)


def test_the_best_flat_price_minds_who_comes():
    """(r - 0.3) exp(-4 r) d(r) peaks at 0.53."""
    assert best_price(world(60)) == approx(0.53, abs=0.031)
    assert best_price(world(traffic_by_price={0.7: 1, 0.71: 0})) == 0.7


def test_current_is_the_observed_price_for_all_whatever_the_bounds_and_the_cost(replay):
    replay.write_settings(
        drivers=FIELD, station=FAST, pricing={"min_price_per_kwh": 0.8}, tariff={"fallback_per_kwh": 0.6}
    )
    results = {each["policy"]: each for each in replay.json("--days", 1)["results"]}
    current, qba = results["current"], results["qba"]
    assert current["revenue"] == 5 * current["arrivals"] and current["profit"] == -current["admitted"]
    assert current["stayed_away"] == 0 < qba["stayed_away"] == current["arrivals"] - qba["arrivals"]
    text = replay.text("--days", 1, "--policy", "qba", "--policy", "current")
    assert "over current" in text and "stayed away" in text and "your own price: 0.5 a kWh" in text


def test_current_needs_an_observed_price(replay):
    with pytest.raises(SettingsError, match=r"needs drivers\.observed"):
        replay.json("--days", 1, "--policy", "current")


def test_a_journals_cars_came_at_the_price_of_their_day(replay, tmp_path):
    sections = {"drivers": FIELD | {"arrivals_per_hour": 12}, "station": FAST, "admission": {"policy": "qba"}}
    replay.write_settings(**sections, pricing={"fixed_price_per_kwh": 0.7})
    (then,) = replay.json("--days", 4, "--policy", "qba", "--state", tmp_path / "state")["results"]
    same, current = replay.json("--journal", tmp_path / "state", "--policy", "qba", "--policy", "current")[
        "results"
    ]
    assert same["arrivals"] == then["arrivals"]
    assert current["arrivals"] == approx(then["arrivals"] * math.exp(0.8), rel=0.04)


def test_a_journal_with_varied_prices_gives_the_same_cars_again(replay, tmp_path):
    tariff = {"schedule": {"00:00": 0.1, "08:00": 0.6, "16:00": 0.3}}
    replay.write_settings(drivers=FIELD | {"arrivals_per_hour": 12}, station=FAST, tariff=tariff)
    prices = replay.prices([(hour, 900 * (hour // 24 % 2)) for hour in range(97)])
    (then,) = replay.json("--days", 4, "--policy", "qba", "--prices", prices, "--state", tmp_path / "state")[
        "results"
    ]
    same, current = replay.json("--journal", tmp_path / "state", "--policy", "qba", "--policy", "current")[
        "results"
    ]
    assert same["arrivals"] == approx(then["arrivals"], abs=2)
    assert current["arrivals"] == approx(4 * 24 * 12, rel=0.15)


@pytest.mark.parametrize("last_share", [0, 0.35])
def test_drivers_who_would_pay_any_price_are_warned_of(replay, last_share):
    shares = {0.6: last_share, 0.5: 1}
    path = replay.write_settings("world.yaml", drivers=OBSERVED, world={"traffic_by_price": shares})
    replay.write_settings(drivers=OBSERVED)
    replay.json("--days", 1, "--policy", "current", "--world", path)
    assert ("of the cars come at any price over 0.6" in replay.notes) == bool(last_share)


def test_only_a_world_file_may_have_a_world(replay):
    path = replay.write_settings("world.yaml", drivers=OBSERVED, world={"traffic_by_price": {0.5: 1, 0.6: 0}})
    replay.write_settings(drivers=OBSERVED, pricing={"fixed_price_per_kwh": 0.6})
    (result,) = replay.json("--days", 1, "--policy", "qba", "--world", path)["results"]
    assert result["arrivals"] == 0 < result["stayed_away"]
    replay.settings = path
    with pytest.raises(SettingsError, match=r"world\.yaml:\d+: world is only for simulations"):
        replay.json("--days", 1)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("{traffic_by_price: {}}", "at least one price"),
        ("{traffic_by_price: {0.5: 1, 0.50: 2}}", "given twice"),
        ("{traffic_by_price: {0.5: -1}}", "0 to 50"),
        ("{traffic_by_price: {dear: 1}}", "a price per kWh"),
        ("{habit: {share: 0.5, days: 3}}", "needs drivers.observed"),
        ("{habit: {share: 2, days: 3}}", "0 to 1"),
        ("{patience: 9}", "world.patience_s"),
    ],
)
def test_a_wrong_world_is_refused_by_line(replay, text, problem):
    (path := replay.directory / "world.yaml").write_text(f"{replay.settings.read_text()}world: {text}\n")
    with pytest.raises(
        SettingsError, match=rf"world\.yaml:{len(path.read_text().splitlines())}: .*{problem}"
    ):
        replay.json("--days", 1, "--world", path)
