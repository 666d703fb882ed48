"""Puts drivers' two answers to a price together: fewer of them come, and each takes less.

An answer is the percent that is lost for a price 1% higher. The best price depends on the sum of the two, so
the first guess is a belief about that sum. Finding that energy hardly answers then means that traffic does,
until the trials show otherwise.
"""

import math

from msgspec.structs import replace

from stationd.core.events import Planned
from stationd.core.learning import trials
from stationd.core.learning.evidence import DAY_S, Measured, Moments, believed, clip
from stationd.core.learning.own_price import missing_elasticity
from stationd.core.learning.rise import Period, Rise
from stationd.core.learning.traffic_answer import loss_per_price
from stationd.core.planning import configured_demand
from stationd.core.state import State
from stationd.model.demand import Demand
from stationd.model.problem import Caution
from stationd.settings.rules import MOST_TRAFFIC_ELASTICITY

_LEAST_CARS, _LEAST_HEARD_S = 50, 2 * DAY_S  # before the first trial
# A first guess of the sum is mostly about right, and else may be anything: chances, and errors as shares.
_FIRST_GUESSES = ((0.7, 0.15), (0.3, 0.6))
_KNOWN_WITHIN, _ROUGHLY = 0.07, 0.45  # standard errors of the sum, as shares of it, that end trials
_CLEAR_STEP, _UNTRIED_ERROR = 0.04, 1.5
_CLIFF = 1.5  # an extra answer above the operator's price, beyond which a trial there is too dear
_EXTRA_DOUBT = 0.75  # of the usual: to miss a cliff costs far more than to imagine one
_MOST_SHARE = 50
_MEANT_CUT = 0.4  # settings whose price is this far under the operator's are taken to mean it


def _believed_sum(guess: float, measured: Measured) -> float:
    """The mean of the belief, once it has met the evidence."""
    gap, chances, pulls = measured.value - guess, [], []
    for chance, error in _FIRST_GUESSES:
        variance = (error * max(guess, 1)) ** 2 + measured.error**2
        chances.append(math.log(chance) - (gap * gap / variance + math.log(variance)) / 2)
        pulls.append(1 - measured.error**2 / variance)
    weights = [math.exp(each - max(chances)) for each in chances]
    return guess + gap * sum(a * b for a, b in zip(weights, pulls, strict=True)) / sum(weights)


def _needed_share(plan: Planned, low: float, high: float, meant: float) -> float:
    """A rise is no mistake if it earns as much, or if it keeps the share of the cars that it was meant to."""
    problem = plan.plan_request.problem
    cost = problem.energy_cost_per_kwh * problem.pricing.vat_factor
    at_low, at_high = (max((price - cost) * problem.demand.energy_kwh(price), 1e-12) for price in (low, high))
    return min(at_low / at_high, meant)


