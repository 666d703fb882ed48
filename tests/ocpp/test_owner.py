"""`stationd charger` and `stationd reload`, with the real bridge and npm's strict chargers."""

import json
import subprocess
import urllib.request

import pytest

from stationd.ocpp.errands import masked_value
from tests.kiosk.site import Kiosk
from tests.ocpp.site import Refused, now
from tests.support import BIN, command, until

KEY = {"component": {"name": "OCPPCommCtrlr"}, "variable": {"name": "HeartbeatInterval"}}
ANSWERS = {
    "1.6": {
        "ChangeConfiguration": "Rejected",
        "GetConfiguration": {
            "configurationKey": [
                {"key": "HeartbeatInterval", "readonly": False, "value": "30"},
                {"key": "AuthorizationKey", "readonly": False, "value": "s3cret"},
                {"key": "WifiPassword", "readonly": False, "value": "s3cret"},
                {"key": "ServerUrl", "readonly": True, "value": "ws://me:s3cret@board/"},
            ]
        },
    },
    "2.0.1": {
        "SetVariables": {"setVariableResult": [KEY | {"attributeStatus": "Rejected"}]},
        "GetVariables": {
            "getVariableResult": [KEY | {"attributeStatus": "Accepted", "attributeValue": "30"}]
        },
        "GetBaseReport": "Accepted",
    },
}


def tell(site, *arguments):
    return command("stationd", "charger", *arguments, "-c", site.daemon.path)


def report(charger, request_id):
    secret = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}
    for number, (item, value) in enumerate(((KEY, "30"), (secret, "s3cret"))):
        data = [item | {"variableAttribute": [{"value": value}]}]
        charger.call(
            "NotifyReport",
            requestId=request_id,
            generatedAt=now(),
            seqNo=number,
            tbc=not number,
            reportData=data,
        )


def test_each_command_gives_the_chargers_own_answer(site, version):
    assert "bridge does not answer" in tell(site, "CP1", "reset").stderr
    site.open()
    until(lambda: "not connected" in tell(site, "CP1", "reset").stderr)
    answers = ANSWERS[version] | {"Reset": "Accepted", "UnlockConnector": "UnlockFailed"}
    charger = site.connect(protocols=[f"ocpp{version}"], answers=answers)
    charger.call("Heartbeat")
    assert tell(site, "CP1", "reset").stdout == "CP1: the charger answered Accepted.\n"
    assert tell(site, "CP1", "get", "HeartbeatInterval").stdout == "HeartbeatInterval = 30\n"
    for arguments, words in (
        (["unlock", 2], "UnlockFailed"),
        (["unlock", 3], "no such connector"),
        (["set", "SecurityCtrlr.BasicAuthPassword", "s3cret"], "Rejected"),
        (["set", "A." + "b" * 60, "-1"], "too long"),
    ):
        done = tell(site, "CP1", *arguments)
        assert done.returncode == 1 and words in done.stderr
    assert len(charger.calls("Reset")) == 1 and 2 in charger.expect("UnlockConnector").values()
    with subprocess.Popen(
        [BIN / "stationd", "charger", "CP1", "get", "-c", site.daemon.path], stdout=-1
    ) as get:
        if version == "2.0.1":
            report(charger, charger.expect("GetBaseReport")["requestId"])
        listed = get.stdout.read().decode()
    assert "HeartbeatInterval = 30\n" in listed and "Password = ********\n" in listed
    assert "s3cret" not in listed + site.log.read_text() + json.dumps(site.probe.all("charger_result"))


@pytest.mark.parametrize(
    "key", ["WifiPass1", "WPAKey2", "SimPin1", "APNPass_1", "ApiTokenValue", "FreeIdTag", "Url"]
)
def test_a_vendors_own_secret_is_masked(key):
    assert "s3" not in masked_value(key, "ws://me:a@s3@board/?token=s3" if key == "Url" else "s3")
    assert masked_value("WebSocketPingInterval", "30") == "30"


def reload(site):
    return command("stationd", "reload", site.daemon.popen.pid)


def problems(site):
    with urllib.request.urlopen(f"{site.daemon.url}/healthz") as response:
        return response.read().decode()


def test_a_reload_reaches_the_bridge_and_drops_no_charger(site):
    site.open(walk_up="card", cards={"ann": "AAAA", "bob": "BBBB"})
    charger = site.connect(answers={"SetChargingProfile": "Accepted"}).boot(1, 2)
    site.await_state(2, "available")
    transaction, verdict = charger.start("AAAA")
    charger.status("Charging")
    site.await_state(1, "charging")
    heard = len(site.states(1))
    chargers = {
        "CP1": {"connectors": {1: 1, 2: 2}, "password_file": "password"},
        "CP3": {"connectors": {1: 3}, "no_password": True},
    }
    site.configure({"max_power_kw": 22}, walk_up="card", cards={"cy": "CCCC"}, chargers=chargers)
    assert (verdict, reload(site).returncode) == ("Accepted", 0)
    assert [charger.call("Authorize", idTag=tag)["idTagInfo"]["status"] for tag in ("BBBB", "CCCC")] == [
        "Invalid",
        "Accepted",
    ]
    until(lambda: any("TxProfile" in json.dumps(each) for each in charger.calls("SetChargingProfile")))
    profiles = [each["csChargingProfiles"] for each in charger.calls("SetChargingProfile")]
    assert max(each["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for each in profiles) <= 22_000
    third = site.connect("CP3").boot(1)
    site.await_state(3, "available")
    with pytest.raises(Refused):
        site.connect("CP2")
    chargers["CP3"]["connectors"] = {1: 4}
    site.configure({"max_power_kw": 22}, chargers=chargers)
    assert reload(site).returncode == 0
    chargers["CP1"]["connectors"] = {1: 2, 2: 1}
    site.configure({"max_power_kw": 22}, chargers=chargers)
    assert "a car is charging at port 1" in reload(site).stderr
    until(lambda: "the OCPP bridge does not go by the latest settings" in problems(site))
    third.status("Available")
    site.await_state(4, "available")
    charger.stop(transaction, 4000)
    receipt = site.probe.expect("receipt", account="ann")
    assert (receipt["energy_kwh"], receipt["estimated"], "offline" in site.states(1)[heard:]) == (
        3,
        False,
        False,
    )


def test_a_reload_fails_if_the_bridge_cannot_apply_it(site):
    site.open(chargers={"CP1": {"connectors": {1: 1}, "no_password": True}})
    site.configure(chargers={"CP1": {"connectors": {1: 1}, "password_file": "missing"}})
    done = reload(site)
    assert done.returncode == 2 and "the OCPP bridge: keeping the old settings: cannot read" in done.stderr
    site.configure(port=site.port + 1)
    assert "the OCPP bridge: the changes under ocpp.port need a restart" in reload(site).stderr


def test_a_reload_reaches_the_kiosk(site, tmp_path):
    kiosk = Kiosk(tmp_path, site.daemon).open()
    try:
        site.daemon.configure(kiosk={"port": kiosk.port, "guests": False})
        assert reload(site).returncode == 0
        assert kiosk.join()[1]["reason"] == "account"
        site.daemon.configure(kiosk={"port": kiosk.port + 1})
        assert "kiosk.port need a restart" in reload(site).stderr
        until(lambda: "the kiosk does not go by" in problems(site))
        kiosk.kill()
        until(lambda: "the kiosk has stopped" in problems(site))
    finally:
        kiosk.kill()
