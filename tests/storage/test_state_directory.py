"""The state directory, with the real daemon."""

import json
import os
import resource
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from stationd.storage.store import Store
from tests.daemon.test_end_to_end import OPEN, arrive, get, metric, report
from tests.desk import Desk
from tests.support import ROOT, command, until

FORMATS = sorted((ROOT / "tests" / "storage" / "formats").glob("*.db"))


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


@pytest.mark.parametrize("place", ["header", "middle", "snapshot", "empty"])
def test_a_corrupt_database_is_set_aside_whole(daemon, probe, place):
    path = store_one_visit(daemon, probe)
    if place == "snapshot":
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute("UPDATE snapshots SET state = x'7801ff'")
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


@pytest.mark.parametrize("path", FORMATS, ids=lambda path: path.stem)
def test_each_released_format_opens_whole(path):
    """formats/README.md tells what each file holds."""
    connection = sqlite3.connect(":memory:", isolation_level=None)
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as stored:
        stored.backup(connection)
    (unsent,) = Store(connection).outbox(0)
    assert (unsent.topic, json.loads(unsent.payload)["energy_cost"]) == ("receipt", 1.2)
    desk = Desk("2026-06-01T10:30:00Z", connection, free=False, learning={"enabled": True})
    assert [(receipt.id, str(receipt.amount)) for receipt in desk.host.store.receipts()] == [("done", "6.00")]
    assert (desk.assigned(1), desk.waiting(), desk.cost()) == ("charging", ["cut", "waiting"], (0.1, "feed"))
    assert desk.arrive("done")["repeat"]
    desk.report(1, "available", "charging", 12)
    desk.report(1, "available", "cut", 9)
    assert desk.receipt("cut", "energy_kwh", "amount") == (12, 6)
    assert desk.host.engine.station.state.totals.money.revenue == 18
