"""Drivers as the field shows them: a visit's energy hardly answers the price, and the traffic does."""

from msgspec.structs import replace

from stationd.implied import fitting_traffic_elasticity
from stationd.settings import Settings

ENERGY_ANSWER = 0.15  # the percent less that a visit takes for a price 1% higher


def field_drivers(settings: Settings) -> Settings:
    """With the traffic's answer under which the observed price is about the best.

    Its owner set that price for the cash that it brings. Where queues would make a clearly higher one better,
    drivers must answer more strongly than that alone implies.
    """
    observed = settings.drivers.observed
    assert observed
    elasticity = float(f"{1 / (ENERGY_ANSWER * observed.energy_kwh):.3g}")
    settings = replace(settings, drivers=replace(settings.drivers, elasticity_per_kwh=elasticity))
    margin = 1 - settings.tariff.fallback_per_kwh * settings.pricing.vat_factor / observed.price_per_kwh
    fitting = fitting_traffic_elasticity(settings, 0, least=1 / max(margin, 1e-9) - ENERGY_ANSWER)
    return replace(settings, drivers=replace(settings.drivers, traffic_elasticity=fitting))
