"""What only 2.0.1 does: transactions that open at the plug, events in any order, and EVSEs with two plugs."""

from itertools import permutations

import pytest

from tests.ocpp.rig import CARD, START, Rig

CONNECTED, CHARGING = {"chargingState": "EVConnected"}, {"chargingState": "Charging"}
END = {"value": 1_010_200, "context": "Transaction.End"}


def plug_in(charger):
    charger.status("Occupied")
    charger.event("t", "Started", "CablePluggedIn", 1_000_000, evse=1, info=CONNECTED)


@pytest.mark.parametrize("names", ["token", "request"])
def test_a_transaction_that_opens_at_the_plug_and_ends_at_the_unplugging(names):
    charger = (rig := Rig("2.0.1")).call_car()
    plug_in(charger)
    assert rig.state() == "occupied"
    request = charger.calls(*START)[-1]
    tag = request["idToken"]["idToken"] if names == "token" else None
    charger.event("t", "Updated", "RemoteStart", tag=tag, info={"remoteStartId": request["remoteStartId"]})
    charger.charging("t")
    charger.sample("t", {"value": 10.101, "unitOfMeasure": {"unit": "kWh", "multiplier": 2}})
    charger.event("t", "Updated", "RemoteStop", info=CONNECTED)
    rig.wait(3600)
    assert (charger.stops(), rig.all("receipt")) == (["t"], [])
    charger.event("t", "Ended", "EVCommunicationLost", END, info={"chargingState": "Idle"})
    charger.status("Available")
    assert (rig.bill(), rig.state()) == ((10.2, False), "available")


@pytest.mark.parametrize("order", list(permutations(range(4))), ids=lambda order: "".join(map(str, order)))
@pytest.mark.parametrize("payer", ["call", "card"])
def test_events_in_any_order_and_twice_give_one_exact_bill(order, payer):
    rig = Rig("2.0.1", {"walk_up": "card"})
    charger = rig.call_car() if payer == "call" else rig.charger(1)
    tag = charger.starts()[0] if payer == "call" else CARD
    events = [
        (("Started", "CablePluggedIn", 1_000_000), {"evse": 1}),
        (("Updated", "Authorized"), {"tag": tag}),
        (("Updated", "MeterValuePeriodic", 1_004_000), {}),
        (("Ended", "EVDeparted", END), {}),
    ]
    for number in (*order, *order):
        charger.event("t", *events[number][0], seqNo=number, **events[number][1])
        rig.restart_bridge(charger) if number != 2 else None
    rig.wait(200)
    assert [(each["energy_kwh"], each["estimated"]) for each in rig.all("receipt") if each["energy_kwh"]] == [
        (10.2, False)
    ]
    assert not rig.troubles()


def test_a_late_sample_is_no_reset():
    charger = (rig := Rig("2.0.1")).call_car()
    transaction = charger.charge(0)
    for number, register_wh in [(5, 5000), (6, 6000), (3, 1000), (4, 2000)]:
        charger.event(transaction, "Updated", "MeterValuePeriodic", register_wh, seqNo=number)
    charger.stop(transaction, 7000)
    assert rig.bill() == (7, False)


def test_a_card_that_is_shown_before_the_cable_goes_in():
    charger = (rig := Rig("2.0.1", {"walk_up": "card"})).charger(1, 2)
    assert charger.event("t", "Started", "Authorized", tag=CARD) == "Accepted"
    charger.status("Occupied", 2)
    begin = {"value": 1_000_000, "context": "Transaction.Begin"}
    charger.event("t", "Updated", "CablePluggedIn", begin, evse=2, info=CHARGING)
    charger.event("t", "Ended", "StopAuthorized", END)
    assert (rig.bills(), rig.last("receipt")["port"], charger.starts(2)) == ([("van-1", 10.2)], 2, [])


