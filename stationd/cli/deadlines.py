"""What `stationd check` says of deadlines, groups and the site's own surplus."""

import math
from collections.abc import Iterator

from stationd.cli.explain import Row, counted, duration, price
from stationd.settings import Settings
from stationd.settings.groups import Group

LONGEST_MARGIN_S = 12 * 3600


def deadline_rows(settings: Settings) -> Iterator[Row]:
    deadlines, export_per_kwh = settings.deadlines, settings.tariff.export_per_kwh
    if deadlines.enabled:
        text = "cars charge in the cheapest hours before their time"
        text += f", and finish {duration(deadlines.margin_s)} early." if deadlines.margin_s else "."
        usual = f"is ready by {deadlines.ready_by}" if deadlines.ready_by else "charges at once"
        text += f" A car that states no time {usual}."
        text += f" No car may stay over {duration(deadlines.max_stay_s)}." if deadlines.max_stay_s else ""
        yield "Deadlines", text
    for name, group in settings.groups.items():
        yield "Group", f"{name} has {counted(len(group.accounts), 'account')}{_terms(group)}"
    if export_per_kwh is not None:
        yield "Sunshine", f"the site's own surplus costs {price(export_per_kwh, settings.station.currency)}"


def _terms(group: Group) -> str:
    """Returns a clause that lists the group's special terms, or "" if it has none."""
    terms = [
        group.ready_by and f"are ready by {group.ready_by}",
        group.energy_kwh and f"get {group.energy_kwh:g} kWh unless they name an energy",
        group.price_per_kwh is not None and f"pay {group.price_per_kwh:g} a kWh",
        group.discount_percent and f"pay {group.discount_percent:g}% less",
        group.always_admit and "pass the gate and a closed station",
    ]
    return f"; their cars {', and '.join(map(str, filter(None, terms)))}" if any(terms) else ""


def deadline_warnings(settings: Settings) -> Iterator[str]:
    deadlines, grid = settings.deadlines, settings.station.grid
    if not deadlines.enabled and (deadlines.ready_by or any(g.ready_by for g in settings.groups.values())):
        yield "ready_by has no effect until deadlines.enabled is true, so every car charges at once"
    if deadlines.enabled and deadlines.margin_s >= min(deadlines.max_stay_s or math.inf, LONGEST_MARGIN_S):
        yield "deadlines.margin_s leaves cars no time to wait; it and max_stay_s are in seconds"
    for name, group in settings.groups.items():
        if not group.accounts:
            yield f"the group {name} has no accounts, so its terms hold for nobody"
        if (group.energy_kwh or 0) > settings.drivers.battery_kwh:
            yield f"groups.{name}.energy_kwh is above drivers.battery_kwh, and is cut to that"
    if settings.tariff.export_per_kwh is not None and not grid:
        yield "tariff.export_per_kwh has no effect without station.grid, whose meter shows the surplus"
    if deadlines.enabled and grid and not grid.fallback_kw:
        yield (
            "station.grid.fallback_kw is 0, so no car is charged by its deadline if the meter, the daemon or "
            "the network fails at night; set it to what the connection can always spare"
        )
