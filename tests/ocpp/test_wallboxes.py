"""AC wallboxes with the faults that real ones have. What a car gets is read from the simulated charger."""

import json

import pytest

from sim_harness.chaos.ocpp_profiles import StoredProfile
from tests.ocpp.rig import START
from tests.ocpp.smart import CLEAR, SET, SharedRig

SOCKET = {"max_power_kw": 22}


class Garage(SharedRig):
    """Each socket has a charger of its own. Its cars take all that they may, and are sampled every 10 s."""

    def __init__(self, version, ports=1, **station):
        chargers = {f"CP{port}": {"connectors": {1: port}} for port in range(1, ports + 1)}
        usual = {"ports": ports, "max_power_kw": 22, "equipment": dict.fromkeys(range(1, ports + 1), SOCKET)}
        super().__init__(version, usual | station, {"chargers": chargers})
        self.cars = {}

    def box(self, port=1, left=(), **habits):
        charger = self.unconnected(f"CP{port}", **{"units": ("A",)} | habits)
        charger.smart.profiles |= dict(enumerate(left, 1))
        charger.connect().boot(1)
        self.wait(3)
        return charger

    def plug(self, charger, phases=3, energy_kwh=90):
        self.arrive(charger.name, energy_kwh)
        charger.status("Preparing")
        self.run(20)
        charger.smart.car_phases, charger.meter_wh, charger.said, charger.wants = (
            phases,
            1_000_000,
            "Charging",
            True,
        )
        self.cars[charger] = charger.charge()
        self.run(20)
        return charger

    def kw(self, charger):
        return round(min(charger.limit_kw(), 22.08) * charger.smart.car_phases / 3 * charger.wants, 2)

    def run(self, duration_s):
        for _ in range(0, duration_s, 10):
            self.wait(10)
            for charger, transaction in self.cars.items():
                state = (
                    "Charging"
                    if self.kw(charger)
                    else "SuspendedEV"
                    if charger.limit_kw()
                    else "SuspendedEVSE"
                )
                if state != charger.said and charger.said:
                    charger.said = state
                    charger.say(transaction, state)
                charger.meter_wh += round(self.kw(charger) / 0.36)
                charger.draw(transaction, self.kw(charger), charger.meter_wh)

    def limit(self, limit_kw, then_s=30):
        self.send("power_limit", {"limit_kw": limit_kw})
        self.run(then_s)


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


def test_a_sound_charger_causes_no_alert_through_a_pause_a_slow_car_and_a_full_one(version, caplog):
    charger = (rig := Garage(version)).plug(rig.box())
    rig.limit(0, 900)
    charger.wants = False
    rig.limit(None, 180)
    charger.wants = True
    rig.run(600)
    assert rig.kw(charger) == 21.39
    charger.wants = False
    rig.run(900)
    assert (warnings(caplog), rig.troubles()) == ([], {})
    assert {each.get("chargingProfileCriteria", each)["stackLevel"] for each in charger.calls(CLEAR)} == {3}


def test_an_ac_port_is_sent_amperes_wherever_it_takes_them(version):
    rig = Garage(version, 2, max_power_kw=15)
    chargers = [rig.plug(rig.box(port, units=("A", "W"), takes_watts_for_one_phase=True)) for port in (1, 2)]
    assert 14 < sum(map(rig.kw, chargers)) <= 15


def test_a_small_dc_port_is_still_sent_watts(version):
    rig = Garage(version, equipment={1: SOCKET | {"plugs": ["ccs"]}})
    assert '"chargingRateUnit": "A"' not in json.dumps(rig.plug(rig.box(units=("A", "W"))).calls(SET))


def test_three_one_phase_cars_each_get_the_whole_feed(version):
    lines = ["L1", "L2", "L3"]
    equipment = {port: SOCKET | {"phases": lines[port - 1 :] + lines[: port - 1]} for port in (1, 2, 3)}
    circuits = {"posts": {"ports": [1, 2, 3], "max_amps": 32}}
    rig = Garage(version, 3, max_power_kw=None, equipment=equipment, circuits=circuits)
    chargers = [rig.plug(rig.box(port), phases=1) for port in (1, 2, 3)]
    rig.run(60)
    assert ([*map(rig.kw, chargers)], rig.troubles()) == ([7.36] * 3, {})


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_profile_that_is_not_cleared_counts_until_a_lower_one_is_accepted(version, is_restarted):
    rig = Garage(version, 2)
    first, second = rig.plug(rig.box(keeps_what_is_cleared=True)), rig.box(2)
    first.smart.habits.purposes, first.wants = ("TxDefaultProfile",), False
    if is_restarted:
        rig.restart_bridge(first, second)
    rig.limit(7, 120)
    assert (
        first.limit_kw() == 21.39
        and rig.limit_kw() in (21.39, None)
        and "limit_unconfirmed" in rig.troubles()
    )


