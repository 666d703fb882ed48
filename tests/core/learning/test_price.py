"""Learning how drivers respond to a price, among drivers who stay away."""

import math

import numpy as np
import pytest
from pytest import approx
from rich.console import Console

from sim_harness import engine_runs, runs
from sim_harness.bench import drivers as table
from sim_harness.bench.learning import changed, poisson
from sim_harness.world.settings import Behaviour, Habit
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd.cli.status_view import render
from stationd.core.learning.evidence import Measured
from stationd.core.learning.traffic_response import Slope, TrafficResponse, loss_per_price
from stationd.core.learning.trials import side_at
from stationd.settings import rules
from stationd.web.metrics import Metrics
from stationd.web.status import status
from tests.core.learning.worlds import station


def site(traffic_elasticity, rate=4, **learning):
    """No queues. With a cost of 0.20, the best price is 0.55 if the traffic's answer is 1.43."""
    drivers = {"elasticity_per_kwh": 0.6, "traffic_elasticity": traffic_elasticity}
    sections = {"station": {"port_power_kw": 5000}, "tariff": {"fallback_per_kwh": 0.2}}
    return station(rate, drivers=drivers, learning=learning, admission={"policy": "qba"}, **sections)


def scenario(guess, truth, weeks, keep=lambda car: True, **behaviour):
    cars = poisson(truth, 7 * weeks, seed=0)
    cars = cars._replace(cars=[*filter(keep, cars.cars)], is_poisson=False)
    return Scenario(guess, truth, cars, behaviour=Behaviour(**behaviour))


def weekly_prices(record, weeks):
    times_s, prices = np.array([(at_s, plan.price_per_kwh) for at_s, plan in record.plans]).T
    hours_s = np.arange(1800, 7 * weeks * DAY_S, 3600)
    return prices[times_s.searchsorted(hours_s) - 1].reshape(weeks, -1).mean(axis=1)


@pytest.mark.parametrize(("name", "busier", "least"), [("keen", 0.25, 1.1), ("rival", 1, 0.92)])
def test_a_slice_of_the_table(name, busier, least):
    guess = table.learning(table.lochee(busier), calibrated=True)
    run = table.scenario(guess, table.lochee(busier), table.WORLDS[name], seed=0)
    assert table.profits(run, "joap")[0] >= least * table.profits(run, "current")[0]


def test_a_busy_station_gains_over_the_best_flat_price():
    shares = table.told_shares(4, 0, None, weeks=3)
    assert shares["told_4x_wait_limit_over_flat"] >= 1.15 and shares["told_4x_joap_over_flat"] >= 1


def test_energy_that_hardly_answers_does_not_raise_the_price():
    guess = changed(site(0), "drivers", elasticity_per_kwh=0.053)  # the same sum of answers
    assert weekly_prices(runs.run_directly(scenario(guess, site(1.43), 5)), 5) == approx(0.55, rel=0.1)


def test_the_price_stops_at_its_bound_and_status_says_so():
    run = engine_runs.run_in_memory(scenario(site(1.43, max_rise_percent=10), site(0), 4))
    assert max(plan.price_per_kwh for _, plan in run.record.plans) == 0.6
    with (console := Console(width=300)).capture() as shown:
        console.print(render(status(run.engine)))
    assert "drivers seem to accept more" in shown.get() and "learning.max_rise_percent" in shown.get()
    assert b'stationd_learning_at_max_rise{station="test"} 1.0' in Metrics(run.engine).text()


def test_with_few_cars_it_stays_near_the_operators_price():
    cheap = changed(site(1.43, rate=0.3), "tariff", fallback_per_kwh=0.1)  # the first guess says 0.45
    assert weekly_prices(runs.run_directly(scenario(cheap, cheap, 4)), 4)[1:] == approx(0.55, rel=0.08)


@pytest.mark.parametrize(
    "keep",
    [
        lambda car: car.at_s // DAY_S % 7 < 5,
        lambda car: car.at_s < 14 * DAY_S or car.at_s % 1 < 0.4,
        lambda car: not 14 * DAY_S < car.at_s < 26 * DAY_S,
    ],
    ids=["no weekends", "a season", "a closed road"],
)
def test_these_are_no_answer_to_the_price(keep):
    schedule = (rules.Period(price_per_kwh=0.15, days=("sat", "sun")),)
    guess = changed(site(1.43, 6), "tariff", fallback_per_kwh=0.22, schedule=schedule)
    assert weekly_prices(runs.run_directly(scenario(guess, guess, 5, keep)), 5) == approx(0.55, rel=0.1)


@pytest.mark.parametrize("elasticity_per_kwh", [0.15, 0.6])
def test_settings_that_imply_a_far_higher_price_come_back_to_the_operators(elasticity_per_kwh):
    guess = changed(site(0), "drivers", elasticity_per_kwh=elasticity_per_kwh)
    record = runs.run_directly(scenario(guess, site(1.43), 3))
    assert record.plans[0][1].price_per_kwh > 1.2
    assert weekly_prices(record, 3)[1:] == approx(0.55, rel=0.15)


