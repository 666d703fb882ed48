import sys
from datetime import datetime
from pathlib import Path

import click

from stationd.cli.base import json_option, print_json, settings_option
from stationd.paths import state_directory
from stationd.settings import Settings


@click.command()
@settings_option
@click.option(
    "--month", required=True, type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="In station time."
)
@click.option("--account", metavar="NAME", help="Only this one.")
@click.option("--html", "page", metavar="FILE", type=Path, help="Also write it there, as a page to print.")
@json_option
def statement(
    settings: Settings, month: datetime, account: str | None, page: Path | None, as_json: bool
) -> None:
    """Print each account's bills and total, and the site's totals, as CSV. Works while the daemon runs."""
    from stationd.statement import Statement
    from stationd.storage.reading import read_ledger

    with read_ledger(state_directory(settings)) as ledger:
        found = Statement(ledger, settings, month, account)
    if account is not None and not found.by_account:
        click.echo(f"warning: nothing was billed to {account!r} in {month:%Y-%m}", err=True)
    if page:
        page.write_text(found.page(), encoding="utf-8")
    if as_json:
        print_json([line._asdict() for line in found.lines])
    else:
        found.write_csv(sys.stdout)
