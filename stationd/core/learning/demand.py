"""What drivers buy: the model's curve is a straight line of energy against the logarithm of the price."""

import math
from copy import copy

from msgspec import Struct, field

from stationd.core.learning.evidence import DAY_S, HOUR_S, WEEK_S, Moments, believed, clip, kept
from stationd.core.learning.wanted_energy import LEAST_KWH, WantedEnergy, wanted_energy
from stationd.model.demand import Demand

LEAST_VISITS = 25
KNOWN_WITHIN = 0.12  # a slope with a smaller standard error, as a share of itself, needs no more trials
_LEVEL_HALF_LIFE_S, _SLOPE_HALF_LIFE_S = WEEK_S, 8 * WEEK_S
_PARTS = 8  # of a day
_MOST_SLOPE = 3  # times the first guess, either way
_MOST_LEVEL = 2.5  # the price at which nobody buys, over the first guess
_CLIMB = 0.05


def _curve(guess: Demand, log_price: float, energy_kwh: float, elasticity: float) -> Demand:
    """Through this point. Without a limit, drivers who take the same at any price would raise it for ever."""
    room = math.log(_MOST_LEVEL * guess.max_price_per_kwh) - log_price
    rise = max(min(elasticity * energy_kwh, room), 1e-3)
    return Demand(math.exp(log_price + rise), min(elasticity, rise / energy_kwh), guess.battery_kwh)


def _parts() -> list[Moments]:
    return [Moments() for _ in range(_PARTS)]