@pytest.mark.parametrize("answer", ["Accepted", "Rejected"])
def test_a_charger_that_cannot_replace_a_pause_is_steered_by_its_default(version, answer):
    charger = (rig := Garage(version)).plug(rig.box(stuck_when_paused=answer))
    for _ in range(2):
        rig.limit(0, 120)
        assert rig.kw(charger) == 0
        rig.limit(None, 150)
        assert rig.kw(charger) == 21.39
    assert "no_power" not in rig.troubles()


@pytest.mark.parametrize("tells_state", [True, False])
@pytest.mark.parametrize("answer", ["Accepted", "Rejected"])
def test_a_car_that_nothing_brings_back_is_alerted_within_five_minutes(version, answer, tells_state, caplog):
    charger = (rig := Garage(version)).plug(rig.box(stuck_when_paused=answer, keeps_what_is_cleared=True))
    charger.said = tells_state and charger.said
    rig.limit(0, 120)
    rig.limit(None, 300)
    assert rig.troubles().get("no_power") == 1 and "its car gets none" in " ".join(warnings(caplog))


@pytest.mark.parametrize(
    "left",
    [
        StoredProfile(1, "TxDefaultProfile", 3, 0),
        StoredProfile(0, "TxDefaultProfile", 3, 0),
        StoredProfile(1, "TxProfile", 3, 0),
        StoredProfile(0, "MaxProfile", 0, 0),
    ],
)
def test_an_earlier_operators_profile_of_nothing_is_cleared(version, left):
    maximum = "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile"
    left = left._replace(purpose=maximum) if left.purpose == "MaxProfile" else left
    charger = (rig := Garage(version)).plug(rig.box(left=[left]))
    rig.run(240)
    assert (rig.kw(charger), rig.troubles()) == (21.39, {})


@pytest.mark.parametrize("level", [0, 2, 3])
@pytest.mark.parametrize("connector", [0, 1])
def test_no_charge_starts_on_an_earlier_operators_32_amperes(version, level, connector):
    left = [StoredProfile(connector, "TxDefaultProfile", level, 22.08)]
    assert Garage(version).box(left=left, rejects_duplicates=True).limit_kw() == 4.14


def test_an_installers_maximum_is_left_alone(version):
    maximum = StoredProfile(
        0, "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile", 0, 11
    )
    charger = (rig := Garage(version)).plug(rig.box(left=[maximum], kinds=("Absolute",)))
    rig.run(600)
    assert rig.kw(charger) == 11


def test_a_limit_that_was_accepted_and_not_applied_is_sent_again(version):
    rig = Garage(version, 2)
    first, second = rig.plug(rig.box()), rig.box(2)
    first.smart.habits.drops = 1
    rig.plug(second)
    rig.run(30)
    assert sorted(map(rig.kw, (first, second))) == [10.35, 11.04] and rig.troubles() == {}


@pytest.mark.parametrize("limit_kw", [22, None])
def test_a_charge_that_outlasts_its_stop_is_paused_and_alerted(version, limit_kw, caplog):
    charger = (rig := Garage(version, max_power_kw=limit_kw)).plug(rig.box(), energy_kwh=0.2)
    rig.run(20)
    assert charger.stops()
    rig.run(110)
    assert rig.kw(charger) == 0 and rig.troubles() == {"stop_ignored": 1}
    assert "does not carry out a stop" in " ".join(warnings(caplog))
    charger.stop(rig.cars.pop(charger), charger.meter_wh)
    charger.status("Available")
    rig.run(30)
    assert rig.bill("CP1")[0] < 0.55 and charger.limit_kw() > 0


def test_a_slow_stop_is_no_alert(version, caplog):
    charger = (rig := Garage(version)).plug(rig.box(), energy_kwh=0.2)
    rig.run(50)
    charger.stop(rig.cars.pop(charger), charger.meter_wh)
    rig.run(200)
    assert charger.stops() and warnings(caplog) == []


def test_the_default_lets_a_car_begin_before_the_start_is_sent(version):
    charger = (rig := Garage(version, 4, max_power_kw=11)).box()
    assert charger.limit_kw() == 0
    rig.arrive("a")
    actions = [action for action, _ in charger.heard]
    assert charger.limit_kw() == 4.14 and actions[-1] in START


def test_its_profiles_outlast_a_power_cut_that_loses_the_top_level(version):
    charger = (rig := Garage(version, max_power_kw=7)).plug(rig.box(forgets_top_level=True))
    charger.smart.on_boot()
    assert rig.kw(charger) == 6.9


def test_preparing_because_of_a_start_brings_no_second_one_until_that_lapses(version):
    charger = (rig := Garage(version)).box()
    rig.arrive("a")
    charger.status("Preparing")
    for _ in range(3):
        rig.wait(20)
        charger.call("Heartbeat")
    assert len(charger.starts()) == 1
    charger.status("Available")
    rig.wait(1)
    assert len(charger.starts()) == 2


