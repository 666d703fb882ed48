"""Replays of cars that stay, and what `calibrate` and the report make of them."""

import html
import re
from datetime import UTC, datetime, timedelta
from random import Random

import pytest
from pytest import approx

from sim_harness.bench.deadlines import sun_used
from sim_harness.sessions import read_log
from sim_harness.sessions.calibrate import fit, settings_text
from sim_harness.world.wired_site import Meter
from stationd import config
from stationd.errors import SettingsError
from tests.support import ROOT, real_file

MONDAY = datetime(2024, 3, 4, tzinfo=UTC)
SITE = {
    "station": {"ports": 2, "port_power_kw": 10, "max_power_kw": 20},
    "drivers": {"observed": {"price_per_kwh": 0.5, "energy_kwh": 20}, "full_battery_utility": None},
    "pricing": {"fixed_price_per_kwh": 0.5, "when_unprofitable": "sell"},
    "admission": {"policy": "qba"},
    "deadlines": {"enabled": True, "margin_s": 0},
}
BOTH = "--policy", "qba", "--policy", "current"


def log(replay, rows, heading="arrival,departure,energy_kwh,ready_by,asked_kwh"):
    """Each row has hours since Monday for its times."""

    def cells(row):
        for index, value in enumerate(row):
            is_time = index in (0, 1, 3) and value != ""
            yield (MONDAY + timedelta(hours=value)).isoformat() if is_time else str(value)

    (path := replay.directory / "stays.csv").write_text(
        "\n".join([heading, *(",".join(cells(r)) for r in rows)])
    )
    return path


def cheap_at(replay, *hours):
    return replay.prices([(hour, 100 if hour in hours else 300) for hour in range(96)])


def test_exact_stays_charge_in_the_cheap_hours_and_current_at_once(replay):
    replay.write_settings(**SITE)
    flags = "--sessions", log(replay, [(18, 31, 20, "", "")]), "--prices", cheap_at(replay, 26, 27)
    ours, current = replay.json(*flags, "--stays", "exact", *BOTH, "--state", replay.directory / "s")[
        "results"
    ]
    assert (ours["energy_cost"], current["energy_cost"]) == (approx(2, abs=0.03), 6)
    assert (ours["energy_kwh"], ours["unmet_kwh"]) == (20, 0)


def test_tomorrows_prices_are_not_known_before_two(replay):
    """A car that comes at ten could wait for the night, but today's prices give no reason to."""
    replay.write_settings(**SITE)
    flags = "--sessions", log(replay, [(10, 31, 20, "", "")]), "--prices", cheap_at(replay, 26, 27)
    assert replay.json(*flags, "--stays", "exact", "--policy", "qba")["results"][0]["energy_cost"] == approx(
        6
    )


def test_a_driver_who_leaves_before_the_stated_time_lacks_energy_and_holds_the_port_until_then(replay):
    replay.write_settings(**SITE | {"station": SITE["station"] | {"ports": 1}})
    rows = [(18, 27, 20, 31, 20), (26.5, 40, 20, "", "")]
    flags = "--sessions", log(replay, rows), "--prices", cheap_at(replay, 28, 29), "--stays", "stated"
    ours, current = replay.json(*flags, *BOTH)["results"]
    # The first is a guest, so it charges for the half hour in which the second queues.
    assert (ours["unmet_kwh"], current["unmet_kwh"]) == (approx(15, abs=0.2), 0)
    assert ours["mean_wait_s"] == current["mean_wait_s"] == approx(900)


def test_the_flag_names_what_the_log_lacks(replay):
    replay.write_settings(**SITE)
    with pytest.raises(SettingsError, match="needs a log with departures"):
        replay.json("--sessions", replay.log([(1, 5)]), "--stays", "exact")
    with pytest.raises(SettingsError, match="needs the times that drivers stated"):
        replay.json("--sessions", log(replay, [(1, 5, 5, "", "")]), "--stays", "stated")


