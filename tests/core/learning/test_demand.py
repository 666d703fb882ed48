import math
from decimal import Decimal
from statistics import fmean

import pytest
from pytest import approx

from sim_harness.world.traffic import DAY_S
from stationd.core.learning.report import lessons
from stationd.core.planning import configured_problem
from stationd.model.solver import solve
from tests.core.learning.worlds import Forecourt, plan_at, plans_in, replay, station


def buys(price_per_kwh, energy_kwh, **more):
    return {"observed": {"price_per_kwh": price_per_kwh, "energy_kwh": energy_kwh}, **more}


def learned(run):
    return run.engine.station.plan_request.problem


def test_level_elasticity_and_spread_are_learned_where_prices_vary():
    tariff = {"schedule": {f"{hour:02}:00": (0.1, 0.4)[hour % 2] for hour in range(24)}}
    truth = station(drivers=buys(0.55, 16, elasticity_per_kwh=0.03, energy_cv=0.3), tariff=tariff)
    guess = station(tariff=tariff, admission={"policy": "qba"}, learning={"explore": False})
    problem = learned(replay(guess, truth, 10))
    assert problem.demand.energy_kwh(0.55) == approx(16, rel=0.06)
    assert problem.demand.elasticity_per_kwh == approx(0.03, rel=0.15)
    assert problem.energy_cv == approx(0.3, abs=0.06)


def test_at_one_price_the_elasticity_stays_and_says_why():
    guess = station(pricing={"fixed_price_per_kwh": 0.6}, admission={"policy": "qba"})
    run = replay(guess, station(drivers=buys(0.6, 7, elasticity_per_kwh=0.02)), 4)
    report = lessons(run.engine.station)
    assert {plan.price_per_kwh for _, plan in run.record.plans} == {0.6}
    assert report.energy_kwh.learned == approx(7, rel=0.02)
    assert report.energy_kwh.configured == approx(12 - math.log(0.6 / 0.55) / 0.05)
    assert report.elasticity_per_kwh.learned == 0.05
    assert "varied too little" in report.elasticity_per_kwh.note


def test_the_spread_is_that_before_batteries_cut_it():
    fixed = {"pricing": {"fixed_price_per_kwh": 0.55}, "admission": {"policy": "qba"}}
    guess = station(3, drivers=buys(0.55, 12, battery_kwh=25), **fixed)
    problem = learned(replay(guess, station(3, drivers=buys(0.55, 17, battery_kwh=25, energy_cv=0.7)), 14))
    assert problem.demand.energy_kwh(0.55) == approx(17, rel=0.08)  # the mean taken is under 15
    assert problem.energy_cv == approx(0.7, abs=0.11)  # that of the takings is about 0.5


def test_what_was_taken_counts_not_what_was_asked():
    desk = Forecourt()
    for _ in range(60):
        desk.serve(asked_kwh=40, taken_kwh=12)
    assert desk.last("plan")["energy_kwh"] == approx(12, rel=0.02)


@pytest.mark.parametrize("kind", ["filled in", "faulted", "resumed", "estimated", "no show"])
def test_such_visits_are_no_evidence_of_demand(kind):
    desk = Forecourt()
    name = desk.come(None if kind == "filled in" else 12)
    if kind != "no show":
        desk.report(1, "charging", name, 2)
    desk.wait(301)
    if kind == "filled in":
        desk.report(1, "finished", name, 5)
    elif kind == "estimated":
        desk.report(1, "available")
    elif kind == "resumed":
        desk.report(1, "faulted", name, 3)
        desk.report(2, "finished", name, 2)
    elif kind == "faulted":
        desk.send("departure", {"id": name})
        desk.report(1, "faulted", name, 3)
    assert desk.last("receipt", id=name)
    assert desk.host.engine.station.state.learned.buying.visits == 0
    desk.report(1, "available")
    desk.serve()
    assert desk.host.engine.station.state.learned.buying.visits == 1