@pytest.mark.parametrize(
    "flaw", ["nan", "-nan", "NaN", "inf", "-Infinity", "", "007", "1.", "None", "'16'", "21,5", "1 000"]
)
def test_a_sample_beside_one_that_is_not_json_is_read(flaw):
    charger = (rig := Garage("1.6")).plug(rig.box())
    values = f'{{"measurand": "Temperature", "value":{flaw}}}, {{"value": "1000500"}}'
    moment = f'{{"timestamp": "{rig.now()}", "sampledValue": [{values}]}}'
    call = f'{{"connectorId": 1, "transactionId": {rig.cars[charger]}, "meterValue": [{moment}]}}'
    assert charger.raw(f'[2, "x", "MeterValues", {call}]') == [[3, "x", {}]]
    assert rig.last("port/1/status")["energy_kwh"] == 0.5


def test_a_cars_charging_needs_get_an_answer():
    needs = {"requestedEnergyTransfer": "AC_three_phase"}
    assert Garage("2.0.1").box().call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs) == {
        "status": "Rejected"
    }


def test_a_trace_shows_the_rate_unit(version, caplog):
    caplog.set_level("INFO")
    (rig := Garage(version)).bridge.tracing = True
    rig.box(units=("A", "W"))
    assert "RateUnit" in caplog.text and ("Current,Power" in caplog.text or '"A,W"' in caplog.text)


def maximum(version, power_kw):
    return StoredProfile(
        0, "ChargePointMaxProfile" if version == "1.6" else "ChargingStationMaxProfile", 0, power_kw
    )


@pytest.mark.parametrize("opens_transaction", [True, False])
def test_a_maximum_of_nothing_is_found_even_if_the_charger_blames_the_car(version, opens_transaction):
    charger = (rig := Garage(version)).box(left=[maximum(version, 0)])
    charger.status("Preparing")
    rig.arrive("a", port=1)
    if opens_transaction:
        charger.say(charger.charge(), "SuspendedEV")
    for _ in range(12):
        rig.wait(10)
        charger.call("Heartbeat")
    assert charger.limit_kw() >= 4.14


@pytest.mark.parametrize("has_charged", [True, False])
def test_a_slow_car_does_not_cost_the_installers_maximum(version, has_charged):
    charger = (rig := Garage(version)).box(left=[maximum(version, 11)])
    if has_charged:
        rig.plug(charger).said = None
        rig.limit(0, 60)
        charger.wants = False
        rig.limit(None, 240)
    else:
        rig.arrive("a")
        charger.say(charger.charge(), "SuspendedEV")
        for _ in range(40):
            rig.wait(10)
            charger.call("Heartbeat")
    assert (charger.limit_kw(), rig.troubles()) == (11, {})


def test_a_charge_that_goes_on_under_finishing_is_paused(version):
    charger = (rig := Garage(version)).plug(rig.box(), energy_kwh=0.2)
    rig.run(20)
    charger.said = None
    charger.status("Finishing")
    rig.run(110)
    assert (rig.kw(charger), rig.troubles()) == (0, {"stop_ignored": 1})


def test_the_pause_for_an_ignored_stop_does_not_outlast_its_charge(version):
    rig = Garage(version, max_power_kw=None)
    charger = rig.plug(rig.box(purposes=("TxDefaultProfile",), keeps_what_is_cleared=True), energy_kwh=0.2)
    rig.run(120)
    assert rig.kw(charger) == 0
    charger.stop(rig.cars.pop(charger), charger.meter_wh)
    rig.run(30)
    assert charger.limit_kw() == 21.39


def test_watts_that_all_go_on_one_phase_are_cut_to_a_third(version):
    circuits = {"posts": {"ports": [1], "max_amps": 16}}
    charger = (rig := Garage(version, max_power_kw=None, circuits=circuits)).plug(
        rig.box(units=("W",)), phases=1
    )
    transaction = rig.cars.pop(charger)
    for _ in range(6):
        rig.wait(10)
        charger.draw(transaction, min(charger.limit_kw(), 7.36), charger.meter_wh)
    assert charger.limit_kw() == pytest.approx(3.68, abs=0.01)


def test_our_own_pause_before_a_start_is_not_taken_for_anothers_profile(version, caplog):
    charger = (rig := Garage(version)).box(left=[maximum(version, 11)])
    charger.status("Preparing")
    rig.arrive("a", port=1)
    rig.send("power_limit", {"limit_kw": 0})
    for _ in range(20):
        rig.wait(10)
        charger.call("Heartbeat")
    assert maximum(version, 11) in charger.smart.profiles.values() and warnings(caplog) == []
