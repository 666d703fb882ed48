"""What drivers buy: the model's curve is a straight line of energy against the logarithm of the price."""

import math
from copy import copy
from datetime import datetime

from msgspec import Struct, field

from stationd.core.learning.evidence import (
    CLEAR_STEP,
    HOUR_S,
    WEEK_S,
    Measured,
    Moments,
    believed,
    clip,
    kept,
)
from stationd.core.learning.wanted_energy import LEAST_KWH, WantedEnergy, wanted_energy
from stationd.model.demand import Demand
from stationd.settings.rules import Drivers, Observed

LEAST_VISITS = 25
_LEVEL_HALF_LIFE_S, _SLOPE_HALF_LIFE_S = WEEK_S, 8 * WEEK_S
_DAY_PARTS = 8
_LEAST_RESPONSE = 0.1  # A visit is taken to buy at least this percent less at a price 1% higher.
_LEAST_SCATTER = 0.05  # Visits are taken to vary by this share at least, so that equal ones prove nothing.
_RETEST_FACTOR = 1.15  # The slope is tested again at every fit, so it must be 2.3 standard errors off, not 2.
_GUESS_ERROR_SHARE, _LEAST_GUESS_ERROR = 0.45, 0.7  # A first guess of the response is about this far off.
_MOST_EXPONENT = 20  # The settings have the same limit.
_FULL_BATTERY_STEP = 0.05  # While batteries are filled, each fit moves the curve to prices this much higher.


def _curve(guess: Demand, log_price: float, energy_kwh: float, elasticity: float) -> Demand:
    """The demand curve with this elasticity that sells `energy_kwh` at this price."""
    exponent = clip(elasticity * energy_kwh, 1e-3, _MOST_EXPONENT)
    return Demand(math.exp(log_price + exponent), min(elasticity, exponent / energy_kwh), guess.battery_kwh)


def _parts() -> list[Moments]:
    """One for each part of a working day, and then one for each part of a day at the weekend."""
    return [Moments() for _ in range(2 * _DAY_PARTS)]


