"""Turns settings into the solver's problem, and its solution into the published plan."""

from stationd.core.calendar import Calendar
from stationd.core.events import Now
from stationd.core.tariff import Tariff, TariffState
from stationd.messages import CostSource, Plan
from stationd.model.demand import Demand
from stationd.model.problem import Problem, Solution
from stationd.settings.rules import Drivers, Rules


def configured_demand(drivers: Drivers) -> Demand:
    curve = drivers.elasticity_per_kwh, drivers.battery_kwh
    if drivers.observed:
        return Demand.from_observation(drivers.observed.price_per_kwh, drivers.observed.energy_kwh, *curve)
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
        pricing=rules.pricing,
        admission=rules.admission,
    )


def situation(rules: Rules, wall_s: float) -> tuple[float, CostSource, float]:
    """The cost, its source and the arrival rate that the settings alone give for a moment."""
    calendar = Calendar(rules)
    cost_per_kwh, source, _ = Tariff(TariffState(), rules.tariff, calendar).cost_at(wall_s, Now(0, wall_s))
    return float(cost_per_kwh), source, calendar.arrivals_per_hour(wall_s)


def plan_message(problem: Problem, solution: Solution, cost_source: CostSource) -> Plan:
    return Plan(
        policy=problem.admission.policy,
        energy_cost_per_kwh=problem.energy_cost_per_kwh,
        cost_source=cost_source,
        arrivals_per_hour=problem.arrivals_per_hour,
        ports=problem.ports,
        **{name: getattr(solution, name) for name in Solution.__struct_fields__ if name in _PLAN_FIELDS},
    )


_PLAN_FIELDS = frozenset(Plan.__struct_fields__)
