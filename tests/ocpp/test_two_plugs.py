"""A unit whose two plugs charge one at a time is one port."""

import pytest

from tests.ocpp.rig import CARD
from tests.ocpp.smart import SharedRig


def unit(version="1.6", limit_kw=None, **ocpp):
    chargers = {"CP1": {"connectors": {1: 1, 2: 1}}}
    rig = SharedRig(version, {"ports": 1, "max_power_kw": limit_kw}, {"chargers": chargers} | ocpp)
    return rig, rig.smart_charger(1, 2)


@pytest.mark.parametrize("twin_says", ["before", "after", "nothing"])
@pytest.mark.parametrize("plug", [1, 2])
def test_the_start_goes_to_the_plug_with_the_car_and_its_twin_is_no_fault(version, plug, twin_says, caplog):
    (rig, charger), twin = unit(version), 3 - plug
    rig.arrive("a", 10)
    rig.wait(30)
    steps = [("Unavailable", twin)] * (twin_says != "nothing") + [("Preparing", plug)]
    for step in reversed(steps) if twin_says == "after" else steps:
        charger.status(*step)
    transaction = charger.charge(connector=plug)
    assert rig.arrive("b")["wait_s"] > 0 and charger.starts(twin) == []
    charger.sample(transaction, 1_010_000, connector=plug)
    assert charger.stops() == [transaction]
    charger.stop(transaction, 1_010_000)
    charger.status("Finishing", plug)
    charger.status("Available", twin)
    assert (rig.bill(), rig.state()) == ((10, False), "finished")
    charger.status("Available", plug)
    charger.stop(charger.charge(500_000, twin), 503_000)
    assert (rig.bill("b"), rig.troubles(), caplog.text) == ((3, False), {}, "")


def test_the_port_works_while_one_plug_does():
    rig, charger = unit()
    charger.status("Faulted", 1)
    assert rig.state() == "available"
    charger.status("Faulted", 2)
    assert rig.state() == "faulted"


def test_a_second_car_at_the_twin_neither_ends_the_charge_nor_starts_on_its_bill():
    rig, charger = unit()
    rig.arrive("a", 10)
    charger.status("Preparing", 2)
    transaction = charger.charge(connector=2)
    charger.status("Preparing", 1)
    charger.sample(transaction, 1_004_000, connector=2)
    rig.restart_bridge(charger)
    rig.wait(5)
    assert (rig.state(), charger.stops()) == ("charging", [])
    charger.stop(transaction, 1_004_000)
    charger.status("Available", 2)
    rig.wait(30)
    assert (rig.bill(), rig.state(), charger.starts(1)) == ((4, False), "occupied", [])


@pytest.mark.parametrize("habits", [("TxDefaultProfile", "TxProfile"), ("TxDefaultProfile",)])
def test_limits_go_to_the_plug_in_use_and_both_have_a_safe_default(habits):
    rig, charger = unit(limit_kw=50, walk_up="card")
    charger.smart.habits.purposes = habits
    assert charger.limit_kw(1) == charger.limit_kw(2) == 4.2
    charger.charge(connector=2, tag=CARD)
    rig.wait(10)
    assert (charger.limit_kw(1), charger.limit_kw(2), rig.limit_kw()) == (4.2, 50, 50)


def test_the_idle_plugs_meter_is_not_the_cars():
    rig, charger = unit()
    rig.arrive("a", 10)
    charger.status("Preparing")
    transaction = charger.charge()
    for connector, meter_wh in [(1, 1_000_500), (2, 1_025_000), (1, 1_001_000)]:
        charger.sample(None, meter_wh, connector=connector)
    charger.stop(transaction, 1_001_000)
    assert (charger.stops(), rig.bill()) == ([], (1, False))


def test_the_next_car_is_started_at_the_other_plug_when_the_old_one_becomes_unavailable():
    rig, charger = unit()
    charger.status("Preparing", 1)
    rig.arrive("a", port=1)
    charger.stop(charger.charge(), 1_001_000)
    for step in [("Preparing", 1), ("Preparing", 2), ("Unavailable", 1)]:
        charger.status(*step)
    rig.arrive("b", port=1)
    rig.wait(3)
    assert len(charger.starts(2)) == 1


def test_a_plug_that_fails_under_a_car_gives_way_to_its_twin():
    rig, charger = unit()
    charger.status("Preparing")
    charger.status("Faulted")
    assert rig.state() == "faulted"
    for _ in range(7):
        rig.wait(20)
        charger.call("Heartbeat")
    assert rig.state() == "available"


@pytest.mark.parametrize("comes_s", [0, 160])
def test_a_visit_that_a_fault_cut_off_is_not_started_for_the_car_at_the_twin(version, comes_s):
    rig, charger = unit(version)
    rig.arrive("a", 30)
    charger.status("Preparing")
    transaction = charger.charge()
    if not comes_s:
        charger.status("Preparing", 2)
    charger.status("Faulted")
    charger.stop(transaction, 1_004_000, reason="Other")
    for elapsed_s in range(20, 400, 20):
        rig.wait(20)
        charger.status("Preparing", 2) if elapsed_s == comes_s else charger.call("Heartbeat")
    assert (charger.starts(2), rig.state()) == ([], "faulted")


def test_the_daemon_hears_that_a_car_has_gone_though_another_waits_at_the_twin():
    rig, charger = unit()
    charger.status("Preparing", 1)
    charger.status("Preparing", 2)
    charger.status("Available", 1)
    assert [each["state"] for each in rig.all("port/1/status")[-3:]] == ["occupied", "available", "occupied"]
