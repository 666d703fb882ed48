"""The live page in Chromium, served by the daemon's web server from an engine on a virtual clock."""

import asyncio
import json
import os
import threading
import urllib.request
from concurrent.futures import Future
from contextlib import AsyncExitStack
from datetime import datetime
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from sim_harness.hosts.in_memory import InMemoryHost
from sim_harness.hosts.mosquitto import free_port
from stationd.daemon.transport import Message
from stationd.model.problem import Solution
from stationd.settings.hosts import Http
from stationd.web import routes
from stationd.web.metrics import Metrics
from stationd.web.page import forecast
from tests.kiosk.test_browser import AXE
from tests.support import make_settings, need, until

WALL, PHONE = {"width": 1920, "height": 1080}, {"width": 360, "height": 640}
SIMPLE = {"admission": {"policy": "qba"}, "pricing": {"fixed_price_per_kwh": 0.5}}
IDLE_FEE = {"per_minute": 0.2, "grace_s": 600, "max": 15}
MARKUP = "<script>alert(1)</script><img src=x><b>"
expect.set_options(timeout=60_000)


class Site:
    """The engine is touched only from the server's own thread."""

    def __init__(self, start="2026-06-01T12:10+00:00", **sections):
        self.http, self._stack, self.loop = (
            Http(port=free_port()),
            AsyncExitStack(),
            asyncio.new_event_loop(),
        )
        self.url = f"http://127.0.0.1:{self.http.port}"
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.host = self.do(
            InMemoryHost, make_settings(**SIMPLE | sections), datetime.fromisoformat(start).timestamp()
        )
        self.open()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def do(self, function, *args):
        async def call():
            return function(*args)

        return self._run(call())

    def open(self):
        engine = self.host.engine
        self._run(self._stack.enter_async_context(routes.serve(self.http, engine, Metrics(engine))))

    def close(self):
        self._run(self._stack.aclose())

    def send(self, topic, **fields):
        message = Message(f"stationd/test/{topic}", json.dumps(fields).encode(), False, False, lambda: None)
        self.do(self.host.engine.receive, message)

    def fill(self, ports, ids):
        """Every port reports, and these cars arrive for 25 kWh, which takes 30 minutes."""
        self.do(self.host.settle)
        for port in range(1, ports + 1):
            self.send(f"port/{port}/status", state="available")
        self.do(self.host.settle)
        for each in ids:
            self.send("arrival", id=each, energy_kwh=25)

    def get(self, path):
        with urllib.request.urlopen(self.url + path) as response:
            return response.read().decode()

    def forecast(self):
        return json.loads(self.get("/live.json"))["forecast"]


@pytest.fixture
def new_site():
    sites = []
    yield lambda **options: sites.append(Site(**options)) or sites[-1]
    for site in sites:
        site.close()


