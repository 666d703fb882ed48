"""Meters that bend the protocol, from the charger to the receipt. The visit wants 10 kWh."""

import base64

import pytest

from tests.ocpp.rig import STOP, Rig

VOLTS = {"value": 230, "measurand": "Voltage"}
BOOT = "boot"


@pytest.mark.parametrize(
    ("start_wh", "steps", "stop_wh", "bill"),
    [
        (0, [312_030], 312_040, (0.01, True)),
        (0, [], 312_040, (0, True)),
        (0, [{"value": 312_000, "context": "Transaction.Begin"}, 312_030], 312_040, (0.04, False)),
        (20_000, [26_000, BOOT, 50, 1000, 3000], 3000, (9, True)),
        (20_000, [26_000, 50, 1000, 3000], 3000, (9, True)),
        (20_000, [26_000, BOOT], 3000, (9, True)),
        (0, [3000, 6000, BOOT, 50, 1000], 3000, (9, True)),
        (20_000, [26_000, 7_000_000, 7_001_000], 7_002_000, (8, True)),
        (50_000, [50_895, 0, 50_910], 50_910, (0.91, False)),
        (50_050, [50_000], 50_050, (0, False)),
        (5000, [1000, 3000, 4500, 6000], 11_500, (6.5, False)),
        (4_076_000, [104, 228], 353, (0.353, False)),
        (4_076_000, [104, 4_076_200, 228, 104], 4_076_353, (0.353, False)),
        (20_000, [22_000, 26_000, 22_000, 26_000], 27_000, (7, False)),
        (29_807, [31_047, 36_134, 65_535, 38_221], 38_256, (8.449, True)),
        (900_000, [1584, BOOT, 1651, 3218], 3300, (3.3, True)),
        (50_000, [53_040, BOOT], 53_000, (3, False)),
        (0, [1584, BOOT, 1551, 3218], 3300, (3.333, True)),
        (0, [2000, 65_535, 2200], 2500, (2.5, False)),
        (50_000, [53_000], 0, (3, True)),
        (50_000, [53_040], 53_000, (3, False)),
        (0, [7000, 150, 300, 450], 3000, (3, True)),
        (0, [3000, 6000, BOOT, 5010, 5160], 5310, (6.3, True)),
        (
            1_000_000,
            [{"value": 1_007_000, "context": "Transaction.Begin"}, 1_007_100],
            1_007_200,
            (0.2, True),
        ),
        (1_000_000, [1_000_150, 1_000_450, 4000, 4001, 1_000_900], 1_001_000, (1, True)),
        (1_000_000, [1_000_150, 1_000_300], 1_025_300, (25.3, True)),
        (0, [150_000, 300_000, 450_000], 460, (0.46, True)),
        (0, [150_000, 300_000, 450_000], 460_000, (0.46, True)),
        (1_000_000, [1_000_030_000, 1_000_060_000], 1_000_095, (0.095, False)),
        (1_000_000, [BOOT, 600], 1600, (1.6, True)),
    ],
)
def test_energy(version, start_wh, steps, stop_wh, bill):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge(start_wh)
    for step in steps:
        rig.wait(10)
        charger.boot() if step == BOOT else charger.sample(transaction, step)
    assert not charger.stops()
    charger.stop(transaction, stop_wh)
    assert rig.bill() == bill


def test_a_charge_is_stopped_at_its_energy_across_a_reset(version):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge(20_000)
    for register_wh in (26_000, 50, 3999):
        charger.sample(transaction, register_wh)
        rig.restart_bridge(charger) if register_wh != 50 else None
        rig.wait(5)
    assert not charger.stops()
    charger.sample(transaction, 4000)
    assert charger.stops() == [transaction]


@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_once_samples_carry_the_id_those_without_do_not_count(version, order):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge(0)
    for has_id in (*order, False):
        charger.sample(transaction, 2000) if has_id else charger.sample(None, 82_000)
    charger.stop(transaction, 2100)
    assert (rig.bill(), charger.stops()) == ((2.1, False), [])


def test_samples_that_never_carry_the_id_count(version):
    charger = Rig(version).call_car()
    transaction = charger.charge()
    charger.sample(None, 1_010_000)
    assert charger.stops() == [transaction]


@pytest.mark.parametrize("other", [2**63 - 1, -1, 77])
def test_an_id_that_changes_in_mid_charge_is_the_connectors_transaction(other):
    charger = (rig := Rig()).call_car()
    charger.answer(STOP, {"status": "Rejected"})
    charger.sample(transaction := charger.charge(), 1_002_000)
    charger.sample(other, 1_012_000)
    rig.wait(2)
    assert charger.stops() == [transaction, other]
    charger.stop(other, 1_030_000)
    assert rig.bill() == (30, False)


