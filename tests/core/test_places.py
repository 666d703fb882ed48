"""Cars stand somewhere: they stay plugged in through faults, and take other ports than they were given."""

import pytest

from tests.desk import Desk


def order(desk, port):
    assignment = desk.last(f"port/{port}/assignment")
    return assignment["id"], assignment.get("leg"), assignment.get("energy_kwh")


@pytest.mark.parametrize("ports", [1, 2])
def test_a_car_that_stays_plugged_in_through_a_fault_gets_a_new_leg_there(ports):
    desk = Desk(station={"ports": ports})
    desk.arrive("a")
    desk.report(1, "charging", "a", 8)
    desk.report(1, "faulted")
    desk.wait(20)
    desk.report(1, "occupied")
    visit_id, leg, owed_kwh = order(desk, 1)
    assert (visit_id, leg > 1, owed_kwh, (ports == 2 and desk.assigned(2)) or None) == ("a", True, 4, None)
    desk.report(1, "finished", "a", 4, leg=leg)
    assert desk.receipt("a", "outcome", "energy_kwh", "estimated") == ("completed", 12, False)


def test_a_walk_up_charges_where_it_stands_though_its_port_was_offline_for_a_moment():
    desk = Desk()
    desk.report(2, "occupied")
    desk.arrive("a", port=2)
    desk.report(2, "offline")
    desk.wait(15)
    desk.report(2, "occupied")
    assert (desk.assigned(2), desk.all("port/1/assignment", id="a")) == ("a", [])
    desk.report(2, "finished", "a", 12)
    assert desk.receipt("a", "outcome", "port") == ("completed", 2)


@pytest.mark.parametrize("leg", [None, 1])
def test_a_charger_that_resumes_by_itself_undoes_the_move(leg):
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "charging", "a", 8, leg=leg)
    desk.report(1, "faulted")
    assert desk.assigned(2) == "a"
    desk.report(1, "charging", "a", 8, leg=leg)
    assert (order(desk, 1), desk.assigned(2)) == (("a", 1, 12), None)
    assert desk.arrive("b")["position"] == 0


def test_cars_plugged_in_at_every_port_are_served_when_the_head_has_gone():
    desk = Desk()
    for port in (1, 2):
        desk.report(port, "occupied")
    desk.arrive("gone")
    desk.arrive("a", port=1)
    desk.arrive("b", port=2)
    desk.wait(299)
    assert desk.waiting() == ["gone", "a", "b"]
    desk.wait(2)
    assert (desk.assigned(1), desk.assigned(2), desk.waiting()) == ("a", "b", ["gone"])


def test_the_visit_follows_a_car_that_takes_another_port():
    desk = Desk()
    desk.arrive("a", 30)
    desk.report(2, "charging", "a", 0)
    assert (desk.assigned(1), desk.assigned(2)) == (None, "a")
    desk.wait(1800)
    desk.report(2, "finished", "a", 30)
    assert desk.receipt("a", "outcome", "port", "amount", "estimated") == ("completed", 2, 15, False)


def test_two_cars_that_swap_their_ports_each_pay_for_their_own():
    desk = Desk()
    desk.arrive("a")
    desk.arrive("b")
    desk.report(2, "charging", "a", 0)
    desk.report(1, "charging", "b", 0)
    desk.report(1, "finished", "b", 3)
    desk.report(2, "finished", "a", 7)
    assert [desk.receipt(car, "port", "energy_kwh") for car in "ab"] == [(2, 7), (1, 3)]


def test_a_move_that_is_undone_at_a_removed_port_crashes_no_start():
    desk = Desk()
    desk.arrive("first")
    desk.arrive("a")
    desk.report(2, "charging", "a", 3)
    desk.report(2, "faulted")
    desk.reload(station={"ports": 1})
    desk.report(2, "charging", "a", 4)
    desk.send("departure", {"id": "a"})
    desk.restart()
    assert desk.assigned(2) is None
    desk.report(2, "finished", "a", 5)
    assert (desk.receipt("a", "outcome", "energy_kwh"), desk.all("error")) == (("left", 5), [])
    desk.restart()
    assert desk.arrive("b")["admitted"]


def test_a_removed_ports_assignment_is_cleared():
    desk = Desk()
    desk.arrive("a")
    desk.arrive("b")
    desk.reload(station={"ports": 1})
    assert (desk.assigned(2), desk.waiting()) == (None, ["b"])


