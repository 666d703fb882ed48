"""Each part fails in mid-charge, and there is still one transaction and one receipt."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support import until


@pytest.fixture
def charging(site, probe):
    """A car that has had 5 of its 10 kWh."""
    charger = site.open().call_car()
    transaction = charger.charge()
    charger.sample(transaction, 6000)
    probe.expect("port/1/status", state="charging", energy_kwh=5)
    return charger, transaction


def finish(site, charger, transaction):
    assert not charger.calls("RemoteStopTransaction")
    charger.sample(transaction, 11_000)
    charger.expect("RemoteStopTransaction", transactionId=transaction)
    charger.stop(transaction, 13_000)
    assert site.billed() == (12, 6)


def test_the_bridge_is_killed(site, charging):
    charger, transaction = charging
    charger.status("Available", 2)
    site.await_state(2, "available")
    site.kill()
    site.await_state(1, "offline")
    site.await_state(2, "offline")
    site.start()
    charger = site.connect()  # it neither boots nor repeats its statuses
    site.await_state(1, "charging")
    finish(site, charger, transaction)
    site.await_state(2, "available")
    assert not charger.calls("RemoteStartTransaction")


def test_the_daemon_is_killed_and_the_broker_restarts(site, daemon, mosquitto, probe, charging):
    daemon.kill()
    daemon.start()
    mosquitto.stop()
    probe.heard.clear()
    mosquitto.start()
    probe.expect("port/1/status", state="charging", energy_kwh=5)
    probe.expect("port/1/assignment", id="a")
    finish(site, *charging)


def test_a_stop_outlives_the_loss_of_everything_else(site, daemon, mosquitto, probe, charging):
    charger, transaction = charging
    daemon.kill()
    mosquitto.stop()
    charger.stop(transaction, 13_000)
    charger.status("Available")
    site.kill()
    mosquitto.start()
    site.start()
    site.connect().boot(1)
    site.await_state(1, "available")  # said to a broker that keeps nothing for the daemon
    daemon.start()
    assert site.billed() == (12, 6)


def test_the_charger_reboots_and_sends_its_stop_hours_late(site, charging):
    charger, transaction = charging
    charger.drop()
    site.await_state(1, "offline")
    charger = site.connect().boot(1)
    site.await_state(1, "charging")
    long_ago = (datetime.now(UTC) - timedelta(hours=5)).isoformat()
    charger.sample(transaction, 8000, at=long_ago)
    charger.stop(transaction, 9000, at=long_ago, reason="PowerLoss")
    assert site.billed() == (8, 4)
    site.await_state(1, "available")


def test_a_whole_charge_is_delivered_late(site, probe):
    charger = site.open().call_car()
    tag = charger.tag()
    probe.heard.clear()
    charger.drop()
    probe.expect("port/1/assignment", id=None)
    charger = site.connect().boot(1)
    transaction, verdict = charger.start(tag)
    assert verdict == "Accepted"
    charger.stop(transaction, 8000)
    assert site.billed() == (7, 3.5)


def test_a_stop_that_never_comes_gives_an_estimated_bill(site, probe):
    charger = site.open(stop_timeout_s=0.5).call_car()
    charger.sample(charger.charge(), 4000)
    probe.expect("port/1/status", energy_kwh=3)
    charger.status("Available")
    receipt = probe.expect("receipt", id="a")
    assert (receipt["energy_kwh"], receipt["estimated"]) == (3, True)


def test_a_new_connection_takes_over_and_a_silent_one_goes_offline(site):
    site.configure(heartbeat_s=1)
    site.start()
    site.connect().boot(1)
    site.await_state(1, "available")
    seen = len(site.states(1))
    site.connect(answers={"TriggerMessage": None}).status("Preparing")  # it answers pings, but no call
    until(lambda: "fallen silent" in site.log.read_text())
    until(lambda: "occupied" in site.states(1))
    site.await_state(1, "offline")
    assert next(state for state in site.states(1)[seen:] if state != "available") == "occupied"
