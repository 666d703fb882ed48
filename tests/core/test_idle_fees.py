"""The idle fee is 0.20 a minute after 5 minutes, and at most 10. Prices include 25% VAT."""

import pytest

from tests.desk import Desk


def pricing(**fee):
    fee = {"per_minute": 0.2, "grace_s": 300, "max": 10} | fee
    return {"fixed_price_per_kwh": 0.5, "vat_percent": 25, "idle_fee": fee}


def charging(**fee):
    desk = Desk(station={"ports": 1}, pricing=pricing(**fee))
    desk.arrive("a")
    desk.report(1, "charging", "a", 0)
    desk.wait(600)
    return desk


def finished(**fee):
    (desk := charging(**fee)).report(1, "finished", "a", 10)
    return desk


def fees(desk):
    desk.report(1, "available")
    return list({each["adjustment_id"]: each["amount"] for each in desk.all("adjustment")}.values())


@pytest.mark.parametrize(("idle_s", "amounts"), [(300, []), (330, [0.1]), (1200, [3]), (36_000, [10])])
def test_the_fee(idle_s, amounts):
    (desk := finished()).wait(idle_s)
    assert fees(desk) == amounts and desk.receipt("a", "amount") == (5,)


def test_it_is_booked_at_the_quotes_terms_and_can_be_waived():
    desk = charging()
    desk.reload(station={"ports": 1}, pricing=pricing(per_minute=9) | {"vat_percent": 0})
    desk.report(1, "finished", "a", 10)
    desk.wait(1200)
    assert fees(desk) == [3]
    assert [desk.last("adjustment")[key] for key in ("kind", "vat", "energy_kwh")] == ["idle_fee", 0.6, 0]
    adjust = {"command": "adjust", "id": "a", "reason": "-"}
    desk.send("command", adjust | {"command_id": "1", "energy_kwh": 8})
    desk.send("command", adjust | {"command_id": "2", "idle_fee": 0})
    assert fees(desk) == [3, -1, -3]
    assert float(desk.host.engine.station.state.totals.money.revenue) == 3.2


@pytest.mark.parametrize(
    ("step_kwh", "flags", "amounts"),
    [(0, {}, [3]), (0.002, {}, [3]), (0.1, {}, []), (0, {"paused": True}, [])],
)
def test_a_full_car_with_an_open_transaction_is_idle(step_kwh, flags, amounts):
    desk = charging()
    for minute in range(20):
        desk.report(1, "charging", "a", 10 + minute * step_kwh, **flags)
        desk.wait(60)
    desk.report(1, "available", "a", 10 + 20 * step_kwh)
    assert fees(desk) == amounts


def test_a_pause_after_which_the_car_goes_on_is_free():
    desk = charging()
    desk.report(1, "charging", "a", 5)
    desk.wait(3600)
    desk.report(1, "charging", "a", 5)
    desk.wait(300)
    desk.report(1, "finished", "a", 10)
    assert fees(desk) == []


@pytest.mark.parametrize("more_kwh", [0.008, 0.1])
def test_a_last_step_of_the_meter_is_no_charging(more_kwh):
    desk = charging()
    for _ in range(40):
        desk.report(1, "charging", "a", 10)
        desk.wait(30)
    desk.report(1, "available", "a", 10 + more_kwh)
    assert fees(desk) == [3]


def test_slow_charging_after_a_long_pause_is_free():
    desk = charging()
    for minute in range(128):
        desk.report(1, "charging", "a", 5 + max(minute - 120, 0) * 0.03)
        desk.wait(60)
    desk.report(1, "available", "a", 5.24)
    assert fees(desk) == []


def test_joining_again_and_leaving_does_not_end_the_fee():
    desk = finished()
    desk.arrive("again", port=1, confirm=True)
    desk.wait(600)
    assert desk.assigned(1) is None
    desk.send("departure", {"id": "again"})
    desk.wait(600)
    assert fees(desk) == [3]


def test_a_full_car_that_is_given_up_still_pays():
    desk = charging()
    for _ in range(26):
        desk.report(1, "charging", "a", 10)
        desk.wait(3600)
    assert (desk.receipt("a", "outcome"), fees(desk)) == (("interrupted",), [10])


def test_a_meter_that_has_begun_again_is_charging():
    desk = charging()
    for energy_kwh in (8, 1, 3, 5, 7):
        desk.report(1, "charging", "a", energy_kwh)
        desk.wait(300)
    desk.report(1, "available", "a", 8)
    assert fees(desk) == []


def test_with_no_closing_reading_the_car_may_have_been_charging():
    desk = charging()
    desk.report(1, "charging", "a", 5)
    desk.wait(3600)
    assert fees(desk) == []


@pytest.mark.parametrize("away", ["offline", "faulted", "daemon", "silence"])
def test_time_out_of_reach_is_free(away):
    desk = finished()
    desk.wait(600)
    desk.report(1, "finished", "a", 10, valid_for_s=90 if away == "silence" else None)
    desk.host.engine.heartbeat()
    if away == "daemon":
        desk.restart(7200)
    else:
        if away != "silence":
            desk.report(1, away)
        desk.wait(7200)
    desk.report(1, "finished", "a", 10)
    desk.wait(600)
    assert fees(desk) == [3]


@pytest.mark.parametrize("sign", ["a long outage", "an arrival", "a charge"])
def test_another_cars_time_is_not_billed(sign):
    desk = finished()
    desk.wait(600)
    if sign == "a long outage":
        desk.report(1, "offline")
        desk.wait(70)
        desk.report(1, "occupied")
    elif sign == "an arrival":
        desk.report(1, "occupied")
        desk.arrive("b", port=1)
    else:
        desk.report(1, "charging", "stranger")
    desk.wait(3000)
    assert fees(desk) == [1]


def test_only_while_someone_waits():
    desk = finished(only_while_waiting=True)
    desk.wait(1800)
    desk.arrive("b")
    desk.wait(600)
    desk.send("departure", {"id": "b"})
    desk.wait(1800)
    assert fees(desk) == [2]


def test_a_car_that_a_fault_cut_off_owes_nothing():
    desk = charging()
    desk.report(1, "charging", "a", 5)
    desk.wait(1200)
    desk.report(1, "faulted", "a", 5)
    desk.send("departure", {"id": "a"})
    desk.report(1, "occupied")
    desk.wait(1200)
    assert fees(desk) == []


def test_a_status_from_before_a_long_outage_is_no_evidence_of_the_car():
    desk = finished()
    desk.wait(600)
    desk.host.engine.heartbeat()
    desk.restart(7200)
    desk.wait(3000)
    assert fees(desk) == [1]


def test_the_fee_ends_when_the_car_left_and_not_when_the_news_came():
    desk = finished()
    desk.wait(1800)
    desk.report(1, "available", ts="2026-06-01T10:20:00Z")
    assert fees(desk) == [1]


def test_a_slow_clock_does_not_shorten_the_fee():
    (desk := charging()).report(1, "finished", "a", 10, ts="2026-06-01T10:00:00Z")
    desk.wait(1200)
    desk.report(1, "available", ts="2026-06-01T10:20:00Z")
    assert fees(desk) == [3]
