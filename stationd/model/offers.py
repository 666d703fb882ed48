"""The prices that may be posted, and what a visit at each of them is like."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from stationd.model.erlang import Floats
from stationd.model.problem import Problem
from stationd.model.spread import requests_kwh

_LEAST_KWH = 1e-6  # less than this is nothing


class Visits(NamedTuple):
    """The mean visit at each of several prices."""

    margin: Floats
    service_s: Floats
    cv: Floats  # of the service time
    load: Floats  # the work that arrives, over what the ports can do


def visits(problem: Problem, prices: Floats) -> Visits:
    demand = problem.demand
    wanted_kwh = np.log(demand.max_price_per_kwh / np.maximum(prices, 1e-200)) / demand.elasticity_per_kwh
    wanted_kwh = np.minimum(np.maximum(wanted_kwh, _LEAST_KWH), demand.battery_kwh)
    mean_kwh, deviation_kwh = requests_kwh(wanted_kwh, problem.energy_cv, demand.battery_kwh)
    s_per_kwh = 3600 / problem.port_power_kw
    service_s = mean_kwh * s_per_kwh + problem.changeover_s
    return Visits(
        margin_per_kwh(problem, prices) * mean_kwh,
        service_s,
        deviation_kwh * s_per_kwh / service_s,
        np.maximum(problem.arrivals_per_hour / 3600 / problem.ports * service_s, 1e-12),
    )


def margin_per_kwh(problem: Problem, prices: Floats) -> Floats:
    return prices / (1 + problem.pricing.vat_percent / 100) - problem.energy_cost_per_kwh


class Prices:
    """The prices within the bounds at which drivers still buy: `low` to `high`, on the step."""

    def __init__(self, problem: Problem) -> None:
        self.problem, pricing = problem, problem.pricing
        self.fixed = pricing.fixed_price_per_kwh
        self.step = Decimal(repr(pricing.step))
        if self.fixed is not None:
            self.low = self.high = self.fixed
            self.exist = problem.demand.energy_kwh(self.fixed) > 0
            return
        self.low = float(math.ceil(Decimal(repr(pricing.min_price_per_kwh)) / self.step) * self.step)
        cap = math.inf if pricing.max_price_per_kwh is None else pricing.max_price_per_kwh
        self.high = self._floor(min(cap, self.selling(_LEAST_KWH)))
        self.exist = self.low <= self.high

    def _floor(self, price: float) -> float:
        return float(math.floor(Decimal(repr(price)) / self.step) * self.step)

    def selling(self, energy_kwh: float) -> float:
        demand = self.problem.demand
        return demand.max_price_per_kwh * math.exp(-demand.elasticity_per_kwh * energy_kwh)

    def posted(self, price: float) -> float:
        """The nearest allowed price, as the float nearest to its decimal."""
        return min(max(float(round(Decimal(repr(price)) / self.step) * self.step), self.low), self.high)

    def snapped(self, prices: Floats) -> Floats:
        step = self.problem.pricing.step
        return np.minimum(np.maximum(np.rint(prices / step) * step, self.low), self.high)

    def uncongested(self) -> float:
        """The price with the greatest margin on one visit."""
        problem, demand = self.problem, self.problem.demand
        cost = (
            problem.energy_cost_per_kwh * (1 + problem.pricing.vat_percent / 100) / demand.max_price_per_kwh
        )
        # With x = elasticity * energy the margin peaks where (1 - x) exp(-x) = cost. That is convex and
        # falling up to x = 2, so Newton's method climbs to the root from 0. Further on it can only dip.
        x, full = 0.0, demand.elasticity_per_kwh * demand.battery_kwh
        for _ in range(30):
            change = (1 - x - cost * math.exp(x)) / (2 - x)
            x += max(change, 0)
            if change < 1e-12 or x >= 2:
                break
        step = problem.pricing.step
        peaks = [demand.max_price_per_kwh * math.exp(-each) for each in (min(x, full), full)]
        prices = [self.posted(peak + side * step / 2) for peak in peaks for side in (1, -1)]
        margins = margin_per_kwh(problem, np.array(prices)) * [demand.energy_kwh(price) for price in prices]
        return prices[int(margins.argmax())]

    def least_bad(self) -> float:
        """For selling at a loss: the highest price at which a visit is still worth a driver's while."""
        demand = self.problem.demand
        sensible_kwh = min(1, demand.battery_kwh / 2, 0.5 / demand.elasticity_per_kwh)
        return min(max(self._floor(self.selling(sensible_kwh)), self.low), self.high)
