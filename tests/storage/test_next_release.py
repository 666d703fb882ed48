"""Small changes that stand for a later release. With each, the books stay whole and the journal replays."""

import dataclasses
import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from zoneinfo import ZoneInfo

import pytest
from msgspec import to_builtins

from stationd.core import dispatcher, time_outs
from stationd.errors import SettingsError, StationError
from stationd.install import rollback
from stationd.messages import PortStatus
from stationd.settings import rules
from stationd.settings.base import Conflict
from stationd.storage import journal
from stationd.storage.database import DATABASE
from tests.desk import Desk
from tests.storage.test_formats import FORMATS, RELEASED, SECTIONS, bills, released, serve_the_rest
from tests.storage.test_state_directory import files
from tests.support import ROOT, settings_text

CRASHED = [name for name in RELEASED if name.endswith("crashed")]


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def upgrade(monkeypatch):
    """Changes one thing in the controller, as a release would."""

    def change(owner, name, value):
        monkeypatch.setattr(owner, name, value)
        monkeypatch.setattr(journal, "this_controller", lambda: "the next release")

    return change


def replayed(replay, desk, state):
    replay.settings.write_text(json.dumps(to_builtins(desk.host.settings.rules)))
    return sorted((each["id"], each["amount"]) for each in replay.json("--journal", state)["receipts"])


def lose_a_charger(state, for_s):
    with Desk.on(state, free=True) as desk:
        desk.arrive("a")
        desk.report(1, "charging", "a", 4)
        desk.report(1, "offline")
        desk.wait(for_s)
        desk.arrive("b")
        return bills(desk.host.store)


def give_up_after(seconds):
    def follow_settings(self):
        for port in self._state.ports.values():
            if "give_up" in port.timers:
                port.timers["give_up"] = self._state.visits[port.visit_id].since_s + seconds
                self._dispatcher.ports.update(port)

    return follow_settings


def test_a_release_that_closes_a_visit_sooner(state, upgrade, replay):
    assert lose_a_charger(state, 7200) == []
    upgrade(time_outs.TimeOuts, "follow_settings", give_up_after(60))
    with Desk.on(state, "2026-06-01T12:01Z") as desk:
        desk.report(1, "available", "a", 12)
        desk.report(2, "available", "b", 2)
        assert bills(desk.host.store) == replayed(replay, desk, state) == [("a", 6), ("b", 1)]


def test_a_release_that_closes_a_visit_later(state, upgrade, replay):
    assert lose_a_charger(state, 90_000) == [("a", 2)]
    upgrade(time_outs.TimeOuts, "follow_settings", give_up_after(10 * 86_400))
    with Desk.on(state, "2026-06-02T11:01Z") as desk:
        desk.report(1, "available", "a", 12)
        desk.report(2, "available", "b", 2)
        assert bills(desk.host.store) == replayed(replay, desk, state) == [("a", 2), ("b", 1)]


@pytest.mark.parametrize("name", CRASHED)
@pytest.mark.parametrize("closes", ["at once", "never"])
def test_a_start_runs_no_stored_event_through_the_controller(name, closes, state, upgrade, monkeypatch):
    seen, seat = released(name, state), dispatcher.Dispatcher.seat
    if closes == "never":
        upgrade(dispatcher.Dispatcher, "close", lambda *_, **__: None)
    else:
        upgrade(
            dispatcher.Dispatcher,
            "seat",
            lambda self, car, leg: seat(self, car, leg) or self.close(car, "left"),
        )
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        monkeypatch.undo()
        serve_the_rest(desk)


def add_a_table(monkeypatch, step=lambda connection: connection.execute("CREATE TABLE later (x)")):
    later = dataclasses.replace(DATABASE, migrations=(*DATABASE.migrations, step))
    for module in ("stationd.main", "stationd.storage.reading"):
        monkeypatch.setattr(f"{module}.DATABASE", later)
    monkeypatch.setitem(rollback.DATABASES, later.name, later)


@pytest.mark.parametrize("name", CRASHED)
def test_a_release_that_adds_a_table(name, state, monkeypatch, replay):
    seen = released(name, state)
    add_a_table(monkeypatch)
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        serve_the_rest(desk)
        assert replayed(replay, desk, state) == bills(desk.host.store)
    with closing(sqlite3.connect(state / f"stationd.db.format-{name[0]}")) as backup:
        assert backup.execute(
            "SELECT count(*), user_version FROM ledger, pragma_user_version"
        ).fetchall() == [(1, int(name[0]))]


