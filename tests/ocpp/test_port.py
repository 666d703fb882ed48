"""A port's reasoning where time matters, on a clock that the test moves."""

import asyncio
import time
from decimal import Decimal
from types import SimpleNamespace

import pytest
from ocpp.exceptions import InternalError

from stationd.messages import Assignment
from stationd.ocpp import connector as connector_module
from stationd.ocpp import port as port_module
from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.connector import tag_of
from stationd.ocpp.memory import Store
from stationd.ocpp.meter import registers_wh
from tests.support import make_settings

START, STOP = "RemoteStartTransaction", "RemoteStopTransaction"


class Bench:
    def __init__(self, directory):
        self.now_s, self.store = 1000.0, Store(directory)
        settings = make_settings(ocpp={"walk_up": "plug", "chargers": {"CP1": {"connectors": {1: 1}}}})
        self.charger = ChargePoint(settings, self.store, "CP1")
        self.port = self.charger.ports[1]

    def assign(self, visit, leg=1, maybe_stale=False):
        self.port.on_assignment(Assignment(visit, leg, Decimal(10)), maybe_stale)

    def start(self, start_wh=1000):
        self.assign("a")
        transaction = self.port.on_start(7, tag_of("a"), start_wh, self.port.wanted)
        self.port.on_status("Charging")
        return transaction

    def command(self, after_s=0, accepted=True):
        self.now_s += after_s
        if command := self.port.command():
            self.port.on_answer(accepted)
        return command and command.action

    def said(self, after_s=0):
        self.now_s += after_s
        return [getattr(message, "state", topic) for topic, message in self.port.messages()]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    bench = Bench(tmp_path)
    for module in (connector_module, port_module):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: bench.now_s, time=time.time))
    bench.port.on_availability(b"online")
    bench.port.on_connection(True)
    bench.port.on_status("Available")
    assert bench.said(60) == ["available"]
    yield bench
    bench.store.close()


@pytest.mark.parametrize(
    ("samples", "expected_wh"),
    [
        ([{"value": "4076.353", "unit": "kWh"}], [4_076_353]),
        ([{"value": "230", "measurand": "Voltage"}, {"value": "12"}], [12]),
        ([{"value": "5", "phase": f"L{n}"} for n in (1, 2, 3)], [15]),
        ([{"value": "16"}, {"value": "5", "phase": "L1-N"}], [16]),
        ([{"value": "9", "location": "Outlet"}, {"value": "900", "location": "Inlet"}], [9]),
        ([{"value": "1234", "format": "SignedData"}, {"value": "3", "unit": "kW"}], []),
        ([{"value": text} for text in ("", "NaN", "inf", "-5", "1e999")], []),
    ],
)
def test_samples(samples, expected_wh):
    assert list(registers_wh([{"sampledValue": samples}])) == expected_wh


@pytest.mark.parametrize(
    ("start_wh", "readings_wh", "stop_wh", "so_far_kwh", "final_kwh"),
    [
        (50_000, [50_895, 0, 50_910], 50_910, 0.91, 0.91),
        (50_050, [50_000], 50_050, 0, 0),  # a sample rounded down to below meterStart
        (5000, [1000, 3000, 4500, 6000], 11_500, 6, 6.5),  # counted per visit, past a young meter's total
        (5000, [1000, 3000, 6000], 11_500, 3, 6.5),  # too coarse to tell: the sample errs low, the bill not
        (4_076_000, [104, 228], 353, 0.228, 0.353),
        (50_000, [53_000], 0, 3, 3),  # meterStop lost with the power
        (0, [2000, 4_076_000], 4_076_353, 2, 2),  # no car takes 4 MWh
    ],
)
def test_energy(bench, start_wh, readings_wh, stop_wh, so_far_kwh, final_kwh):
    transaction = bench.start(start_wh)
    bench.port.on_readings(7, readings_wh)
    assert bench.port.status().energy_kwh == so_far_kwh
    bench.port.on_stop(transaction, stop_wh)
    assert bench.port.status().energy_kwh == final_kwh


def test_commands_are_repeated_until_they_take_effect(bench):
    bench.assign("a")
    assert [bench.command(accepted=False), bench.command(1), bench.command(5)] == [START, None, START]
    assert [bench.command(6), bench.command(15)] == [None, START]
    transaction = bench.start()
    bench.port.on_readings(None, [11_000])
    assert [bench.command(accepted=False), bench.command(6)] == [STOP, STOP]
    bench.port.on_stop(transaction, 11_000)
    assert bench.command(60) is None