def test_calibrate_knows_long_stays_and_takes_the_energy_that_was_delivered(replay):
    random, rows = Random(1), []
    for day in range(40):
        rows += [(24 * day + 18, 24 * day + 31, round(random.uniform(5, 25), 1), 24 * day + 30, 60)]
        rows += [(24 * day + 12, 24 * day + 13, 7.2, 24 * day + 13, 60)] * (day % 8 == 0)
    read = read_log(log(replay, rows))
    settings = config.parse(settings_text("stays.csv", read, fit(read)))
    assert float(read.energy_kwh) == approx(sum(row[2] for row in rows))
    assert (read.visits[0].asked_kwh, read.visits[1].ready_s) == (60, read.visits[1].departure_s - 3600)
    assert (settings.station.port_power_kw, settings.station.ports, settings.deadlines.enabled) == (
        7.4,
        1,
        True,
    )


def page_text(replay, *flags):
    replay.json(*flags, "--report", path := replay.directory / "page.html")
    return html.unescape(re.sub(r"\s*<[^>]*>\s*", " ", path.read_text().partition("<body>")[2]))


def test_the_report_says_what_deadlines_save_and_that_prices_are_missing(replay):
    replay.write_settings(**SITE | {"pricing": SITE["pricing"] | {"step": 0.25}})
    prices = replay.prices([(hour, 100 if hour in (6, 7) else 300) for hour in range(12)])
    flags = "--sessions", log(replay, [(1, 10, 20, "", "")]), "--prices", prices, "--stays", "exact"
    text = page_text(replay, *flags, "--policy", "qba")
    assert "The prices cover only 50% of the time" in text[: text.index("Cash margin")]
    assert re.search(r"Deadlines save 3.9\d EUR a day \(66%\)", text) and "fixed limit" in text


def test_a_report_on_a_station_that_refuses_everyone_leads_with_that(replay):
    replay.write_settings(drivers=SITE["drivers"], pricing={"fixed_price_per_kwh": 0.1, "step": 0.25})
    text = page_text(replay, "--sessions", replay.log([(1, 20)]), "--policy", "qba")
    assert "Nobody would have charged: the station turned every car away." in text[:200]


def test_the_example_depot_charges_every_van_by_the_morning(replay):
    replay.settings = ROOT / "config" / "depot.yaml"
    prices = replay.prices([(hour, 200 if 6 < hour % 24 < 23 else 20) for hour in range(96)])
    ours, current = replay.json("--days", 2, "--prices", prices, *BOTH)["results"]
    assert ours["energy_kwh"] == current["energy_kwh"] > 200 and ours["unmet_kwh"] == 0
    assert ours["energy_cost"] < 0.6 * current["energy_cost"]


def test_cars_take_the_sunshine():
    found = sun_used(0, Meter(), daylight_s=3 * 3600)
    assert found["sun_used"] > 0.85 and found["switches_an_hour_a_car"] < 5


def test_a_slice_of_the_real_flats(replay):
    files = (
        "--sessions",
        real_file("plain/flats_stays.csv"),
        "--prices",
        real_file("plain/netherlands_2024_prices.csv"),
    )
    replay.write_settings(
        **SITE
        | {
            "station": {
                "ports": 12,
                "port_power_kw": 7.4,
                "max_power_kw": 90,
                "timezone": "Europe/Amsterdam",
            },
            "drivers": SITE["drivers"] | {"observed": {"price_per_kwh": 0.5, "energy_kwh": 12.62}},
            "tariff": {"fallback_per_kwh": 0.16, "surcharge_per_kwh": 0.08},
        }
    )
    ours, current = replay.json(*files, "--stays", "exact", "--max-days", 7, *BOTH)["results"]
    assert ours["unmet_kwh"] == 0 and ours["energy_cost"] < 0.9 * current["energy_cost"]
