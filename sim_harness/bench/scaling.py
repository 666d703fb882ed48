"""The controller's time for a decision at 4 ports and at 200, all busy, with two cars waiting."""

import statistics
import time

import msgspec

from sim_harness.hosts.process import station_document
from stationd.core import events
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import PortStatus
from stationd.model.problem import Solution
from stationd.settings import Settings

CARS = 5000


def _decision_us(ports: int) -> float:
    rules, now = (
        msgspec.convert(station_document(station={"ports": ports}), Settings).rules,
        events.Now(0, 1.7e9),
    )
    station, times_s = Station(State(rules, now)), []
    open_gate = Solution(open=True, price_per_kwh=0.7, energy_kwh=20, sub_processes=2 * ports, spacing_s=0)
    for event in (events.Connected(), events.Planned(station.plan_request, open_gate)):
        station.handle(event, now)
    for port in range(1, ports + 1):
        station.handle(events.Reported(port, PortStatus("available")), now)
    for car in range(CARS):
        arrival, now = events.Arrived(str(car)), events.Now(now.steady_s + 0.01, now.wall_s + 0.01)
        started_s = time.perf_counter()
        station.handle(arrival, now)
        times_s.append(time.perf_counter() - started_s)
        if len(station.state.queue) > 2:
            port = car % ports + 1
            done = PortStatus("available", station.state.ports[port].visit_id, energy_kwh=20)
            station.handle(events.Reported(port, done), now)
    assert station.state.totals.arrivals == {"admitted": CARS}
    return 1e6 * statistics.median(times_s)


def measure() -> dict[str, float]:
    turns = [(_decision_us(4), _decision_us(200)) for _ in range(5)]
    small_us, large_us = (statistics.median(each) for each in zip(*turns, strict=True))
    return {"at_4_ports_us": small_us, "at_200_ports_us": large_us, "ratio": large_us / small_us}
