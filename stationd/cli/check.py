import asyncio
import time
from typing import TYPE_CHECKING, get_args

import click
from msgspec.structs import replace

from stationd.cli.base import settings_option
from stationd.cli.deadlines import deadline_rows, deadline_warnings
from stationd.cli.explain import Row, counted, duration, number, plan_rows, price, print_rows
from stationd.cli.selling import selling_rows, selling_warnings
from stationd.cli.site import site_rows, site_warnings
from stationd.errors import SettingsError
from stationd.kiosk.ocpi.connectors import listing_warnings
from stationd.kiosk.words import read_words
from stationd.model.problem import Problem
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.settings.hosts import Mqtt
from stationd.settings.kiosk import Kiosk
from stationd.settings.rules import Admission, Policy

_CLEARLY_MORE = 0.03  # Another policy is suggested if it would earn this share more.
_FAR_PRICE_RATIO = 1.25  # A mean price that differs from the observed one by this factor gets a warning.

if TYPE_CHECKING:
    from stationd.implied import Day


@click.command()
@settings_option
def check(settings: Settings) -> None:
    """Validate the settings and say what they imply. Needs no broker."""
    from stationd.core.planning import situation
    from stationd.implied import FirstPlans, day_from, mean_price_per_kwh
    from stationd.model.solver import solve

    now_s, currency = time.time(), settings.station.currency
    cost, source, rate = situation(settings.rules, now_s)
    problem, peak_per_kwh = FirstPlans(settings.rules, now_s).problem(now_s, cost, rate)
    day = day_from(settings.rules, now_s)
    click.echo(f"The settings of station {settings.station.id} are valid.\n")
    print_rows([_station_row(settings), *site_rows(settings.rules)])
    print_rows([_demand_row(problem, settings), _tariff_row(settings, now_s), *_address_rows(settings)])
    print_rows(
        [*deadline_rows(settings), *selling_rows(settings), *_idle_fee_rows(settings), *_kiosk_rows(settings)]
    )
    click.echo()
    print_rows(plan_rows(problem, solve(problem), settings.station, source, peak_per_kwh))
    click.echo()
    print_rows([_traffic_row(day, settings), *_rush_rows(day)])
    # This row is printed apart, since it is slow at a large station.
    print_rows([_policy_row(day, currency)])
    for warning in [
        *site_warnings(settings.station),
        *deadline_warnings(settings),
        *selling_warnings(settings),
        *listing_warnings(settings),
    ]:
        click.echo(f"warning: {warning}.", err=True)
    _warn_of_a_far_price(settings, now_s, mean_price_per_kwh(day))
    asyncio.run(_warn_of_unreadable_files(settings.mqtt))
    _warn_of_a_missing_token(settings)


def _station_row(settings: Settings) -> Row:
    site = settings.station
    changeover = f", {duration(site.changeover_s)} between cars" if site.changeover_s else ""
    mean = " on average where nothing caps it" * bool(site.shares_power or site.has_ratings)
    return "Station", (
        f"{counted(site.ports, 'port')} of {number(site.port_power_kw)} kW{mean}, "
        f"{counted(site.places, 'parking place')}{changeover}; times of day are in {site.timezone}"
    )


def _demand_row(problem: Problem, settings: Settings) -> Row:
    """Describes the demand curve by what the average driver buys at three sample prices."""
    demand, observed, currency = problem.demand, settings.drivers.observed, settings.station.currency
    middle, shares = (
        (observed.price_per_kwh, (0.8, 1, 1.2)) if observed else (demand.max_price_per_kwh, (0.25, 0.5, 0.75))
    )
    prices = [float(f"{middle * share:.{3 if share == 1 else 2}g}") for share in shares]
    text = "the average driver buys " + ", ".join(
        f"{number(demand.energy_kwh(each))} kWh at {each:g}" for each in prices
    )
    if demand.traffic_answers:
        lost = 1 - demand.traffic_share(1.1 * middle)
        text += f" {currency}/kWh. A price 10% over {middle:g} keeps {lost:.0%} of them away."
    else:
        text += f", and nothing from {demand.max_price_per_kwh:.3g} {currency}/kWh. Nobody stays away."
    spread = f"Requests vary by {problem.energy_cv:.0%}." if problem.energy_cv else "All ask for the same."
    return "Demand", f"{text} {spread}"


def _warn_of_a_far_price(settings: Settings, now_s: float, mean_per_kwh: float | None) -> None:
    observed = settings.drivers.observed
    if not (observed and mean_per_kwh) or settings.pricing.fixed_price_per_kwh is not None:
        return
    if not 1 / _FAR_PRICE_RATIO < (ratio := mean_per_kwh / observed.price_per_kwh) < _FAR_PRICE_RATIO:
        remedy = (
            "check the energy's cost, and lower drivers.traffic_elasticity or raise elasticity_per_kwh"
            if ratio < 1
            else _remedy_for_a_high_price(settings, now_s)
        )
        click.echo(
            f"warning: these settings imply a mean price of {mean_per_kwh:.3g} a kWh, {ratio:.2f} times "
            f"the observed {observed.price_per_kwh:g}. If that one was about right, {remedy}.",
            err=True,
        )


def _remedy_for_a_high_price(settings: Settings, now_s: float) -> str:
    """Suggests a traffic elasticity that explains the observed price, or else what to check."""
    from stationd.implied import MOST_FITTED_ELASTICITY, fitting_traffic_elasticity

    fitting = fitting_traffic_elasticity(settings, now_s, least=settings.drivers.traffic_elasticity)
    cap = "cap it with pricing.max_price_per_kwh"
    if fitting < MOST_FITTED_ELASTICITY:
        return (
            f"drivers answer a price more than this: set drivers.traffic_elasticity to {fitting:g}, or {cap}"
        )
    return f"check the energy's cost, the arrival rates and the lowest allowed price, or {cap}"


