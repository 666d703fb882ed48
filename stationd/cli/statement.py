import csv
import sys
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import click

from stationd.cli.base import json_option, print_json, settings_option
from stationd.cli.cells import cell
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
    from stationd.kiosk.words import read_words
    from stationd.statement import Line, site_totals, statement_page, statements
    from stationd.storage.reading import read_store

    with read_store(state_directory(settings)) as store:
        found = statements(store, month, ZoneInfo(settings.station.timezone))
    if account is not None:
        found = {account: found[account]} if account in found else {}
        if not found:
            click.echo(f"warning: nothing was billed to {account!r} in {month:%Y-%m}", err=True)
    totals = site_totals(found) if account is None else []
    if page:
        words = read_words(settings.kiosk.words_file)
        sheets = [(name or words["statement.no_account"], lines) for name, lines in found.items()]
        sheets += [(words["statement.site"], totals)] if totals else []
        page.write_text(statement_page(sheets, settings, month, words), encoding="utf-8")
    lines = [line for each in (*found.values(), totals) for line in each]
    if as_json:
        print_json([line._asdict() for line in lines])
    else:
        csv.writer(sys.stdout).writerows([Line._fields, *(map(cell, line) for line in lines)])
