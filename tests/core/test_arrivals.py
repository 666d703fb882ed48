"""Arrivals that the gate has no say in."""

import pytest

from tests.desk import Desk

ONE_AN_HOUR = {"pin": {"sub_processes": 1, "spacing_s": 3600}}


def test_a_car_that_changes_its_id_keeps_its_port_and_passes_no_gate():
    desk = Desk(admission=ONE_AN_HOUR)
    desk.report(2, "occupied")
    desk.arrive("plug", 7, port=2)
    assert desk.arrive("card", None, port=2, replaces="plug")["position"] == 0
    assert desk.last("port/2/assignment") == {"id": "card", "leg": 1, "energy_kwh": 7, "price_per_kwh": 0.5}
    assert desk.receipt("plug", "outcome", "amount") == ("left", 0)
    desk.report(2, "charging", "card", 1)
    assert desk.arrive("late", port=2, replaces="card")["reason"] == "gate"
    assert desk.assigned(2) is None


def test_a_waiting_car_that_changes_its_id_keeps_its_place():
    desk = Desk(station={"ports": 1})
    for visit in "abc":
        desk.arrive(visit)
    assert desk.arrive("new", replaces="b")["position"] == 1
    assert desk.waiting() == ["new", "c"]


@pytest.mark.parametrize(
    ("ts", "estimated"), [("2026-06-01T10:20:00Z", False), ("2026-06-01T10:05:00Z", True)]
)
def test_energy_that_was_taken_is_billed_once_and_disturbs_nobody(ts, estimated):
    desk = Desk(station={"ports": 1}, admission=ONE_AN_HOUR)
    desk.arrive("a")
    desk.report(1, "charging", "a", 1)
    desk.wait(600)
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    desk.wait(1200)
    for _ in range(2):
        assert desk.arrive("van", None, port=1, ts=ts, taken={"energy_kwh": 20})["admitted"]
    assert desk.receipt("van", "amount", "energy_cost", "port", "estimated") == (10, 2, 1, estimated)
    assert desk.assigned(1) == "a"


def test_taken_energy_needs_a_port_and_a_sound_reading():
    desk = Desk()
    assert desk.arrive("a", taken={"energy_kwh": 20}) is None
    assert "needs a port" in desk.last("error")["error"]
    desk.arrive("b", port=1, taken={"energy_kwh": 20_000})
    assert desk.receipt("b", "energy_kwh", "estimated") == (0, True)