def forbid(monkeypatch, section, is_wrong):
    """A struct takes its validator when it is declared, so this swaps that function's code."""

    def stricter(self):
        if self.is_wrong():
            raise Conflict("key", "is no longer allowed")

    monkeypatch.setattr(section, "is_wrong", is_wrong, raising=False)
    monkeypatch.setattr(section.__post_init__, "__code__", stricter.__code__)
    monkeypatch.setitem(section.__post_init__.__globals__, "Conflict", Conflict)


@pytest.mark.parametrize("name", CRASHED)
def test_a_release_with_stricter_settings_and_payloads(name, state, monkeypatch, replay):
    seen = released(name, state)
    forbid(monkeypatch, rules.Pricing, lambda self: self.wait_penalty_per_minute == 0.4)
    forbid(monkeypatch, PortStatus, lambda self: self.state == "faulted")
    with pytest.raises(SettingsError, match="no longer allowed"):
        Desk.settings(**SECTIONS)
    pricing = {"pricing": SECTIONS["pricing"] | {"wait_penalty_per_minute": 0.3}}
    with Desk.on(state, seen["at"], **SECTIONS | pricing) as desk:
        serve_the_rest(desk)
        assert replayed(replay, desk, state) == bills(desk.host.store)


def remove_the_zone(monkeypatch):
    for module in ("settings.rules", "core.calendar", "storage.format_1.costs"):
        monkeypatch.setattr(f"stationd.{module}.ZoneInfo", lambda key: ZoneInfo(key.replace("Kiev", "Gone")))


@pytest.mark.parametrize("name", RELEASED)
def test_the_stored_time_zone_has_left_the_system(name, state, monkeypatch, replay):
    seen = released(name, state)
    remove_the_zone(monkeypatch)
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        serve_the_rest(desk)
        assert replayed(replay, desk, state) == bills(desk.host.store)


def test_this_release_takes_its_own_stretch_as_recorded_once_its_zone_has_gone(state, monkeypatch, replay):
    with Desk.on(state, free=True, station={"timezone": "Europe/Kiev"}) as desk:
        desk.arrive("a")
        desk.report(1, "available", "a", 2)
    remove_the_zone(monkeypatch)
    with Desk.on(state, station={"timezone": "Europe/Kyiv"}) as desk:
        assert replayed(replay, desk, state) == [("a", 1)]
    assert "Taken as recorded" in replay.notes


def test_a_release_that_changes_a_bill_knows_by_itself_that_it_is_another(state, tmp_path, replay):
    with Desk.on(state, free=True) as desk:
        desk.arrive("a")
        desk.report(1, "available", "a", 2.01)
        assert replayed(replay, desk, state) == [("a", 1.01)]
    assert "Taken as recorded" not in replay.notes
    money = shutil.copytree(ROOT / "stationd", tmp_path / "next" / "stationd") / "core" / "money.py"
    money.write_text(money.read_text().replace("ROUND_HALF_UP", "ROUND_DOWN"))
    argv = [sys.executable, "-c", "from sim_harness.cli import main; main()", "replay", "--json"]
    argv += ["-c", replay.settings, "--journal", state]
    result = subprocess.run(argv, capture_output=True, text=True, cwd=tmp_path / "next")
    assert result.returncode == 0, result.stderr
    assert [each["amount"] for each in json.loads(result.stdout)["receipts"]] == [1.01]
    assert "Taken as recorded" in result.stderr


def test_the_schema_forbids_a_second_receipt_but_not_a_second_use_of_an_id(state):
    seen = released("1-crashed", state)
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        serve_the_rest(desk)
        for receipt in desk.host.store.receipts_after(0):
            with pytest.raises(sqlite3.IntegrityError):
                desk.host.store.put_receipt(receipt, 0)
        desk.restart(down_s=9 * 86_400)
        desk.restart()
        assert not desk.arrive("done")["repeat"]
        desk.report(1, "available", "done", 2)
        assert [amount for name, amount in bills(desk.host.store) if name == "done"] == [1, 6]


def edit(state, *statements):
    with closing(sqlite3.connect(state / "stationd.db", isolation_level=None)) as connection:
        for statement in statements:
            connection.execute(statement)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("2-crashed", "DROP TABLE outbox", "lacks the column"),
        ("2-crashed", "PRAGMA application_id = 7", "not one that stationd wrote"),
        ("2-crashed", """INSERT INTO state VALUES (NULL, '{"visits": {"cut": {"id": 1}}}')""", "queued_s"),
        ("2-crashed", """INSERT INTO state VALUES (NULL, '{"tariff": {"source": "moon"}}')""", "moon"),
        ("2-crashed", "UPDATE host SET presence = '[]'", "not as this release expects"),
        ("1-crashed", "DROP TABLE ids", "no such table"),
        ("1-crashed", "DELETE FROM ids WHERE id = 'cut'", "not as this release expects"),
        ("1-crashed", "UPDATE ids SET forget_s = 1 WHERE id = 'cut'", "disagree about the visit 'cut'"),
        ("1-stopped", "UPDATE snapshots SET state = '{}'", "not as this release expects"),
    ],
)
def test_a_sound_file_that_cannot_be_used_is_refused_and_left_untouched(name, change, cause, state):
    released(name, state)
    edit(state, change)
    (state / "lock").touch()
    before = files(state)
    with pytest.raises(StationError, match=f"{cause}.*left as it is"), Desk.on(state, **SECTIONS):
        pass
    assert files(state) == before


