import json
import random
from decimal import Decimal

import pytest

from sim_harness.sessions import Log, Visit, read_log
from sim_harness.sessions.calibrate import all_notes, fit, settings_text
from stationd import config
from tests.support import command, real_file

MIDNIGHT_S = 1767225600
DAY_S = 86400


def log_of(visits):
    return Log(tuple(visits), (), len(visits), Decimal(0), "UTC")


def simulated(days, group=1):
    """Poisson groups, 2 an hour until noon and 6 after; Gamma energy of mean 20 and spread 0.5; 40 kW."""
    lots, visits, time_s = random.Random(1), [], 0
    while (time_s := time_s + lots.expovariate(6 / 3600)) < days * DAY_S:
        if time_s % DAY_S >= DAY_S / 2 or lots.random() < 1 / 3:
            for energy_kwh in (lots.gammavariate(4, 5) for _ in range(group)):
                visits.append(Visit(MIDNIGHT_S + time_s, energy_kwh, MIDNIGHT_S + time_s + 90 * energy_kwh))
    return visits


def test_a_known_station_is_recovered_despite_a_hole_in_the_record():
    found = fit(log_of([v for v in simulated(230) if not 100 <= (v.arrival_s - MIDNIGHT_S) / DAY_S < 130]))
    assert (found.days, found.days_without_data, found.port_power_kw) == (200, 30, 40)
    assert list(found.arrivals_per_hour.values()) == pytest.approx([2] * 12 + [6] * 12, rel=0.15)
    assert (found.mean_energy_kwh, found.energy_cv, found.dispersion) == pytest.approx((20, 0.5, 1), rel=0.06)


@pytest.mark.parametrize(("grows", "word"), [(True, "grown"), (False, "fallen")])
def test_a_site_whose_traffic_has_changed_is_fitted_to_its_last_months(grows, word):
    lots, visits = random.Random(2), simulated(300)
    is_thinned = [(v.arrival_s < MIDNIGHT_S + 200 * DAY_S) == grows and lots.random() < 0.75 for v in visits]
    log = log_of([visit for visit, gone in zip(visits, is_thinned, strict=True) if not gone])
    found = fit(log)
    assert sum(found.arrivals_per_hour.values()) == pytest.approx(96 if grows else 24, rel=0.06)
    assert (found.days, found.earlier_days, word in settings_text("log", log, found)) == (91, 209, True)


@pytest.mark.parametrize(
    ("heading", "amounts", "price", "currency"),
    [
        ("Amount paid (EUR)", ["4.00", "14.00"], 0.6, "EUR"),
        ("Cost", ["£4.00", "£14.00"], 0.6, "GBP"),
        ("Total cost (cents)", ["400", "1400"], 0.6, "EUR"),
        ("Kostnad (SEK)", ["40", "140"], 6, "SEK"),
        ("Fee", ["4", ""], 0.4, "EUR"),
        ("Cost", ["0", "0"], 0.55, "EUR"),
        ("Prise de courant", ["21", "31"], 0.55, "EUR"),
        ("Parking fee", ["4", "14"], 0.55, "EUR"),
        ("Price per kWh", ["4", "14"], 0.55, "EUR"),
    ],
)
def test_a_column_of_amounts_gives_the_observed_price(tmp_path, heading, amounts, price, currency):
    rows = [f"2026-01-05 0{n}:00,{10 * n},{amount}" for n, amount in enumerate(amounts, 1)]
    (tmp_path / "log").write_text("\n".join([f"Start,kWh,{heading}", *rows]))
    log = read_log(tmp_path / "log")
    settings = config.parse(settings_text("log", log, fit(log)))
    assert (settings.drivers.observed.price_per_kwh, settings.station.currency) == (price, currency)
    assert 0.2 < settings.tariff.fallback_per_kwh / price < 0.7


@pytest.mark.parametrize(
    ("headings", "row", "price"),
    [
        ("Price,Total", "0.45,{paid}", 0.45),
        ("Cost,Fee", "{noise},{paid}", 0.45),
        ("Total VAT amount,Cost", "{vat},{paid}", 0.45),
        ("Payment reference,Amount", "{noise},{paid}", 0.45),
        ("Cost (p)", "{pence}", 0.45),
        ("Price", "0.45", None),
        ("Amount", "{pence}", 45),
    ],
)
def test_what_was_paid_rises_with_the_energy_and_an_unlikely_price_is_warned_of(
    tmp_path, headings, row, price
):
    rows = [
        f"2026-01-05 {n:02}:00,{n},"
        + row.format(paid=n * 45 / 100, vat=n / 10, pence=45 * n, noise=9 - n % 2 * 8)
        for n in range(1, 21)
    ]
    (tmp_path / "log").write_text("\n".join([f"Start,kWh,{headings}", *rows]))
    found = fit(log := read_log(tmp_path / "log"))
    assert (found.price_per_kwh, "Warning" in " ".join(all_notes(log, found))) == (price, price == 45)


def test_ports_are_found_under_charging_post_id(tmp_path):
    rows = [f"{n},{700 + n % 5},2026-01-05 {n:02}:00,9" for n in range(20)]
    (tmp_path / "log").write_text(
        "\n".join(["UserID,Charging Post ID,Start Time,Transaction power/kwh", *rows])
    )
    assert fit(read_log(tmp_path / "log")).ports == 5