@pytest.fixture(scope="module")
def browser():
    program = need("chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport=WALL, timezone_id="America/Denver"), []
    page.on("dialog", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda each: each.url.startswith("http://127.0.0.1:") or faults.append(each.url))
    yield page
    page.close()
    assert faults == []


def overflowing(page):
    return page.eval_on_selector_all(
        "html, section, ol, #ports:not(.many) li, .many b, #forecast li",
        """all => all.filter(e => e.scrollWidth > e.clientWidth + 1
            || e.scrollHeight > e.clientHeight + 1 && (innerWidth > 800 || e.tagName != "HTML")
        ).map(e => e.id || e.tagName)""",
    )


def busy(new_site):
    site = new_site(station={"timezone": "Asia/Kathmandu"})
    site.fill(2, ["billed-car"])
    for state in ("charging", "finished"):
        site.send("port/1/status", state=state, id="billed-car", energy_kwh=24.68)
    site.fill(2, ["ABC-123", "XYZ-789", MARKUP, "Ω"])
    site.send("port/1/status", state="charging", id="ABC-123", energy_kwh=10)
    return site


def test_drivers_see_price_verdict_ports_and_queue_in_station_time(new_site, page):
    page.goto(busy(new_site).url)
    expect(page.locator("#price")).to_have_text("0.50")
    expect(page.locator("#clock")).to_have_text("17:55")
    expect(page.locator("#forecast time").first).to_have_text("18:00")
    expect(page.locator("#forecast-note")).to_contain_text("forecast")
    # Port 1 owes 15 kWh, which is 18 minutes; port 2 owes 25.
    expect(page.locator("#verdict")).to_have_text("Come in The wait is about 48 min")
    expect(page.locator("#ports li")).to_have_text(["140%Charging102", "2Drive in103"])
    expect(page.locator("#queue li")).to_have_text(["103Go to port 2", "110418 min", "210530 min"])
    expect(page.locator("#takings")).to_be_hidden()


def test_the_operator_sees_plan_profit_and_whole_ids_as_text(new_site, page):
    page.goto(busy(new_site).url + "/operator")
    expect(page.locator("#queue .car")).to_have_text(["103 XYZ-789", f"104 {MARKUP}", "105 Ω"])
    expect(page.locator("#takings dd").first).to_have_text("4.94 EUR")  # 24.68 kWh at 0.50 less 0.30
    expect(page.locator("#plan")).to_contain_text("Cost a kWh (fallback)0.30 EUR")
    assert page.locator("main img, main script").count() == 0


def test_what_drivers_are_sent_holds_no_takings_costs_or_whole_ids(new_site):
    site = busy(new_site)
    until(site.forecast)
    secrets = ["ABC-123", "XYZ-789", "alert(1)", "Ω", "12.34", "4.93", ":0.3", "cost", "profit", "revenue"]
    assert [each for each in secrets if each in site.get("/operator.json")] == secrets
    assert [each for each in secrets if each in site.get("/live.json")] == []


def shot(page, name):
    if folder := os.environ.get("KIOSK_SCREENS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


@pytest.mark.parametrize("size", [WALL, {"width": 1080, "height": 1920}], ids=["landscape", "portrait"])
@pytest.mark.parametrize(("ports", "calls"), [(24, 9), (24, 24), (4, 2)])
def test_every_call_is_on_the_screen(new_site, page, size, ports, calls):
    site = new_site(station={"ports": ports}, pricing=SIMPLE["pricing"] | {"idle_fee": IDLE_FEE})
    site.fill(calls, [f"car-{number}" for number in range(calls + 12)])
    page.set_viewport_size(size)
    page.goto(site.url)
    expect(page.locator("#queue .called")).to_have_count(calls)
    expect(page.locator("#idle")).to_have_text("Idle fee 0.20 EUR/min, after 10 min, at most 15.00")
    shot(page, f"calls-{calls}-{size['width']}")
    for row in page.locator("#queue .called").all():
        expect(row).to_be_in_viewport(ratio=0.99, timeout=1000)
    assert overflowing(page) == []


def test_a_limit_of_0_is_named_with_its_end_and_leaves_later_hours_alone(new_site, page):
    site = new_site(station={"max_power_kw": 100}, pricing={}, admission={"policy": "joap"})
    site.fill(2, [])
    before = [hour["price_per_kwh"] for hour in until(site.forecast)]
    site.close()
    site.send("power_limit", limit_kw=0, valid_for_s=900)
    site.do(site.host.settle)
    site.open()
    page.goto(site.url)
    expect(page.locator("#verdict")).to_have_text("No power just now Until 12:25")
    assert [hour["price_per_kwh"] for hour in until(site.forecast)] == before


def test_a_port_is_shown_as_status_has_it(new_site, page):
    site = new_site()
    site.fill(2, ["a", "b"])
    for port, car in ((1, "a"), (2, "b")):
        site.send(f"port/{port}/status", state="charging", id=car, energy_kwh=1)
    site.send("command", command_id="1", command="port", port=1, in_service=False)
    site.send("port/2/status", state="occupied")
    page.goto(site.url)
    expect(page.locator("#ports .state")).to_have_text(["Out of service", "Occupied"])


def test_a_closed_station_says_when_it_opens(new_site, page):
    site = new_site(station={"hours": [{"from": "08:00", "to": "12:00"}], "name": "Café <b>"})
    site.fill(2, [])
    page.goto(site.url)
    expect(page.locator("#verdict")).to_have_text("Closed Opens Tuesday 08:00")
    expect(page.locator("h1")).to_have_text("Café <b>")
    assert {hour["price_per_kwh"] for hour in until(site.forecast)} == {None}


def test_the_page_says_when_it_has_lost_the_daemon_or_the_daemon_its_broker(new_site, page):
    gate = {"pin": {"sub_processes": 1, "spacing_s": 600}}
    site = new_site(admission=gate, pricing={"when_unprofitable": "sell"})
    site.fill(2, ["first"])
    page.goto(site.url)
    expect(page.locator("#verdict")).to_have_text("Busy just now Try again in 10 min")
    site.close()
    expect(page.get_by_role("alert")).to_contain_text("No connection to the station since 12:10")
    expect(page.locator("main")).to_be_hidden()
    site.do(site.host.engine.disconnected)
    site.open()
    expect(page.get_by_role("alert")).to_have_text("The station cannot take cars just now.")
    assert "port" not in page.inner_text("body") and "Free" not in page.inner_text("body")
    page.goto(site.url + "/operator")
    expect(page.get_by_role("alert")).to_contain_text("no connection to the broker")


def test_a_daemon_that_hangs_counts_as_lost(new_site, page):
    site, released = new_site(), threading.Event()
    page.goto(site.url)
    expect(page.locator("#price")).to_be_visible()
    site.loop.call_soon_threadsafe(released.wait)
    try:
        expect(page.get_by_role("alert")).to_contain_text("No connection")
    finally:
        released.set()


@pytest.mark.parametrize(("ports", "cars"), [(1, 9), (18, 30), (200, 260)])
def test_it_fits_a_wall_and_a_phone(new_site, page, monkeypatch, ports, cars):
    def quick(_):
        return Solution(open=True, price_per_kwh=12.345, energy_kwh=25)

    monkeypatch.setattr("stationd.daemon.solving.solve", quick)
    site = new_site(station={"ports": ports})
    site.fill(ports, [f"{'long' * 14}{number}" for number in range(cars)])
    until(site.forecast)
    for path, size in (("/", WALL), ("/", PHONE), ("/operator", PHONE)):
        page.set_viewport_size(size)
        page.goto(site.url + path)
        expect(page.locator("#ports li")).to_have_count(ports)
        assert overflowing(page) == [], (path, size)


def test_plugs_and_power_show_on_a_wall_and_a_phone(new_site, page):
    if not AXE.exists():
        pytest.skip("needs npm's axe-core: run  npm ci --prefix tests/ocpp")
    equipment = {
        1: {"max_power_kw": 150, "plugs": ["CCS"]},
        2: {"max_power_kw": 50, "min_power_kw": 20, "plugs": ["CCS", "CHAdeMO"]},
        3: {"max_power_kw": 22, "plugs": ["Type 2"]},
    }
    site = new_site(station={"ports": 4, "max_power_kw": 120, "equipment": equipment})
    site.fill(2, [])
    site.send("power_limit", limit_kw=18)
    for name, plug in (("ABC-123", "ccs"), ("XYZ-789", "chademo"), ("DEF-456", "ccs")):
        site.send("arrival", id=name, energy_kwh=25, plug=plug)
    site.send("port/1/status", state="charging", id="ABC-123", energy_kwh=0, limit_kw=18, power_kw=16.6)
    site.send("port/4/status", state="occupied")  # it names no plugs, so it takes any
    site.send("arrival", id="GHI-000", energy_kwh=25, plug=MARKUP)
    site.send("port/4/status", state="faulted")
    assert "alert(1)" not in site.get("/live.json")
    for name, path, size in (("wall", "/", WALL), ("phone", "/operator", PHONE)):
        page.set_viewport_size(size)
        page.goto(site.url + path)
        expect(page.locator("#in-use")).to_have_text("17 of 18 kW in use, lowered from 120")
        expect(page.locator("#ports .draw")).to_have_text(["17 of 18 kW", "Awaits power", "", ""])
        expect(page.locator("#ports li").nth(1)).to_contain_text("CCS · CHAdeMO50 kW port")
        expect(page.locator("#queue .plug")).to_have_text(["CCS"])
        expect(page.locator("#plugs li").last).to_have_text("Type 2 Not working")
        shot(page, name)
        assert overflowing(page) == [], name
        if size is WALL:
            page.evaluate(AXE.read_text())
            assert [each["id"] for each in page.evaluate("axe.run()")["violations"]] == []


def test_the_forecast_follows_the_cost_through_the_end_of_summer_time(new_site):
    """Without congestion or VAT the price is the cost plus a mark-up; at a cost of 9 nobody would buy."""
    site = new_site(
        start="2026-10-25T00:30+02:00",
        station={"timezone": "Europe/Berlin", "port_power_kw": 5000},
        pricing={"step": 0.001},
    )
    edges = ["00:00+02:00", "02:00+02:00", "02:00+01:00", "03:00+01:00", "04:00+01:00"]
    times = [f"2026-10-25T{edge[:5]}:00{edge[5:]}" for edge in edges]
    costs = zip(times, times[1:], [0.1, 0.2, 9, 0.4], strict=False)
    site.send("tariff", unit="EUR/kWh", slots=[{"start": a, "end": b, "price": cost} for a, b, cost in costs])
    site.do(site.host.settle)
    hours = until(site.forecast)
    assert [hour["start"] for hour in hours[1:5]] == times[1:] and len(hours) == 12
    assert [hour["is_guess"] for hour in hours] == [False] * 4 + [True] * 8
    at_10, at_20, closed, at_40, at_fallback_30 = (hour["price_per_kwh"] for hour in hours[:5])
    assert closed is None and at_10 == json.loads(site.get("/api/status"))["plan"]["price_per_kwh"]
    assert at_10 < at_20 < at_fallback_30 < at_40


def test_viewers_share_one_solve_and_do_not_wait_for_it(new_site, monkeypatch):
    asked, answer = [], Future()
    monkeypatch.setattr(forecast, "solve_aside", lambda problem: asked.append(problem) or answer)
    monkeypatch.setattr(routes, "VIEW_LASTS_S", 0)
    site = new_site()
    assert "stationd_plan_open" in site.get("/metrics") and not asked
    assert [site.forecast() for _ in range(20)] == [[]] * 20
    answer.set_result(Solution(open=True, price_per_kwh=0.77))
    assert [hour["price_per_kwh"] for hour in until(site.forecast)] == [0.77] * 12
    assert len(asked) == 1