@pytest.mark.parametrize("name", CRASHED)
@pytest.mark.parametrize("obstacle", ["currency", "migration"])
def test_a_start_that_is_refused_converts_nothing(name, obstacle, state, monkeypatch):
    released(name, state)
    (state / "lock").touch()
    before, currency = files(state), "SEK" if obstacle == "currency" else "EUR"
    if obstacle == "migration":
        add_a_table(monkeypatch, lambda connection: connection.execute("DROP TABLE absent"))
    with (
        pytest.raises(StationError, match=r"stored books|absent"),
        Desk.on(state, station={"currency": currency}),
    ):
        pass
    assert files(state) == before


def test_the_operators_own_table_and_a_doubled_receipt_of_format_1_are_kept(state):
    seen = released("1-stopped", state)
    edit(
        state,
        "CREATE TABLE mine AS SELECT 7",
        "INSERT INTO ledger SELECT NULL, closed_s, receipt FROM ledger",
    )
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        assert desk.host.store.connection.execute("SELECT * FROM mine").fetchall() == [(7,)]
        assert bills(desk.host.store) == [("done", 6)] * 2


def test_a_conversion_keeps_the_operators_view_and_survives_damage_in_old_history(state, replay):
    state.mkdir()
    shutil.copy(FORMATS / "1.db", state / "stationd.db")
    edit(
        state,
        "CREATE VIEW mine AS SELECT count(*) FROM ledger",
        "UPDATE snapshots SET state = x'7801ff' WHERE seq = (SELECT min(seq) FROM snapshots)",
    )
    with Desk.on(state, "2026-06-01T10:30:00Z") as desk:
        assert desk.host.store.connection.execute("SELECT * FROM mine").fetchall() == [(1,)]
        assert (desk.waiting(), bills(desk.host.store)) == (["cut", "waiting"], [("done", 6)])
        assert replayed(replay, desk, state) == [("done", 6)]


def test_starts_that_die_before_converting_leave_one_backup(state, monkeypatch):
    released("1-crashed", state)
    monkeypatch.setattr("stationd.storage.files._connect_to_write", lambda _: sys.exit())
    for _ in range(3):
        with pytest.raises(SystemExit), Desk.on(state, **SECTIONS):
            pass
    assert [path.name for path in state.glob("*.format-*")] == ["stationd.db.format-1"]


def dump(directory):
    with closing(DATABASE.open_to_read(directory)) as connection:
        return DATABASE.stored_format(connection), list(connection.iterdump())


def roll_back(state, *formats):
    (settings := state.with_name("station.yaml")).write_text(settings_text())
    argv = [sys.executable, "-m", "stationd.install.rollback", settings, *formats]
    return subprocess.run(
        argv, capture_output=True, text=True, env=os.environ | {"STATE_DIRECTORY": str(state)}
    )


def test_an_upgrade_that_is_taken_back_leaves_the_file_as_it_was(state, tmp_path):
    seen = released("1-crashed", state)
    released("1-crashed", tmp_path / "untouched")
    formats = roll_back(state).stdout.split()
    with Desk.on(state, seen["at"], **SECTIONS):
        assert "another stationd is running" in roll_back(state, *formats).stderr
    assert (formats, dump(state)[0]) == (["1", "1", "0", "0"], DATABASE.format)
    assert roll_back(state, *formats).returncode == 0
    assert dump(state) == dump(tmp_path / "untouched")
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        serve_the_rest(desk)


@pytest.mark.parametrize("booking", ["arrival", "receipt", "reading"])
def test_an_upgrade_is_not_taken_back_over_a_booking(state, booking):
    seen = released("1-stopped", state)
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        if booking == "arrival":
            desk.arrive("new")
        else:
            desk.report(1, "finished" if booking == "receipt" else "faulted", "charging", 3)
    before, paths = files(state), {name: state / name for name in rollback.DATABASES}
    with pytest.raises(StationError, match="bookings from after the upgrade"):
        rollback.go_back(paths, [1, 1, 0, 0])
    rollback.go_back(paths, [DATABASE.format, 1, 0, 0])  # an upgrade that converted nothing
    assert files(state) == before