def test_cars_that_come_in_threes_are_far_from_poisson():
    log = log_of(simulated(60, group=3))
    assert fit(log).dispersion == pytest.approx(3, rel=0.1)
    assert "bunches" in settings_text("log", log, fit(log))


def test_time_plugged_in_without_charging_is_changeover():
    found = fit(log_of([Visit(MIDNIGHT_S, 11, MIDNIGHT_S + 4000, charging_s=3600)]))
    assert (found.port_power_kw, found.changeover_s) == (11, 400 + 120)


@pytest.mark.parametrize(
    "visits",
    [
        [Visit(MIDNIGHT_S, 0.1)],
        [Visit(MIDNIGHT_S, 900, MIDNIGHT_S)],
        [Visit(MIDNIGHT_S + n, 5, MIDNIGHT_S + DAY_S) for n in range(300)],
    ],
)
def test_odd_logs_still_give_valid_settings(visits):
    text = settings_text("ö\nports: 9.csv", log_of(visits), fit(log_of(visits)))
    assert config.parse(text).drivers.observed.energy_kwh == visits[0].energy_kwh


def test_lochee_matches_an_independent_fit():
    found = fit(read_log(real_file("plain/lochee_sessions.csv")))
    rates = [found.arrivals_per_hour[hour] for hour in ("03:00", "09:00", "15:00")]
    assert (found.ports, found.mean_energy_kwh) == (4, 11.3)
    assert [*rates, found.energy_cv] == pytest.approx([0.99, 3.15, 5.18, 0.6], rel=0.03)
    assert found.port_power_kw == pytest.approx(30, rel=0.1)


def test_the_command_prints_settings_that_pass_check(tmp_path):
    log, settings = tmp_path / "depot.csv", tmp_path / "station.yaml"
    log.write_text("Start\x1b[2J,End,kWh\n2026-01-05 08:00,2026-01-05 08:30,20\n2026-01-05 09:00,,10.5\n")
    done = command("stationd-sim", "calibrate", log)
    settings.write_text(done.stdout)
    assert "\x1b" not in done.stdout + done.stderr
    assert command("stationd", "check", "-c", settings).returncode == 0
    document = json.loads(command("stationd-sim", "calibrate", log, "--json").stdout)
    assert (document["sessions"], document["energy_kwh"], document["settings"]) == (2, 30.5, done.stdout)


def test_the_owners_cost_and_vat_go_into_the_settings_or_are_asked_for(tmp_path):
    (log := tmp_path / "log.csv").write_text("Start,End,kWh\n2026-01-05 08:00,2026-01-05 08:30,20\n")
    done = command("stationd-sim", "calibrate", log, "--price", 0.6, "--cost", 0.25, "--vat", 20)
    settings = config.parse(done.stdout)
    assert (settings.tariff.fallback_per_kwh, settings.pricing.vat_percent) == (0.25, 20)
    unasked = command("stationd-sim", "calibrate", log, "--price", 0.6)
    assert all(flag in unasked.stderr and flag not in done.stderr for flag in ("--cost", "--vat"))
    mistyped = command("stationd-sim", "calibrate", log, "--price", 0.6, "--cost", 25, "--vat", 0.2).stderr
    assert "Is --cost in cents?" in mistyped and "and not 20%" in mistyped and "Warning" not in done.stderr
    # At the best price, the elasticities add up to the net price over the margin, and queues add a little.
    # That is 0.5 / 0.25 with the flags, and 0.6 / 0.4 without.
    guessed = config.parse(unasked.stdout)
    assert 1.5 <= guessed.drivers.traffic_elasticity + 0.15 < 2 <= settings.drivers.traffic_elasticity + 0.15


@pytest.mark.parametrize("price", [0.35, 0.8, 40])
def test_the_given_price_comes_out_about_the_best(price, tmp_path):
    rows = [f"2024-03-{day:02}T{hour:02}:00Z,2024-03-{day:02}T{hour:02}:30Z,{20 + hour % 2 * 20}"
            for day in range(1, 15) for hour in range(8, 18)]  # fmt: skip
    (log := tmp_path / "log.csv").write_text("\n".join(["start,end,energy_kwh", *rows]))
    (path := tmp_path / "station.yaml").write_text(
        command("stationd-sim", "calibrate", log, "--price", price).stdout
    )
    drivers = config.load(path).drivers
    assert drivers.observed.price_per_kwh == price
    assert drivers.elasticity_per_kwh == pytest.approx(1 / (0.15 * 30), rel=0.01)
    plan = json.loads(command("stationd", "solve", "-c", path, "--arrivals-per-hour", 1, "--json").stdout)
    assert plan["price_per_kwh"] == pytest.approx(price, rel=0.1)


@pytest.mark.parametrize("price", ["0", "-1", "nan", "0,55"])
def test_a_price_that_nobody_paid_is_refused(price, tmp_path):
    done = command("stationd-sim", "calibrate", tmp_path / "log.csv", "--price", price)
    assert done.returncode == 2 and "--price" in done.stderr


def test_one_chargers_name_typed_in_several_ways_is_one_port(tmp_path):
    names = ["Entrée", "ENTRÉE", "Entrée.", "Entre\u0301e", "A+", "A-"] * 2
    rows = [f"2026-01-{day} 08:00,2026-01-{day} 09:00,9,{name}" for day, name in enumerate(names, 13)]
    (log := tmp_path / "log.csv").write_text("\n".join(["Start,End,kWh,Charger", *rows]), encoding="utf-8")
    assert fit(read_log(log)).ports == 3
