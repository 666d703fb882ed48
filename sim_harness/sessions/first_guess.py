"""Drivers as the field shows them: a visit's energy hardly answers the price, and the traffic does."""

from msgspec.structs import replace

from stationd.implied import day_from, mean_price_per_kwh
from stationd.settings import Settings

ENERGY_ANSWER = 0.15  # the percent less that a visit takes for a price 1% higher
_MOST_ELASTICITY, _ABOUT = 6.0, 1.07


def field_drivers(settings: Settings) -> Settings:
    """With the traffic's answer under which the observed price is about the best.

    Its owner set that price for the cash that it brings. Where queues would make a clearly higher one better,
    drivers must answer more strongly than that alone implies.
    """
    observed = settings.drivers.observed
    assert observed
    price_per_kwh, elasticity = (
        observed.price_per_kwh,
        float(f"{1 / (ENERGY_ANSWER * observed.energy_kwh):.3g}"),
    )

    def answering(traffic_elasticity: float) -> Settings:
        answers = {"elasticity_per_kwh": elasticity, "traffic_elasticity": round(traffic_elasticity, 2)}
        return replace(settings, drivers=replace(settings.drivers, **answers))

    def is_too_dear(traffic_elasticity: float) -> bool:
        return (mean_price_per_kwh(day_from(answering(traffic_elasticity), 0)) or 0) > _ABOUT * price_per_kwh

    margin = 1 - settings.tariff.fallback_per_kwh * settings.pricing.vat_factor / price_per_kwh
    low, high = min(1 / max(margin, 1e-9) - ENERGY_ANSWER, _MOST_ELASTICITY), _MOST_ELASTICITY
    if not is_too_dear(low):
        return answering(low)
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if is_too_dear(middle) else (low, middle)
    return answering(high)
