"""Everyone who might come, and how many of them a price attracts.

Each driver has one draw, and comes while the share of the traffic is above it. So every policy meets the same
people. Layer 0 is the scenario's own cars; each further layer is as many again, who need a lower price.
"""

import math
from collections import defaultdict
from datetime import timedelta
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sim_harness.world import traffic
from sim_harness.world.settings import MOST_TRAFFIC, Behaviour
from sim_harness.world.traffic import DAY_S, Car, Stay, TrafficTrace
from stationd.core.planning import configured_demand
from stationd.model.erlang import Floats
from stationd.settings.rules import Rules
from stationd.settings.times import next_time_s

_NEAR_DAYS = 28  # A copied car stays in its season.
_SHIFT_S = 300  # Two copies of one car must not come in the same second.


class Layer(NamedTuple):
    at_s: Floats
    appetite: Floats
    draw: Floats
    patience_s: Floats


class Drivers:
    def __init__(self, truth: Rules, behaviour: Behaviour, cars: TrafficTrace) -> None:
        self._truth, self._behaviour, self._cars = truth, behaviour, cars
        self.demand = configured_demand(truth.drivers)
        self._table = sorted((behaviour.traffic_by_price or {}).items())
        self.answer_price = bool(self._table or self.demand.traffic_elasticity)
        self.usual_price_per_kwh = truth.drivers.observed.price_per_kwh if truth.drivers.observed else None
        usual = 1.0 if self.usual_price_per_kwh is None else self.share(self.usual_price_per_kwh)
        # The share of the traffic that the scenario's own cars are, from each time on.
        shares = (usual if price is None else self.share(price) for _, price in cars.posted)
        self._known = np.maximum([1.0 if cars.is_poisson else usual, *shares], 1 / MOST_TRAFFIC)
        self._known_from_s = np.array([-math.inf, *(at_s for at_s, _ in cars.posted)])
        self._came_at = self._known_at(np.array([car.at_s for car in cars.cars] if cars.posted else [0.0]))
        self.usual_share = usual
        self._layers: list[Layer] = []
        self._originals: list[list[int]] = []  # For each driver of each layer, the log's car that it copies.

    def _known_at(self, at_s: Floats) -> Floats:
        return self._known[self._known_from_s.searchsorted(at_s, "right") - 1]

    def share(self, price_per_kwh: float) -> float:
        """The traffic at a price, as a multiple of the traffic in the settings."""
        return float(self.shares(np.array(price_per_kwh))) if self.answer_price else 1.0

    def shares(self, prices_per_kwh: Floats) -> Floats:
        if self._table:
            return np.asarray(np.interp(prices_per_kwh, [*dict(self._table)], [*dict(self._table).values()]))
        return np.minimum(self.demand.traffic_shares(prices_per_kwh), MOST_TRAFFIC)

    def remembered(self, before: float, posted: float, after_s: Floats) -> Floats:
        """The price that drivers are used to. It fades from `before` to `posted` as time passes."""
        habit = self._behaviour.habit
        return posted + (before - posted) * np.exp(-after_s / DAY_S / habit.days) if habit else after_s * 0

    def felt(self, before: float, posted: float, after_s: Floats) -> Floats:
        """The price that traffic answers: a mix of the posted price and the remembered one."""
        share = self._behaviour.habit.share if self._behaviour.habit else 0
        return (1 - share) * posted + share * self.remembered(before, posted, after_s)

    def layers_for(self, price_per_kwh: float) -> int:
        """How many layers of drivers are needed for any price from this one up to the usual one."""
        low, high = sorted((price_per_kwh, self.usual_price_per_kwh or price_per_kwh))
        between = (share for price, share in self._table if low < price < high)
        most = max(self.share(price_per_kwh), self.usual_share, *between)
        room = min(MOST_TRAFFIC, traffic.MAX_CARS // (len(self._cars.cars) or 1))
        return max(
            min(1 + math.ceil((most - self._known.min()) / self._came_at.min(initial=MOST_TRAFFIC)), room), 1
        )

    def layer(self, number: int) -> Layer:
        while len(self._layers) <= number:
            self._layers.append(self._draw(len(self._layers)))
        return self._layers[number]

    def stay(self, layer: int, index: int, wall_s: float) -> Stay | None:
        """How long a car stays: as in the log, or else until the station's usual deadline, if it has one."""
        if self._cars.stays:
            return self._cars.stays[self._originals[layer][index]]
        if time := self._truth.deadlines.ready_by:
            return Stay(next_time_s(time, wall_s, ZoneInfo(self._truth.station.timezone)) - wall_s, None, 1)
        return None

    def _draw(self, number: int) -> Layer:
        trace, patience_s = self._cars, self._behaviour.patience_s
        random, cars = np.random.default_rng([trace.seed, number, 1]), trace.cars
        if number and trace.is_poisson:
            seed = int(random.integers(1 << 62))
            cars = traffic.poisson(self._truth, trace.start_wall_s, trace.days, seed).cars
        elif number:
            cars = self._copies(random)
        at_s, appetite = np.fromiter(chain.from_iterable(cars), float).reshape(-1, 2).T
        # A copy stands for as much traffic as its original, on top of what is known where it lands.
        draws = (max(number - 1, 0) + random.random(len(cars))) * self._came_at
        draws += self._known_at(at_s) if number else 0
        patience = random.exponential(patience_s, len(cars)) if patience_s else np.full(len(cars), math.inf)
        order = np.argsort(at_s, kind="stable")
        self._originals.append(order.tolist() if trace.stays else [])
        return Layer(at_s[order], appetite[order], draws[order], patience[order])

    def _copies(self, random: np.random.Generator) -> list[Car]:
        """Copies each car to the same time on another day that has cars, on the same weekday if possible."""
        trace, zone = self._cars, ZoneInfo(self._truth.station.timezone)
        first, end_s = traffic.midnight_before(trace.start_wall_s, zone), trace.days * DAY_S
        midnights = (first + timedelta(days=day) for day in range(math.ceil(trace.days) + 2))
        starts_s = np.array([midnight.timestamp() - trace.start_wall_s for midnight in midnights])
        by_day = defaultdict[int, list[int]](list)
        for index, day in enumerate(starts_s.searchsorted([car.at_s for car in trace.cars], "right") - 1):
            by_day[int(day)].append(index)
        copies = list(trace.cars)
        for day, indices in by_day.items():
            near = [each for each in range(day - _NEAR_DAYS, day + _NEAR_DAYS + 1) if each in by_day]
            near.remove(day)
            others = [each for each in near if (each - day) % 7 == 0] or near or [day]
            moves_s = starts_s[random.choice(others, len(indices))] - starts_s[day]
            shifts_s = random.uniform(-_SHIFT_S, _SHIFT_S, len(indices))
            for index, move_s, shift_s in zip(indices, moves_s, shifts_s, strict=True):
                at_s, appetite = copies[index]
                move_s = move_s if 0 <= at_s + move_s < end_s else 0  # The first or last day may be partial.
                copies[index] = Car((at_s + move_s + shift_s) % end_s, appetite)
        return copies
