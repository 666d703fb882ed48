import csv
import math
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import click

from stationd.cells import cell
from stationd.cli.base import json_option, settings_option
from stationd.errors import SettingsError
from stationd.messages import Adjustment, Receipt, encode
from stationd.paths import state_directory
from stationd.settings import Settings


def _unix_s(flag: str, text: str | None, zone: str, default_s: float) -> float:
    """Reads a flag's ISO 8601 time as a Unix time. A time without an offset is taken to be in `zone`."""
    try:
        if text is None:
            return default_s
        time = datetime.fromisoformat(text)
        return (time if time.tzinfo else time.replace(tzinfo=ZoneInfo(zone))).timestamp()
    except ValueError:
        raise SettingsError(
            f"{flag} {text!r} is no time; write 2026-03-01 or 2026-03-01T08:00+02:00"
        ) from None


@click.command()
@settings_option
@click.option("--from", "start", metavar="TIME", help="Visits closed at or after this ISO 8601 date or time.")
@click.option("--to", "end", metavar="TIME", help="Visits closed before it. Without an offset: station time.")
@click.option("--adjustments", is_flag=True, help="List the adjustments booked in that time instead.")
@json_option
def ledger(settings: Settings, start: str | None, end: str | None, adjustments: bool, as_json: bool) -> None:
    """Print the receipts, as CSV or JSON. Works while the daemon runs."""
    from stationd.storage.reading import read_ledger

    from_s = _unix_s("--from", start, settings.station.timezone, -math.inf)
    to_s = _unix_s("--to", end, settings.station.timezone, math.inf)
    if to_s < from_s:
        raise SettingsError("--to is before --from")
    with read_ledger(state_directory(settings)) as store:
        rows = store.adjustments(from_s, to_s) if adjustments else store.receipts(from_s, to_s)
        if as_json:
            # The JSON is written row by row, since years of receipts may not fit in a board's memory.
            sys.stdout.buffer.write(b"[")
            sys.stdout.buffer.writelines(b",\n" * bool(n) + encode(each) for n, each in enumerate(rows))
            sys.stdout.buffer.write(b"]\n")
        else:
            writer = csv.writer(sys.stdout)
            names = (Adjustment if adjustments else Receipt).__struct_fields__
            # A cell would not keep signed readings whole.
            columns = [name for name in names if name != "signed_readings"]
            writer.writerow(columns)
            writer.writerows([cell(getattr(row, name)) for name in columns] for row in rows)
