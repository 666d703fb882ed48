"""What is believed of how drivers respond to a price: fewer of them come, and each takes less.

A *response* is the percent that is lost for a price 1% higher. The best price depends on the sum of the two
responses, so the first guess is a belief about that sum. If energy turns out hardly to respond, traffic is
taken to respond the more, until the trials show otherwise.
"""

import math

from msgspec.structs import replace

from stationd.core.learning.evidence import DAY_S, Measured, Moments, believed, clip
from stationd.core.planning import configured_demand
from stationd.core.state import State
from stationd.model.demand import Demand
from stationd.settings.rules import MOST_TRAFFIC_ELASTICITY, Rules

# Seven first guesses in ten have the sum right to about 15%, and the others only to 60%.
_CHANCES_AND_ERRORS = ((0.7, 0.15), (0.3, 0.6))
_MOST_SHARE = 50  # No price is taken to multiply or divide the traffic by more than this.
_MEANT_GAP = 0.4  # Settings whose price is this far under the owner's own are taken to mean it.


def _missing_elasticity(rules: Rules, stated: Demand) -> float:
    """What to add to the stated `traffic_elasticity` for the owner's own price to be the best one."""
    observed = rules.drivers.observed
    if not observed:
        return 0
    margin = 1 - rules.tariff.fallback_per_kwh * rules.pricing.vat_factor / observed.price_per_kwh
    best_sum = 1 / max(margin, 0.5)  # At the best price, the sum is the inverse of the margin.
    stated_sum = stated.energy_answer(observed.price_per_kwh) + stated.traffic_elasticity
    # A sum that is up to a fifth too small is left alone. From there the correction sets in without a jump.
    return max(min(3 * (0.8 * best_sum - stated_sum), best_sum - stated_sum), 0)


def _believed_sum(guess: float, measured: Measured) -> float:
    """The mean of the belief after Bayes's rule has weighed the first guess against the measurement."""
    gap, log_chances, pulls = measured.value - guess, [], []
    for chance, error in _CHANCES_AND_ERRORS:
        variance = (error * max(guess, 1)) ** 2 + measured.error**2
        log_chances.append(math.log(chance) - (gap * gap / variance + math.log(variance)) / 2)
        pulls.append(1 - measured.error**2 / variance)
    weights = [math.exp(each - max(log_chances)) for each in log_chances]
    return guess + gap * sum(a * b for a, b in zip(weights, pulls, strict=True)) / sum(weights)


