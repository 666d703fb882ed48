import asyncio
import csv
import sys
import time
from collections.abc import Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

import click

from stationd import reload
from stationd.cli.base import json_option, print_json, settings_option
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.statement import month_span_s
from stationd.storage.ledger import DAEMON_DOWN, Ledger, PortChange
from stationd.storage.reading import read_ledger
from stationd.uptime import NO_RECORD, STATES, seconds_by_state, working_share


def _changes(ledger: Ledger, *, is_running: bool) -> Iterator[PortChange]:
    """Yields the recorded changes of the ports, and then the daemon's outage if it is down now.

    The daemon records an outage only when it starts again.
    """
    last_s = 0.0
    for change in ledger.port_changes():
        last_s = change.at_s
        yield change
    if not is_running and (presence := ledger.presence()):
        yield PortChange(max(presence.now.wall_s, last_s), None, DAEMON_DOWN)


@click.command()
@settings_option
@click.option(
    "--month", required=True, type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="In station time."
)
@json_option
def uptime(settings: Settings, month: datetime, as_json: bool) -> None:
    """Print each port's seconds in each state, and its share in working order, as CSV."""
    from_s, to_s = month_span_s(month, ZoneInfo(settings.station.timezone))
    to_s, is_running = max(min(to_s, time.time()), from_s), asyncio.run(reload.is_daemon_running(settings))
    with read_ledger(state_directory(settings)) as ledger:
        found = seconds_by_state(_changes(ledger, is_running=is_running), from_s, to_s)
    unrecorded = dict.fromkeys(STATES, 0.0) | {NO_RECORD: to_s - from_s}
    rows = []
    for port in sorted({*found, *range(1, settings.station.ports + 1)}):
        share = working_share(spent_s := found.get(port, unrecorded))
        times = {f"{state}_s": round(each, 1) for state, each in spent_s.items()}
        rows.append({"port": port, "working_share": None if share is None else round(share, 6), **times})
    if as_json:
        print_json(rows)
    else:
        csv.writer(sys.stdout).writerows([rows[0], *(each.values() for each in rows)])
