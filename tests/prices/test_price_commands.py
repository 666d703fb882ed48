"""URLs on a loopback server, and publishing through a real broker."""

import json
import os
import threading
import time
from datetime import date
from decimal import Decimal
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from sim_harness.hosts.mosquitto import Mosquitto, free_port
from stationd.errors import InputError, StationError
from stationd.messages import Slot
from stationd.prices import fetch, publish
from stationd.prices.message import read_tariff
from stationd.prices.read import read_prices
from stationd.readers import files
from tests.support import Probe, command, make_settings, settings_text

TABLE = b"start,end,EUR/MWh\n2126-01-01T12:00Z,2126-01-01T13:00Z,41.17\n"
MESSAGE = {
    "unit": "EUR/kWh",
    "slots": [{"start": "2126-01-01T12:00:00+00:00", "end": "2126-01-01T13:00:00+00:00", "price": 0.04117}],
}
SECRET = "s3cr3t-t0ken"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self)
        status, body, headers = self.server.answers.pop(0)
        if status is None:
            self.server.done.wait()
            return
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(fetch, "PAUSES_S", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.done = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/api?securityToken={SECRET}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.done.set()
        server.shutdown()


def test_a_busy_server_and_a_cut_download_are_tried_again(server):
    server.answers = [(503, b"", {}), (200, TABLE[:-3], {"Content-Length": len(TABLE)}), (200, TABLE, {})]
    assert read_prices(server.url).slots[0].price_per_kwh == Decimal("0.04117")


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([(401, b"", {})], "401 Unauthorized; check the token"),
        ([(500, b"", {})] * 3, "3 tries.*500"),
        ([(204, b"", {})], "not be published yet"),
        ([(200, b" " * ((1 << 20) + 1), {})], "over 1 MiB"),
        ([(200, f"<a><Reason><text>Bad {SECRET}</text></Reason></a>".encode(), {})], r"Bad \*\*\*"),
    ],
)
def test_a_failed_download_names_the_cause_but_not_the_token(server, monkeypatch, answers, cause):
    monkeypatch.setattr(files, "MAX_BYTES", 1 << 20)
    server.answers = list(answers)
    with pytest.raises(InputError, match=cause) as caught:
        read_prices(server.url)
    assert SECRET not in str(caught.value)
    assert len(server.requests) == len(answers)


@pytest.mark.parametrize(
    ("status", "body", "said"),
    [
        (
            400,
            f"<A xmlns='u'><Reason><code>999</code><text>No matching data &amp; {SECRET}</text></Reason></A>",
            r"data & \*",
        ),
        (
            400,
            "<A><Reason><text>The amount of requested data\n exceeds allowed limit.</text></Reason></A>",
            "data exceeds",
        ),
        (404, "no content available", "404 Not Found and says 'no content available'"),
        (422, '{"detail": "Bad \x1b[2J zone"}', r"Bad \\x1b\[2J zone"),
    ],
)
def test_the_publishers_reason_is_passed_on(server, status, body, said):
    server.answers = [(status, body.encode(), {})]
    with pytest.raises(InputError, match=said) as caught:
        read_prices(server.url)
    assert SECRET not in str(caught.value) and "check the URL" not in str(caught.value)


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_waited_for_or_ends_the_tries(server, monkeypatch, as_date):
    def busy(seconds):
        return (
            429,
            b"",
            {"Retry-After": formatdate(time.time() + seconds, usegmt=True) if as_date else seconds},
        )

    pauses = []
    monkeypatch.setattr(
        fetch, "time", SimpleNamespace(sleep=pauses.append, time=time.time, monotonic=time.monotonic)
    )
    server.answers = [busy(60), (200, TABLE, {}), busy(600)]
    assert read_prices(server.url).slots and 30 < pauses[1] <= 60
    with pytest.raises(InputError, match="asks for 10 minutes"):
        read_prices(server.url)
    assert len(server.requests) == 3


def page(hour, link):
    rate = {
        "value_exc_vat": hour,
        "valid_from": f"2026-01-01T{hour}:00Z",
        "valid_to": f"2026-01-01T{hour + 1}:00Z",
    }
    return 200, json.dumps({"count": 3, "next": link, "previous": None, "results": [rate]}).encode(), {}


