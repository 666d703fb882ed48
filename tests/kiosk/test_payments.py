"""Guests pay through the real kiosk. What a card has paid is read from the imitation's own books."""

import csv
import json
import urllib.request

from sim_harness.payments.api import KEY
from tests.support import until


def session_of(stripe, driver):
    return stripe.books.session(driver.first["payment"]["url"].rpartition("/")[2])


def payment(driver, state):
    def look():
        found = driver.kiosk.ask("GET", driver.path)[1]["payment"]
        return found["state"] == state and found

    return until(look)


def charged(kiosk, stripe, energy_kwh):
    driver = kiosk.driver()
    stripe.books.submit((session := session_of(stripe, driver)).id)
    assert driver.press("start")[0] == 200
    kiosk.probe.expect("port/1/assignment", id=driver.id, hold=None)
    kiosk.report("available", id=driver.id, energy_kwh=energy_kwh)
    return driver, session


def test_a_guest_pays_and_is_refunded_while_the_kiosk_is_away(kiosk, stripe, daemon):
    driver = kiosk.open(**stripe.sections).driver()
    session = session_of(stripe, driver)
    assert (driver.first["payment"]["state"], session.amount) == ("due", 1000)
    returned = f"/api/visits/{session.form['success_url'].partition('#')[2]}"
    stripe.books.submit(session.id, is_declined=True)
    assert kiosk.ask("GET", returned)[1]["payment"]["state"] == "due"
    assert driver.press("start") == (409, {"reason": "unpaid", "retry_after_s": None})
    driver.press("leave")
    payment(driver, "released")
    assert session.status == "expired"

    driver, session = charged(kiosk, stripe, 21)
    assert payment(driver, "paid")["captured"] == 10 and session.captured == 1000
    kiosk.kill()
    assert "refunded" in kiosk.run("adjust", driver.id, "--energy-kwh", "8", "--reason", "stuck").stdout
    differing = kiosk.run("payments")
    assert differing.returncode == 1 and "6.00 more than the bill" in differing.stdout
    kiosk.restart()
    until(lambda: payment(driver, "paid")["refunded"] == 6)
    assert (stripe.books.paid(session), len(session.refunds)) == (400, 1)
    listed = kiosk.run("payments")
    row = list(csv.DictReader(listed.stdout.splitlines()))[-1]
    assert (listed.returncode, row["billed"], row["provider_refunded"]) == (0, "4.00", "6.00")
    written = [path.read_bytes() for path in (kiosk.log, daemon.log, *daemon.state.iterdir())]
    assert KEY.encode() not in b"".join(written)


def test_a_small_bill_is_waived_and_an_account_pays_nothing_on_the_phone(kiosk, stripe, probe):
    kiosk.open(**stripe.sections, groups={"staff": {"accounts": ["anna"], "price_per_kwh": 0.2}})
    driver, session = charged(kiosk, stripe, 0.6)
    payment(driver, "released")
    assert (probe.expect("adjustment", kind="waiver")["amount"], session.intent_status) == (-0.3, "canceled")
    anna = {
        "Authorization": f"Bearer {kiosk.run('accounts', 'add', 'anna').stdout.strip().rpartition('/')[2]}"
    }
    assert kiosk.ask("GET", "/api/offer", **anna)[1]["price_per_kwh"] == 0.2
    member = kiosk.driver(**anna)
    assert "payment" not in member.first
    kiosk.run("accounts", "revoke", "anna")
    assert member.press("start")[0] == 409
    assert member.sees(state="closed")["meaning"]["lines"][0]["key"] == "receipt.revoked"


def test_an_outage_turns_guests_away_and_is_alerted_and_the_capture_waits(kiosk, stripe, daemon):
    driver = kiosk.open(**stripe.sections).driver()
    stripe.books.submit((session := session_of(stripe, driver)).id)
    driver.press("start")
    kiosk.probe.expect("port/1/assignment", id=driver.id, hold=None)
    stripe.faults.is_down = True
    kiosk.report("available", id=driver.id, energy_kwh=4)
    kiosk.await_offer(open=False, reason="payment_unavailable")
    assert kiosk.join()[1]["reason"] == "payment_unavailable"

    def problems():
        with urllib.request.urlopen(f"{daemon.url}/api/status") as status:
            return json.load(status)["health"]["problems"]

    until(lambda: any(driver.id in each for each in problems()))
    stripe.faults.is_down = False
    payment(driver, "paid")
    until(lambda: not problems())
    assert session.captured == 200