def _tariff_row(settings: Settings, now_s: float) -> Row:
    from stationd.implied import costs_from

    tariff, currency = settings.tariff, settings.station.currency
    text = "energy costs what the price feed says"
    if tariff.topic:
        text += f" (also on {tariff.topic})"
    if (low := tariff.surcharge_range[0]) < (high := tariff.surcharge_range[1]):
        text += f", plus {low:g} to {price(high, currency)} by the time of day"
    elif high:
        text += f", plus {price(high, currency)}"
    if tariff.schedule:
        costs = costs_from(settings.rules, now_s)
        text += f"; else what the schedule says ({min(costs):g} to {max(costs):g} in the next 24 hours)"
    return "Tariff", f"{text}; else {price(tariff.fallback_per_kwh, currency)}"


def _address_rows(settings: Settings) -> list[Row]:
    mqtt, http = settings.mqtt, settings.http
    topics = f"topics under {mqtt.prefix}/{settings.station.id}/"
    return [
        ("Broker", f"{mqtt.host} port {mqtt.port}{' with TLS' if mqtt.tls else ''}, {topics}"),
        ("Web", f"status page and metrics on {http.host} port {http.port}"),
        ("State", f"kept in {state_directory(settings)}"),
    ]


def _idle_fee_rows(settings: Settings) -> list[Row]:
    if not (fee := settings.pricing.idle_fee):
        return []
    currency = settings.station.currency
    text = f"{fee.per_minute:g} {currency} a minute from the end of a charge until the port is free"
    text += f", after {duration(fee.grace_s)} of grace" if fee.grace_s else ""
    text += ", while someone waits" * fee.only_while_waiting
    return [
        ("Idle fee", text + ("; there is no cap" if fee.max is None else f"; at most {fee.max:g} {currency}"))
    ]


def _kiosk_rows(settings: Settings) -> list[Row]:
    if (kiosk := settings.kiosk) == Kiosk():
        return []
    read_words(kiosk.words_file)
    from_one, in_all = kiosk.most_guests(settings.station.places)
    limits = f"At most {in_all} guests wait at once, and {from_one} from one address."
    if not kiosk.guests:
        who = "Only drivers with a link from `stationd accounts add` can join."
    elif settings.payment:
        who = f"Guests are let in, and pay by card. {limits}"
    else:
        who = (
            "Guests are let in: anyone who reaches the page can charge without an account, and pays nothing. "
            f"That suits a site that is free, or has a till. {limits}"
        )
    plain = " Without HTTPS, links can be read on the way." * (kiosk.public_url or "").startswith("http:")
    return [("Kiosk", f"drivers' page at {kiosk.url}. {who}{plain}")]


def _traffic_row(day: "Day", settings: Settings) -> Row:
    """Describes the day's arrivals, and how the ports cope with the busiest hour."""
    from stationd.core.calendar import Calendar
    from stationd.model.solver import solve

    rates = Calendar(settings.rules).quarter_rates
    cars, most = 24 * float(rates.mean()), float(rates.max())
    peak = max((problem for problem, _ in day), key=lambda problem: problem.arrivals_per_hour)
    at_price = " at the observed price" if peak.demand.traffic_answers else ""
    text = f"{number(cars)} arrivals a day{at_price}, at most {number(most)} an hour."
    plan = solve(peak)
    if plan.energy_kwh:
        visit_s = plan.energy_kwh / peak.port_power_kw * 3600 + peak.changeover_s
        text += (
            f" At that hour's price a visit takes {duration(visit_s)}, so the ports can serve "
            f"{number(peak.ports * 3600 / max(visit_s, 1e-300))} an hour; "
            f"{1 - plan.admit_probability:.0%} of drivers are turned away."
        )
    return "Traffic", text


def _rush_rows(day: "Day") -> list[Row]:
    text = (
        "One is shorter than a visit, so the daemon's plans differ from the above. Unless admission.pin or "
        "tau is set, they allow for the load's peak, and joap limits the wait."
    )
    return [("Rush", text)] if any(problem.crowding for problem, _ in day) else []


def _policy_row(day: "Day", currency: str) -> Row:
    """Gives the policy's expected profit a day, and names another that would earn clearly more."""
    from stationd.model.solver import solve

    def profit(admission: Admission) -> float:
        return sum(
            solve(replace(problem, admission=admission)).profit_per_hour * hours for problem, hours in day
        )

    configured = day[0][0].admission
    rivals = {
        f"admission.policy: {policy}": replace(configured, policy=policy)
        for policy in get_args(Policy)
        if policy not in (configured.policy, "qba")  # qba is only wait_limit with its limit switched off.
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
    """Warns if the broker's password or certificates cannot be read.

    That is no error, since the daemon may run as another user, who can read them.
    """
    from stationd.mqtt import new_client

    for part in (replace(mqtt, tls=None), replace(mqtt, password_file=None)):
        try:
            new_client(part, "check")  # This reads the files, and connects to nothing.
        except SettingsError as error:
            click.echo(f"warning: {error}", err=True)


def _warn_of_a_missing_token(settings: Settings) -> None:
    if settings.listing and settings.listing.push:
        from stationd.kiosk.ocpi.push import read_token

        try:
            read_token(settings.listing.push)
        except SettingsError as error:
            click.echo(f"warning: {error}", err=True)


"""`stationd check` says in words what the settings imply, and warns of likely mistakes.

The solver is imported inside the functions, so that `stationd --help` need not load it.
"""