class Buying(Struct):
    """The pairs are the logarithm of the quoted price, and the kWh taken."""

    visits: int = 0
    latest_kwh: list[float] = []
    level: Moments = field(default_factory=Moments)
    # Prices are compared only within one part of the day and one week. Otherwise the night's drivers, or
    # a season, would pass for an answer to the price.
    this_week: list[Moments] = field(default_factory=_parts)
    past_weeks: Moments = field(default_factory=Moments)
    week_s: float = 0.0
    unfitted_s: float = 0.0
    fitted_visits: int = 0
    # What the last fit found. None means that the first guess stands.
    curve: Demand | None = None
    energy_cv: float | None = None
    slope_error: float | None = None  # as a share of the slope; None while prices tell nothing
    nearly_full: bool = False  # the average driver's battery
    guess_looks_wrong: bool = False  # the sales do not fit the first guess
    slope_looks_wrong: bool = False  # it looks wrong, whether or not that is sure yet

    def take(self, price_per_kwh: float, energy_kwh: float, wall_s: float) -> None:
        self.visits += 1
        self.latest_kwh = [*self.latest_kwh[-29:], energy_kwh]
        if len(self.latest_kwh) < 5:
            return  # nothing yet to tell an absurd reading by
        energy_kwh = min(energy_kwh, 3.5 * sorted(self.latest_kwh)[-3])
        log_price = math.log(price_per_kwh)
        self.level.add(log_price, energy_kwh)
        self.this_week[int(wall_s % DAY_S * _PARTS / DAY_S) % _PARTS].add(log_price, energy_kwh)

    def age(self, heard_s: float) -> None:
        self.level.fade(kept(heard_s, _LEVEL_HALF_LIFE_S))
        self.week_s += heard_s
        self.unfitted_s += heard_s
        if self.week_s >= WEEK_S:
            self.past_weeks, self.week_s = self.within(), 0.0
            self.past_weeks.fade(kept(WEEK_S, _SLOPE_HALF_LIFE_S))
            self.this_week = _parts()

    def within(self) -> Moments:
        """What can be compared to find the slope."""
        pooled = copy(self.past_weeks)
        for part in self.this_week:
            pooled.pool(part)
        return pooled

    @property
    def fit_is_due(self) -> bool:
        grown = self.visits > 1.25 * self.fitted_visits
        return self.visits >= LEAST_VISITS and self.unfitted_s >= (HOUR_S if grown else 6 * HOUR_S)

    def fit(self, guess: Demand, guessed_cv: float, *, explore: bool) -> None:
        self.unfitted_s, self.fitted_visits, level = 0.0, self.visits, self.level
        if level.weight < 2:
            self.curve, self.energy_cv, self.guess_looks_wrong = None, None, False
            return
        wanted = wanted_energy(level, guess.battery_kwh)
        wanted_kwh, cv, error_kwh, _ = wanted
        self._fit_spread(guessed_cv, cv)
        self.nearly_full = wanted_kwh > 0.85 * guess.battery_kwh
        if self.nearly_full:
            self.this_week = _parts()  # some may lie on the flat end of the curve, and would bend the line
        # 1 if drivers fill their batteries; 0 or less if they surely do not.
        full = 1 - (guess.battery_kwh - wanted_kwh) / min(2.5 * error_kwh, 0.2 * wanted_kwh)
        if full > 0:
            self._climb(guess, wanted, full * _CLIMB if explore else 0)
        else:
            self._fit_curve(guess, wanted)

    def _climb(self, guess: Demand, wanted: WantedEnergy, step: float) -> None:
        """Full batteries show only that drivers would pay at least this much. A higher price shows more."""
        in_force = self.curve or guess
        curve = _curve(guess, self.level.x + step, wanted.wanted_kwh, in_force.elasticity_per_kwh)
        if curve.max_price_per_kwh > in_force.max_price_per_kwh:
            self.curve = curve
        # Few are kept, so that the next step soon shows.
        self.level.fade(min(max(LEAST_VISITS, 1000 * wanted.cv**2) / self.level.weight, 1))

    def _fit_curve(self, guess: Demand, wanted: WantedEnergy) -> None:
        log_price, wanted_kwh, in_force = self.level.x, wanted.wanted_kwh, self.curve or guess
        guessed_kwh = (math.log(guess.max_price_per_kwh) - log_price) / guess.elasticity_per_kwh
        # The error grows with the energy, so a few small sales look surer than they are.
        error_kwh = wanted.error_kwh * clip(guessed_kwh / wanted_kwh, 1, 2)
        energy_kwh = believed(guessed_kwh, wanted_kwh, error_kwh)
        self.guess_looks_wrong = abs(guessed_kwh - wanted_kwh) > 3 * error_kwh
        elasticity = self._fit_slope(guess.elasticity_per_kwh, wanted.passed_on)
        if (energy_kwh, elasticity) == (guessed_kwh, guess.elasticity_per_kwh):
            self.curve = None
        elif (
            abs(elasticity / in_force.elasticity_per_kwh - 1) > 0.08
            or abs(in_force.energy_kwh(math.exp(log_price)) - energy_kwh) > 0.02 * wanted_kwh
        ):
            self.curve = _curve(guess, log_price, max(energy_kwh, LEAST_KWH), elasticity)

    def _fit_slope(self, guess: float, passed_on: float) -> float:
        """Gives the elasticity."""
        within = self.within()
        self.slope_error, self.slope_looks_wrong = None, False
        if within.weight < LEAST_VISITS or within.xx < 1e-6 * within.weight:
            return guess
        slope = within.xy / within.xx
        error = max(within.scatter(slope), 0.05 * self.level.y) / math.sqrt(within.xx)
        # As shares of the first guess's slope.
        ratio, error = -slope * guess / passed_on, error * guess / passed_on
        # A wrong slope is dear, so it takes more than two errors; most of all if the guess fits otherwise.
        change = believed(1, ratio, error * (1.15 if self.guess_looks_wrong else 1.5)) - 1
        self.slope_looks_wrong = abs(ratio - 1) > 1.3 * error
        self.guess_looks_wrong |= abs(ratio - 1) > 2.3 * error
        ratio = clip(1 + change / (1 + (error / 0.45) ** 2), 1 / _MOST_SLOPE, _MOST_SLOPE)
        self.slope_error = error / ratio
        return guess / ratio

    def _fit_spread(self, guess: float, cv: float) -> None:
        """A new spread costs the solver new simulations, so it moves in few, clear steps."""
        error = max(cv * math.sqrt((1 + cv * cv) / (2 * self.level.weight)), 0.03)
        cv, in_force = believed(guess, cv, error), guess if self.energy_cv is None else self.energy_cv
        if abs(cv - in_force) > max(0.06, 0.1 * in_force, 1.5 * error):
            self.energy_cv = None if abs(cv - guess) < 0.05 else round(cv * 20) / 20
