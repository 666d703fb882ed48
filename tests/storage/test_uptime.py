"""`stationd uptime`. The desk's clock starts on 1 June 2026, at 10:00 UTC."""

import csv
import json

import pytest

from stationd.storage.ledger import PortChange
from stationd.uptime import seconds_by_state
from tests.desk import Desk
from tests.support import command, settings_text

HOUR, JUNE = 3600, 30 * 86_400


def test_each_second_of_the_month_has_one_state(tmp_path):
    with Desk.on(tmp_path / "state", free=True) as desk:
        desk.wait(HOUR)
        desk.arrive("a")
        desk.wait(100)
        desk.report(1, "charging", "a", 1)
        desk.report(2, "faulted")
        desk.wait(HOUR)
        desk.report(1, "finished", "a", 12)
        desk.wait(600)
        desk.report(1, "available")
        desk.restart(down_s=2 * HOUR)
        desk.wait(HOUR)
        desk.reload(station={"ports": 1})
    (path := tmp_path / "station.yaml").write_text(settings_text(storage={"directory": "state"}))

    def uptime(month, *flags):
        return command("stationd", "uptime", "--month", month, "-c", path, *flags).stdout

    first, second = json.loads(uptime("2026-06", "--json"))
    up_s = 3 * HOUR + 700
    down_s = JUNE - 10 * HOUR - up_s
    expected = {"available_s": 2 * HOUR, "reserved_s": 100, "charging_s": HOUR, "occupied_s": 600}
    expected |= {"no_record_s": 10 * HOUR, "daemon_down_s": down_s, "faulted_s": 0}
    assert {key: first[key] for key in expected} == pytest.approx(expected, abs=1)
    assert first["working_share"] == pytest.approx(up_s / (up_s + down_s), abs=1e-5)
    assert (second["faulted_s"], second["daemon_down_s"]) == pytest.approx((2 * HOUR + 600, 2 * HOUR), abs=1)
    assert sum(each for key, each in second.items() if key.endswith("_s")) == pytest.approx(JUNE, abs=1)
    rows = list(csv.DictReader(uptime("2026-05").splitlines()))
    assert (rows[0]["working_share"], float(rows[0]["no_record_s"])) == ("", JUNE + 86_400)


def test_a_clock_that_ran_ahead_hides_no_later_change():
    store = Desk(free=False).host.store
    store.connection.execute("DELETE FROM port_states")
    for change in ((0, 1, "available"), (9e9, 1, "charging"), (60, 1, "faulted")):
        store.put_port_state(PortChange(*change))
    found = seconds_by_state(store.port_changes(), 0, 100)[1]
    assert {state: each for state, each in found.items() if each} == {"available": 60, "faulted": 40}


def test_a_stall_does_not_undo_the_quiet_time_before_it():
    desk = Desk(free=True)
    desk.wait(600)
    desk.host.engine.heartbeat()
    desk.host.engine.stalled(14)
    now_s = desk.host.engine.now().wall_s
    assert seconds_by_state(desk.host.store.port_changes(), now_s - 500, now_s)[1]["available"] >= 500 - 14