def test_the_vat_is_the_quotes():
    desk = Desk(pricing={"fixed_price_per_kwh": 0.5, "vat_percent": 25})
    desk.arrive("a")
    desk.reload(pricing={"fixed_price_per_kwh": 0.5, "vat_percent": 0})
    desk.restart()
    desk.report(1, "finished", "a", 10)
    assert desk.receipt("a", "amount", "vat") == (5, 1)


def test_a_car_that_goes_back_to_its_first_port_with_the_new_leg_is_followed():
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "faulted", "a", 3, leg=1)
    desk.report(1, "available")
    desk.report(1, "finished", "a", 9, leg=2)
    assert (desk.receipt("a", "port", "energy_kwh"), desk.assigned(2)) == ((1, 12), None)


def test_a_call_is_taken_back_from_a_port_at_which_another_car_walks_up():
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "occupied")
    desk.arrive("b", port=1)
    assert (desk.assigned(1), desk.assigned(2)) == ("b", "a")


def test_nobody_is_called_to_a_port_that_was_freed_and_taken_during_an_outage():
    desk = Desk(station={"ports": 1})
    desk.report(1, "occupied")
    desk.arrive("a")
    desk.host.kill()
    desk.report(1, "available")
    desk.report(1, "occupied")
    desk.restart()
    assert (desk.all("port/1/assignment", id="a"), desk.waiting()) == ([], ["a"])


@pytest.mark.parametrize(("after_s", "is_believed"), [(400, False), (4000, True)])
def test_an_arrival_takes_a_paused_cars_port_only_when_that_charge_is_long_over(after_s, is_believed):
    desk = Desk()
    desk.arrive("a", 50)
    desk.report(1, "charging", "a", 3)
    desk.report(1, "occupied")
    desk.wait(after_s)
    desk.arrive("b", port=1)
    assert (desk.assigned(1), desk.assigned(2)) == (("b", None) if is_believed else ("a", "b"))


@pytest.mark.parametrize("after_s", [60, 4000])
@pytest.mark.parametrize("leg", [None, 1])
def test_a_charger_that_reconnects_as_occupied_and_carries_on_is_billed_once(after_s, leg):
    desk = Desk(station={"ports": 1})
    desk.arrive("a", 50)
    desk.report(1, "charging", "a", 20, leg=leg)
    desk.wait(after_s)
    desk.report(1, "offline")
    desk.report(1, "occupied")
    desk.wait(40)
    desk.report(1, "charging", "a", leg=leg)
    desk.report(1, "finished", "a", 50, leg=leg)
    assert desk.receipt("a", "outcome", "energy_kwh") == ("completed", 50)


def test_a_port_is_freed_by_a_retained_available_also_if_its_visit_is_closed_first():
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.report(1, "charging", "a", 1)
    desk.restart_broker({"port/1/status": {"state": "available"}})
    desk.send("command", {"command_id": "c", "command": "close", "id": "a"})
    desk.wait(301)
    assert desk.arrive("b")["position"] == 0


def test_a_live_word_of_the_visit_outweighs_a_brokers_old_available():
    desk = Desk()
    desk.arrive("a", 40)
    desk.report(1, "charging", "a", 5, leg=1)
    desk.restart_broker({f"port/{port}/status": {"state": "available"} for port in (1, 2)})
    desk.report(1, "occupied", "a", 5.5, leg=1)
    desk.report(1, "occupied")
    desk.arrive("b", port=1)
    assert (desk.assigned(1), desk.assigned(2)) == ("a", "b")


def test_a_car_that_stays_is_not_called_away_and_holds_up_nobody():
    desk = Desk()
    desk.arrive("a", port=2, stays=True)
    desk.report(2, "faulted", "a", 2)
    desk.arrive("b")
    assert (desk.assigned(1), desk.waiting()) == ("b", ["a"])
    desk.report(2, "occupied")
    assert order(desk, 2) == ("a", 2, 10)


def test_a_car_that_stays_at_its_port_through_a_fault_goes_on_there_if_it_does_not_follow_its_call():
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "charging", "a", 1)
    desk.report(1, "faulted", "a", 1)
    desk.report(1, "finished", "a", 1, leg=1)
    desk.wait(301)
    assert (desk.assigned(1), desk.all("receipt")) == ("a", [])


def test_no_car_is_called_to_a_port_where_another_stands_though_it_says_available():
    desk = Desk(station={"ports": 1})
    desk.arrive("a"), desk.arrive("b"), desk.arrive("c", port=1)
    desk.send("departure", {"id": "a"})
    assert desk.assigned(1) is None
    desk.wait(301)
    assert desk.assigned(1) == "c"
