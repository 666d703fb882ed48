"""What drivers buy: the model's curve is a straight line of energy against the logarithm of the price."""

import math
from copy import copy
from datetime import datetime

from msgspec import Struct, field

from stationd.core.learning.evidence import HOUR_S, WEEK_S, Measured, Moments, believed, clip, kept
from stationd.core.learning.wanted_energy import LEAST_KWH, WantedEnergy, wanted_energy
from stationd.model.demand import Demand
from stationd.settings.rules import Drivers, Observed

LEAST_VISITS = 25
_LEVEL_HALF_LIFE_S, _SLOPE_HALF_LIFE_S = WEEK_S, 8 * WEEK_S
_PARTS = 8  # of a day
_LEAST_ANSWER = 0.1  # the percent less that a visit takes for a price 1% higher
_MOST_EXPONENT = 20  # as in the settings
_CLIMB = 0.05


def _curve(guess: Demand, log_price: float, energy_kwh: float, elasticity: float) -> Demand:
    """Through this point."""
    rise = clip(elasticity * energy_kwh, 1e-3, _MOST_EXPONENT)
    return Demand(math.exp(log_price + rise), min(elasticity, rise / energy_kwh), guess.battery_kwh)


def _parts() -> list[Moments]:
    """Those of a working day, and those of the weekend."""
    return [Moments() for _ in range(2 * _PARTS)]


