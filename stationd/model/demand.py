"""How many drivers come at a price, and how much the average one buys."""

import math

import numpy as np
from msgspec import Struct

from stationd.model.erlang import Floats

_LARGEST_EXPONENT = 50


class Demand(Struct, frozen=True):
    """At a price r, the average driver buys ln(r_max / r) / elasticity_per_kwh, up to a full battery.

    The traffic at r is the given arrival rate times exp(traffic_elasticity * (1 - r / r0)).
    """

    max_price_per_kwh: float  # This is r_max. Nobody buys at or above it.
    elasticity_per_kwh: float
    battery_kwh: float
    traffic_elasticity: float = 0
    traffic_price_per_kwh: float = 1  # This is r0, the price at which the arrival rates are given.
    extra_elasticity: float = 0  # Above r0, this adds to traffic_elasticity. Only learning sets it.

    @classmethod
    def from_utility(cls, utility: float, elasticity_per_kwh: float, battery_kwh: float) -> "Demand":
        """Builds the curve from `utility`, the money that a full battery is worth to a driver."""
        r_max = utility * elasticity_per_kwh / -math.expm1(-elasticity_per_kwh * battery_kwh)
        return cls(r_max, elasticity_per_kwh, battery_kwh)

    @classmethod
    def from_observation(
        cls, price_per_kwh: float, energy_kwh: float, elasticity_per_kwh: float, battery_kwh: float
    ) -> "Demand":
        """Builds the curve on which the average driver buys `energy_kwh` at `price_per_kwh`."""
        return cls(price_per_kwh * math.exp(elasticity_per_kwh * energy_kwh), elasticity_per_kwh, battery_kwh)

    @property
    def traffic_answers(self) -> bool:
        """Whether the price changes how many drivers come."""
        return bool(self.traffic_elasticity or self.extra_elasticity)

    def loss_per_price(self, price_per_kwh: float) -> float:
        """Returns the share of the traffic that is lost for each unit by which this price rises."""
        extra = self.extra_elasticity if price_per_kwh > self.traffic_price_per_kwh else 0
        return (self.traffic_elasticity + extra) / self.traffic_price_per_kwh

    def traffic_share(self, price_per_kwh: float) -> float:
        """Returns the traffic at this price as a multiple of the traffic at r0."""
        exponent = self.loss_per_price(price_per_kwh) * (self.traffic_price_per_kwh - price_per_kwh)
        return math.exp(max(min(exponent, _LARGEST_EXPONENT), -_LARGEST_EXPONENT))

    def traffic_shares(self, prices_per_kwh: Floats) -> Floats:
        if not self.traffic_answers:
            return np.ones_like(prices_per_kwh, float)
        below = 1 - prices_per_kwh / self.traffic_price_per_kwh
        exponents = self.traffic_elasticity * below + self.extra_elasticity * np.minimum(below, 0)
        return np.exp(np.maximum(np.minimum(exponents, _LARGEST_EXPONENT), -_LARGEST_EXPONENT))

    def energy_answer(self, price_per_kwh: float) -> float:
        """Returns the percentage by which a visit's energy falls if this price rises by 1%."""
        return 1 / max(self.elasticity_per_kwh * self.energy_kwh(price_per_kwh), 0.02)

    def energy_kwh(self, price_per_kwh: float) -> float:
        if price_per_kwh <= 0:
            return self.battery_kwh
        wanted_kwh = math.log(self.max_price_per_kwh / price_per_kwh) / self.elasticity_per_kwh
        return min(max(wanted_kwh, 0.0), self.battery_kwh)
