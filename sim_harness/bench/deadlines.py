"""Deadlines: the planner's speed, the daemon's memory, and the share of a day's sunshine that cars take."""

import math
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from random import Random
from statistics import fmean, median
from typing import Any

import msgspec

from sim_harness.hosts.process import memory_mib, stage, station_document
from sim_harness.world.wired_site import Meter, Socket, WiredSite
from stationd.scheduling.planner import plan
from stationd.scheduling.problem import HOUR_S, Problem, Stay, Steps
from stationd.settings import Settings

FIRST_SEED, SEEDS = 5000, 5
SUN_KW, BUILDING_KW, DAYLIGHT_S = 30, 3, 8 * HOUR_S


def night(cars: int, seed: int) -> Problem:
    """Vans that stay 8 to 16 hours, in circuits of ten, under quarter-hourly prices and limits that bind."""
    random, now_s, stays = Random(seed), 1.8e9 + 100, []
    for number in range(cars):
        ready_s, energy_kwh = now_s + random.uniform(8, 16) * HOUR_S, random.uniform(10, 45)
        times: dict[str, Any] = {"from_s": now_s, "finish_s": ready_s - HOUR_S, "ready_s": ready_s}
        terms: dict[str, Any] = {"wanted_kwh": energy_kwh, "promised_kwh": energy_kwh, "most_kw": 11}
        load = ("site", 1.0), (f"circuit {number // 10}", 1.0)
        stays.append(Stay(id=str(number), least_kw=4.2, load=load, **times, **terms))
    costs = tuple((1.8e9 + 900 * n, 0.2 + 0.1 * math.cos(n / 15) + random.gauss(0, 0.01)) for n in range(192))
    limits_kw: dict[str, Steps] = {
        name: ((now_s, 4.0 * cars if name == "site" else 55.0),) for s in stays for name, _ in s.load
    }
    return Problem(now_s=now_s, stays=tuple(stays), costs_per_kwh=costs, limits_kw=limits_kw, peak_per_kw=8)


def _plan_ms(problem: Problem) -> float:
    started_s = time.process_time()
    plan(problem)
    return 1000 * (time.process_time() - started_s)


def sun_used(seed: int, meter: Meter, daylight_s: int = DAYLIGHT_S) -> dict[str, float]:
    """Measures how much of a day's solar surplus three cars take, with a cloud every few minutes.

    The cars could wait for the night's cheaper energy.
    """
    random, shade, suns_kw = Random(seed), 1.0, []
    clear = 1.0
    for second in range(daylight_s):
        if random.random() < 1 / 400:
            clear = random.uniform(0.2, 0.6) if clear == 1 else 1
        shade += (clear - shade) / 15
        suns_kw.append(SUN_KW * math.sin(math.pi * second / daylight_s) * shade)
    equipment = {port: {"max_power_kw": 11, "min_power_kw": 4.1} for port in (1, 2, 3)}
    station = {"ports": 3, "port_power_kw": 11, "equipment": equipment, "timezone": "UTC"}
    document = station_document(
        station=station | {"grid": {"max_power_kw": 50, "fallback_kw": 11}},
        admission={"policy": "qba"},
        tariff={"fallback_per_kwh": 0.3, "export_per_kwh": 0.05, "schedule": {"06:00": 0.3, "20:00": 0.2}},
        deadlines={"enabled": True, "ready_by": "07:00"},
    )
    sockets = {port: Socket(car_amps=16, ramp_amps_a_second=1, late_s=2) for port in equipment}
    site = WiredSite(
        msgspec.convert(document, Settings), sockets, lambda at_s: BUILDING_KW - suns_kw[at_s], meter, seed
    )
    site.run(daylight_s)
    spare_kw = [max(-each.building_kw, 0) for each in site.seconds]
    taken_kw = sum(min(each.ports_kw, kw) for each, kw in zip(site.seconds, spare_kw, strict=True))
    switches = [sum(bool(a[1]) != bool(b[1]) for a, b in pairwise(g)) for g in site.grants.values()]
    return {
        "sun_used": taken_kw / sum(spare_kw),
        "bought_share": 1 - taken_kw / sum(each.ports_kw for each in site.seconds),
        "switches_an_hour_a_car": max(switches) * HOUR_S / daylight_s,
    }


def _daemon() -> dict[str, float]:
    """Measures the real daemon's decision times and memory as 200 cars arrive one by one.

    Each car is decided while the schedule for the one before is being made.
    """
    station = {"ports": 200, "port_power_kw": 11, "max_power_kw": 800}
    tariff = {"fallback_per_kwh": 0.2, "peak_per_kw_month": 8, "schedule": {"06:00": 0.3, "20:00": 0.2}}
    sections: dict[str, Any] = {
        "admission": {"policy": "qba"},
        "tariff": tariff,
        "deadlines": {"enabled": True},
    }
    random, delays_ms = Random(FIRST_SEED), []
    with stage(station_document(station=station, **sections)) as site, site.online() as (daemon, client):
        for number in range(200):
            ready_by = datetime.now(UTC) + timedelta(hours=random.uniform(8, 16))
            started_s = time.perf_counter()
            client.send(
                "arrival", {"id": f"van-{number}", "energy_kwh": 30, "ready_by": ready_by.isoformat()}
            )
            client.expect("decision", "id", f"van-{number}")
            delays_ms.append(1000 * (time.perf_counter() - started_s))
            client.listen(0.05)
        client.listen(2)
        found = {"decision_median_ms": median(delays_ms), "decision_slowest_ms": max(delays_ms)}
        return found | {"peak_200_cars_mib": memory_mib(daemon.pid)}


def measure() -> dict[str, float]:
    seeds, figures = range(FIRST_SEED, FIRST_SEED + SEEDS), {}
    for cars in (50, 200):
        figures[f"plan_{cars}_cars_ms"] = median(_plan_ms(night(cars, seed)) for seed in seeds)
    for name, meter in (("good_meter", Meter()), ("bad_meter", Meter(5, 15, 0.3))):
        days = [sun_used(seed, meter) for seed in seeds]
        figures |= {f"{name}_{key}": fmean(day[key] for day in days) for key in days[0]}
    return figures | _daemon()
