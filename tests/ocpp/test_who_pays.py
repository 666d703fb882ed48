"""Cards and walk-ups: each car's energy goes on its own driver's bill, and on nobody else's."""

import pytest

from tests.ocpp.rig import CARD, OTHER_CARD, STOPPED_CLOCK, Rig

ONE_A_DAY = {"pin": {"sub_processes": 1, "spacing_s": 86_400}}


def cut_off(version, walk_up, *free):
    """A walk-up has had 2 kWh at connector 1, when that faults."""
    rig = Rig(version, {"walk_up": walk_up})
    charger = rig.charger(*free)
    transaction = charger.charge(tag=CARD if walk_up == "card" else None)
    charger.sample(transaction, 1_002_000)
    charger.status("Faulted")
    charger.stop(transaction, 1_002_000, reason="Other")
    charger.heard.clear()
    return rig, charger


@pytest.mark.parametrize("walk_up", ["card", "plug"])
def test_a_walk_up_resumes_while_its_cable_is_in(version, walk_up):
    rig, charger = cut_off(version, walk_up, 1, 2)
    transaction = charger.charge(1_002_000)
    charger.sample(transaction, 1_010_000)
    assert charger.stops() == [transaction]
    charger.stop(transaction, 1_010_000)
    assert (rig.bills(), charger.starts(2)) == ([("van-1" if walk_up == "card" else "port1", 10)], [])


@pytest.mark.parametrize("free", [(1,), (1, 2)])
@pytest.mark.parametrize("is_killed", [False, True])
def test_unplugging_ends_a_cards_visit(version, free, is_killed):
    rig, charger = cut_off(version, "card", *free)
    charger.status("Preparing")
    (tag,) = charger.starts()
    if is_killed:
        rig.restart_bridge(charger)
    charger.status("Available")
    charger.heard.clear()
    charger.status("Preparing")
    rig.wait(60)
    assert (rig.bills(), charger.starts(), charger.start(tag)[1]) == ([("van-1", 2)], [], "Invalid")


def test_after_a_long_fault_the_car_may_be_another(version):
    rig, charger = cut_off(version, "card", 1)
    rig.wait(1800)
    charger.status("Preparing")
    rig.wait(60)
    assert (rig.bills(), charger.starts()) == ([("van-1", 2)], [])


@pytest.mark.parametrize("is_unplugging_seen", [False, True])
def test_a_cards_visit_starts_elsewhere_only_with_that_card(version, is_unplugging_seen):
    rig, charger = cut_off(version, "card", 1, 2)
    visit = rig.assigned(2)
    if is_unplugging_seen:
        charger.status("Available")
    charger.status("Preparing", 2)
    rig.wait(30)
    assert (charger.starts(2), charger.start(OTHER_CARD, connector=2)[1]) == ([], "Invalid")
    charger.stop(charger.charge(connector=2, tag=CARD), 1_008_000)
    assert rig.receipt(visit, "energy_kwh", "port") == (10, 2)


def test_a_plug_visit_never_moves(version):
    rig, charger = cut_off(version, "plug", 1, 2)
    charger.stop(charger.charge(connector=2), 1_005_000)
    rig.wait(300)
    charger.status("Available")
    assert rig.bills() == [("port2", 5), ("port1", 2)]


@pytest.mark.parametrize("admission", [{"policy": "qba"}, ONE_A_DAY])
@pytest.mark.parametrize("first", [None, "Available", "Preparing"])
@pytest.mark.parametrize("at", [None, STOPPED_CLOCK])
def test_what_a_card_took_offline_is_billed_whatever_the_gate_or_the_queue_say(version, admission, first, at):
    charger = (rig := Rig(version, {"walk_up": "card"}, admission=admission)).call_car()
    charger.drop(200)
    charger.connect()
    if first:
        charger.status(first)
    for meter_wh, card in [(1_000_000, CARD), (1_020_000, OTHER_CARD)]:
        transaction, verdict = charger.start(card, meter_wh, at=at or rig.now(100))
        assert verdict == "Accepted" or (at and (first or card == OTHER_CARD))
        charger.stop(transaction, meter_wh + 20_000, at=at or rig.now(50))
    rig.wait(5)
    assert (rig.bills(), rig.last("receipt")["estimated"]) == ([("van-1", 20), ("van-2", 20)], False)