def test_an_end_whose_start_is_lost_is_billed_as_estimated():
    charger = (rig := Rig("2.0.1")).call_car()
    charger.event("t", "Updated", "MeterValuePeriodic", 1_002_000, tag=charger.starts()[0], evse=1, seqNo=1)
    charger.event("t", "Ended", "EVDeparted", END, seqNo=2)
    rig.wait(80)
    assert rig.bill() == (8.2, True)


def test_one_transaction_goes_on_under_a_new_start_after_a_refused_token_and_after_a_fault():
    charger = (rig := Rig("2.0.1")).call_car()
    plug_in(charger)
    assert charger.event("t", "Updated", "Authorized", tag="A1:B2:C3:D4:E5:F6") == "Invalid"
    assert charger.event("t", "Updated", "RemoteStart", tag=charger.starts()[-1]) == "Accepted"
    charger.charging("t")
    charger.status("Faulted")
    charger.event("t", "Updated", "RemoteStop", 1_002_000, info=CONNECTED)
    charger.heard.clear()
    charger.status("Occupied")
    assert charger.event("t", "Updated", "RemoteStart", tag=charger.starts()[-1]) == "Accepted"
    charger.sample("t", 1_010_000)
    assert charger.stops() == ["t"]
    charger.event("t", "Ended", "EVDeparted", END)
    assert rig.bill() == (10.2, False)


def test_a_charge_with_no_token_is_alerted_and_a_mere_cable_is_not():
    charger = (rig := Rig("2.0.1")).charger(1)
    plug_in(charger)
    charger.event("t", "Ended", "EVDeparted", 1_000_000)
    charger.status("Available")
    rig.wait(100)
    assert not rig.troubles()
    charger.status("Occupied")
    charger.event("u", "Started", "ChargingStateChanged", 1_000_000, evse=1, info=CHARGING)
    rig.wait(5)
    assert rig.troubles() == {"unassigned_charging": 1}


def test_an_evse_with_two_plugs_is_one_port():
    charger = (rig := Rig("2.0.1")).charger(1)
    states = []
    for status, plug in [
        ("Faulted", 2),
        ("Available", 2),
        ("Occupied", 2),
        ("Unavailable", 1),
        ("Available", 1),
        ("Faulted", 2),
        ("Available", 2),
    ]:
        charger.status(status, plug=plug)
        states.append(rig.state())
    assert states == ["available"] * 2 + ["occupied"] * 3 + ["faulted", "available"]


def test_a_status_may_come_as_an_event():
    charger = (rig := Rig("2.0.1")).charger()
    component = {"name": "Connector", "evse": {"id": 2, "connectorId": 1}}
    event = {"component": component, "variable": {"name": "AvailabilityState"}, "actualValue": "Available"}
    charger.call("NotifyEvent", eventData=[event])
    assert rig.state(2) == "available"


def test_energy_before_the_token_is_alerted_and_not_its_holders():
    charger = (rig := Rig("2.0.1")).call_car()
    plug_in(charger)
    charger.event("t", "Updated", "RemoteStart", 1_004_000, tag=charger.starts()[-1])
    charger.stop("t", 1_007_000)
    assert (rig.bill(), rig.troubles()) == ((3, False), {"unassigned_charging": 1})


def test_a_charge_with_no_token_is_stopped():
    charger = (rig := Rig("2.0.1")).charger(1)
    plug_in(charger)
    charger.charging("t")
    charger.sample("t", 1_001_000)
    assert (charger.stops(), rig.troubles()) == (["t"], {"unassigned_charging": 1})


def test_an_id_that_is_used_again_with_a_meter_that_begins_at_0():
    charger = (rig := Rig("2.0.1", {"walk_up": "card"})).charger(1)
    for energy_wh in (3000, 5000):
        charger.numbers.clear()
        charger.event("1", "Started", "Authorized", 0, tag=CARD, evse=1)
        charger.stop("1", energy_wh)
        rig.wait(600)
    assert rig.bills() == [("van-1", 3), ("van-1", 5)]
