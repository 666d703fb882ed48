"""How many drivers a price keeps away, from the trials alone.

The usual price follows the cost and the queue, and so the hour, weekday and season: it proves nothing.
A trial's side follows none of them. And turns are compared only within their own day, so a quiet one, or a
closed road, does not count for or against any price.
"""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Measured, kept

_HALF_LIFE_S = 8 * WEEK_S
_SURE_DAYS = 8  # the weight of the belief that cars come independently of each other


class Day(Struct, array_like=True):
    """Sums over its quarter-hours. An offset is the posted price less the usual one."""

    heard_s: float = 0.0
    came: float = 0.0
    came_offset: float = 0.0
    expected: float = 0.0  # at the usual price
    expected_offset: float = 0.0
    expected_square: float = 0.0


class TrafficAnswer(Struct):
    today: Day = field(default_factory=Day)
    # Over the days, of the slope of the logarithm of the traffic against the price:
    information: float = 0.0
    score: float = 0.0
    squares: float = 0.0
    days: float = 0.0
    tried_cars: float = 0.0
    cars: float = 0.0  # tried or not
    # The price at which the cars came, and the one for which rates are given if the settings name none:
    price_per_kwh: float | None = None
    first_price_per_kwh: float | None = None
    elasticity: float | None = None  # in force; None means that the first guess stands

    def take(self, heard_s: float, came: float, expected: float, posted: float, usual: float) -> None:
        day, offset = self.today, posted - usual
        day.came += came
        day.came_offset += came * offset
        day.expected += expected
        day.expected_offset += expected * offset
        day.expected_square += expected * offset * offset
        day.heard_s += heard_s
        if came and usual > 0:
            self.cars += came
            before = self.price_per_kwh or usual
            self.price_per_kwh = before + (usual - before) * came / min(self.cars, 300 + came)

    def end_day(self) -> None:
        day, self.today = self.today, Day()
        if not (day.came and day.expected):
            return
        keep, mean = kept(min(day.heard_s, DAY_S), _HALF_LIFE_S), day.expected_offset / day.expected
        self.information, self.score, self.squares, self.days, self.tried_cars = (
            keep * each for each in (self.information, self.score, self.squares, self.days, self.tried_cars)
        )
        variance = day.expected_square / day.expected - mean * mean
        if variance > (0.002 * (self.price_per_kwh or math.inf)) ** 2:
            information, score = day.came * variance, day.came * mean - day.came_offset
            self.information += information
            self.score += score
            self.squares += score * score / information
            self.days += 1
            self.tried_cars += day.came

    def measured(self) -> Measured | None:
        """The percent of the cars that a price 1% over the usual one loses."""
        if self.information <= 0 or not self.price_per_kwh:
            return None
        # Real cars come in bunches. That shows as days that disagree more than chance would have them.
        scatter = self.squares - self.score**2 / self.information
        bunching = max((scatter + _SURE_DAYS) / (max(self.days - 1, 0) + _SURE_DAYS), 1)
        slope, error = self.score / self.information, math.sqrt(bunching / self.information)
        return Measured(slope * self.price_per_kwh, error * self.price_per_kwh)
