"""What a learning controller earns, over what one earns that is told the truth, on the very same cars."""

import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from itertools import chain, product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from sim_harness import runs
from sim_harness.replay.inputs import moved
from sim_harness.replay.pool import Report, run_all
from sim_harness.sessions import LogOptions, read_log
from sim_harness.world import traffic
from sim_harness.world.site import Record, Scenario
from sim_harness.world.traffic import DAY_S, Car, TrafficTrace
from stationd import config
from stationd.core.planning import configured_demand
from stationd.messages import Slot
from stationd.paths import shipped_directory
from stationd.prices.read import read_prices
from stationd.settings import Settings
from stationd.settings.rules import Observed, Policy

POLICIES: tuple[Policy, ...] = ("joap", "wait_limit")
LEARNING_DAYS, JUDGED_DAYS = 56, 56
# A small station: few visits to learn from, and drivers who differ much.
VILLAGE = """
station: {id: village, ports: 2, port_power_kw: 50, changeover_s: 90}
drivers:
  arrivals_per_hour: {"00:00": 0.5, "07:00": 3, "15:00": 5, "20:00": 2}
  observed: {price_per_kwh: 0.55, energy_kwh: 18}
  elasticity_per_kwh: 0.035
  energy_cv: 0.6
tariff: {fallback_per_kwh: 0.22}
"""


class Error(NamedTuple):
    """The first guess over the truth."""

    traffic: float = 1
    demand: float = 1  # the price at which nobody buys
    power: float = 1
    elasticity: float = 1


# All three are wrong at once, each of them either way.
ERRORS = [Error(*each) for each in product((3, 1 / 3), (1.3, 0.7), (1.4, 0.6))]


def changed(settings: Settings, section: str, **values: Any) -> Settings:
    return replace(settings, **{section: replace(getattr(settings, section), **values)})


def guessed(truth: Settings, error: Error) -> Settings:
    # A level guessed 30% too low needs a price 43% higher, which the usual bound would not allow.
    rise_percent = 60 if error.demand < 1 else truth.learning.max_rise_percent
    settings = changed(
        traffic.busier(truth, error.traffic), "learning", enabled=True, max_rise_percent=rise_percent
    )
    settings = changed(settings, "station", port_power_kw=truth.station.port_power_kw * error.power)
    if error.demand == error.elasticity == 1:
        return settings
    # The two curves cross at 60% of the price at which nobody buys, unless the level is wrong too.
    curve = configured_demand(truth.drivers)
    price = 0.6 * curve.max_price_per_kwh
    return changed(
        settings,
        "drivers",
        full_battery_utility=None,
        observed=Observed(price * error.demand, curve.energy_kwh(price)),
        elasticity_per_kwh=curve.elasticity_per_kwh * error.elasticity,
    )


def poisson(truth: Settings, days: float, seed: int) -> TrafficTrace:
    monday = datetime(2024, 1, 1, tzinfo=ZoneInfo(truth.station.timezone))
    return traffic.poisson(truth, monday.timestamp(), days, seed)


class Trial:
    """One world and its cars, of which those after `skip_days` are judged."""

    def __init__(
        self, truth: Settings, cars: TrafficTrace, skip_days: float, slots: Sequence[Slot] = ()
    ) -> None:
        self._world, self._skip_days = (truth, cars, slots), skip_days
        self._best, _ = self._run(changed(truth, "learning", enabled=False))

    def _run(self, settings: Settings) -> tuple[float, Record]:
        scenario = Scenario(settings, *self._world)
        record = runs.run_directly(scenario)
        return float(runs.result(settings.admission.policy, record, self._skip_days).profit), record

    def judge(self, settings: Settings) -> tuple[float, float]:
        """The share of the profit, and the mean absolute error of promised waits over the mean wait."""
        profit, record = self._run(settings)
        ids = {name for name, at_s in record.came_s.items() if at_s >= self._skip_days * DAY_S}
        waits_s = [
            (record.decisions[i].wait_s or 0, r.wait_s) for i, r in record.receipts.items() if i in ids
        ]
        waited_s = sum(real for _, real in waits_s)
        return profit / self._best, sum(abs(told - real) for told, real in waits_s) / (waited_s or 1)


