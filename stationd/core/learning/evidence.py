"""Sums that fade, and the one rule by which evidence overturns a first guess."""

import math
from typing import NamedTuple

from msgspec import Struct

HOUR_S = 3600
DAY_S = 24 * HOUR_S
WEEK_S = 7 * DAY_S
KEEP_PER_VISIT = 0.995  # An old visit keeps this share of its weight with each new one, so about 200 count.
CLEAR_STEP = 0.02  # Energy, power and changeover in the plan move by at least this share, to ignore noise.
MOST_FACTOR = 4  # No single duration or trend is believed to be further than this factor from the usual.


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def near(value: float, usual: float) -> float:
    return clip(value, usual / MOST_FACTOR, usual * MOST_FACTOR)


def kept(duration_s: float, half_life_s: float) -> float:
    """The share of its weight that evidence keeps over this time."""
    return math.pow(0.5, duration_s / half_life_s)


def believed(guess: float, estimate: float, error: float) -> float:
    """Keeps the guess while it is within two standard errors, and beyond that soon gives the estimate."""
    gap = estimate - guess
    return guess if abs(gap) <= 2 * error else estimate - gap * (2 * error / gap) ** 4


class Measured(NamedTuple):
    value: float
    error: float  # the standard error


class Tally(Struct, array_like=True):
    """Cars that came, and cars that were forecast for the same time."""

    came: float = 0.0
    forecast: float = 0.0

    def add(self, came: float, forecast: float, keep: float = 1) -> None:
        self.came, self.forecast = self.came * keep + came, self.forecast * keep + forecast

    @property
    def ratio(self) -> float:
        """Cars over forecast. Two cars are added to each, so that a few cannot give an extreme ratio."""
        return (self.came + 2) / (self.forecast + 2)

    @property
    def believed_ratio(self) -> float:
        """The ratio, or 1 while chance can explain the difference."""
        return math.exp(believed(0, math.log(self.ratio), (self.forecast / 2 + self.came / 2 + 1) ** -0.5))


class Moments(Struct, array_like=True):
    """Weighted pairs: their means, and the sums of products about those means."""

    weight: float = 0.0
    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    def add(self, x: float, y: float, weight: float = 1) -> None:
        if not weight:
            return
        dx, dy, self.weight = weight * (x - self.x), weight * (y - self.y), self.weight + weight
        self.x += dx / self.weight
        self.y += dy / self.weight
        self.xx += dx * (x - self.x)
        self.xy += dx * (y - self.y)
        self.yy += dy * (y - self.y)

    def fade(self, keep: float) -> None:
        self.weight *= keep
        self.xx *= keep
        self.xy *= keep
        self.yy *= keep

    def pool(self, group: "Moments") -> None:
        """Takes in how a group varies about its own means, which use up one of its pairs."""
        self.weight += max(group.weight - 1, 0)
        self.xx += group.xx
        self.xy += group.xy
        self.yy += group.yy

    def scatter(self, slope: float) -> float:
        """The standard deviation of y about a line with this slope."""
        return math.sqrt(max(self.yy - 2 * slope * self.xy + slope * slope * self.xx, 0) / self.weight)
