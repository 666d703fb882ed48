"""Every released format opens whole, as the daemon opens it. formats/README.md tells what the files hold."""

import base64
import gzip
import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_args, get_type_hints

import msgspec
import pytest
from websockets.sync.client import connect

from sim_harness.hosts.memory_broker import Broker
from sim_harness.hosts.mosquitto import free_port, is_listening
from stationd.core import events
from stationd.kiosk.accounts import Account
from stationd.kiosk.store import KIOSK_DATABASE
from stationd.kiosk.visits import Visit
from stationd.messages import Adjustment, CommandResult, Receipt
from stationd.ocpp.database import BRIDGE_DATABASE
from stationd.ocpp.memory import ChargerMemory, Memory, WalkUp
from stationd.storage import records
from stationd.storage.database import DATABASE
from stationd.storage.format_1.recovery import last_state
from stationd.storage.presence import Presence
from tests.daemon.test_end_to_end import report
from tests.desk import Desk
from tests.storage.formats.write import STATION, Charger, bridge_settings
from tests.support import Heard, Process, command, settings_text, until

FORMATS = Path(__file__).with_name("formats")
RELEASED = [f"{number}-{end}" for number in range(1, DATABASE.format + 1) for end in ("crashed", "stopped")]
SECTIONS = STATION | {"station": STATION["station"] | {"timezone": "Europe/Kyiv"}}
EQUIPMENT = {1: {"max_power_kw": 150, "plugs": ["ccs"]}, 2: {"max_power_kw": 50, "plugs": ["chademo"]}}
SHARED = {"station": {"max_power_kw": 120, "equipment": EQUIPMENT}}


def released(name, directory):
    """Copies it there, and gives what its release published."""
    shutil.copytree(FORMATS / name, directory, dirs_exist_ok=True)
    return json.loads((directory / "seen.json").read_text())


def bills(store):
    return sorted((receipt.id, float(receipt.amount)) for receipt in store.receipts())


def serve_the_rest(desk):
    assert (desk.assigned(1), desk.assigned(3), desk.waiting()) == ("charging", "bridged", ["cut", "waiting"])
    desk.report(3, "finished", "bridged", 4)
    desk.report(1, "available", "charging", 10)
    assert desk.last("port/1/assignment") == {"id": "cut", "leg": 2, "energy_kwh": 9, "price_per_kwh": 0.5}
    desk.report(1, "available", "cut", 5)
    desk.report(1, "available", "waiting", 2)
    assert bills(desk.host.store) == [
        ("bridged", 2),
        ("charging", 5),
        ("cut", 4),
        ("done", 6),
        ("waiting", 1),
    ]
    assert desk.host.engine.station.state.totals.money.revenue == 18


@pytest.mark.parametrize("name", RELEASED)
def test_each_visit_is_billed_once_and_the_journal_replays(name, tmp_path, replay):
    seen = released(name, state := tmp_path / "state")
    replay.settings.write_text(settings_text(**SECTIONS))
    found = replay.json("--journal", state)
    assert "differ" in replay.notes and found["recorded"]["admitted"] == 5  # the zone has a new name
    replay.settings.write_text(settings_text(**STATION))
    found = replay.json("--journal", state)
    assert (found["decisions"], found["receipts"]) == (seen["decisions"], seen["receipts"])
    with Desk.on(state, seen["at"], **SECTIONS) as desk:
        assert desk.cost() == (0.1, "feed")
        assert [desk.arrive(each["id"]) for each in seen["decisions"]] == [
            each | {"repeat": True} for each in seen["decisions"]
        ]
        serve_the_rest(desk)
        assert desk.receipt("cut", "energy_cost") == (0.8,)
    replay.settings.write_text(settings_text(**SECTIONS))
    assert replay.json("--journal", state)["results"][0]["revenue"] == 18
    assert "reproduces the stored books exactly" in replay.notes


@pytest.mark.parametrize("name", ["1-crashed", "4-stopped", RELEASED[-1]])
def test_the_real_daemon_and_bridge_carry_on_a_transaction(name, daemon, probe, tmp_path):
    seen, port = released(name, daemon.state), free_port()
    daemon.configure(**SECTIONS, ocpp=bridge_settings(port))
    assert json.loads(command("stationd", "ledger", "-c", daemon.path, "--json").stdout) == seen["receipts"]
    bridge = Process(tmp_path / "bridge.log", "stationd", "ocpp", "-c", daemon.path)
    bridge.start()
    try:
        daemon.start()
        until(lambda: is_listening(port))
        with connect(f"ws://127.0.0.1:{port}/CP1", subprotocols=["ocpp1.6"], proxy=None) as socket:
            stop = {"transactionId": seen["transaction"], "meterStop": 8000, "timestamp": seen["at"]}
            Charger(socket).call("StopTransaction", **stop)
            assert probe.expect("receipt", id="bridged")["amount"] == 3.5
    finally:
        bridge.kill()
    report(probe, 1, "finished", id="charging", energy_kwh=10)
    assert probe.expect("receipt", id="charging")["amount"] == 5
    assert not list(daemon.state.glob("*corrupt*"))


