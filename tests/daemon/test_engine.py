"""Restarts, clocks, disks, floods and bad messages, in virtual time."""

import json

import msgspec
import pytest

from sim_harness.hosts.memory_broker import Connection
from stationd.daemon import limits
from stationd.daemon.session import PAUSE_S
from stationd.errors import SettingsError
from stationd.storage import journal, records
from stationd.web.status import health
from tests.desk import Desk

GATED = {"admission": {"pin": {"sub_processes": 1, "spacing_s": 1000}}}


def memory(desk):
    return msgspec.to_builtins(desk.host.engine.station.state)


def test_one_arrival_delivered_three_times_is_one_visit():
    desk = Desk()
    first = desk.arrive("a")
    again = [desk.arrive("a", 99)]
    desk.report(1, "available", "a", 12)
    desk.restart(down_s=7 * 86_400)
    desk.restart()  # drops what is old enough
    again.append(desk.arrive("a"))
    assert again == [first | {"repeat": True}] * 2
    assert desk.host.engine.station.state.totals.arrivals == {"admitted": 1}


def test_a_receipt_made_by_a_timer_goes_out_after_a_crash():
    desk = Desk()
    desk.arrive("a")
    desk.host.mqtt.close(clean=False)  # unnoticed by the engine
    desk.wait(301)
    assert not desk.all("receipt")
    desk.restart()
    assert desk.receipt("a", "outcome") == ("no_show",)


@pytest.mark.parametrize(("down_s", "reason"), [(100, "admitted"), (130, "expired")])
def test_an_arrival_held_through_a_long_outage_expires(down_s, reason):
    desk = Desk()
    desk.wait(5000)
    desk.host.engine.heartbeat()
    desk.host.kill()
    desk.send("arrival", {"id": "held"})
    desk.restart(down_s)
    assert desk.last("decision", id="held")["reason"] == reason
    assert desk.arrive("fresh")["admitted"]


def test_a_fault_that_came_and_went_in_an_outage_does_not_stop_the_charge_that_followed():
    desk = Desk()
    desk.arrive("a")
    desk.host.kill()
    for state, car in (("faulted", None), ("available", None), ("charging", "a")):
        desk.report(1, state, car, leg=car and 1)
    desk.heard.clear()
    desk.restart()
    assert [(each["id"], each["leg"]) for each in desk.all("port/1/assignment")] == [("a", 1)]
    assert desk.all("port/2/assignment") == [{"id": None}]


def test_it_comes_online_even_if_the_broker_drops_its_token(monkeypatch):
    desk = Desk()
    publish = desk.host.broker.publish
    monkeypatch.setattr(
        desk.host.broker, "publish", lambda topic, *rest: "sync" in topic or publish(topic, *rest)
    )
    desk.restart()
    desk.wait(4)
    assert desk.last("availability") == "online"


def test_a_time_out_that_falls_due_as_the_connection_is_lost_does_not_fire():
    desk = Desk()
    desk.arrive("a")
    desk.host.timeline.now_s += 310
    desk.host.engine.disconnected()
    assert "a" in desk.host.engine.station.state.visits


def test_claims_start_afresh_after_an_outage():
    desk = Desk()
    desk.arrive("a")
    desk.wait(290)
    desk.restart(down_s=1000)
    desk.wait(299)
    assert desk.assigned(1) == "a"
    desk.wait(2)
    assert desk.assigned(1) is None


@pytest.mark.parametrize(
    ("start", "jump_s"),
    [("1970-01-01T00:00:20Z", 1.78e9), ("2026-06-01T10:00Z", -3600)],
    ids=["1970", "back"],
)
@pytest.mark.parametrize("restart", [False, True])
def test_a_jump_of_the_clock_leaves_gate_waits_and_time_outs_alone(start, jump_s, restart):
    desk = Desk(start, station={"ports": 1}, admission={"pin": {"sub_processes": 2, "spacing_s": 1000}})
    desk.arrive("a")
    desk.arrive("b")
    desk.host.clock.error_s = jump_s
    if restart:
        desk.host.clock.reboot()
        desk.restart()
    desk.host.run_until(299)
    assert (desk.arrive("c")["retry_after_s"], desk.assigned(1)) == (701, "a")
    desk.wait(302)
    assert desk.receipt("b", "wait_s") == (300 + PAUSE_S * restart,)  # a claim runs from the call's sending


