import json
import math
import re
from contextlib import closing

import pytest
from msgspec import to_builtins

from stationd.errors import SettingsError, StationError
from stationd.storage.database import DATABASE
from tests.desk import Desk
from tests.support import command

GATE = {"admission": {"pin": {"sub_processes": 1, "spacing_s": 600}}}


@pytest.fixture
def desk(tmp_path):
    (tmp_path / "state").mkdir()
    with closing(DATABASE.open_to_write(tmp_path / "state")) as connection:
        yield Desk(connection=connection, **GATE)


def journal(replay, desk, *flags, **changes):
    """Replays with the desk's present settings, but for these changes."""
    rules = to_builtins(desk.host.settings.rules)
    replay.settings.write_text(json.dumps({name: rules[name] | changes.get(name, {}) for name in rules}))
    return replay.json("--journal", replay.directory / "state", *flags)


def charge(desk, visit_id, energy_kwh):
    assert desk.arrive(visit_id, energy_kwh)["admitted"]
    desk.report(1, "charging", visit_id, 0)
    desk.wait(60 * energy_kwh)
    desk.report(1, "available", visit_id, energy_kwh)


def eventful(desk):
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    charge(desk, "a", 6)
    assert not desk.arrive("refused", 12)["admitted"]
    desk.restart(down_s=900)
    desk.host.clock.error_s = -40 * 86_400
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.2})
    charge(desk, "b", 20)
    desk.host.clock.error_s = 0
    desk.host.settings = desk.settings(**GATE, pricing={"fixed_price_per_kwh": 0.6})
    desk.host.engine.configure(desk.host.settings.rules)
    desk.wait(1)
    charge(desk, "c", 10)
    desk.wait(1)


def test_it_gives_the_daemons_own_answers_through_restart_reload_and_clock_jump(replay, desk):
    eventful(desk)
    desk.arrive("no-show")
    desk.wait(700)
    desk.arrive("still open")
    before = desk.host.store.connection.total_changes
    found = journal(replay, desk)
    for topic in ("decision", "receipt"):  # a crash repeats what it had published last
        assert found[f"{topic}s"] == list({each["id"]: each for each in desk.all(topic)}.values())
    (result,) = found["results"]
    assert (result["arrivals"], result["admitted"], result["energy_kwh"]) == (6, 5, 36)
    assert (result["revenue"], result["energy_cost"]) == (3 + 10 + 6, 0.6 + 4 + 2)
    assert "exactly: 4 receipts" in replay.notes
    assert desk.host.store.connection.total_changes == before


def test_another_policy_gets_the_same_drivers_and_costs(replay, desk):
    eventful(desk)
    found = journal(replay, desk, "--policy", "qba")
    # Three of the four were quoted 0.50, and buy less at 0.60.
    share = math.log((r_max := 2.5 / (1 - math.exp(-5))) / 0.6) / math.log(r_max / 0.5)
    (result,) = found["results"]
    assert (result["arrivals"], result["admitted"], found["recorded"]["admitted"]) == (4, 4, 3)
    assert result["energy_kwh"] == pytest.approx(38 * share + 10, abs=0.002)
    assert result["energy_cost"] == pytest.approx(share * (18 * 0.1 + 20 * 0.2) + 10 * 0.2, abs=0.001)
    assert found["days"] == pytest.approx((360 + 900 + 1200 + 1 + 600) / 86_400)


def test_other_settings_are_named_and_simulated(replay, desk):
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    charge(desk, "a", 6)
    found = journal(replay, desk, "--policy", "qba", tariff={"surcharge_per_kwh": 0.05})
    assert found["results"][0]["energy_cost"] == 0.9
    assert "differ from the daemon's in tariff.surcharge_per_kwh." in replay.notes
    assert len(journal(replay, desk, tariff={"surcharge_per_kwh": 0.05})["results"]) == 5
    with pytest.raises(SettingsError, match="currency"):
        journal(replay, desk, station={"currency": "USD"})


