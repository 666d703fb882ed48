"""Chargers that fault, restart and refuse; and the commands that they are sent meanwhile."""

import pytest

from tests.ocpp.rig import START, STOP, Rig


def part_charged(version, **ocpp):
    charger = (rig := Rig(version, ocpp)).call_car()
    charger.sample(transaction := charger.charge(), 1_002_000)
    charger.heard.clear()
    return rig, charger, transaction


def finish(rig, charger):
    transaction = charger.charge(1_002_000)
    charger.sample(transaction, 1_009_999)
    assert transaction not in charger.stops()
    charger.sample(transaction, 1_010_000)
    assert transaction in charger.stops()
    charger.stop(transaction, 1_010_000)
    return rig.bill()


@pytest.mark.parametrize(
    "order", ["Faulted stop Preparing", "stop Faulted Preparing", "Faulted Preparing stop"]
)
def test_after_a_fault_comes_a_new_start_for_what_is_owed(version, order):
    rig, charger, transaction = part_charged(version)
    for step in order.split():
        charger.stop(transaction, 1_002_000, reason="Other") if step == "stop" else charger.status(step)
    assert finish(rig, charger) == (10, False)


def test_a_fault_that_the_daemon_missed_is_told_all_the_same(version):
    rig, charger, transaction = part_charged(version)
    rig.host.kill()
    charger.status("Faulted")
    charger.stop(transaction, 1_002_000)
    charger.status("Preparing")
    rig.host.start()
    rig.wait(10)
    assert finish(rig, charger) == (10, False)


def test_a_charger_that_starts_again_by_itself_after_a_fault_is_billed(version):
    rig, charger, transaction = part_charged(version)
    tag = rig.bridge.central.ports[0].connector.last.tag
    charger.status("Faulted")
    charger.stop(transaction, 1_002_000)
    charger.stop(charger.charge(1_002_000, tag=tag), 1_007_000)
    assert rig.bill() == (7, False)


def test_a_charge_that_resumes_by_itself_goes_on(version):
    rig, charger, transaction = part_charged(version)
    charger.answer(STOP, {"status": "Rejected"})
    charger.status("Faulted")
    charger.status("Preparing") if version == "2.0.1" else None
    charger.charging(transaction)
    charger.heard.clear()
    rig.wait(100)
    charger.stop(transaction, 1_006_000)
    assert (rig.bill(), charger.stops(), charger.starts()) == ((6, False), [], [])


@pytest.mark.parametrize(("away_s", "resumes"), [(30, True), (3000, False)])
def test_a_reboot_with_no_stop_gives_a_new_leg_unless_the_car_may_be_another(version, away_s, resumes):
    rig, charger, _ = part_charged(version)
    charger.drop(away_s)
    charger.connect().boot().status("Preparing")
    rig.wait(110)
    assert (rig.state(), charger.starts()) == ("charging", [])
    rig.wait(30)
    assert (finish(rig, charger) if resumes else rig.bill()) == (10 if resumes else 2, True)


def test_hours_away_do_not_count_against_a_stop(version):
    rig, charger, transaction = part_charged(version)
    charger.status("Available")
    charger.drop(5 * 3600)
    charger.connect()
    rig.wait(100)
    charger.stop(transaction, 1_003_000)
    assert (rig.bill(), rig.state()) == ((3, False), "available")


def test_a_stop_that_comes_after_its_bill_is_alerted(version):
    rig, charger, transaction = part_charged(version)
    charger.status("Available")
    rig.wait(140)
    charger.stop(transaction, 1_003_000)
    assert (rig.bill(), rig.troubles(), rig.state()) == ((2, True), {"late_energy": 1}, "available")


@pytest.mark.parametrize("before", ["Unavailable", "Faulted", "outage", "reboot"])
def test_plugging_in_is_an_arrival_also_after_trouble(version, before):
    charger = (rig := Rig(version, {"walk_up": "plug"})).charger(1)
    if before in ("outage", "reboot"):
        charger.stop(charger.charge(), 1_010_000)
        charger.status("Finishing")
        charger.drop(3600 if before == "outage" else 60)
        charger.connect().boot() if before == "reboot" else charger.connect()
    else:
        charger.status(before)
    rig.heard.clear()
    charger.status("Preparing")
    rig.wait(5)
    assert [each["admitted"] for each in rig.all("decision")] == [True]


def test_a_full_car_that_stays_is_no_arrival_after_the_bridge_restarts(version):
    charger = (rig := Rig(version, {"walk_up": "plug"})).charger(1)
    charger.stop(charger.charge(), 1_010_000)
    charger.status("Preparing")
    rig.wait(3600)
    rig.restart_bridge(charger)
    charger.status("Preparing")
    rig.wait(30)
    assert len(rig.all("decision")) == 1