def test_a_stop_under_an_unknown_id_needs_a_meter_that_it_fits():
    rig = Rig()
    charger = rig.charger(1, 2)
    rig.arrive("a"), rig.arrive("b")
    charger.charge(1_000_000), charger.charge(500_000, 2)
    charger.stop(-1, 5), charger.stop(12345, 1_001_000), charger.stop(2**63 - 1, 503_000)
    assert [(each["id"], each["energy_kwh"]) for each in rig.all("receipt")] == [("b", 3)]


@pytest.mark.parametrize("comes", [False, True])
def test_a_missing_register_is_asked_for_and_else_alerted(version, comes, caplog):
    charger = (rig := Rig(version)).call_car()
    charger.sample(transaction := charger.charge(), VOLTS)
    assert "Voltage,Energy.Active.Import.Register" in str(
        charger.calls("ChangeConfiguration", "SetVariables")
    )
    for _ in range(4):
        rig.wait(10)
        charger.sample(transaction, VOLTS, *[1_000_100] * comes)
    assert (rig.troubles().get("unmetered"), "Register" in caplog.text) == (None if comes else 1, not comes)


def test_a_register_that_stays_at_0_is_alerted(version):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge()
    for minute in range(12):
        assert minute > 10 or not rig.troubles()
        rig.wait(60)
        charger.sample(transaction, 0)
    assert rig.troubles() == {"unmetered": 1}


def test_a_charge_with_no_samples_at_all_is_alerted(version):
    (rig := Rig(version)).call_car().charge()
    rig.wait(120)
    assert rig.troubles() == {"unmetered": 1}


def test_samples_from_an_outage_are_costed_when_they_flowed(version):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge()
    charger.drop(3600)
    rig.send("tariff", {"unit": "EUR/kWh", "price": 0.1})
    rig.wait(1800)
    charger.connect().sample(transaction, 1_004_000, at=rig.now(2400))
    charger.stop(transaction, 1_005_000, at=rig.now(1900))
    assert rig.receipt("a", "energy_cost", "estimated") == (1.5, False)


def signed(version, text, value, context):
    if version == "1.6":
        return {"value": text, "format": "SignedData", "context": context}
    data = {"signedMeterData": base64.b64encode(text.encode()).decode(), "encodingMethod": "OCMF"}
    return {
        "value": value,
        "context": context,
        "signedMeterValue": data | {"signingMethod": "", "publicKey": ""},
    }


def test_signed_readings_reach_the_receipt_whole_and_verify(version):
    ec = pytest.importorskip("cryptography.hazmat.primitives.asymmetric.ec")
    from cryptography.hazmat.primitives import hashes, serialization
    from pyocmf import OCMF

    key = ec.generate_private_key(ec.SECP256R1())

    def sign(kind, kwh):
        reading = f'{{"TM":"2026-06-01T10:00:00,000+0000 S","TX":"{kind}","RV":{kwh},"RI":"01-00:01.08.00*FF","RU":"kWh","ST":"G"}}'  # noqa: E501
        payload = f'{{"FV": "1.0",  "GI":"Zähler","GS":"1","PG":"T1","MS":"1","IS":false,"IT":"NONE","RD":[{reading}]}}'  # noqa: E501
        return f'OCMF|{payload}|{{"SD":"{key.sign(payload.encode(), ec.ECDSA(hashes.SHA256())).hex()}"}}'

    begin, end = sign("B", "1000.000"), sign("E", "1003.000")
    charger = (rig := Rig(version)).call_car()
    charger.sample(transaction := charger.charge(), signed(version, begin, 1_000_000, "Transaction.Begin"))
    rig.restart_bridge(charger)
    charger.stop(transaction, 1_003_000)
    charger.sample(
        transaction, signed(version, end, 1_003_000, "Transaction.End")
    )  # some send it behind the stop
    assert rig.receipt("a", "energy_kwh", "signed_readings") == (3, [begin, end])
    public = key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    for text in rig.last("receipt")["signed_readings"]:
        assert OCMF.from_string(text).verify_signature(public.hex())
        assert not OCMF.from_string(text.replace("100", "200")).verify_signature(public.hex())


def test_of_too_many_signed_readings_the_first_and_the_latest_are_kept():
    charger = (rig := Rig()).call_car()
    texts = [f'OCMF|{{"n":{n},"pad":"{"é" * 100}"}}|{{}}' for n in range(2000)]
    history = charger.moments(*({"value": text, "format": "SignedData"} for text in texts))
    charger.stop(charger.charge(), 1_003_000, transactionData=history)
    (kept,) = rig.receipt("a", "signed_readings")
    assert len(kept) > 50 and kept == [texts[0], *texts[1 - len(kept) :]]


@pytest.mark.parametrize(("next_wh", "stops"), [(51_400, 0), (66_000, 1)])
def test_a_charge_is_not_stopped_by_one_reading_that_may_be_a_spike(version, next_wh, stops):
    charger = (rig := Rig(version)).call_car()
    transaction = charger.charge(43_136)
    for register_wh in (49_805, 65_535, next_wh):
        assert not charger.stops()
        rig.wait(120)
        charger.sample(transaction, register_wh)
    assert len(charger.stops()) == stops
