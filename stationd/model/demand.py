"""How much the average driver buys at a price."""

import math

from msgspec import Struct


class Demand(Struct, frozen=True):
    max_price_per_kwh: float  # r_max: nobody buys at or above it
    elasticity_per_kwh: float
    battery_kwh: float

    @classmethod
    def from_utility(cls, utility: float, elasticity_per_kwh: float, battery_kwh: float) -> "Demand":
        r_max = utility * elasticity_per_kwh / -math.expm1(-elasticity_per_kwh * battery_kwh)
        return cls(r_max, elasticity_per_kwh, battery_kwh)

    @classmethod
    def from_observation(
        cls, price_per_kwh: float, energy_kwh: float, elasticity_per_kwh: float, battery_kwh: float
    ) -> "Demand":
        return cls(price_per_kwh * math.exp(elasticity_per_kwh * energy_kwh), elasticity_per_kwh, battery_kwh)

    def energy_kwh(self, price_per_kwh: float) -> float:
        if price_per_kwh <= 0:
            return self.battery_kwh
        wanted_kwh = math.log(self.max_price_per_kwh / price_per_kwh) / self.elasticity_per_kwh
        return min(max(wanted_kwh, 0.0), self.battery_kwh)