class Answers:
    def __init__(self, state: State) -> None:
        self._rules, self._learned = state.rules, state.learned
        self._stated, self._observed = configured_demand(state.rules.drivers), state.rules.drivers.observed
        self._most_rise = state.rules.learning.max_rise_percent / 100
        # Settings that name no answer in traffic are given the missing one at once; others are tried first.
        missing = missing_elasticity(state.rules, self._stated)
        self._understated = missing if self._stated.traffic_elasticity else 0.0
        self._unstated = missing - self._understated
        self._choose_guess()

    @property
    def is_guess_replaced(self) -> bool:
        is_free = self._rules.pricing.fixed_price_per_kwh is None
        return self._learned.own_price.is_back and self._understated > 0 and is_free

    def _choose_guess(self) -> None:
        self._guess = stated = self._stated
        if self.is_guess_replaced:
            elasticity = round(stated.traffic_elasticity + self._understated, 2)
            self._guess = replace(stated, traffic_elasticity=elasticity)
        self._combine()

    def _combine(self) -> None:
        """Sets the demand in force."""
        guess, curve, traffic = self._guess, self._learned.buying.curve, self._learned.traffic_answer
        self.demand = guess
        if curve or traffic.elasticity is not None:
            elasticity = guess.traffic_elasticity if traffic.elasticity is None else traffic.elasticity
            self.demand = replace(
                curve or guess,
                traffic_elasticity=elasticity,
                traffic_price_per_kwh=traffic.first_price_per_kwh or guess.traffic_price_per_kwh,
                extra_elasticity=traffic.extra_elasticity,
            )

    # What the plan uses. These change nothing.

    def traffic_share(self, price_per_kwh: float) -> float:
        return clip(self.demand.traffic_share(price_per_kwh), 1 / _MOST_SHARE, _MOST_SHARE)

    def _cut(self) -> float:
        """The share by which the first guess's mean price must rise to meet the operator's own.

        A lower price is a sure loss of margin for an unsure gain of cars, so it too must wait for evidence.
        """
        first = self._learned.traffic_answer.prices.y
        if not (self._observed and first):
            return 0
        # All of a small cut is made up for, and less and less of one that is nearer to being meant.
        cut = 1 - first / self._observed.price_per_kwh
        return max(min(cut, _MEANT_CUT - cut), 0) * self._observed.price_per_kwh / first

    def _rise(self) -> float:
        return min(round(self._learned.rise.allowed + self._cut(), 2), self._most_rise)

    def caution(self, *, explores: bool) -> Caution | None:
        rules, learned, price = self._rules, self._learned, self._learned.traffic_answer.prices.x
        is_as_guessed = self.demand is self._guess and learned.buying.energy_cv is None
        is_trying = explores and (learned.trials.side or learned.trials.discounts)
        if rules.pricing.fixed_price_per_kwh is not None or (is_as_guessed and not is_trying):
            return None
        # Rates are for the observed price. The first guess must not expect more cars than really come.
        traffic = self.traffic_share(price) / self._guess.traffic_share(price) if price else 1
        return Caution(
            guess=self._guess,
            guess_cv=rules.drivers.energy_cv,
            guess_traffic=min(round(20 * traffic) / 20, 1),
            rise=self._rise(),
            most_rise=self._most_rise,
            discount=learned.trials.discount if explores else 0,
        )

    def traffic(self) -> Measured | None:
        """The traffic's answer as the trials show it, but for any extra one above the operator's price."""
        traffic, price = self._learned.traffic_answer, self._learned.traffic_answer.prices.x
        loss = loss_per_price(traffic.below) if traffic.extra_elasticity else loss_per_price(*traffic.slopes)
        return loss and Measured(loss.value * price, loss.error * price)

    def _measured_sum(self) -> Measured | None:
        traffic, energy = self.traffic(), self._learned.buying.answer
        if traffic is None:
            return None
        if energy is None or energy.error > 2 * traffic.error:  # few drivers choose their energy
            energy = Measured(self.demand.energy_answer(self._learned.traffic_answer.prices.x), 0)
        return Measured(traffic.value + energy.value, math.hypot(traffic.error, energy.error))

    # The evidence.

    def take(self, plan: Planned, heard_s: float, cars: int, guessed: float, pattern: float) -> None:
        """A quarter-hour in which the station was open."""
        learned, solution, traffic = self._learned, plan.solution, self._learned.traffic_answer
        if not (posted := solution.price_per_kwh) or self._rules.pricing.fixed_price_per_kwh is not None:
            return
        usual, first = solution.usual_price_per_kwh or posted, solution.guess_price_per_kwh or posted
        expected = guessed * pattern * self.traffic_share(usual)
        came = int(min(cars, 5 * expected + 8))  # more is a flood
        own = self._observed.price_per_kwh if self._observed else math.inf
        highest = usual if self._is_at_cliff() else usual * (1 + trials.MOST_STEP)
        slope = traffic.slopes[(highest > own) + (usual > own)]
        traffic.take(heard_s, came, expected, posted - usual, slope)
        traffic.prices.add(usual, first, came)
        learned.rise.today.add(self._period(plan, heard_s, came, guessed, usual, first * (1 + self._cut())))
        if self.is_guess_replaced:
            learned.own_price.today.add(came, guessed * self._guess.traffic_share(usual))
        elif self._understated and usual > own * (1 + trials.MOST_STEP):
            needed = _needed_share(plan, own, usual, self._stated.traffic_share(usual))
            learned.own_price.today.add(came, guessed * needed)
        if traffic.today_s >= DAY_S - 1:
            traffic.end_day()
            learned.rise.end_day(self._most_rise)
            if learned.own_price.end_day(is_rise_wanted=learned.rise.is_wanted):
                self._start_from_other_guess(usual)
            self._fit_traffic()

    def _start_from_other_guess(self, price: float) -> None:
        learned, traffic, before = self._learned, self._learned.traffic_answer, self.traffic_share(price)
        learned.rise, learned.trials.discounts = Rise(), 0
        traffic.prices, traffic.elasticity = Moments(), None
        self._choose_guess()
        learned.arrival_rate.rescale(self.traffic_share(price) / before)

    def _period(
        self, plan: Planned, heard_s: float, came: int, guessed: float, usual: float, low: float
    ) -> Period:
        """`low` is the price before any rise."""
        at_low, meant = (
            guessed * self._guess.traffic_share(low),
            self.traffic_share(usual) / self.traffic_share(low),
        )
        expected = at_low * max(meant, 1)
        needed = at_low * (_needed_share(plan, low, usual, meant) if usual > low else meant)
        return Period(
            heard_s, came, expected, needed, expected * (usual / low - 1), expected * plan.solution.held_down
        )

    def review(self, wall_s: float, *, explores: bool) -> None:
        learned, guess, traffic = self._learned, self._guess, self._learned.traffic_answer
        if learned.buying.fit_is_due:
            top, elasticity = (
                clip(x, 1e-12, 1e12) for x in (guess.max_price_per_kwh, guess.elasticity_per_kwh)
            )
            learned.buying.fit(
                Demand(top, elasticity, guess.battery_kwh), self._rules.drivers, explore=explores
            )
            self._combine()
            self._fit_traffic()
        if self._unstated and traffic.elasticity is None:
            traffic.elasticity = round(self._unstated, 2)
            self._combine()
        is_ready = explores and traffic.cars >= _LEAST_CARS and learned.heard_s >= _LEAST_HEARD_S
        side = trials.side_at(wall_s) * self._trial_step(wall_s) if is_ready else 0.0
        learned.trials.side = min(side, 0.0) if self._is_at_cliff() else side

    def _is_at_cliff(self) -> bool:
        """Then no higher price is tried."""
        demand, price = self.demand, self._learned.traffic_answer.prices.x
        return (
            demand.extra_elasticity > _CLIFF and price * (1 + trials.MOST_STEP) > demand.traffic_price_per_kwh
        )

    def _trial_step(self, wall_s: float) -> float:
        """0 if a trial is not worth its cost."""
        demand, measured, price = self.demand, self._measured_sum(), self._learned.traffic_answer.prices.x
        # At a bound only lower prices can be tried, which costs more. So two days in three go without.
        most = self._rules.pricing.max_price_per_kwh or math.inf
        is_held = self._learned.rise.is_wanted and self._rise() == self._most_rise
        is_bound = price > 0.97 * most or is_held or self._is_at_cliff()
        enough = _ROUGHLY if is_bound and wall_s // DAY_S % 3 != 0 else _KNOWN_WITHIN
        total = demand.energy_answer(price) + demand.loss_per_price(0) * price
        return 0 if measured and measured.error <= enough * max(total, 1) else trials.step_for(total)

    def _guessed_sum(self, price: float) -> float:
        """By the first guess's slopes, at the level of energy that has been found."""
        guess, first = self._guess, self._learned.traffic_answer.prices.y

        def loss(at: float) -> float:
            energy_kwh = self.demand.energy_kwh(price) + self._learned.buying.unbent_kwh
            exponent = guess.elasticity_per_kwh * energy_kwh + math.log(price / at)
            return (
                guess.loss_per_price(at)
                + self._unstated / guess.traffic_price_per_kwh
                + 1 / (at * max(exponent, 0.02))
            )

        # At the best price, the margin is the inverse of the loss.
        return price / (1 / loss(first) + cut * first) if (cut := self._cut()) else price * loss(price)

    def _fit_traffic(self) -> None:
        learned, demand, traffic = self._learned, self.demand, self._learned.traffic_answer
        if not (price := traffic.prices.x) or learned.heard_s < DAY_S - 1:
            return
        reference = self._observed.price_per_kwh if self._observed else traffic.first_price_per_kwh or price
        before, extra_before = self.traffic_share(price), traffic.extra_elasticity
        if self._observed:
            self._fit_extra(reference)
        energy, total = demand.energy_answer(price), self._guessed_sum(price)
        if measured := self._measured_sum():
            total = _believed_sum(total, measured)
        answer = max(total - energy, 0)
        is_clear = abs(answer - demand.loss_per_price(0) * price) > _CLEAR_STEP * max(total, energy)
        if is_clear or traffic.extra_elasticity != extra_before:
            traffic.first_price_per_kwh = None if self._observed else reference
            traffic.elasticity = min(float(f"{answer / price * reference:.3g}"), MOST_TRAFFIC_ELASTICITY)
            self._combine()
            learned.arrival_rate.rescale(self.traffic_share(price) / before)

    def _fit_extra(self, reference: float) -> None:
        traffic = self._learned.traffic_answer
        guessed = Measured(
            self._guess.loss_per_price(0) + self._unstated / reference, _UNTRIED_ERROR / reference
        )
        found = traffic.extra_loss_per_price(guessed)
        extra = max(reference * believed(0, found.value, _EXTRA_DOUBT * found.error), 0) if found else 0.0
        if abs(extra - traffic.extra_elasticity) > 0.15 * extra:
            traffic.extra_elasticity = min(float(f"{extra:.2g}"), MOST_TRAFFIC_ELASTICITY)
