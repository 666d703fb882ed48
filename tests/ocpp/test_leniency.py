"""A flaw in a field that is not needed costs nothing. The visit wants 10 kWh; meters begin at 1 MWh."""

import json
import logging

import pytest

from tests.ocpp.rig import CARD, START, Rig

FREQUENCY = {"value": "50.01", "measurand": "Frequency", "unit": "Hz"}
REGISTER = "Energy.Active.Import.Register"


def moment(*values):
    return {"timestamp": "2026-06-01T10:02:00Z", "sampledValue": list(values)}


@pytest.mark.parametrize(
    "meter_value",
    [
        [moment({"value": "1010500"}, FREQUENCY)],
        [moment({"value": 1010500})],
        moment({"value": "1010500"}),
        [{"sampledValue": {"value": " 1010500.0 ", "unit": "", "phase": None}}],
        [moment(), None, moment({"Value": "1010,5", "UNIT": "KWH", "measurand": REGISTER.lower()})],
        [
            moment(
                {"value": "1010500", "context": "Sample.Periodic"},
                {"value": "1000000", "context": "Transaction.Begin"},
            )
        ],
        [
            moment({"value": "336834", "phase": "L1"}, {"value": "336833", "phase": "L2-N"}),
            moment({"value": "336833", "phase": "L3"}),
        ],
        [
            moment(
                {"value": "5", "phase": "L1"}, {"value": "1010500"}, {"value": "9000000", "location": "Inlet"}
            )
        ],
        [moment({"value": 10105, "unitOfMeasure": {"unit": "kWh", "multiplier": -1}})],
        [moment({"value": 1.0105, "unitOfMeasure": {"multiplier": 6}})],
    ],
)
def test_a_register_is_found_in_any_spelling(meter_value):
    charger = (rig := Rig()).call_car()
    transaction = charger.charge()
    charger.call("MeterValues", connectorId="1", transactionId=str(transaction), meterValue=meter_value)
    assert (rig.last("port/1/status")["energy_kwh"], charger.stops()) == (10.5, [transaction])


@pytest.mark.parametrize(
    "value",
    [{"value": text} for text in ("", "NaN", "inf", "-5", "1e999", "1,010", True, None, [], "1_010_500")]
    + [{"value": "1010500", "unit": "kW"}, {"value": "1010500", "format": "SignedData"}, FREQUENCY],
)
def test_what_is_no_register_is_not_read_as_one(value):
    charger = (rig := Rig()).call_car()
    charger.sample(charger.charge(), value)
    assert rig.last("port/1/status")["energy_kwh"] == 0


@pytest.mark.parametrize(
    "more",
    [{"idTag": "X" * 21}, {"connectorId": 1}, {"reason": "Bored", "transactionData": [{"flawed": 1}, 7]}],
)
def test_a_flawed_stop_is_billed_at_its_meter(more):
    charger = (rig := Rig()).call_car()
    charger.sample(transaction := charger.charge(), 1_002_000)
    charger.stop(transaction, "1003000", **more)
    assert rig.bill() == (3, False)


def test_a_stop_with_no_reading_is_estimated():
    charger = (rig := Rig()).call_car()
    charger.sample(transaction := charger.charge(), 1_002_000)
    charger.call("StopTransaction", transactionId=transaction)
    assert rig.bill() == (2, True)


@pytest.mark.parametrize(
    ("frame", "key"),
    [
        (
            '[2,"1","BootNotification",{"chargePointVendor":"V","chargePointSerialNumber":"'
            + "9" * 26
            + '"}]',
            "interval",
        ),
        (
            b'[2,"1","BootNotification",{"chargePointVendor":"M\xfcller\n","chargePointModel":"\\ud800",}]\0',
            "interval",
        ),
        ('[2,"1","Heartbeat",null]', "currentTime"),
        ('[2,"1","heartbeat"]', "currentTime"),
        ('\ufeff["2",1,"Heartbeat",{"load":NaN}]', "currentTime"),
        ('[2,"1","DataTransfer",{"data":{}}]', "status"),
    ],
)
def test_a_call_that_needs_nothing_is_answered(version, frame, key):
    ((kind, _, answer),) = Rig(version).charger(1).raw(frame)
    assert (kind, key in answer) == (3, True)


def test_an_oddity_is_logged_once_and_shown(caplog):
    charger = (rig := Rig(ocpp={"walk_up": "card"})).charger(1)
    for _ in range(2):
        assert charger.call("Authorize", idTag=CARD, connectorId=1)["idTagInfo"]["status"] == "Accepted"
        charger.call("MeterValues", connectorId=1, meterValue=[moment()])
        charger.sample(None, FREQUENCY)
    rig.wait(10)
    assert rig.oddities() == (
        "Authorize has an extra field",
        "MeterValues.meterValue.sampledValue is empty",
        "MeterValues.meterValue.sampledValue.unit has a value that OCPP lacks",
    )
    assert caplog.text.count("tolerated") == 3


def test_an_answer_with_an_extra_field_counts(version):
    charger = (rig := Rig(version)).charger(1)
    charger.answer(START, {"status": "accepted", "connectorId": 1})
    charger.status("Preparing")
    charger.status("Available")
    rig.arrive("a")
    rig.wait(15)
    assert len(charger.starts()) == 1


@pytest.mark.parametrize(
    ("frame", "codes"),
    [
        ('[2,"x","Teleport",{}]', ["NotImplemented"] * 2),
        ('[2,"x","Reset",{}]', ["NotSupported"] * 2),
        ('[2,"x","Authorize",{}]', ["OccurenceConstraintViolation", "OccurrenceConstraintViolation"]),
        ('[2,"x","Authorize",{"idTag":[],"idToken":[]}]', ["TypeConstraintViolation"] * 2),
        (
            '[2,"x","StatusNotification",{"status":"?","connectorStatus":"?","connectorId":1}]',
            ["PropertyConstraintViolation"] * 2,
        ),
        ('[2,"x","Heartbeat",{', ["FormationViolation", "RpcFrameworkError"]),
    ],
)
def test_what_cannot_be_read_gets_its_versions_error(version, frame, codes):
    assert [each[:3] for each in Rig(version).charger().raw(frame)] == [[4, "x", codes[version != "1.6"]]]


def test_only_calls_are_answered(version):
    charger = Rig(version).charger()
    for frame in (
        '[3,"x",{"status":"Acc',
        '[4,"x"',
        '[3,"x",{}]',
        '[9,"x",{}]',
        "hello",
        "{}",
        "[]",
        "[" * 100_000,
    ):
        assert charger.raw(frame) == []


def test_a_trace_has_the_frames_but_no_card_and_no_secret(version, caplog):
    caplog.set_level(logging.INFO)
    rig = Rig(version, {"walk_up": "card"})
    rig.bridge.tracing = True
    charger = rig.charger(1)
    transaction = charger.charge(tag=CARD.lower())
    charger.sample(transaction, 1_002_345, {"value": 'OCMF|{"ID":"DEADBEEF"}|{}', "format": "SignedData"})
    charger.call("DataTransfer", vendorId="v", data="password=hunter2", extra={"AuthorizationKey": 12345678})
    charger.raw(json.dumps([2, "x", "Authorize", {"idTag": CARD}])[:-2])
    charger.call("DataTransfer", transactionId=f"{CARD}_17", actualValue="0012345678")
    charger.stop(transaction, 1_003_000)
    assert "1002345" in caplog.text and "BootNotification" in caplog.text and "Accepted" in caplog.text
    assert not [each for each in (CARD, "DEADBEEF", "HUNTER2", "12345678") if each in caplog.text.upper()]