class PriceElasticity:
    """`guess` is the first guess of the demand, and `demand` is the one in force."""

    def __init__(self, state: State) -> None:
        self._rules, self._learned = state.rules, state.learned
        self._traffic, self._observed = state.learned.traffic_response, state.rules.drivers.observed
        self._stated = configured_demand(state.rules.drivers)
        missing = _missing_elasticity(state.rules, self._stated)
        # An owner who states a `traffic_elasticity` is trusted until the guard finds the price wrong.
        # Settings that state none are given the missing one as soon as learning begins.
        self._understated = missing if self._stated.traffic_elasticity else 0.0
        self._unstated = missing - self._understated
        self._choose_guess()

    @property
    def is_guess_replaced(self) -> bool:
        is_price_free = self._rules.pricing.fixed_price_per_kwh is None
        return self._learned.guard.is_guess_replaced and self._understated > 0 and is_price_free

    @property
    def implies_far_price(self) -> bool:
        return self._understated > 0 and not self.is_guess_replaced

    def _choose_guess(self) -> None:
        self.guess = self._stated
        if self.is_guess_replaced:
            elasticity = round(self._stated.traffic_elasticity + self._understated, 2)
            self.guess = replace(self._stated, traffic_elasticity=elasticity)
        self._set_demand()

    def _set_demand(self) -> None:
        guess, curve, traffic = self.guess, self._learned.buying.curve, self._traffic
        self.demand = guess
        if curve or traffic.elasticity is not None:
            elasticity = guess.traffic_elasticity if traffic.elasticity is None else traffic.elasticity
            self.demand = replace(
                curve or guess,
                traffic_elasticity=elasticity,
                traffic_price_per_kwh=traffic.first_price_per_kwh or guess.traffic_price_per_kwh,
                extra_elasticity=traffic.extra_elasticity,
            )

    # These only read.

    def traffic_share(self, price_per_kwh: float) -> float:
        return clip(self.demand.traffic_share(price_per_kwh), 1 / _MOST_SHARE, _MOST_SHARE)

    @property
    def rise_to_own_price(self) -> float:
        """The share by which the first guess's mean price must rise to meet the owner's own.

        A lower price is a sure loss of margin for an unsure gain of cars, so it must wait for evidence.
        """
        guess_price = self._traffic.guess_price_per_kwh
        if not (self._observed and guess_price):
            return 0
        # All of a small gap is made up for, and less and less of one that is nearer to being meant.
        gap = 1 - guess_price / self._observed.price_per_kwh
        return max(min(gap, _MEANT_GAP - gap), 0) * self._observed.price_per_kwh / guess_price

    def measured_sum(self) -> Measured | None:
        traffic, energy = self._traffic.measured(), self._learned.buying.response
        if traffic is None:
            return None
        if energy is None or energy.error > 2 * traffic.error:  # Too few drivers choose their energy.
            energy = Measured(self.demand.energy_answer(self._traffic.usual_price_per_kwh), 0)
        return Measured(traffic.value + energy.value, math.hypot(traffic.error, energy.error))

    def sum_in_force(self) -> float:
        """At the usual price, and without any extra loss above the owner's own."""
        price = self._traffic.usual_price_per_kwh
        return self.demand.energy_answer(price) + self.demand.loss_per_price(0) * price

    def _guessed_traffic_loss(self) -> float:
        """The share of the cars that the first guess loses for each unit of price."""
        return self.guess.loss_per_price(0) + self._unstated / self.guess.traffic_price_per_kwh

    def _guessed_sum(self, price: float) -> float:
        """The sum at this price by the first guess's slopes, at the level of energy that has been found."""
        energy_kwh = self.demand.energy_kwh(price) + self._learned.buying.unbent_kwh

        def sales_lost_per_price(at: float) -> float:
            exponent = self.guess.elasticity_per_kwh * energy_kwh + math.log(price / at)
            return self._guessed_traffic_loss() + 1 / (at * max(exponent, 0.02))

        if not (rise := self.rise_to_own_price):
            return price * sales_lost_per_price(price)
        # The best margin is the inverse of that loss. A wider margin moves the best price to the owner's.
        guess_price = self._traffic.guess_price_per_kwh
        return price / (1 / sales_lost_per_price(guess_price) + rise * guess_price)

    # These change what is believed.

    def review(self, *, explores: bool) -> None:
        buying, guess = self._learned.buying, self.guess
        if buying.fit_is_due:
            top_price = clip(guess.max_price_per_kwh, 1e-12, 1e12)  # The bounds keep the fit finite.
            curve = Demand(top_price, clip(guess.elasticity_per_kwh, 1e-12, 1e12), guess.battery_kwh)
            buying.fit(curve, self._rules.drivers, explore=explores)
            self._set_demand()
            self.fit_traffic()
        if self._unstated and self._traffic.elasticity is None:
            self._traffic.elasticity = round(self._unstated, 2)
            self._set_demand()

    def change_guess(self, price_per_kwh: float) -> None:
        """Starts from the other first guess, after the guard has replaced or restored the owner's."""
        share_before = self.traffic_share(price_per_kwh)
        self._traffic.prices, self._traffic.elasticity = Moments(), None
        self._choose_guess()
        self._learned.arrival_rate.rescale(self.traffic_share(price_per_kwh) / share_before)

    def fit_traffic(self) -> None:
        """Gives the traffic whatever part of the believed sum the energy does not explain."""
        traffic, price = self._traffic, self._traffic.usual_price_per_kwh
        if not price or self._learned.heard_s < DAY_S - 1:
            return
        reference = self._observed.price_per_kwh if self._observed else traffic.first_price_per_kwh or price
        share_before, extra_before = self.traffic_share(price), traffic.extra_elasticity
        if self._observed:
            self._fit_extra_elasticity(reference)
        energy, total = self.demand.energy_answer(price), self._guessed_sum(price)
        if measured := self.measured_sum():
            total = _believed_sum(total, measured)
        total = max(total, energy)
        is_clear_step = abs(total - self.sum_in_force()) > 0.04 * total  # Noise must not move the plan.
        if is_clear_step or traffic.extra_elasticity != extra_before:
            traffic.first_price_per_kwh = None if self._observed else reference
            elasticity = (total - energy) / price * reference
            traffic.elasticity = min(float(f"{elasticity:.3g}"), MOST_TRAFFIC_ELASTICITY)
            self._set_demand()
            self._learned.arrival_rate.rescale(self.traffic_share(price) / share_before)

    def _fit_extra_elasticity(self, own_price: float) -> None:
        """Above the owner's own price a neighbour may be the cheaper one, and cars then leave faster."""
        traffic = self._traffic
        # Before any trial, the response below that price is the guessed one, give or take 1.5.
        found = traffic.extra_loss_per_price(Measured(self._guessed_traffic_loss(), 1.5 / own_price))
        # Less proof than usual is asked for, since a missed cliff costs far more than an imagined one.
        extra = max(own_price * believed(0, found.value, 0.75 * found.error), 0) if found else 0.0
        if abs(extra - traffic.extra_elasticity) > 0.15 * extra:  # Noise must not move the plan.
            traffic.extra_elasticity = min(float(f"{extra:.2g}"), MOST_TRAFFIC_ELASTICITY)