@pytest.mark.parametrize("reading_kwh", [0.001, 99, 90_000])
def test_one_absurd_reading_moves_little(reading_kwh):
    desk = Forecourt(pricing={}, drivers={"full_battery_utility": 12, "arrivals_per_hour": 4})
    first = desk.last("plan")
    for index in range(70):
        wanted_kwh = desk.last("plan")["energy_kwh"]
        taken_kwh = reading_kwh if index == 20 else wanted_kwh
        desk.serve(wanted_kwh, taken_kwh, power_kw=60 * taken_kwh / wanted_kwh, gap_s=900 - 60 * wanted_kwh)
    assert all(plan["price_per_kwh"] == approx(first["price_per_kwh"], rel=0.05) for plan in desk.all("plan"))
    assert desk.lessons.port_power_kw.learned == approx(60, rel=0.1)


def test_drivers_who_ignore_the_price_cannot_raise_it_for_ever():
    desk = Forecourt(pricing={}, drivers={"full_battery_utility": 20, "arrivals_per_hour": 2})
    for _ in range(400):
        desk.serve(30)
    assert 0.6 < max(plan["price_per_kwh"] for plan in desk.all("plan")) < 2.5 * 20 * 0.05


def test_trials_are_small_within_bounds_on_the_step_and_predicted_as_posted():
    drivers, pricing = buys(0.55, 12, energy_cv=0.6), {"step": 0.005}
    free = station(3, drivers=drivers, pricing=pricing)
    best = solve(configured_problem(free, energy_cost_per_kwh=0.3, arrivals_per_hour=3)).price_per_kwh
    capped = pricing | {"max_price_per_kwh": round(best + 0.01, 3)}
    guess = station(3, drivers=drivers, pricing=capped)
    run = replay(guess, guess, 3)  # the first day of trials, whose evidence is not yet used
    prices = {plan.price_per_kwh for plan in plans_in(run, 2, 3)}
    assert 0.94 * best - 0.0025 <= min(prices) < best < max(prices) == capped["max_price_per_kwh"]
    assert all(Decimal(repr(price)) % Decimal("0.005") == 0 for price in prices)
    for plan in plans_in(run, 0, 3):
        assert plan.energy_kwh == approx(12 - math.log(plan.price_per_kwh / 0.55) / 0.05, rel=0.04)

    calm = station(3, drivers=drivers, pricing=capped, learning={"explore": False})
    unexplored = replay(calm, calm, 3)
    assert plans_in(run, 0, 2) == plans_in(unexplored, 0, 2)
    assert all(plan.price_per_kwh == approx(best, abs=0.0051) for plan in plans_in(unexplored, 0, 3))
    assert min(prices) < best - 0.01


@pytest.mark.parametrize(("explore", "sells"), [(True, True), (False, False)])
def test_a_price_at_which_nobody_buys_is_found_out(explore, sells):
    truth = station(3, drivers=buys(0.40, 4))  # nobody buys at 0.49 or more
    run = replay(station(3, learning={"explore": explore}), truth, 9)
    assert plan_at(run, 0.9).price_per_kwh > 0.55
    assert bool(run.record.receipts) == sells
    if sells:
        assert plan_at(run, 8).price_per_kwh == approx(0.39, abs=0.021)  # (p - 0.3) ln(0.489 / p) peaks there
        assert min(plan.price_per_kwh for _, plan in run.record.plans) > 0.3


def test_full_batteries_raise_the_price_until_they_are_no_longer_full():
    def drivers(price_per_kwh):
        return buys(price_per_kwh, 10, battery_kwh=10, elasticity_per_kwh=0.02)

    run = replay(station(3, drivers=drivers(0.55)), station(3, drivers=drivers(0.6)), 16)
    assert plan_at(run, 0).price_per_kwh == 0.55
    assert fmean(plan_at(run, 15, hour).price_per_kwh for hour in range(24)) == approx(0.6, abs=0.021)


def test_old_demand_fades_back_to_the_first_guess():
    desk = Forecourt(learning={"enabled": True, "explore": False})
    first_kwh = desk.last("plan")["energy_kwh"]
    for _ in range(40):
        desk.serve(12)
    assert desk.last("plan")["energy_kwh"] == approx(12, rel=0.02)
    desk.wait(35 * DAY_S)
    assert desk.last("plan")["energy_kwh"] == first_kwh
