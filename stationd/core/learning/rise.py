"""How far the price may rise over the first guess's: by a step a week, and back again if that loses the cars.

Trials see only the quick answer to a price. Drivers who take weeks to find another station show in the level
of the traffic, and so does a season. So a loss takes the price back for a while, and what then happens tells
which it was.
"""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Tally, clip

_LEAST_STEP, _MOST_STEP, _PERIODS_TO_BOUND = 0.04, 0.15, 6
_LEAST_CARS = 150  # in a period, which is a whole number of weeks
_RISEN = 0.05
_LOW_PERIODS, _WATCH_PERIODS, _STAY_PERIODS = 3, 5, 26


class Period(Struct, array_like=True):
    heard_s: float = 0.0
    came: float = 0.0
    expected: float = 0.0  # at the first guess's price, but for the level of the traffic
    needed: float = 0.0  # of those, for the posted price to be no mistake
    risen: float = 0.0  # `expected` times the rise
    held_down: float = 0.0  # of `expected`

    def add(self, other: "Period") -> None:
        for name in self.__struct_fields__:
            setattr(self, name, getattr(self, name) + getattr(other, name))


class Rise(Struct):
    allowed: float = _LEAST_STEP
    is_wanted: bool = False  # more than was allowed, in the last period
    today: Period = field(default_factory=Period)
    period: Period = field(default_factory=Period)
    before: Tally = field(default_factory=Tally)  # the level of the traffic while the price had not risen
    lately: Tally = field(default_factory=Tally)  # while the price is held back
    low_periods: int = 0  # in a row
    hold_periods: int = 0
    lost_level: float | None = None  # at which the price went back, until the cause is known
    came_back: bool = False  # the cars, the last time that the price went back

    def end_day(self, most: float) -> None:
        day, self.today = self.today, Period()
        if day.came or day.expected * self.before.ratio < 8:  # else the station was out of drivers' reach
            weeks = (self.period.heard_s + DAY_S / 2) // WEEK_S
            self.period.add(day)
            if (self.period.heard_s + DAY_S / 2) // WEEK_S > weeks and self.period.came >= _LEAST_CARS:
                self._end_period(most)

    def _end_period(self, most: float) -> None:
        period, self.period = self.period, Period()
        self.is_wanted = period.held_down > period.expected / 4
        is_risen = period.risen > _RISEN * period.expected
        self.low_periods = self.low_periods + 1 if is_risen and self._is_low(period) else 0
        if self.hold_periods:
            self._hold(period)
        elif self.low_periods >= _LOW_PERIODS:
            self.allowed, self.hold_periods, self.lost_level = (
                0.0,
                _WATCH_PERIODS,
                period.came / period.expected,
            )
        elif not self.low_periods:
            if not is_risen:
                self.before.add(period.came, period.expected, keep=0.7)
            step = clip(most / _PERIODS_TO_BOUND, _LEAST_STEP, _MOST_STEP)
            self.allowed = max(min(self.allowed + (step if self.is_wanted else -step), most), _LEAST_STEP)

    def _is_low(self, period: Period) -> bool:
        error = math.sqrt(1 / period.came + 1 / (self.before.came + 2))
        return math.log(Tally(period.came, period.needed).ratio / self.before.ratio) < -error - 0.02

    def _hold(self, period: Period) -> None:
        self.hold_periods -= 1
        self.lately.add(period.came, period.expected, keep=0.5)
        if self.hold_periods:
            return
        halfway = math.sqrt(self.lost_level * self.before.ratio) if self.lost_level else math.inf
        came_back = self.lately.ratio > halfway
        # Once may be the end of the holidays.
        self.allowed, self.hold_periods = (
            (0.0, _STAY_PERIODS) if came_back and self.came_back else (_LEAST_STEP, 0)
        )
        self.came_back = came_back if self.lost_level else self.came_back
        self.before, self.lately, self.lost_level = self.lately, Tally(), None
