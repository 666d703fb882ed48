"""The controller's time for a decision at 4 ports and at 200, all busy, with two cars waiting."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import msgspec

from sim_harness.hosts.process import station_document
from stationd.core import events
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import PortStatus
from stationd.model.problem import Solution
from stationd.settings import Settings

CARS = 5000


def unlike(ports: int) -> dict[str, Any]:
    """Three kinds of port, on a connection of 30 kW for each."""
    kinds = [(150, ["ccs"]), (50, ["ccs", "chademo"]), (22, ["ccs", "type2"])]
    equipment = {
        port: dict(zip(("max_power_kw", "plugs"), kinds[port % 3], strict=True))
        for port in range(1, ports + 1)
    }
    return {"ports": ports, "max_power_kw": 30 * ports, "equipment": equipment}


def in_circuits(ports: int) -> dict[str, Any]:
    """Returns the site of `unlike`, in circuits of up to ten ports whose fuses all differ."""
    groups = [list(range(first, min(first + 10, ports + 1))) for first in range(1, ports + 1, 10)]
    circuits = {
        f"row-{index}": {"ports": group, "max_amps": len(group) * (16 + index)}
        for index, group in enumerate(groups)
    }
    return unlike(ports) | {"circuits": circuits}


def _times_us(site: dict[str, Any]) -> tuple[float, float]:
    """Returns a decision's median time, and the mean time of all the controller's work for one car."""
    # With no penalty for waits, every car is admitted.
    document = station_document(station=site, pricing={"wait_penalty_per_minute": 0})
    rules, ports = msgspec.convert(document, Settings).rules, site["ports"]
    station, times_s = Station(State(rules, now := events.Now(0, 1.7e9))), []
    open_gate = Solution(open=True, price_per_kwh=0.7, energy_kwh=20, sub_processes=2 * ports, spacing_s=0)
    for event in (events.Connected(), events.Planned(station.plan_request, open_gate)):
        station.handle(event, now)
    for port in range(1, ports + 1):
        station.handle(events.Reported(port, PortStatus("available")), now)
    began_s = time.perf_counter()
    for car in range(CARS):
        now = events.Now(now.steady_s + 0.01, now.wall_s + 0.01)
        if station.due_s(now) <= now.steady_s:
            station.handle(events.Tick(), now)
        arrival = events.Arrived(str(car), plug="ccs" if "equipment" in site else None)
        started_s = time.perf_counter()
        station.handle(arrival, now)
        times_s.append(time.perf_counter() - started_s)
        if len(station.state.queue) > 2:
            port = car % ports + 1
            done = PortStatus("available", station.state.ports[port].visit_id, energy_kwh=0.5)
            station.handle(events.Reported(port, done), now)
    assert station.state.totals.arrivals == {"admitted": CARS}
    return 1e6 * statistics.median(times_s), 1e6 * (time.perf_counter() - began_s) / CARS


def _compare(prefix: str, site_of: Callable[[int], dict[str, Any]]) -> dict[str, float]:
    turns = [(*_times_us(site_of(4)), *_times_us(site_of(200))) for _ in range(5)]
    small_us, small_car_us, large_us, large_car_us = map(statistics.median, zip(*turns, strict=True))
    found = {"at_4_ports_us": small_us, "at_200_ports_us": large_us, "ratio": large_us / small_us}
    found["whole_car_ratio"] = large_car_us / small_car_us
    return {prefix + key: value for key, value in found.items()}


def measure() -> dict[str, float]:
    plain = _compare("", lambda ports: {"ports": ports})
    return plain | _compare("unlike_", unlike) | _compare("circuits_", in_circuits)
