"""Settings that imply a price far over the operator's own must bring the cars that would make it pay.

So few cars come at such a price that trials would take months to show it wrong. The level of the traffic
shows it in days, but so would a wrong arrival rate. Going back to the operator's price tells which it was.
"""

import math

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, WEEK_S, Tally, kept
from stationd.model.demand import Demand
from stationd.settings.rules import Rules

_LEAST_S = 5 * DAY_S  # more than a long weekend
_WATCH_S = 13 * WEEK_S  # drivers who were slow to leave are slow to return
_HALF_LIFE_S, _CLEARLY_LESS = 2 * WEEK_S, 0.9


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
    """Each tally forecasts the cars needed for the far price to pay; while back, the cars expected."""

    today: Tally = field(default_factory=Tally)
    lately: Tally = field(default_factory=Tally)
    heard_s: float = 0.0  # since the price went back, or left again
    level: float = 1.0  # of the traffic at the operator's price, over that of the settings
    came_share: float | None = None  # of those needed at the far price, while the price is back

    @property
    def is_back(self) -> bool:
        return self.came_share is not None

    def end_day(self, *, has_customers: bool) -> bool:
        """True if the price goes back, or leaves again."""
        day, self.today, lately = self.today, Tally(), self.lately
        if not day.forecast or (has_customers and not day.came):  # a closed road
            return False
        lately.add(day.came, day.forecast, kept(DAY_S, _HALF_LIFE_S))
        self.heard_s += DAY_S
        if self.came_share is None:
            needed = self.level * lately.forecast
            if self.heard_s < _LEAST_S or lately.came >= _CLEARLY_LESS * needed - 2 * math.sqrt(needed):
                return False
            self.came_share = lately.ratio
        elif self.heard_s == _WATCH_S and self.came_share >= _CLEARLY_LESS * lately.ratio:
            self.level, self.came_share = lately.ratio, None  # there are few cars at any price
        else:
            return False
        self.lately, self.heard_s = Tally(), 0.0
        return True
