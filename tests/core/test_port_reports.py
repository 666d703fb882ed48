"""What chargers really do, and the right result of each."""

import itertools
import json
from typing import get_args

import pytest

from stationd.daemon.transport import Message
from stationd.messages import PortState
from tests.desk import Desk


@pytest.fixture
def desk():
    """One port, at which a is charging while b waits."""
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.arrive("b")
    desk.report(1, "charging", "a", 0)
    return desk


def test_the_first_finish_stands_and_the_conflict_is_logged(desk, caplog):
    desk.report(1, "finished", "a", 12)
    desk.report(1, "available")
    desk.report(1, "finished", "a", 13)
    assert desk.receipt("a", "energy_kwh") == (12,)
    assert "conflict" in caplog.text
    desk.wait(301)
    assert desk.arrive("c")["position"] == 0


def test_a_bare_available_closes_at_the_last_reading(desk):
    desk.report(1, "charging", "a", 7)
    desk.report(1, "available")
    assert desk.receipt("a", "outcome", "energy_kwh", "estimated") == ("completed", 7, True)
    desk.report(1, "available")
    assert desk.assigned(1) == "b"
    assert not desk.all("receipt", id="b")


def test_a_car_left_plugged_in_blocks_the_port_and_waits_grow(desk):
    desk.report(1, "finished", "a", 12)
    waits_s = []
    for _ in range(3):
        desk.wait(600)
        desk.host.engine.tick()
        desk.host.settle()
        waits_s.append(desk.last("queue")["waiting"][0]["wait_s"])
    assert desk.assigned(1) is None
    assert 0 < waits_s[0] < waits_s[1] < waits_s[2]


def test_the_port_serves_the_fifth_car_after_four_no_shows():
    desk = Desk(station={"ports": 1})
    for car in "abcde":
        desk.arrive(car)
    desk.wait(4 * 300 + 1)
    assert [(r["outcome"], r["wait_s"]) for r in desk.all("receipt")] == [
        ("no_show", 300 * n) for n in range(4)
    ]
    assert desk.assigned(1) == "e"


def test_a_departure_stops_the_charge_and_the_bill_waits_for_the_meter(desk):
    desk.send("departure", {"id": "a"})
    assert (desk.assigned(1), desk.all("receipt")) == (None, [])
    desk.report(1, "finished", "a", 4)
    assert desk.receipt("a", "outcome", "amount") == ("left", 2)


@pytest.mark.parametrize("state", ["available", "occupied"])
def test_an_old_retained_status_does_not_end_a_charge(desk, state):
    desk.restart_broker({"port/1/status": {"state": state}})
    desk.wait(200)
    desk.report(1, "charging", "a", 5)
    desk.wait(1000)
    assert (desk.assigned(1), desk.all("receipt")) == ("a", [])


def test_a_retained_available_is_believed_when_nothing_follows(desk):
    desk.report(1, "charging", "a", 5)
    desk.restart_broker({"port/1/status": {"state": "available"}})
    desk.wait(299)
    assert desk.assigned(1) == "a"
    desk.wait(2)
    assert desk.receipt("a", "energy_kwh", "estimated") == (5, True)
    assert desk.assigned(1) == "b"


def test_a_fault_in_mid_charge_keeps_the_place_and_the_price():
    desk = Desk()
    for car in "abc":
        desk.arrive(car)
    desk.report(1, "charging", "a", 8)
    desk.report(1, "faulted")
    desk.wait(1)
    assert (desk.assigned(1), desk.waiting(), desk.last("plan")["ports"]) == (None, ["a", "c"], 1)
    desk.report(2, "available", "b", 12)
    assert desk.last("port/2/assignment") == {"id": "a", "leg": 2, "energy_kwh": 4, "price_per_kwh": 0.5}
    desk.report(2, "finished", "a", 4)
    assert desk.receipt("a", "outcome", "port", "energy_kwh", "amount") == ("completed", 2, 12, 6)


def test_cars_cut_off_keep_their_order():
    desk = Desk()
    for car in "abc":
        desk.arrive(car)
    desk.report(1, "faulted")
    desk.report(2, "offline")
    assert desk.waiting() == ["a", "b", "c"]
    assert desk.last("queue")["waiting"][0]["wait_s"] is None


def test_a_late_reading_of_an_earlier_leg_counts_and_leaves_the_new_leg_alone(desk):
    desk.report(1, "faulted", "a", 7)
    desk.report(1, "available")
    desk.report(1, "finished", "a", 8, leg=1)
    assert desk.last("port/1/assignment")["energy_kwh"] == 4
    desk.report(1, "finished", "a", 4, leg=2)
    assert desk.receipt("a", "energy_kwh") == (12,)


def test_a_charge_that_cannot_be_resumed_is_interrupted(desk):
    desk.report(1, "faulted", "a", 8)
    desk.report(1, "available")
    desk.wait(301)
    assert desk.receipt("a", "outcome", "amount") == ("interrupted", 4)


def test_a_charger_that_recovers_by_itself_goes_on_with_its_leg(desk):
    desk.report(1, "faulted", "a", 8)
    desk.report(1, "charging", "a", 9)
    assert (desk.assigned(1), desk.last("port/1/assignment")["leg"], desk.waiting()) == ("a", 1, ["b"])


def test_a_silent_port_keeps_its_car(desk):
    desk.report(1, "charging", "a", 8, valid_for_s=60)
    desk.wait(7200)
    assert (desk.arrive("c")["reason"], desk.assigned(1)) == ("no_ports", "a")
    desk.report(1, "finished", "a", 20)
    assert desk.receipt("a", "energy_kwh", "amount", "estimated") == (20, 10, False)


