"""Drivers as the field shows them: a visit's energy hardly answers the price, and the traffic does."""

from msgspec.structs import replace

from stationd.implied import fitting_traffic_elasticity
from stationd.settings import Settings

ENERGY_ANSWER = 0.15  # the percent less that a visit takes for a price 1% higher


def field_drivers(settings: Settings) -> Settings:
    assert settings.drivers.observed
    elasticity = float(f"{1 / (ENERGY_ANSWER * settings.drivers.observed.energy_kwh):.3g}")
    settings = replace(settings, drivers=replace(settings.drivers, elasticity_per_kwh=elasticity))
    traffic_elasticity = fitting_traffic_elasticity(settings, ENERGY_ANSWER)
    return replace(settings, drivers=replace(settings.drivers, traffic_elasticity=traffic_elasticity))
