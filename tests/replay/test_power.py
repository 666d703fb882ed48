import html
import re
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from sim_harness import engine_runs, runs
from sim_harness.replay.flat import PowerScreen, best_price, flat_scenario
from sim_harness.report.connection import Sizes, advice
from sim_harness.world import traffic
from sim_harness.world.load import Load, site_load
from sim_harness.world.peak import PeakTariff
from sim_harness.world.settings import Behaviour
from sim_harness.world.site import Record, Scenario
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd.errors import StationError
from tests.support import make_settings

MONDAY_S = 1_709_510_400
PEAK = {"peak_per_kw_month": 31}  # 1 a kW and day, in March
EQUIPMENT = {
    1: {"max_power_kw": 150, "plugs": ["ccs"]},
    2: {"max_power_kw": 50, "plugs": ["ccs", "chademo"]},
    3: {"max_power_kw": 22, "min_power_kw": 4.2, "plugs": ["type2"]},
}


def mixed_site(**pricing):
    settings = make_settings(
        station={"ports": 3, "max_power_kw": 70, "equipment": EQUIPMENT, "changeover_s": 60},
        drivers={"energy_cv": 0.6},
        pricing=pricing,
        tariff={"peak_per_kw_month": 10},
    )
    cars = traffic.poisson(settings, MONDAY_S, 0.2, seed=1)
    return Scenario(settings, settings, cars, behaviour=Behaviour(cars="tapering"))


def test_each_local_month_pays_for_its_own_highest_hour_of_the_clock():
    settings = make_settings(station={"timezone": "Asia/Kolkata"}, tariff=PEAK | {"peak_period_s": 3600})
    start_s = datetime(2023, 12, 30, tzinfo=ZoneInfo("Asia/Kolkata")).timestamp()
    # In the warm-up; across two of December's hours; and in January's first half-hour.
    hours, power_kw = np.array([(1, 900), (2, 0), (30.5, 100), (31.5, 0), (48, 40), (48.5, 0)]).T
    tariff = PeakTariff(settings, TrafficTrace(start_s, 5, []), skip_days=1)
    assert tariff.bill(Load(hours * 3600, power_kw, power_kw)) == approx((50, 1 * 50 + 3 * 20))
    assert not tariff.sees_a_month
    assert PeakTariff(settings, TrafficTrace(start_s, 33, [])).sees_a_month


def test_the_peak_is_taken_off_profit_and_margin(replay):
    flags = "--sessions", replay.log([(9, 10), (9.01, 10), (15, 10)]), "--policy", "qba"
    sections = {"drivers": {"full_battery_utility": None, "observed": {"price_per_kwh": 1, "energy_kwh": 10}}}
    replay.write_settings(**sections, pricing={"fixed_price_per_kwh": 1}, tariff=PEAK)
    (result,) = replay.json(*flags)["results"]
    assert (result["peak_kw"], result["peak_cost"]) == (80, 80)  # 20 kWh in a quarter of an hour
    assert result["profit"] == result["margin"] == 30 - 9 - 80
    assert "no whole calendar month" in replay.notes
    assert re.search(r"qba +-59.0 +-59.0 +30.0 +80.0 +80.0", replay.text(*flags))


def test_a_journal_gives_the_daemons_own_peak_and_the_markets_prices_again(replay):
    replay.write_settings(station={"equipment": {1: {"max_power_kw": 30}}}, tariff={"peak_per_kw_month": 4})
    prices, state = replay.prices([(hour, 100 + hour) for hour in range(48)]), replay.directory / "state"
    (first,) = replay.json("--days", 0.2, "--prices", prices, "--policy", "qba", "--state", state)["results"]
    replay.settings = state / "station.yaml"
    found = replay.json("--journal", state, "--policy", "qba")
    assert first["peak_kw"] > 50 and found["recorded"]["peak_kw"] == approx(first["peak_kw"], abs=0.01)
    assert found["results"][0]["energy_cost"] == approx(first["energy_cost"], rel=0.01)


def test_a_mixed_site_keeps_its_limit_and_has_the_same_books_in_the_daemon():
    scenario = flat_scenario(mixed_site(), 0.9)
    record, run = runs.run_directly(scenario), engine_runs.run_in_memory(scenario)
    direct, hosted = (
        {car: (bill.energy_kwh, bill.amount, bill.port) for car, bill in each.receipts.items()}
        for each in (record, run.record)
    )
    assert direct == hosted and {port for *_, port in direct.values()} == {1, 2, 3}
    audit, load = engine_runs.audit(run, "EUR"), site_load(record)
    assert audit["ledger"] == audit["meters"]
    assert load.power_kw.max() <= 70 < load.could_kw.max()
    assert load.means_kw(np.array([0, DAY_S]))[0] * 24 == approx(float(audit["ledger"]["energy_kwh"]))


