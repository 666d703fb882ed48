"""Ports that differ, and the month's peak."""

import numpy as np
import pytest

from stationd.config import parse
from stationd.errors import SettingsError
from stationd.model.peak import added_peak_kw
from tests.desk import Desk

MIXED = {
    1: {"max_power_kw": 150, "plugs": ["ccs"]},
    2: {"max_power_kw": 50, "plugs": ["ccs", "CHAdeMO"]},
    3: {"max_power_kw": 22, "plugs": ["type2"]},
}


def mixed(equipment=MIXED, **sections):
    station = {"ports": len(equipment), "equipment": equipment, "port_power_kw": 100, "changeover_s": 0}
    return Desk(station=station, **sections)


def test_a_plug_that_no_port_has_is_told_from_one_whose_port_is_down():
    desk = mixed()
    desk.report(3, "faulted")
    assert [desk.arrive(plug, plug=plug)["reason"] for plug in ("nacs", "Type2")] == ["no_plug", "no_ports"]
    assert Desk().arrive("a", plug="nacs")["admitted"]


def test_a_free_port_goes_to_the_first_car_that_can_use_it_and_waits_follow():
    desk = mixed()
    for name, plug in zip("abcde", ("chademo", "chademo", "type2", "ccs", "type2"), strict=True):
        decision = desk.arrive(name, 11, plug=plug)
        assert (decision["position"], decision["wait_s"]) == {"b": (1, 792), "e": (2, 1800)}.get(name, (0, 0))
    assert [desk.assigned(port) for port in (1, 2, 3)] == ["d", "a", "c"]
    assert [(each["plug"], each["wait_s"]) for each in desk.last("offer")["plugs"]] == [
        ("ccs", 396),
        ("chademo", 1584),
        ("type2", 3600),
    ]
    desk.report(3, "available", "c", 0.5)
    assert (desk.assigned(3), desk.waiting()) == ("e", ["b"])


@pytest.mark.parametrize(("rare_at", "order"), [(1, [3, 2, 1]), (3, [2, 1, 3])])
def test_the_fastest_port_is_preferred_but_the_only_one_with_a_plug_is_spared(rare_at, order):
    equipment = {port: {"max_power_kw": 50 * port, "plugs": ["ccs"]} for port in (1, 2, 3)}
    equipment[rare_at]["plugs"].append("chademo")
    desk = mixed(equipment)
    for name in "abc":
        desk.arrive(name, plug="ccs")
    assert [desk.assigned(port) for port in order] == list("abc")


def test_a_car_that_is_cut_off_is_not_sent_to_another_plug():
    desk = mixed()
    desk.arrive("a", port=3)
    desk.report(3, "charging", "a", 0)
    desk.report(3, "faulted", "a", 0.1)
    assert (desk.waiting(), desk.assigned(1), desk.assigned(2)) == (["a"], None, None)


@pytest.mark.parametrize(("closing_kwh", "billed_kwh"), [(11.5, 11.5), (20, 3.6)])
def test_a_reading_that_power_and_time_cannot_explain_is_not_billed(closing_kwh, billed_kwh):
    desk = mixed()
    desk.arrive("a", 25, plug="type2")
    for wait_s, reading_kwh in ((0, 0), (600, 3.6), (60, 9)):
        desk.wait(wait_s)
        desk.report(3, "charging", "a", reading_kwh)
    assert desk.host.engine.station.state.totals.troubles == {"unsound_reading": 1}
    desk.wait(1140)
    desk.report(3, "finished", "a", closing_kwh)
    assert desk.receipt("a", "energy_kwh", "estimated") == (billed_kwh, billed_kwh != closing_kwh)


def test_readings_that_the_broker_held_are_sound():
    desk = mixed()
    desk.arrive("a", 25, plug="type2")
    desk.report(3, "charging", "a", 0)
    desk.host.kill()
    for reading_kwh in (7, 14, 21):
        desk.wait(1200)
        desk.report(3, "charging", "a", reading_kwh)
    desk.report(3, "finished", "a", 21)
    desk.restart()
    assert desk.receipt("a", "energy_kwh") == (21,)
    assert not desk.host.engine.station.state.totals.troubles


