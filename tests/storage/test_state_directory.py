"""The state directory, with the real daemon."""

import json
import os
import resource
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.daemon.test_end_to_end import OPEN, arrive, get, metric, report
from tests.support import command, until


def files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def store_one_visit(daemon, probe):
    daemon.configure(**OPEN)
    daemon.start()
    report(probe, 1, "available")
    arrive(probe, "a")
    report(probe, 1, "available", id="a", energy_kwh=2)
    probe.expect("receipt", id="a")
    assert daemon.stop() == 0
    return daemon.state / "stationd.db"


def limit_file_size(daemon, size):
    resource.prlimit(daemon.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_full_disk_promises_nothing_and_recovers(daemon, probe):
    store_one_visit(daemon, probe)
    daemon.start()
    limit_file_size(daemon, 0)
    assert arrive(probe, "b")["reason"] == "unavailable"
    code, body = get(daemon, "/healthz")
    assert (code, json.loads(body)["storage_ok"], metric(daemon, "stationd_storage_ok")) == (503, False, 0)
    limit_file_size(daemon, resource.RLIM_INFINITY)
    until(lambda: get(daemon, "/healthz")[0] == 200)
    assert arrive(probe, "b")["admitted"]


def test_arrivals_are_answered_however_many_messages_wait_for_the_disk(daemon, probe):
    store_one_visit(daemon, probe)
    daemon.start()
    arrive(probe, "b")
    limit_file_size(daemon, 0)
    probe.send("tariff", {"unit": "c/kWh", "price": 1})
    assert arrive(probe, "first")["reason"] == "unavailable"
    for cents in range(2, 41):
        probe.send("tariff", {"unit": "c/kWh", "price": cents})
    report(probe, 1, "available", id="b", energy_kwh=3)
    assert {arrive(probe, f"car {n}")["reason"] for n in range(30)} == {"unavailable"}
    limit_file_size(daemon, resource.RLIM_INFINITY)
    assert probe.expect("receipt", id="b")["energy_kwh"] == 3
    assert metric(daemon, "stationd_price_messages_total") == 40
    daemon.kill()
    probe.send("arrival", {"id": "held again"})
    daemon.start()
    assert probe.expect("decision", id="held again")["admitted"]


def test_what_was_received_but_not_stored_is_delivered_again(daemon, probe):
    """Guards the reach into paho: aiomqtt alone would have acknowledged these."""
    daemon.configure(**OPEN)
    daemon.start()
    report(probe, 1, "available")
    arrive(probe, "a")
    limit_file_size(daemon, 0)
    probe.send("departure", {"id": "a"})
    assert arrive(probe, "behind it")["reason"] == "unavailable"
    daemon.kill()
    daemon.start()
    assert probe.expect("receipt", id="a")["outcome"] == "left"


@pytest.mark.parametrize("place", ["header", "middle", "record", "empty"])
def test_a_corrupt_database_is_set_aside_whole(daemon, probe, place):
    path = store_one_visit(daemon, probe)
    if place == "record":
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute("UPDATE state SET value = x'7801ff'")
    elif place == "empty":
        path.write_bytes(b"")
    else:
        with path.open("r+b") as file:
            file.seek(0 if place == "header" else 4096 * 4)
            file.write(b"\xff" * 8192)
    damaged = path.read_bytes()
    daemon.start()
    assert [kept.read_bytes() for kept in daemon.state.glob("*.corrupt-*[0-9]")] == [damaged]
    assert metric(daemon, "stationd_storage_corrupt_files") == 1
    assert "DAMAGED" in daemon.log.read_text()
    assert "corrupt" in get(daemon, "/healthz")[1]
    assert arrive(probe, "b")["admitted"]


def test_a_newer_format_is_refused_and_left_untouched(daemon, probe):
    with closing(sqlite3.connect(store_one_visit(daemon, probe))) as connection:
        connection.execute("PRAGMA user_version = 999")
    before = files(daemon.state)
    for name in ("run", "ledger"):
        result = command("stationd", name, "-c", daemon.path)
        assert (result.returncode, "format 999" in result.stderr) == (1, True)
    assert files(daemon.state) == before


def test_a_read_only_directory_is_found_at_start(daemon):
    daemon.state.mkdir(mode=0o500)
    # Root may write anywhere, unless it gives that right up.
    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    argv = [*as_user, sys.executable, "-m", "stationd", "run", "-c", daemon.path]
    result = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert result.stderr.endswith(f"cannot write to the state directory {daemon.state}: Permission denied\n")


def test_a_backup_taken_while_it_runs_restores_the_books(daemon, probe, tmp_path):
    store_one_visit(daemon, probe)
    daemon.start()
    arrive(probe, "b")
    assert command("stationd", "backup", "-c", daemon.path, tmp_path / "copy.db").returncode == 0
    assert command("stationd", "backup", "-c", daemon.path, tmp_path / "copy.db").returncode == 2
    daemon.kill()
    daemon.state.rename(tmp_path / "lost")
    daemon.state.mkdir()
    (tmp_path / "copy.db").rename(daemon.state / "stationd.db")
    daemon.start()
    report(probe, 1, "finished", id="b", energy_kwh=4)
    probe.expect("receipt", id="b")
    ledger = json.loads(command("stationd", "ledger", "-c", daemon.path, "--json").stdout)
    assert [(receipt["id"], receipt["amount"]) for receipt in ledger] == [("a", 1), ("b", 2)]
