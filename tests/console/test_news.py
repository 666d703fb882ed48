"""What the owner is told, on a made-up clock; and on the real ntfy server."""

import json
import subprocess
import urllib.request

import msgspec
import pytest

from sim_harness.hosts.mosquitto import free_port, is_listening
from stationd.console.news import DAEMON_DOWN, News, Told, message
from stationd.health import Problem
from tests.support import need, until

FAULT = Problem("port/1/down", "port 1 reports a fault", "Restart it.")
BEGUN, ENDED = "Port 1 reports a fault. Restart it.", "This problem has ended: port 1 reports a fault."


def told(problems_at, until_s, after_s=300, news=None, from_s=0):
    news, found = news or News(Told(), from_s), []
    for now_s in range(from_s, until_s, 5):
        news.review(problems_at(now_s), after_s, now_s)
        found += [(now_s, each) for each in news.told.unsent]
        news.told.unsent.clear()
    return found


def test_a_problem_is_told_once_it_has_lasted_and_then_its_end():
    assert told(lambda now_s: [FAULT] * (now_s < 290), 9000) == []
    assert told(lambda now_s: [FAULT] * (now_s <= 1000), 9000) == [(300, BEGUN), (1060, ENDED)]


@pytest.mark.parametrize("period_s", [20, 130, 700, 1500])
@pytest.mark.parametrize("after_s", [0, 60])
def test_a_port_that_flaps_all_day_gives_a_few_messages_and_the_last_is_true(period_s, after_s):
    found = told(
        lambda now_s: [FAULT] * (now_s < 86_400 and now_s % period_s < period_s / 2), 95_000, after_s
    )
    assert 2 <= len(found) <= 10 and found[-1][1] == ENDED


def test_a_dead_daemon_or_a_restart_ends_no_problem():
    news = News(Told(), 0)
    found = told(lambda now_s: [FAULT if now_s < 400 else DAEMON_DOWN], 2000, news=news)
    assert [now_s for now_s, _ in found] == [300, 700]
    news = News(msgspec.json.decode(msgspec.json.encode(news.told), type=Told), 0)
    assert [text for _, text in told(lambda _: [FAULT], 900, news=news)] == [
        f"This problem has ended: {DAEMON_DOWN.text}."
    ]


def test_many_problems_fit_one_message():
    assert len(message("Cafe", [BEGUN * 20] * 200).encode()) < 4096


def test_ntfy_gets_a_fault_its_end_and_a_dead_daemon_with_nobody_logged_in(console, probe, tmp_path):
    port, daemon = free_port(), console.daemon
    url, settings = f"http://127.0.0.1:{port}/cafe", tmp_path / "ntfy.yml"
    settings.write_text(f"listen-http: 127.0.0.1:{port}\nvisitor-request-limit-burst: 100000\n")

    def messages():
        with urllib.request.urlopen(f"{url}/json?poll=1") as response:
            return [json.loads(line)["message"] for line in response]

    daemon.configure(notify={"url": url, "after_s": 1}, station={"name": "Café"})
    daemon.start()
    console.start()
    probe.send("port/1/status", {"state": "faulted", "fault": "GroundFailure"})
    until(lambda: "trying again" in console.log.read_text())
    with subprocess.Popen([need("ntfy", "ntfy"), "serve", "-c", settings], stderr=subprocess.DEVNULL) as ntfy:
        try:
            until(lambda: is_listening(port) and messages())
            probe.send("port/1/status", {"state": "available"})
            until(lambda: messages()[1:])
            daemon.kill()
            found = until(lambda: messages()[2:] and messages())
        finally:
            ntfy.kill()
    assert found[0].startswith("Café: Port 1 reports a fault: GroundFailure. Restart the charger.")
    assert found[1] == "Café: This problem has ended: port 1 reports a fault: GroundFailure."
    assert found[2].startswith("Café: The daemon does not answer") and "cafe" not in console.log.read_text()
