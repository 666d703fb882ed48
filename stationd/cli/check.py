import asyncio
import time
from collections import Counter
from typing import get_args

import click
from msgspec.structs import replace

from stationd.cli.base import settings_option
from stationd.cli.explain import Row, counted, duration, number, plan_rows, price, print_rows
from stationd.errors import SettingsError
from stationd.model.problem import Problem
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.settings.hosts import Mqtt
from stationd.settings.rules import Admission, Policy

_CLEARLY_MORE = 0.03

Day = list[tuple[Problem, float]]  # each situation, and for how many hours it holds


@click.command()
@settings_option
def check(settings: Settings) -> None:
    """Validate the settings and say what they imply. Needs no broker."""
    from stationd.core.planning import configured_problem, situation
    from stationd.model.solver import solve

    now_s, currency = time.time(), settings.station.currency
    cost, source, rate = situation(settings.rules, now_s)
    problem = configured_problem(settings.rules, energy_cost_per_kwh=cost, arrivals_per_hour=rate)
    day = _next_day(settings, problem, now_s)
    click.echo(f"The settings of station {settings.station.id} are valid.\n")
    print_rows([_station(settings), _demand(problem, currency), _tariff(settings, day), *_places(settings)])
    click.echo()
    print_rows(plan_rows(problem, solve(problem), currency, source))
    click.echo()
    print_rows([_traffic(day)])
    print_rows([_policies(day, currency)])  # apart, since it takes a while at a large station
    asyncio.run(_warn_of_unreadable_files(settings.mqtt))


def _next_day(settings: Settings, problem: Problem, now_s: float) -> Day:
    from stationd.core.calendar import Calendar
    from stationd.core.planning import situation

    calendar, at_s, end_s = Calendar(settings.rules), now_s, now_s + 86400
    seconds = Counter[tuple[float, float]]()
    while at_s < end_s:
        cost, _, rate = situation(settings.rules, at_s)
        until_s = min(calendar.next_edge_s(at_s), end_s)
        seconds[cost, rate] += round(until_s) - round(at_s)
        at_s = until_s
    return [
        (replace(problem, energy_cost_per_kwh=cost, arrivals_per_hour=rate), length_s / 3600)
        for (cost, rate), length_s in seconds.items()
    ]


def _station(settings: Settings) -> Row:
    site = settings.station
    changeover = f", {duration(site.changeover_s)} between cars" if site.changeover_s else ""
    return "Station", (
        f"{counted(site.ports, 'port')} of {number(site.port_power_kw)} kW, "
        f"{counted(site.places, 'parking place')}{changeover}; times of day are in {site.timezone}"
    )


def _demand(problem: Problem, currency: str) -> Row:
    demand = problem.demand
    prices = [float(f"{demand.max_price_per_kwh * share:.2g}") for share in (0.25, 0.5, 0.75)]
    points = ", ".join(f"{number(demand.energy_kwh(each))} kWh at {each:g}" for each in prices)
    spread = f"Requests vary by {problem.energy_cv:.0%}." if problem.energy_cv else "All ask for the same."
    return "Demand", (
        f"the average driver buys {points}, and nothing from {demand.max_price_per_kwh:.3g} {currency}/kWh. "
        + spread
    )


def _tariff(settings: Settings, day: Day) -> Row:
    tariff, currency = settings.tariff, settings.station.currency
    text = "energy costs what the price feed says"
    if tariff.topic:
        text += f" (also on {tariff.topic})"
    if tariff.surcharge_per_kwh:
        text += f", plus {price(tariff.surcharge_per_kwh, currency)}"
    if tariff.schedule:
        costs = [problem.energy_cost_per_kwh for problem, _ in day]
        text += f"; else what the schedule says ({min(costs):g} to {max(costs):g} in the next 24 hours)"
    return "Tariff", f"{text}; else {price(tariff.fallback_per_kwh, currency)}"


def _places(settings: Settings) -> list[Row]:
    mqtt, http = settings.mqtt, settings.http
    topics = f"topics under {mqtt.prefix}/{settings.station.id}/"
    return [
        ("Broker", f"{mqtt.host} port {mqtt.port}{' with TLS' if mqtt.tls else ''}, {topics}"),
        ("Web", f"status page and metrics on {http.host} port {http.port}"),
        ("State", f"kept in {state_directory(settings)}"),
    ]


def _traffic(day: Day) -> Row:
    from stationd.model.solver import solve

    cars = sum(problem.arrivals_per_hour * hours for problem, hours in day)
    peak = max((problem for problem, _ in day), key=lambda problem: problem.arrivals_per_hour)
    text = f"{number(cars)} arrivals a day, at most {number(peak.arrivals_per_hour)} an hour."
    plan = solve(peak)
    if plan.energy_kwh:
        visit_s = plan.energy_kwh / peak.port_power_kw * 3600 + peak.changeover_s
        text += (
            f" At that hour's price a visit takes {duration(visit_s)}, so the ports can serve "
            f"{number(peak.ports * 3600 / max(visit_s, 1e-300))} an hour; "
            f"{1 - plan.admit_probability:.0%} of drivers are turned away."
        )
    return "Traffic", text


def _policies(day: Day, currency: str) -> Row:
    from stationd.model.solver import solve

    def profit(admission: Admission) -> float:
        return sum(
            solve(replace(problem, admission=admission)).profit_per_hour * hours for problem, hours in day
        )

    configured = day[0][0].admission
    rivals = {
        f"admission.policy: {policy}": replace(configured, policy=policy)
        for policy in get_args(Policy)
        if policy not in (configured.policy, "qba")  # that is wait_limit with its limit switched off
    }
    if configured.policy == "joap" and configured != Admission():
        rivals[f"joap without admission.{'pin' if configured.pin else 'tau'}"] = Admission()
    own = profit(configured)
    best, name = max((profit(admission), name) for name, admission in rivals.items())
    text = f"{configured.policy} is expected to earn {own:,.2f} {currency} a day."
    if best - own <= max(_CLEARLY_MORE * abs(own), 0.01):
        return "Policy", f"{text} It suits this station."
    share = f" ({best / own - 1:.0%})" if own > 0 else ""
    return "Policy", f"{text} {name} would earn {best - own:,.2f} {currency} a day more{share}."


async def _warn_of_unreadable_files(mqtt: Mqtt) -> None:
    """Only a warning: the daemon may run as another user, who can read the files."""
    from stationd.mqtt import new_client

    for part in (replace(mqtt, tls=None), replace(mqtt, password_file=None)):
        try:
            new_client(part, "check")  # reads them, and connects to nothing
        except SettingsError as error:
            click.echo(f"warning: {error}", err=True)
