"""What stationd earns among drivers who stay away, over the operator's own price and the best flat one."""

import math
import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sim_harness.bench.learning import changed
from sim_harness.replay.outcomes import CURRENT, FLAT, run_policy
from sim_harness.replay.pool import Report, run_all
from sim_harness.sessions.first_guess import field_drivers
from sim_harness.world import traffic
from sim_harness.world.settings import Behaviour, Habit
from sim_harness.world.site import Scenario
from sim_harness.world.traffic import DAY_S
from stationd import config
from stationd.messages import Slot
from stationd.paths import shipped_directory
from stationd.prices.read import read_prices
from stationd.settings import Settings

SEEDS, WEEKS, SETTLING_WEEKS = 8, 16, 8
START = datetime(2024, 1, 11, tzinfo=ZoneInfo("Europe/London"))  # after the spike of 5 January
# A car park with a morning rush and visits of seven hours. The rates are those of Caltech's ACN-Data for JPL.
WORKPLACE = """
station: {id: workplace, ports: 52, port_power_kw: 2, changeover_s: 120, timezone: America/Los_Angeles}
drivers:
  arrivals_per_hour: {"05:00": 3.6, "06:00": 14.2, "08:00": 0.8, "11:00": 2.1, "17:00": 0.2}
  observed: {price_per_kwh: 0.55, energy_kwh: 14.3}
  energy_cv: 0.8
tariff: {fallback_per_kwh: 0.20, surcharge_per_kwh: 0.08}
learning: {enabled: false}
"""


class World(NamedTuple):
    drivers: dict[str, Any]
    behaviour: Behaviour = Behaviour()


def _field(traffic_elasticity: float, **behaviour: Any) -> World:
    return World(
        {"elasticity_per_kwh": 0.6, "traffic_elasticity": traffic_elasticity}, Behaviour(**behaviour)
    )


WORLDS = {
    "paper": World({}),
    "field": _field(1.5),
    "loyal": _field(0.6),
    "keen": _field(3),
    "habit": _field(1.5, habit=Habit(share=0.6, days=14)),
    "rival": _field(
        0, traffic_by_price={0.3: 1.4, 0.5: 1.1, 0.55: 1, 0.6: 0.85, 0.66: 0.35, 0.8: 0.15, 1.2: 0}
    ),
    "cliff": _field(0, traffic_by_price={0.33: 1.1, 0.55: 1, 0.594: 0.6, 0.715: 0.1, 1.1: 0}),
}


def lochee(busier: float = 1) -> Settings:
    """With the paper's drivers."""
    return traffic.busier(config.load(shipped_directory() / "config" / "lochee.yaml"), busier)


@cache
def prices() -> Sequence[Slot]:
    """Finland's of 2024 if STATIOND_TEST_DATA has them, else a daily and a weekly wave about their mean."""
    if folder := os.environ.get("STATIOND_TEST_DATA"):
        return read_prices(str(Path(folder, "plain", "finland_2024_prices.csv")), currency="EUR").slots
    waves = (0.045 + 0.025 * (math.sin(hour / 3.82 - 2) + math.sin(hour / 26.7)) for hour in range(366 * 24))
    starts_s = (START.timestamp() + 3600 * hour for hour in range(366 * 24))
    return [
        Slot(at_s, at_s + 3600, round(Decimal(price), 5)) for at_s, price in zip(starts_s, waves, strict=True)
    ]


def scenario(guess: Settings, station: Settings, world: World, seed: int, weeks: int = WEEKS) -> Scenario:
    truth = changed(station, "drivers", **world.drivers)
    cars = traffic.poisson(truth, START.timestamp(), 7 * weeks, seed)
    return Scenario(guess, truth, cars, prices(), behaviour=world.behaviour)


def learning(station: Settings, *, calibrated: bool) -> Settings:
    return changed(field_drivers(station) if calibrated else station, "learning", enabled=True)


def profits(run: Scenario, policy: str, skip_weeks: int = 0) -> tuple[float, float]:
    """In all, and after those weeks."""
    trace = run_policy(run, policy, 7 * skip_weeks, lambda _: None).trace
    return float(trace.profit.sum()), float(trace.profit[trace.at_s >= 7 * skip_weeks * DAY_S].sum())


def _learning_shares(name: str, seed: int, _: Report) -> dict[str, float]:
    world, shares = WORLDS[name], dict[str, float]()
    run = scenario(learning(lochee(), calibrated=True), lochee(), world, seed)
    (ours, late), (current, _all) = profits(run, "joap", SETTLING_WEEKS), profits(run, CURRENT)
    shares |= {"over_current": ours / current, "over_flat": late / profits(run, FLAT, SETTLING_WEEKS)[1]}
    run = scenario(learning(lochee(), calibrated=False), lochee(), world, seed)
    shares["paper_guess_over_current"] = profits(run, "joap")[0] / current
    others = [("quiet", 0.25, WEEKS)] + [("50_weeks", 1, 50)] * (name == "habit")
    for label, busier, weeks in others:
        run = scenario(learning(lochee(busier), calibrated=True), lochee(busier), world, seed, weeks)
        shares[f"{label}_over_current"] = profits(run, "joap")[0] / profits(run, CURRENT)[0]
    return {f"{name}_{key}": share for key, share in shares.items()}


def told_shares(busier: float, seed: int, _: Report, weeks: int = WEEKS) -> dict[str, float]:
    told = changed(lochee(busier), "drivers", **WORLDS["field"].drivers)
    run = scenario(told, told, WORLDS["field"], seed, weeks)
    flat = profits(run, FLAT)[0]
    return {
        f"told_{busier:g}x_{name}_over_flat": profits(run, name)[0] / flat for name in ("joap", "wait_limit")
    }


def _workplace_shares(seed: int, _: Report) -> dict[str, float]:
    run = scenario(settings := config.parse(WORKPLACE), settings, WORLDS["paper"], seed)
    flat = profits(run, FLAT)[0]
    return {f"workplace_{name}_over_flat": profits(run, name)[0] / flat for name in ("joap", "wait_limit")}


def _summaries(runs: Sequence[dict[str, float]]) -> Iterator[tuple[str, float]]:
    for key in dict.fromkeys(key for run in runs for key in run):
        shares = [run[key] for run in runs if key in run]
        yield key, fmean(shares)
        if key.partition("_")[2] == "over_current":
            yield f"{key}_worst", min(shares)


def measure() -> dict[str, float]:
    jobs = [partial(_learning_shares, name, seed) for name in WORLDS for seed in range(SEEDS)]
    jobs += [partial(told_shares, busier, seed) for busier in (1, 2, 4) for seed in range(SEEDS)]
    jobs += [partial(_workplace_shares, seed) for seed in range(SEEDS)]
    return dict(_summaries(run_all("Replaying", jobs)))
