"""Looks a visit's length ahead: a car meets the load and the cost of its whole stay.

With G(u) the share of visits that last longer than u, scaled to integrate to 1, the cost is averaged over G.
The load on the ports is the past arrivals averaged over G, and that load is averaged over G again.
Queues come from the load's peak, so after a short rush the mean alone would promise too little of them.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationd.core.calendar import MOST_RATE, QUARTER_S, Calendar, quarter_end_s
from stationd.core.events import Now
from stationd.core.tariff import Tariff
from stationd.messages import CostSource
from stationd.model.erlang import Floats
from stationd.model.spread import Shape, slices

NO_PATTERN = (1.0,) * 168
SHORT_RUSH = 1.6  # A rush is short if its rate is this many times the steady one with the same load.
_RUNG = 1.15  # Lengths are rounded to powers of this number, so that the cache serves most of them.
_LONGEST_S, _POINTS = 86_400, 200
# A smaller difference is worth no new plan: it changes the profit by about a thousandth.
_CLEAR_RATE, _CLEAR_COST = 0.08, 0.05  # The cost's difference is a share of the price.


@dataclass(frozen=True, eq=False)
class Stay:
    """How the time that visits spend at a port is spread out: the G of this module's docstring."""

    after_s: list[float]
    passed: list[float]  # This is the integral of G up to each of those times.
    reach: int  # A stay reaches this many quarter-hours before and after the present one.
    weights: Floats  # These weigh the arrival rates of those quarter-hours.
    shares: Floats  # These are the shares of G in the present quarter-hour and each one after it.

    def passed_at(self, after_s: float) -> float:
        """The integral of G up to that time after a visit's start."""
        if (index := bisect_right(self.after_s, after_s)) == len(self.after_s):
            return 1
        share = (after_s - self.after_s[index - 1]) / self.after_s[1]
        return self.passed[index - 1] * (1 - share) + self.passed[index] * share


class Cost(NamedTuple):
    now_per_kwh: float
    stay_per_kwh: float
    source: CostSource


class Traffic(NamedTuple):
    """What the settings say of the time around a car's stay."""

    arrivals_per_hour: float
    # Each hour, counted from the last midnight, comes with its share of the cars.
    hours: tuple[tuple[int, float], ...]
    soon: float  # This much of the weight lies within an hour of now.


@lru_cache(maxsize=256)
def stay(charging_s: float, changeover_s: float, energy_cv: float) -> Stay:
    """The spread of visits with these mean times. `energy_cv` is the energy's deviation over its mean."""
    charging, changeover = (round(math.log(min(max(s, 1), 1e9), _RUNG)) for s in (charging_s, changeover_s))
    return _stay(_RUNG**charging, _RUNG**changeover, round(energy_cv, 1))


@lru_cache(maxsize=64)
def _stay(charging_s: float, changeover_s: float, energy_cv: float) -> Stay:
    """Works out G on a grid of times, and from it the weights of the quarter-hours around now."""
    lengths_s = slices(Shape(energy_cv))[8::16] * charging_s + changeover_s
    after_s = np.linspace(0, min(lengths_s[-8], _LONGEST_S), _POINTS + 1)
    lasting = 1 - lengths_s.searchsorted((after_s[1:] + after_s[:-1]) / 2) / len(lengths_s)
    lasting /= lasting.sum()
    # How much of the weight lies within each distance, on both sides together.
    within = np.append(0, 2 * np.cumsum(np.correlate(lasting, lasting, "full")[_POINTS - 1 :]))
    within[1:] -= lasting @ lasting
    reach = max(math.ceil(after_s[-1] / QUARTER_S - 0.5), 0)
    distances_s = np.maximum(after_s - after_s[1] / 2, 0)
    rings = np.diff(np.interp((np.arange(reach + 1) + 0.5) * QUARTER_S, distances_s, within), prepend=0)
    weights = np.concatenate([rings[:0:-1] / 2, rings[:1], rings[1:] / 2])
    passed = np.append(0, lasting.cumsum())
    shares = np.diff(np.interp((np.arange(reach + 1) + 0.5) * QUARTER_S, after_s, passed), prepend=0)
    return Stay(after_s.tolist(), passed.tolist(), reach, weights / weights.sum(), shares)


def _quarter(local: datetime) -> int:
    return (local.hour * 3600 + local.minute * 60) // QUARTER_S


