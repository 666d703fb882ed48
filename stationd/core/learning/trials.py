"""Prices posted in order to learn: small steps about the best price, and a search when nobody comes."""

from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from stationd.core.events import Planned, Question
from stationd.core.learning.demand import KNOWN_WITHIN, Buying
from stationd.core.learning.evidence import DAY_S, HOUR_S
from stationd.model.offers import Prices
from stationd.model.problem import Problem

_TURN_S = 6 * HOUR_S
_LEAST_VISITS, _LEAST_HEARD_S = 100, 2 * DAY_S
_MOST_PRICE, _ENERGY = 0.05, 0.08  # a trial moves the price by at most the one, to move energy by the other
_LEAST_PROFIT = 0.97  # as predicted, over the best plan's
_OFTEN, _RARELY = (1, 0, -1, 0), (1, 0, 0, 0, -1, 0, 0, 0)
_SEARCH_STEP, _SEARCH_STEPS, _SEARCH_EVERY_S = 0.05, 6, 12 * HOUR_S
_MISSED_CARS, _FOUND_CARS = 15, 40


class Trials(Struct):
    """The solver is asked twice: for the best plan, which is kept here, and then for the trial's price."""

    side: int = 0  # above the best price, or below
    best: Planned | None = None
    too_dear: Question | None = None  # a trial that would have cost too much
    # Drivers who find the price too high never arrive, so a curve guessed far too high gives no evidence.
    discounts: int = 0
    cars: int = 0  # since the last discount
    silent_s: float = 0.0
    missed_cars: float = 0.0

    def choose_side(self, buying: Buying, heard_s: float, wall_s: float) -> None:
        known = buying.slope_error is not None and buying.slope_error < KNOWN_WITHIN
        # The turns move on by one each day, so each part of the day gets both sides.
        turn = int(wall_s // DAY_S + wall_s % DAY_S // _TURN_S)
        if known or buying.nearly_full or buying.visits < _LEAST_VISITS or heard_s < _LEAST_HEARD_S:
            self.side = 0
        else:
            sides = _OFTEN if buying.doubted else _RARELY
            self.side = sides[turn % len(sides)]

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

    def question(self, plain: Question) -> Question:
        """`plain`, until its answer is known; then the same with the trial's price, if there is one."""
        problem, best = plain.problem, self.best
        if not (self.side or self.discounts) or best is None or best.question != plain:
            return plain
        price = best.solution.price_per_kwh
        if price is None or (tried := self._price(problem, price)) == price:
            return plain
        pricing = replace(problem.pricing, fixed_price_per_kwh=tried)
        trial = replace(plain, problem=replace(problem, pricing=pricing))
        return plain if trial == self.too_dear else trial

    def _price(self, problem: Problem, best: float) -> float:
        prices, demand, step = Prices(problem), problem.demand, problem.pricing.step
        share = self.side * min(_ENERGY * demand.elasticity_per_kwh * demand.energy_kwh(best), _MOST_PRICE)
        if self.discounts:
            cost_per_kwh = problem.energy_cost_per_kwh * (1 + problem.pricing.vat_percent / 100)
            change = -min(self.discounts * _SEARCH_STEP * best, max(0.9 * (best - cost_per_kwh), 0))
            steps = int(change / step)
        else:
            most = int(_MOST_PRICE * best / step)
            steps = max(min(round(share * best / step), most), -most)
        return prices.posted(float(Decimal(repr(best)) + steps * Decimal(repr(step))))

    def to_post(self, answer: Planned, plain: Question) -> Planned | None:
        """What to put in force, given this answer of the solver. None if a trial is to be asked for first."""
        if answer.question == plain:
            self.best = answer
            return answer if self.question(plain) == plain else None
        if self.best and answer.question == self.question(plain):
            least = 0 if self.discounts else _LEAST_PROFIT * self.best.solution.profit_per_hour
            if not answer.solution.open or answer.solution.profit_per_hour < least:
                self.too_dear = answer.question
                return self.best
        return answer