class Buying(Struct):
    """The pairs are the logarithm of the quoted price, and the kWh taken."""

    visits: int = 0
    latest_kwh: list[float] = []
    level: Moments = field(default_factory=Moments)
    # Prices are compared only within one part of the day and one week. Otherwise the night's drivers, the
    # weekend's or a season would pass for an answer to the price.
    this_week: list[Moments] = field(default_factory=_parts)
    past_weeks: Moments = field(default_factory=Moments)
    week_s: float = 0.0
    unfitted_s: float = 0.0
    fitted_visits: int = 0
    # What the last fit found. None means that the first guess stands.
    curve: Demand | None = None
    energy_cv: float | None = None
    answer: Measured | None = None  # the percent less for a price 1% higher; None while prices tell nothing
    unbent_kwh: float = 0.0  # what the guessed slope would add to the energy, at the level that was found
    nearly_full: bool = False  # the average driver's battery

    def take(self, price_per_kwh: float, energy_kwh: float, local: datetime) -> None:
        self.visits += 1
        self.latest_kwh = [*self.latest_kwh[-29:], energy_kwh]
        if len(self.latest_kwh) < 5:
            return  # nothing yet to tell an absurd reading by
        energy_kwh = min(energy_kwh, 3.5 * sorted(self.latest_kwh)[-3])
        log_price = math.log(price_per_kwh)
        self.level.add(log_price, energy_kwh)
        self.this_week[local.hour * _PARTS // 24 + _PARTS * (local.weekday() > 4)].add(log_price, energy_kwh)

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

    def fit(self, guess: Demand, drivers: Drivers, *, explore: bool) -> None:
        self.unfitted_s, self.fitted_visits, level = 0.0, self.visits, self.level
        if level.weight < 2:
            self.curve, self.energy_cv, self.unbent_kwh = None, None, 0.0
            return
        wanted = wanted_energy(level, guess.battery_kwh)
        wanted_kwh, cv, error_kwh, _ = wanted
        self._fit_spread(drivers.energy_cv, cv)
        self.nearly_full = wanted_kwh > 0.85 * guess.battery_kwh
        if self.nearly_full:
            self.this_week = _parts()  # some may lie on the flat end of the curve, and would bend the line
        # 1 if drivers fill their batteries; 0 or less if they surely do not.
        full = 1 - (guess.battery_kwh - wanted_kwh) / min(2.5 * error_kwh, 0.2 * wanted_kwh)
        if full > 0:
            self._climb(guess, wanted, full * _CLIMB if explore else 0)
        else:
            self._fit_curve(guess, drivers.observed, wanted)

    def _climb(self, guess: Demand, wanted: WantedEnergy, step: float) -> None:
        """Full batteries show only that drivers would pay at least this much. A higher price shows more."""
        in_force = self.curve or guess
        curve = _curve(guess, self.level.x + step, wanted.wanted_kwh, in_force.elasticity_per_kwh)
        if curve.max_price_per_kwh > in_force.max_price_per_kwh:
            self.curve = curve
        # Few are kept, so that the next step soon shows.
        self.level.fade(min(max(LEAST_VISITS, 1000 * wanted.cv**2) / self.level.weight, 1))

    def _fit_curve(self, guess: Demand, observed: Observed | None, wanted: WantedEnergy) -> None:
        log_price, wanted_kwh, in_force = self.level.x, wanted.wanted_kwh, self.curve or guess
        guessed_kwh = (math.log(guess.max_price_per_kwh) - log_price) / guess.elasticity_per_kwh
        # The error grows with the energy, so a few small sales look surer than they are.
        error_kwh = wanted.error_kwh * clip(guessed_kwh / wanted_kwh, 1, 2)
        energy_kwh = believed(guessed_kwh, wanted_kwh, error_kwh)
        # Energy that stays near the observed one at another price speaks of a flat curve, not of a new level.
        answered_kwh = guessed_kwh - observed.energy_kwh if observed else 0
        missing = (guessed_kwh - energy_kwh) / answered_kwh if abs(answered_kwh) > error_kwh else 0
        # 1 is a flat curve. Far beyond that no slope explains it, and the level is wrong after all.
        flatter = clip(min(missing, 3 - 1.5 * missing), 0, 1)
        self.unbent_kwh, least = flatter * answered_kwh, _LEAST_ANSWER * guess.elasticity_per_kwh * wanted_kwh
        elasticity = self._fit_slope(guess.elasticity_per_kwh / max(1 - flatter, min(least, 1)), wanted)
        if (energy_kwh, elasticity) == (guessed_kwh, guess.elasticity_per_kwh):
            self.curve = None
        elif (
            abs(elasticity / in_force.elasticity_per_kwh - 1) > 0.08
            or abs(in_force.energy_kwh(math.exp(log_price)) - energy_kwh) > 0.02 * wanted_kwh
        ):
            self.curve = _curve(guess, log_price, max(energy_kwh, LEAST_KWH), elasticity)

    def _fit_slope(self, guess: float, wanted: WantedEnergy) -> float:
        """Gives the elasticity."""
        within, self.answer = self.within(), None
        if within.weight < LEAST_VISITS or within.xx < 1e-6 * within.weight:
            return guess
        slope, kwh = within.xy / within.xx, wanted.wanted_kwh * wanted.passed_on
        error = max(within.scatter(slope), 0.05 * self.level.y) / math.sqrt(within.xx) / kwh
        self.answer, guessed = Measured(-slope / kwh, error), 1 / (guess * wanted.wanted_kwh)
        change = believed(guessed, self.answer.value, 1.15 * error) - guessed
        answer = guessed + change / (1 + (error / max(0.45 * guessed, 0.7)) ** 2)
        return 1 / (max(answer, min(guessed, _LEAST_ANSWER)) * wanted.wanted_kwh) if change else guess

    def _fit_spread(self, guess: float, cv: float) -> None:
        """A new spread costs the solver new simulations, so it moves in few, clear steps."""
        error = max(cv * math.sqrt((1 + cv * cv) / (2 * self.level.weight)), 0.03)
        cv, in_force = believed(guess, cv, error), guess if self.energy_cv is None else self.energy_cv
        if abs(cv - in_force) > max(0.06, 0.1 * in_force, 1.5 * error):
            self.energy_cv = None if abs(cv - guess) < 0.05 else round(cv * 20) / 20
