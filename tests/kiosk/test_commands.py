"""Statements, words, and the files that the kiosk keeps."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from stationd import config
from stationd.errors import SettingsError, StationError
from stationd.kiosk.accounts import Accounts
from stationd.kiosk.follower import Follower
from stationd.kiosk.payments.stripe_provider import read_key
from stationd.kiosk.repeater import Repeater
from stationd.kiosk.signs import signs_page
from stationd.kiosk.store import KIOSK_DATABASE, open_store
from stationd.kiosk.words import Languages, read_words
from tests.desk import Desk
from tests.support import ROOT, command, make_settings, settings_text

FORMATS = Path(__file__).with_name("formats")


def test_a_statement_goes_by_the_stations_months(tmp_path):
    pricing = {"fixed_price_per_kwh": 0.5, "vat_percent": 25, "idle_fee": {"per_minute": 0.1}}
    sections = {"station": {"timezone": "Europe/Helsinki"}, "pricing": pricing}
    with Desk.on(tmp_path, "2026-10-31T21:00Z", free=True, **sections) as desk:
        for visit_id, account, energy_kwh in (("oct", "=A<b>", 10), ("a", "=A<b>", 4), ("b", None, 2)):
            desk.arrive(visit_id, account=account)
            desk.report(1, "finished", visit_id, energy_kwh)
            desk.wait(600 * (visit_id == "a"))
            desk.report(1, "available")
            desk.wait(3700)
        desk.send(
            "command", {"command_id": "1", "command": "adjust", "id": "oct", "energy_kwh": 9, "reason": "-"}
        )
    (path := tmp_path / "s.yaml").write_text(settings_text(**sections, storage={"directory": "."}))
    done = command(
        "stationd", "statement", "--month", "2026-11", "-c", path, "--html", page := tmp_path / "s.html"
    )
    rows = [
        (r["account"], r["kind"], r["id"], r["amount"], r["vat"])
        for r in csv.DictReader(done.stdout.splitlines())
    ]
    assert rows == [
        ("'=A<b>", "visit", "a", "2.00", "0.40"),
        ("'=A<b>", "idle_fee", "a", "1.00", "0.20"),
        ("'=A<b>", "energy", "oct", "-0.50", "-0.10"),
        ("'=A<b>", "total", "", "2.50", "0.50"),
        ("", "visit", "b", "1.00", "0.20"),
        ("", "total", "", "1.00", "0.20"),
        ("", "site_total", "", "3.50", "0.70"),
    ]
    assert "=A&lt;b&gt;" in page.read_text() and "<td>2.50</td>" in page.read_text()
    assert command("stationd", "statement", "--month", "2026-13", "-c", path).returncode == 2


def test_check_says_what_guests_means(tmp_path):
    (path := tmp_path / "s.yaml").write_text(settings_text(kiosk={"guests": True}))
    assert "can charge without an account" in " ".join(
        command("stationd", "check", "-c", path).stdout.split()
    )


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('{"port": "Paikka {port}", "language": "fi"}', None),
        ('{"port": "Paikka"}', "must have {port}"),
        ('{"prot": "x"}', "no known key"),
        ('{"language": "Finnish"}', "a tag such as"),
        ('{"port": 1}', "cannot read"),
    ],
)
def test_words_can_be_replaced(tmp_path, text, problem):
    (path := tmp_path / "words.json").write_text(text, "utf-8-sig")
    if problem:
        with pytest.raises(SettingsError, match=problem):
            read_words(path)
    else:
        assert [read_words(path)[key] for key in ("port", "called.start")] == ["Paikka {port}", "Start"]


def test_the_page_has_no_words_of_its_own():
    html = (ROOT / "stationd" / "kiosk" / "page" / "index.html").read_text()
    assert re.sub("<[^>]*>", " ", html).split() == ["stationd", "{loading}"]
    assert set(re.findall('data-word="(.*?)"', html)) <= read_words(None).keys()


@pytest.mark.parametrize("text", ['{"format": 2}', '{"format": 1, "acc', ""])
def test_accounts_that_cannot_be_read_are_never_overwritten(tmp_path, text):
    (path := tmp_path / "accounts.json").write_text(text)
    with pytest.raises(StationError, match=r"accounts\.json"):
        Accounts(tmp_path).add("a")
    assert path.read_text() == text


def test_format_1_opens_whole(tmp_path):
    """formats/1.sql and 1.json are as that format's release wrote them, and are never to be made again."""
    with closing(sqlite3.connect(tmp_path / KIOSK_DATABASE.name)) as connection:
        connection.executescript((FORMATS / "1.sql").read_text())
    (tmp_path / "accounts.json").write_bytes((FORMATS / "1.json").read_bytes())
    assert Accounts(tmp_path).name_of("5jHNQrHAUmgoITbZYEGRYvbgz7IHq-Ev") == "Änne"
    with open_store(tmp_path) as store:
        assert sorted(each.state for each in store.open.values()) == ["charging", "waiting"]
        closed = store.find("id", "phone-662303d289b9")
        assert [float(each.amount) for each in (closed.receipt, *closed.adjustments.values())] == [4, 2]
        assert {(each.plug, each.ask.plug) for each in (closed, *store.open.values())} == {(None, None)}
    assert (tmp_path / "kiosk.sqlite3.format-1").exists()