def test_the_gate_counts_the_time_that_the_power_was_off():
    desk = Desk(**GATED)
    desk.arrive("a")
    desk.host.kill()
    desk.wait(400 - PAUSE_S)
    desk.host.clock.reboot()
    desk.restart()
    assert desk.arrive("b")["retry_after_s"] == pytest.approx(600, abs=0.002)


def test_readings_each_second_are_stored_in_few_commits():
    desk, statements = Desk(), []
    desk.arrive("a")
    desk.host.store.connection.set_trace_callback(statements.append)
    for second in range(600):
        desk.report(1, "charging", "a", round(second / 60, 3))
    assert statements.count("COMMIT") <= 1 + 30 + 10  # the start, the first burst, and one for each kWh
    desk.restart()
    desk.report(1, "available")
    assert desk.receipt("a", "energy_kwh") == (9.983,)


def test_readings_that_come_seldom_are_all_stored():
    desk = Desk()
    desk.arrive("a")
    for reading in (5, 5.9):
        desk.report(1, "charging", "a", reading)
    desk.host.kill()
    desk.report(1, "available")
    desk.restart()
    assert desk.receipt("a", "energy_kwh") == (5.9,)


@pytest.mark.parametrize("was_handled", [False, True])
def test_a_redelivered_available_ends_only_the_visit_that_it_followed(was_handled, monkeypatch):
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.arrive("b")
    desk.report(1, "charging", "a", 5)
    with monkeypatch.context() as patch:
        patch.setattr(Connection, "_acknowledge", lambda *_: None)
        patch.setattr(
            desk.host.engine, "receive", desk.host.engine.receive if was_handled else lambda _: None
        )
        desk.report(1, "available")
        if was_handled:
            desk.report(1, "charging", "b", 1)
    desk.restart()
    desk.wait(10)
    assert ({receipt["id"] for receipt in desk.all("receipt")}, desk.assigned(1)) == ({"a"}, "b")


def test_a_full_disk_promises_nothing_loses_nothing_and_recovers():
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.arrive("b")
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    assert desk.arrive("c")["reason"] == "unavailable"
    for reading in range(100):
        desk.report(1, "charging", "a", reading / 10)
    desk.report(1, "available", "a", 12)
    desk.wait(1000)
    assert (desk.arrive("d")["reason"], desk.arrive("a")["repeat"]) == ("unavailable", True)
    assert (health(desk.host.engine).ok, desk.all("receipt"), desk.assigned(1)) == (False, [], "a")
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.wait(5)
    assert (health(desk.host.engine).ok, desk.assigned(1)) == (True, "b")
    assert desk.receipt("a", "outcome", "energy_kwh") == ("completed", 12)
    assert (desk.arrive("c")["admitted"], desk.last("decision")["repeat"]) == (True, False)


def test_what_cannot_wait_for_a_full_disk_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD", 1)
    desk = Desk()
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    for price in range(15):
        desk.send("tariff", {"unit": "c/kWh", "price": price})
    assert len(desk.all("error")) == 14
    assert desk.arrive("a")["reason"] == "unavailable"


