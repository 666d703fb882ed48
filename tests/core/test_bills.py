"""What an app that takes payment relies on: max_amount, `settled`, the series of numbers, and own prices."""

import pytest

from stationd.errors import SettingsError
from tests.desk import Desk

PRICING = {"fixed_price_per_kwh": 0.5, "vat_percent": 25}
FEE = PRICING | {"idle_fee": {"per_minute": 1}}
PLUGS = {
    "ports": 3,
    "equipment": {1: {"plugs": ["CCS"]}, 2: {"plugs": ["Type2"]}, 3: {"plugs": ["CCS", "Type2"]}},
}


def charge(desk, name, energy_kwh, state="available", **fields):
    desk.arrive(name, None, fill=True, **fields)
    desk.report(1, "charging", name, 0)
    desk.wait(3600)
    desk.report(1, state, name, energy_kwh)


def adjust(desk, name, **amounts):
    command_id = str(len(desk.heard))
    desk.send(
        "command", {"command_id": command_id, "command": "adjust", "id": name, "reason": "-", **amounts}
    )
    return desk.last("command_result")["message"]


def bill(desk, name):
    rows = desk.all("receipt", id=name) + desk.all("adjustment", id=name)
    return tuple(round(sum(each[field] for each in rows), 6) for field in ("amount", "vat"))


def test_the_energy_is_cut_to_fit_and_a_charger_that_runs_on_is_waived():
    desk = Desk(pricing=PRICING)
    charge(desk, "a", 21, max_amount=10.009)
    assert desk.last("decision")["energy_kwh"] == desk.all("port/1/assignment", id="a")[0]["energy_kwh"] == 20
    assert desk.receipt("a", "energy_kwh", "amount", "net", "vat_percent", "number") == (21, 10.5, 8.4, 25, 1)
    cap = desk.last("adjustment")
    assert [cap[each] for each in ("kind", "amount", "number", "receipt_number")] == ["cap", -0.5, 2, 1]
    assert bill(desk, "a") == (10, 2) and desk.all("settled") == [
        {"id": "a", "amount": 10, "currency": "EUR"}
    ]


def test_the_cap_follows_corrections_and_rises_are_published_first():
    desk = Desk(pricing=PRICING)
    charge(desk, "a", 21, max_amount=10)
    assert "refunded" in adjust(desk, "a", energy_kwh=12) and bill(desk, "a") == (6, 1.2)
    assert [each["amount"] for each in desk.all("adjustment")] == [-0.5, 0.5, -4.5]
    assert desk.last("adjustment")["total"] == 6
    assert "not charged" in adjust(desk, "a", energy_kwh=30) and bill(desk, "a") == (10, 2)
    adjust(desk, "a", idle_fee=3)
    assert bill(desk, "a") == (10, 2)


def test_a_bill_is_settled_when_the_car_has_left_and_its_fee_stays_within_the_most():
    desk = Desk(pricing=FEE)
    charge(desk, "a", 16, "finished", max_amount=10)
    desk.wait(60)
    assert desk.last("idle_fees") == {"cars": [{"id": "a", "port": 1, "amount": 1}]}
    desk.restart(1)
    desk.report(1, "finished", "a", 16)
    desk.wait(600)
    desk.send("resend", {"id": "a"})
    assert not desk.all("settled")
    desk.report(1, "available")
    adjust(desk, "a", energy_kwh=10)
    desk.send("resend", {"id": "a"})
    assert [each["amount"] for each in desk.all("settled")] == [10, 10] and desk.last("idle_fees") == {
        "cars": []
    }


def test_only_what_bills_money_is_numbered_and_the_series_can_be_asked_for():
    desk = Desk(pricing=PRICING)
    charge(desk, "a", 2)
    desk.arrive("gone")
    desk.send("departure", {"id": "gone"})
    adjust(desk, "a", energy_kwh=1)
    desk.restart(5)
    charge(desk, "b", 2)
    assert desk.last("settled", id="gone")["amount"] == 0 and "number" not in desk.last("receipt", id="gone")
    desk.heard.clear()
    desk.send("resend", {"after_number": 1})
    assert [(topic, each["number"]) for topic, each in desk.heard[1:]] == [("adjustment", 2), ("receipt", 3)]


def test_an_unpaid_visit_cannot_start_and_its_claim_runs_from_the_payment():
    desk = Desk()
    desk.arrive("a", confirm=True, unpaid=True)
    desk.send("start", {"id": "a"})
    desk.wait(590)
    assert {"hold": True, "unpaid": True}.items() <= desk.last("port/1/assignment").items()
    desk.send("payment", {"id": "a", "state": "held"})
    desk.wait(295)
    assert not desk.all("receipt") and "unpaid" not in desk.last("port/1/assignment")
    desk.wait(10)
    desk.arrive("forgotten", confirm=True, unpaid=True)
    desk.wait(901)
    assert [each["outcome"] for each in desk.all("receipt")] == ["no_show", "no_show"]


