"""Looks a visit's length ahead: a car meets the load and the cost of its whole stay.

With G(u) the share of visits that last longer than u, scaled to integrate to 1, the cost is averaged over G.
The load on the ports is the past arrivals averaged over G, and that load is averaged over G again.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationd.core.calendar import QUARTER_S, Calendar
from stationd.core.events import Now
from stationd.core.tariff import Tariff
from stationd.model.erlang import Floats
from stationd.model.spread import Shape, slices

_RUNG = 1.15  # visits are powers of this long, so that few need working out
_LONGEST_S, _POINTS = 86_400, 200
# A smaller difference is worth no new plan: it changes the profit by well under a thousandth.
_CLEAR_RATE, _CLEAR_COST = 0.04, 0.03  # the cost's as a share of the price


class Stay(NamedTuple):
    after_s: Floats
    passed: Floats  # the integral of G until then
    reach: int  # quarter-hours before and after the present one
    weights: Floats  # of their arrival rates


def stay(charging_s: float, changeover_s: float, energy_cv: float) -> Stay:
    charging, changeover = (round(math.log(min(max(s, 1), 1e9), _RUNG)) for s in (charging_s, changeover_s))
    return _stay(_RUNG**charging, _RUNG**changeover, round(energy_cv, 1))


@lru_cache(maxsize=64)
def _stay(charging_s: float, changeover_s: float, energy_cv: float) -> Stay:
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
    return Stay(after_s, np.append(0, lasting.cumsum()), reach, weights / weights.sum())


def arrivals_per_hour(calendar: Calendar, visit: Stay, wall_s: float) -> float:
    now = calendar.arrivals_per_hour(wall_s)
    if calendar.is_steady:
        return now
    rates = calendar.quarter_rates.take(calendar.quarters_around(wall_s, visit.reach), mode="wrap")
    rates[visit.reach] = min(now, 1e12)
    ahead = float(rates @ visit.weights)
    return now if abs(ahead - now) <= _CLEAR_RATE * now else float(f"{ahead:.2g}")


def cost_per_kwh(tariff: Tariff, visit: Stay, wall_s: float, now: Now, price_per_kwh: float) -> float:
    """For a car that comes half a quarter-hour before the plan's end, as far as costs are known.

    It is the same all through the plan's time, so that a restart asks for the same plan.
    """
    first, source, until_s = tariff.cost_at(wall_s, now)
    until_s = min(until_s, (wall_s // QUARTER_S + 1) * QUARTER_S)
    start_s, ends_s, costs = until_s - QUARTER_S / 2, [0.0, QUARTER_S / 2], [float(first)]
    while ends_s[-1] < visit.after_s[-1]:
        cost, next_source, until_s = tariff.cost_at(until_s, now)
        if source == "feed" != next_source:
            break  # the feed will have spoken again by then
        ends_s.append(until_s - start_s)
        costs.append(float(cost))
    if min(costs) == max(costs):
        return costs[0]
    passed = np.interp(ends_s, visit.after_s, visit.passed).tolist()
    mean = sum(cost * (b - a) for cost, a, b in zip(costs, passed, passed[1:], strict=False)) / passed[-1]
    return costs[0] if abs(mean - costs[0]) <= _CLEAR_COST * price_per_kwh else float(f"{mean:.3g}")
