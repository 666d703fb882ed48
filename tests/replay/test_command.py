import contextlib
import json
import math
import os
import pty
import subprocess
from decimal import Decimal

import pytest
from msgspec.structs import replace

from sim_harness.replay.outcomes import run_policy
from sim_harness.world.chargers import SimulatedCharger
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import Car, TrafficTrace
from stationd.errors import SettingsError, StationError
from tests.support import BIN, command, make_settings

# At 0.50 the average driver buys 10 kWh, which takes one port ten minutes.
SIMPLE = {
    "station": {"ports": 1, "port_power_kw": 60},
    "drivers": {"full_battery_utility": None, "observed": {"price_per_kwh": 0.5, "energy_kwh": 10}},
    "pricing": {"fixed_price_per_kwh": 0.5, "vat_percent": 25},
    "tariff": {"surcharge_per_kwh": 0.05},
    "admission": {"policy": "qba"},
}
QBA = ("--policy", "qba")


def test_totals_are_those_worked_out_by_hand(replay):
    replay.write_settings(**SIMPLE)
    # The log's mean is 20 kWh, so these drivers buy 15, 5 and 10. The second waits 12 minutes.
    log, prices = replay.log([(1, 30), (1.05, 10), (5, 20)]), replay.prices([(0, 100), (1, -150), (2, 100)])
    found = replay.json("--sessions", log, "--prices", prices, *QBA)
    assert found["days"] == 1
    assert found["results"] == [
        {
            "policy": "qba", "arrivals": 3, "admitted": 3, "energy_kwh": 30, "revenue": 12,
            "energy_cost": 20 * -0.10 + 10 * 0.30, "wait_penalty": 4.8, "profit": 6.2, "margin": 11,
            "mean_wait_s": 240, "p95_wait_s": pytest.approx(648), "stayed_away": 0, "gave_up": 0,
            "peak_kw": None, "peak_cost": 0, "unmet_kwh": 0,
        }
    ]  # fmt: skip
    agreed = {"energy_kwh": 30, "amount": 15}
    assert found["audit"] == [{"ledger": agreed, "meters": agreed}]
    assert "No price covers 87.5% of the time (21.0 hours)" in replay.notes
    assert "'energy_kwh'" in replay.notes


def test_drivers_follow_the_world_and_not_the_settings(replay):
    replay.write_settings(**SIMPLE)
    drivers = SIMPLE["drivers"] | {"observed": {"price_per_kwh": 0.6, "energy_kwh": 10}}
    world = replay.write_settings("world.yaml", **SIMPLE | {"drivers": drivers})
    (result,) = replay.json("--sessions", replay.log([(1, 7), (3, 7)]), "--world", world, *QBA)["results"]
    assert result["energy_kwh"] == pytest.approx(2 * (10 + math.log(0.6 / 0.5) / 0.05), abs=0.002)


def test_aligned_prices_start_at_the_first_midnight(replay):
    replay.write_settings(**SIMPLE)
    flags = "--sessions", replay.log([(1, 10), (1.5, 10)]), "--prices", replay.prices([(999, 0), (1000, 950)])
    with pytest.raises(SettingsError, match="--align-prices"):
        replay.json(*flags)
    assert replay.json(*flags, "--align-prices", "--policy", "flat")["results"][0]["energy_cost"] > 0
    assert replay.json(*flags, "--align-prices", *QBA)["results"][0]["admitted"] == 0  # closed: it costs 1.00


def test_a_log_without_offsets_is_in_station_time(replay, tmp_path):
    tariff = {"schedule": {"00:00": 0.1, "12:00": 0.2}}
    replay.write_settings(**SIMPLE | {"station": {"timezone": "Asia/Tokyo"}, "tariff": tariff})
    (log := tmp_path / "log.csv").write_text("start,kWh\n2024-03-04 09:00,10\n2024-03-04 10:00,10\n")
    assert replay.json("--sessions", log, *QBA)["results"][0]["energy_cost"] == 2
    assert replay.json("--sessions", log, "--timezone", "UTC", *QBA)["results"][0]["energy_cost"] == 4


@pytest.mark.parametrize(
    ("flags", "days", "arrivals"),
    [
        ((), 16, 16),
        (("--overlay", 1), 14, 14),
        (("--overlay", 2), 7, 14),
        (("--skip-days", 4, "--max-days", 10), 6, 6),
    ],
)
def test_which_days_count(replay, flags, days, arrivals):
    found = replay.json("--sessions", replay.log([(24 * day + 9, 10) for day in range(16)]), *QBA, *flags)
    assert (found["days"], found["results"][0]["arrivals"]) == (days, arrivals)


