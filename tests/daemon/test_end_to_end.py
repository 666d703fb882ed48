"""The installed commands, through a real Mosquitto."""

import csv
import io
import json
import os
import signal
import socket
import stat
import time
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sim_harness.hosts.process import stage, station_document
from stationd.web.http import MAX_CONNECTIONS
from tests.support import command, until

OPEN = {"admission": {"policy": "qba"}, "pricing": {"fixed_price_per_kwh": 0.5}}


def report(probe, port, state, **fields):
    probe.send(f"port/{port}/status", {"state": state, **fields}, retain=True)


def arrive(probe, visit_id, **fields):
    before = len(probe.all("decision", id=visit_id))
    probe.send("arrival", {"id": visit_id, **fields})
    return until(lambda: probe.all("decision", id=visit_id)[before:])[0]


def get(daemon, path):
    try:
        with urllib.request.urlopen(daemon.url + path) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def samples(daemon):
    return [
        s for family in text_string_to_metric_families(get(daemon, "/metrics")[1]) for s in family.samples
    ]


def metric(daemon, name, **labels):
    (found,) = (s for s in samples(daemon) if s.name == name and labels.items() <= s.labels.items())
    return found.value


def test_example_1_of_the_paper(daemon, probe):
    daemon.configure(station={"ports": 1}, admission={"pin": {"sub_processes": 2, "spacing_s": 3}})
    daemon.start()
    report(probe, 1, "available")
    start_s = time.monotonic()
    for number, at_s in enumerate([0, 1.5, 3.4, 3.9, 5.0], 1):
        time.sleep(max(start_s + at_s - time.monotonic(), 0))
        probe.send("arrival", {"id": f"ev{number}", "energy_kwh": 2})
    reasons = [probe.expect("decision", id=f"ev{number}")["reason"] for number in range(1, 6)]
    assert reasons == ["admitted", "admitted", "admitted", "gate", "admitted"]
    for car in ("ev1", "ev2", "ev3", "ev5"):
        probe.expect("port/1/assignment", id=car)
        report(probe, 1, "charging", id=car)
        report(probe, 1, "available", id=car, energy_kwh=2)
    probe.expect("receipt", id="ev5")
    assert [receipt["id"] for receipt in probe.all("receipt")] == ["ev1", "ev2", "ev3", "ev5"]


def test_a_new_price_gives_a_new_plan_and_the_next_quote(daemon, probe):
    daemon.start()
    report(probe, 1, "available")
    report(probe, 2, "available")
    old = probe.expect("plan", cost_source="fallback")
    probe.send("tariff", {"unit": "EUR/MWh", "price": 1500})
    new = probe.expect("plan", cost_source="feed", energy_cost_per_kwh=1.5, ports=2)
    assert new["price_per_kwh"] > old["price_per_kwh"]
    assert arrive(probe, "a")["price_per_kwh"] == new["price_per_kwh"]
    solved = command("stationd", "solve", "-c", daemon.path, "--energy-cost", 1.5, "--json")
    assert json.loads(solved.stdout)["price_per_kwh"] == new["price_per_kwh"]


def test_a_price_runs_out_with_no_message_and_a_fault_gives_a_new_plan(daemon, probe):
    daemon.configure(tariff={"stale_after_s": 1.5, "topic": "stationd/test/spot", "unit": "c/kWh"})
    daemon.start()
    probe.send("spot", b"12.5")
    probe.expect("plan", cost_source="feed", energy_cost_per_kwh=0.125)
    until(lambda: probe.all("plan")[-1]["cost_source"] == "fallback")
    report(probe, 1, "available")
    report(probe, 2, "faulted")
    probe.expect("plan", ports=1)


