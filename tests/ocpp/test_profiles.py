"""Charging profiles. What a limit comes to is read from the simulated charger, and not from the frames."""

import math

import pytest
from msgspec import ValidationError, convert
from msgspec.structs import replace

from sim_harness.chaos.ocpp_profiles import REGISTER
from stationd.settings.ocpp import Charger
from tests.ocpp.rig import CARD, START, STOP
from tests.ocpp.smart import CLEAR, SET, BridgeAlone

ONLY_DEFAULT = {"purposes": ("TxDefaultProfile",)}


def restart_with(rig, charger, **station):
    rig.host.settings = replace(rig.host.settings, station=replace(rig.host.settings.station, **station))
    rig.restart_bridge(charger)
    rig.wait(3)


# 20 kW is 28.99 A on three phases, and 86.96 A on one.
@pytest.mark.parametrize(
    ("habits", "own", "default_kw", "limit_kw"),
    [
        ({"units": ("W",)}, {}, 4.2, 20),
        ({"units": ("A",)}, {}, 4.14, 19.32),
        ({"units": ("A",), "tells_settings": False, "top_level": 0}, {}, 4.14, 19.32),
        ({"units": ("A", "W"), "phases": 1}, {"rate_unit": "amperes", "phases": 1}, 4.14, 19.78),
        ({"kinds": ("Absolute",)}, {"default_power_kw": 11}, 11, 20),
        (ONLY_DEFAULT, {}, 4.2, 20),
    ],
)
def test_a_charge_follows_its_grant_and_pauses_without_a_limit_of_0(
    version, habits, own, default_kw, limit_kw
):
    rig = BridgeAlone(version, **own)
    charger = rig.smart_charger(ends_at_zero=True, **habits)
    assert charger.limit_kw(1) == charger.limit_kw(2) == default_kw and rig.limit_kw() is None
    rig.grant(0)
    rig.wait(3)
    assert (charger.starts(), charger.limit_kw(), rig.limit_kw()) == ([], 0, 0)
    rig.grant(20)
    assert (charger.limit_kw(), rig.limit_kw()) == (default_kw, limit_kw)
    transaction = charger.charge()
    assert charger.limit_kw() == rig.limit_kw() == limit_kw
    rig.grant(0)
    assert charger.limit_kw() == rig.limit_kw() == 0 and not charger.smart.must_end
    rig.grant(20)
    assert charger.limit_kw() == rig.limit_kw() == limit_kw
    charger.stop(transaction, 1_005_000)
    rig.grant(None, None)
    assert charger.limit_kw() == default_kw and rig.oddities() == ""


@pytest.mark.parametrize(
    ("station", "default_kw"), [({"max_power_kw": 9}, 3), ({"equipment": {1: {"min_power_kw": 10}}}, 10)]
)
def test_the_safe_default_is_the_minimum_within_an_even_share(station, default_kw):
    assert BridgeAlone(station=station).smart_charger().limit_kw() == default_kw


def test_a_start_waits_for_the_default_to_come_down_to_its_grant():
    rig = BridgeAlone()
    charger = rig.smart_charger()
    charger.late_s = 5
    rig.grant(2)
    assert (charger.starts(), rig.limit_kw()) == ([], 4.2)
    rig.wait(6)
    assert (len(charger.starts()), rig.limit_kw()) == (1, 2)


def test_an_unanswered_raise_counts_and_a_late_answer_confirms(version):
    rig = BridgeAlone(version)
    charger, _ = rig.charging(20)
    charger.late_s = 20
    rig.grant(40)
    rig.wait(1)
    rig.grant(10)
    rig.wait(24)
    assert rig.limit_kw() == 40
    rig.wait(6)  # the lowering went out after 8 s
    assert rig.limit_kw() == 10


def test_a_lowering_is_repeated_until_accepted_and_is_an_oddity_meanwhile(caplog):
    rig = BridgeAlone()
    charger, _ = rig.charging(20)
    charger.answer([SET, CLEAR], None)
    rig.grant(10)
    rig.wait(75)
    assert rig.limit_kw() == 20 and "does not confirm" in rig.oddities() and "allowed 10 kW" in caplog.text
    del charger.answers[SET]
    rig.wait(60)
    assert rig.limit_kw() == charger.limit_kw() == 10


def test_a_profile_that_cannot_be_replaced_is_cleared_in_favour_of_the_default(version):
    rig = BridgeAlone(version)
    charger, _ = rig.charging(40)
    charger.smart.habits.purposes = ("TxDefaultProfile",)
    charger.answer([CLEAR], None)
    rig.grant(10)
    assert rig.limit_kw() == charger.limit_kw() == 40
    del charger.answers[CLEAR]
    rig.wait(40)
    assert rig.limit_kw() == charger.limit_kw() == 10


