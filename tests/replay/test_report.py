import html
import math
import re

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

from sim_harness.replay.outcomes import busy_ports
from sim_harness.report.gain import interval
from sim_harness.report.other_drivers import observation, responsive
from stationd.core.planning import configured_demand
from tests.support import make_settings, need

OBSERVED = {"full_battery_utility": None, "observed": {"price_per_kwh": 0.5, "energy_kwh": 12}}
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize(("days", "block"), [(10, 1), (45, 7)])
def test_the_interval_is_that_of_a_paired_t_test(days, block):
    ours, flat = np.random.default_rng(1).normal(300, 40, (2, days))
    whole = days // block * block
    low, high = stats.ttest_rel(
        *(each[:whole].reshape(-1, block).mean(axis=1) for each in (ours, flat))
    ).confidence_interval()
    assert interval(ours - flat).margin_a_day == pytest.approx((high - low) / 2)
    assert interval((ours - flat)[:3]) is None


@pytest.mark.parametrize("drivers", [OBSERVED, {}])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_other_responses_pass_through_the_same_point(drivers, factor):
    drivers = make_settings(drivers=drivers).drivers
    usual, other = (
        configured_demand(drivers),
        configured_demand(responsive(drivers, factor, observation(drivers, 0.5))),
    )
    assert other.energy_kwh(0.5) == pytest.approx(usual.energy_kwh(0.5))
    assert other.energy_kwh(0.5) - other.energy_kwh(0.55) == pytest.approx(factor * math.log(1.1) / 0.05)


def test_load_is_the_time_that_cars_charge():
    assert busy_ports(np.array([[5.0, 25], [10, 15]]), np.array([0.0, 10, 20, 30, 40])).tolist() == [
        0.5,
        1.5,
        0.5,
        0,
    ]


def answer(replay, *flags):
    found = replay.json(*flags, "--report", path := replay.directory / "page.html")
    page = path.read_text()
    return found, html.unescape(re.sub("<[^>]*>", " ", page[page.index("<h1>") : page.index("<dl>")]))


def test_a_quiet_station_is_told_that_the_gain_is_small(replay):
    replay.write_settings(
        drivers={"arrivals_per_hour": 0.3},
        station={"port_power_kw": 500},
        tariff={"schedule": {"00:00": 0.2, "12:00": 0.4}},
    )
    found, text = answer(replay, "--days", 7, "--policy", "qba")
    assert [each["policy"] for each in found["results"]] == ["qba"]  # the page ran its own baseline
    assert "more a day" in text and "The gain is small" in text


def test_a_gain_that_is_only_shorter_waits_is_not_called_cash(replay):
    replay.write_settings(drivers=OBSERVED | {"arrivals_per_hour": 12}, pricing={"fixed_price_per_kwh": 0.5})
    _, text = answer(replay, "--days", 2, "--policy", "wait_limit")
    assert "more than your own price. All of that gain is shorter waits, and not cash" in text


def test_a_loss_is_called_a_loss(replay):
    replay.write_settings(drivers={"arrivals_per_hour": 12})
    _, text = answer(replay, "--days", 1, "--policy", "qba")
    assert "less a day" in text and "no gain here" in text and "too short" in text


def test_the_page_in_a_browser(replay, tmp_path):
    replay.write_settings(station={"id": "a" * 64}, drivers=OBSERVED | {"arrivals_per_hour": 2})
    visits = [(7 * number + number % 3, 5 + number % 11) for number in range(40)]
    log = replay.write_table(f"{MARKUP}.csv", f"start,{MARKUP} energy kWh", visits)
    prices = replay.prices([(hour, 900 if hour % 24 > 18 else 50) for hour in range(24 * 9)])
    flags = "--sessions", log, "--prices", prices, "--skip-days", 1, "--policy", "greedy", "--policy", "flat"
    found, _ = answer(replay, *flags)
    greedy, flat = (each["profit"] / found["days"] for each in found["results"])

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=need("chromium", "chromium"),
            args=["--disable-gpu", "--disable-background-networking"],
        )
        page, requests, complaints = browser.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(url := (tmp_path / "page.html").as_uri())
        assert (requests, complaints) == ([url], [])
        assert f"{greedy - flat:.2f} EUR ({greedy / flat - 1:+.1%}) more a day" in page.inner_text("#verdict")
        assert "40 visits in the log" in page.inner_text(".context")
        assert "only 40 visits, which is too few" in page.inner_text("#verdict")
        assert page.inner_text("#inputs").count(MARKUP) == 2
        assert page.locator("img, script").count() == 0
        assert "response to price is an assumption" in page.inner_text("#assumptions")
        assert page.locator("#sensitivity tbody th").all_inner_texts()[1:3] == [
            "half as sensitive",
            "twice as sensitive",
        ]
        assert re.fullmatch(r"stationd .* a day in cash than your own price of 0.5.", page.inner_text("h1"))
        gains = page.locator("#sensitivity tbody td:first-of-type").all_inner_texts()[1:]
        worst = min((text.split()[0] for text in gains), key=float)
        assert len(gains) == 6 and re.search(
            f"worst case .*: {re.escape(worst)} EUR", page.inner_text("#verdict")
        )
        ids = page.evaluate("[...document.querySelectorAll('[id]')].map(each => each.id)")
        assert len(ids) == len(set(ids))
        for width in (1280, 340):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("h1").bounding_box()["y"] < 200
            for title in ("Profit", "Price against cost", "Waits", "Drivers who did not charge", "Load"):
                assert page.get_by_role("img", name=title, exact=True).bounding_box()["width"] > 250
