"""What the settings alone imply for a day: for `check`, and for a first guess."""

from collections import Counter

from stationd.core import outlook
from stationd.core.calendar import Calendar, quarter_end_s
from stationd.core.planning import configured_problem, first_offer, situation
from stationd.model.problem import Problem
from stationd.model.solver import solve
from stationd.settings.rules import Rules

Day = list[tuple[Problem, float]]  # each situation, and for how many hours it holds


def day_from(rules: Rules, wall_s: float) -> Day:
    calendar, site, end_s = Calendar(rules), rules.station, wall_s + 86400
    charging_s = first_offer(rules)[1] / site.port_power_kw * 3600
    stay, seconds = (
        outlook.stay(charging_s, site.changeover_s, rules.drivers.energy_cv),
        Counter[tuple[float, float]](),
    )
    while wall_s < end_s:
        cost, rate = (
            situation(rules, wall_s)[0],
            outlook.traffic(calendar, stay, calendar.local(wall_s)).arrivals_per_hour,
        )
        until_s = min(calendar.next_edge_s(wall_s), quarter_end_s(wall_s), end_s)
        seconds[cost, rate] += round(until_s) - round(wall_s)
        wall_s = until_s
    return [
        (configured_problem(rules, energy_cost_per_kwh=cost, arrivals_per_hour=rate), length_s / 3600)
        for (cost, rate), length_s in seconds.items()
    ]


def mean_price_per_kwh(day: Day) -> float | None:
    """Each hour counts by the cars that the settings give it. None if the station is never open."""
    prices = [
        (solve(problem).price_per_kwh, hours * (problem.arrivals_per_hour + 1e-9)) for problem, hours in day
    ]
    open_ = [(price, weight) for price, weight in prices if price is not None and weight]
    total = sum(weight for _, weight in open_)
    return sum(price * (weight / total) for price, weight in open_) if open_ else None
