"""What an app may ask for: a full battery, a highest price, a start, and to let the next car go first."""

import pytest

from tests.desk import Desk

TEN_KWH = {"observed": {"price_per_kwh": 0.5, "energy_kwh": 10}, "full_battery_utility": None}


def one_port(**sections):
    return Desk(station={"ports": 1}, drivers=TEN_KWH, **sections)


def holds(desk, port=1):
    return desk.last(f"port/{port}/assignment").get("hold", False)


def test_a_fill_is_assigned_a_battery_and_promised_as_the_usual_visit():
    desk = one_port()
    assert (
        desk.arrive("a", None, fill=True)["energy_kwh"] == desk.last("port/1/assignment")["energy_kwh"] == 100
    )
    assert desk.arrive("b", None, fill=True)["wait_s"] == pytest.approx(600)
    assert desk.last("offer")["wait_s"] == 1200
    desk.report(1, "finished", "a", 31)
    assert desk.receipt("a", "outcome", "amount") == ("completed", 15.5)


def test_promises_follow_what_fills_really_take():
    desk = one_port(learning={"enabled": True})
    for number in range(15):
        desk.arrive(name := f"car-{number}", None, fill=True)
        desk.report(1, "charging", name, 0)
        desk.wait(1800)
        desk.report(1, "available", name, 30)
    desk.restart()
    desk.arrive("a", None, fill=True)
    assert desk.arrive("b")["wait_s"] == pytest.approx(1800)


def test_a_higher_price_than_the_driver_saw_is_refused_and_spares_the_gate():
    desk = Desk(admission={"pin": {"sub_processes": 1, "spacing_s": 3600}})
    assert desk.arrive("a", max_price_per_kwh=0.49)["reason"] == "price"
    assert desk.arrive("b", max_price_per_kwh=0.5)["price_per_kwh"] == 0.5
    assert [desk.last("offer")[key] for key in ("open", "reason", "retry_after_s")] == [True, "gate", 3600]


def test_the_account_reaches_the_receipt():
    desk = Desk()
    desk.arrive("a", account="=Müller <b>")
    desk.restart()
    desk.report(1, "available", "a", 1)
    assert desk.receipt("a", "account") == ("=Müller <b>",)


def test_a_call_is_held_until_its_start():
    desk = one_port()
    desk.arrive("a"), desk.arrive("b", confirm=True)
    desk.send("start", {"id": "b"})  # too early: nobody knows who will be at its port
    desk.report(1, "available", "a", 1)
    desk.send("start", {"id": "b", "port": 2})
    desk.restart()
    assert (desk.assigned(1), holds(desk)) == ("b", True)
    desk.wait(290)
    desk.send("start", {"id": "b", "port": 1})
    desk.restart()
    assert (desk.assigned(1), holds(desk)) == ("b", False)


def test_a_start_at_the_last_moment_has_time_to_begin():
    desk = one_port()
    desk.arrive("a", confirm=True)
    desk.wait(299)
    desk.send("start", {"id": "a"})
    desk.wait(59)
    assert desk.assigned(1) == "a"
    desk.send("start", {"id": "a"})
    desk.wait(2)
    assert desk.receipt("a", "outcome") == ("no_show",)


@pytest.mark.parametrize(
    ("recovery", "port", "held"), [("occupied", 1, False), ("available", 1, True), (None, 2, True)]
)
def test_a_start_holds_only_where_the_car_has_stayed(recovery, port, held):
    desk = Desk()
    desk.report(2, "faulted")
    desk.arrive("a", confirm=True)
    desk.send("start", {"id": "a"})
    desk.report(1, "charging", "a", 1)
    desk.report(1, "faulted", "a", 1)
    desk.report(port, recovery or "available")
    assert (desk.assigned(port), holds(desk, port)) == ("a", held)


@pytest.mark.parametrize(("fault_s", "flags"), [(601, {}), (0, {"unplugged": True})])
def test_a_start_lapses_when_the_car_may_be_another(fault_s, flags):
    desk = one_port()
    desk.arrive("a", confirm=True)
    desk.send("start", {"id": "a"})
    desk.report(1, "charging", "a", 1)
    desk.report(1, "faulted", "a", 1, **flags)
    desk.wait(fault_s)
    desk.report(1, "occupied")
    assert (desk.assigned(1), holds(desk)) == ("a", True)


def test_a_charge_that_goes_on_after_an_outage_is_the_same_cars():
    desk = one_port()
    desk.arrive("a", confirm=True)
    desk.send("start", {"id": "a"})
    for state, energy_kwh, lasts_s in (
        ("charging", 1, 0),
        ("offline", 1, 700),
        ("charging", 2, 60),
        ("charging", 3, 0),
    ):
        desk.report(1, state, "a", energy_kwh)
        desk.wait(lasts_s)
    desk.report(1, "faulted", "a", 3)
    desk.report(1, "occupied")
    assert (desk.assigned(1), holds(desk)) == ("a", False)


def test_an_arrival_does_not_take_the_port_of_a_driver_who_has_pressed_start():
    desk = Desk()
    desk.arrive("a", confirm=True)
    desk.report(1, "occupied")
    desk.send("start", {"id": "a"})
    desk.arrive("b", port=1)
    assert (desk.assigned(1), desk.assigned(2)) == ("a", "b")


def test_a_visit_lets_the_next_go_first_twice_at_most():
    desk = one_port()
    for name in "abcde":
        desk.arrive(name)
    for request in ({"id": "e"}, {"id": "a"}, {"id": "b", "count": 1}, {"id": "b", "count": 1}):
        desk.send("defer", request)
    assert desk.waiting() == list("cbde")
    desk.send("defer", {"id": "b"})
    desk.restart()
    desk.send("defer", {"id": "b"})
    assert (desk.waiting(), desk.last("queue")["waiting"][2]["defers"]) == (list("cdbe"), 2)
    assert "2 times at most" in desk.last("error")["error"]
    desk.report(1, "faulted")
    assert desk.waiting() == list("acdbe")


@pytest.mark.parametrize("topic", ["start", "defer", "resend"])
def test_an_unknown_id_gets_an_error(topic):
    (desk := Desk()).send(topic, {"id": "x"})
    assert desk.last("error")["error"] == "no visit has this id"


def test_a_receipt_and_its_adjustments_can_be_asked_for_again():
    desk = Desk()
    desk.arrive("a")
    desk.send("resend", {"id": "a"})
    desk.report(1, "available", "a", 3)
    desk.send("command", {"command_id": "1", "command": "adjust", "id": "a", "energy_kwh": 2, "reason": "-"})
    first = desk.all("receipt"), desk.all("adjustment")
    desk.send("resend", {"id": "a"})
    assert (desk.all("receipt"), desk.all("adjustment")) == (first[0] * 2, first[1] * 2) and not desk.all(
        "error"
    )
