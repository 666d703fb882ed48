"""The guard on the price: one state machine that limits how far learning may move it, and takes it back.

Trials see only how drivers react within hours. Drivers who take weeks to find another station show only in
the level of the traffic, and so does a season or a holiday. So when cars go missing at a raised price, the
guard takes the price back and watches. If the cars return, the price was to blame.

    stage      the price                      ends when                                   next stage
    ---------  -----------------------------  ------------------------------------------  ----------
    try        may rise by a step a period    three periods at a rise had too few cars    back
                                              a station without customers has no cars     discount
    discount   is lowered, step by step       cars have come, and each step is undone     try
    back       does not rise                  five periods have passed                    try or hold
    own_price  is near the owner's own        five periods have passed                    try or hold
                                              a station without customers has no cars     discount
    hold       does not rise                  26 periods have passed                      try
    any                                       a far price had too few cars                own_price

`hold` follows if the cars returned twice in a row, since once may be the end of the holidays.
A day without cars is taken for a closed road, and counts for nothing. But any rise pauses until the next car.

A *rise* is the share by which the price is over the one that the first guess would set. A *period* is a week,
or as many weeks as it takes for 150 cars to come. A *far price* is one well over the owner's own, which the
owner's `traffic_elasticity` implies. So few cars may come at a far price that periods and trials would take
months, so a far price is judged each day. When it fails, a cautious first guess replaces the owner's.
The owner's is restored if cars are as few at the owner's own price, or if even the largest rise keeps them.
"""

import math
from typing import Literal

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Tally, kept

Stage = Literal["try", "discount", "back", "own_price", "hold"]

_PERIOD_CARS = 150
_LOW_PERIODS = 3  # A holiday is shorter.
_PERIODS_IN: dict[Stage, int] = {"back": 5, "own_price": 5, "hold": 26}
_LEAST_STEP = 0.04  # This much rise is allowed from the start.
_STEPS = 6  # So many steps lead to the largest rise, or to the largest discount.
_FAR_LEAST_DAYS = 5  # A long weekend is shorter.
_CUSTOMERS = 40  # Once this many cars have come at a price, a day without any means a closed road.
_SILENT_CARS = 15  # Chance cannot explain that none came when this many were expected.
_WEEKEND_DAYS = 3  # Cars that have come excuse at most this long a silence.
_DISCOUNT_STEP = 0.05


class Counts(Struct, array_like=True):
    """The cars that came in some time, and those that the first guess expected."""

    heard_s: float = 0.0
    came: float = 0.0
    expected: float = 0.0  # at the price before any rise
    needed: float = 0.0  # for the posted price to be no mistake
    risen: float = 0.0  # `expected` times the rise
    held_down: float = 0.0  # the part of `expected` for which the plan wanted more than the allowed rise

    @property
    def has_risen(self) -> bool:
        return self.risen > 0.05 * self.expected  # A smaller rise loses too few cars to be seen.

    def add(self, other: "Counts") -> None:
        for name in self.__struct_fields__:
            setattr(self, name, getattr(self, name) + getattr(other, name))


class FarPrice(Struct):
    """The cars that came at a far price, against those that it needs to earn as much as the owner's own."""

    today: Tally = field(default_factory=Tally)
    lately: Tally = field(default_factory=Tally)
    days: int = 0
    own_level: float = 1.0  # the level of the traffic at the owner's price

    def end_day(self) -> None:
        day, self.today = self.today, Tally()
        if day.forecast and (day.came or self.lately.came < _CUSTOMERS):
            self.lately.add(day.came, day.forecast, kept(DAY_S, half_life_s=2 * WEEK_S))
            self.days += 1

    @property
    def has_failed(self) -> bool:
        """True if the cars fall short by a tenth, and by two standard errors more."""
        needed = self.own_level * self.lately.forecast
        return self.days >= _FAR_LEAST_DAYS and self.lately.came < 0.9 * needed - 2 * math.sqrt(needed)