def test_the_own_policy_comes_first_and_all_see_the_same_cars(replay):
    replay.write_settings(admission={"policy": "greedy"})
    results = replay.json("--days", 1)["results"]
    assert [each["policy"] for each in results] == ["greedy", "joap", "wait_limit", "qba", "flat"]
    assert len({each["arrivals"] for each in results}) == 1
    assert replay.json("--days", 1, "--policy", "flat", *QBA, *QBA)["results"] == [results[4], results[3]]
    assert replay.json("--days", 1, *QBA, "--seed", 1)["results"] != [results[3]]


@pytest.mark.parametrize("route", ["engine", "direct"])
def test_a_meter_that_disagrees_fails_the_audit(monkeypatch, route):
    finish = SimulatedCharger._finish

    def miscount(charger, job, energy_kwh):
        finish(charger, job, energy_kwh)
        charger._deliveries[-1] = replace(charger._deliveries[-1], energy_kwh=energy_kwh + Decimal("0.001"))

    monkeypatch.setattr(SimulatedCharger, "_finish", miscount)
    scenario = Scenario(settings := make_settings(), settings, TrafficTrace(1.7e9, 1, [Car(60, 1)]))
    with pytest.raises(StationError, match="audit of qba failed"):
        run_policy(scenario, "qba", 0, lambda _: None, route=route)


def test_a_broker_changes_nothing(replay, mosquitto, probe):
    replay.write_settings(admission={"policy": "greedy"})
    found = replay.json("--days", 0.2, "--broker", f"127.0.0.1:{mosquitto.port}")
    assert found["results"] == replay.json("--days", 0.2, "--policy", "greedy")["results"]
    probe.expect("decision", id=f"car-{found['results'][0]['arrivals'] - 1}")


def test_the_kept_state_serves_the_ledger(replay, tmp_path):
    (result,) = replay.json("--days", 1, *QBA, "--state", tmp_path / "kept")["results"]
    ledger = json.loads(command("stationd", "ledger", "-c", tmp_path / "kept/station.yaml", "--json").stdout)
    assert len(ledger) == result["admitted"] > 0
    assert sum(each["profit"] for each in ledger) == pytest.approx(result["profit"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "exactly one"),
        ("--days 1 --journal .", "exactly one"),
        ("--days nan", "number of days"),
        ("--days 1 --overlay 2", "--overlay needs --sessions"),
        ("--days 1 --where a=b", "--where needs --sessions"),
        ("--days 1 --align-prices", "--align-prices needs --prices"),
        ("--days 1 --timezone UTC", "--timezone needs"),
        ("--days 1 --skip-days 1", "leaves nothing"),
        ("--days 1 --broker localhost", "HOST:PORT"),
        ("--days 1 --broker localhost:99999", "HOST:PORT"),
        ("--days 1 --state .", "new or empty"),
        ("--days 1 --report missing/page.html", "folder that exists"),
        ("--days 1 --report station.yaml", "would overwrite"),
        ("--days 1 --world dollars.yaml", "currency"),
        ("--sessions log.csv --overlay 2", "2 whole weeks"),
    ],
)
def test_wrong_calls(replay, monkeypatch, tmp_path, flags, message):
    monkeypatch.chdir(tmp_path)
    replay.log([(1, 10), (2, 10)])
    replay.write_settings("dollars.yaml", station={"currency": "USD"})
    with pytest.raises(SettingsError, match=message):
        replay.text(*flags.split())


def test_the_installed_command_shows_progress_only_on_a_terminal(replay):
    flags = ["replay", "-c", replay.settings, "--days", "1", *QBA, "--policy", "flat"]
    piped = command("stationd-sim", *flags, "--json")
    assert json.loads(piped.stdout) == replay.json(*flags[3:])  # worker processes change nothing
    assert "Replaying" not in piped.stderr

    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [BIN / "stationd-sim", *flags],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        with (
            os.fdopen(screen, "rb", buffering=0) as file,
            contextlib.suppress(OSError),
        ):  # Linux's end of a pty
            while chunk := file.read(4096):
                shown += chunk
        table = process.stdout.read().decode()
    assert b"Replaying" in shown
    assert "over flat" in table and "Replaying" not in table
