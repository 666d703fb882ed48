"""The paper's station and day, from Table II or from Finland's own prices and load."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stationd import config
from stationd.core.calendar import Calendar
from stationd.errors import InputError
from stationd.model.erlang import Floats
from stationd.paths import shipped_directory
from stationd.prices.read import read_prices
from stationd.readers.files import read_file
from stationd.readers.numbers import read_numbers
from stationd.readers.periods import find_period, wall
from stationd.readers.read import read_tables
from stationd.readers.table import prefer
from stationd.settings import Settings
from stationd.settings.rules import Tariff

DAYS = 90  # The paper's data run from January to March.
PENALTIES = (0.4, 1.0)  # These are the paper's low and high penalties for a minute's wait.
PERIODS = tuple(f"{hour:02}–{hour + 4:02}" for hour in range(0, 24, 4))
BASE_LOAD = (207.9, 293.3, 432.5, 413.1, 320.2, 304.7)  # Table II's "Average Base (MWh)", from midnight


class Effort(NamedTuple):
    """How long the runs are."""

    controller_hours: float
    queue_hours: float
    tuning_hours: float  # A baseline tries each price for this long.
    cars: int  # Each point of the analysis has this many cars.
    grid_days: int
    every: int  # A sweep takes one point in this many.


FULL, QUICK = Effort(120, 1000, 200, 200_000, DAYS, 1), Effort(8, 60, 30, 10_000, 7, 4)


@dataclass(frozen=True)
class Setup:
    station: Settings
    effort: Effort
    seed: int
    rates_per_hour: Floats  # for each hour of the day
    costs_per_kwh: Floats  # by day and hour
    base_load_mw: Floats  # for each hour of the day

    def period(self, index: int, penalty_per_minute: float) -> Settings:
        """Returns the settings of a station at which this four-hour period of the day never ends."""
        station, hours = self.station, slice(4 * index, 4 * index + 4)
        return replace(
            station,
            drivers=replace(station.drivers, arrivals_per_hour=float(self.rates_per_hour[hours].mean())),
            tariff=Tariff(fallback_per_kwh=round(float(self.costs_per_kwh[:, hours].mean()), 6)),
            pricing=replace(station.pricing, wait_penalty_per_minute=penalty_per_minute),
        )


def make_setup(effort: Effort, seed: int, prices: str | None, load: Path | None) -> Setup:
    station = config.load(shipped_directory() / "config" / "paper.yaml")
    calendar, hours_s = Calendar(station), range(0, 86_400, 3600)
    scheduled = np.array([[calendar.scheduled_cost_per_kwh(at_s) for at_s in hours_s]] * DAYS)
    return Setup(
        station,
        effort,
        seed,
        rates_per_hour=np.array([calendar.arrivals_per_hour(at_s) for at_s in hours_s]),
        costs_per_kwh=hourly_prices(prices) if prices else scheduled,
        base_load_mw=daily_load_mw(load) if load else np.repeat(BASE_LOAD, 4),
    )


def hourly_prices(source: str) -> Floats:
    """Returns the prices of the first DAYS days by day and hour, read as the paper's dollars."""
    slots = read_prices(source, default_unit="EUR/MWh", default_timezone="Europe/Brussels").slots
    starts_s, quarters = [slot.start_s for slot in slots], []
    for quarter in range(DAYS * 96):
        slot = slots[bisect_right(starts_s, at_s := starts_s[0] + 900 * quarter) - 1]
        if slot.end_s <= at_s:
            raise InputError(
                f"{source}: needs prices for {DAYS} days, but lacks some on day {quarter // 96 + 1}"
            )
        quarters.append(float(slot.price_per_kwh))
    return np.asarray(np.reshape(quarters, (DAYS, 24, 4)).mean(axis=2))


def daily_load_mw(path: Path) -> Floats:
    """Returns the mean load for each hour on the file's own clock, over its first DAYS days."""
    try:
        table = read_tables(read_file(path))[0]
        period = find_period(table, prefer_utc=False)
        columns = [column for column in table.columns if column.says(r"\b(load|consumption|demand|mwh?)\b")]
        columns = [column for column in columns if not column.says("price")]
        if not (period and columns):
            raise InputError("needs a column of times, and one of load in MW")
        loads = read_numbers(prefer(columns, lambda column: column.says("actual"))[0])
        starts, _ = period.read(None, [], "dmy")
        rows = [(wall(start), float(mw)) for start, mw in zip(starts, loads, strict=True) if start and mw]
        if len({start.hour for start, _ in rows}) == 24:
            end = min(rows)[0] + timedelta(days=DAYS)
            rows = [row for row in rows if row[0] < end]
        hours = [start.hour for start, _ in rows]
        if len(set(hours)) < 24:
            raise InputError("needs a load for every hour of the day")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return np.asarray(np.bincount(hours, [mw for _, mw in rows]) / np.bincount(hours))