def test_the_peak_is_the_months_highest_quarter_hour_and_no_spike():
    desk = Desk("2026-06-30T22:55:00+00:00", tariff={"fallback_per_kwh": 0.3, "peak_per_kw_month": 4})
    desk.arrive("a", 40)
    for minute in range(31):  # 60 kW for half an hour
        desk.report(1, "charging", "a", 65.535 if minute == 12 else minute)
        desk.wait(60)
    desk.report(1, "finished", "a", 30)
    desk.restart()
    assert desk.host.engine.station.dispatcher.peak_meter.month_kw == pytest.approx(60, rel=0.01)
    desk.wait(3600)
    assert desk.host.engine.station.dispatcher.peak_meter.month_kw == 0


def test_the_peak_that_a_car_adds_is_that_of_a_simulated_month():
    random, steps_kw = np.random.default_rng(1), np.minimum(np.arange(7) * 50.0, 230)
    others_kw = np.maximum(steps_kw[np.minimum(random.poisson(0.7, (50_000, 20)), 6)].max(axis=1), 120)
    cars = random.poisson(1.5, 50_000)
    without_kw, with_kw = (np.maximum(steps_kw[np.minimum(cars + n, 6)], others_kw) for n in (0, 1))
    added_kw = added_peak_kw(1.5, np.array([0.7]), 20, steps_kw, 120)
    assert added_kw == pytest.approx((with_kw - without_kw).mean(), rel=0.03)


@pytest.mark.parametrize(("max_power_kw", "costs"), [(None, True), (50, False)])
def test_plans_count_the_peak_unless_the_limit_will_be_reached_anyway(max_power_kw, costs):
    desk = Desk(
        station={"ports": 20, "max_power_kw": max_power_kw},
        tariff={"fallback_per_kwh": 0.3, "peak_per_kw_month": 12},
    )
    plan = desk.last("plan")
    assert (plan["energy_cost_per_kwh"], plan.get("peak_cost_per_kwh", 0) > 0) == (0.3, costs)


@pytest.mark.parametrize(
    ("station", "words"),
    [
        (
            "max_power_kw: 4, equipment: {1: {min_power_kw: 4.2}}",
            "1.min_power_kw is above station.max_power_kw",
        ),
        ("equipment: {1: {min_power_kw: 30, max_power_kw: 22}}", "min_power_kw is above its max_power_kw"),
        ("equipment: {3: {}}", "equipment.3 is no port"),
        ("equipment: {1: {plugs: []}}", "plugs is empty"),
        ("after_power_limit: hold", "without max_power_kw"),
        ("max_power_kw: 40, after_power_limit: 50", "after_power_limit is above station.max_power_kw"),
    ],
)
def test_settings_that_cannot_work_name_the_conflict(station, words):
    with pytest.raises(SettingsError, match=words):
        parse(
            f"station: {{id: s, ports: 2, port_power_kw: 50, {station}}}\n"
            "drivers: {arrivals_per_hour: 1, full_battery_utility: 40}\ntariff: {fallback_per_kwh: 0.2}"
        )


def test_joap_lets_no_line_grow_past_what_pays_while_other_ports_idle():
    desk = mixed(admission={"policy": "joap"})
    reasons = [desk.arrive(name, 22, plug="type2")["reason"] for name in "ab"]  # an hour costs 24
    assert reasons == ["admitted", "wait"]


def test_a_car_at_its_own_port_does_not_wait_for_another_plugs_line():
    desk = mixed()
    for name in "abc":
        desk.arrive(name, plug="ccs")
    desk.report(3, "occupied")
    assert desk.last("offer")["ready_ports"] == [3]
    assert (desk.arrive("d", port=3)["wait_s"], desk.assigned(3)) == (0, "d")