@pytest.fixture
def format_2(tmp_path):
    """formats/2.sql is as that format's release wrote it, and is never to be made again."""
    with closing(sqlite3.connect(tmp_path / KIOSK_DATABASE.name)) as connection:
        connection.executescript((FORMATS / "2.sql").read_text())
    with open_store(tmp_path) as store:
        yield store


def test_format_2_opens_whole(format_2):
    assert [(each.state, each.plug, each.ask.plug) for each in format_2.open.values()] == [
        ("waiting", "chademo", "chademo")
    ] * 2


def test_a_change_of_power_writes_nothing_and_asks_for_nothing(format_2, monkeypatch):
    follower, written = Follower(format_2, lambda: 0, lambda _: None), []
    follower.set_online(True)
    monkeypatch.setattr(format_2, "save", written.append)
    for port, visit_id in enumerate(format_2.open, 1):
        for power_kw in (0, 60, 30, 0, 45):
            assignment = {"id": visit_id, "leg": 2, "hold": True, "power_kw": power_kw}
            follower.hear(f"port/{port}/assignment", json.dumps(assignment).encode())
    assert [each.port for each in written] == [1, 2]  # the calls
    assert Repeater(follower).due(0) == []


def test_a_ports_sign_names_its_plugs():
    settings = make_settings(station={"equipment": {1: {"plugs": ["CCS", "Type 2"]}}})
    headings = re.findall("<h1>(.*?)</h1>", signs_page(settings, read_words(None)))
    assert headings == ["Charge here", "Port 1: CCS, Type 2", "Port 2"]


@pytest.mark.parametrize("language", ["de", "fr", "nl"])
def test_each_shipped_language_has_all_words_and_their_blanks(language):
    path = ROOT / "stationd" / "kiosk" / "page" / f"words.{language}.json"
    assert json.loads(path.read_text()).keys() == read_words(path).keys() == read_words(None).keys()


def test_a_phone_gets_its_language_and_the_stations_own_words_stand_in_for_english():
    languages = Languages(read_words(None) | {"language": "fi", "called.start": "Aloita"})
    asked = ["fr-CH, en;q=0.8", "sv, nl;q=0.5", "en-US, de", "fi", "ja", ""]
    starts = [languages.words(languages.chosen(each))["called.start"] for each in asked]
    assert starts == ["Démarrer", "Start", "Aloita", "Aloita", "Aloita", "Aloita"]


def test_every_sentence_that_the_kiosk_names_has_its_words():
    source = "".join(path.read_text() for path in (ROOT / "stationd" / "kiosk").rglob("*.[pj][ys]"))
    sections = "|".join({key.partition(".")[0] for key in read_words(None) if "." in key})
    assert set(re.findall(rf'"((?:{sections})\.[a-z_]+)"', source)) <= read_words(None).keys()


@pytest.mark.parametrize(
    ("key_file", "key", "problem"),
    [
        ("key", "sk_test_SECRET\r\n", None),
        ("key", "pk_test_SECRET", "publishable"),
        ("key", "KEY=sk_test_SECRET", "and nothing else"),
        ("sk_live_SECRET", "", "the key itself"),
    ],
)
def test_a_wrong_key_is_named_and_never_printed(tmp_path, key_file, key, problem):
    (tmp_path / "key").write_text(key)
    text = settings_text(payment={"provider": "stripe", "key_file": key_file})
    try:
        said = str(read_key(config.parse(text, tmp_path / "s.yaml").payment) == key.strip())
    except SettingsError as error:
        said = str(error)
    assert (problem or "True") in said and "SECRET" not in said.replace(str(tmp_path), "")
