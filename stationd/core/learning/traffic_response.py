"""How many drivers a price keeps away, measured from the trials alone.

The usual price follows the cost and the queue, and so the hour, weekday and season. It proves nothing.
A trial's side follows none of them. Turns are compared only within their own day, so a quiet day or a closed
road does not count for or against any price.

Trials across and above the owner's own price are counted apart, since a neighbour may be cheaper there.
"""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Measured, Moments, Tally, kept

_HALF_LIFE_S, _PRICE_HALF_LIFE_S = 8 * WEEK_S, WEEK_S
_SURE_DAYS = 8  # The belief that cars come independently weighs as much as this many days.


class Slope(Struct):
    """How the traffic's logarithm falls with the price. An offset is the posted less the usual price."""

    # Today's sums, over the cars that came and over those expected at the usual price:
    came_offset: float = 0.0
    expected_offset: float = 0.0
    expected_square: float = 0.0
    # Faded sums over the days of a Poisson regression, whose estimate is `score / information`:
    information: float = 0.0
    score: float = 0.0
    squares: float = 0.0  # Each day adds its score squared over its information, to show how days disagree.
    days: float = 0.0

    def end_day(self, day: Tally, keep: float, least_offset: float) -> bool:
        """Adds today to the sums, and returns True if its prices varied by more than `least_offset`."""
        self.information, self.score, self.squares, self.days = (
            keep * each for each in (self.information, self.score, self.squares, self.days)
        )
        mean = self.expected_offset / day.forecast
        information = day.came * (self.expected_square / day.forecast - mean * mean)
        if had_trial := information > max(day.came, 1) * least_offset**2:
            score = day.came * mean - self.came_offset
            self.information += information
            self.score += score
            self.squares += score * score / information
            self.days += 1
        self.came_offset = self.expected_offset = self.expected_square = 0.0
        return had_trial


def loss_per_price(*slopes: Slope) -> Measured | None:
    """The share of the cars that is lost for each unit of price, by these slopes together."""
    tried = [each for each in slopes if each.information > 1e-30]
    if not tried:
        return None
    information, days = sum(each.information for each in tried), sum(max(each.days - 1, 0) for each in tried)
    # Real cars come in bunches. That shows as days that disagree more than chance would have them.
    scatter = sum(each.squares - each.score**2 / each.information for each in tried)
    bunching = max((scatter + _SURE_DAYS) / (days + _SURE_DAYS), 1)
    return Measured(sum(each.score for each in tried) / information, math.sqrt(bunching / information))


class TrafficResponse(Struct):
    today: Tally = field(default_factory=Tally)
    today_s: float = 0.0
    # Trials below, across and above the owner's own price:
    below: Slope = field(default_factory=Slope)
    across: Slope = field(default_factory=Slope)
    above: Slope = field(default_factory=Slope)
    cars: float = 0.0
    tried_cars: float = 0.0
    prices: Moments = field(default_factory=Moments)  # Each car adds the usual and the first guess's price.
    first_price_per_kwh: float | None = None  # Rates are for this price, if the settings name none.
    # These two are in force. None means that the first guess stands.
    elasticity: float | None = None
    extra_elasticity: float = 0.0

    @property
    def slopes(self) -> tuple[Slope, Slope, Slope]:
        return self.below, self.across, self.above

    @property
    def usual_price_per_kwh(self) -> float:
        """The mean over the latest cars of the price without its trial, or 0 before the first car."""
        return self.prices.x

    @property
    def guess_price_per_kwh(self) -> float:
        """The mean over the same cars of the price that the first guess would have set."""
        return self.prices.y

    def slope_for(self, usual_price: float, highest_trial_price: float, own_price: float) -> Slope:
        if usual_price > own_price:
            return self.above
        return self.across if highest_trial_price > own_price else self.below

    def measured(self) -> Measured | None:
        """The percent of cars lost for a price 1% higher, without any extra loss above the owner's price."""
        loss = loss_per_price(self.below) if self.extra_elasticity else loss_per_price(*self.slopes)
        price = self.usual_price_per_kwh
        return loss and Measured(loss.value * price, loss.error * price)

    def extra_loss_per_price(self, guessed: Measured) -> Measured | None:
        """How much steeper the loss is above the owner's price. `guessed` counts as a measurement below it.

        A trial across that price has at most half of its span above it, and shows as much of the extra.
        """
        line = Moments()
        line.add(0, guessed.value, guessed.error**-2)
        for share_above, slope in zip((0, 0.5, 1), self.slopes, strict=True):
            if loss := loss_per_price(slope):
                line.add(share_above, loss.value, loss.error**-2)
        return Measured(line.xy / line.xx, line.xx**-0.5) if line.xx > 0 else None

    def take(self, heard_s: float, came: float, expected: float, offset: float, slope: Slope) -> None:
        slope.came_offset += came * offset
        slope.expected_offset += expected * offset
        slope.expected_square += expected * offset * offset
        self.today.add(came, expected)
        self.today_s += heard_s
        self.cars += came

    def end_day(self) -> None:
        day, heard_s, self.today, self.today_s = self.today, min(self.today_s, DAY_S), Tally(), 0.0
        day.forecast = max(day.forecast, 1e-30)
        keep = kept(heard_s, _HALF_LIFE_S) if day.came else 1
        tried = [
            slope.end_day(day, keep, least_offset=0.002 * self.usual_price_per_kwh) for slope in self.slopes
        ]
        self.tried_cars = keep * self.tried_cars + day.came * any(tried)
        self.prices.fade(kept(heard_s, _PRICE_HALF_LIFE_S) if day.came else 1)
