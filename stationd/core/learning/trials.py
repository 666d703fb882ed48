"""Prices posted in order to learn: small steps about the best price, and a search when nobody comes."""

from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from stationd.core.events import Planned, PlanRequest
from stationd.core.learning.demand import KNOWN_WITHIN, Buying
from stationd.core.learning.evidence import DAY_S, HOUR_S
from stationd.model.offers import Prices
from stationd.model.problem import Problem

_TURN_S = 6 * HOUR_S
_LEAST_VISITS, _LEAST_HEARD_S = 100, 2 * DAY_S
_MOST_PRICE = 0.05
_LEAST_PROFIT = 0.97  # as predicted, over the best plan's
# Turn by turn, the share of its energy that a trial means to take from a visit. Neither list fits a whole
# number of days, so each part of the day gets both sides.
_RARELY = [0.08, 0.0, 0.0, 0.0, -0.08, 0.0, 0.0, 0.0, 0.0]
_KEENLY, _KEEN_S = [*[0.12] * 4, 0.0, *[-0.12] * 4, 0.0], 18 * DAY_S
_SEARCH_STEP, _SEARCH_STEPS, _SEARCH_EVERY_S = 0.05, 6, 12 * HOUR_S
_MISSED_CARS, _FOUND_CARS = 15, 40


class Trials(Struct):
    """The solver is asked twice: for the best plan, which is kept here, and then for the trial's price."""

    side: float = 0.0  # above the best price, or below
    keen_until_s: float = 0.0  # in time heard
    best: Planned | None = None
    too_dear: PlanRequest | None = None  # a trial that would have cost too much
    # Drivers who find the price too high never arrive, so a curve guessed far too high gives no evidence.
    discounts: int = 0
    cars: int = 0  # since the last discount
    silent_s: float = 0.0
    missed_cars: float = 0.0

    def choose_side(self, buying: Buying, heard_s: float, wall_s: float) -> None:
        """Trials cost the same whenever they are made, so a guess found wrong gets most of them at once."""
        known = buying.slope_error is not None and buying.slope_error < KNOWN_WITHIN
        if known or buying.nearly_full or buying.visits < _LEAST_VISITS or heard_s < _LEAST_HEARD_S:
            self.side = 0.0
            return
        if not buying.guess_looks_wrong:
            sides = _RARELY
        else:
            self.keen_until_s = self.keen_until_s or heard_s + _KEEN_S
            sides = _KEENLY if heard_s < self.keen_until_s or buying.slope_looks_wrong else _RARELY
        self.side = sides[int(wall_s // _TURN_S) % len(sides)]

    def listen(self, heard_s: float, cars: int, guessed: float) -> None:
        """Takes in a while in which the station was open."""
        if cars:
            self.cars, self.silent_s, self.missed_cars = self.cars + cars, 0.0, 0.0
            self.discounts = self.discounts if self.cars < _FOUND_CARS else 0
            return
        self.silent_s += heard_s
        self.missed_cars += guessed
        # A station that has had its customers may just be having a long weekend.
        patience_s = _SEARCH_EVERY_S if self.discounts else DAY_S if self.cars < _FOUND_CARS else 4 * DAY_S
        if self.silent_s >= patience_s and self.missed_cars >= _MISSED_CARS:
            self.discounts = min(self.discounts + 1, _SEARCH_STEPS)
            self.cars, self.silent_s, self.missed_cars = 0, 0.0, 0.0

    def plan_request(self, plain: PlanRequest) -> PlanRequest:
        """`plain`, until its answer is known; then the same with the trial's price, if there is one."""
        problem, best = plain.problem, self.best
        if not (self.side or self.discounts) or best is None or best.plan_request != plain:
            return plain
        price = best.solution.price_per_kwh
        if price is None or (tried := self._price(problem, price)) == price:
            return plain
        pricing = replace(problem.pricing, fixed_price_per_kwh=tried)
        trial = replace(plain, problem=replace(problem, pricing=pricing))
        return plain if trial == self.too_dear else trial

    def _price(self, problem: Problem, best: float) -> float:
        prices, demand, step = Prices(problem), problem.demand, problem.pricing.step
        share = self.side * demand.elasticity_per_kwh * demand.energy_kwh(best)
        if self.discounts:
            cost_per_kwh = problem.energy_cost_per_kwh * problem.pricing.vat_factor
            change = -min(self.discounts * _SEARCH_STEP * best, max(0.9 * (best - cost_per_kwh), 0))
            steps = int(change / step)
        else:
            most = int(_MOST_PRICE * best / step)
            steps = max(min(round(share * best / step), most), -most)
        return prices.posted(float(Decimal(repr(best)) + steps * Decimal(repr(step))))

    def to_post(self, answer: Planned, plain: PlanRequest) -> Planned | None:
        """What to put in force, given this answer of the solver. None if a trial is to be asked for first."""
        if answer.plan_request == plain:
            self.best = answer
            return answer if self.plan_request(plain) == plain else None
        if self.best and answer.plan_request == self.plan_request(plain):
            least = 0 if self.discounts else _LEAST_PROFIT * self.best.solution.profit_per_hour
            if not answer.solution.open or answer.solution.profit_per_hour < least:
                self.too_dear = answer.plan_request
                return self.best
        return answer
