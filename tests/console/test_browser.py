"""A new owner in Chromium, with every real process. Set KIOSK_SCREENS to a folder for pictures."""

import os
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from sim_harness.hosts.mosquitto import free_port, is_listening
from sim_harness.hosts.process import memory_mib
from stationd.setup.editing import edited
from stationd.setup.first_run import FIRST_SETTINGS
from tests.console.conftest import PASSWORD
from tests.kiosk.test_browser import AXE
from tests.storage.formats.write import Charger
from tests.support import Process, need, until

CHARGER, CARD, MARKUP = "Box<i>1", "12E45678", "<img src=x onerror=alert(1)>"
SIZES = {"desk": {"width": 1100, "height": 760}, "phone": {"width": 360, "height": 640}}
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    if not AXE.exists():
        pytest.skip("needs npm's axe-core: run  npm ci --prefix tests/ocpp")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=need("chromium", "chromium"), args=["--disable-gpu"]
        )
        page, faults = browser.new_page(timezone_id="Europe/Helsinki"), []
        page.on("dialog", lambda each: each.accept() if each.type == "confirm" else faults.append(each))
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield page
        assert faults == []


@pytest.fixture
def bridge(console, tmp_path):
    daemon, port = console.daemon, free_port()
    changes = {(name, key): value for name, part in daemon.hosts.items() for key, value in part.items()}
    daemon.path.write_text(
        edited(FIRST_SETTINGS, changes | {("ocpp", "port"): port, ("station", "id"): "test"})
    )
    bridge = Process(tmp_path / "bridge.log", "stationd", "ocpp", "-c", daemon.path)
    bridge.start()
    daemon.start()
    console.start()
    until(lambda: is_listening(port))
    yield port
    bridge.kill()


def look(page, name):
    for size, viewport in SIZES.items():
        page.set_viewport_size(viewport)
        if folder := os.environ.get("KIOSK_SCREENS"):
            page.screenshot(path=Path(folder) / f"console-{name}-{size}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"], name
    page.evaluate(AXE.read_text())
    assert [(each["id"], each["nodes"][0]["html"]) for each in page.evaluate("axe.run()")["violations"]] == []
    assert page.locator("main img, main i").count() == 0


def fill(page, answers, button):
    for label, answer in answers.items():
        page.get_by_label(label).first.fill(answer)
    page.get_by_role("button", name=button).first.click()


def go(page, screen):
    page.get_by_role("navigation").get_by_role("link", name=screen).click()


def set_up(page, console):
    page.goto(console.url)
    look(page, "code")
    fill(
        page,
        {"One-time code": console.code().lower(), "Choose a password": PASSWORD, "name": "Olga"},
        "Set the",
    )
    assert "lastic" not in page.inner_text("body")
    answers = {
        "called": "Corner Cafe",
        "VAT": "25,5",
        "pay for a kWh": "0",
        "many cars": "12",
        "cost you": "0.18",
    }
    fill(page, answers, "Save and go on")
    expect(page.locator("#price-note")).to_have_text("Enter a number above 0.")
    look(page, "first-run")
    fill(page, {"pay for a kWh": "0,50"}, "Save and go on")
    expect(page.get_by_role("status")).to_have_text("You have set the station up.")


def adopt(page, port):
    with pytest.raises(InvalidStatus):
        connect(f"ws://127.0.0.1:{port}/{CHARGER}", subprotocols=["ocpp1.6"], proxy=None)
    expect(page.get_by_role("heading", name=f"{CHARGER} is knocking")).to_be_visible()
    look(page, "knock")
    fill(page, {"How many cars": "2"}, "Adopt")
    look(page, "adopted")
    url = (
        page.locator("dd code")
        .first.inner_text()
        .replace("//", f"//{CHARGER}:{page.inner_text('#password')}@")
    )
    return connect(url + CHARGER, subprotocols=["ocpp1.6"], proxy=None)


