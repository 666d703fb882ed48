"""Plugs and power in the status, in `stationd status` and in the metrics."""

import json
import re

import msgspec
from rich.console import Console

from stationd.cli.status_view import render
from stationd.messages import encode
from stationd.web.metrics import Metrics
from stationd.web.page.views import for_operator
from stationd.web.status import Status, status
from tests.desk import Desk

EQUIPMENT = {1: {"max_power_kw": 150, "plugs": ["CCS"]}, 2: {"max_power_kw": 50, "plugs": ["chademo"]}}


def shown(desk):
    """The JSON, the terminal's text, and the samples of power by name and port."""
    body, console = encode(status(desk.host.engine)), Console(width=200)
    with console.capture() as text:
        console.print(render(msgspec.json.decode(body, type=Status)))
    samples = re.findall(
        r'^stationd_((?:port_)?(?:power|limit)_\w+){(?:port="(\d)")?.*} (.*)',
        Metrics(desk.host.engine).text().decode(),
        re.MULTILINE,
    )
    return json.loads(body), text.get(), {name + port: float(value) for name, port, value in samples}


def test_a_plain_station_shows_none_of_it():
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "charging", "a", 1, power_kw=40)
    document, text, samples = shown(desk)
    assert not {"power", "plugs"} & {*document, *document["ports"][0]}
    assert (samples, re.findall(r"kW\b", text)) == ({}, [])


def test_a_cut_that_a_charger_does_not_confirm():
    desk = Desk(station={"max_power_kw": 120, "equipment": EQUIPMENT}, tariff={"peak_per_kw_month": 4})
    desk.arrive("a", 90, plug="ccs")
    for energy_kwh in (0, 25, 50):  # 100 kW, by quarter-hours
        desk.wait(900 if energy_kwh else 0)
        desk.report(1, "charging", "a", energy_kwh, limit_kw=120, power_kw=100)
    desk.arrive("b", plug="ccs")
    desk.send("power_limit", {"limit_kw": 45})
    desk.wait(31)
    document, text, samples = shown(desk)
    assert samples == {
        "power_limit_watts": 45_000,
        "power_configured_limit_watts": 120_000,
        "power_in_use_watts": 100_000,
        "power_month_peak_watts": 100_000,
        "power_month_peak_cost": 400,
        "port_power_granted_watts1": 45_000,
        "port_power_kept_watts1": 120_000,
        "port_power_drawn_watts1": 100_000,
        "port_limit_overdue1": 1,
        "port_power_granted_watts2": 0,
        "port_power_kept_watts2": 0,
        "port_limit_overdue2": 0,
    }
    assert [(each["plug"], each["wait_s"] > 0) for each in document["plugs"]] == [
        ("ccs", True),
        ("chademo", False),
    ]
    for line in (
        "100 kW in use of 45 kW, lowered from 120 kW",
        "100 kW this month, which costs 400.00 EUR",
        "ccs, rated 150 kW, granted 45 kW, 120 kW kept, draws 100 kW; limit not confirmed",
        "chademo: no wait",
        "b (ccs, ",
    ):
        assert line in text
    assert for_operator(desk.host.engine, [])["operator"]["limit_overdue_ports"] == [1]


def test_a_charger_that_does_not_say_or_falls_silent_counts_with_what_is_kept():
    desk = Desk(station={"max_power_kw": 80})
    desk.arrive("a")
    for state in ("charging", "offline"):
        desk.report(1, state, "a", 1, limit_kw=80)
        power = shown(desk)[0]["power"]
        assert (power["in_use_kw"], power["unmeasured_ports"]) == (80, [1]), state