@pytest.mark.parametrize("crash", [False, True])
def test_a_start_held_by_a_full_disk_stays_ahead_of_the_departure(crash):
    desk = Desk()
    desk.arrive("a")
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    desk.report(1, "charging", "a", 0)
    desk.send("departure", {"id": "a"})
    desk.report(1, "charging", "a", 3)
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.restart() if crash else desk.wait(5)
    desk.report(1, "finished", "a", 4)
    assert desk.receipt("a", "outcome", "energy_kwh") == ("left", 4)


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("arrival", b"{", "truncated"),
        ("arrival", b'{"id": "a", "note": "\xff"}', "UTF-8"),
        ("arrival", b'{"id": 7}', "$.id"),
        ("arrival", {"id": "x" * 65}, "64"),
        ("arrival", b'{"id": "a", "energy_kwh": NaN}', "malformed"),
        ("arrival", {"id": "a", "energy_kwh": -1}, "$.energy_kwh"),
        ("arrival", {"id": "a", "energy_kwh": "5"}, "$.energy_kwh"),
        ("arrival", {"id": "a", "port": 99}, "no such port"),
        ("arrival", {"id": "a", "ts": "2026-06-01T10:00:00"}, "timezone"),
        ("arrival", {"id": "a", "x": "y" * 70_000}, "limit"),
        ("arrival", b'{"id": "a", "x": ' + b"[" * 40 + b"]" * 40 + b"}", "nested"),
        ("departure", {"id": "nobody"}, "no visit"),
        ("port/99/status", {"state": "available"}, "no such port"),
        ("port/one/status", {"state": "available"}, "no such port"),
        ("port/1/status", {"state": "melting"}, "melting"),
        ("port/1/status", {"state": "charging"}, "needs an id"),
        ("tariff", b"[" * 3_000_000, "limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_gets_an_error_and_changes_nothing(topic, payload, cause):
    desk = Desk()
    before = memory(desk)
    desk.send(topic, payload)
    desk.send(topic, b"")
    (error,) = desk.all("error")
    assert error["topic"].endswith(topic)
    assert cause in error["error"]
    assert memory(desk) == before
    assert desk.arrive("a", note="[" * 50)["admitted"]


def test_errors_are_rate_limited_but_never_the_first_on_a_topic():
    desk = Desk()
    for _ in range(500):
        desk.send("arrival", b"?")
    desk.send("departure", b"?")
    assert len(desk.all("error")) == limits.ERROR_BURST + 1


def test_a_flood_is_refused_without_being_stored_and_the_ports_go_on(monkeypatch):
    monkeypatch.setattr(limits, "ARRIVAL_BURST", 30)
    desk = Desk()
    assert [desk.arrive(str(n))["reason"] for n in range(100)][30:] == ["unavailable"] * 70
    assert desk.host.store.recall("30") is None
    desk.report(1, "available", "0", 12)
    assert desk.assigned(1) == "2"
    desk.wait(1)
    assert desk.arrive("30")["admitted"]


def test_a_status_that_the_broker_dropped_in_a_flood_is_fetched_again():
    desk = Desk()
    desk.arrive("a")
    for _ in range(1100):
        desk.host.broker.publish(f"{desk.root}/arrival", b"junk")
    desk.report(1, "finished", "a", 3)
    assert desk.host.engine.station.state.visits
    desk.host.engine.tick()
    desk.host.settle()
    assert desk.receipt("a", "energy_kwh") == (3,)


@pytest.mark.parametrize(
    "visit_id", ["<script>alert(1)</script>", "a/#", "a\nb\x1b[2J", "\0", "🚗" * 64, "1e3"]
)
def test_any_id_stays_text(visit_id, caplog):
    caplog.set_level("INFO")
    desk = Desk()
    desk.arrive(visit_id)
    desk.report(1, "finished", visit_id, 1)
    desk.restart()
    assert desk.arrive(visit_id)["repeat"]
    assert [receipt.id for receipt in desk.host.store.receipts()] == [visit_id]
    assert all(message.isprintable() for message in caplog.messages)


def test_old_journal_and_ids_are_dropped_but_never_the_ledger(monkeypatch):
    monkeypatch.setattr(journal, "KEEP_S", 10 * 86_400)
    desk = Desk()
    for day in range(30):
        desk.arrive(f"day{day}")
        desk.report(1, "available", f"day{day}", 1)
        desk.host.engine.disconnected()
        desk.restart(down_s=86_400)
    kept = desk.host.store
    oldest = kept.journal.stretches()[0]
    assert round(kept.journal.opening_state(oldest, records.State).now.steady_s / 86_400) in (18, 19)
    assert next(kept.journal.entries(oldest, records.Entry))
    assert (kept.recall("day20"), bool(kept.recall("day22"))) == (None, True)
    assert len(list(kept.receipts())) == 30


@pytest.mark.parametrize("change", [{"currency": "SEK"}, {"id": "other"}])
def test_books_are_never_continued_for_another_station_or_currency(change):
    desk = Desk()
    desk.arrive("a")
    desk.host.settings = desk.settings(station=change)
    with pytest.raises(SettingsError, match="stored books"):
        desk.restart()


def test_too_many_known_slots_are_refused(monkeypatch):
    monkeypatch.setattr("stationd.core.tariff.MAX_KNOWN_SLOTS", 1)
    desk = Desk()
    for hour in (10, 12):
        slot = {"start": f"2026-06-01T{hour}:00:00Z", "end": f"2026-06-01T{hour}:30:00Z", "price": hour}
        desk.send("tariff", json.dumps({"unit": "c/kWh", "slots": [slot]}).encode())
    desk.wait(7300)
    assert "slots" in desk.last("error")["error"]
    assert desk.cost() == (0.3, "fallback")
