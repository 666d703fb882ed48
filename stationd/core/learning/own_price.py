"""Settings that imply a price far over the operator's own must bring the cars that would make it pay.

So few cars come at such a price that trials would take months to show it wrong. The level of the traffic
shows it in days, but so would a holiday or a wrong rate. Going back for a while tells which it was.
"""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Tally, kept
from stationd.model.demand import Demand
from stationd.settings.rules import Rules

_LEAST_S = 5 * DAY_S  # more than a long weekend
_WATCH_S, _STAY_S = 13 * WEEK_S, 52 * WEEK_S  # drivers who were slow to leave are slow to return
_HALF_LIFE_S, _CLEARLY_LESS = 2 * WEEK_S, 0.9
_CUSTOMERS = 50  # once so many have come at this price, a day with none is a closed road


def missing_elasticity(rules: Rules, guess: Demand) -> float:
    """What traffic must answer, beyond the guess, for the observed price to be the best. A small gap is 0."""
    observed = rules.drivers.observed
    if not observed:
        return 0
    margin = 1 - rules.tariff.fallback_per_kwh * rules.pricing.vat_factor / observed.price_per_kwh
    best = 1 / max(margin, 0.5)
    guessed = guess.energy_answer(observed.price_per_kwh) + guess.traffic_elasticity
    return max(min(3 * (0.8 * best - guessed), best - guessed), 0)


class OwnPrice(Struct):
    is_back: bool = False
    heard_s: float = 0.0  # since that changed
    # Against the cars that the far price needs, or that the settings expect while the price is back:
    today: Tally = field(default_factory=Tally)
    lately: Tally = field(default_factory=Tally)
    level: float = 1.0  # of the traffic at the operator's price, over that of the settings
    far_level: float = 1.0  # the level up to which the far price would have paid
    failures: int = 0  # of the far price, in a row

    def end_day(self, *, is_rise_wanted: bool) -> bool:
        """True if the price goes back, or leaves again."""
        day, self.today = self.today, Tally()
        if not day.forecast or (self.lately.came >= _CUSTOMERS and not day.came):
            return False
        self.lately.add(day.came, day.forecast, kept(DAY_S, _HALF_LIFE_S))
        self.heard_s += DAY_S
        if self.is_back and self._deserves_another_try(is_rise_wanted):
            self.level = self.lately.ratio
        elif not self.is_back and self._has_failed():
            self.far_level = self.lately.ratio
            self.failures = 1 if self.heard_s > _WATCH_S else self.failures + 1
        else:
            return False
        self.is_back, self.lately, self.heard_s = not self.is_back, Tally(), 0.0
        return True

    def _has_failed(self) -> bool:
        needed = self.level * self.lately.forecast
        return self.heard_s >= _LEAST_S and self.lately.came < _CLEARLY_LESS * needed - 2 * math.sqrt(needed)

    def _deserves_another_try(self, is_rise_wanted: bool) -> bool:
        """Cars are as few at any price; or trials speak for more, so the loss may have been a holiday."""
        wait_s = _WATCH_S if self.failures == 1 else _STAY_S
        are_as_few = self.heard_s == wait_s and self.far_level >= _CLEARLY_LESS * self.lately.ratio
        return are_as_few or (self.heard_s >= wait_s and is_rise_wanted)