def test_a_brokers_old_assignment_does_not_stop_a_charge(bench):
    bench.start()
    bench.assign(None, maybe_stale=True)
    assert bench.command(1) is None
    bench.assign("a")
    assert bench.command(60) is None
    bench.assign(None, maybe_stale=True)
    assert bench.command(60) == STOP  # nobody corrected it


def test_a_withdrawn_tag_is_refused_and_its_charge_is_stopped(bench):
    bench.assign("a")
    bench.assign(None)
    assert bench.port.call_for(tag_of("a")) is None
    bench.port.on_start(7, tag_of("a"), 0, None)
    bench.port.on_status("Charging")
    assert (bench.port.status().id, bench.command()) == ("unassigned-port-1", STOP)


@pytest.mark.parametrize(("elsewhere", "expected"), [(False, START), (True, None)])
def test_a_called_car_that_plugs_in_during_an_outage_is_served(bench, elsewhere, expected):
    bench.assign("a")
    bench.port.on_connection(False)
    bench.assign(None)
    if elsewhere:
        bench.port.on_called_elsewhere("a")
    bench.now_s += 900
    bench.port.on_connection(True)
    bench.port.on_status("Preparing")
    assert [bench.command(), bench.command(10)] == [None, expected]
    assert ("arrival" in bench.said()) == elsewhere


def test_a_final_reading_is_repeated_until_its_receipt(bench):
    transaction = bench.start()
    bench.port.on_status("Available")
    assert bench.said(100) == ["charging"]
    bench.port.on_connection(False)
    assert bench.said(5 * 3600) == ["offline"]
    bench.port.on_connection(True)
    assert bench.said(100) == ["charging"]  # hours away do not count against the stop
    bench.port.on_stop(transaction, 2000)
    assert [bench.said(), bench.said(1), bench.said(30)] == [["finished", "available"], [], ["available"]]
    bench.port.on_availability(None)
    assert bench.said() == bench.said(30) == ["finished", "available"]
    bench.port.on_receipt("a")
    assert bench.said(30) == ["available"]


def test_a_charge_that_was_never_reported_is_started_before_it_is_finished(bench):
    bench.port.on_stop(bench.start(), 2000)
    assert bench.said() == ["charging", "finished"]


def test_an_arrival_is_repeated_until_decided_and_a_refusal_stands(bench):
    bench.port.on_status("Preparing")
    assert [bench.said(), bench.said(1)] == [["occupied", "arrival"], []]
    first = bench.port.memory.walk_up.id
    bench.port.on_decision(first, False, "unavailable")
    bench.now_s += 5
    assert [message.id for _, message in bench.port.messages()] == [first]
    bench.port.on_decision(first, False, "expired")
    (second,) = [message.id for _, message in bench.port.messages()]
    assert second != first
    bench.port.on_decision(second, False, "gate")
    bench.port.on_status("Preparing")
    assert bench.said(5) == []


def test_a_called_car_is_no_walk_up_even_after_its_no_show(bench):
    bench.assign("a")
    bench.port.on_status("Preparing")
    assert bench.said() == ["occupied"]
    bench.assign(None)
    assert bench.said(5) == []


def test_unplugging_to_go_to_another_port_is_no_departure(bench):
    bench.port.on_status("Preparing")
    bench.said()
    bench.port.on_called_elsewhere(bench.port.memory.walk_up.id)
    bench.port.on_status("Available")
    assert bench.said() == ["available"]


def test_a_stop_that_cannot_be_stored_is_not_acknowledged(bench):
    bench.start()
    stop = {"transactionId": 7, "meterStop": 3000}
    bench.store._db.execute("PRAGMA query_only = ON")
    with pytest.raises(InternalError):
        asyncio.run(bench.charger._stop(stop))
    bench.store._db.execute("PRAGMA query_only = OFF")
    asyncio.run(bench.charger._stop(stop))
    assert bench.store.load("CP1/1").transactions[0].energy_wh == 2000


@pytest.mark.parametrize("admitted", [False, True])
def test_a_card_that_is_refused_or_must_wait_does_not_start(bench, monkeypatch, admitted):
    monkeypatch.setattr(port_module, "CARD_WAIT_S", 0.05)
    bench.port.on_status("Preparing")

    async def show_card():
        call = asyncio.create_task(bench.port.call_for_card("van"))
        await asyncio.sleep(0)
        visit = bench.port.memory.walk_up.id
        bench.port.on_decision(visit, admitted, "admitted" if admitted else "gate")
        assert await call is None
        return visit

    visit = asyncio.run(show_card())
    if admitted:  # its turn comes later
        bench.assign(visit)
    assert bench.command() == (START if admitted else None)
