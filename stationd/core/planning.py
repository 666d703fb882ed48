"""Turns settings into the solver's problem, and its solution into the published plan."""

from msgspec.structs import replace

from stationd.core.calendar import Calendar
from stationd.core.events import Now, PlanRequest
from stationd.core.tariff import Tariff, TariffState
from stationd.messages import CostSource, Plan
from stationd.model.demand import Demand
from stationd.model.problem import Problem, Solution
from stationd.settings.rules import Drivers, Rules

_PUBLISHED_FIELDS = [name for name in Solution.__struct_fields__ if name in Plan.__struct_fields__]


def configured_demand(drivers: Drivers) -> Demand:
    curve = drivers.elasticity_per_kwh, drivers.battery_kwh
    if drivers.observed:
        price_per_kwh = drivers.observed.price_per_kwh
        demand = Demand.from_observation(price_per_kwh, drivers.observed.energy_kwh, *curve)
        return replace(
            demand, traffic_elasticity=drivers.traffic_elasticity, traffic_price_per_kwh=price_per_kwh
        )
    assert drivers.full_battery_utility
    return Demand.from_utility(drivers.full_battery_utility, *curve)


def configured_problem(rules: Rules, *, energy_cost_per_kwh: float, arrivals_per_hour: float) -> Problem:
    return Problem(
        ports=rules.station.ports,
        parking_places=rules.station.places,
        port_power_kw=rules.station.port_power_kw,
        changeover_s=rules.station.changeover_s,
        arrivals_per_hour=arrivals_per_hour,
        energy_cv=rules.drivers.energy_cv,
        energy_cost_per_kwh=energy_cost_per_kwh,
        demand=configured_demand(rules.drivers),
        pricing=replace(rules.pricing, plugs=None),  # A plan knows one price.
        admission=rules.admission,
    )


def situation(rules: Rules, wall_s: float) -> tuple[float, CostSource, float]:
    """The cost, its source and the arrival rate that the settings alone give for a moment."""
    calendar = Calendar(rules)
    cost_per_kwh, source, _ = Tariff(TariffState(), rules.tariff, calendar).cost_at(wall_s, Now(0, wall_s))
    return float(cost_per_kwh), source, calendar.arrivals_per_hour(wall_s)


def first_offer(rules: Rules) -> tuple[float, float]:
    """The price per kWh and the energy of a visit to assume while there has been no plan."""
    demand, fixed = configured_demand(rules.drivers), rules.pricing.fixed_price_per_kwh
    usual = rules.drivers.observed.price_per_kwh if rules.drivers.observed else demand.max_price_per_kwh / 2
    price_per_kwh = min(usual if fixed is None else fixed, 1e6)
    return price_per_kwh, demand.energy_kwh(price_per_kwh)


def expected_per_hour(problem: Problem, solution: Solution) -> float:
    """The arrivals an hour at the solution's price, without the drivers who stay away."""
    price_per_kwh = solution.price_per_kwh
    share = 1 if price_per_kwh is None else problem.demand.traffic_share(price_per_kwh)
    return problem.arrivals_per_hour if share == 1 else min(problem.arrivals_per_hour * share, 1e300)


def plan_message(request: PlanRequest, solution: Solution) -> Plan:
    problem, cost_now_per_kwh = request.problem, request.cost_now_per_kwh
    stay_cost_per_kwh = problem.energy_cost_per_kwh
    if request.peak_cost_per_kwh:
        stay_cost_per_kwh = round(stay_cost_per_kwh - request.peak_cost_per_kwh, 9)
    return Plan(
        policy=problem.admission.policy,
        energy_cost_per_kwh=stay_cost_per_kwh if cost_now_per_kwh is None else cost_now_per_kwh,
        stay_cost_per_kwh=stay_cost_per_kwh,
        peak_cost_per_kwh=request.peak_cost_per_kwh or None,
        cost_source=request.cost_source,
        arrivals_per_hour=expected_per_hour(problem, solution),
        ports=problem.ports,
        **{name: getattr(solution, name) for name in _PUBLISHED_FIELDS},
    )
