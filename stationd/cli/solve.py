import time

import click
from msgspec.structs import asdict, replace

from stationd.cli import explain
from stationd.cli.base import finite, json_option, print_json, settings_option
from stationd.errors import SettingsError
from stationd.settings import Settings

_PREDICTIONS = ("admit_probability", "mean_wait_s", "profit_per_hour", "margin_per_hour")


@click.command()
@settings_option
@click.option(
    "--energy-cost", type=float, metavar="X", callback=finite,
    help="The all-in cost per kWh. Default: that of the schedule now, else the fallback.",
)  # fmt: skip
@click.option(
    "--arrivals-per-hour", type=click.FloatRange(min=0), metavar="X", callback=finite,
    help="At the observed price. Default: the settings' rate for this time of day.",
)  # fmt: skip
@click.option(
    "--model", type=click.Choice(["exact", "paper"]), default="exact", show_default=True,
    help="'paper' plans with the JoAP paper's formulas, and shows what that plan really earns.",
)  # fmt: skip
@json_option
def solve(
    settings: Settings, energy_cost: float | None, arrivals_per_hour: float | None, model: str, as_json: bool
) -> None:
    """Print the best price and admission rule. Needs no broker."""
    from stationd.core import planning
    from stationd.core.events import PlanRequest
    from stationd.implied import FirstPlans
    from stationd.model import solver

    rules, currency, now_s = settings.rules, settings.station.currency, time.time()
    cost, source, rate = planning.situation(rules, now_s)
    problem, peak_per_kwh = FirstPlans(rules, now_s).problem(
        now_s,
        cost_per_kwh=cost if energy_cost is None else energy_cost,
        arrivals_per_hour=rate if arrivals_per_hour is None else arrivals_per_hour,
    )
    if energy_cost is not None:
        source = "feed"  # like a feed's price, it overrides the settings
    really = None
    if model == "paper":
        from stationd.model.paper import solve_paper

        if problem.demand.traffic_elasticity:
            raise SettingsError(
                "--model paper has no drivers who stay away; remove drivers.traffic_elasticity"
            )
        problem = replace(problem, admission=replace(problem.admission, policy="joap"))
        solution, really = solve_paper(problem)
    else:
        solution = solver.solve(problem)

    if as_json:
        document = asdict(planning.plan_message(PlanRequest(problem, source, None, peak_per_kwh), solution))
        if really:
            document["exact"] = {name: getattr(really, name) for name in _PREDICTIONS}
        print_json(document)
        return
    named_source = source if energy_cost is None else "given"
    explain.print_rows(explain.plan_rows(problem, solution, rules.station, named_source, peak_per_kwh))
    if really and really.open:
        click.echo("\nThose are the paper's predictions. By the exact model, the same plan gives:")
        best = f"{solver.solve(problem).profit_per_hour:,.2f} {currency} an hour, with --model exact"
        explain.print_rows([*explain.outcome_rows(really, currency), ("Best profit", best)])