def test_books_agree_everywhere_and_survive_a_kill(daemon, probe):
    daemon.configure(**OPEN)
    daemon.start()
    report(probe, 1, "available")
    first = arrive(probe, "=1+1", energy_kwh=12)
    assert arrive(probe, "next", energy_kwh=5)["position"] == 1
    report(probe, 1, "charging", id="=1+1", energy_kwh=5)
    until(lambda: json.loads(get(daemon, "/api/status")[1])["ports"][0]["energy_kwh"] == 5)
    daemon.kill()
    until(lambda: probe.all("availability")[-1] == "offline")
    report(probe, 1, "finished", id="=1+1", energy_kwh=12)
    report(probe, 1, "available")
    daemon.start()
    receipt = probe.expect("receipt")
    assert (receipt["energy_kwh"], receipt["amount"], receipt["energy_cost"]) == (12, 6, 3.6)
    probe.expect("port/1/assignment", id="next")
    assert arrive(probe, "=1+1") == first | {"repeat": True}

    assert json.loads(command("stationd", "ledger", "-c", daemon.path, "--json").stdout) == [receipt]
    (row,) = csv.DictReader(io.StringIO(command("stationd", "ledger", "-c", daemon.path).stdout))
    assert (row["id"], row["amount"]) == ("'=1+1", "6.00")
    for flag, expected in (("--from", [receipt]), ("--to", [])):
        listed = command("stationd", "ledger", "-c", daemon.path, "--json", flag, receipt["closed_at"])
        assert json.loads(listed.stdout) == expected
    assert (
        json.loads(command("stationd", "status", "-c", daemon.path, "--json").stdout)["today"]["profit"]
        == 2.4
    )
    assert "profit 2.40 EUR" in command("stationd", "status", "-c", daemon.path).stdout
    assert metric(daemon, "stationd_profit", currency="EUR") == 2.4
    assert metric(daemon, "stationd_energy_delivered_joules_total") == 12 * 3.6e6
    assert metric(daemon, "stationd_arrivals_total", outcome="admitted") == 2
    assert metric(daemon, "stationd_wait_seconds_bucket", le="0.0") == 1
    assert {sample.labels["station"] for sample in samples(daemon)} == {"test"}
    assert all(
        stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in [daemon.state, *daemon.state.iterdir()]
    )


def test_sigterm_stops_cleanly_and_a_retained_arrival_is_never_admitted(daemon, probe):
    probe.send("arrival", {"id": "old"}, retain=True)
    report(probe, 1, "available")
    for run in range(2):
        daemon.start()
        assert arrive(probe, f"new{run}")["reason"] in ("admitted", "gate")
        assert daemon.stop() == 0
        until(lambda: probe.all("availability")[-1] == "offline")
    assert [decision["id"] for decision in probe.all("decision")] == ["new0", "new1"]
    assert "Traceback" not in daemon.log.read_text()


def test_a_broker_that_is_late_and_then_loses_its_memory(daemon, probe, mosquitto):
    daemon.configure(**OPEN)
    mosquitto.stop()
    daemon.start(wait=False)
    until(lambda: get(daemon, "/healthz")[0] == 503)
    for _ in range(2):
        probe.heard.clear()
        mosquitto.start()
        until(lambda: "online" in probe.all("availability") and probe.all("plan") and probe.all("queue"))
        assert get(daemon, "/healthz")[0] == 200
        report(probe, 1, "available")
        assert arrive(probe, "a")["admitted"]
        probe.expect("port/1/assignment", id="a")
        mosquitto.stop()


def test_reload_keeps_visits_and_ignores_bad_settings(daemon, probe):
    daemon.configure(**OPEN)
    daemon.start()
    report(probe, 1, "available")
    arrive(probe, "a")
    daemon.configure(**OPEN | {"pricing": {"fixed_price_per_kwh": 0.8}})
    daemon.popen.send_signal(signal.SIGHUP)
    probe.expect("plan", price_per_kwh=0.8)
    daemon.configure(pricing={"fixed_prise": 9})
    refused = command("stationd", "reload", daemon.popen.pid)
    assert (refused.returncode, "did you mean pricing.fixed_price_per_kwh" in refused.stderr) == (2, True)
    assert "keeping the old settings" in daemon.log.read_text()
    assert arrive(probe, "b")["price_per_kwh"] == 0.8
    report(probe, 1, "finished", id="a", energy_kwh=10)
    assert probe.expect("receipt", id="a")["amount"] == 5


def test_a_start_with_other_ports_and_prices_never_quotes_from_the_old_plan(daemon, probe):
    daemon.configure(**OPEN)
    daemon.start()
    for port in (1, 2):
        report(probe, port, "available")
    arrive(probe, "a")
    assert daemon.stop() == 0
    probe.send("arrival", {"id": "held"})
    daemon.configure(**OPEN | {"pricing": {"fixed_price_per_kwh": 0.8}, "station": {"ports": 1}})
    daemon.start()
    assert probe.expect("decision", id="held")["price_per_kwh"] == 0.8


def test_a_reload_succeeds_only_if_all_of_it_applies(daemon, probe):
    daemon.configure(**OPEN)
    daemon.start()
    arrive(probe, "a")
    for price, changes, code, cause, posted in [
        (0.6, {}, 0, "", 0.6),
        (0.7, {"mqtt": {"prefix": "other"}}, 2, "under mqtt need a restart", 0.7),
        (0.8, {"station": {"currency": "SEK"}}, 2, "stored books are for EUR", 0.7),
        (0.9, {"station": {"id": "other"}}, 2, "station.id", 0.7),
    ]:
        daemon.configure(**OPEN | {"pricing": {"fixed_price_per_kwh": price}} | changes)
        result = command("stationd", "reload", daemon.popen.pid)
        assert (result.returncode, cause in result.stderr) == (code, True)
        probe.expect("plan", price_per_kwh=posted)
    assert json.loads(get(daemon, "/api/status")[1])["plan"]["price_per_kwh"] == 0.7