class EnergyDemand(Struct):
    """Each `Moments` here pairs the logarithm of the quoted price with the kWh taken."""

    visits: int = 0
    latest_kwh: list[float] = []
    level: Moments = field(default_factory=Moments)
    # Prices are compared only within one part of the day and one week. Otherwise the night's drivers, the
    # weekend's or a season would pass for a response to the price.
    this_week: list[Moments] = field(default_factory=_parts)
    past_weeks: Moments = field(default_factory=Moments)
    week_s: float = 0.0
    unfitted_s: float = 0.0
    fitted_visits: int = 0
    # What the last fit found. None means that the first guess stands.
    curve: Demand | None = None
    energy_cv: float | None = None
    response: Measured | None = None  # the percent less for a price 1% higher, once prices have varied
    unbent_kwh: float = 0.0  # what the guessed slope would add to the energy, at the level that was found
    nearly_full: bool = False  # The average driver nearly fills the battery.

    def take(self, price_per_kwh: float, energy_kwh: float, local: datetime) -> None:
        self.visits += 1
        self.latest_kwh = [*self.latest_kwh[-29:], energy_kwh]
        if len(self.latest_kwh) < 5:
            return  # There are too few visits yet to tell an absurd reading by.
        # An absurd reading counts for at most 3.5 times the third largest of the last 30.
        energy_kwh = min(energy_kwh, 3.5 * sorted(self.latest_kwh)[-3])
        log_price = math.log(price_per_kwh)
        self.level.add(log_price, energy_kwh)
        part = local.hour * _DAY_PARTS // 24 + _DAY_PARTS * (local.weekday() > 4)
        self.this_week[part].add(log_price, energy_kwh)

    def age(self, heard_s: float) -> None:
        self.level.fade(kept(heard_s, _LEVEL_HALF_LIFE_S))
        self.week_s += heard_s
        self.unfitted_s += heard_s
        if self.week_s >= WEEK_S:
            self.past_weeks, self.week_s = self.pooled_variation(), 0.0
            self.past_weeks.fade(kept(WEEK_S, _SLOPE_HALF_LIFE_S))
            self.this_week = _parts()

    def pooled_variation(self) -> Moments:
        """How price and energy varied within each part of the day and week, which gives the slope."""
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
        wanted_kwh, error_kwh = wanted.wanted_kwh, wanted.error_kwh
        self._fit_spread(drivers.energy_cv, wanted.cv)
        self.nearly_full = wanted_kwh > 0.85 * guess.battery_kwh
        if self.nearly_full:
            self.this_week = _parts()  # Visits on the flat end of the curve would bend the line.
        # `full` is 1 if drivers fill their batteries, and 0 or less if they surely do not.
        full = 1 - (guess.battery_kwh - wanted_kwh) / min(2.5 * error_kwh, 0.2 * wanted_kwh)
        if full > 0:
            self._fit_full_batteries(guess, wanted, full * _FULL_BATTERY_STEP if explore else 0)
        else:
            self._fit_curve(guess, drivers.observed, wanted)

    def _fit_full_batteries(self, guess: Demand, wanted: WantedEnergy, step: float) -> None:
        """Full batteries show only that drivers would pay at least this much. A higher price shows more."""
        in_force = self.curve or guess
        curve = _curve(guess, self.level.x + step, wanted.wanted_kwh, in_force.elasticity_per_kwh)
        if curve.max_price_per_kwh > in_force.max_price_per_kwh:
            self.curve = curve
        # Few visits are kept, so that the next step soon shows.
        self.level.fade(min(max(LEAST_VISITS, 1000 * wanted.cv**2) / self.level.weight, 1))

    def _fit_curve(self, guess: Demand, observed: Observed | None, wanted: WantedEnergy) -> None:
        log_price, wanted_kwh, in_force = self.level.x, wanted.wanted_kwh, self.curve or guess
        guessed_kwh = (math.log(guess.max_price_per_kwh) - log_price) / guess.elasticity_per_kwh
        # The error grows with the energy, so a few small sales look surer than they are.
        error_kwh = wanted.error_kwh * clip(guessed_kwh / wanted_kwh, 1, 2)
        energy_kwh = believed(guessed_kwh, wanted_kwh, error_kwh)
        # Energy that stays near the observed one at another price speaks of a flat curve, not of a new level.
        guessed_change_kwh = guessed_kwh - observed.energy_kwh if observed else 0
        is_change_clear = abs(guessed_change_kwh) > error_kwh
        missing = (guessed_kwh - energy_kwh) / guessed_change_kwh if is_change_clear else 0
        # If all of the guessed change is missing, the curve is flat. If far more is, the level is wrong.
        flatter = clip(min(missing, 3 - 1.5 * missing), 0, 1)
        self.unbent_kwh = flatter * guessed_change_kwh
        least_slope_share = min(_LEAST_RESPONSE * guess.elasticity_per_kwh * wanted_kwh, 1)
        elasticity = self._fit_slope(guess.elasticity_per_kwh / max(1 - flatter, least_slope_share), wanted)
        if (energy_kwh, elasticity) == (guessed_kwh, guess.elasticity_per_kwh):
            self.curve = None
        elif (  # The curve moves only by a clear step, so that noise does not move the plan.
            abs(elasticity / in_force.elasticity_per_kwh - 1) > 0.08
            or abs(in_force.energy_kwh(math.exp(log_price)) - energy_kwh) > CLEAR_STEP * wanted_kwh
        ):
            self.curve = _curve(guess, log_price, max(energy_kwh, LEAST_KWH), elasticity)

    def _fit_slope(self, guessed_elasticity: float, wanted: WantedEnergy) -> float:
        """Stores the measured `response`, and returns the `elasticity_per_kwh` to believe.

        A response is the percent less energy for a price 1% higher. It equals 1 / (elasticity_per_kwh * kWh),
        so a larger `elasticity_per_kwh` means drivers who react less.
        """
        self.response = None
        pooled = self.pooled_variation()
        if pooled.weight < LEAST_VISITS or pooled.xx < 1e-6 * pooled.weight:
            return guessed_elasticity  # Prices have hardly varied.
        slope_kwh = pooled.xy / pooled.xx
        # A full battery hides a part of any change in what drivers want.
        visible_kwh = wanted.wanted_kwh * wanted.passed_on
        scatter_kwh = max(pooled.scatter(slope_kwh), _LEAST_SCATTER * self.level.y)
        error = scatter_kwh / math.sqrt(pooled.xx) / visible_kwh
        self.response = Measured(-slope_kwh / visible_kwh, error)

        guessed_response = 1 / (guessed_elasticity * wanted.wanted_kwh)
        change = believed(guessed_response, self.response.value, _RETEST_FACTOR * error) - guessed_response
        if not change:
            return guessed_elasticity
        # The test above says whether the guess is wrong. How far to move is weighed as for two normal
        # distributions: the measurement's error against that of a usual first guess.
        guess_error = max(_GUESS_ERROR_SHARE * guessed_response, _LEAST_GUESS_ERROR)
        response = guessed_response + change / (1 + (error / guess_error) ** 2)
        return 1 / (max(response, min(guessed_response, _LEAST_RESPONSE)) * wanted.wanted_kwh)

    def _fit_spread(self, guess: float, cv: float) -> None:
        """A new spread costs the solver new simulations, so it moves in few, clear steps."""
        error = max(cv * math.sqrt((1 + cv * cv) / (2 * self.level.weight)), 0.03)
        cv, in_force = believed(guess, cv, error), guess if self.energy_cv is None else self.energy_cv
        if abs(cv - in_force) > max(0.06, 0.1 * in_force, 1.5 * error):
            self.energy_cv = None if abs(cv - guess) < 0.05 else round(cv * 20) / 20
