"""Plans in words, for `solve` and `check`."""

import textwrap
from decimal import Decimal

import click

from stationd.model.problem import Problem, Solution
from stationd.settings.rules import Site

Row = tuple[str, str]


def print_rows(rows: list[Row]) -> None:
    """Prints labels and wrapped text. It avoids Rich, which could read a setting as markup."""
    for label, text in rows:
        lines = textwrap.wrap(text, 84, break_long_words=False, break_on_hyphens=False)
        click.echo(click.style(f"{label:<14}", bold=True) + f"\n{'':14}".join(lines))


def number(value: float) -> str:
    """Formats a number to about three figures, with no exponent in the usual range."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def price(value: float, currency: str) -> str:
    """Formats a price with as many decimals as it needs, from two to nine."""
    decimals = max(-int(Decimal(f"{value:.9g}").as_tuple().exponent), 2)
    return f"{value:.{min(decimals, 9)}f} {currency}/kWh"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{number(round(seconds, 2))} s"
    return f"{number(seconds / 60)} min" if seconds < 7200 else f"{number(seconds / 3600)} h"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _admission(problem: Problem, solution: Solution) -> str:
    if solution.sub_processes and solution.spacing_s is not None:
        cars = counted(solution.sub_processes, "car")
        return f"at most {cars} in any {duration(solution.spacing_s)} (tau {solution.tau:.3g})"
    if solution.wait_limit_s is not None:
        return f"each car that can be promised a wait of {duration(solution.wait_limit_s)} or less"
    if problem.admission.policy == "greedy":
        return "each car whose margin exceeds the penalty for its own wait"
    return "each car that finds a parking place"


def _why_closed(problem: Problem, currency: str) -> str:
    from stationd.model.offers import Prices
    from stationd.model.solver import within_reason

    prices = Prices(within_reason(problem))
    if not prices.exist:
        return (
            f"nobody buys at {price(round(problem.demand.max_price_per_kwh, 4), currency)} or more, and the "
            "pricing settings allow no lower price. Change them, or the demand curve under drivers."
        )
    remedy = "Set pricing.when_unprofitable: sell to stay open at a loss."
    if prices.margin_per_kwh(prices.high) < 0:
        return f"no allowed price at which drivers buy covers the cost of energy. {remedy}"
    return f"the wait penalty would outweigh the cash margin at every allowed price. {remedy}"


def outcome_rows(solution: Solution, currency: str) -> list[Row]:
    return [
        ("Turned away", f"{1 - solution.admit_probability:.1%} of drivers"),
        ("Mean wait", duration(solution.mean_wait_s)),
        ("Cash margin", f"{solution.margin_per_hour:,.2f} {currency} an hour"),
        ("Profit", f"{solution.profit_per_hour:,.2f} {currency} an hour, after the wait penalty"),
    ]


def _power_rows(problem: Problem, site: Site) -> list[Row]:
    if not (site.shares_power or site.has_ratings):
        return []
    causes = ["the ports' ratings"] * site.has_ratings
    causes += [f"the limit of {site.max_power_kw:g} kW"] if site.max_power_kw else []
    causes += ["the circuits"] * bool(site.circuits) + ["the grid connection"] * bool(site.grid)
    power = f"{number(problem.port_power_kw)} kW"
    return [
        ("Power", f"with {' and '.join(causes)}, a full site serves as many cars as ports of {power} would")
    ]


def plan_rows(
    problem: Problem, solution: Solution, site: Site, cost_source: str, peak_per_kwh: float = 0
) -> list[Row]:
    """Describes a plan. `peak_per_kwh` is the part of the problem's cost that is for the month's peak."""
    currency, cost_per_kwh = site.currency, problem.energy_cost_per_kwh
    if peak_per_kwh:
        cost_per_kwh = round(cost_per_kwh - peak_per_kwh, 9)
    at_price = " at the observed price" if problem.demand.traffic_answers else ""
    situation = (
        f"{counted(problem.ports, 'port')}, {number(problem.arrivals_per_hour)} arrivals an hour{at_price}, "
        f"energy at {price(cost_per_kwh, currency)} ({cost_source})"
    )
    if peak_per_kwh:
        situation += f", and {price(peak_per_kwh, currency)} for the month's peak"
    rows = [("Plan", f"{problem.admission.policy}, for {situation}"), *_power_rows(problem, site)]
    if solution.price_per_kwh is None or solution.energy_kwh is None:
        return [*rows, ("Closed", _why_closed(problem, currency))]
    vat = f" with {problem.pricing.vat_percent:g}% VAT" if problem.pricing.vat_percent else ""
    bought = f"the average driver buys {number(solution.energy_kwh)} kWh"
    if problem.demand.traffic_answers:
        cars = problem.arrivals_per_hour * problem.demand.traffic_share(solution.price_per_kwh)
        bought = f"{number(cars)} come an hour, and {bought}"
    return [
        *rows,
        ("Price", f"{price(solution.price_per_kwh, currency)}{vat}; {bought}"),
        ("Admits", _admission(problem, solution)),
        *outcome_rows(solution, currency),
    ]