def test_systemd_hears_of_a_stop_as_it_begins(daemon, mosquitto, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0stationd-test-{os.getpid()}")
        systemd.settimeout(30)
        daemon.start(env=os.environ | {"NOTIFY_SOCKET": f"@{address[1:]}"})
        os.kill(mosquitto._process.pid, signal.SIGSTOP)  # the farewell now takes its whole time
        try:
            daemon.popen.terminate()
            while systemd.recv(1000) != b"STOPPING=1":
                pass
            assert json.loads(get(daemon, "/healthz")[1])["broker_connected"]
        finally:
            os.kill(mosquitto._process.pid, signal.SIGCONT)
    assert daemon.popen.wait(30) == 0


def test_the_client_id_can_be_set_and_a_lost_session_is_noticed(daemon, probe, mosquitto, tmp_path):
    daemon.configure(mqtt={"client_id": "hub7"})
    daemon.start()
    assert daemon.stop() == 0
    daemon.start()
    assert metric(daemon, "stationd_broker_sessions_lost_total") == 0
    mosquitto.stop()
    assert " as hub7 " in (tmp_path / "mosquitto.log").read_text()
    mosquitto.start()
    until(lambda: metric(daemon, "stationd_broker_sessions_lost_total") == 1)
    assert "lost the daemon's session" in get(daemon, "/healthz")[1]


def test_a_second_daemon_is_refused(daemon, probe):
    daemon.start()
    second = command("stationd", "run", "-c", daemon.path)
    assert second.returncode == 1
    assert "another stationd is running" in second.stderr
    assert arrive(probe, "a")["reason"] == "no_ports"


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["status"], 1, "no daemon answers"),
        (["ledger"], 1, "no state in"),
        (["ledger", "--to", "x"], 2, "no time"),
    ],
)
def test_commands_explain_what_is_missing(daemon, arguments, code, cause):
    result = command("stationd", *arguments, "-c", daemon.path)
    assert (result.returncode, result.stdout) == (code, "")
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_every_arrival_of_a_burst_is_answered(needs_mosquitto):
    with stage(station_document()) as site, site.online() as (process, client):
        answered = set()
        client.on_message = lambda topic, payload: topic == "decision" and answered.add(payload["id"])
        os.kill(process.pid, signal.SIGSTOP)  # so that the broker's confirmations queue behind them all
        for number in range(3000):
            client.send("arrival", {"id": str(number % 2000)})
        client.send("arrival", {"id": "last"})
        client.listen(0.5)
        os.kill(process.pid, signal.SIGCONT)
        client.until(lambda: len(answered) == 2001)


def test_http_is_read_only_and_outlasts_idle_and_broken_clients(daemon):
    daemon.start()
    address = ("127.0.0.1", int(daemon.url.rpartition(":")[2]))

    def answer(request):
        with socket.create_connection(address) as sock:
            sock.sendall(request)
            return sock.makefile("rb").readline().split()[1]

    with ExitStack() as idle:
        for _ in range(MAX_CONNECTIONS + 20):
            idle.enter_context(socket.create_connection(address))
        assert answer(b"HEAD /healthz?x=1 HTTP/1.0\r\n\r\n") == b"200"
        assert answer(b"POST /api/status HTTP/1.1\r\nHost: x\r\n\r\n") == b"405"
        assert answer(b"GET /../state/stationd.db HTTP/1.1\r\nHost: x\r\n\r\n") == b"404"
        assert answer(b"\xff\x00 nonsense\r\n\r\n") == b"400"
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log.read_text()


def test_a_followed_meter_lowers_the_grant_and_shows_in_the_status(daemon, probe):
    grid = {"max_power_kw": 40, "stale_after_s": 600, "topic": "house/meter", "field": "power", "unit": "W"}
    circuits = {"posts": {"ports": [1, 2], "max_amps": 32}}
    daemon.configure(station={"grid": grid, "circuits": circuits}, admission={"policy": "qba"})
    daemon.start()
    probe.client.publish("house/meter", b'{"power": 10000}', 1).wait_for_publish(20)
    probe.send("port/1/status", {"state": "available"})
    probe.send("arrival", {"id": "a"})
    probe.expect("port/1/assignment", id="a", max_amps=32)
    probe.send("port/1/status", {"state": "charging", "id": "a", "limit_kw": 22.08, "amps": [32, 32, 32]})
    probe.send("grid", {"power_kw": 22.08 + 28.9})
    probe.expect("port/1/assignment", id="a", max_amps=16)
    shown = command("stationd", "status", "-c", daemon.path).stdout
    assert "posts at 100%" in shown and "28.9 kW beside the ports" in shown, shown
