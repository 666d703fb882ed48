"""The prices that may be posted, and what a visit at each of them is like."""

import math
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationd.model.demand import Demand
from stationd.model.erlang import Floats
from stationd.model.problem import Problem
from stationd.model.spread import requests_kwh

_LEAST_KWH = 1e-12


class Visits(NamedTuple):
    """The mean visit at each of several prices."""

    margin: Floats
    service_s: Floats
    cv: Floats  # This is the service time's standard deviation over its mean.
    load: Floats  # The load is the work that arrives, over what the ports can do.
    traffic: Floats  # The traffic is a multiple of the configured arrival rate.


def visits(problem: Problem, *prices: float) -> Visits:
    """Works out the mean visit at each price, before any car waits or is turned away."""
    price_per_kwh, mean_kwh, service_s, cv, traffic = _sales(
        problem.demand, problem.energy_cv, problem.port_power_kw, problem.changeover_s, prices
    )
    return Visits(
        (price_per_kwh / problem.pricing.vat_factor - problem.energy_cost_per_kwh) * mean_kwh,
        service_s,
        cv,
        np.maximum(problem.arrivals_per_hour / 3600 / problem.ports * traffic * service_s, 1e-12),
        traffic,
    )


@lru_cache(maxsize=256)  # A new cost or arrival rate mostly leads to prices that were tried before.
def _sales(
    demand: Demand, energy_cv: float, port_power_kw: float, changeover_s: float, prices: tuple[float, ...]
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Returns the prices, and at each the mean energy, the service time, its cv and the traffic."""
    price_per_kwh = np.array(prices, float)
    wanted_kwh = (
        np.log(demand.max_price_per_kwh / np.maximum(price_per_kwh, 1e-200)) / demand.elasticity_per_kwh
    )
    wanted_kwh = np.minimum(np.maximum(wanted_kwh, _LEAST_KWH), demand.battery_kwh)
    mean_kwh, deviation_kwh = requests_kwh(wanted_kwh, energy_cv, demand.battery_kwh)
    s_per_kwh = 3600 / port_power_kw
    service_s = mean_kwh * s_per_kwh + changeover_s
    cv = deviation_kwh * s_per_kwh / service_s
    return price_per_kwh, mean_kwh, service_s, cv, demand.traffic_shares(price_per_kwh)


class Prices:
    """The prices within the bounds at which drivers still buy: `low` to `high`, on the step."""

    def __init__(self, problem: Problem, cap: float = math.inf) -> None:
        self._problem, pricing = problem, problem.pricing
        self._step = Decimal(repr(pricing.step))
        if pricing.fixed_price_per_kwh is not None:
            self.low = self.high = pricing.fixed_price_per_kwh
        else:
            self.low = float(math.ceil(Decimal(repr(pricing.min_price_per_kwh)) / self._step) * self._step)
            cap = cap if pricing.max_price_per_kwh is None else min(cap, pricing.max_price_per_kwh)
            self.high = self._floor(min(cap, problem.demand.max_price_per_kwh * (1 - 1e-12)))
        self.exist = self.low <= self.high < problem.demand.max_price_per_kwh

    def _floor(self, price: float) -> float:
        return float(math.floor(Decimal(repr(price)) / self._step) * self._step)

    def margin_per_kwh(self, price: float) -> float:
        """Returns the price less its VAT and the cost of energy."""
        return price / self._problem.pricing.vat_factor - self._problem.energy_cost_per_kwh

    def posted(self, price: float) -> float:
        """Rounds a price to the nearest allowed one. Decimals keep it free of float noise."""
        return min(max(float(round(Decimal(repr(price)) / self._step) * self._step), self.low), self.high)

    def moved(self, price: float, share: float) -> float:
        """Changes a price by `share` of itself, but by no more than 90% of its margin either way."""
        most = max(0.9 * self.margin_per_kwh(price) * self._problem.pricing.vat_factor, 0)
        return self.posted(price + max(min(share * price, most), -most)) if share else price

    def snapped(self, prices: Floats, lowest: float) -> Floats:
        """Rounds many prices to the step, and keeps them between `lowest` and the highest allowed."""
        step = self._problem.pricing.step
        return np.minimum(np.maximum(np.rint(prices / step) * step, lowest), self.high)

    def uncongested(self) -> float:
        """Returns the price that would earn the greatest margin if nobody ever had to wait."""
        demand = self._problem.demand
        if self.low == self.high:
            return self.low
        if demand.traffic_answers:
            return self._uncongested_with_traffic()
        cost = self._problem.energy_cost_per_kwh * self._problem.pricing.vat_factor / demand.max_price_per_kwh
        # With x = elasticity * energy the margin peaks where (1 - x) exp(-x) = cost. That side is convex and
        # falls until x = 2, so Newton's method climbs to the root from 0. Beyond, only a full battery wins.
        x, full = 0.0, demand.elasticity_per_kwh * demand.battery_kwh
        while x < 2 and (change := (1 - x - cost * math.exp(x)) / (2 - x)) > 1e-12:
            x += change
        peaks = [demand.max_price_per_kwh * math.exp(-each) for each in (min(x, full), full)]
        step = self._problem.pricing.step
        prices = [self.posted(peak + side * step / 2) for peak in peaks for side in (1, -1)]
        return max(prices, key=lambda price: self.margin_per_kwh(price) * demand.energy_kwh(price))

    def _uncongested_with_traffic(self) -> float:
        """Does the work of `uncongested` where the price also moves the traffic.

        It bisects on whether margin times energy times traffic still rises with the price.
        """
        demand, pricing = self._problem.demand, self._problem.pricing
        cost = self._problem.energy_cost_per_kwh * pricing.vat_factor
        # Traffic alone would put the peak no higher, and the energy's answer only lowers it.
        low = min(max(cost, self.low), self.high)
        high = max(cost + 1 / demand.loss_per_price(math.inf), demand.traffic_price_per_kwh)
        high = min(max(high, low), self.high)
        for _ in range(40):
            if high - low < pricing.step / 2:
                break
            price = (low + high) / 2
            energy_kwh = demand.energy_kwh(price)
            kwh_per_price = 1 / (price * demand.elasticity_per_kwh) if energy_kwh < demand.battery_kwh else 0
            rises = energy_kwh > (price - cost) * (demand.loss_per_price(price) * energy_kwh + kwh_per_price)
            low, high = (price, high) if rises else (low, price)
        return max(
            (self.posted(low + side * pricing.step) for side in (1, 0, -1)),
            key=lambda price: (price - cost) * demand.energy_kwh(price) * demand.traffic_share(price),
        )

    def sweep(self, lowest: float, positions: Floats) -> Floats:
        """Returns prices to try, from `lowest` at position 0 to where sales have all but ended at 1.

        The prices are not yet rounded to the step.
        """
        problem, demand = self._problem, self._problem.demand
        if not demand.traffic_answers:
            energies_kwh = demand.energy_kwh(lowest) * 0.004**positions
            prices: Floats = demand.max_price_per_kwh * np.exp(-demand.elasticity_per_kwh * energies_kwh)
            return prices
        hours = demand.energy_kwh(lowest) / problem.port_power_kw + problem.changeover_s / 3600
        load = problem.arrivals_per_hour * demand.traffic_share(lowest) * hours / problem.ports
        # The first prices lie a step apart, since a quiet station's best price is among them.
        span = (2.5 + math.log1p(load)) / demand.loss_per_price(math.inf)
        span = min(span + max(demand.traffic_price_per_kwh - lowest, 0), self.high - lowest)
        near = min(span, (len(positions) - 1) * problem.pricing.step)
        return np.asarray(lowest + positions * near + (span - near) * np.maximum(2 * positions - 1, 0) ** 3)

    def between(self, low: float, high: float, positions: Floats) -> Floats:
        """Returns prices from `low` to `high`, evenly spaced in the energy or the traffic's logarithm."""
        if self._problem.demand.traffic_answers or low <= 0:
            return low + (high - low) * positions
        prices: Floats = low * (high / low) ** positions
        return prices

    def least_bad(self) -> float:
        """Returns the price for selling at a loss: the highest at which a driver still buys about 1 kWh."""
        demand = self._problem.demand
        exponent = min(demand.elasticity_per_kwh * min(1, demand.battery_kwh), 0.5)
        return min(max(self._floor(demand.max_price_per_kwh * math.exp(-exponent)), self.low), self.high)
