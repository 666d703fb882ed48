"""The building's meter. The connection has 140 kW, and the ports share 11 while the meter is silent."""

import json
from random import Random

import pytest

from sim_harness.bench.circuits import slow_cars, sockets_with
from sim_harness.world.wired_site import Meter, WiredSite
from stationd.web.status import health
from tests.core.test_circuits import ROTATED, Wired
from tests.desk import Desk

GRID = {"max_power_kw": 140, "fallback_kw": 11}


def charging(building_kw=40, **grid):
    site = Wired(2, grid=GRID | grid, equipment={port: {"max_power_kw": 150} for port in (1, 2)})
    site.send("grid", {"power_kw": building_kw})
    return site.cars(2)


def live(site, building_kw, duration_s):
    for _ in range(0, duration_s, 5):
        site.send("grid", {"power_kw": building_kw + sum(site.settle(999, 999))})
        site.wait(5)
    return sum(site.granted(1, 2))


def test_the_ports_get_what_the_building_leaves():
    site = charging()
    assert live(site, 40, 120) == 100
    site.send("grid", {"power_kw": 110 + 100})
    assert site.granted(1, 2) == [15, 15]
    assert (live(site, 110, 120), live(site, 20, 30), live(site, 20, 60)) == (30, 30, 120)
    assert (live(site, -30, 120), live(site, 200, 10), site.troubles) == (170, 0, {})


def test_cars_that_take_less_than_their_grants_do_not_hide_the_building():
    site = charging()
    for _ in range(3):
        site.confirm(1, 10)
        site.confirm(2, 10)
        site.wait(4.5)
    site.send("grid", {"power_kw": 100 + 20})
    assert sum(site.granted(1, 2)) <= 40


def test_a_silent_meter_leaves_the_fallback_and_is_alerted_once(caplog):
    site = charging()
    site.wait(29)
    assert site.granted(1, 2) == [50, 50]
    site.wait(2)
    assert site.settle(999, 999) == [5.5, 5.5] and "meter is silent" in caplog.text
    site.wait(600)
    assert site.troubles == {"grid_silent": 1} and "meter is silent" in health(site.host.engine).problems[0]
    assert live(site, 40, 5) == 100 and not health(site.host.engine).problems


def test_a_meter_that_was_never_heard_or_only_long_ago_counts_as_silent():
    site = Wired(2, grid=GRID)
    site.send("grid", {"power_kw": 0}, retain=True)
    site.host.kill()
    site.wait(100)
    site.send("grid", {"power_kw": 0})
    site.restart()
    assert site.cars(1).granted(1) == [11] and site.troubles == {}
    site.wait(31)
    assert site.troubles == {"grid_silent": 1}


def test_each_phase_of_the_connection_has_its_own_room():
    site = Wired(grid={"max_amps": 35}, equipment=ROTATED)
    site.send("grid", {"power_kw": 9.2, "amps": [25, 10, 5]})
    assert site.cars_on(1).amps(1) == [10]
    site.arrive("b")
    site.send("departure", {"id": "car-0"})
    site.report(1, "available", "car-0", 1)
    for _ in range(3):
        site.draw(2, 1)
    assert site.amps(2) == [25]


def test_without_currents_the_building_is_spread_evenly():
    site = Wired(grid={"max_amps": 35}, equipment=ROTATED)
    site.send("grid", {"power_kw": 6.9})
    assert site.cars(1).amps(1) == [25]


def publish(site, payload):
    site.host.broker.publish(
        "house/meter", payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    )
    site.host.settle()


SHELLY = {"id": 0, "a_current": 50, "b_current": 60, "c_current": 64, "total_act_power": 40_000.0}
P1 = {"electricity_currently_delivered": "0.000", "electricity_currently_returned": "5.000"}


@pytest.mark.parametrize(
    ("grid", "payload", "left_kw"),
    [
        ({"field": "total_act_power", "unit": "W"}, SHELLY, 100),
        (
            {
                "field": "total_act_power",
                "unit": "W",
                "amps_fields": ["a_current", "b_current", "c_current"],
                "max_amps": 100,
            },
            SHELLY,
            24.84,
        ),
        ({"field": "ENERGY.Power", "unit": "W"}, {"ENERGY": {"Power": [10_000, 20_000, 10_000]}}, 100),
        ({"field": "meters.1.1-0:16.7.0", "unit": "kW"}, {"meters": [{}, {"1-0:16.7.0": 40}]}, 100),
        (
            {
                "field": "electricity_currently_delivered",
                "export_field": "electricity_currently_returned",
                "unit": "kW",
            },
            P1,
            145,
        ),
        ({"unit": "W"}, b"40000.5", 100),
    ],
)
def test_a_meters_own_topic_is_followed(grid, payload, left_kw):
    site = Wired(1, grid=GRID | {"topic": "house/meter"} | grid, equipment={1: {"max_power_kw": 150}})
    publish(site, payload)
    assert site.cars(1).granted(1) == [pytest.approx(left_kw, abs=0.11)]


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        ({"other": 1}, "no value in the field 'power'"),
        ({"power": None}, "no value"),
        ({"power": "unavailable"}, "is no number"),
        ({"power": "nan"}, "is no number"),
        ({"power": True}, "is no number"),
        ({"power": 1e300}, "no reading"),
        (b"{", "truncated"),
    ],
)
def test_what_is_no_reading_is_refused_and_frees_nothing(payload, words):
    site = Wired(1, grid=GRID | {"topic": "house/meter", "field": "power", "unit": "W"})
    publish(site, payload)
    assert words in site.last("error")["error"] and site.cars(1).granted(1) == [11]


def test_the_topic_says_what_it_needs():
    (desk := Desk()).send("grid", {"power_kw": 1})
    assert "station.grid" in desk.last("error")["error"]


def test_readings_alone_write_nothing():
    site = charging()
    live(site, 40, 100)
    before = site.host.store.connection.total_changes
    for _ in range(100):
        site.send("grid", {"power_kw": 140})
        site.wait(1)
    assert site.host.store.connection.total_changes == before


@pytest.mark.parametrize("tells", [("power_kw", "amps"), ()])
@pytest.mark.parametrize("limit", [{"max_power_kw": 69}, {"max_amps": 100}])
def test_a_late_and_noisy_meter_does_not_make_the_cars_swing(limit, tells):
    cars, meter = slow_cars(Random(3), 0), Meter(5, 20, 1, tells_amps=True)
    for car in cars.values():
        car.tells = tells
    site = WiredSite(sockets_with(grid=limit), cars, lambda now_s: 10 + 30 * (now_s >= 1200), meter)
    site.run(2400)
    settled = site.seconds[1260:]
    assert all(0.85 * 69 <= each.building_kw + each.ports_kw <= 1.01 * 69 for each in settled)
    assert sum(at_s >= 1260 for grants in site.grants.values() for at_s, _ in grants) <= 12


def test_a_meter_that_keeps_up_with_the_cars_is_soon_believed_at_a_second_step():
    site = Wired(2, grid=GRID, equipment={port: {"max_power_kw": 150} for port in (1, 2)})
    site.send("grid", {"power_kw": 40})
    live(site.cars(2), 40, 100)
    assert (live(site, 75, 5), live(site, 110, 10)) == (65, 30)


def test_currents_with_no_sign_are_export_where_the_power_says_so():
    site = Wired(grid={"max_amps": 25}, equipment=ROTATED)
    site.send("grid", {"power_kw": -14.5, "amps": [21, 21, 21]})
    assert site.cars(1).amps(1) == [32]
