"""Two drivers in Chromium, from a printed code to their receipts, through nginx and every real part.

Set KIOSK_SCREENS to a folder for a picture of each screen.
"""

import io
import os
import re
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import trustme
import zxingcpp
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from websockets.sync.client import connect

from sim_harness.hosts.mosquitto import free_port, is_listening
from tests.storage.formats.write import Charger
from tests.support import ROOT, Process, need, until

PHONE = {
    "viewport": {"width": 360, "height": 640},
    "is_mobile": True,
    "has_touch": True,
    "device_scale_factor": 2,
}
AXE = ROOT / "tests" / "ocpp" / "node_modules" / "axe-core" / "axe.min.js"
NAME = "Änne <img src=x>"
LISTEN = """
window.heard = [];
navigator.vibrate = () => heard.push("vibration");
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (at) { heard.push("tone"); start.call(this, at); };
"""
# The page looks again when the phone comes online.
PASS_TIME = """ms => {
    const now = Date.now;
    Date.now = () => now() + ms;
    dispatchEvent(new Event("online"));
}"""
expect.set_options(timeout=60_000)


@pytest.fixture
def proxy(tmp_path, kiosk):
    """The shipped file; only the address, the ports and the certificate are changed."""
    program = shutil.which("/usr/sbin/nginx") or need("nginx", "nginx-light")
    port, pem = free_port(), tmp_path / "site.pem"
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    site = (ROOT / "config" / "nginx" / "stationd-kiosk.conf").read_text()
    site = re.sub(r"/etc/letsencrypt\S*pem", str(pem), site)
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}").replace(":9848", f":{kiosk.port}")
    folders = "".join(
        f"{each}_temp_path {tmp_path}/{each};"
        for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    top = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
    (path := tmp_path / "nginx.conf").write_text(f"{top} http {{ access_log off; {folders}\n{site}}}")
    with subprocess.Popen([program, "-e", "stderr", "-p", tmp_path, "-c", path]) as nginx:
        try:
            until(lambda: is_listening(port))
            yield f"https://127.0.0.1:{port}"
        finally:
            nginx.terminate()


@pytest.fixture(scope="module")
def browser():
    program = need("chromium", "chromium")
    if not AXE.exists():
        pytest.skip("needs npm's axe-core: run  npm ci --prefix tests/ocpp")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


class Phone:
    def __init__(self, browser, site, *others, **options):
        self.context, self.faults = browser.new_context(**PHONE, ignore_https_errors=True, **options), []
        self.context.add_init_script(LISTEN)
        self.context.on(
            "request",
            lambda each: each.url.startswith((site, "blob:", *others)) or self.faults.append(each.url),
        )
        self.context.on("weberror", lambda error: self.faults.append(error.error))

    def open(self, url):
        for page in self.context.pages:
            page.close()
        self.page = self.context.new_page()
        self.page.goto(url)

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def shows(self, text, screen=None):
        expect(self.page.get_by_text(text).locator("visible=true").first).to_be_visible()
        if screen:
            self.page.evaluate(AXE.read_text())
            assert [each["id"] for each in self.page.evaluate("axe.run()")["violations"]] == []
            assert self.page.evaluate("document.documentElement.scrollWidth") <= 360
            if folder := os.environ.get("KIOSK_SCREENS"):
                self.page.screenshot(path=Path(folder) / f"{screen}.png", full_page=True)


def decoded_signs(browser, html):
    page = browser.new_page()
    page.set_content(html)
    pictures = [Image.open(io.BytesIO(each.screenshot())) for each in page.locator(".sign").all()]
    return [zxingcpp.read_barcode(each).text for each in pictures]


def begin_charge(charger, meter_wh):
    charger.asked.pop("RemoteStartTransaction", None)
    while "RemoteStartTransaction" not in charger.asked:
        charger.hear()
    start = {"idTag": charger.asked["RemoteStartTransaction"]["idTag"], "timestamp": "2026-01-01T00:00:00Z"}
    transaction = charger.call("StartTransaction", connectorId=1, meterStart=meter_wh, **start)[
        "transactionId"
    ]
    charger.status("Charging")
    return transaction


def sample(charger, transaction, meter_wh):
    moments = [{"timestamp": "2026-01-01T00:00:00Z", "sampledValue": [{"value": str(meter_wh)}]}]
    charger.call("MeterValues", connectorId=1, transactionId=transaction, meterValue=moments)


def end_charge(charger, transaction, meter_wh):
    while "RemoteStopTransaction" not in charger.asked:
        charger.hear()
    charger.asked.clear()
    charger.call(
        "StopTransaction", transactionId=transaction, meterStop=meter_wh, timestamp="2026-01-01T00:00:00Z"
    )
    charger.status("Finishing")


@pytest.fixture
def charger(kiosk, proxy, tmp_path):
    ocpp = {"port": (port := free_port()), "heartbeat_s": 600}
    ocpp["chargers"] = {"CP1": {"connectors": {1: 1}, "no_password": True}}
    pricing = {
        "fixed_price_per_kwh": 0.5,
        "vat_percent": 25,
        "idle_fee": {"per_minute": 0.2, "grace_s": 600, "max": 15},
    }
    kiosk.open({"public_url": proxy}, pricing=pricing, ocpp=ocpp)
    (bridge := Process(tmp_path / "bridge.log", "stationd", "ocpp", "-c", kiosk.daemon.path)).start()
    try:
        until(lambda: is_listening(port))
        with connect(f"ws://127.0.0.1:{port}/CP1", subprotocols=["ocpp1.6"], proxy=None) as socket:
            (charger := Charger(socket)).status("Available")
            yield charger
    finally:
        bridge.kill()


def test_two_drivers_from_a_printed_code_to_their_receipts(kiosk, proxy, charger, browser, probe):
    queue_code, port_code = decoded_signs(browser, kiosk.run("signs").stdout)
    assert (queue_code, port_code) == (f"{proxy}/", f"{proxy}/?port=1")
    anne, guest = Phone(browser, proxy), Phone(browser, proxy, color_scheme="dark")

    anne.open(kiosk.run("accounts", "add", NAME).stdout.strip())
    anne.shows(f"Billed to {NAME}.")
    charger.status("Preparing")
    anne.open(port_code)
    anne.shows("No wait.")
    anne.shows("Staying costs €0.20 a minute. The first 10 min are free.", "1-offer")
    anne.press("Join the queue")
    anne.shows("Plug in at port 1")

    guest.open(queue_code)
    guest.page.get_by_label("By money").check()
    guest.press("Join the queue")
    guest.shows("Enter a number above 0.", "2-refusal")
    guest.page.get_by_label("Amount in EUR").fill("2,50")
    guest.press("Join the queue")
    guest.shows("Your turn comes in about")
    behind = kiosk.driver()
    guest.shows("Let the next car go first", "3-waiting")
    guest.press("Let the next car go first")
    expect(guest.page.locator("#figure")).to_have_text("2")
    behind.press("leave")

    charger.call("Heartbeat")
    assert "RemoteStartTransaction" not in charger.asked
    anne.press("Start")
    anne.shows("Starting.", "5-starting")
    sample(charger, transaction := begin_charge(charger, 1000), 8500)
    anne.shows("€3.75 so far", "6-charging")

    kiosk.kill()
    guest.shows("No connection to the station.", "7-lost")
    anne.press("Stop charging")
    anne.shows("Stop charging? You pay", "7b-question")
    anne.press("Yes, stop")
    kiosk.restart()
    end_charge(charger, transaction, 9000)
    anne.open(queue_code)
    anne.shows("€4.00", "8-receipt")
    with anne.page.expect_download() as download:
        anne.press("Save the receipt")
    saved = download.value.path().read_text()
    assert all(
        each in saved for each in (f"Account: {NAME}", "Energy: 8 kWh", "Total: €4.00", "VAT in it: €0.80")
    )
    anne.press("Done")
    anne.shows("Your earlier receipts")

    assert guest.page.evaluate("heard") == []
    charger.status("Available")
    guest.shows("It is your turn", "4-called")
    assert set(guest.page.evaluate("heard")) == {"tone", "vibration"}
    charger.status("Preparing")
    guest.press("Start")
    sample(charger, transaction := begin_charge(charger, 9000), 14_000)
    end_charge(charger, transaction, 14_000)
    guest.shows("Charged. Please free the port")
    guest.open(queue_code)
    guest.shows("€2.50")
    assert anne.faults + guest.faults == []
    assert {(each.get("account"), each["amount"]) for each in probe.all("receipt")} == {
        (None, 0),
        (NAME, 4),
        (None, 2.5),
    }
    anne.context.close(), guest.context.close()


def test_a_driver_picks_a_plug_and_waits_for_power(kiosk, browser, probe):
    plugs = {1: ["CCS"], 2: ["ccs", "CHAdeMO"], 3: ["Type 2"]}
    equipment = {port: {"plugs": names} for port, names in plugs.items()}
    kiosk.open(station={"ports": 3, "max_power_kw": 60, "equipment": equipment})
    kiosk.report("available", 2)
    probe.send("power_limit", {"limit_kw": 0})
    until(lambda: kiosk.ask("GET", "/api/offer?plug=CHAdeMO")[1]["open"])
    offers = [
        kiosk.ask("GET", f"/api/offer?{each}")[1] for each in ("port=3", "plug=x", "port=1&plug=chademo")
    ]
    assert [each["reason"] for each in offers] == ["no_ports", "no_plug", "no_plug"]
    assert kiosk.join({"plug": "<b>"}) == (409, {"reason": "no_plug", "retry_after_s": 0})
    assert [kiosk.join({"plug": each})[0] for each in (" ", 1, "x" * 65)] == [400] * 3
    at_sign = kiosk.driver({"port": 1})
    assert probe.expect("arrival", id=at_sign.id)["plug"] == "ccs"

    phone = Phone(browser, site := f"http://127.0.0.1:{kiosk.port}")
    phone.open(f"{site}/?port=1")
    phone.shows("Plug: CCS")
    phone.open(site)
    phone.press("Join the queue")
    phone.shows("Choose your plug.")
    phone.shows("The station has no power to give just now.")
    expect(phone.page.locator("#plugs label")).to_have_text(["CCS", "CHAdeMO", "Type 2 not working now"])
    phone.page.get_by_label("Type 2").check()
    phone.shows("No charger with that plug is working now.", "9-plugs")
    expect(phone.page.locator("#join")).to_be_disabled()
    phone.page.get_by_label("CHAdeMO").check()
    phone.press("Join the queue")
    phone.shows("Plug in at port 2")
    own = probe.expect("arrival", plug="chademo")["id"]
    at_sign.press("leave")
    phone.shows("The port stays yours.", "10-no-power")

    def rings_at(limit_kw, text):
        phone.page.evaluate("document.body.click(); heard.length = 0")  # a tap ends the ringing
        probe.send("power_limit", {"limit_kw": limit_kw})
        probe.expect("port/2/assignment", id=own, power_kw=limit_kw)
        phone.shows(text)
        return "vibration" in phone.page.evaluate("heard")

    phone.page.evaluate(PASS_TIME, 60_000)
    assert rings_at(50, "There is power now. Start within 5 min")
    assert not rings_at(40, "There is power now.")
    phone.press("Start")
    probe.expect("port/2/assignment", id=own, hold=None)
    kiosk.report("charging", 2, id=own, energy_kwh=1, limit_kw=40, power_kw="much")
    phone.shows("Up to 40 kW now")
    kiosk.report("charging", 2, id=own, energy_kwh=2, limit_kw=40, power_kw=37.6)
    phone.shows("38 kW now", "11-power")
    kiosk.report("charging", 2, id=own, energy_kwh=2, limit_kw=40, power_kw=0, paused=True)
    phone.shows("your charge is not over")
    assert not rings_at(0, "charging goes on by itself")
    phone.shows("Paused at port 2")

    behind = kiosk.driver({"plug": " CHAdeMO"})
    assert (behind.first["state"], behind.first["plug"]) == ("waiting", "chademo")
    kiosk.report("faulted", 2, id=own, energy_kwh=2)
    phone.shows("No charger with your plug is working now.")
    assert phone.faults == []


def test_a_driver_who_pressed_start_too_early_is_told_to_plug_in_and_why_a_bill_is_estimated(
    kiosk, browser, probe
):
    kiosk.open()
    phone = Phone(browser, site := f"http://127.0.0.1:{kiosk.port}")
    phone.open(site)
    phone.press("Join the queue")
    phone.press("Start")
    phone.shows("Plug in at port 1 first")
    kiosk.report("occupied")
    phone.press("Start")
    phone.shows("Starting.")
    until(lambda: not probe.all("port/1/assignment")[-1].get("hold"))
    kiosk.report("charging", id=probe.all("port/1/assignment")[-1]["id"], energy_kwh=2)
    kiosk.report("available")
    phone.shows("The charger gave no usable closing reading.")


def test_a_guest_names_a_time_sees_the_schedule_and_charges_now_after_all(kiosk, browser, probe):
    now = datetime.now(UTC)
    cheap, ready, tomorrow = (f"{now + timedelta(hours=hours):%H:00}" for hours in (3, 8, 20))
    tariff = {"fallback_per_kwh": 0.3, "schedule": {cheap: 0.1, ready: 0.3}}
    station = {"ports": 2, "max_power_kw": 22, "port_power_kw": 11}
    kiosk.open(station=station, tariff=tariff, deadlines={"enabled": True})
    assert kiosk.join({"ready_by": "soon"})[0] == 400

    phone = Phone(browser, site := f"http://127.0.0.1:{kiosk.port}")
    phone.open(f"{site}/?port=1")
    phone.page.get_by_label("By kWh").check()
    phone.page.get_by_label("Energy in kWh").fill("11")
    phone.page.get_by_label("Ready by").fill(ready)
    phone.shows("You can stay for 12 hours at most.", "12-ready-by")
    kiosk.report("occupied")
    phone.press("Join the queue")
    phone.press("Start")
    phone.shows("Waiting for cheap hours at port 1")
    phone.shows("11 kWh by")
    phone.shows("Charging is planned for", "13-schedule")
    assert probe.all("port/1/assignment")[-1]["power_kw"] == 0
    phone.press("Charge now")
    until(lambda: probe.all("port/1/assignment")[-1]["power_kw"] >= 11)
    expect(phone.page.locator("#hurry")).to_be_hidden()
    assert phone.faults == []

    later = kiosk.driver({"ready_by": tomorrow}).first
    stay = datetime.fromisoformat(later["ready_by"]) - now
    assert later["ready_by_cut"] and timedelta(hours=11.9) < stay < timedelta(hours=12.1)


def test_a_stranger_pays_by_card_from_a_printed_code_to_an_invoice(kiosk, stripe, browser, probe):
    sections = stripe.sections
    sections["pricing"] |= {"idle_fee": {"per_minute": 0.6, "grace_s": 1}}
    kiosk.open({"public_url": (site := f"http://127.0.0.1:{kiosk.port}")}, **sections)
    kiosk.report("occupied")
    _, port_code = decoded_signs(browser, kiosk.run("signs").stdout)
    phone = Phone(browser, site, stripe.page_url)
    phone.open(port_code)
    phone.page.get_by_label("By money").check()
    phone.page.get_by_label("Amount in EUR").fill("1,000")
    phone.press("Join the queue")
    phone.shows("That could be read in two ways.")
    phone.page.get_by_label("Amount in EUR").fill("€20")
    phone.shows("20 kWh at €0.50 per kWh comes to €10.00. That is less")
    phone.shows("€10.00 will be held on the card", "14-offer-with-card")
    phone.page.get_by_role("button", name="Join the queue").dblclick(delay=150)
    phone.shows("That is less than you asked for")
    phone.shows("left to pay", "15-pay")
    phone.press("Pay by card")
    phone.press("Try a card that is declined")
    phone.shows("The card was declined.", "16-provider")
    phone.press("Pay with a test card")
    phone.shows("left to start", "17-paid")
    phone.press("Start")
    own = probe.expect("port/1/assignment", leg=1, hold=None)["id"]
    kiosk.report("charging", id=own, energy_kwh=6, power_kw=40)
    phone.shows("€3.00 so far")
    kiosk.report("offline")
    phone.shows("Port 1 cannot be reached", "18-unreachable")
    phone.page.evaluate("document.body.click(); heard.length = 0")
    for _ in range(2):
        kiosk.report("charging", id=own, energy_kwh=8, power_kw=0)
        phone.shows("€4.00 so far")
    phone.shows("Charged at port 1")
    phone.shows("Your idle fee is", "19-charged")
    assert "vibration" in phone.page.evaluate("heard")
    kiosk.report("finished", id=own, energy_kwh=8)
    phone.shows("This receipt is not final", "20-not-final")
    kiosk.report("available")
    phone.shows("Your card has paid")
    fee = probe.expect("adjustment", kind="idle_fee")["amount"]
    (session,) = stripe.books.sessions.values()
    assert session.captured == round(400 + 100 * fee)
    kiosk.run("adjust", own, "--energy-kwh", "6", "--reason", "stuck")
    phone.shows("Refunded to the card", "21-invoice")
    with phone.page.expect_download() as download:
        phone.press("Save the receipt")
    saved = download.value.path().read_text()
    facts = (
        "Seller: Cafe <Oy>",
        "VAT number: FI00000000",
        "Receipt number: 1",
        "Energy: 6 kWh",
        "VAT rate: 25%",
    )
    assert all(each in saved for each in facts) and "Correction, no. 3" in saved and "not final" not in saved

    german = Phone(browser, site, locale="de-AT")
    german.open(phone.page.url)
    german.shows("Auf die Karte erstattet", "22-german")
    kiosk.report("faulted")
    german.press("Fertig")
    german.shows("Gerade funktioniert kein Ladepunkt.")
    assert phone.faults + german.faults == []
