"""Nobody pays for a car that came after theirs, or for a port that is empty."""

import pytest

from tests.ocpp.rig import CARD, Rig

FEE = {"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 0.1}}


def stay_connected(rig, charger, duration_s):
    for _ in range(duration_s // 15):
        rig.wait(15)
        charger.call("Heartbeat")


@pytest.mark.parametrize("slow_s", [0, 3], ids=["only the answer was lost", "a slow clock"])
def test_a_queue_that_comes_behind_available_leaves_the_port_free(slow_s):
    charger = (rig := Rig("2.0.1", pricing=FEE)).call_car()
    transaction, charging = charger.charge(), {"chargingState": "Charging"}
    rig.wait(60)
    charger.sample(transaction, 1_001_000)
    sampled_at = rig.now(slow_s)
    rig.wait(0 if slow_s else 1)
    charger.call("Heartbeat")
    charger.drop(300)
    charger.connect().status("Available")
    charger.event(transaction, "Updated", "MeterValuePeriodic", 1_002_000, at=sampled_at, info=charging)
    end, why = {"value": 1_003_000, "context": "Transaction.End"}, {"stoppedReason": "EVDisconnected"}
    charger.event(transaction, "Ended", "EVCommunicationLost", end, at=rig.now(100), info=why, offline=True)
    stay_connected(rig, charger, 1800)
    assert (rig.state(), rig.bill(), rig.all("adjustment")) == ("available", (3, False), [])


@pytest.mark.parametrize("prepares", [False, True], ids=["stays available", "says Preparing at once"])
def test_a_start_at_an_empty_port_lapses_and_its_tag_is_refused(version, prepares):
    charger = (rig := Rig(version)).charger(1)
    rig.arrive("a", 10, confirm=True)
    rig.send("start", {"id": "a"})
    tag = charger.starts()[-1]
    if prepares:
        charger.status("Preparing")
    stay_connected(rig, charger, 45)
    charger.status("Preparing")
    transaction, verdict = charger.start(tag)
    charger.stop(transaction, 1_000_200)
    charger.status("Available")
    stay_connected(rig, charger, 900)
    assert (verdict, rig.receipt("a", "energy_kwh")) == ("Invalid", (0,))


def test_a_driver_who_plugs_in_just_after_start_charges(version):
    charger = (rig := Rig(version)).charger(1)
    rig.arrive("a", 10, confirm=True)
    rig.send("start", {"id": "a"})
    charger.status("Preparing")
    rig.wait(20)
    transaction = charger.charge()
    stay_connected(rig, charger, 240)
    charger.stop(transaction, 1_004_000)
    assert rig.bill() == (4, False)


def cut_off(version, **station):
    """Gives a card's visit that has had 2 kWh."""
    rig = Rig(version, {"walk_up": "card"}, station=station)
    charger = rig.charger(1)
    transaction = charger.charge(tag=CARD)
    stay_connected(rig, charger, 120)
    charger.sample(transaction, 1_002_000)
    return rig, charger, transaction


def come_back(rig, charger, transaction):
    charger.connect().boot()
    charger.stop(transaction, 1_002_000, reason="PowerLoss")
    rig.wait(5)
    charger.status("Preparing")
    stay_connected(rig, charger, 60)


@pytest.mark.parametrize(("within_s", "resumes"), [(600, False), ("always", True)])
def test_after_a_power_cut_the_card_is_needed_again_unless_always(version, within_s, resumes):
    rig, charger, transaction = cut_off(version, resume_within_s=within_s)
    rig.bridge.kill(), rig.host.kill()
    rig.wait(5 * 3600)
    rig.host.clock.reboot()
    rig.host.clock.error_s = -5 * 3600
    rig.restart(1), rig.bridge.start()
    come_back(rig, charger, transaction)
    assert bool(charger.starts()) == resumes


@pytest.mark.parametrize(("hangs_s", "resumes"), [(0, True), (1800, False)])
def test_a_card_s_visit_goes_on_after_a_short_restart_but_not_after_a_long_hang(version, hangs_s, resumes):
    rig, charger, transaction = cut_off(version)
    stay_connected(rig, charger, hangs_s)
    charger.drop(60)
    come_back(rig, charger, transaction)
    assert bool(charger.starts()) == resumes
    if resumes:
        charger.stop(charger.charge(1_002_000), 1_003_000)
    receipt = rig.last("receipt")
    assert (receipt["energy_kwh"], "had changed" in str(receipt.get("estimated_because"))) == (
        2 + resumes,
        resumes,
    )


def test_a_transaction_that_outlives_a_restart_is_not_given_up_between_its_samples(version):
    charger = (rig := Rig(version, {"stop_timeout_s": 90})).call_car()
    transaction = charger.charge()
    charger.boot().status("Preparing")
    for register_wh in (1_001_000, 1_003_000):
        stay_connected(rig, charger, 60 if register_wh < 1_002_000 else 120)
        charger.sample(transaction, register_wh)
    charger.stop(transaction, 1_004_000)
    assert rig.bill() == (4, False)


def test_a_queue_that_comes_after_a_long_power_cut_does_not_make_the_next_car_the_old_one():
    charger = (rig := Rig("2.0.1", pricing=FEE)).call_car()
    transaction = charger.charge()
    charger.drop(2400)
    charger.connect().boot().status("Occupied")
    queued = {"info": {"chargingState": "Charging"}, "at": rig.now(2410)}
    charger.event(transaction, "Updated", "MeterValuePeriodic", 1_002_000, **queued)
    charger.stop(transaction, 1_002_100)
    stay_connected(rig, charger, 900)
    assert rig.state() == "occupied"
    charger.status("Available")
    assert rig.all("adjustment") == []


def test_a_call_that_was_taken_back_does_not_keep_an_empty_port_preparing(version):
    charger = (rig := Rig(version)).call_car()
    charger.drop(10)
    charger.heard.clear()
    charger.connect().status("Preparing")
    for _ in range(10):
        rig.wait(20)
        charger.call("Heartbeat")
    assert len(charger.starts()) == 1


def test_a_charge_that_outlives_a_restart_after_a_long_outage_goes_on():
    charger = (rig := Rig("2.0.1")).call_car()
    transaction = charger.charge()
    charger.sample(transaction, 1_001_000)
    charger.drop(700)
    charger.connect().boot().status("Occupied")
    charger.charging(transaction)
    for meter_wh in (1_002_000, 1_003_000):
        stay_connected(rig, charger, 300)
        charger.sample(transaction, meter_wh)
    charger.stop(transaction, 1_003_000)
    assert (rig.bill(), charger.stops()) == ((3, False), [])


def test_a_cards_refused_charge_is_no_idle_time(version):
    charger = (rig := Rig(version, {"walk_up": "card"}, pricing=FEE)).charger(1)
    charger.stop(charger.charge(tag=CARD), 1_004_000)
    charger.status("Finishing")
    rig.wait(10)
    rig.host.kill()
    transaction, _ = charger.start(CARD, 1_004_000)
    rig.host.start()
    charger.charging(transaction)
    stay_connected(rig, charger, 1200)
    charger.status("Available")
    charger.stop(transaction, 1_008_000)
    assert sum({each["id"]: each["energy_kwh"] for each in rig.all("receipt")}.values()) == 8
    assert sum(each["amount"] for each in rig.all("adjustment")) <= 0.02  # for the first ten seconds
