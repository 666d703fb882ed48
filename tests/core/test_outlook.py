"""Plans look a visit's length ahead, in traffic and in cost."""

import math

import pytest
from msgspec.structs import replace
from pytest import approx

from sim_harness.bench.drivers import WORKPLACE, WORLDS, profits
from sim_harness.bench.learning import changed, poisson
from sim_harness.replay.outcomes import run_policy
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import busier
from stationd import config
from stationd.model.solver import solve
from tests.core.test_money import slots
from tests.desk import START, Desk

# The desk starts at 10:00, and posts 0.50. At 60 kW these visits take four hours, on a rung of 1.15.
VISIT_S = 1.15**69
LONG = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.5, "energy_kwh": VISIT_S / 60}}
LONG |= {"battery_kwh": 10_000, "elasticity_per_kwh": 0.01}
RUSH = {"energy_cv": 0, "arrivals_per_hour": {"12:00": 100, "13:00": 0}}


@pytest.mark.parametrize("cv", [0, 1])
def test_a_short_rush_is_spread_over_the_visits_around_it(cv):
    """G against itself is a triangle for equal visits, and two-sided exponential for exponential ones."""

    def within(after_s):
        x = abs(after_s) / VISIT_S
        return math.copysign((1 - (math.exp(-x) if cv else max(1 - x, 0) ** 2)) / 2, after_s)

    desk = Desk(drivers=LONG | {"energy_cv": cv, "arrivals_per_hour": {"12:00": 100, "13:00": 0}})
    for hours in (0, 2.25, 4):
        desk.wait(hours * 3600 + 1 - desk.host.timeline.now_s)
        rush_s = (2 - hours) * 3600 - 450  # from the middle of the plan's quarter-hour
        expected = 100 * sum(
            within(rush_s + 3600 + day_s) - within(rush_s + day_s) for day_s in (-86400, 0, 86400)
        )
        assert desk.last("plan")["arrivals_per_hour"] == approx(expected, rel=0.06)


@pytest.mark.parametrize("ports", [4, 36])
def test_a_stay_that_is_crowded_for_part_of_its_time_counts_for_more_than_its_mean(ports):
    """The load stands until the rush's first car is done, and then falls to nothing in an hour."""
    desk = Desk(drivers=LONG | RUSH, station={"ports": ports}, admission={"policy": "qba"})
    desk.wait(4 * 3600 + 1)
    level_s, power = VISIT_S - 2 * 3600 - 450, 1.5 * math.sqrt(ports)
    mean = (level_s + 3600 / 2) / VISIT_S
    as_congested = ((level_s + 3600 / (power + 1)) / VISIT_S) ** (1 / power)
    problem = desk.host.engine.station.plan_request.problem
    assert problem.crowding == approx(as_congested / mean, rel=0.05)


@pytest.mark.parametrize(("limit_kw", "is_short"), [(None, False), (20, True)])
def test_a_power_limit_can_make_visits_outlast_the_rush(limit_kw, is_short):
    desk = Desk(drivers={"arrivals_per_hour": {"10:00": 4, "11:00": 0}}, station={"max_power_kw": limit_kw})
    assert (desk.host.engine.station.plan_request.problem.crowding is not None) is is_short


def test_a_rush_that_lasts_longer_than_a_visit_is_planned_as_steady():
    desk = Desk(drivers={"arrivals_per_hour": {"12:00": 30, "14:00": 1}})
    for _ in range(24):
        desk.wait(900)
        assert desk.host.engine.station.plan_request.problem.crowding is None


@pytest.mark.parametrize(
    ("penalty", "places", "felt"),
    [(1000, 20, 1.5), (0, 20, 1), (0, 2, 1.5)],
    ids=["waits are dear", "the queue drains for free", "no room to wait"],
)
def test_crowding_gives_the_plan_of_more_cars_and_the_money_of_those_that_come(penalty, places, felt):
    problem = Desk(
        station={"parking_places": places},
        drivers={"arrivals_per_hour": 4},
        pricing={"wait_penalty_per_minute": penalty},
        admission={"policy": "wait_limit"},
    ).host.engine.station.plan_request.problem
    crowded, steady = (
        solve(replace(problem, crowding=1.5)),
        solve(replace(problem, arrivals_per_hour=4 * felt)),
    )
    assert (crowded.price_per_kwh, crowded.mean_wait_s) == (steady.price_per_kwh, steady.mean_wait_s)
    assert crowded.margin_per_hour == approx(steady.margin_per_hour / felt) != 0


