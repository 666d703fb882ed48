"""Both versions against npm's ocpp-rpc, which checks every frame with schemas of its own."""

import json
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
