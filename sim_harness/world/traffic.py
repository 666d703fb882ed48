"""Who comes when: Poisson traffic, or a log's."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from stationd.core.calendar import Calendar
from stationd.errors import SettingsError
from stationd.settings.rules import Rules

DAY_S = 86_400
WEEK = timedelta(weeks=1)
MAX_CARS = 5_000_000
S = TypeVar("S", bound=Rules)


class Car(NamedTuple):
    at_s: float  # Times count from the start of the run.
    appetite: float  # The driver asks for this multiple of the average driver's energy.


class Stay(NamedTuple):
    """How long a car stands at the site, and what its driver says. Times count from its arrival."""

    leaves_s: float
    ready_s: float | None  # This is None if the driver names no time.
    asked: float | None  # The driver asks for this multiple of what the car takes, or for no amount if None.


class TrafficTrace(NamedTuple):
    start_wall_s: float
    days: float
    cars: Sequence[Car]
    seed: int = 0  # This seeds the drivers' own draws.
    is_poisson: bool = False  # More Poisson cars can be drawn, while a log's cars must be copied.
    # If not all cars came at the observed price, this has each price from its time on. None is closed.
    posted: Sequence[tuple[float, float | None]] = ()
    plugs: Sequence[str | None] = ()  # If any plugs are known, each car has an entry, in time order.
    stays: Sequence[Stay | None] = ()  # These are listed like `plugs`. A car with none leaves when charged.
    logged: int = 0  # The log that this was made from had so many visits.


def midnight_before(wall_s: float, zone: ZoneInfo) -> datetime:
    return datetime.fromtimestamp(wall_s, zone).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)


def poisson(rules: Rules, start_wall_s: float, days: float, seed: int) -> TrafficTrace:
    random, calendar, cv = np.random.default_rng(seed), Calendar(rules), rules.drivers.energy_cv
    times_s: list[float] = []
    from_s = 0.0
    while from_s < days * DAY_S:
        to_s = min(max(calendar.next_edge_s(start_wall_s + from_s) - start_wall_s, from_s + 1), days * DAY_S)
        expected = calendar.arrivals_per_hour(start_wall_s + from_s) * (to_s - from_s) / 3600
        if len(times_s) + expected > MAX_CARS:
            raise SettingsError(f"that is more than {MAX_CARS:,} cars; replay fewer days")
        times_s += np.sort(random.uniform(from_s, to_s, random.poisson(expected))).tolist()
        from_s = to_s
    appetites = random.gamma(cv**-2, cv**2, len(times_s)).tolist() if cv > 1e-6 else [1.0] * len(times_s)
    return TrafficTrace(start_wall_s, days, list(map(Car, times_s, appetites)), seed, is_poisson=True)


def from_log(
    visits: Sequence[tuple[float, float]],
    zone: ZoneInfo,
    overlay: int | None,
    stays: Sequence[Stay | None] = (),
) -> TrafficTrace:
    """`visits` are Unix times and energies in kWh, in time order, and `stays` may have one for each.

    An overlay cuts them into that many spans of whole weeks, drops the rest, and lays them over the first.
    """
    start, mean_kwh = midnight_before(visits[0][0], zone), sum(kwh for _, kwh in visits) / len(visits)
    # Differences within one zone are in local time, so the daily pattern survives a change of the clocks.
    length = midnight_before(visits[-1][0], zone) + timedelta(days=1) - start
    span = length // WEEK // overlay * WEEK if overlay else length
    if not span:
        raise SettingsError(
            f"--overlay {overlay} needs {overlay} whole weeks; the log has {length.days} days"
        )
    cars = []
    for index, (wall_s, energy_kwh) in enumerate(visits):
        layer, offset = divmod(datetime.fromtimestamp(wall_s, zone) - start, span)
        if layer < (overlay or 1):
            at_s = ((start + offset).timestamp() if layer else wall_s) - start.timestamp()
            cars.append((Car(at_s, energy_kwh / mean_kwh), index))
    cars.sort(key=lambda each: each[0].at_s)
    kept = [stays[index] for _, index in cars] if stays else ()
    return TrafficTrace(
        start.timestamp(), span.days, [car for car, _ in cars], stays=kept, logged=len(visits)
    )


def first_days(traffic: TrafficTrace, days: float) -> TrafficTrace:
    if days >= traffic.days:
        return traffic
    return traffic._replace(days=days, cars=[car for car in traffic.cars if car.at_s < days * DAY_S])


def busier(settings: S, factor: float) -> S:
    """The settings with their arrival rates multiplied by `factor`."""
    rate = settings.drivers.arrivals_per_hour
    scaled = (
        {time: value * factor for time, value in rate.items()} if isinstance(rate, dict) else rate * factor
    )
    return replace(settings, drivers=replace(settings.drivers, arrivals_per_hour=scaled))
