from itertools import pairwise

import pytest
from pytest import approx

from sim_harness.bench.learning import poisson
from sim_harness.world.traffic import DAY_S, Car
from tests.core.learning.worlds import HOUR_S, Forecourt, plan_at, plans_in, replay, station

CALM = {"learning": {"explore": False}}


def steady(per_hour, from_s, hours):
    return [Car(from_s + index * HOUR_S / per_hour, 1) for index in range(int(per_hour * hours))]


def test_the_day_and_the_weekend_are_learned_from_a_flat_guess():
    def quiet_weekends(cars):
        return [car for index, car in enumerate(cars) if car.at_s // DAY_S % 7 < 5 or index % 4 == 0]

    run = replay(station(1, **CALM), station({"00:00": 1, "08:00": 8, "20:00": 1}), 21, edit=quiet_weekends)
    wednesday, sunday = (
        [plan_at(run, day, hour).arrivals_per_hour for hour in range(24)] for day in (16, 20)
    )
    assert sum(wednesday[8:20]) / 12 == approx(8, rel=0.2)
    assert sum(wednesday[:8]) / 8 == approx(1, rel=0.3)
    assert sum(sunday[8:20]) / 12 == approx(2, rel=0.35)


def test_cars_that_are_turned_away_count():
    gate = {"admission": {"policy": "joap", "pin": {"sub_processes": 1, "spacing_s": 3600}}}
    run = replay(station(4, **gate), station(12), 2)
    assert len(run.record.receipts) < 49
    assert plan_at(run, 2).arrivals_per_hour == approx(12, rel=0.15)
    assert {(plan.sub_processes, plan.spacing_s) for _, plan in run.record.plans} == {(1, 3600)}


def test_cars_in_hours_guessed_empty_are_learned():
    run = replay(station({"00:00": 0, "12:00": 6}), station(6), 5)
    assert sum(plan_at(run, 4, hour).arrivals_per_hour for hour in range(12)) / 12 == approx(6, rel=0.25)


@pytest.mark.parametrize(("per_hour", "low", "high"), [(36, 20, 36), (0, 0, 7)])
def test_a_rush_or_a_lull_is_noticed_within_the_hour_and_then_forgotten(per_hour, low, high):
    cars = steady(12, 0, 60) + steady(per_hour, 60 * HOUR_S, 2) + steady(12, 62 * HOUR_S, 10)
    run = replay(station(12, **CALM), station(12), 3, edit=lambda _: cars)
    assert plan_at(run, 2, 12).arrivals_per_hour == 12
    assert low <= plan_at(run, 2, 13).arrivals_per_hour <= high
    assert plan_at(run, 2, 18).arrivals_per_hour == approx(12, rel=0.11)


@pytest.mark.parametrize(("per_hour", "hours"), [(30_000, 1 / 60), (400, 2)])
def test_a_flood_hardly_moves_the_price(per_hour, hours):
    flood = steady(per_hour, 3.5 * DAY_S, hours)
    run = replay(station(**CALM), station(), 5, edit=lambda cars: cars + flood)
    before = plan_at(run, 3.4).price_per_kwh
    assert all(plan.price_per_kwh == approx(before, rel=0.04) for plan in plans_in(run, 3.4, 5))


def test_cars_that_never_show_up_make_no_rush():
    desk = Forecourt(drivers={"arrivals_per_hour": 5})
    for _ in range(30):
        desk.serve()
    for _ in range(60):
        desk.come()
        desk.wait(180)
    assert desk.last("plan")["arrivals_per_hour"] == 5


def test_the_price_does_not_flap():
    run = replay(station(3), station(8), 12, seed=1)
    prices = [plan.price_per_kwh for plan in plans_in(run, 5, 12)]
    assert sum(a != b for a, b in pairwise(prices)) <= 7 * (6 + 2)  # trials change sides six times a day


def test_old_traffic_fades():
    later = [car for car in poisson(station(1), 28, 1).cars if car.at_s > 14 * DAY_S]

    def thinning(cars):
        return [car for car in cars if car.at_s < 14 * DAY_S] + later

    run = replay(station(3, **CALM), station(3), 28, edit=thinning)
    assert sum(plan_at(run, 27, hour).arrivals_per_hour for hour in range(24)) / 24 == approx(1, rel=0.3)


@pytest.mark.parametrize("outage", ["daemon", "broker"])
def test_an_outage_is_not_a_time_without_cars(outage):
    desk = Forecourt(drivers={"arrivals_per_hour": 5})
    for _ in range(30):
        desk.serve()
    if outage == "daemon":
        desk.restart(down_s=3 * DAY_S)
    else:
        desk.host.mqtt.close(clean=False)
        desk.host.engine.disconnected()
        desk.wait(3 * DAY_S)
        desk.host.connect()
    for _ in range(10):
        desk.serve()
    assert {plan["arrivals_per_hour"] for plan in desk.all("plan")} == {5}
    desk.wait(DAY_S)  # this, in contrast, is heard
    assert desk.last("plan")["arrivals_per_hour"] < 2


def test_arrivals_held_through_an_outage_do_not_count():
    desk = Forecourt()
    desk.host.kill()
    for _ in range(5):
        desk.come()
    desk.restart(down_s=600)
    desk.serve(gap_s=900)
    assert len(desk.all("decision", reason="expired")) == 5
    assert desk.lessons.arrivals_per_hour.cars == 1


def test_a_clock_in_1970_teaches_no_pattern():
    desk = Forecourt(start="1970-01-01T00:00:30+00:00")
    for _ in range(30):
        desk.serve()
    assert desk.lessons.arrivals_per_hour.cars == 0
    assert desk.lessons.port_power_kw.cars > 25
