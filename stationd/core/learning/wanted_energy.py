"""From the energy that drivers took to what they wanted: full batteries cut the largest requests."""

import math
from typing import NamedTuple

import numpy as np

from stationd.core.learning.evidence import Moments, clip
from stationd.model.spread import requests_kwh

LEAST_KWH = 1e-3


class WantedEnergy(NamedTuple):
    wanted_kwh: float  # by the average driver, at the mean price
    cv: float
    error_kwh: float  # the standard error of `wanted_kwh`
    passed_on: float  # the share of one more kWh wanted that is also taken


def _requests_kwh(wanted_kwh: float, cv: float, battery_kwh: float) -> tuple[float, float]:
    mean, deviation = requests_kwh(np.array([max(wanted_kwh, LEAST_KWH)]), cv, battery_kwh)
    return float(mean[0]), float(deviation[0])


def _before_the_cut(mean_kwh: float, deviation_kwh: float, battery_kwh: float) -> tuple[float, float]:
    """The energy and spread that give these sales once full batteries have cut the largest requests."""
    wanted_kwh, cv = mean_kwh, min(deviation_kwh / mean_kwh, 3)
    for _ in range(12):
        cut_kwh, cut_deviation_kwh = _requests_kwh(wanted_kwh, cv, battery_kwh)
        if cut_kwh > 0.998 * wanted_kwh or abs(cut_kwh / mean_kwh - 1) < 0.002 or cut_deviation_kwh <= 0:
            break
        wanted_kwh = min(wanted_kwh * mean_kwh / cut_kwh, battery_kwh)
        cv = min(cv * deviation_kwh / mean_kwh * cut_kwh / cut_deviation_kwh, 3)
    return wanted_kwh, cv


def wanted_energy(visits: Moments, battery_kwh: float) -> WantedEnergy:
    """`visits` pairs the logarithm of the price with the kWh taken."""
    # The spread about the line that fits best: a wrong elasticity must not pass for drivers who differ.
    deviation_kwh = visits.scatter(min(visits.xy / visits.xx, 0) if visits.xx > 1e-9 else 0)
    wanted_kwh, cv = _before_the_cut(max(visits.y, LEAST_KWH), deviation_kwh, battery_kwh)
    cut_kwh, less_kwh = (_requests_kwh(wanted_kwh * share, cv, battery_kwh)[0] for share in (1, 0.99))
    passed_on = clip((cut_kwh - less_kwh) / (0.01 * wanted_kwh), 0.2, 1)
    error_kwh = max(deviation_kwh / passed_on / math.sqrt(visits.weight), 0.002 * wanted_kwh)
    return WantedEnergy(wanted_kwh, cv, error_kwh, passed_on)
