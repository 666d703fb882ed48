"""The login, and what a request must bring to change anything."""

import re

from stationd.console.server import _ROUTES
from tests.console.conftest import PASSWORD
from tests.support import command


def test_nothing_opens_without_the_code_and_the_code_works_once(console):
    console.start()
    stranger, code = console.visitor(), console.code()
    for method, path in _ROUTES:
        stranger.get(path, {} if method == "POST" else None)
        assert stranger.path == "/login"
    assert "not the code" in stranger.get("/login", {"code": "", "password": PASSWORD})
    assert "10 characters" in stranger.get("/login", {"code": code, "password": "short"})
    assert "the daemon does not answer" in console.owner().get("/").lower()
    stranger.get("/login", {"code": code, "password": "another long password"})
    assert stranger.status == 403
    stored = console.daemon.state / "console-login.json"
    assert "$argon2id$" in stored.read_text() and stored.stat().st_mode & 0o077 == 0


def test_guesses_are_throttled_even_if_one_is_right(console):
    console.start()
    owner, guesser = console.owner(), console.visitor()
    statuses = [
        [guesser.get("/login", {"password": each}), guesser.status][1] for each in [*"abcde", PASSWORD]
    ]
    assert statuses == [403] * 5 + [429]
    assert "Log out" in owner.get("/")


def test_a_new_password_or_a_reset_ends_the_other_sessions(console):
    console.start()
    first, second = console.owner(), console.owner()
    assert "not the password" in first.post("/password", old="wrong", new="a new long password")
    first.post("/password", old=PASSWORD, new="a new long password")
    assert ("Log out" in first.get("/"), "Log out" in second.get("/")) == (True, False)
    printed = command("stationd", "password", "-c", console.daemon.path).stdout
    assert "One-time code" in first.get("/") and console.code() in printed
    assert "Log out" in console.owner().get("/")


def test_no_other_site_can_post(console):
    console.start()
    owner = console.owner()
    form = {"link_name": "Eve", "token": owner.token()}
    for changed, headers in (
        ({"token": ""}, {}),
        ({"token": console.owner().token()}, {}),
        ({}, {"Origin": "http://127.0.0.1:1"}),
        ({}, {"Origin": "null"}),
        ({}, {"Sec_Fetch_Site": "same-site"}),
    ):
        owner.get("/people/link", form | changed, **headers)
        assert owner.status == 403
    assert not (console.daemon.state / "accounts.json").exists()


def test_a_wrong_or_refused_setting_leaves_the_file_alone(console, probe):
    console.daemon.start()
    console.start()
    probe.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    probe.expect("plan", cost_source="feed")
    owner, before = console.owner(), console.daemon.path.read_text()
    for value in ("-1", "1,000", "nan", "1\nmqtt: {}"):
        page = owner.set(station__max_power_kw=value)
        assert re.search('id="station.max_power_kw-note" class="error">.', page), value
    answers = {"name": "A", "timezone": "UTC", "price": "5", "cars": "9", "cost": "2", "currency": "SEK"}
    assert "the stored books are for EUR" in owner.post("/start", **answers)
    assert console.daemon.path.read_text() == before
    owner.set(
        station__name='a: "b" # c', pricing__idle_fee__per_minute="0,2", pricing__idle_fee__grace_s="1.5"
    )
    assert probe.expect(
        "offer", idle_fee={"per_minute": 0.2, "grace_s": 90, "max": None, "only_while_waiting": False}
    )
    assert "a: &#34;b&#34; # c" in owner.get("/")
    owner.set(station__name="", pricing__idle_fee__per_minute="")
    assert console.daemon.path.read_text() == before
