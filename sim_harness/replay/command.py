"""`stationd-sim replay`, from its checked flags to its output."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import get_args

import click
from msgspec.structs import replace

from sim_harness.replay import flat, inputs, table
from sim_harness.replay.answer import answer
from sim_harness.replay.journal import History, differences, read_history
from sim_harness.replay.outcomes import CURRENT, FLAT, STATE_SETTINGS, Outcome, own_price, run_policy
from sim_harness.replay.pool import run_all, showing_progress
from sim_harness.replay.request import Request
from sim_harness.runs import Result
from sim_harness.world.site import Scenario
from stationd.cli.base import print_json
from stationd.errors import SettingsError, require_extra
from stationd.settings import Settings
from stationd.settings.rules import Policy


class Notes(list[str]):
    """What the user should know about the inputs. It goes to standard error, and into the report."""

    _told = 0

    def tell(self) -> None:
        """Prints the notes that have not been printed yet."""
        for note in self[self._told :]:
            click.echo(note, err=True)
        self._told = len(self)


def replay(settings: Settings, request: Request, as_json: bool) -> None:
    """Prints what a journal says happened, or else simulates the policies and prints their totals."""
    if request.report:
        require_extra("sim", "matplotlib")
    notes, history, is_exact = Notes(), None, False
    if request.journal:
        history = read_history(request.journal, settings.rules, notes)
        is_exact = _asks_what_happened(settings, request, history, notes)
        notes.tell()
        if is_exact:
            _print_history(history, request.skip_days, _compare(settings, request, history), as_json)
            if not request.report:
                return
    scenario = inputs.build(settings, request, history, notes)
    notes.tell()
    outcomes = _run(scenario, request)
    recorded = history.result(request.skip_days) if history and not request.max_days else None
    if not is_exact:
        _print_outcomes(outcomes, scenario, request, recorded, as_json)
    if request.state:
        click.echo(
            f"Kept the state of {outcomes[0].policy}; use -c {request.state / STATE_SETTINGS}", err=True
        )
    if request.report:
        from sim_harness.report import write_report

        write_report(request, scenario, outcomes, recorded, notes)
        click.echo(f"Wrote {request.report}", err=True)


def brief_answer(settings: Settings, request: Request) -> str:
    """Returns the short answer for --brief: whether the station earned more than its baseline."""
    if not request.journal:
        raise SettingsError("--brief needs --journal")
    history = read_history(request.journal, settings.rules, Notes())
    if not (compared := _compare(settings, request, history)):
        return "No car has charged yet, so there is nothing to compare."
    days = history.days - request.skip_days
    sentence = answer(compared[0], compared[1], days, history.rules.station.currency, "earned")
    caveat = " So short a time says little." * (days < 14)
    return f"{sentence} That is over {table.span(days)}.{caveat}"


def _asks_what_happened(settings: Settings, request: Request, history: History, notes: Notes) -> bool:
    """Tells whether the journal itself answers the request.

    Other settings than the daemon's, or a flag that changes history, need a simulation.
    """
    changed = differences(settings.rules, history.rules)
    if "station.currency" in changed:
        raise SettingsError(f"station.currency must be the journal's, {history.rules.station.currency}")
    inputs.check_warm_up(request.skip_days, history.days)
    if history.rules.tariff.peak_per_kw_month and not history.peak_bill(request.skip_days):
        notes.append("The recorded figures leave out the peak's cost: the daemon lacks some month's peak.")
    if changed:
        notes.append(f"The settings differ from the daemon's in {', '.join(changed)}.")
    if changed or request.changes_history:
        notes.append("So this simulates what would have happened instead, with the journal's arrivals.")
        return False
    return True


def _run(scenario: Scenario, request: Request) -> list[Outcome]:
    """Runs the requested policies, or else all policies and baselines, and returns the outcomes in order."""
    own = scenario.settings.admission.policy
    baselines = (CURRENT, FLAT) if scenario.settings.drivers.observed else (FLAT,)
    usual = (own,) if request.broker else (own, *get_args(Policy), *baselines)
    policies = list(dict.fromkeys(request.policies or usual))
    flat_price_per_kwh = None
    if FLAT in policies:
        with showing_progress("Finding the best flat price") as report:
            flat_price_per_kwh = flat.best_price(scenario, request.skip_days, report)
    # Where the owner's price is the best flat one, the two baselines are one run.
    is_flat_current = {FLAT, CURRENT} <= set(policies) and flat_price_per_kwh == own_price(scenario)
    twin = max(FLAT, CURRENT, key=policies.index) if is_flat_current else None
    to_run = [policy for policy in policies if policy != twin]
    # Every route gives the same bills, so only a run whose state is kept pays for a database.
    jobs = [
        partial(
            run_policy,
            scenario,
            policy,
            request.skip_days,
            route="broker" if request.broker else "engine" if request.state and not index else "direct",
            keep_in=None if index else request.state,
            traced=bool(request.report),
            flat_price_per_kwh=flat_price_per_kwh,
        )
        for index, policy in enumerate(to_run)
    ]
    # Runs through a broker share its topics.
    outcomes = dict(zip(to_run, run_all("Replaying", jobs, one_by_one=bool(request.broker)), strict=True))
    if twin:
        outcomes[twin] = outcomes[CURRENT if twin == FLAT else FLAT].named(twin)
    return [outcomes[policy] for policy in policies]


def _print_totals(results: Sequence[Result], days: float, currency: str) -> None:
    click.echo(
        f"{table.arrivals(results)} in {table.span(days)}. "
        f"Money is in {currency}, without VAT; money and energy are {table.period(days)[1]}.\n"
    )
    table.print_table(table.rows(results, days))
    click.echo("\nProfit is the cash margin less the wait penalty.")
    if any(each.peak_kw is not None for each in results):
        click.echo("Both are after the peak cost, where one is shown.")


def _compare(settings: Settings, request: Request, history: History) -> list[Outcome]:
    """Returns the outcomes of the station's policy and its baseline among the journal's drivers.

    Both are simulated, so that the comparison is fair. The list is empty if no car has charged.
    """
    if not any(receipt.energy_kwh for _, receipt in history.receipts):
        return []
    policies = settings.admission.policy, CURRENT if settings.drivers.observed else FLAT
    plain = dataclasses.replace(request, policies=policies, report=None)
    return _run(inputs.build(settings, plain, history, []), plain)


def _print_history(history: History, skip_days: float, compared: list[Outcome], as_json: bool) -> None:
    days, result = history.days - skip_days, history.result(skip_days)
    currency = history.rules.station.currency
    sentence = answer(compared[0], compared[1], days, currency, "earned") if compared else None
    if as_json:
        decisions, receipts = history.since(skip_days)
        document = {"days": days, "results": [result], "decisions": decisions, "receipts": receipts}
        print_json(document | {"compared": [each.result for each in compared], "answer": sentence})
        return
    _print_totals([result], days, currency)
    if compared:
        click.echo(
            f"\nDid it earn you more? {sentence}\nThat is by a simulation of both, with the same drivers:\n"
        )
        table.print_table(table.rows([each.result for each in compared], days))


def _print_outcomes(
    outcomes: Sequence[Outcome], scenario: Scenario, request: Request, recorded: Result | None, as_json: bool
) -> None:
    days, results = scenario.traffic.days - request.skip_days, [each.result for each in outcomes]
    prices = {each.policy: each.price_per_kwh for each in outcomes}
    if as_json:
        document = {"days": days, "results": results, "audit": [each.audit for each in outcomes]}
        print_json(document | {"flat_price_per_kwh": prices.get(FLAT), "recorded": recorded})
        return
    currency = scenario.settings.station.currency
    _print_totals(results + ([replace(recorded, policy=table.RECORDED)] if recorded else []), days, currency)
    for name, which in ((CURRENT, "your own price"), (FLAT, "the best price in hindsight")):
        if name in prices:
            click.echo(f"{name} admits all who find a place, at {which}: {prices[name]:g} a kWh.")
    if not request.days:
        click.echo(
            "How drivers respond to another price is an assumption of the settings, not a measurement."
        )
    click.echo("Audit: in every run the books and the chargers' meters agree on energy and revenue.")