def test_a_rejected_pause_is_reported_as_the_minimum():
    rig = BridgeAlone()
    charger, _ = rig.charging(units=("A",), rejects_below_kw=4)
    rig.grant(0)
    assert rig.limit_kw() == charger.limit_kw() == 4.14


@pytest.mark.parametrize("answer", [{"status": "Rejected"}, None])
def test_a_charger_with_no_smart_charging_charges_and_claims_nothing(answer):
    rig = BridgeAlone()
    charger = rig.smart_charger(answers={SET: answer}, tells_settings=False)
    rig.grant(20)
    rig.wait(65)
    charger.charge()
    assert rig.state() == "charging" and "does not confirm" in rig.oddities()
    assert not any("limit_kw" in each for each in rig.all("port/1/status"))


@pytest.mark.parametrize("habits", [{}, ONLY_DEFAULT])
def test_nothing_is_claimed_after_a_restart_or_a_boot_until_it_is_set_again(version, habits):
    rig = BridgeAlone(version)
    charger, transaction = rig.charging(forgets_at_boot=True, **habits)
    charger.late_s = 4
    rig.restart_bridge(charger)
    rig.wait(3)
    assert (rig.state(), rig.limit_kw()) == ("charging", None)
    rig.wait(40)
    assert rig.limit_kw() == charger.limit_kw() == 20
    charger.smart.on_boot()
    charger.boot().status("Preparing")
    charger.charging(transaction)
    assert rig.limit_kw() is None
    rig.wait(40)
    assert (rig.limit_kw(), charger.limit_kw(1), charger.limit_kw(2)) == (20, 20, 4.2)


def test_a_stop_goes_first_then_a_lowering_and_then_a_start():
    rig = BridgeAlone()
    charger, transaction = rig.charging(40)
    charger.status("Preparing", 2)
    charger.late_s = 2
    rig.grant(30)
    charger.heard.clear()
    rig.grant(20, "b", port=2)
    rig.grant(10)
    charger.sample(transaction, 1_010_000)
    rig.wait(7)
    first, second, third = (action for action, _ in charger.heard[:3])
    assert first in STOP and second == SET and third in START


def test_a_fault_pauses_a_charge_that_might_go_on_by_itself(version):
    rig = BridgeAlone(version)
    charger, _ = rig.charging(40)
    charger.status("Faulted")
    assert charger.limit_kw() == 0


def test_a_charge_whose_stop_never_came_gets_no_power_until_its_car_has_gone():
    rig = BridgeAlone()
    charger, _ = rig.charging(40)
    charger.status("Finishing")
    rig.grant(None, None)
    rig.wait(140)
    assert rig.state() != "charging" and charger.limit_kw() == 0
    charger.status("Available")
    assert charger.limit_kw() == 4.2


def test_a_transaction_that_was_given_up_but_goes_on_is_stopped_and_not_left_paused(version):
    rig = BridgeAlone(version)
    charger, transaction = rig.charging(40)
    charger.boot().status("Preparing")
    rig.wait(140)
    assert charger.stops() == []
    charger.draw(transaction, 0)
    assert charger.stops() == [transaction]


def test_a_charge_is_paused_before_its_lost_stop_frees_its_power():
    rig = BridgeAlone()
    charger, _ = rig.charging(40)
    charger.status("Finishing")
    charger.late_s = 7
    rig.wait(160)
    statuses = rig.all("port/1/status")
    before_the_end = statuses[[each["state"] for each in statuses].index("finished") - 1]
    assert before_the_end["limit_kw"] == 0


def test_a_call_that_was_withdrawn_in_an_outage_is_not_resumed():
    rig = BridgeAlone()
    charger = rig.smart_charger()
    rig.grant(20)
    charger.status("Preparing")
    charger.drop()
    rig.grant(None, None)
    charger.heard.clear()
    charger.connect().status("Preparing")
    rig.wait(60)
    assert charger.starts() == []
    rig.grant(20)
    assert len(charger.starts()) == 1


@pytest.mark.parametrize(("old_kw", "at_once_kw"), [(50, 20), (10, 10)])
def test_an_assignment_that_may_be_stale_lowers_at_once_and_raises_later(old_kw, at_once_kw):
    rig = BridgeAlone()
    charger, _ = rig.charging(20)
    rig.host.broker.restart(forget=True)
    rig.host.settle()
    rig.grant(old_kw)
    rig.wait(30)
    rig.send("availability", b"online")
    rig.wait(5)
    assert charger.limit_kw() == at_once_kw
    rig.wait(15)
    assert charger.limit_kw() == old_kw


