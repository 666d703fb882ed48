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


def test_a_car_that_stays_at_a_faulted_port_is_promised_no_wait_that_is_not_known():
    desk = Desk()
    desk.report(1, "faulted")
    decision = desk.arrive("a", port=1, stays=True)
    assert (decision["admitted"], decision["position"], decision["wait_s"]) == (True, 1, None)
    assert desk.last("queue")["waiting"][0]["wait_s"] is None
    desk.report(1, "occupied")
    assert desk.assigned(1) == "a"


def test_a_car_that_stays_at_a_busy_port_is_promised_that_port_s_wait():
    desk = Desk()
    desk.arrive("a", 30)
    desk.report(1, "charging", "a", 0)
    assert desk.arrive("b", port=1, stays=True)["wait_s"] == 30 / 60 * 3600


def test_an_installer_s_test_charges_leave_the_promised_waits_alone():
    def promised_s(test_charges):
        desk = Desk(station={"ports": 1}, learning={"enabled": True})
        for number in range(test_charges):
            desk.arrive(f"test-{number}", None, fill=True)
            desk.report(1, "charging", f"test-{number}", 0)
            desk.wait(6)
            desk.report(1, "finished", f"test-{number}", 0.1)
            desk.report(1, "available")
        return [desk.arrive(name, None, fill=True)["wait_s"] for name in "abc"][-1]

    assert promised_s(8) == pytest.approx(promised_s(0), rel=0.02)
