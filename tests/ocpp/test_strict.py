"""Both versions against npm's ocpp-rpc, which checks every frame with schemas of its own."""

import json
import re
from types import SimpleNamespace

from tests.ocpp.rig import CARD, START, STOP, VERSIONS
from tests.ocpp.site import now
from tests.support import command, until

SET = {"attributeStatus": "Accepted", "component": {"name": "SampledDataCtrlr"}, "variable": {"name": "Any"}}
ANSWERS = dict.fromkeys((*START, *STOP, "TriggerMessage", "ChangeConfiguration"), "Accepted")


def connect(site, version, **options):
    """The rig's verbs, over a real connection."""
    answers = ANSWERS | {"SetVariables": {"setVariableResult": [SET]}}
    link = site.connect(**{"protocols": [f"ocpp{version}"], "answers": answers} | options)
    charger = VERSIONS[version](SimpleNamespace(now=now), "CP1")
    charger.call = link.call
    charger.calls = lambda *actions: [body for name, body in link.do("calls") if name in actions]
    return charger


def test_two_cars_share_a_connection_through_profiles_of_both_versions(site):
    def limits(charger):
        return [int(each) for each in re.findall(r"'limit': (\d+)", str(charger.calls("SetChargingProfile")))]

    site.open(station={"max_power_kw": 40, "port_power_kw": 50})
    unit = {"key": "ChargingScheduleAllowedChargingRateUnit", "readonly": True, "value": "Current"}
    answers = ANSWERS | {"SetChargingProfile": "Accepted", "GetConfiguration": {"configurationKey": [unit]}}
    first = connect(site, "1.6", answers=answers).boot(1)
    second = connect(site, "2.0.1", name="CP2", answers=answers).boot()
    site.await_state(1, "available")
    site.arrive("a")
    until(first.starts)
    first.charge()
    until(lambda: limits(first)[-1] == 57)  # 40 kW is 57.97 A
    second.status("Available")
    site.await_state(3, "available")
    site.arrive("b")
    until(second.starts)
    assert limits(first)[-1] == 28
    second.charge()
    until(lambda: limits(second)[-1] == 20_000)
    assert second.calls("GetVariables") and "TxProfile" in str(second.calls("SetChargingProfile"))


def test_a_call_and_a_card_through_a_kill_of_the_bridge(site, probe, daemon, version):
    site.argv.append("--trace")
    site.open(walk_up="card", cards={"van-1": CARD})
    charger = connect(site, version).boot(1)
    until(lambda: charger.calls("TriggerMessage"))  # for the connector that it has not reported
    charger.status("Available", 2)
    site.await_state(1, "available")
    site.arrive("a")
    until(charger.starts)
    called, carded = charger.charge(), charger.charge(500, 2, tag=CARD)
    charger.sample(called, {"value": charger.number(230), "measurand": "Voltage"})
    until(lambda: "Voltage,Energy" in str(charger.calls("ChangeConfiguration", "SetVariables")))
    until(lambda: len(charger.calls("TriggerMessage")) > 1)
    charger.sample(called, 1_004_000)
    site.kill()
    site.start()
    numbers, charger = getattr(charger, "numbers", None), connect(site, version)
    charger.numbers = numbers
    charger.sample(called, 1_010_000)
    assert until(charger.stops) == [called]
    charger.stop(called, 1_010_140)
    charger.stop(carded, 6500)
    assert site.billed() == (10.14, 5.07)
    assert site.billed(probe.expect("arrival", port=2)["id"]) == (6, 3)

    shown = command("stationd", "status", "-c", daemon.path).stdout
    assert f"CP1 at port 1, 2: Test Script, firmware 7, OCPP {version}" in " ".join(shown.split())
    ports = json.loads(command("stationd", "status", "-c", daemon.path, "--json").stdout)["ports"]
    assert [each["charger"] and each["charger"]["oddities"] for each in ports] == [[], [], None, None]
    assert "1010140" in site.log.read_text() and CARD not in site.log.read_text()
