"""`stationd adjust`, `close`, `port` and `ledger --adjustments`, through a real Mosquitto.

A kWh sells for 0.50, of which 0.10 is VAT, and costs 0.30.
"""

import csv
import io
import json
from datetime import datetime

import pytest

from sim_harness.hosts.mosquitto import free_port
from tests.daemon.test_end_to_end import arrive, get, metric, report
from tests.support import command, until


@pytest.fixture
def station(daemon, probe):
    """Running, with two free ports."""
    daemon.configure(admission={"policy": "qba"}, pricing={"fixed_price_per_kwh": 0.5, "vat_percent": 25})
    daemon.start()
    report(probe, 1, "available")
    report(probe, 2, "available")
    return daemon


def run(daemon, *args, code=0):
    """What it prints: on standard output if it succeeds, and else on standard error."""
    done = command("stationd", *args, "-c", daemon.path)
    assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
    return done.stderr if code else done.stdout


def adjust(daemon, visit_id, energy_kwh, *more, reason="a wrong meter", code=0):
    return run(daemon, "adjust", visit_id, "--energy-kwh", energy_kwh, "--reason", reason, *more, code=code)


def status(daemon):
    return json.loads(get(daemon, "/api/status")[1])


def charge(daemon, visit_id, energy_kwh, port=1):
    assert arrive(daemon.probe, visit_id, energy_kwh=20)["admitted"]
    daemon.probe.expect(f"port/{port}/assignment", id=visit_id)
    report(daemon.probe, port, "charging", id=visit_id, energy_kwh=energy_kwh)
    until(lambda: status(daemon)["ports"][port - 1]["energy_kwh"] == energy_kwh)


def bill(daemon, visit_id, energy_kwh):
    charge(daemon, visit_id, energy_kwh)
    report(daemon.probe, 1, "available", id=visit_id, energy_kwh=energy_kwh)
    return daemon.probe.expect("receipt", id=visit_id)


def money(row):
    return [float(row[name]) for name in ("energy_kwh", "amount", "vat", "energy_cost")]


def test_adjustments_book_differences_that_every_total_includes(station, probe):
    receipt = bill(station, "a", 20)
    assert " -4.00 EUR" in adjust(station, "a", 12, reason="=1+1")
    station.kill()
    station.start()
    assert json.loads(adjust(station, "a", 12, "--json"))["result"] == "unchanged"
    assert json.loads(adjust(station, "a", 15, "--json"))["result"] == "done"
    up, down = probe.expect("adjustment", energy_kwh=3), probe.expect("adjustment", reason="=1+1")
    assert (money(down), money(up)) == ([-8, -4, -0.8, -2.4], [3, 1.5, 0.3, 0.9])
    assert len({each["adjustment_id"] for each in probe.all("adjustment", id="a", kind="energy")}) == 2

    assert probe.all("receipt") == json.loads(run(station, "ledger", "--json")) == [receipt]
    assert json.loads(run(station, "ledger", "--adjustments", "--json")) == [down, up]
    assert json.loads(run(station, "ledger", "--adjustments", "--json", "--from", up["booked_at"])) == [up]
    (row,) = csv.DictReader(io.StringIO(run(station, "ledger", "--adjustments", "--to", up["booked_at"])))
    assert (row["reason"], row["amount"], money(row)) == ("'=1+1", "-4.00", money(down))

    shown = status(station)
    total = [shown["total"][name] for name in ("visits", "energy_kwh", "revenue", "profit")]
    assert total == [1, 15, 6, 1.5]  # 15 kWh at 0.40, less 15 at 0.30
    is_same_day = (
        datetime.fromisoformat(shown["time"]).day == datetime.fromisoformat(receipt["closed_at"]).day
    )
    assert shown["today"] == shown["total"] or not is_same_day
    expected = {
        "energy_delivered_joules_total": (20 + 3) * 3.6e6,
        "energy_refunded_joules_total": 8 * 3.6e6,
        "revenue_total": (20 + 3) * 0.4,
        "revenue_refunded_total": 8 * 0.4,
        "vat_total": (20 + 3) * 0.1,
        "vat_refunded_total": 8 * 0.1,
        "energy_cost_total": (20 + 3) * 0.3,
        "energy_credit_total": 8 * 0.3,
        "profit": 15 * 0.1,
    }
    assert {name: metric(station, f"stationd_{name}") for name in expected} == pytest.approx(expected)