def test_the_next_pages_are_read_with_the_same_login(server, tmp_path):
    server.answers = [page(13, f"{server.url}&page=2"), page(12, "/api?page=3"), page(11, None)]
    slots = read_prices(server.url.replace("//", "//key:@")).slots
    assert [slot.price_per_kwh * 100 for slot in slots] == [11, 12, 13]
    assert [request.headers["Authorization"] for request in server.requests] == ["Basic a2V5Og=="] * 3
    (tmp_path / "saved").write_bytes(page(13, server.url)[1])
    assert "one page of several" in read_prices(str(tmp_path / "saved")).notes[-1]


def test_pages_are_followed_on_one_host_and_within_a_bound(server, monkeypatch):
    monkeypatch.setattr(fetch, "MOST_PAGES", 3)
    server.answers = [page(13, server.url.replace("127.0.0.1", "localhost"))] + [page(12, server.url)] * 3
    for cause, requests in (("another host", 1), ("over 3 pages", 4)):
        with pytest.raises(InputError, match=cause):
            read_prices(server.url)
        assert len(server.requests) == requests


def test_a_silent_server_times_out(server, monkeypatch):
    monkeypatch.setattr(fetch, "TIMEOUT_S", 0.05)
    server.answers = [(None, b"", {})] * 3
    with pytest.raises(InputError, match="timed out"):
        read_prices(server.url)


def test_a_bearer_token_does_not_follow_a_redirect(server, monkeypatch):
    monkeypatch.setenv(fetch.TOKEN_VARIABLE, SECRET)
    server.answers = [(302, b"", {"Location": "/other"}), (200, TABLE, {})]
    read_prices(server.url)
    assert [request.headers["Authorization"] for request in server.requests] == [f"Bearer {SECRET}", None]


def test_dates_in_a_url():
    filled = fetch.with_dates(
        "?a={today}&b={tomorrow:%d.%m.}&c={today+2:%Y%m%d}0000&d={x}", date(2026, 12, 31)
    )
    assert filled == "?a=2026-12-31&b=01.01.&c=202701020000&d={x}"


def test_show_takes_its_source_from_the_environment(server):
    server.answers = [(200, TABLE, {})]
    done = command(
        "stationd", "prices", "show", "--json", env=os.environ | {"STATIOND_PRICES_SOURCE": server.url}
    )
    assert json.loads(done.stdout) == MESSAGE
    assert SECRET not in done.stderr


def run_publish(directory, port, table=TABLE):
    (directory / "station.yaml").write_text(settings_text(mqtt={"port": port}))
    return command(
        "stationd", "prices", "publish", "-", "-c", directory / "station.yaml", input=table.decode()
    )


def test_published_prices_wait_for_a_later_subscriber_and_past_ones_do_not_replace_them(tmp_path, mosquitto):
    assert run_publish(tmp_path, mosquitto.port).returncode == 0
    past = run_publish(tmp_path, mosquitto.port, TABLE.replace(b"2126", b"2016"))
    assert (past.returncode, "in the past" in past.stderr) == (1, True)
    probe = Probe(mosquitto.port)
    assert probe.expect("tariff") == MESSAGE
    probe.close()


def test_publish_without_a_broker_fails_clearly(tmp_path):
    done = run_publish(tmp_path, free_port())
    assert done.returncode == 1
    assert "cannot publish to the MQTT broker at 127.0.0.1" in done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [("allow_anonymous false", "Not authorized"), ("allow_anonymous true\nacl_file {}", "access list")],
)
def test_a_broker_that_refuses_is_noticed(needs_mosquitto, tmp_path, monkeypatch, options, cause):
    monkeypatch.setattr(publish, "ECHO_TIMEOUT_S", 0.2)
    (tmp_path / "acl").write_text("topic read #\n")
    with (
        Mosquitto(tmp_path, options.format(tmp_path / "acl")) as broker,
        pytest.raises(StationError, match=cause),
    ):
        publish.send(make_settings(mqtt={"port": broker.port}), [b"{}"])


def test_a_long_series_is_split_and_the_present_is_retained():
    slots = [Slot(900 * n, 900 * (n + 1), Decimal(n) / 7) for n in range(25_000)]
    messages = publish.payloads(slots, "EUR", now_s=900 * 12_000 + 1)
    parts = [read_tariff(message, currency="EUR", unit=None).slots for message in messages]
    assert max(map(len, messages)) < 2 << 20
    assert sorted(slot.start_s for part in parts for slot in part) == [slot.start_s for slot in slots]
    assert parts[-1][0].start_s == 900 * 12_000
