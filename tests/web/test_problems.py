"""What went wrong at the station is listed with its cure, and leaves the list when it is over."""

import pytest

from stationd.web.status import health
from tests.desk import Desk


def listed(desk):
    found = health(desk.host.engine)
    assert found.problems == [each.text for each in found.details] and all(
        each.cure for each in found.details
    )
    return found.problems


def test_a_fault_is_named_by_its_code_until_it_ends():
    desk = Desk()
    desk.report(1, "faulted", fault="GroundFailure\x1b[2J")
    desk.report(2, "offline", fault={"no": "text"})
    assert listed(desk) == ["port 1 reports a fault: GroundFailure [2J", "port 2 is offline"]
    desk.restart()
    assert "GroundFailure" in listed(desk)[0]
    desk.report(1, "available")
    desk.send("command", {"command_id": "1", "command": "port", "port": 2, "in_service": False, "by": "Ann"})
    assert listed(desk) == []
    assert desk.host.store.newest_actions(5)[0][1:] == ("Ann", "port, done: port 2 is out of service")


@pytest.mark.parametrize(
    ("visit", "energy_kwh", "words"), [("stranger", 3, "gets no bill"), ("a", 9000, "could not be billed")]
)
def test_a_charge_that_cannot_be_billed_stays_listed_for_an_hour(visit, energy_kwh, words):
    desk = Desk()
    desk.arrive("a")
    desk.report(1, "charging", visit, energy_kwh)
    desk.report(1, "available")
    assert words in listed(desk)[0]
    desk.wait(3601)
    assert listed(desk) == []


def test_a_refused_feed_is_listed_until_a_good_message_comes():
    desk = Desk()
    desk.send("tariff", {"unit": "USD/kWh", "price": 0.1})
    desk.wait(7200)
    assert "the price feed's message was refused" in listed(desk)[0]
    slot = {"start": "2026-06-01T12:00Z", "end": "2026-06-01T13:00Z", "price": 0.1}
    desk.send("tariff", {"unit": "EUR/kWh", "slots": [slot]})
    assert listed(desk) == []
    desk.wait(3601)
    assert "has run out" in listed(desk)[0]


def test_each_open_visit_has_a_code_of_its_own():
    desk = Desk()
    desk.arrive("x-c60")
    desk.host.engine.station.state.totals.arrivals["admitted"] += 899
    for name in ("y-c60", "7"):
        desk.arrive(name)
    assert desk.last("codes")["codes"] == {"x-c60": "101", "y-c60": "1101", "7": "102"}