def doubling(truth: Settings, seed: int, days_before: int, judged_days: int) -> float:
    """Traffic doubles for good. Judged from two weeks later, against a controller told of the new rate."""
    busy, days = traffic.busier(truth, 2), days_before + 14 + judged_days
    after = poisson(busy, days, seed + 1000)
    cars: list[Car] = [*poisson(truth, days_before, seed).cars]
    cars += [car for car in after.cars if car.at_s >= days_before * DAY_S]
    return Trial(busy, after._replace(cars=cars, is_poisson=False), days_before + 14).judge(
        guessed(truth, Error())
    )[0]


def lochee(sessions: Path, prices: Path, policy: Policy) -> float:
    """Dundee's Lochee hub at overlay 2: a flat guess of one car an hour, against config/lochee.yaml."""
    known = changed(config.load(shipped_directory() / "config" / "lochee.yaml"), "admission", policy=policy)
    flat = changed(changed(known, "drivers", arrivals_per_hour=1), "learning", enabled=True)
    log = read_log(sessions, LogOptions(timezone=known.station.timezone))
    visits = [(visit.arrival_s, visit.energy_kwh) for visit in log.visits]
    cars = traffic.from_log(visits, ZoneInfo(known.station.timezone), 2)
    slots = read_prices(str(prices), currency="EUR").slots
    aligned = moved(slots, cars.start_wall_s - slots[0].start_s)
    return Trial(traffic.busier(known, 2), cars, 14, aligned).judge(traffic.busier(flat, 2))[0]


def _station_cases(truth: Settings, seed: int, _: Report) -> list[tuple[str, float]]:
    trial = Trial(truth, poisson(truth, LEARNING_DAYS + JUDGED_DAYS, seed), LEARNING_DAYS)
    cases = [("told_the_truth", trial.judge(guessed(truth, Error()))[0])]
    # Each station meets every error, under one policy or the other.
    for index, error in enumerate(ERRORS):
        if (index.bit_count() + seed + seed // 2) % 2:
            share, wait_error = trial.judge(guessed(truth, error))
            cases += [("wrong_guess", share), ("wait_error", wait_error)]
    return [*cases, ("traffic_doubles", doubling(truth, seed, 21, 7))]


def _cases() -> Iterator[tuple[str, float]]:
    hub, paper = (config.load(shipped_directory() / "config" / f"{name}.yaml") for name in ("hub", "paper"))
    hub = changed(hub, "drivers", elasticity_per_kwh=0.025, traffic_elasticity=0)  # the paper's drivers
    jobs = [
        partial(_station_cases, changed(station, "admission", policy=policy), seed)
        for seed, (station, policy) in enumerate(product([config.parse(VILLAGE), hub, paper], POLICIES))
    ]
    yield from chain.from_iterable(run_all("Learning", jobs))
    if folder := os.environ.get("STATIOND_TEST_DATA"):
        files = (Path(folder, "plain", name) for name in ("lochee_sessions.csv", "finland_2024_prices.csv"))
        sessions, prices = files
        yield from (("lochee", lochee(sessions, prices, policy)) for policy in POLICIES)


def measure() -> dict[str, float]:
    """The worst and the mean of each case. Lochee needs STATIOND_TEST_DATA, the folder of the public data."""
    cases: dict[str, list[float]] = {}
    for name, value in _cases():
        cases.setdefault(name, []).append(value)
    return {
        f"{name}_{kind}": summary(values)
        for name, values in cases.items()
        for kind, summary in (("worst", max if name == "wait_error" else min), ("mean", fmean))
    }
