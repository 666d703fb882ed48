"""Makes other kinds of drivers, who act as the assumed ones do at one price but differ at any other."""

import math

from msgspec.structs import replace

from sim_harness.world.settings import MOST_TRAFFIC, Behaviour, Habit
from sim_harness.world.site import Scenario
from stationd.core.planning import configured_demand
from stationd.settings.rules import MOST_TRAFFIC_ELASTICITY, Drivers, Observed, Rules
from stationd.setup.first_run import ENERGY_ANSWER

_LARGEST_EXPONENT = 19.99  # The settings allow no larger product of elasticity and observed energy.
_FIELD_ELASTICITY = 1.5
# Each table maps a multiple of the price to a multiple of the traffic. The first is for a neighbour who asks
# about 15% more, and the second for one who asks the same.
_NEIGHBOURS = {
    "drawn to a rival next door": {0.55: 1.4, 0.9: 1.1, 1: 1, 1.1: 0.85, 1.2: 0.35, 1.45: 0.15, 2.2: 0},
    "gone at the first rise": {0.6: 1.1, 1: 1, 1.08: 0.6, 1.3: 0.1, 2: 0},
}


def observation(drivers: Drivers, price_per_kwh: float) -> Observed:
    """Returns the point that all the demand curves share: at this price, or the nearest that sells."""
    demand = configured_demand(drivers)
    if drivers.observed and drivers.observed.price_per_kwh == price_per_kwh:
        return drivers.observed
    energy_kwh = demand.energy_kwh(price_per_kwh)
    if energy_kwh >= demand.battery_kwh / 1000 and price_per_kwh > 0:
        return Observed(price_per_kwh, energy_kwh)
    energy_kwh = max(energy_kwh, demand.battery_kwh / 1000)
    return Observed(demand.max_price_per_kwh * math.exp(-demand.elasticity_per_kwh * energy_kwh), energy_kwh)


def responsive(drivers: Drivers, factor: float, point: Observed) -> Drivers:
    """Returns drivers who are `factor` times as sensitive to the price.

    Energy moves by ln(price ratio) / elasticity, so twice the sensitivity is half the elasticity.
    """
    point = drivers.observed or point
    return replace(
        drivers,
        elasticity_per_kwh=min(drivers.elasticity_per_kwh / factor, _LARGEST_EXPONENT / point.energy_kwh),
        traffic_elasticity=min(drivers.traffic_elasticity * factor, MOST_TRAFFIC_ELASTICITY),
        observed=point,
        full_battery_utility=None,
    )


def other_drivers(scenario: Scenario, point: Observed) -> dict[str, tuple[Rules, Behaviour]]:
    """Returns the true settings and the behaviour of each other kind of driver, by its label."""
    truth, behaviour, kinds = scenario.truth, scenario.behaviour, {}
    for label, factor in (("half as sensitive", 0.5), ("twice as sensitive", 2)):
        table = behaviour.traffic_by_price
        kinds[label] = (
            replace(truth, drivers=responsive(truth.drivers, factor, point)),
            replace(
                behaviour,
                traffic_by_price=table
                and {key: min(share**factor, MOST_TRAFFIC) for key, share in table.items()},
            ),
        )
    drivers = replace(
        responsive(truth.drivers, 1, point),
        observed=point,
        elasticity_per_kwh=1 / (ENERGY_ANSWER * point.energy_kwh),
        traffic_elasticity=truth.drivers.traffic_elasticity or _FIELD_ELASTICITY,
    )
    field = replace(truth, drivers=drivers)
    plain = replace(behaviour, traffic_by_price=None, habit=None)
    if not truth.drivers.traffic_elasticity:
        kinds["staying away, not buying less"] = field, plain
    kinds["slow to change their habits"] = field, replace(plain, habit=Habit(share=0.6, days=14))
    for label, shares in _NEIGHBOURS.items():
        by_price = {ratio * point.price_per_kwh: share for ratio, share in shares.items()}
        kinds[label] = field, replace(plain, traffic_by_price=by_price)
    return kinds