@pytest.mark.parametrize("habits", [{}, ONLY_DEFAULT])
def test_a_new_bridge_leaves_a_limit_alone_until_the_daemon_could_correct_the_broker(habits):
    rig = BridgeAlone()
    charger, _ = rig.charging(20, **habits)
    rig.bridge.kill()
    rig.send("availability", b"offline", retain=True)
    rig.grant(50)
    rig.restart_bridge(charger)
    rig.wait(30)
    assert charger.limit_kw() == 20
    rig.send("availability", b"online")
    rig.grant(25)
    assert charger.limit_kw() == 25


@pytest.mark.parametrize(("ocpp", "kept_kw"), [({}, None), ({"walk_up": "card"}, 4.2)])
def test_an_offline_port_keeps_its_default_if_a_card_could_start(ocpp, kept_kw):
    rig = BridgeAlone(ocpp=ocpp)
    charger = rig.smart_charger()
    charger.drop()
    assert (rig.state(), rig.limit_kw()) == ("offline", kept_kw)
    charger.connect().status("Available")
    rig.bridge.kill()
    rig.wait(1)
    assert (rig.state(), rig.limit_kw()) == ("offline", kept_kw)


def test_a_card_that_began_out_of_reach_waits_for_its_power(version):
    rig = BridgeAlone(version, ocpp={"walk_up": "card"})
    charger = rig.smart_charger()
    rig.grant(None, None)
    charger.drop(100)
    charger.connect().start(CARD, at=rig.now(50))
    assert charger.limit_kw() == rig.limit_kw() == 0


def test_profiles_are_cleared_once_when_the_limit_leaves_the_settings(version):
    rig = BridgeAlone(version)
    charger, _ = rig.charging()
    rig.grant(None)
    restart_with(rig, charger, max_power_kw=None)
    assert charger.smart.profiles == {} and rig.power() == (None, None)
    charger.heard.clear()
    restart_with(rig, charger)
    assert not charger.calls(SET, CLEAR, "GetConfiguration", "GetVariables")


def test_the_bridge_follows_a_daemon_that_has_reloaded_its_settings():
    rig = BridgeAlone(station={"max_power_kw": None})
    charger, _ = rig.charging(None)
    assert not charger.calls(SET, CLEAR, "GetConfiguration", "GetVariables")
    rig.grant(20)
    assert charger.limit_kw() == 20
    rig.grant(None)
    rig.wait(5)
    assert charger.limit_kw() == 20
    rig.wait(15)
    assert charger.limit_kw() == math.inf


def test_a_long_pause_is_neither_an_end_nor_a_missing_meter_nor_idling(version):
    rig = BridgeAlone(version, ocpp={"heartbeat_s": 3600})
    charger, _ = rig.charging()
    rig.grant(0)
    rig.wait(900)  # it goes on saying Charging
    status = rig.last("port/1/status")
    assert (status["state"], status["paused"], charger.stops()) == ("charging", True, [])
    rig.grant(20)
    rig.wait(40)
    assert "paused" not in rig.last("port/1/status")
    assert not any("unmetered" in each for each in rig.all("port/1/status"))


@pytest.mark.parametrize(
    ("habits", "sampled"),
    [
        ({}, [REGISTER, "SoC", "Power.Active.Import"]),
        ({"measurands": (REGISTER, "SoC", "Current.Import")}, [REGISTER, "SoC", "Current.Import"]),
        ({"tells_settings": False}, [REGISTER, "SoC"]),
    ],
)
def test_power_is_added_to_the_chargers_own_measurands(version, habits, sampled):
    assert BridgeAlone(version).smart_charger(**habits).smart.sampled == sampled


def test_the_draw_is_never_from_before_the_present_limit(version):
    rig = BridgeAlone(version)
    charger, transaction = rig.charging(20)
    charger.draw(transaction, 18)
    assert rig.power() == (20, 18)
    charger.late_s = 7
    rig.grant(30)
    for _ in range(2):  # before the answer, and just behind it
        rig.wait(5.5)
        charger.draw(transaction, 18)
        assert rig.power() == (30, None)
    rig.wait(5)
    charger.draw(transaction, 29)
    assert rig.power() == (30, 29)
    if version == "1.6":
        charger.status("SuspendedEV")
    else:
        charger.event(transaction, "Updated", "ChargingStateChanged", info={"chargingState": "SuspendedEV"})
    assert rig.power() == (30, 0)


def value(measurand, number, **more):
    return {"measurand": measurand, "value": number, **more}


LINES = ("L1", "L2", "L3")