def add_card(page, charger):
    charger.call("BootNotification", chargePointVendor="Acme", chargePointModel=MARKUP)
    charger.status("Available")
    charger.call("StatusNotification", connectorId=2, status="Faulted", errorCode="GroundFailure")
    expect(page.locator("#state")).to_contain_text(f"It is connected: Acme {MARKUP}")
    go(page, "People")
    assert charger.call("Authorize", idTag=CARD)["idTagInfo"]["status"] == "Invalid"
    expect(page.get_by_role("heading", name="A new card was shown")).to_be_visible()
    look(page, "new-card")
    fill(page, {"Whose card": "Ann Lee"}, "Add the card")
    fill(page, {"new group": "staff"}, "Make the group")
    look(page, "group")
    fill(page, {"own price": "0.40"}, "Save the group")
    page.get_by_label("Group of Ann-Lee").select_option("staff")
    page.get_by_role("button", name="Set the group").click()
    page.get_by_role("button", name="Make a link").click()
    look(page, "link")


def charge(page, charger):
    now = datetime.now(UTC).isoformat()
    charger.status("Preparing")
    started = charger.call("StartTransaction", connectorId=1, idTag=CARD, meterStart=1000, timestamp=now)
    assert started["idTagInfo"]["status"] == "Accepted"
    charger.status("Charging")
    go(page, "Now")
    expect(page.locator(".state")).to_have_text(["Charging", "Fault: GroundFailure"])
    look(page, "now")
    charger.call("StopTransaction", transactionId=started["transactionId"], meterStop=13_500, timestamp=now)
    charger.status("Available")


def refund(page):
    go(page, "Visits")
    fill(page, {"Name, id": "ann 5,00"}, "Search")
    look(page, "visits")
    page.get_by_role("link", name="Ann-Lee").click()
    expect(page.locator("#total")).to_have_text("5.00 EUR")  # That is 12.5 kWh at the group's 0.40.
    fill(page, {"All the energy": "10", "Reason for the correction": MARKUP}, "Correct it")
    expect(page.locator("#total")).to_have_text("4.00 EUR")
    look(page, "visit")
    fill(page, {"Reason for the refund": "a gift"}, "Refund 4.00 EUR")
    expect(page.locator("#total")).to_have_text("0.00 EUR")


def read_statement(page):
    go(page, "Money")
    page.get_by_role("button", name="Work it out").click()
    expect(page.locator("#verdict")).to_contain_text("cash")
    look(page, "money")
    page.get_by_role("link", name="statements").click()
    look(page, "month")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download", exact=True).click()
    rows = [line.split(",") for line in Path(download.value.path()).read_text("utf-8-sig").splitlines()]
    assert [(row[1], row[6]) for row in rows[1:]] == [
        ("visit", "5.00"),
        ("energy", "-1.00"),
        ("energy", "-4.00"),
        ("total", "0.00"),
    ]


def change_settings(page, probe):
    go(page, "Settings")
    page.get_by_label("Sun").first.check()
    fill(
        page,
        {"Fixed price": "9", "From": "03:00", "Address of the drivers": "https://example.org"},
        "Save",
    )
    expect(page.locator("[id='pricing.fixed_price_per_kwh-note']")).to_contain_text("This is outside")
    look(page, "settings")
    page.locator("[name=to_0]").fill("03:01")
    fill(page, {"Fixed price": "0,55"}, "Save")
    probe.expect("offer", price_per_kwh=0.55)
    go(page, "People")
    page.get_by_role("link", name="QR codes").click()
    expect(page.locator(".sign")).to_have_count(3)
    page.go_back()


def test_from_the_code_to_a_charge_a_refund_and_a_statement(console, bridge, page):
    set_up(page, console)
    with adopt(page, bridge) as socket:
        add_card(page, charger := Charger(socket))
        charge(page, charger)
        console.daemon.probe.expect("receipt")
        go(page, "Chargers")
        look(page, "chargers")
        charger.call("Heartbeat")  # All those changes of settings have left it connected.
    refund(page)
    read_statement(page)
    change_settings(page, console.daemon.probe)
    go(page, "Log")
    expect(page.locator("main li").filter(has_text="a gift")).to_contain_text("Olga")
    look(page, "log")
    text = console.daemon.path.read_text()
    assert re.findall("#.*", text) == re.findall("#.*", FIRST_SETTINGS)
    assert 'hours: [{from: "03:00", to: "03:01", days: [sun]}]' in text
    print(f"The console's peak is {memory_mib(console.popen.pid):.1f} MiB.")