@pytest.mark.parametrize("is_admitted", [True, False])
def test_a_charge_that_began_offline_and_goes_on_passes_the_gate_then(version, is_admitted):
    charger = (rig := Rig(version, {"walk_up": "card"}, admission=ONE_A_DAY)).charger(1, 2)
    if not is_admitted:
        rig.arrive("first", port=2)
    charger.drop(200)
    transaction, _ = charger.connect().start(CARD, at=rig.now(100))
    charger.status("Preparing")
    charger.charging(transaction)
    charger.sample(transaction, 1_004_000)
    rig.wait(15)
    assert charger.stops() == [transaction] * (not is_admitted)
    charger.sample(transaction, 1_010_000)
    assert charger.stops() == [transaction]
    charger.stop(transaction, 1_010_100)
    assert (rig.bills(), charger.starts()) == ([("van-1", 10.1)], [])


def test_what_was_taken_is_billed_once_through_the_loss_of_everything(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    rig.host.kill()
    charger.drop(60)
    charger.stop(charger.connect().start(CARD)[0], 1_007_000)
    rig.restart_bridge()
    rig.host.start()
    rig.wait(30)
    rig.restart_bridge()
    rig.wait(30)
    assert rig.bills() == [("van-1", 7)]


def test_a_strangers_offline_charge_is_alerted(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    charger.drop(60)
    transaction, verdict = charger.connect().start("DEADBEEF")
    charger.stop(transaction, 1_007_000)
    assert (verdict, rig.bills(), rig.troubles()) == ("Invalid", [], {"unassigned_charging": 1})


def test_the_same_start_after_the_first_has_ended_is_a_second_visit(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    for energy_wh in (3000, 4000):
        charger.status("Preparing")
        transaction, verdict = charger.start(CARD, 0, at=STOPPED_CLOCK)
        assert verdict == "Accepted"
        charger.stop(transaction, energy_wh, at=STOPPED_CLOCK)
    assert rig.bills() == [("van-1", 3), ("van-1", 4)]


def test_a_driver_who_plugs_in_and_then_shows_a_card_is_billed_to_the_card(version):
    charger = (rig := Rig(version, {"walk_up": "plug", "card_wait_s": 20}, admission=ONE_A_DAY)).charger(1)
    charger.status("Preparing")
    rig.wait(15)
    charger.stop(charger.charge(tag=CARD), 1_006_000)
    assert (rig.bills(), charger.starts()) == ([("van-1", 6)], [])


def test_no_start_is_sent_while_a_cards_own_waits_and_the_other_connector_is_not_held_up():
    charger = (rig := Rig(ocpp={"walk_up": "card"})).charger(1, 2)
    charger.status("Preparing")
    rig.host.engine.publisher.mqtt.close()  # the daemon hears nothing for now, and leaves no will
    start = charger.send("StartTransaction", connectorId=1, idTag=CARD, meterStart=0, timestamp=rig.now())
    assert charger.send("Heartbeat") in charger.results and start not in charger.results
    rig.host.engine.disconnected()
    rig.host.connect()
    rig.wait(2)
    assert (charger.results[start][2]["idTagInfo"]["status"], charger.starts()) == ("Accepted", [])


def test_a_card_that_must_wait_is_told_at_once_and_started_in_its_turn(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger()
    charger.status("Preparing")
    rig.arrive("ahead")
    asked_s = rig.host.timeline.now_s
    transaction, verdict = charger.start(CARD)
    assert (verdict, rig.host.timeline.now_s) == ("Invalid", asked_s)
    charger.stop(transaction, 1_000_000)
    rig.wait(310)
    charger.stop(charger.charge(), 1_004_000)
    assert rig.bills() == [("van-1", 4)]


def test_an_unknown_card_is_logged_with_its_line_of_settings(version, caplog):
    card = f"C0FFEE{len(version)}"
    assert Rig(version, {"walk_up": "card"}).charger(1).start(card)[1] == "Invalid"
    assert f'add under ocpp.cards:  NAME: "{card}"' in caplog.text


def test_a_refusal_stands_and_a_no_shows_car_is_no_walk_up(version):
    charger = (rig := Rig(version, {"walk_up": "plug"}, admission=ONE_A_DAY)).call_car()
    charger.status("Preparing")
    charger.status("Preparing", 2)
    rig.wait(400)
    charger.status("Preparing", 2)
    assert [each["reason"] for each in rig.all("decision")] == ["admitted", "gate"]
    assert rig.receipt("a", "outcome") == ("no_show",)


def card_at_2_kwh(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    charger.sample(transaction := charger.charge(tag=CARD), 1_002_000)
    return rig, charger, transaction


def test_a_car_at_the_other_plug_is_never_started_on_a_cut_off_cars_card():
    rig, charger, transaction = card_at_2_kwh("2.0.1")
    charger.status("Faulted")
    charger.stop(transaction, 1_002_000, reason="Other")
    charger.status("Preparing", plug=2)
    for _ in range(140):
        rig.wait(30)
        charger.call("Heartbeat")
    assert (rig.bills(), charger.starts()) == ([("van-1", 2)], [])


@pytest.mark.parametrize("sign", ["the stop's reason", "a long outage"])
def test_other_signs_that_a_cut_off_car_has_gone(version, sign):
    rig, charger, transaction = card_at_2_kwh(version)
    charger.status("Faulted")
    charger.stop(transaction, 1_002_000, reason="EVDisconnected" if sign == "the stop's reason" else "Other")
    charger.status("Preparing")
    if sign == "a long outage":
        charger.drop(1800)
        charger.heard.clear()
        charger.connect().call("Heartbeat")
    rig.wait(30)
    assert (rig.bills(), charger.starts()) == ([("van-1", 2)], [])


@pytest.mark.parametrize(("card", "name"), [(CARD, "van-1"), (OTHER_CARD, "van-2")])
def test_a_card_that_goes_on_in_a_stopped_transaction_has_a_visit_of_its_own(card, name):
    rig, charger, transaction = card_at_2_kwh("2.0.1")
    charger.event(transaction, "Updated", "StopAuthorized", tag=CARD, info={"chargingState": "EVConnected"})
    assert charger.event(transaction, "Updated", "Authorized", tag=card) == "Accepted"
    charger.sample(transaction, 1_012_000)
    assert charger.stops() == [transaction]
    charger.stop(transaction, 1_012_000)
    assert rig.bills() == [("van-1", 2), (name, 10)]


def test_a_strangers_charge_between_two_of_a_card_whose_first_stop_is_lost():
    rig, charger, _ = card_at_2_kwh("1.6")
    charger.drop(3000)
    other, _ = charger.connect().start("DEADBEEF", 1_002_000, at=rig.now(2500))
    charger.stop(other, 1_020_000, at=rig.now(1000))
    charger.stop(charger.start(CARD, 1_020_000, at=rig.now(500))[0], 1_023_000, at=rig.now(100))
    charger.status("Available")
    rig.wait(200)
    assert sorted(rig.bills()) == [("van-1", 2), ("van-1", 3)]


def test_an_offline_charge_that_is_sent_twice_is_billed_once(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    charger.drop(3600)
    began, ended = rig.now(3000), rig.now(1000)
    for _ in range(2):
        charger.connect().boot()
        if version == "1.6":
            transaction, _ = charger.start(CARD, at=began)
        else:
            charger.numbers.clear()
            charger.event(transaction := "t", "Started", "Authorized", 1_000_000, tag=CARD, evse=1, at=began)
        charger.stop(transaction, 1_020_000, at=ended)
        charger.drop(30)
    assert rig.bills() == [("van-1", 20)]


def test_a_refused_card_is_not_cached_as_valid_by_its_stop():
    charger = Rig("1.6", {"walk_up": "card"}).charger(1)
    transaction, _ = charger.start("DEADBEEF")
    assert charger.stop(transaction, 1_000_000, idTag="DEADBEEF") == {"idTagInfo": {"status": "Invalid"}}


def test_a_cards_visit_that_the_bridge_has_forgotten_starts_for_nobody(version):
    charger = (rig := Rig(version, {"walk_up": "card"})).charger(1)
    rig.arrive("van-1-0123456789")
    charger.status("Preparing")
    assert (rig.assigned(1), charger.starts()) == ("van-1-0123456789", [])


def test_a_held_call_starts_only_at_its_drivers_word(version):
    charger = (rig := Rig(version)).charger(1)
    rig.arrive("a", confirm=True)
    charger.status("Preparing")
    rig.restart_bridge(charger)
    rig.wait(60)
    assert not charger.starts()
    rig.send("start", {"id": "a"})
    charger.stop(charger.charge(), 1_003_000)
    assert rig.bill() == (3, False)


def test_a_card_fills_up_on_its_account_and_pays_for_standing_full(version):
    pricing = {"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 0.1}}
    charger = (rig := Rig(version, {"walk_up": "card", "walk_up_energy": "full"}, pricing=pricing)).charger(1)
    transaction = charger.charge(tag=CARD)
    for minute in range(1, 41):
        rig.wait(60)
        charger.sample(transaction, 1_000_000 + 1000 * min(minute, 30))
    charger.stop(transaction, 1_030_000)
    charger.status("Available")
    assert [rig.last("receipt")[key] for key in ("account", "energy_kwh")] == ["van-1", 30]
    assert (rig.last("adjustment")["amount"], charger.stops()) == (1, [])