def test_a_far_price_that_the_settings_ask_for_stands_only_while_the_cars_come():
    """With an answer of 0.5 the best price is near 1.05. One of 2.2 leaves a seventh of the cars there."""
    loyal = site(0.5, rate=2)
    assert weekly_prices(runs.run_directly(scenario(loyal, loyal, 3)), 3).min() > 0.9
    run = engine_runs.run_in_memory(scenario(loyal, site(2.2, rate=2), 2))
    assert run.record.plans[0][1].price_per_kwh > 0.9
    assert weekly_prices(run.record, 2)[1] == approx(0.55, rel=0.1)
    assert "too few cars came" in status(run.engine).learning.advice


def test_a_cliff_just_above_the_operators_price_is_found():
    run = scenario(site(1.43), site(0), 8, traffic_by_price={0.3: 1.05, 0.55: 1, 0.56: 0.2, 1: 0})
    plans = runs.run_directly(run).plans
    last = [plan.price_per_kwh for at_s, plan in plans if at_s > 21 * DAY_S] + [plans[-1][1].price_per_kwh]
    assert 0.53 <= max(last) <= 0.55


def test_a_gentler_cliff_is_found_too():
    run = scenario(site(1.43), site(0), 8, traffic_by_price=table.WORLDS["cliff"].behaviour.traffic_by_price)
    assert max(plan.price_per_kwh for at_s, plan in runs.run_directly(run).plans if at_s > 35 * DAY_S) <= 0.55


def test_trials_across_the_operators_price_show_half_of_a_cliff():
    """Slopes of 1, 1 and 4, each give or take 1: the gap of 3 has an error of the root of 1/2 + 1."""
    response = TrafficResponse(below=Slope(information=1, score=1, squares=1, days=1))
    assert response.extra_loss_per_price(Measured(1, 1)) is None
    response.across = Slope(information=1, score=4, squares=16, days=1)
    assert response.extra_loss_per_price(Measured(1, 1)) == approx((6, 2 * math.sqrt(1.5)))


def test_a_rise_that_loses_the_cars_slowly_is_taken_back():
    run = scenario(site(1.43), site(4), 12, habit=Habit(share=0.95, days=14))
    prices = weekly_prices(runs.run_directly(run), 12)
    assert prices.max() > 0.6 and prices[prices.argmax() :].min() < 0.56


def test_a_rise_that_drives_away_every_car_is_taken_back():
    """Drivers notice within days that the price is over 0.60."""
    shares, habit = {0.3: 1, 0.6: 1, 0.61: 0}, Habit(share=1, days=4)
    record = runs.run_directly(scenario(site(1.43), site(0), 9, traffic_by_price=shares, habit=habit))
    prices = weekly_prices(record, 9)
    assert prices.max() > 0.61 and prices[-1] < 0.57


def test_empty_nights_do_not_keep_a_discount_going():
    """The settings expect cars at all hours. None come for two days, and then only from 8 to 17."""

    def keep(car):
        return car.at_s > 2 * DAY_S and 8 <= car.at_s % DAY_S / 3600 < 17

    prices = weekly_prices(runs.run_directly(scenario(site(1.43, 3), site(1.43, 3), 4, keep)), 4)
    assert prices[0] < 0.53 and prices[2:] == approx(0.55, rel=0.1)


def test_a_trickle_of_cars_does_not_prevent_a_discount():
    behaviour = Behaviour(traffic_by_price={0.3: 1, 0.42: 1, 0.46: 0.02, 0.7: 0.01})
    record = runs.run_directly(Scenario(site(1.43), site(0), poisson(site(0), 21, 0), behaviour=behaviour))
    assert weekly_prices(record, 3)[-1] < 0.46


@pytest.mark.parametrize("bunch", [1, 3])
def test_trials_find_the_answer_and_its_error_in_any_pattern_of_traffic(bunch):
    """The true loss is 3 a unit of price. The days and hours differ far more, and are expected wrongly."""
    random, misses = np.random.default_rng(0), []
    for first in range(0, 3600, 60):
        response = TrafficResponse()
        for day in range(first, first + 60):
            level = random.uniform(0.2, 2)
            for turn in range(8):
                offset = 0.03 * side_at(day * DAY_S + turn * 10_800)
                came = bunch * random.poisson(level * (6 + turn) * math.exp(-3 * offset) / bunch)
                response.take(10_800, came, 9, offset, response.below)
            response.end_day()
        found = loss_per_price(response.below)
        misses.append((found.value - 3) / found.error)
    assert abs(np.mean(misses)) < 0.4 and 0.65 < np.std(misses) < 1.25


def test_each_day_has_four_turns_of_each_side_in_no_fixed_order():
    sides = np.array([side_at(turn * 10_800) for turn in range(8 * 7 * 100)])
    assert not sides.reshape(-1, 8).sum(axis=1).any()
    assert abs(sides.reshape(-1, 8 * 7).mean(axis=0)).max() < 0.35