def traffic(calendar: Calendar, visit: Stay, local: datetime) -> Traffic:
    """The arrival rate to plan for: the present one, unless the mean around a stay clearly differs."""
    return _traffic(calendar, visit, _quarter(local), calendar.rate_at(local))


@lru_cache(maxsize=512)
def _traffic(calendar: Calendar, visit: Stay, quarter: int, now: float) -> Traffic:
    quarters = np.arange(quarter - visit.reach, quarter + visit.reach + 1)
    rates = calendar.quarter_rates.take(quarters, mode="wrap")
    rates[visit.reach] = min(now, MOST_RATE)
    ahead, hours = float(rates @ visit.weights), quarters * QUARTER_S // 3600
    # An hour that is guessed to have no cars must still be able to learn of some.
    cars = np.bincount(hours - hours[0], visit.weights * np.maximum(rates, calendar.least_rate))
    return Traffic(
        now if abs(ahead - min(now, MOST_RATE)) <= _CLEAR_RATE * now else float(f"{ahead:.2g}"),
        tuple(enumerate((cars / cars.sum()).tolist(), int(hours[0]))),
        float(visit.weights[np.abs(quarters - quarter) <= 4].sum()),
    )


def crowding(
    calendar: Calendar, visit: Stay, local: datetime, ports: int, pattern: Sequence[float]
) -> float | None:
    """The steady load that would be as congested over the stay, as a multiple of the mean one.

    None unless a short rush is within a stay of now. `pattern` multiplies the rate in each hour of the week.
    """
    quarter, midnight = _quarter(local), 24 * local.weekday()
    hours = range((quarter - 2 * visit.reach) // 4, (quarter + 2 * visit.reach) // 4 + 1)
    by_hour = tuple(pattern[(midnight + hour) % 168] for hour in hours)
    return _crowding(calendar, visit, quarter, ports, by_hour)


@lru_cache(maxsize=512)
def _crowding(
    calendar: Calendar, visit: Stay, quarter: int, ports: int, by_hour: tuple[float, ...]
) -> float | None:
    reach = visit.reach
    quarters = np.arange(quarter - 2 * reach, quarter + 2 * reach + 1)
    rates = np.maximum(calendar.quarter_rates.take(quarters, mode="wrap"), max(calendar.least_rate, 1e-9))
    rates *= np.take(by_hour, quarters // 4 - quarters[0] // 4)
    loads = np.convolve(rates, visit.shares, "valid")  # The loads begin one reach before now.
    if rates[reach : 3 * reach + 1].max() <= SHORT_RUSH * loads.max():
        return None
    # Near full load, the chance that all ports are taken grows with about this power of the load.
    power, met = 1.5 * math.sqrt(ports), loads[reach : 2 * reach + 1]
    met = met / met.max()
    return round(float((met**power @ visit.shares) ** (1 / power) / (met @ visit.shares)), 2)


def cost_per_kwh(tariff: Tariff, visit: Stay, wall_s: float, now: Now, price_per_kwh: float) -> Cost:
    """The cost now, and its mean over a stay, as far as costs are known.

    The stay begins half a quarter-hour before the plan's end. So the result is the same all through the
    plan's time, and a restart asks for the same plan.
    """
    first, source, until_s = tariff.cost_at(wall_s, now)
    until_s = min(until_s, quarter_end_s(wall_s))
    start_s, ends_s, costs = until_s - QUARTER_S / 2, [0.0, QUARTER_S / 2], [float(first)]
    while ends_s[-1] < visit.after_s[-1]:
        cost, next_source, until_s = tariff.cost_at(until_s, now)
        if source == "feed" and next_source != "feed":
            break  # The feed will have sent new prices by then.
        ends_s.append(until_s - start_s)
        costs.append(float(cost))
    if max(costs) - min(costs) <= _CLEAR_COST * price_per_kwh:
        return Cost(costs[0], costs[0], source)
    passed = [*map(visit.passed_at, ends_s)]
    mean = sum(cost * (b - a) for cost, a, b in zip(costs, passed, passed[1:], strict=False)) / passed[-1]
    is_clear = abs(mean - costs[0]) > _CLEAR_COST * price_per_kwh
    return Cost(costs[0], float(f"{mean:.3g}") if is_clear else costs[0], source)
