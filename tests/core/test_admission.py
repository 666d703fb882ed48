"""The gate, the policies, the queue and quotes. At 60 kW a kWh takes a minute."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationd.core.policies import Gate
from tests.desk import Desk


def pinned(sub_processes, spacing_s):
    return {"admission": {"pin": {"sub_processes": sub_processes, "spacing_s": spacing_s}}}


@given(st.integers(1, 5), st.integers(0, 30), st.lists(st.integers(0, 10), max_size=60))
def test_the_gate_is_the_papers_sub_processes(sub_processes, spacing_s, gaps_s):
    gate, busy_until_s, now_s = Gate(), [0] * sub_processes, 0
    for gap_s in gaps_s:
        now_s += gap_s
        free = [index for index, until_s in enumerate(busy_until_s) if until_s <= now_s]
        assert (gate.opens_in_s(sub_processes, spacing_s, now_s) == 0) == bool(free)
        if free:
            busy_until_s[free[0]] = now_s + spacing_s
            gate.record(now_s, sub_processes)


def test_a_refusal_says_when_to_come_back():
    desk = Desk(**pinned(1, 100))
    desk.arrive("a")
    desk.wait(30)
    refusal = desk.arrive("b")
    assert (refusal["reason"], refusal["retry_after_s"], refusal["price_per_kwh"]) == ("gate", 70, None)
    desk.wait(70)
    assert desk.arrive("c")["admitted"]


def test_a_new_plan_keeps_the_gate_the_queue_and_the_quotes():
    desk = Desk(station={"ports": 1}, pricing={}, **pinned(2, 200))
    quote = desk.arrive("a")["price_per_kwh"]
    desk.arrive("b")
    desk.send("tariff", {"unit": "EUR/kWh", "price": 1.6})
    assert desk.last("plan")["price_per_kwh"] > quote
    assert desk.arrive("c")["reason"] == "gate"
    desk.report(1, "available", "a", 12)
    assert desk.last("port/1/assignment") == {"id": "b", "leg": 1, "energy_kwh": 12, "price_per_kwh": quote}


def test_promised_waits_follow_from_the_energies_ahead():
    desk = Desk(station={"changeover_s": 30})
    decisions = [desk.arrive(car, kwh) for car, kwh in zip("abcde", [10, 4, 3, 5, 1], strict=True)]
    # Ports free at 630 and 270; c holds the second until 480, and d until 810.
    assert [(d["position"], d["wait_s"]) for d in decisions] == [(0, 0), (0, 0), (1, 270), (2, 480), (3, 630)]
    desk.send("departure", {"id": "c"})
    assert desk.last("queue")["waiting"] == [
        {"id": "d", "position": 1, "wait_s": 270},
        {"id": "e", "position": 2, "wait_s": 600},
    ]
    assert desk.receipt("c", "outcome", "port", "amount") == ("left", None, 0)


def test_a_car_that_arrives_as_a_port_frees_goes_behind_the_queue():
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.arrive("b")
    desk.report(1, "available", "a", 12)
    assert desk.arrive("c", port=1)["position"] == 1
    assert desk.assigned(1) == "b"


def test_an_occupied_port_serves_only_the_head_of_the_queue_that_named_it():
    desk = Desk()
    desk.report(2, "occupied")
    desk.arrive("a", port=2)
    assert (desk.assigned(1), desk.assigned(2)) == (None, "a")
    desk = Desk()
    desk.report(2, "occupied")
    for car, port in (("a", None), ("b", None), ("c", 2)):
        desk.arrive(car, port=port)
    assert desk.assigned(2) is None
    desk.send("departure", {"id": "b"})
    assert desk.assigned(2) == "c"


def test_each_refusal_has_its_reason():
    desk = Desk(free=False, station={"parking_places": 2})
    assert desk.arrive("a")["reason"] == "no_ports"
    desk.report(1, "available")
    assert [desk.arrive(car)["reason"] for car in "bcd"] == ["admitted", "admitted", "full"]
    desk.wait(0.5)
    desk.send("tariff", {"unit": "EUR/kWh", "price": 5})
    assert desk.arrive("e")["reason"] == "closed"
    assert desk.arrive("f", ts="2026-06-01T09:57:59Z")["reason"] == "expired"


@pytest.mark.parametrize(
    "ts", ["2026-06-01T11:58:01+02:00", "2026-06-01T12:00+02", "20260601T100000Z", "2031-01-01T00:00:00Z"]
)
def test_a_recent_or_future_time_is_accepted(ts):
    assert Desk().arrive("a", ts=ts)["admitted"]


def test_energy_is_the_plans_when_absent_and_at_most_a_battery():
    desk = Desk()
    assert desk.arrive("a", None)["energy_kwh"] == desk.last("plan")["energy_kwh"]
    assert desk.arrive("b", 500)["energy_kwh"] == 100


def test_greedy_admits_while_the_margin_pays_for_the_wait():
    desk = Desk(station={"ports": 1}, admission={"policy": "greedy"})
    desk.arrive("a", 10)  # ten minutes of waiting cost 4.00, and each kWh earns 0.20
    assert [desk.arrive("b", 19)["reason"], desk.arrive("c", 21)["reason"]] == ["wait", "admitted"]


def test_wait_limit_admits_up_to_its_limit_and_always_at_an_idle_port():
    desk = Desk(station={"ports": 1}, admission={"policy": "wait_limit"})
    limit_s = desk.last("plan")["wait_limit_s"]
    assert desk.arrive("a", limit_s / 60 + 2)["admitted"]
    refusal = desk.arrive("b")
    assert (refusal["reason"], refusal["retry_after_s"]) == ("wait", pytest.approx(120, abs=0.01))
    desk.wait(121)
    assert desk.arrive("c")["admitted"]


def test_ports_removed_from_the_settings_finish_their_visits():
    desk = Desk()
    for car in "abc":
        desk.arrive(car)
    desk.host.engine.configure(desk.settings(station={"ports": 1}).rules)
    desk.report(2, "available", "b", 12)
    assert desk.receipt("b", "amount") == (6,)
    desk.wait(1)
    assert (desk.assigned(2), desk.waiting(), desk.last("plan")["ports"]) == (None, ["c"], 1)