class PriceGuard(Struct):
    """A *level* of the traffic is the cars that came over those that the first guess expected."""

    stage: Stage = "try"
    allowed_rise: float = _LEAST_STEP
    wants_more: bool = False  # In the last period the plan often wanted more than the allowed rise.
    is_guess_replaced: bool = False
    today: Counts = field(default_factory=Counts)
    period: Counts = field(default_factory=Counts)
    level: Tally = field(default_factory=Tally)  # of the latest periods without a rise
    low_periods: int = 0  # in a row
    far_price: FarPrice = field(default_factory=FarPrice)
    # While the price is back or held:
    periods_left: int = 0
    returned_level: float = 0.0  # Above this level, the lost cars count as having returned.
    cars_returned: bool = False  # the last time that the price went back
    # For the discount:
    discounts: int = 0
    cars: int = 0  # since the discount last changed
    silent_s: float = 0.0  # since the last car, or the last step of the discount
    missed_cars: float = 0.0  # expected in vain, less those that later cars have made up for

    @property
    def discount(self) -> float:
        """The share that is taken off the best price."""
        return self.discounts * _DISCOUNT_STEP

    @property
    def is_deserted(self) -> bool:
        """True from a day's silence, which chance cannot explain, until the next car."""
        return self.silent_s >= DAY_S and self.missed_cars * self.level.ratio >= _SILENT_CARS

    @property
    def rise(self) -> float:
        """The rise in force. A deserted station posts none, which costs nothing if the road is closed.

        If the rise was to blame, a car soon comes. So the days have cars again, and count against the rise.
        """
        return 0.0 if self.is_deserted else self.allowed_rise

    def _enter(self, stage: Stage) -> None:
        self.stage, self.periods_left = stage, _PERIODS_IN.get(stage, 0)
        self.allowed_rise = 0.0 if self.periods_left else _LEAST_STEP
        self.discounts = self.low_periods = 0

    def _end_discount(self) -> None:
        if self.stage == "discount":
            self._enter("try")

    def watch_for_silence(
        self, heard_s: float, cars: int, expected: float, expected_a_day: float, *, explores: bool = True
    ) -> None:
        """Drivers who find the price too high never arrive, so only a lower price can bring any evidence."""
        if cars:
            self.cars, self.silent_s = self.cars + cars, 0.0
            self.missed_cars = self._still_missed(cars, expected_a_day)
        else:
            self.silent_s, self.missed_cars = self.silent_s + heard_s, self.missed_cars + expected
        if not explores:
            self._end_discount()
        elif self.stage == "discount" and self.cars >= _CUSTOMERS:
            self.discounts, self.cars = self.discounts - 1, 1
            if not self.discounts:
                self._end_discount()
        elif self._needs_lower_price():
            if self.stage != "discount":
                self._enter("discount")
            self.discounts = min(self.discounts + 1, _STEPS)
            self.cars, self.silent_s, self.missed_cars = 0, 0.0, 0.0

    def _still_missed(self, cars: int, expected_a_day: float) -> float:
        """Until there are customers, each car makes up for 15 missed ones, also ahead of time.

        So a trickle still brings a discount, and the empty nights and weekends between good days do not.
        """
        if self.cars >= _CUSTOMERS:
            return 0.0
        return max(self.missed_cars - cars * _SILENT_CARS, -_WEEKEND_DAYS * expected_a_day)

    def _needs_lower_price(self) -> bool:
        if self.stage in ("back", "hold") or self.cars >= _CUSTOMERS:
            return False
        patience_s = DAY_S / 2 if self.stage == "discount" else DAY_S
        return self.silent_s >= patience_s and self.missed_cars >= _SILENT_CARS

    def end_day(self, most_rise: float) -> None:
        day, self.today = self.today, Counts()
        self.far_price.end_day()
        if self.far_price.has_failed:
            self._give_up_far_price()
        elif not self._was_road_closed(day):
            weeks_before = _whole_weeks(self.period)
            self.period.add(day)
            if _whole_weeks(self.period) > weeks_before and self._has_enough_evidence(self.period):
                self._end_period(most_rise)

    def _was_road_closed(self, day: Counts) -> bool:
        return not day.came and (self.is_deserted or day.expected * self.level.ratio >= _SILENT_CARS / 2)

    def _has_enough_evidence(self, period: Counts) -> bool:
        """A rise that has driven most cars away must not stay for the months that 150 cars would take."""
        usual_cars = period.expected * self.level.ratio
        has_collapsed = period.has_risen and usual_cars >= _PERIOD_CARS and 0 < period.came <= usual_cars / 3
        return period.came >= _PERIOD_CARS or has_collapsed

    def _end_period(self, most_rise: float) -> None:
        period, self.period = self.period, Counts()
        self.wants_more = period.held_down > period.expected / 4
        if self.periods_left:
            self._wait(period)
        elif self.stage == "try":
            self._try(period, most_rise)

    def _try(self, period: Counts, most_rise: float) -> None:
        if period.has_risen and self._has_too_few_cars(period):
            self.low_periods += 1
            if self.low_periods >= _LOW_PERIODS:
                self._go_back("back", self.level.ratio, period.came / period.expected)
            return
        self.low_periods = 0
        if not period.has_risen:
            self._follow_level(period)
        is_at_largest_rise = 0 < most_rise <= self.allowed_rise
        if self.is_guess_replaced and self.wants_more and is_at_largest_rise:
            self._restore_guess()  # Even the largest rise kept its cars, so the owner may have been right.
            return
        step = max(most_rise / _STEPS, _LEAST_STEP)
        wanted = self.allowed_rise + (step if self.wants_more else -step)
        self.allowed_rise = max(min(wanted, most_rise), _LEAST_STEP)

    def _follow_level(self, period: Counts) -> None:
        self.level.add(period.came, period.expected, keep=0.6)  # The last two or three periods count most.

    def _has_too_few_cars(self, period: Counts) -> bool:
        """True if the cars fall short of those needed by 2%, and by one standard error more."""
        error = math.sqrt(1 / period.came + 1 / (self.level.came + 2))
        return math.log(Tally(period.came, period.needed).ratio / self.level.ratio) < -error - 0.02

    def _go_back(self, stage: Stage, level_before: float, level_now: float) -> None:
        self.returned_level = math.sqrt(level_before * level_now)  # halfway
        self.level, self.period = Tally(), Counts()
        self._enter(stage)

    def _give_up_far_price(self) -> None:
        self._go_back("own_price", self.far_price.own_level, self.far_price.lately.ratio)
        self.is_guess_replaced, self.wants_more, self.far_price = True, False, FarPrice()

    def _restore_guess(self) -> None:
        self.far_price = FarPrice(own_level=self.level.ratio)
        self.is_guess_replaced, self.wants_more, self.level = False, False, Tally()
        self._enter("try")

    def _wait(self, period: Counts) -> None:
        self._follow_level(period)
        self.periods_left -= 1
        if self.periods_left:
            return
        if self.stage == "hold":
            self._enter("try")
            return
        returned_before, self.cars_returned = self.cars_returned, self.level.ratio > self.returned_level
        if self.stage == "own_price" and not self.cars_returned:
            self._restore_guess()  # Cars are as few at any price, so the rate was wrong and not the price.
        else:
            self._enter("hold" if self.cars_returned and returned_before else "try")


def _whole_weeks(period: Counts) -> float:
    return (period.heard_s + DAY_S / 2) // WEEK_S