def test_only_a_cards_bill_is_waived_and_once_and_never_below_nothing():
    desk = Desk(pricing=PRICING)
    charge(desk, "account", 0.6)
    charge(desk, "card", 0.6, max_amount=10)
    for name in ("account", "card", "card"):
        desk.send("payment", {"id": name, "state": "waived", "amount": 0.3})
    assert (bill(desk, "account"), bill(desk, "card"), len(desk.all("adjustment"))) == (
        (0.3, 0.06),
        (0, 0),
        1,
    )
    adjust(desk, "card", energy_kwh=0.2)
    assert bill(desk, "card") == (0, 0)


def test_a_waiver_leaves_what_the_owner_has_added_since():
    desk = Desk(pricing=PRICING)
    charge(desk, "a", 0.6, max_amount=40)
    adjust(desk, "a", energy_kwh=40)
    desk.send("payment", {"id": "a", "state": "waived", "amount": 0.3})
    assert bill(desk, "a") == (19.7, 3.94)


@pytest.mark.parametrize(
    ("fields", "price"),
    [
        ({}, 0.5),
        ({"plug": "TYPE2"}, 0.35),
        ({"port": 1}, 0.5),
        ({"port": 2}, 0.35),
        ({"port": 3}, 0.5),
        ({"plug": "type2", "account": "anna"}, 0.2),
        ({"plug": "type2", "account": "bo", "max_price_per_kwh": 0.315}, 0.315),
    ],
)
def test_the_price_goes_by_the_plug_and_the_group(fields, price):
    groups = {
        "staff": {"accounts": ["anna"], "price_per_kwh": 0.2},
        "club": {"accounts": ["bo"], "discount_percent": 10},
    }
    desk = Desk(
        station=PLUGS, pricing=PRICING | {"plugs": {"type2": {"offset_per_kwh": -0.15}}}, groups=groups
    )
    assert desk.arrive("a", **fields)["price_per_kwh"] == price


@pytest.mark.parametrize(
    ("sections", "problem"),
    [
        ({"pricing": {"plugs": {"tpye2": {"offset_per_kwh": 1}}}, "station": PLUGS}, "which has ccs, type2"),
        ({"groups": {"a": {"price_per_kwh": 1, "discount_percent": 5}}}, "keep one"),
        (
            {"payment": {"provider": "stripe", "key_file": "k"}, "ocpp": {"walk_up": "plug"}},
            "without payment",
        ),
        (
            {"payment": {"provider": "stripe", "key_file": "k", "api_url": "http://example.org"}},
            "unencrypted",
        ),
    ],
)
def test_settings_that_cannot_work_are_refused(sections, problem):
    with pytest.raises(SettingsError, match=problem):
        Desk.settings(**sections)


def test_a_driver_defers_to_the_next_car_for_the_same_ports():
    desk = Desk(station={"equipment": {port: PLUGS["equipment"][port] for port in (1, 2)}})
    for name, plug in zip("abcde", ["ccs", "type2", "ccs", "type2", "ccs"], strict=True):
        desk.arrive(name, plug=plug)
    desk.send("defer", {"id": "d"})
    desk.send("defer", {"id": "c"})
    assert [(each["id"], each.get("defers")) for each in desk.last("queue")["waiting"]] == [
        ("d", None),
        ("e", None),
        ("c", 1),
    ]


def test_a_car_at_a_called_port_has_its_true_wait_and_so_has_the_other():
    desk = Desk(station={"ports": 1})
    desk.arrive("z", 30, confirm=True)
    desk.report(1, "occupied")
    desk.arrive("y", 30, port=1, confirm=True)
    second, first = desk.last("queue")["waiting"]
    assert (first["port"], first["wait_s"], second["id"]) == (1, 300, "z") and second["wait_s"] >= 1800
    desk.wait(300)
    assert desk.last("port/1/assignment")["id"] == "y"


def test_a_bill_that_is_no_longer_small_is_not_waived():
    desk = Desk(pricing=PRICING)
    charge(desk, "a", 16, max_amount=40)
    desk.send("payment", {"id": "a", "state": "waived", "amount": 0.08})
    assert bill(desk, "a") == (8, 1.6) and "now owes 8.00" in desk.last("error")["error"]


def test_a_visit_that_replaces_another_pays_for_its_own_plug():
    desk = Desk(station=PLUGS, pricing=PRICING | {"plugs": {"type2": {"offset_per_kwh": -0.15}}})
    desk.arrive("a", port=2)
    assert desk.arrive("b", port=1, plug="ccs", replaces="a")["price_per_kwh"] == 0.5
