"""What deadlines save: the same replay charged at once, under the best fixed limit, and by deadline."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from sim_harness.replay.outcomes import Outcome, run_policy
from sim_harness.replay.pool import Report, part_of, run_all
from sim_harness.replay.table import number, period
from sim_harness.report.connection import limited, lowest_limit_kw, round_kw
from sim_harness.runs import Result
from sim_harness.world.site import Scenario

ENOUGH = 0.99  # A fixed limit must deliver this share of the energy that charging at once does.
HALVINGS = 5


class Savings(NamedTuple):
    at_once: Result
    planned: Result
    limit: tuple[float, Result] | None  # The best fixed limit in kW, if one is cheaper than none.


def _cost(result: Result) -> float:
    return float(result.energy_cost + result.peak_cost)


def _cost_per_kwh(result: Result) -> float:
    return _cost(result) / float(result.energy_kwh or 1)


def _switched(scenario: Scenario, *, enabled: bool) -> Scenario:
    """Returns the scenario with deadlines on or off. Deadlines need a limit, so a loose one may be added."""
    settings = scenario.settings
    if enabled and not settings.station.shares_power:
        settings = limited(scenario, settings.station.ports * settings.station.port_power_kw).settings
    deadlines = replace(settings.deadlines, enabled=enabled)
    return dataclasses.replace(scenario, settings=replace(settings, deadlines=deadlines))


def savings(scenario: Scenario, skip_days: float, lead: Outcome) -> Savings:
    """Runs what `lead` lacks for the comparison: deadlines switched the other way, and fixed limits."""
    is_on = scenario.settings.deadlines.enabled
    job = partial(run_policy, _switched(scenario, enabled=not is_on), lead.policy, skip_days)
    (other,) = run_all("Switching deadlines", [job])
    planned, at_once = (lead, other) if is_on else (other, lead)
    search = partial(_best_limit, _switched(scenario, enabled=False), skip_days, at_once)
    return Savings(at_once.result, planned.result, *run_all("Trying fixed limits", [search]))


def _best_limit(
    scenario: Scenario, skip_days: float, at_once: Outcome, report: Report
) -> tuple[float, Result] | None:
    """Bisects towards the lowest limit that delivers enough energy.

    Returns the cheapest such limit that was tried, with its result, or None if none is cheaper per kWh than
    having no limit.
    """
    low_kw, high_kw = lowest_limit_kw(scenario), float(at_once.trace.load.power_kw.max(initial=0))
    enough: dict[float, Result] = {}
    for done in range(HALVINGS if high_kw > low_kw else 0):
        limit_kw = max(round_kw((low_kw + high_kw) / 2), low_kw)
        step = part_of(report, done / HALVINGS, (done + 1) / HALVINGS)
        result = run_policy(limited(scenario, limit_kw), at_once.policy, skip_days, step).result
        if float(result.energy_kwh) >= ENOUGH * float(at_once.result.energy_kwh):
            enough[limit_kw], high_kw = result, limit_kw
        else:
            low_kw = limit_kw
    cheaper = [each for each in enough.items() if _cost_per_kwh(each[1]) < _cost_per_kwh(at_once.result)]
    return min(cheaper, key=lambda each: _cost_per_kwh(each[1]), default=None)


def _saved(found: Savings, result: Result, days: float, currency: str) -> str:
    """Says what a run saves against charging the same energy at once. Selling less is thus no saving."""
    divisor, per = period(days)
    before = _cost_per_kwh(found.at_once) * float(result.energy_kwh)
    saved = before - _cost(result)
    share = f" ({abs(saved) / before:.0%})" if before > 0 else ""
    return f"{'save' if saved >= 0 else 'lose'} {number(abs(saved) / divisor)} {currency} {per}{share}"


def headline(found: Savings, days: float, currency: str) -> str:
    if not (found.at_once.energy_kwh and found.planned.energy_kwh):
        return "What deadlines save cannot be told, since no car charged with them, or none without."
    return f"Deadlines {_saved(found, found.planned, days, currency)} of the cost of energy and its peak."


def advice(found: Savings, scenario: Scenario, days: float) -> Iterator[str]:
    currency = scenario.settings.station.currency
    yield headline(found, days, currency)
    if found.limit:
        limit_kw, result = found.limit
        saved = _saved(found, result, days, currency)
        yield f"The best fixed limit, {limit_kw:g} kW with no deadlines, would {saved}."
    else:
        yield f"No fixed limit that delivers {ENOUGH:.0%} of the energy would save anything."
    if not scenario.settings.deadlines.enabled:
        yield "The rest of this page is without deadlines. Set deadlines.enabled to have them."


def rows(found: Savings, days: float) -> list[list[str]]:
    divisor, _ = period(days)
    within = [(f"at once, within {found.limit[0]:g} kW", found.limit[1])] if found.limit else []
    ways = [("at once", found.at_once), *within, ("by deadline", found.planned)]
    table = [["cars charge", "energy cost", "peak cost", "cost a kWh", "kWh", "unmet kWh"]]
    for name, each in ways:
        cost, peak, *energies = (
            number(float(amount) / divisor)
            for amount in (each.energy_cost, each.peak_cost, each.energy_kwh, each.unmet_kwh)
        )
        table.append([name, cost, peak, f"{_cost_per_kwh(each):.3g}", *energies])
    return table
