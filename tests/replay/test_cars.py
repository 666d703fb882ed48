import math
from collections import Counter
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from pytest import approx

from sim_harness.world.cars import Fleet, Vehicle
from sim_harness.world.power_chargers import PowerCharger
from sim_harness.world.settings import Behaviour, Tapering, WorldSettings
from sim_harness.world.timeline import Timeline
from sim_harness.world.traffic import TrafficTrace
from stationd import config
from stationd.errors import SettingsError
from stationd.messages import Assignment
from tests.support import make_settings, settings_text

PLUGS = {1: {"plugs": ["CCS"]}, 2: {"plugs": ["ccs", "type2"]}}


def vehicles(count, station=None, seed=0, **behaviour):
    site = make_settings(station=station or {}).station
    fleet = Fleet(site, Behaviour(**behaviour), TrafficTrace(0, 1, [], seed))
    return [fleet.vehicle(0, index) for index in range(count)]


def hours(curve, energy_kwh):
    ends_kwh, powers_kw = np.array(curve).T
    return (np.diff(np.minimum(ends_kwh, energy_kwh), prepend=0) / powers_kw).sum()


def test_tapering_cars_have_the_figures_of_epfls_log():
    cars = vehicles(1500, cars="tapering")
    visits = list(zip(cars, np.random.default_rng(0).gamma(2.75, 11.7, len(cars)), strict=True))
    bands = np.histogram([car.peak_kw for car in cars], [0, 50, 100, 150, 999])[0] / len(cars)
    assert bands == approx([0.08, 0.44, 0.27, 0.21], abs=0.03)
    means = [kwh / hours(car.curve(kwh), kwh) / car.peak_kw for car, kwh in visits]
    assert np.mean(means) == approx(0.62, abs=0.02)
    energies_kwh, batteries_kwh, came = np.array([(kwh, *car.battery(kwh)) for car, kwh in visits]).T
    left = came + 100 * energies_kwh / batteries_kwh
    assert (np.median(came), np.median(left)) == approx((31, 83), abs=3)
    assert came.min() >= 0 and left.max() <= 100.000001


def test_a_car_ramps_up_and_then_tapers():
    curve = Vehicle(None, math.inf, Tapering(), 100, 30, 95).curve(65)  # so its battery has 100 kWh
    powers_kw = [next(kw for until_kwh, kw in curve if until_kwh > kwh) for kwh in (0, 1, 50, 60)]
    assert powers_kw == [10, 100, 47, 31]


def test_the_seed_decides_the_cars():
    assert vehicles(3, cars="tapering") == vehicles(5, cars="tapering")[:3]
    assert vehicles(3, cars="tapering") != vehicles(3, seed=1, cars="tapering")


@pytest.mark.parametrize(("plugs", "share"), [(None, 1 / 3), ({"ccs": 1, "Type2": 9, "chademo": 0}, 0.9)])
def test_plugs_follow_the_ports_or_the_given_shares(plugs, share):
    cars = Counter((car.plug, car.most_kw) for car in vehicles(600, {"equipment": PLUGS}, plugs=plugs))
    assert cars == approx({("ccs", 50): 600 * (1 - share), ("type2", 11): 600 * share}, abs=30)


@pytest.mark.parametrize(
    ("world", "key"),
    [
        ({"cars": "real"}, "world.cars"),
        ({"cars": {"peak_kw": {50: 0}}}, "world.cars.peak_kw"),
        ({"cars": {"arrival_percent": 90}}, "world.cars.departure_percent"),
        ({"plugs": {}}, "world.plugs"),
    ],
)
def test_a_world_that_cannot_work_names_its_key(tmp_path, world, key):
    (path := tmp_path / "world.yaml").write_text(settings_text() + yaml.safe_dump({"world": world}))
    with pytest.raises(SettingsError, match=key):
        config.load_as(WorldSettings, path)


def charge(orders):
    """A car that wants 10 kWh, and takes 90 kW for the first 6 and then 24, at a port of 60 kW."""
    timeline, said, deliveries, draws = Timeline(0), [], [], []

    def report(s):
        said.append((round(timeline.now_s), s.state, s.energy_kwh, s.limit_kw, s.power_kw, s.paused))

    car = SimpleNamespace(
        curve=lambda _: [(6, 90), (math.inf, 24)], is_one_phase=False, room_kwh=None, leaves_s=0
    )
    charger = PowerCharger(timeline, 1, report, deliveries, draws, lambda _: car, 60, 0, 9999, True)
    for at_s, power_kw in orders.items():
        order = Assignment("a", 1, Decimal(10), Decimal(1), power_kw=power_kw)
        order = Assignment(None) if power_kw is None else order
        timeline.at(at_s, lambda order=order: charger.obey(order))
    while timeline.step(20_000, math.inf, None):
        pass
    return said, [(each.start_s, each.end_s, each.energy_kwh) for each in deliveries], draws


def test_a_charger_draws_the_least_of_three_and_confirms_each_limit():
    said, deliveries, draws = charge({0: 0, 100: 30, 150: 30, 340: 0, 400: 80, 700: 70})
    assert said == [
        (0, "occupied", None, 0, 0, False),
        (100, "charging", 0, 30, 30, False),
        (340, "charging", 2, 0, 0, True),
        (400, "charging", 2, 80, 60, False),
        (640, "charging", 6, 80, 24, False),
        (700, "charging", 6.4, 70, 24, False),
        (1240, "available", 10, 70, 0, False),
    ]
    assert deliveries == [(100, approx(1240), 10)]
    assert [draw.could_kw for draw in draws] == [60, 60, 60, 60, 24, 24, 0]


def test_a_withdrawn_order_ends_with_what_has_flowed():
    assert charge({0: 30, 120: None})[1] == [(0, 120, 1)]
    said, deliveries, _ = charge({0: 0, 120: None})
    assert ([state for _, state, *_ in said], deliveries) == (["occupied", "available"], [])
