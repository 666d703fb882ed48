"""A first guess at how drivers answer a price.

At real sites, a higher price hardly lowers the energy of a visit, but it does keep drivers away.
"""

from msgspec.structs import replace

from stationd.implied import fitting_traffic_elasticity
from stationd.settings import Settings
from stationd.setup.first_run import ENERGY_ANSWER, least_traffic_answer


def field_drivers(settings: Settings) -> Settings:
    """Returns the settings with the elasticities under which the observed price is about the best.

    The owner presumably chose that price for the cash that it brings. If queues would make a clearly higher
    price better, drivers must answer more strongly than the cash alone implies.
    """
    observed = settings.drivers.observed
    assert observed
    elasticity = float(f"{1 / (ENERGY_ANSWER * observed.energy_kwh):.3g}")
    settings = replace(settings, drivers=replace(settings.drivers, elasticity_per_kwh=elasticity))
    least = least_traffic_answer(
        observed.price_per_kwh, settings.tariff.fallback_per_kwh, settings.pricing.vat_factor
    )
    fitting = fitting_traffic_elasticity(settings, 0, least=least)
    return replace(settings, drivers=replace(settings.drivers, traffic_elasticity=fitting))
