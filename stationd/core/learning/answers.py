"""Puts drivers' two answers to a price together: fewer of them come, and each takes less.

The price depends on the sum of the two, so the first guess is a belief about that sum. Finding that energy
hardly answers then means that traffic does, until the trials show otherwise.
"""

import math

from msgspec.structs import replace

from stationd.core.events import Planned
from stationd.core.learning import trials
from stationd.core.learning.evidence import DAY_S, Measured, clip
from stationd.core.learning.rise import Period
from stationd.core.planning import configured_demand
from stationd.core.state import State
from stationd.model.demand import Demand
from stationd.model.problem import Caution
from stationd.settings.rules import MOST_TRAFFIC_ELASTICITY

_LEAST_CARS, _LEAST_HEARD_S = 50, 2 * DAY_S  # before the first trial
# A first guess of the sum is mostly about right, and else may be anything: chances, and errors as shares.
_FIRST_GUESSES = ((0.7, 0.15), (0.3, 0.6))
_KNOWN_WITHIN = 0.07  # a sum with a smaller standard error, as a share of itself, needs no more trials
_CLEAR_STEP = 0.04
_MOST_SHARE = 50


def _believed_sum(guess: float, measured: Measured) -> float:
    """The mean of the belief, once it has met the evidence."""
    gap, chances, pulls = measured.value - guess, [], []
    for chance, error in _FIRST_GUESSES:
        variance = (error * max(guess, 1)) ** 2 + measured.error**2
        chances.append(math.log(chance) - (gap * gap / variance + math.log(variance)) / 2)
        pulls.append(1 - measured.error**2 / variance)
    weights = [math.exp(each - max(chances)) for each in chances]
    return guess + gap * sum(a * b for a, b in zip(weights, pulls, strict=True)) / sum(weights)


class Answers:
    def __init__(self, state: State) -> None:
        self._rules, self._learned = state.rules, state.learned
        self._guess = configured_demand(state.rules.drivers)

    # What the plan uses. These change nothing.

    def demand(self) -> Demand:
        guess, curve, traffic = self._guess, self._learned.buying.curve, self._learned.traffic_answer
        if curve is None and traffic.elasticity is None:
            return guess
        return replace(
            curve or guess,
            traffic_elasticity=guess.traffic_elasticity if traffic.elasticity is None else traffic.elasticity,
            traffic_price_per_kwh=traffic.first_price_per_kwh or guess.traffic_price_per_kwh,
        )

    def traffic_share(self, price_per_kwh: float) -> float:
        return clip(self.demand().traffic_share(price_per_kwh), 1 / _MOST_SHARE, _MOST_SHARE)

    def caution(self, *, explores: bool) -> Caution | None:
        rules, learned = self._rules, self._learned
        if rules.pricing.fixed_price_per_kwh is not None:
            return None
        most, price = rules.learning.max_rise_percent / 100, learned.traffic_answer.price_per_kwh
        # Rates are for the observed price. The first guess must not expect more cars than really come.
        traffic = self.traffic_share(price) / self._guess.traffic_share(price) if price else 1
        return Caution(
            guess=self._guess,
            guess_cv=rules.drivers.energy_cv,
            guess_traffic=min(math.floor(20 * traffic + 0.5) / 20, 1),
            rise=min(learned.rise.allowed, most),
            most_rise=most,
            discount=learned.trials.discount if explores else 0,
        )

    # The evidence.

    def take(self, plan: Planned, heard_s: float, cars: int, guessed: float, pattern: float) -> None:
        """A quarter-hour in which the station was open."""
        learned, solution, problem = self._learned, plan.solution, plan.plan_request.problem
        posted, usual, first = (
            solution.price_per_kwh,
            solution.usual_price_per_kwh,
            solution.guess_price_per_kwh,
        )
        if not (posted and usual and first):
            return
        expected = guessed * pattern * self.traffic_share(usual)
        came = min(cars, 5 * expected + 8)  # more is a flood
        learned.traffic_answer.take(heard_s, came, expected, posted, usual)

        def margin(price: float) -> float:
            cost = problem.energy_cost_per_kwh * problem.pricing.vat_factor
            return max((price - cost) * problem.demand.energy_kwh(price), 1e-12)

        # A rise is no mistake if it earns as much, or if it loses only the cars that it was meant to lose.
        at_first, meant = (
            guessed * self._guess.traffic_share(first),
            self.traffic_share(usual) / self.traffic_share(first),
        )
        expected = at_first * max(meant, 1)
        needed = at_first * (min(margin(first) / margin(usual), meant) if usual > first else meant)
        risen, held_down = expected * (usual / first - 1), expected * solution.held_down
        learned.rise.today.add(Period(heard_s, came, expected, needed, risen, held_down))
        if learned.traffic_answer.today.heard_s >= DAY_S - 1:
            learned.traffic_answer.end_day()
            learned.rise.end_day(self._rules.learning.max_rise_percent / 100)
            self._fit_traffic()

    def review(self, wall_s: float, *, explores: bool) -> None:
        learned, guess = self._learned, self._guess
        if learned.buying.fit_is_due:
            top, elasticity = (
                clip(x, 1e-12, 1e12) for x in (guess.max_price_per_kwh, guess.elasticity_per_kwh)
            )
            learned.buying.fit(
                Demand(top, elasticity, guess.battery_kwh), self._rules.drivers.energy_cv, explore=explores
            )
            self._fit_traffic()
        price, measured = learned.traffic_answer.price_per_kwh, self.measured_sum()
        learned.trials.side = 0.0
        if (
            explores
            and price
            and learned.traffic_answer.cars >= _LEAST_CARS
            and learned.heard_s >= _LEAST_HEARD_S
        ):
            demand = self.demand()
            total = demand.energy_answer(price) + demand.loss_per_price * price
            if measured is None or measured.error > _KNOWN_WITHIN * total:
                learned.trials.side = trials.side_at(wall_s) * trials.step_for(total)

    def measured_sum(self) -> Measured | None:
        """The percent less that is sold at a price 1% higher."""
        learned = self._learned
        traffic, energy = learned.traffic_answer.measured(), learned.buying.answer
        if traffic is None or learned.traffic_answer.price_per_kwh is None:
            return None
        if energy is None or energy.error > 2 * traffic.error:  # few drivers choose their energy
            energy = Measured(self.demand().energy_answer(learned.traffic_answer.price_per_kwh), 0)
        return Measured(traffic.value + energy.value, math.hypot(traffic.error, energy.error))

    def _fit_traffic(self) -> None:
        learned, guess, demand = self._learned, self._guess, self.demand()
        traffic, price = learned.traffic_answer, learned.traffic_answer.price_per_kwh
        if not price:
            return
        energy = demand.energy_answer(price)
        # What a visit takes is soon known, and says what the guessed curve makes of it.
        unbent = 1 / max(guess.elasticity_per_kwh * demand.energy_kwh(price), 0.02)
        total = guess.loss_per_price * price + unbent
        if measured := self.measured_sum():
            total = _believed_sum(total, measured)
        answer = max(total - energy, 0)
        if abs(answer - demand.loss_per_price * price) <= _CLEAR_STEP * max(total, energy):
            return
        before = self.traffic_share(price)
        if not self._rules.drivers.observed:
            traffic.first_price_per_kwh = traffic.first_price_per_kwh or price
        elasticity = answer / price * (traffic.first_price_per_kwh or guess.traffic_price_per_kwh)
        traffic.elasticity = min(float(f"{elasticity:.3g}"), MOST_TRAFFIC_ELASTICITY)
        learned.arrival_rate.rescale(self.traffic_share(price) / before)