@pytest.mark.parametrize(
    ("says", "state"), [("Available", "available"), ("Unavailable", "offline"), (None, "available")]
)
def test_connector_0_is_asked_again(version, says, state):
    charger = (rig := Rig(version)).charger(1)
    charger.status("Unavailable", 0)
    charger.drop(10)
    charger.heard.clear()
    charger.connect().status("Available")
    asked = {"requestedMessage": "StatusNotification"} | ({"connectorId": 0} if version == "1.6" else {})
    assert asked in charger.calls("TriggerMessage")
    if says:
        charger.status(says, 0)
    rig.wait(20)
    assert rig.state() == state


def test_a_driver_keeps_their_place_while_the_charger_rejects_every_start(version):
    charger = (rig := Rig(version)).charger(1)
    charger.status("Preparing", 2)
    charger.answer(START, {"status": "Rejected"})
    rig.arrive("a", 10), rig.arrive("b")
    charger.status("Preparing")
    rig.wait(3000)
    assert (rig.state(), rig.all("receipt"), rig.waiting()) == ("offline", [], ["a", "b"])
    charger.answer(START, {"status": "Accepted"})
    rig.wait(15)
    charger.stop(charger.charge(), 1_010_000)
    assert rig.bill() == (10, False)


def test_a_stop_goes_first_and_waits_at_most_10_s(version):
    rig, charger, transaction = part_charged(version)
    charger.answer(START, None)
    charger.status("Available", 2)
    rig.arrive("b")
    charger.sample(transaction, 1_010_000)
    assert (len(charger.starts(2)), charger.stops()) == (1, [])
    rig.wait(10)
    assert charger.stops() == [transaction]


def test_commands_are_repeated_until_they_take_effect(version):
    charger = (rig := Rig(version)).call_car()
    rig.wait(65)
    assert 3 <= len(charger.starts()) <= 4
    charger.sample(transaction := charger.charge(), 1_010_000)
    rig.wait(35)
    assert charger.stops() == [transaction] * 2
    charger.stop(transaction, 1_010_000)
    charger.heard.clear()
    rig.wait(40)
    assert not charger.calls(*START, *STOP)


def test_a_brokers_old_assignment_does_not_stop_a_charge(version):
    rig, charger, _ = part_charged(version)
    rig.restart_broker({"port/1/assignment": {"id": None}})
    rig.wait(60)
    assert not charger.stops()


def test_a_withdrawn_tag_is_refused_and_its_charge_is_stopped(version):
    charger = (rig := Rig(version)).call_car()
    rig.send("departure", {"id": "a"})
    charger.status("Preparing")
    transaction, verdict = charger.start(charger.starts()[0])
    charger.charging(transaction)
    assert (verdict, charger.stops(), rig.troubles()) == (
        "Invalid",
        [transaction],
        {"unassigned_charging": 1},
    )


def test_a_called_car_that_plugs_in_during_an_outage_is_served(version):
    charger = (rig := Rig(version, {"walk_up": "plug"})).call_car()
    charger.drop(900)
    charger.heard.clear()
    charger.connect().status("Preparing")
    rig.wait(10)
    charger.stop(charger.charge(), 1_010_000)
    assert (rig.bill(), len(rig.all("decision"))) == ((10, False), 1)


@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_stop_on_a_full_disk_is_refused_but_not_lost(is_repeated):
    rig, charger, transaction = part_charged("1.6")
    rig.host.kill()
    rig.bridge.central.store.connection.execute("PRAGMA query_only = ON")
    with pytest.raises(AssertionError, match="InternalError"):
        charger.stop(transaction, 1_003_000)
    rig.bridge.central.store.connection.execute("PRAGMA query_only = OFF")
    charger.stop(transaction, 1_003_000) if is_repeated else rig.wait(10)
    rig.bridge.kill()
    rig.host.broker.restart(forget=True)
    rig.listen()
    rig.bridge.start()
    rig.host.start()
    rig.wait(10)
    assert rig.bill() == (3, False)


@pytest.mark.parametrize("is_status_first", [False, True])
def test_a_car_that_stays_through_a_reboot_that_stops_it_goes_on(version, is_status_first):
    rig, charger, transaction = part_charged(version)
    charger.drop(60)
    charger.connect().boot()
    if is_status_first:
        charger.status("Preparing")
    charger.stop(transaction, 1_002_000, reason="PowerLoss")
    charger.status("Preparing")
    rig.wait(5)
    assert finish(rig, charger) == (10, False)
