"""Feeds each quarter-hour to the trials and the guard, and tells the solver how far the price may move."""

import math

from stationd.core.events import Planned
from stationd.core.learning import trials
from stationd.core.learning.arrival_rate import ArrivalRate, flood_above
from stationd.core.learning.evidence import DAY_S
from stationd.core.learning.price_elasticity import PriceElasticity
from stationd.core.learning.price_guard import Counts
from stationd.core.state import State
from stationd.model.problem import Caution

_LEAST_CARS, _LEAST_HEARD_S = 50, 2 * DAY_S  # The first trial waits for both.
_CLIFF = 1.5  # With more extra elasticity than this above the owner's price, a trial there costs too much.


def _needed_share(plan: Planned, low_price: float, high_price: float, planned_share: float) -> float:
    """The share of the low price's cars that the high price must keep.

    The high price is no mistake if it earns as much, or if it keeps the share that the plan counted on.
    """
    problem = plan.plan_request.problem
    cost = problem.energy_cost_per_kwh * problem.pricing.vat_factor

    def margin_per_visit(price: float) -> float:
        return max((price - cost) * problem.demand.energy_kwh(price), 1e-12)

    return min(margin_per_visit(low_price) / margin_per_visit(high_price), planned_share)


class PriceLearner:
    def __init__(self, state: State, *, explores: bool) -> None:
        rules, self._learned, self._explores = state.rules, state.learned, explores
        self._rules, self._traffic = rules, state.learned.traffic_response
        self._most_rise = rules.learning.max_rise_percent / 100
        self._own_price = rules.drivers.observed.price_per_kwh if rules.drivers.observed else math.inf
        self._is_price_fixed = rules.pricing.fixed_price_per_kwh is not None
        self.elasticity = PriceElasticity(state)

    # These only read.

    def caution(self) -> Caution | None:
        """None if the solver needs no limits, since nothing learned or tried moves the price."""
        learned, elasticity, price = self._learned, self.elasticity, self._traffic.usual_price_per_kwh
        is_as_guessed = elasticity.demand is elasticity.guess and learned.buying.energy_cv is None
        is_trying = self._explores and (learned.trial or learned.guard.discount)
        if self._is_price_fixed or (is_as_guessed and not is_trying):
            return None
        # Rates are for the observed price. The first guess must not expect more cars than really come.
        traffic = elasticity.traffic_share(price) / elasticity.guess.traffic_share(price) if price else 1
        return Caution(
            guess=elasticity.guess,
            guess_cv=self._rules.drivers.energy_cv,
            guess_traffic=min(round(20 * traffic) / 20, 1),  # Steps of 5% let the solver reuse its answers.
            rise=self._allowed_rise(),
            most_rise=self._most_rise,
            discount=learned.guard.discount if self._explores else 0,
        )

    def _allowed_rise(self) -> float:
        rise = self._learned.guard.rise + self.elasticity.rise_to_own_price
        return min(round(rise, 2), self._most_rise)

    def _is_at_cliff(self) -> bool:
        """True if cars leave fast above the owner's price, and a higher trial price would reach there."""
        demand, highest = self.elasticity.demand, self._traffic.usual_price_per_kwh * (1 + trials.MOST_STEP)
        return demand.extra_elasticity > _CLIFF and highest > demand.traffic_price_per_kwh

    def _is_at_bound(self) -> bool:
        """True if a trial has little or no room above the usual price."""
        max_price = self._rules.pricing.max_price_per_kwh or math.inf
        is_at_max_price = self._traffic.usual_price_per_kwh * (1 + trials.MOST_STEP / 2) > max_price
        is_at_max_rise = self._learned.guard.wants_more and self._allowed_rise() == self._most_rise
        return is_at_max_price or is_at_max_rise or self._is_at_cliff()

    # These take in evidence.

    def review(self, wall_s: float) -> None:
        """Brings the demand in force up to date, and chooses the trial for the next quarter-hour."""
        learned, elasticity = self._learned, self.elasticity
        elasticity.review(explores=self._explores)
        learned.trial = 0.0
        if self._explores and self._traffic.cars >= _LEAST_CARS and learned.heard_s >= _LEAST_HEARD_S:
            trial = trials.trial_at(
                wall_s, elasticity.sum_in_force(), elasticity.measured_sum(), is_at_bound=self._is_at_bound()
            )
            learned.trial = min(trial, 0.0) if self._is_at_cliff() else trial

    def watch_for_silence(self, heard_s: float, cars: int, guessed: float, guessed_a_day: float) -> None:
        guard = self._learned.guard
        if self._explores and cars and guard.discounts and not guard.cars:
            self._learned.arrival_rate = ArrivalRate()  # The price caused the silence, so the rate is wrong.
        guard.watch_for_silence(heard_s, cars, guessed, guessed_a_day, explores=self._explores)

    def take(self, plan: Planned, heard_s: float, cars: int, guessed: float, pattern: float) -> None:
        """Takes a quarter-hour in which the station was open.

        The settings expected `guessed` cars, and `pattern` is the learned factor for this hour of the week.
        """
        posted, traffic, elasticity = plan.solution.price_per_kwh, self._traffic, self.elasticity
        if not posted or self._is_price_fixed:
            return
        usual = plan.solution.usual_price_per_kwh or posted
        guess_price = plan.solution.guess_price_per_kwh or posted
        expected = guessed * pattern * elasticity.traffic_share(usual)
        came = int(min(cars, flood_above(expected)))
        # At a cliff only lower prices are tried, so the trials stay on one side of the owner's price.
        highest = usual if self._is_at_cliff() else usual * (1 + trials.MOST_STEP)
        slope = traffic.slope_for(usual, highest, self._own_price)
        traffic.take(heard_s, came, expected, posted - usual, slope)
        traffic.prices.add(usual, guess_price, came)
        base = guess_price * (1 + elasticity.rise_to_own_price)
        self._count_for_guard(plan, heard_s, came, guessed, usual, base)
        if traffic.today_s >= DAY_S - 1:
            self._end_day(usual)

    def _count_for_guard(
        self, plan: Planned, heard_s: float, came: int, guessed: float, usual: float, base: float
    ) -> None:
        """`usual` is the price without the trial, and `base` is the price before any rise."""
        guard, elasticity = self._learned.guard, self.elasticity
        at_base = guessed * elasticity.guess.traffic_share(base)
        planned_share = elasticity.traffic_share(usual) / elasticity.traffic_share(base)
        expected = at_base * max(planned_share, 1)  # A price under the base brings more cars.
        needed_share = _needed_share(plan, base, usual, planned_share) if usual > base else planned_share
        risen, held_down = expected * (usual / base - 1), expected * plan.solution.held_down
        guard.today.add(Counts(heard_s, came, expected, at_base * needed_share, risen, held_down))
        if elasticity.implies_far_price and usual > self._own_price * (1 + trials.MOST_STEP):
            share = _needed_share(plan, self._own_price, usual, elasticity.guess.traffic_share(usual))
            guard.far_price.today.add(came, guessed * share)

    def _end_day(self, usual_price: float) -> None:
        guard, was_replaced = self._learned.guard, self._learned.guard.is_guess_replaced
        self._traffic.end_day()
        guard.end_day(self._most_rise)
        if guard.is_guess_replaced != was_replaced:
            self.elasticity.change_guess(usual_price)
        self.elasticity.fit_traffic()
