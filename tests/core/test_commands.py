"""The operator's commands, as the engine sees them."""

import itertools

import pytest

from tests.desk import Desk

NUMBERS = itertools.count()


def tell(desk, command, **fields):
    fields = {"command_id": str(next(NUMBERS)), "command": command} | fields
    desk.send("command", fields)
    return desk.last("command_result", command_id=fields["command_id"])["result"]


def adjust(desk, energy_kwh, **fields):
    return tell(desk, "adjust", **{"id": "a", "energy_kwh": energy_kwh, "reason": "misread"} | fields)


def books(desk):
    money = desk.host.engine.station.state.totals.money
    return tuple(map(float, (money.energy_kwh, money.revenue, money.vat, money.margin)))


@pytest.fixture
def desk():
    """a has its receipt for 20 kWh: 10.00, of which 2.00 are VAT, at a cost of 6.00."""
    desk = Desk(pricing={"fixed_price_per_kwh": 0.5, "vat_percent": 25})
    desk.arrive("a")
    desk.report(1, "available", "a", 20)
    return desk


def test_adjustments_book_differences_and_leave_the_receipt_alone(desk):
    desk.reload(pricing={"fixed_price_per_kwh": 0.9, "vat_percent": 10})
    assert [adjust(desk, energy_kwh) for energy_kwh in (12, 12, 30)] == ["done", "unchanged", "done"]
    found = [
        [each[key] for key in ("energy_kwh", "amount", "vat", "energy_cost")]
        for each in desk.all("adjustment")
    ]
    assert found == [[-8, -4, -0.8, -2.4], [18, 9, 1.8, 5.4]]
    assert len({each["adjustment_id"] for each in desk.all("adjustment")}) == 2
    assert (desk.receipt("a", "amount"), books(desk)) == ((10,), (30, 12, 3, 3))


def test_a_command_that_comes_again_late_does_not_undo_a_later_one(desk):
    adjust(desk, 12, command_id="first")
    adjust(desk, 15)
    desk.restart()
    assert adjust(desk, 12, command_id="first") == "done"
    assert (desk.last("command_result")["repeat"], books(desk)[0]) == (True, 15)


def test_an_adjustment_is_published_after_a_crash_and_needs_only_the_ledger(desk):
    desk.restart(down_s=30 * 86_400)
    desk.host.engine.publisher.mqtt = None
    desk.send("command", {"command_id": "c", "command": "adjust", "id": "a", "energy_kwh": 0, "reason": "r"})
    assert desk.all("adjustment") == []
    desk.restart()
    assert (desk.last("adjustment")["amount"], books(desk)) == (-10, (0, 0, 0, 0))


def test_what_cannot_be_done_is_refused(desk):
    desk.arrive("open")
    results = [adjust(desk, 1, id="nobody"), adjust(desk, 1, id="open"), adjust(desk, 22_000)]
    results += [tell(desk, "close", id="nobody"), tell(desk, "port", port=3, in_service=False)]
    assert (results, books(desk)[0]) == (["refused"] * 5, 20)


def test_close_bills_the_last_reading_and_stops_the_charger(desk):
    desk.arrive("b")
    desk.report(1, "charging", "b", 3)
    assert [tell(desk, "close", id="b") for _ in range(2)] == ["done", "unchanged"]
    assert (desk.receipt("b", "energy_kwh", "estimated"), desk.assigned(1)) == ((3, True), None)
    desk.arrive("c")
    assert desk.assigned(2) == "c"


def test_a_port_stays_out_of_service_across_restarts_and_finishes_its_charge(desk):
    for car in "bc":
        desk.arrive(car)
    desk.report(1, "charging", "b", 3)
    assert [tell(desk, "port", port=port, in_service=False) for port in (1, 2, 2)] == [
        "done",
        "done",
        "unchanged",
    ]
    assert (desk.assigned(1), desk.assigned(2)) == ("b", None)
    desk.restart()
    desk.report(1, "available", "b", 12)
    assert (desk.waiting(), desk.arrive("d")["reason"]) == (["c"], "no_ports")
    tell(desk, "port", port=2, in_service=True)
    assert desk.assigned(2) == "c"


@pytest.mark.parametrize(
    ("topic", "payload"),
    [("departure", {"id": "b"}), ("command", {"command_id": "c", "command": "close", "id": "b"})],
)
def test_a_retained_order_is_not_obeyed(desk, topic, payload):
    desk.arrive("b")
    desk.restart_broker({topic: payload})
    assert (desk.assigned(1), desk.all("receipt", id="b")) == ("b", [])