def test_simulating_the_own_policy_gives_history_again(replay, tmp_path):
    replay.write_settings(drivers={"energy_cv": 0.5, "arrivals_per_hour": 12})
    prices = replay.prices([(hour, 100 + 37 * (hour % 7)) for hour in range(72)])
    (first,) = replay.json("--days", 2, "--prices", prices, "--policy", "joap", "--state", tmp_path / "s")[
        "results"
    ]
    assert replay.json("--journal", tmp_path / "s")["results"] == [first]
    (again,) = replay.json("--journal", tmp_path / "s", "--policy", "joap")["results"]
    assert again.pop("policy") == first.pop("policy")
    assert again.pop("peak_kw") is first.pop("peak_kw") is None
    assert again == pytest.approx(first, rel=1e-6)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (
            "UPDATE ledger SET receipt = replace(receipt, '\"amount\":3.00', '\"amount\":3.01')",
            "receipt for 'a'",
        ),
        ("DELETE FROM ledger WHERE seq = 2", "receipt for 'b'"),
        (
            "INSERT INTO ledger SELECT NULL, 0, replace(receipt, '\"a\"', '\"z\"') FROM ledger LIMIT 1",
            "number of receipts",
        ),
        ("UPDATE ids SET decision = replace(decision, 'gate', 'full')", "decision for 'refused'"),
        ("DELETE FROM journal WHERE seq = 3", "gap"),
    ],
)
def test_books_that_differ_are_an_error(replay, desk, edit, named):
    eventful(desk)
    desk.host.store.connection.execute(edit)
    with pytest.raises(StationError, match=named):
        journal(replay, desk)


def test_a_pruned_journal_says_what_it_lacks(replay, desk, monkeypatch):
    monkeypatch.setattr("stationd.storage.journal.STRETCH_EVENTS", 7)
    monkeypatch.setattr("stationd.storage.journal.KEEP_S", 5000)
    for number in range(20):
        charge(desk, f"car {number}", 11)
    receipts = journal(replay, desk)["receipts"]
    assert 0 < len(receipts) < 20
    assert receipts == desk.all("receipt")[-len(receipts) :]
    assert f"left out: {20 - len(receipts)}." in replay.notes


def test_a_journal_without_arrivals(replay, desk, tmp_path):
    assert journal(replay, desk, "--report", tmp_path / "page.html")["results"][0]["arrivals"] == 0
    assert "Nobody would have charged: the station had no cars" in (tmp_path / "page.html").read_text()


def test_a_few_seconds_of_a_running_daemon_at_extreme_power(daemon, probe, replay):
    daemon.configure(station={"port_power_kw": 360_000}, admission={"policy": "qba"})
    daemon.start()
    probe.send("port/1/status", {"state": "available"}, retain=True)
    probe.send("tariff", {"unit": "EUR/MWh", "price": 80})
    probe.expect("plan", ports=1, cost_source="feed")
    for visit_id in "abc":
        probe.send("arrival", {"id": visit_id, "energy_kwh": 5})
        probe.expect("port/1/assignment", id=visit_id)
        probe.send("port/1/status", {"state": "available", "id": visit_id, "energy_kwh": 5}, retain=True)
        probe.expect("receipt", id=visit_id)
    found = json.loads(
        command("stationd-sim", "replay", "-c", daemon.path, "--journal", daemon.state, "--json").stdout
    )
    assert (found["decisions"], found["receipts"]) == (probe.all("decision"), probe.all("receipt"))
    replay.settings, page = daemon.path, replay.directory / "page.html"
    (result,) = replay.json("--journal", daemon.state, "--policy", "qba", "--report", page)["results"]
    assert (result["admitted"], result["energy_kwh"], result["energy_cost"]) == (3, 15, 1.2)
    assert "too short" in page.read_text()


def test_a_simulation_keeps_each_cars_plug_and_a_month_with_no_peak_is_noted(replay, desk):
    for visit_id, plug in (("a", "Type2"), ("b", "type2")):
        desk.send("arrival", {"id": visit_id, "energy_kwh": 11, "plug": plug})
    desk.wait(3600)
    desk.host.settings = desk.settings(tariff={"peak_per_kw_month": 4})
    desk.host.engine.configure(desk.host.settings.rules)
    desk.wait(1)
    found = journal(replay, desk, "--policy", "qba")
    assert found["results"][0]["peak_kw"] == 2 * 11  # cars without that plug would take 50 kW each
    assert found["recorded"]["peak_kw"] is None and "leave out the peak's cost" in replay.notes


def test_it_says_whether_it_earned_more_than_the_own_price(replay, desk):
    """The station asks 0.50 and the owner asked 0.25, for the same 10 kWh that cost 0.30."""
    drivers = {"observed": {"price_per_kwh": 0.25, "energy_kwh": 10}, "full_battery_utility": None}
    desk.reload(drivers=(drivers := drivers | {"elasticity_per_kwh": 2}))
    charge(desk, "a", 10)
    found = journal(replay, desk, drivers=drivers)
    assert [each["policy"] for each in found["compared"]] == ["qba", "current"]
    assert re.fullmatch(r"stationd earned you 2.5\d EUR more in cash than .* 0.25.", found["answer"])