def test_a_port_that_never_returns_is_billed_at_its_last_reading(desk):
    desk.report(1, "charging", "a", 8, valid_for_s=60)
    desk.wait(25 * 3600)
    assert desk.receipt("a", "outcome", "energy_kwh", "estimated") == ("interrupted", 8, True)


def test_a_dead_chargers_retained_status_does_not_revive_it():
    desk = Desk(station={"ports": 1})
    desk.report(1, "available", valid_for_s=60)
    desk.wait(61)
    desk.restart()
    assert desk.arrive("a")["reason"] == "no_ports"
    desk.report(1, "available", valid_for_s=60)
    assert desk.arrive("b")["admitted"]


def test_unassigned_charging_is_counted_and_the_port_given_to_nobody(caplog):
    desk = Desk()
    desk.arrive("a")
    for reading in (1, 2):
        desk.report(1, "charging", "stranger", reading)
    desk.arrive("b")
    assert (desk.assigned(1), desk.assigned(2), desk.waiting()) == (None, "a", ["b"])
    assert desk.host.engine.station.state.totals.troubles == {"unassigned_charging": 1}
    assert "not assigned" in caplog.text


def test_a_no_show_who_turns_up_late_does_not_cost_the_next_driver_the_place():
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.arrive("b")
    desk.wait(301)
    desk.report(1, "charging", "a", 1)
    desk.wait(1000)
    assert desk.waiting() == ["b"]


@pytest.mark.parametrize("state", get_args(PortState))
def test_a_status_of_a_closed_visit_never_touches_the_current_one(desk, state):
    desk.report(1, "available", "a", 12)
    desk.report(1, "charging", "b", 3)
    desk.report(1, state, "a", 12)
    desk.wait(1000)
    desk.report(1, "finished", "b", 5)
    assert desk.receipt("b", "outcome", "energy_kwh") == ("completed", 5)


def test_an_old_copy_of_a_closed_visits_reading_does_not_block_the_port(desk):
    desk.report(1, "available", "a", 12)
    desk.report(1, "charging", "a", 7)
    desk.wait(301)
    assert desk.receipt("b", "outcome") == ("no_show",)
    assert desk.arrive("c")["position"] == 0


def test_a_retained_fault_is_believed_at_once(desk):
    desk.restart_broker({"port/1/status": {"state": "faulted"}})
    assert desk.waiting() == ["a", "b"]


def test_a_status_with_no_leg_sent_again_is_not_billed_twice(desk):
    for state in ("charging", "faulted", "available", "available"):
        desk.report(1, state, "a", 8)
    desk.restart()
    assert (desk.last("port/1/assignment")["leg"], desk.all("receipt")) == (2, [])
    desk.report(1, "finished", "a", 4)
    assert desk.receipt("a", "energy_kwh") == (12,)


def test_a_car_that_carries_on_at_its_old_port_is_billed_in_full():
    desk = Desk()
    desk.arrive("a", 30)
    desk.report(1, "faulted", "a", 8)
    for reading in range(10, 32, 2):
        desk.wait(120)
        desk.report(1, "charging", "a", reading, leg=1)
    desk.report(1, "finished", "a", 30.2, leg=1)
    assert (desk.receipt("a", "outcome", "energy_kwh"), desk.assigned(2)) == (("completed", 30.2), None)


def test_any_two_reports_leave_every_visit_billable_once():
    reports = [
        (state, car)
        for state, car in itertools.product(get_args(PortState), [None, "a", "x"])
        if car or state not in ("charging", "finished")
    ]
    for sequence in itertools.product(reports, repeat=2):
        desk = Desk(station={"ports": 1})
        desk.arrive("a")
        desk.arrive("b")
        for state, car in sequence:
            desk.report(1, state, car, 1 if car else None)
        desk.report(1, "available")
        desk.wait(1000)
        assert [receipt["id"] for receipt in desk.all("receipt")] == ["a", "b"], sequence


def test_a_leg_that_goes_on_after_a_fault_is_followed_though_the_daemon_crashed_on_hearing_it():
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "charging", "a", 3, leg=1)
    desk.report(1, "faulted", "a", 3, leg=1)
    assert desk.assigned(2) == "a"
    desk.host.engine.receive = lambda _: None  # The message is delivered, and never acknowledged.
    desk.report(1, "charging", "a", 3, leg=1)
    desk.restart(10)
    assert (desk.assigned(1), desk.assigned(2)) == ("a", None)


def test_a_leg_that_is_run_again_after_its_receipt_is_alerted():
    desk = Desk(station={"ports": 1})
    desk.arrive("a", 5)
    desk.arrive("b")
    for _ in range(2):
        desk.report(1, "charging", "a", 0)
        desk.wait(100)
        desk.report(1, "finished", "a", 1.5)
        desk.report(1, "available")
    assert desk.host.engine.station.state.totals.troubles == {"late_energy": 1}


def test_a_closing_reading_that_was_replaced_and_is_delivered_again_is_no_reset():
    desk = Desk(station={"ports": 1})
    desk.arrive("a", 20)
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(600)
    for energy_kwh, is_redelivered in [(2.173, False), (4.217, False), (2.173, True), (4.217, True)]:
        status = json.dumps({"state": "faulted", "id": "a", "leg": 1, "energy_kwh": energy_kwh}).encode()
        desk.host.receive(Message(f"{desk.root}/port/1/status", status, False, is_redelivered, lambda: None))
    desk.send("departure", {"id": "a"})
    assert desk.receipt("a", "energy_kwh") == (4.217,)