@pytest.mark.parametrize(
    ("values", "power_kw"),
    [
        ([value("Power.Active.Import", 7400)], 7.4),
        ([value("Power.Active.Import", 74, unitOfMeasure={"unit": "W", "multiplier": 2})], 7.4),
        ([value("Power.Active.Import", 2000, phase=f"{line}-N") for line in LINES], 6),
        ([value("Power.Active.Import", 2000, phase="L1"), value("Power.Active.Import", 5000)], 5),
        ([value("Current.Import", 10, phase=line) for line in (*LINES, "N")], 6.9),
        ([value("Current.Import", 10, phase="L1"), value("Voltage", 240, phase="L1-N")], 2.4),
        ([value("Current.Import", 40), value("Voltage", 400)], 16),
        ([value("Current.Import", 40), value("Power.Offered", 9000)], None),
    ],
)
def test_the_draw_is_read_from_power_or_current(values, power_kw):
    rig = BridgeAlone("2.0.1")
    charger, transaction = rig.charging()
    charger.sample(transaction, 1_000_100, *values)
    assert rig.power() == (20, power_kw)


@pytest.mark.parametrize(("step_wh", "first_s"), [(1, 60), (100, 400)])
def test_the_draw_is_worked_out_from_energy_once_the_meters_steps_allow(step_wh, first_s):
    rig = BridgeAlone()
    charger, transaction = rig.charging()
    found = {}
    for time_s in range(0, 460, 20):  # at 18.18 kW
        charger.sample(transaction, 1_000_000 + int(5.05 * time_s) // step_wh * step_wh)
        found[time_s] = rig.power()[1]
        rig.wait(20)
    known = {time_s: each for time_s, each in found.items() if each is not None}
    assert min(known) == first_s and all(each == pytest.approx(18.18, rel=0.05) for each in known.values())


@pytest.mark.parametrize(("power_kw", "is_odd"), [(18, False), (45, True)])
def test_energy_shows_an_ignored_limit_even_while_the_limit_moves(power_kw, is_odd):
    rig = BridgeAlone()
    charger, transaction = rig.charging(ignores=True)
    for turn in range(16):
        rig.grant(15 + 10 * (turn % 2))
        charger.sample(transaction, 1_000_001 + turn * power_kw * 10_000 // 3600)
        rig.wait(10)
    assert ("draws more" in rig.oddities()) == is_odd


def test_a_site_with_unlike_ports_and_no_limit_is_told_the_draw():
    rig = BridgeAlone(station={"max_power_kw": None, "equipment": {1: {"max_power_kw": 50}}})
    charger, transaction = rig.charging(None)
    charger.smart.sampled = [REGISTER, "Power.Active.Import"]
    charger.draw(transaction, 45)
    assert rig.power() == (None, 45) and not charger.smart.profiles


def test_a_leap_of_the_meter_is_no_draw():
    rig = BridgeAlone()
    charger, transaction = rig.charging()
    for meter_wh in (1_000_001, 1_000_301, 1_008_001):
        charger.sample(transaction, meter_wh)
        rig.wait(60)
    assert rig.power() == (20, 18)


@pytest.mark.parametrize(("power_kw", "is_odd"), [(21, False), (45, True)])
def test_a_limit_that_is_accepted_and_ignored_is_an_oddity(power_kw, is_odd):
    rig = BridgeAlone()
    charger, transaction = rig.charging(ignores=True)
    for _ in range(4):
        charger.draw(transaction, power_kw)
        rig.wait(21)
    assert rig.power() == (20, power_kw) and ("draws more" in rig.oddities()) == is_odd


@pytest.mark.parametrize(("equipment", "is_estimated"), [({}, False), ({1: {"max_power_kw": 22}}, True)])
def test_energy_that_the_ports_rating_cannot_explain_is_a_guess(equipment, is_estimated):
    rig = BridgeAlone(station={"max_power_kw": None, "equipment": equipment}, ocpp={"heartbeat_s": 3600})
    charger, transaction = rig.charging(None)
    rig.wait(900)
    charger.stop(transaction, 1_020_000)  # 80 kW
    assert rig.last("port/1/status", state="finished").get("estimated", False) == is_estimated


def test_the_voltage_between_phases_is_refused():
    with pytest.raises(ValidationError, match="phase to neutral"):
        convert({"connectors": {1: 1}, "volts": 400}, Charger)


def test_a_transactions_minimum_does_not_outrank_a_default_that_can_still_fall(version):
    rig = BridgeAlone(version, ocpp={"walk_up": "card"})
    charger = rig.smart_charger()
    rig.grant(None, None)
    take = charger.smart.answer

    def answer(action, payload):
        is_own_pause = "TxProfile" in str(payload) and "'limit': 1}" in str(payload)
        return {"status": "Rejected"} if is_own_pause else take(action, payload)

    charger.smart.answer = answer
    charger.drop(100)
    charger.connect().start(CARD, at=rig.now(50))
    rig.wait(60)
    assert charger.limit_kw() == 0
