"""How many cars come: the first guess x a weekly pattern x the last days' trend x a rush or a lull."""

import math
from datetime import datetime

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from stationd.core.learning.evidence import DAY_S, HOUR_S, WEEK_S, Tally, clip, kept, near
from stationd.model.erlang import Floats

WARM_UP_S = 4 * HOUR_S
_PATTERN_HALF_LIFE_S, _TREND_HALF_LIFE_S, _RUSH_HALF_LIFE_S = 3 * WEEK_S, 1.5 * DAY_S, HOUR_S / 2
_MOST_RUSH = 2.5
_DECIMALS = 5  # Counts of cars are rounded, which keeps the stored state short.
_RUNG = 1.1  # Factors are powers of this, so the solver sees few rates, and small noise changes nothing.
_HOURS = np.arange(168)
# From coarse to fine, each explains what those before it left: hour of day, weekday, hour of week.
_GROUPINGS = (_HOURS % 24, _HOURS // 24, _HOURS)


def flood_above(usual_cars: float) -> float:
    """More cars than this in a quarter-hour are a flood, which is more likely a fault than real traffic."""
    return 5 * usual_cars + 8


def _by_hour(value: float) -> list[float]:
    return [value] * len(_HOURS)


def _stored_pattern(pattern: Floats) -> list[float]:
    """The factors are rounded, and never 0, since their logarithm is taken."""
    factors: list[float] = np.maximum(pattern, 1e-4).round(4).tolist()
    return factors


def _hour_of_week(local: datetime) -> int:
    return local.weekday() * 24 + local.hour


def _shrunk(came: Floats, forecast: Floats, group_of: NDArray[np.int_]) -> Floats:
    """Each hour's ratio of cars to forecast in its group, drawn towards 1 as far as chance explains it."""
    came, forecast = (np.bincount(group_of, cars).astype(float) for cars in (came, forecast))
    seen = forecast > 1e-3
    groups = int(seen.sum())
    excess = ((came - forecast)[seen] ** 2 / forecast[seen]).sum() - groups - math.sqrt(2 * groups)
    if excess <= 0:
        return np.ones(len(group_of))
    prior_cars = max(forecast.sum() / excess, 1)
    return np.divide(came + prior_cars, forecast + prior_cars)[group_of]


class ArrivalRate(Struct):
    heard_s: float = 0.0
    # By hour of the week:
    came: list[float] = field(default_factory=lambda: _by_hour(0.0))
    guessed: list[float] = field(default_factory=lambda: _by_hour(0.0))  # the cars that the settings expected
    pattern: list[float] = field(default_factory=lambda: _by_hour(1.0))
    days: Tally = field(default_factory=Tally)  # against the pattern
    trend: float = 1.0
    hour: Tally = field(default_factory=Tally)  # against pattern and trend
    rush: float = 1.0
    factor: float = 1.0  # in force

    def factor_for(self, pattern: float, soon: float) -> float:
        """The rate over the first guess's. The factor in force stands for as long as it is near enough.

        `soon` is the share of the time in question that a present rush would reach.
        """
        if self.heard_s < WARM_UP_S:
            return 1.0
        wanted = pattern * self.trend * (1 + (self.rush - 1) * soon)
        rungs = math.log(wanted, _RUNG)
        if abs(rungs) < 0.5:
            return 1.0
        return self.factor if abs(rungs - math.log(self.factor, _RUNG)) < 1 else _RUNG ** round(rungs)

    def pattern_at(self, local: datetime) -> float:
        return self.pattern[_hour_of_week(local)]

    def rescale(self, ratio: float) -> None:
        """Corrects the past, when a new elasticity expects `ratio` times the cars at the posted prices."""
        self.guessed = [round(each * ratio, _DECIMALS) for each in self.guessed]
        self.pattern = _stored_pattern(np.array(self.pattern) / ratio)

    def take(self, local: datetime, heard_s: float, cars: float, guessed: float, *, dated: bool) -> None:
        """Takes a quarter-hour. If it is not `dated`, the clock is wrong, and only a rush can be seen."""
        hour = _hour_of_week(local)
        by_pattern = guessed * self.pattern[hour]
        usual = by_pattern * self.trend
        if cars > flood_above(usual):
            # Real growth lasts, so it gets through even though a flood counts for this little.
            cars = 2 * usual + 1
        else:
            self._detect_rush(min(cars, 3 * usual + 2), usual, heard_s)
        if dated:
            self.came[hour] = round(self.came[hour] + cars, _DECIMALS)
            self.guessed[hour] = round(self.guessed[hour] + guessed, _DECIMALS)
            self.days.add(cars, by_pattern, kept(heard_s, _TREND_HALF_LIFE_S))
        before_s, self.heard_s = self.heard_s, self.heard_s + heard_s
        if self.heard_s // DAY_S > before_s // DAY_S:
            keep = kept(DAY_S, _PATTERN_HALF_LIFE_S)
            self.came, self.guessed = (np.array([self.came, self.guessed]) * keep).round(_DECIMALS).tolist()
        if self.heard_s // HOUR_S > before_s // HOUR_S:
            self._fit()

    def _detect_rush(self, cars: float, usual: float, heard_s: float) -> None:
        hour = self.hour
        hour.add(cars, usual, kept(heard_s, _RUSH_HALF_LIFE_S))
        # On the scale of roots a count's noise is the same at any rate: here about 0.4.
        surprise = abs(math.sqrt(hour.came + 0.4) - math.sqrt(hour.forecast + 0.4))
        # A rush or a lull needs more surprise to begin than to go on.
        is_unusual = surprise > (1.1 if self.rush == 1 else 0.5)
        self.rush = clip(hour.ratio, 1 / _MOST_RUSH, _MOST_RUSH) if is_unusual else 1.0

    def _fit(self) -> None:
        came, guessed = np.array([self.came, self.guessed])
        total = Tally(float(came.sum()), float(guessed.sum()))
        pattern: Floats = np.full(len(_HOURS), total.ratio)
        for group_of in _GROUPINGS:
            pattern *= _shrunk(came, guessed * pattern, group_of)
        self.pattern = _stored_pattern(pattern * total.believed_ratio / total.ratio)
        if self.heard_s < 2 * DAY_S:
            # The pattern still moves as fast as a trend could.
            self.days.forecast = self.days.came
        self.trend = near(self.days.believed_ratio, usual=1)

    def forget_rush(self) -> None:
        self.hour, self.rush = Tally(), 1.0