def test_a_car_at_a_port_without_its_plug_ends_the_run():
    truth = make_settings(station={"equipment": {1: {"plugs": ["ccs"]}, 2: {"plugs": ["ccs"]}}})
    cars = TrafficTrace(MONDAY_S, 1, [Car(60, 1)], plugs=["type2"])
    with pytest.raises(StationError, match=r"car-0 was sent to port ., which has no type2 plug"):
        runs.run_directly(flat_scenario(Scenario(make_settings(), truth, cars), 0.9))


def test_flat_is_the_price_that_earns_most_in_the_controller():
    scenario = mixed_site(step=0.1, min_price_per_kwh=1.9, max_price_per_kwh=2.5)
    profits = {
        price: float(runs.result("", runs.run_directly(flat_scenario(scenario, price)), 0, scenario).profit)
        for price in (tenths / 10 for tenths in range(19, 26))
    }
    best = max(profits, key=profits.get)
    assert 1.9 < best_price(scenario) == best < 2.5
    assert PowerScreen(scenario, 0).profit(best) == approx(profits[best], rel=0.03)


@pytest.mark.parametrize(
    ("profits", "floor_kw", "words"),
    [
        ((1, 2, 3), 1, "30 kW earns most.*1.00 more than with your limit of 20 kW.*upper edge"),
        ((3, 2, 1), 1, "10 kW earns most.*a smaller one may earn more"),
        ((3, 2, 1), 10, "the settings allow no less"),
        ((1, 2, 2), 1, "from 20 to 30 kW earn about the same.*Your own limit is among.*too short"),
    ],
)
def test_the_advice_says_when_the_best_limit_is_at_an_edge(profits, floor_kw, words):
    results = {
        limit_kw: replace(runs.result("qba", Record()), profit=Decimal(profit))
        for limit_kw, profit in zip((10, 20, 30), profits, strict=True)
    }
    rival = replace(results[10], policy="flat", profit=Decimal("2.5"))
    text = " ".join(advice(Sizes(results, 20, floor_kw), mixed_site(), 0, [rival]))
    assert re.search(words, text) and ("But flat earns 2.50" in text) == (max(profits) == 2)


def test_the_report_names_the_smallest_limit_where_nobody_waits_for_a_slow_charge(replay):
    equipment = {1: {"min_power_kw": 12}, 2: {"min_power_kw": 12}}
    replay.write_settings(
        station={"max_power_kw": 40, "equipment": equipment}, pricing={"step": 0.5}, tariff=PEAK
    )
    flags = "--sessions", replay.log([(3, 10), (13, 10)]), "--policy", "qba"
    replay.text(*flags, "--report", path := replay.directory / "page.html")
    text = html.unescape(re.sub("<[^>]*>", " ", path.read_text()))
    assert "How large a connection do I need?" in text and "12 kW earns most" in text
    assert "All ports share 40 kW" in text and "charge at a steady" not in text
    assert re.search(r"12 \(best\) +\S+ +12.0 +12.0 ", text)  # its peak's cost, and its peak


def test_a_replay_has_circuits_one_phase_cars_and_a_building():
    sockets = {port: {"max_power_kw": 22} for port in (1, 2, 3)}
    wiring = {"circuits": {"posts": {"ports": [1, 2], "max_amps": 32}}, "grid": {"max_power_kw": 60}}
    station = {"ports": 3, "port_power_kw": 22, "equipment": sockets} | wiring
    settings = make_settings(
        station=station, pricing={"fixed_price_per_kwh": 0.5}, admission={"policy": "qba"}
    )
    behaviour = Behaviour(one_phase_share=0.3, building_kw={"00:00": 10, "03:00": 40})
    scenario = Scenario(
        settings, settings, traffic.poisson(settings, MONDAY_S, 0.2, seed=1), behaviour=behaviour
    )
    record = engine_runs.run_in_memory(scenario).record
    load = site_load(record)
    assert load.power_kw[load.at_s < 3 * 3600].max() == approx(44.08, abs=0.1) and not record.errors
    assert 18 < load.power_kw[(load.at_s > 3 * 3600 + 15) & (load.at_s < DAY_S)].max() <= 20
    assert any(each.could_kw == approx(22 / 3) for each in record.draws)
