"""What `check` and `solve` make of equipment, a limit and the peak's cost."""

import json

import pytest
from click.testing import CliRunner

from stationd.cli.check import check
from stationd.cli.site import site_warnings
from stationd.cli.solve import solve
from stationd.implied import FirstPlans
from tests.desk import unix_s
from tests.support import make_settings, settings_text


def both(**equipment):
    return {"equipment": {1: equipment, 2: dict(equipment)}}


@pytest.mark.parametrize(
    ("station", "warning"),
    [
        ({}, None),
        ({"max_power_kw": 100} | both(max_power_kw=50, min_power_kw=50, plugs=["ccs"]), None),
        ({"max_power_kw": 7} | both(min_power_kw=4.2), "add up to 8.4 kW"),
        ({"max_power_kw": 101} | both(max_power_kw=50), "above all ratings together (100 kW)"),
        ({"max_power_kw": 80_000}, "in kW, not W"),
        (both(max_power_kw=22), "port_power_kw (50) is above"),
        (both(min_power_kw=4.2), "no effect"),
        ({"max_power_kw": 50, "after_power_limit": 4} | both(min_power_kw=4.2), "nobody charges"),
        ({"equipment": {1: {"plugs": ["ccs"]}}}, "no plugs for port 2"),
        (both(plugs=["Type 2", "type2"]), "different plugs"),
    ],
)
def test_warnings(station, warning):
    found = site_warnings(make_settings(station=station).station)
    assert [warning in each for each in found] == [True] * bool(warning)


def run(command, tmp_path, *arguments, **sections):
    usual = {"admission": {"policy": "qba"}, "pricing": {"fixed_price_per_kwh": 0.5}}
    (path := tmp_path / "s.yaml").write_text(settings_text(**usual | sections))
    return CliRunner().invoke(command, ["-c", str(path), *arguments], catch_exceptions=False).output


def test_check_describes_the_site(tmp_path):
    station = {"max_power_kw": 41} | both(max_power_kw=22, min_power_kw=21, plugs=["Type 2"])
    text = " ".join(run(check, tmp_path, station=station, tariff={"peak_per_kw_month": 4}).split())
    for part in (
        "ports 1-2: Type 2, up to 22 kW, at least 21 kW",
        "164.00 EUR a month at the limit",
        "as ports of 20 kW would",
        "warning: the ports' min_power_kw add up to 42 kW",
    ):
        assert part in text


def test_ports_that_are_held_to_20_kw_are_planned_like_ports_of_20_kw(tmp_path):
    stations = {"port_power_kw": 20}, both(max_power_kw=20), {"max_power_kw": 41}, {}
    slow, rated, shared, fast = (
        json.loads(run(solve, tmp_path, "--json", station=each)) for each in stations
    )
    assert slow == rated == shared != fast


def test_the_peaks_cost_is_the_same_on_any_day_of_the_month():
    rules = make_settings(station={"ports": 8}, tariff={"peak_per_kw_month": 20}).rules
    early, late = (
        FirstPlans(rules, at_s).problem(at_s, 0.3, 1)
        for at_s in map(unix_s, ("2026-06-02T12:00Z", "2026-06-30T12:00Z"))
    )
    problem, peak_per_kwh = late
    assert early == late and peak_per_kwh > 0
    assert problem.energy_cost_per_kwh == 0.3 + peak_per_kwh