@pytest.mark.parametrize(
    ("admission", "reason"),
    [({}, "wait"), ({"tau": 7}, "gate"), ({"pin": {"sub_processes": 50, "spacing_s": 60}}, "admitted")],
)
def test_in_a_short_rush_joap_fills_the_ports_and_refuses_a_long_wait(admission, reason):
    """A margin of 48 pays for two hours of waiting, and the third car would have four."""
    desk = Desk(
        drivers=LONG | {"arrivals_per_hour": {"10:00": 3, "11:00": 0}},
        pricing={"fixed_price_per_kwh": 0.5, "wait_penalty_per_minute": 0.4},
        admission={"policy": "joap"} | admission,
    )
    assert [desk.arrive(name, energy_kwh=240)["reason"] for name in "abc"] == ["admitted", "admitted", reason]


def test_the_cost_is_that_of_the_whole_stay_as_far_as_it_is_known():
    desk = Desk(drivers=LONG, pricing={"fixed_price_per_kwh": 0.5, "when_unprofitable": "sell"})

    def costs():
        return desk.last("plan")["energy_cost_per_kwh"], desk.last("plan")["stay_cost_per_kwh"]

    desk.send("tariff", slots(START, 3600, [0.1]))
    assert costs() == (0.1, 0.1)  # not the fallback of 0.30, which the next prices will replace
    desk.send("tariff", slots(START, 3600, [0.1, 0.4]))
    assert costs() == (0.1, approx((0.1 * 3150 + 0.4 * 3600) / 6750, rel=0.01))
    desk.send("tariff", slots(START, 3600, [0.1] + [0.4] * 9))
    assert costs() == (0.1, approx(0.4 - 0.3 * 3150 / VISIT_S, rel=0.01))
    desk.wait(2701)
    assert costs() == (0.1, approx(0.4 - 0.3 * 450 / VISIT_S, rel=0.01))


def test_a_station_closes_before_a_spike_and_opens_before_its_end():
    desk = Desk(drivers=LONG, station={"port_power_kw": 240})
    desk.send("tariff", slots(START, 7200, [0.1, 1.5, 0.1]))
    for minutes, is_open in ((30, True), (110, False), (180, False), (230, True)):
        desk.wait(60 * minutes - desk.host.timeline.now_s)
        assert desk.last("plan")["open"] is is_open


def test_a_restart_within_a_quarter_of_an_hour_asks_for_the_same_plan():
    desk = Desk(drivers=LONG | {"arrivals_per_hour": {"12:00": 9, "13:00": 1}})
    desk.send("tariff", slots(START, 3600, [0.1] + [0.4] * 9))
    plan = desk.last("plan")
    desk.wait(400)
    desk.restart()
    assert desk.last("plan") == plan


def test_joap_holds_a_short_rush_that_is_larger_than_planned():
    settings = changed(config.parse(WORKPLACE), "pricing", fixed_price_per_kwh=0.55)
    run = Scenario(settings, truth := busier(settings, 2), poisson(truth, 7, seed=0))
    results = [run_policy(run, policy, 0, lambda _: None).result for policy in ("joap", "qba")]
    assert results[0].mean_wait_s < results[1].mean_wait_s / 4


def test_a_workplace_earns_what_the_best_flat_price_does():
    settings = config.parse(WORKPLACE)
    run = Scenario(settings, settings, poisson(settings, 21, seed=0))
    assert profits(run, "wait_limit")[0] >= 0.99 * profits(run, "flat")[0]


def test_a_crowded_workplace_whose_drivers_stay_away_earns_more_than_the_best_flat_price():
    settings = changed(busier(config.parse(WORKPLACE), 3), "drivers", **WORLDS["field"].drivers)
    run = Scenario(settings, settings, poisson(settings, 14, seed=0))
    assert profits(run, "joap")[0] > profits(run, "flat")[0]
