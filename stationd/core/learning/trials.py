"""Prices posted in order to learn: small steps about the best price, and a search when nobody comes."""

from hashlib import blake2b

from msgspec import Struct

from stationd.core.learning.evidence import DAY_S, HOUR_S

_TURN_S = 3 * HOUR_S
MOST_STEP, _MOST_SALES = 0.06, 0.14  # a trial moves the price, and the sales, by at most these shares
_SEARCH_STEP, _SEARCH_STEPS, _SEARCH_EVERY_S = 0.05, 6, 12 * HOUR_S
_MISSED_CARS, _FOUND_CARS = 15, 40


def side_at(wall_s: float) -> int:
    """1 or -1. Each two turns have one of each, in an order that no rhythm of the traffic can follow."""
    pair, second = divmod(int(wall_s // _TURN_S), 2)
    return 1 if blake2b(str(pair).encode(), digest_size=1).digest()[0] % 2 == second else -1


def step_for(total_answer: float) -> float:
    return round(min(MOST_STEP, _MOST_SALES / total_answer), 3)


class Trials(Struct):
    side: float = 0.0  # the share by which the price is above the usual one, or below
    # Drivers who find the price too high never arrive, so a curve guessed far too high gives no evidence.
    discounts: int = 0
    cars: int = 0  # since the discount last changed
    silent_s: float = 0.0
    missed_cars: float = 0.0

    @property
    def discount(self) -> float:
        return self.discounts * _SEARCH_STEP

    def listen(self, heard_s: float, cars: int, guessed: float) -> None:
        """Takes in a while in which the station was open."""
        if cars:
            self.cars, self.silent_s, self.missed_cars = self.cars + cars, 0.0, 0.0
            if self.discounts and self.cars >= _FOUND_CARS:
                self.discounts, self.cars = self.discounts - 1, 1
        elif self.discounts or self.cars < _FOUND_CARS:  # once it has customers, silence is a closed road
            self.silent_s += heard_s
            self.missed_cars += guessed
            patience_s = _SEARCH_EVERY_S if self.discounts else DAY_S
            if self.silent_s >= patience_s and self.missed_cars >= _MISSED_CARS:
                self.discounts = min(self.discounts + 1, _SEARCH_STEPS)
                self.cars, self.silent_s, self.missed_cars = 0, 0.0, 0.0
