"""The simulator against closed forms and Ciw, and its three routes against one another."""

import asyncio
import csv
import math
import os
import signal
import statistics
import subprocess
import sys
from datetime import datetime
from itertools import accumulate, pairwise
from zoneinfo import ZoneInfo

import ciw
import pytest
from msgspec.structs import replace

from sim_harness import engine_runs, runs
from sim_harness.hosts import real_broker
from sim_harness.replay.inputs import moved
from sim_harness.world import traffic
from sim_harness.world.site import Scenario
from stationd import config
from stationd.errors import SettingsError
from stationd.prices.read import read_prices
from tests.support import BIN, ROOT, make_settings, real_file, until

START_S = 1_704_067_200


def ten_minute_visits(ports, arrivals_per_hour, cv, days, admission):
    drivers = {"arrivals_per_hour": arrivals_per_hour, "energy_cv": cv, "full_battery_utility": None}
    settings = make_settings(
        station={"ports": ports, "port_power_kw": 60, "parking_places": 1000},
        drivers=drivers | {"observed": {"price_per_kwh": 0.5, "energy_kwh": 10}, "battery_kwh": 1000},
        pricing={"fixed_price_per_kwh": 0.5},
        admission=admission,
    )
    scenario = Scenario(settings, settings, traffic.poisson(settings, START_S, days, seed=1))
    record = runs.run_directly(scenario)
    return scenario, record, runs.result("", record)


@pytest.mark.parametrize(
    ("ports", "cv", "wait_s"), [(1, 0, 300), (2, 1, 200)], ids=["Pollaczek-Khinchine", "Erlang C"]
)
def test_waits_at_half_load_match_the_closed_form(ports, cv, wait_s):
    *_, result = ten_minute_visits(ports, 3 * ports, cv, 400 / ports, {"policy": "qba"})
    assert result.mean_wait_s == pytest.approx(wait_s, rel=0.08)


def test_the_share_admitted_is_erlang_b():
    *_, result = ten_minute_visits(4, 12, 0, 60, {"pin": {"sub_processes": 2, "spacing_s": 600}})
    assert result.admitted / result.arrivals == pytest.approx(1 - 2 / (1 + 2 + 2), abs=0.01)


def test_every_wait_and_every_promise_equals_ciws_wait_for_the_same_cars():
    scenario, record, _ = ten_minute_visits(3, 15, 0.6, 5, {"policy": "qba"})
    gaps_s = [b - a for a, b in pairwise([0, *(car.at_s for car in scenario.traffic.cars)])]
    services_s = [60 * float(decision.energy_kwh) for decision in record.decisions.values()]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps_s, math.inf])],
        service_distributions=[ciw.dists.Sequential(services_s)],
        number_of_servers=[3],
    )
    queue = ciw.Simulation(network)
    queue.simulate_until_max_time(max(accumulate(gaps_s)) + 86_400)
    expected_s = [
        each.waiting_time for each in sorted(queue.get_all_records(), key=lambda each: each.id_number)
    ]
    assert statistics.mean(expected_s) > 100
    assert [record.receipts[car].wait_s for car in record.decisions] == pytest.approx(expected_s, abs=0.01)
    assert [decision.wait_s for decision in record.decisions.values()] == pytest.approx(expected_s, abs=0.01)


def test_an_overlay_keeps_the_local_time_and_drops_what_is_left_over():
    zone = ZoneInfo("Europe/London")
    days = [(10, 15), (10, 29), (11, 12)]  # the clocks go back on 28 October
    visits = [(datetime(2018, month, day, 9, tzinfo=zone).timestamp(), day) for month, day in days]
    laid = traffic.from_log(visits, zone, 2)
    assert (laid.days, list(laid.cars)) == (14, [(9 * 3600, 15 / (56 / 3)), (9 * 3600, 29 / (56 / 3))])
    assert len(traffic.from_log(visits, zone, None).cars) == 3
    with pytest.raises(SettingsError, match="5 whole weeks"):
        traffic.from_log(visits, zone, 5)


def test_a_week_of_real_arrivals_and_prices_gives_the_same_books_by_every_route(mosquitto):
    with real_file("plain/lochee_sessions.csv").open() as file:
        rows = [
            (datetime.fromisoformat(r["arrival"]).timestamp(), float(r["energy_kwh"]))
            for r in csv.DictReader(file)
        ]
    week = traffic.first_days(traffic.from_log(rows, ZoneInfo("Europe/London"), None), 7)
    prices = read_prices(str(real_file("plain/finland_2024_prices.csv"))).slots[:200]
    slots = moved(prices, week.start_wall_s - prices[0].start_s)
    settings = config.load(ROOT / "config" / "hub.yaml")
    settings = replace(settings, mqtt=replace(settings.mqtt, port=mosquitto.port))
    scenario = Scenario(settings, settings, week, slots)

    run = asyncio.run(real_broker.run_through_broker(scenario))
    bills = [
        {car: (receipt.energy_kwh, receipt.amount, receipt.port) for car, receipt in record.receipts.items()}
        for record in (run.record, engine_runs.run_in_memory(scenario).record, runs.run_directly(scenario))
    ]
    assert len(bills[0]) > 400
    assert bills[0] == bills[1] == bills[2]
    audit = engine_runs.audit(run, "EUR")
    assert audit["ledger"] == audit["meters"] == pytest.approx(audit["metrics"])
    for meter in run.record.deliveries:
        start_s, end_s = week.start_wall_s + meter.start_s, week.start_wall_s + meter.end_s
        overlaps = [
            (min(end_s, s.end_s) - max(start_s, s.start_s), float(s.price_per_kwh) + 0.08) for s in slots
        ]
        mean_cost = sum(length_s * cost for length_s, cost in overlaps if length_s > 0) / (end_s - start_s)
        billed = float(run.record.receipts[meter.id].energy_cost)
        assert billed == pytest.approx(float(meter.energy_kwh) * mean_cost, abs=1e-5)


def test_a_rehearsal_keeps_away_from_a_real_station_on_the_same_broker(mosquitto, probe):
    probe.send("port/1/status", {"state": "available"}, retain=True)
    settings = make_settings(mqtt={"port": mosquitto.port})
    scenario = Scenario(settings, settings, traffic.poisson(settings, START_S, 0.2, seed=1))
    assert asyncio.run(real_broker.run_through_broker(scenario)).record.receipts
    assert [topic for topic, _ in probe.heard if not topic.startswith("sim-")] == ["port/1/status"]


def test_the_demo_runs_on_the_embedded_broker_when_mosquitto_is_absent():
    hide = "import sim_harness.hosts.mosquitto as m; m.find_mosquitto = lambda: None"
    run = f"{hide}; from sim_harness.cli import main; main()"
    argv = [sys.executable, "-c", run, "demo", "--days", "0.05", "--speed", "5000"]
    result = subprocess.run(argv, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert all(
        word in result.stdout for word in ("embedded broker", "admitted:", "billed", "Port 4", "profit")
    )


def test_ctrl_c_stops_the_demo_and_its_broker(needs_mosquitto, tmp_path):
    log = tmp_path / "demo.log"
    with log.open("w") as output:
        argv = [BIN / "stationd-sim", "demo", "--speed", "2000"]
        demo = subprocess.Popen(argv, stdout=output, stderr=output, process_group=0)
    until(lambda: "billed" in log.read_text())
    os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait(30) == 0
    assert "Traceback" not in log.read_text()
