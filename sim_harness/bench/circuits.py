"""Circuits and a building: the share of the binding limit that is used, and how a meter moves the grants."""

from collections import defaultdict
from collections.abc import Callable
from random import Random
from statistics import fmean
from typing import Any

import msgspec

from sim_harness.hosts.process import station_document
from sim_harness.world.wired_site import LINES, Meter, Second, Socket, WiredSite
from stationd.settings import Settings

SEEDS, FIRST_SEED = 20, 1000
HOUR_S, ALL_THERE_S, STEP_S = 3600, 600, 1800
GRID_KW = 80


def sockets_with(**limits: Any) -> Settings:
    """Four sockets of 22 kW, each wired one phase on from the last."""
    equipment = {
        port: {"max_power_kw": 22, "phases": [LINES[(port - 1 + n) % 3] for n in range(3)]}
        for port in range(1, 5)
    }
    station = {"ports": 4, "port_power_kw": 22, "equipment": equipment} | limits
    return msgspec.convert(station_document(station=station, admission={"policy": "qba"}), Settings)


def slow_cars(random: Random, one_phase: int) -> dict[int, Socket]:
    """Returns four cars that come within ten minutes, and take one to five minutes to reach 32 A."""
    phases = random.sample([1] * one_phase + [3] * (4 - one_phase), 4)
    return {
        port: Socket(
            count,
            ramp_amps_a_second=32 / random.uniform(60, 300),
            arrives_s=random.randint(0, ALL_THERE_S),
            report_s=random.choice([10, 30, 60]),
            late_s=random.randint(1, 5),
        )
        for port, count in enumerate(phases, 1)
    }


def _used(settings: Settings, one_phase: int, share: Callable[[Second], float], seed: int) -> float:
    """Returns the mean share of the limit in use from the last car's arrival on, its ramp included."""
    site = WiredSite(settings, slow_cars(Random(seed), one_phase))
    site.run(HOUR_S)
    assert max(map(share, site.seconds)) <= 1 and not site.alerts
    return fmean(map(share, site.seconds[max(each.arrives_s for each in site.sockets.values()) :]))


def _building(name: str, meter: Meter, seed: int) -> dict[str, float]:
    """Measures how the grants follow a building whose draw jumps from 1/8 to 5/8 of the connection."""
    settings = sockets_with(grid={"max_power_kw": GRID_KW, "fallback_kw": 11})
    cars = slow_cars(Random(seed), 0)
    site = WiredSite(settings, cars, lambda now_s: GRID_KW / 8 + GRID_KW / 2 * (now_s >= STEP_S), meter, seed)
    site.run(HOUR_S)
    told_s = STEP_S + meter.late_s
    loads = [(each.building_kw + each.ports_kw) / GRID_KW for each in site.seconds]
    most_kw = 3 * GRID_KW / 8 + 3 * meter.noise_kw
    steady = [*range(STEP_S - 600, STEP_S), *range(STEP_S + 600, HOUR_S)]
    changes = sum(at_s in steady for grants in site.grants.values() for at_s, _ in grants)
    return {
        f"{name}_lowered_after_s": next(
            n for n, each in enumerate(site.seconds[told_s:]) if each.granted_kw <= most_kw
        ),
        f"{name}_seconds_over": sum(each > 1.01 for each in loads),
        f"{name}_used": fmean(loads[ALL_THERE_S:]),
        f"{name}_changes_an_hour_a_car": changes / len(cars) * HOUR_S / len(steady),
    }


def figures(seed: int) -> dict[str, float]:
    posts = sockets_with(circuits={"posts": {"ports": [1, 2, 3, 4], "max_amps": 63}})
    found = {}
    for one_phase in (0, 1, 2):
        name = f"with_{one_phase}_one_phase_used"
        found[f"amps_{name}"] = _used(posts, one_phase, lambda each: max(each.ports_amps) / 63, seed)
        found[f"kw_{name}"] = _used(
            sockets_with(max_power_kw=40), one_phase, lambda each: each.ports_kw / 40, seed
        )
    return found | _building("good_meter", Meter(), seed) | _building("bad_meter", Meter(5, 15, 1.5), seed)


def measure() -> dict[str, float]:
    found = defaultdict[str, list[float]](list)
    for seed in range(FIRST_SEED, FIRST_SEED + SEEDS):
        for key, value in figures(seed).items():
            found[key].append(value)
    worst = {f"{key}_worst": (min if key.endswith("used") else max)(values) for key, values in found.items()}
    return dict(sorted(({key: fmean(values) for key, values in found.items()} | worst).items()))