def test_what_is_refused_exits_with_1_and_books_nothing(station, probe):
    bill(station, "closed", 20)
    charge(station, "open", 5)
    assert "close it first" in adjust(station, "open", 3, code=1)
    assert "Wh?" in adjust(station, "closed", 22_000, code=1)
    assert "no receipt has this id" in adjust(station, "nobody", 3, code=1)
    assert "numbered 1 to 2" in run(station, "port", 3, "--out-of-service", code=1)
    done = command("stationd", "close", "nobody", "--json", "-c", station.path)
    assert (done.returncode, json.loads(done.stdout)["result"]) == (1, "refused")
    assert not probe.all("adjustment") and status(station)["total"]["energy_kwh"] == 20


def test_close_bills_the_last_reading_once_and_adjust_adds_what_came_later(station, probe):
    charge(station, "hung", 6)
    assert run(station, "close", "hung").startswith("Done: ")
    receipt = probe.expect("receipt", id="hung", outcome="interrupted", estimated=True)
    assert money(receipt) == [6, 3, 0.6, 1.8]
    until(lambda: probe.all("port/1/assignment")[-1] == {"id": None})
    assert run(station, "close", "hung").startswith("Unchanged: ")
    report(probe, 1, "available", id="hung", energy_kwh=7)
    until(lambda: metric(station, "stationd_port_troubles_total", trouble="late_energy") == 1)
    adjust(station, "hung", 7)
    assert money(probe.expect("adjustment", id="hung")) == [1, 0.5, 0.1, 0.3]
    assert probe.all("receipt") == [receipt]


def test_a_port_stays_out_of_service_across_a_kill(station, probe):
    charge(station, "a", 4)
    assert "the charge there goes on" in run(station, "port", 1, "--out-of-service")
    report(probe, 1, "available", id="a", energy_kwh=10)
    probe.expect("receipt", id="a", outcome="completed", amount=5)
    station.kill()
    station.start()
    charge(station, "b", 1, port=2)
    assert arrive(probe, "c")["position"] == 1
    assert metric(station, "stationd_ports", state="out_of_service") == 1
    assert run(station, "port", 1, "--out-of-service").startswith("Unchanged: ")
    assert not probe.all("port/1/assignment", id="c")
    assert run(station, "port", 1, "--in-service").startswith("Done: ")
    probe.expect("port/1/assignment", id="c")


def test_a_command_that_is_sent_again_gets_its_first_result_and_does_not_undo_a_later_one(station, probe):
    bill(station, "a", 20)
    for command_id, energy_kwh in (("first", 12), ("second", 15), ("first", 12)):
        fields = {"command": "adjust", "id": "a", "energy_kwh": energy_kwh, "reason": "why"}
        probe.send("command", {"command_id": command_id, **fields})
    again = probe.expect("command_result", repeat=True)
    assert again == probe.all("command_result")[0] | {"repeat": True}
    assert [each["energy_kwh"] for each in probe.all("adjustment")] == [-8, 3]
    probe.send("command", {"command_id": "third", "command": "adjust", "id": "a"})
    assert "needs energy_kwh and reason" in probe.expect("error", id="a")["error"]


def test_a_daemon_that_is_away_obeys_nothing_later(daemon, probe):
    """Neither a command that was tried meanwhile, nor a retained one."""
    retained = {"command_id": "old", "command": "port", "port": 2, "in_service": False}
    probe.send("command", retained, retain=True)
    daemon.start()
    assert daemon.stop() == 0
    assert "nothing was done" in run(daemon, "port", 1, "--out-of-service", code=1)
    daemon.start()
    assert [port["in_service"] for port in status(daemon)["ports"]] == [True, True]
    assert probe.all("command") == [retained] and not probe.all("command_result")


def test_no_broker_exits_with_1(daemon):
    daemon.configure(mqtt={"port": (port := free_port())})
    assert f"broker at 127.0.0.1:{port}" in run(daemon, "close", "a", code=1)


def test_a_wrong_call_exits_with_2_and_sends_nothing(daemon, probe):
    probe.send("availability", b"online", retain=True)
    assert "--energy-kwh" in adjust(daemon, "a", "nan", code=2)
    assert "--reason" in adjust(daemon, "a", 1, reason=" ", code=2)
    assert "no valid command" in run(daemon, "close", "x" * 65, code=2)
    assert "either" in run(daemon, "port", 1, code=2)
    assert not probe.all("command")