def test_a_receipt_left_in_the_outbox_of_format_1_goes_out(tmp_path, monkeypatch):
    heard, publish = Heard("stationd/test"), Broker.publish
    monkeypatch.setattr(Broker, "publish", lambda self, *sent: heard.hear(*sent[:2]) or publish(self, *sent))
    shutil.copy(FORMATS / "1.db", tmp_path / "stationd.db")
    with Desk.on(tmp_path, "2026-06-01T10:30:00Z", learning={"enabled": True}) as desk:
        assert [(each["id"], each["energy_cost"]) for each in heard.all("receipt")] == [("done", 1.2)]
        assert (desk.assigned(1), desk.waiting(), desk.cost()) == (
            "charging",
            ["cut", "waiting"],
            (0.1, "feed"),
        )
        desk.report(1, "available", "charging", 12)
        desk.report(1, "available", "cut", 9)
        assert bills(desk.host.store) == [("charging", 6), ("cut", 6), ("done", 6)]


def essentials(state):
    def leg(each):
        costs = {key: pytest.approx(float(each[key]), abs=1e-7) for key in ("energy_cost", "energy_credit")}
        return each | costs | {"mark": each["mark"][0]}

    return {
        **{key: state[key] for key in ("rules", "now", "connected", "gate", "queue", "totals")},
        "ports": {key: port | {"free_at_s": None} for key, port in state["ports"].items()},
        "visits": {key: car | {"legs": [*map(leg, car["legs"])]} for key, car in state["visits"].items()},
        "prices": [state["tariff"][key] for key in ("slots", "single", "messages", "source")],
    }


def test_a_crash_of_format_1_gives_the_state_that_its_own_release_found():
    runs = json.loads(gzip.decompress((FORMATS / "1-runs.json.gz").read_bytes()))
    assert len(runs) >= 10
    for run in runs:
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.deserialize(base64.b64decode(run["file"]))
            assert essentials(last_state(connection)) == essentials(run["state"])


def test_the_journal_reads_every_kind_of_event():
    def tags(union):
        return {each.__struct_config__.tag for each in get_args(union)}

    assert tags(get_type_hints(records.Entry)["event"]) == tags(events.Event)


@pytest.mark.parametrize(
    ("file", "kinds"),
    [
        (DATABASE, (records.State, records.Entry, Receipt, Adjustment, CommandResult, Presence)),
        (BRIDGE_DATABASE, (Memory, ChargerMemory, WalkUp)),
        (KIOSK_DATABASE, (Visit, Account)),
    ],
    ids=["daemon", "bridge", "kiosk"],
)
def test_a_change_of_a_stored_type_or_table_is_a_new_format(file, kinds):
    def layout(value, definitions):
        """A schema without the names and the comments of its classes, which are not stored."""
        if isinstance(value, list):
            return [layout(each, definitions) for each in value]
        if not isinstance(value, dict):
            return value
        value = definitions.get(value.get("$ref", "").rpartition("/")[2], {}) | value
        unstored = ("description", "title", "$ref", "$defs", "discriminator")
        return {key: layout(each, definitions) for key, each in value.items() if key not in unstored}

    with closing(file.in_memory()) as empty:
        tables = sorted(empty.execute("SELECT sql FROM sqlite_master WHERE sql NOTNULL"))
    described = json.dumps(
        [tables, [layout(each, each["$defs"]) for each in map(msgspec.json.schema, kinds)]], sort_keys=True
    )
    line = f"{file.name} {file.format} {hashlib.sha256(described.encode()).hexdigest()[:16]}"
    assert line in (FORMATS / "records.txt").read_text().splitlines(), "add a migration, and then this line"


def test_shared_power_goes_on_from_format_6(tmp_path):
    shutil.copy(FORMATS / "6-power.db", tmp_path / "stationd.db")
    with Desk.on(tmp_path, "2026-06-01T10:17:00+00:00", **SHARED) as desk:
        desk.wait(1)
        assert [desk.last(f"port/{port}/assignment")["power_kw"] for port in (1, 2)] == [50, 0]
        desk.report(1, "charging", "a", 17, limit_kw=50, power_kw=50)
        assert desk.last("port/2/assignment")["power_kw"] == 50
        assert desk.last("queue")["waiting"][0]["plug"] == "chademo"
        assert desk.host.engine.station.dispatcher.peak_meter.month_kw == pytest.approx(60)
