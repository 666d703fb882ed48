"""Works out a day's plans from the settings alone, for `stationd check` and for first guesses."""

from msgspec.structs import replace

from stationd.core import outlook
from stationd.core.calendar import Calendar, quarter_end_s
from stationd.core.events import Now
from stationd.core.planning import configured_problem, first_offer, situation
from stationd.core.power.outlook import peak_cost_per_kwh
from stationd.core.state import State
from stationd.core.station import Station
from stationd.model.problem import Problem
from stationd.model.solver import solve
from stationd.settings.rules import Rules

# A day lists the solver's problems, each with the hours for which it holds.
Day = list[tuple[Problem, float]]
# A situation is the cost per kWh, the arrivals an hour and their crowding.
_Situation = tuple[float, float, float | None]
MOST_FITTED_ELASTICITY = 6.0
_PRICE_TOLERANCE = 1.07  # A price up to this multiple of the observed one counts as matching it.


class FirstPlans:
    """Builds the problems that a daemon would solve if it had learned nothing and every port worked."""

    def __init__(self, rules: Rules, wall_s: float) -> None:
        site, self._rules = rules.station, rules
        is_plain = not (site.shares_power or site.has_ratings or rules.tariff.peak_per_kw_month)
        self._station = station = None if is_plain else Station(State(rules, Now(0, wall_s)))
        self.port_power_kw = station.plan_request.problem.port_power_kw if station else site.port_power_kw

    def problem(self, wall_s: float, cost_per_kwh: float, arrivals_per_hour: float) -> tuple[Problem, float]:
        """Returns the solver's problem, and the part of its cost per kWh that is for the month's peak."""
        problem = configured_problem(
            self._rules, energy_cost_per_kwh=cost_per_kwh, arrivals_per_hour=arrivals_per_hour
        )
        if not (station := self._station):
            return problem, 0
        problem, forecasts = replace(problem, port_power_kw=self.port_power_kw), station.dispatcher.forecasts
        # Nothing is known of this month's peak so far. Late in a month, none at all would make each car dear.
        first_day_s = station.calendar.local(wall_s).replace(day=1).timestamp()
        car = forecasts.usual_kwh, forecasts.equal_port_kw(None)
        peak_per_kwh = peak_cost_per_kwh(station.state, station.calendar, problem, first_day_s, *car)
        return replace(problem, energy_cost_per_kwh=cost_per_kwh + peak_per_kwh), peak_per_kwh


def costs_from(rules: Rules, wall_s: float) -> list[float]:
    """Lists the energy costs per kWh of the next 24 hours, without the cost of the peak."""
    return [cost for cost, _, _ in _situations(rules, wall_s, rules.station.port_power_kw)]


def _situations(rules: Rules, wall_s: float, power_kw: float) -> dict[_Situation, tuple[float, int]]:
    """Maps each situation of the next 24 hours to its first Unix time and its total seconds."""
    calendar, site, end_s = Calendar(rules), rules.station, wall_s + 86400
    charging_s = first_offer(rules)[1] / power_kw * 3600
    stay = outlook.stay(charging_s, site.changeover_s, rules.drivers.energy_cv)
    found: dict[_Situation, tuple[float, int]] = {}
    while wall_s < end_s:
        local = calendar.local(wall_s)
        rate = outlook.traffic(calendar, stay, local).arrivals_per_hour
        crowding = outlook.crowding(calendar, stay, local, site.ports, outlook.NO_PATTERN)
        key = situation(rules, wall_s)[0], rate, crowding
        until_s = min(calendar.next_edge_s(wall_s), quarter_end_s(wall_s), end_s)
        first_s, length_s = found.get(key, (wall_s, 0))
        found[key] = first_s, length_s + round(until_s) - round(wall_s)
        wall_s = until_s
    return found


def day_from(rules: Rules, wall_s: float) -> Day:
    """Returns the problems of the next 24 hours, each with the number of hours for which it holds."""
    plans, day = FirstPlans(rules, wall_s), Day()
    situations = _situations(rules, wall_s, plans.port_power_kw)
    for (cost, rate, crowding), (first_s, length_s) in situations.items():
        problem, _ = plans.problem(first_s, cost, rate)
        day.append((replace(problem, crowding=crowding), length_s / 3600))
    return day


def mean_price_per_kwh(day: Day) -> float | None:
    """Returns the day's best prices averaged by expected arrivals, or None if it is never open."""
    prices = [
        (solve(problem).price_per_kwh, hours * (problem.arrivals_per_hour + 1e-9)) for problem, hours in day
    ]
    while_open = [(price, weight) for price, weight in prices if price is not None and weight]
    total = sum(weight for _, weight in while_open)
    return sum(price * (weight / total) for price, weight in while_open) if while_open else None


def fitting_traffic_elasticity(rules: Rules, wall_s: float, least: float) -> float:
    """Finds the lowest traffic elasticity, from `least` up, that explains the observed price.

    The more drivers a price keeps away, the lower the solver sets it. So this bisects until the day's mean
    price is no longer clearly above the observed one.
    """
    assert rules.drivers.observed
    most_per_kwh = _PRICE_TOLERANCE * rules.drivers.observed.price_per_kwh

    def is_too_dear(elasticity: float) -> bool:
        answering = replace(rules, drivers=replace(rules.drivers, traffic_elasticity=round(elasticity, 2)))
        return (mean_price_per_kwh(day_from(answering, wall_s)) or 0) > most_per_kwh

    low, high = min(least, MOST_FITTED_ELASTICITY), MOST_FITTED_ELASTICITY
    if not is_too_dear(low):
        return round(low, 2)
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if is_too_dear(middle) else (low, middle)
    return round(high, 2)
