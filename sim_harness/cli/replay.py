from pathlib import Path
from typing import Any, get_args

import click

from sim_harness.replay.request import Request
from sim_harness.sessions.options import log_options
from stationd.cli.base import json_option, settings_option
from stationd.readers.flags import times_option
from stationd.settings import Settings
from stationd.settings.rules import Policy

_DAYS = click.FloatRange(0, 3660, min_open=True)


@click.command()
@settings_option
@click.option("--sessions", type=Path, metavar="LOG", help="Replay the arrivals of a charging log.")
@click.option("--journal", type=Path, metavar="DIR", help="Replay a daemon's state directory.")
@click.option("--days", type=_DAYS, metavar="N", help="Replay N days of Poisson traffic.")
@click.option("--prices", metavar="FILE", help="Market prices; without them, the schedule or the fallback.")
@click.option("--align-prices", is_flag=True, help="Move the first price to the replay's first midnight.")
@click.option("--unit", metavar="UNIT", help="The unit of the prices, such as EUR/MWh or c/kWh.")
@click.option("--area", metavar="AREA", help="The prices' bidding zone or column, if there are several.")
@times_option
@click.option(
    "--overlay", type=click.IntRange(1), metavar="K", help="Lay K spans of the log over each other."
)
@click.option(
    "--stays", type=click.Choice(["exact", "stated"]),
    help="The log's cars keep their ports until they left. Their drivers state that time truly (exact), "
    "or state the log's ready_by and asked_kwh (stated).",
)  # fmt: skip
@click.option(
    "--policy", "policies", multiple=True, type=click.Choice([*get_args(Policy), "current", "flat"]),
    help="Run only this policy. Repeat it for more.",
)  # fmt: skip
@click.option(
    "--world", type=Path, metavar="FILE", help="Settings that say how drivers and chargers really are."
)
@click.option(
    "--skip-days",
    default=0.0,
    type=click.FloatRange(0),
    metavar="N",
    help="Leave a warm-up out of the totals.",
)
@click.option("--max-days", type=_DAYS, metavar="N", help="Stop after N days.")
@click.option(
    "--seed", default=0, type=click.IntRange(0), metavar="N", help="Of the traffic, and of who stays away."
)
@click.option("--broker", metavar="HOST:PORT", help="Send every message through this MQTT broker.")
@click.option(
    "--state", type=Path, metavar="DIR", help="Keep the first policy's database in this new folder."
)
@click.option("--report", type=Path, metavar="FILE.html", help="Write the answer as one self-contained page.")
@click.option("--brief", is_flag=True, help="With --journal: say only whether it earned you more.")
@log_options
@json_option
def replay(settings: Settings, as_json: bool, brief: bool, **flags: Any) -> None:
    """Say what a station would have earned, from its log, its journal or random traffic.

    Each policy runs in the real controller, among the same drivers. Two baselines admit everyone: current at
    your observed price, and flat at the single price that is best in hindsight. A journal with the daemon's
    own settings gives what did happen.
    """
    request = Request(**flags)
    from sim_harness.replay import command

    if brief:
        click.echo(command.brief_answer(settings, request))
    else:
        command.replay(settings, request, as_json)
