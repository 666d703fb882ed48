"""Drivers as the field shows them: a visit's energy hardly answers the price, and the traffic does."""

import math

from msgspec.structs import replace

from stationd.implied import day_from, mean_price_per_kwh
from stationd.settings import Settings

ENERGY_ANSWER = 0.15  # the percent less that a visit takes for a price 1% higher
LEAST_ELASTICITY, MOST_ELASTICITY = 0.5, 4.0  # of the traffic: about what has been seen


def field_drivers(settings: Settings) -> Settings:
    """With the traffic's answer under which the observed price is about the best."""
    observed = settings.drivers.observed
    assert observed
    elasticity = float(f"{1 / (ENERGY_ANSWER * observed.energy_kwh):.3g}")

    def answering(traffic_elasticity: float) -> Settings:
        drivers = replace(
            settings.drivers, elasticity_per_kwh=elasticity, traffic_elasticity=traffic_elasticity
        )
        return replace(settings, drivers=drivers)

    low, high = LEAST_ELASTICITY, MOST_ELASTICITY
    for _ in range(7):
        middle = math.sqrt(low * high)
        price_per_kwh = mean_price_per_kwh(day_from(answering(middle), 0))
        low, high = (middle, high) if (price_per_kwh or 0) > observed.price_per_kwh else (low, middle)
    return answering(round(math.sqrt(low * high), 2))
