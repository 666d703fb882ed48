import pytest

from stationd.core.policies import Gate
from tests.desk import Desk


def gate_with(*times_s):
    gate = Gate()
    for time_s in times_s:
        gate.record(time_s, 2)
    return gate


def test_a_place_that_is_given_back_counts_as_never_taken():
    gate = gate_with(0, 100, 200)
    assert gate.opens_in_s(2, 1000, 300) == 800
    gate.give_back(100)
    assert gate.opens_in_s(2, 1000, 300) == 700
    gate.give_back(200)
    assert gate.opens_in_s(2, 1000, 300) == 0


def test_one_visit_gives_back_one_place_and_a_forgotten_one_gives_none():
    gate = gate_with(50, 50, 50)
    gate.give_back(50)
    gate.give_back(10)
    assert gate.admitted_s == [50, 50]


PINNED = {"pin": {"sub_processes": 2, "spacing_s": 3600}}


@pytest.mark.parametrize("admission", [PINNED, {"policy": "joap"}], ids=["pinned", "solved"])
def test_a_phone_that_joins_and_leaves_does_not_shut_the_gate(admission):
    desk = Desk(admission=admission)
    for number in range(16):
        assert desk.arrive(f"phone-{number}")["admitted"]
        desk.wait(1)
        desk.send("departure", {"id": f"phone-{number}"})
    desk.restart()
    assert desk.arrive("car")["admitted"]


def test_a_no_show_gives_its_place_back_and_a_car_that_charged_does_not():
    desk = Desk(admission=PINNED)
    desk.arrive("charges")
    desk.wait(1)
    desk.arrive("never comes")
    desk.report(1, "finished", "charges", 12)
    desk.report(1, "available")
    assert desk.arrive("early")["reason"] == "gate"
    desk.wait(301)
    assert desk.receipt("never comes", "outcome") == ("no_show",)
    assert [desk.arrive(name)["reason"] for name in ("next", "one too many")] == ["admitted", "gate"]


def test_a_visit_that_replaces_another_has_its_place_in_the_gate():
    desk = Desk(admission={"pin": {"sub_processes": 1, "spacing_s": 3600}})
    desk.arrive("plug", port=1)
    desk.arrive("card", port=1, replaces="plug")
    assert desk.arrive("early")["reason"] == "gate"
    desk.send("departure", {"id": "card"})
    assert desk.arrive("next")["admitted"]


@pytest.mark.parametrize(("admit_if_free", "second"), [(False, "gate"), (True, "admitted")])
def test_a_free_port_lets_a_car_past_the_gate_only_if_the_settings_say_so(admit_if_free, second):
    desk = Desk(admission={"pin": {"sub_processes": 1, "spacing_s": 3600}, "admit_if_free": admit_if_free})
    desk.arrive("first")
    assert desk.last("offer")["reason"] == second
    assert [desk.arrive(name)["reason"] for name in ("second", "finds no port")] == [second, "gate"]
