"""How drivers differ: a Gamma variable of mean 1, without SciPy, which the daemon has no room for."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationd.model.erlang import Floats

NO_SPREAD = 1e-3  # A smaller coefficient of variation (cv) counts as none.
SLICES = 16384
_STEPS = np.linspace(0, 1, 2049)


class Shape(NamedTuple):
    """The distribution of requests: a Gamma variable with this cv, cut off at `cut` times its mean."""

    cv: float
    cut: float = math.inf

    def rounded(self) -> "Shape":
        """Returns a similar shape from a short list, so that simulations can be shared."""
        if self.cv < NO_SPREAD:
            return Shape(0)
        cv = 1.15 ** round(math.log(self.cv, 1.15))
        headroom = (self.cut - 1) / self.cv  # The headroom is counted in standard deviations.
        if headroom > 4.5 + 3 * cv:
            return Shape(cv)
        return Shape(cv, 1 + cv * math.sinh(round(math.asinh(headroom) * 8) / 8))


def _distribution(cv: float) -> tuple[Floats, Floats]:
    """Returns rising values of the Gamma variable, and their probabilities.

    The grid is even in the cube root of the value, where Gamma is nearly normal.
    """
    shape = cv**-2
    low = max(1 - cv**2 / 9 - 2.2 * cv, 0)
    roots = low + (1 + 2.2 * cv - low) * _STEPS
    values = ((roots[1:] + roots[:-1]) / 2) ** 3
    # Weighing by value first avoids the density's pole at 0. What is then missing belongs there.
    log_weights = (shape + 2 / 3) * np.log(values) - shape * values
    weights = np.exp(log_weights - log_weights.max())
    chances = weights / weights.sum() / values
    chances[0] = max(1 - chances[1:].sum(), 0)
    return values, chances


@lru_cache(maxsize=16)
def slices(shape: Shape) -> Floats:
    """The means of equally likely slices of the distribution, scaled to a mean of 1."""
    if shape.cv < NO_SPREAD:
        return np.ones(SLICES)
    values, chances = _distribution(shape.cv)
    below = np.cumsum(np.append(0, chances))
    mass = np.cumsum(np.append(0, chances * np.minimum(values, shape.cut)))
    means: Floats = np.diff(np.interp(np.linspace(0, 1, SLICES + 1), below, mass / mass[-1] * SLICES))
    return means


@lru_cache(maxsize=256)
def cv_after_cut(shape: Shape) -> float:
    return float(slices(shape).std())


@lru_cache(maxsize=4)
def _cut_moments(cv: float) -> tuple[Floats, Floats, Floats]:
    """Returns a grid of cuts, and the mean and standard deviation of min(Gamma, cut) at each."""
    values, chances = _distribution(cv)
    above = np.maximum(1 - np.cumsum(chances), 0)
    mean = np.cumsum(chances * values) + above * values
    square = np.cumsum(chances * values**2) + above * values**2
    return values, mean, np.sqrt(np.maximum(square - mean**2, 0))


def requests_kwh(energy_kwh: Floats, cv: float, battery_kwh: float) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of min(energy x Gamma, battery)."""
    if cv < NO_SPREAD:
        return energy_kwh, np.zeros_like(energy_kwh)
    values, mean, deviation = _cut_moments(round(cv, 3))
    cut = battery_kwh / energy_kwh
    return energy_kwh * np.interp(cut, values, mean), energy_kwh * np.interp(cut, values, deviation)
