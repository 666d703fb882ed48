import csv
import sys
import time
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import click

from stationd.cells import cell
from stationd.cli.base import json_option, print_json, settings_option
from stationd.errors import SettingsError, StationError
from stationd.paths import directory_of, state_directory
from stationd.settings import Settings


@click.command()
@settings_option
@click.option(
    "--month", type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="Only the visits that began in it."
)
@json_option
def payments(settings: Settings, month: datetime | None, as_json: bool) -> None:
    """Compare guests' payments with their bills and with the provider's, as CSV. Exits 1 if any differ."""
    import asyncio

    from stationd.kiosk.payments.audit import Bill, Row, compared, paid_visits
    from stationd.kiosk.payments.connect import connect
    from stationd.kiosk.service import VISIT_PREFIX
    from stationd.kiosk.store import KEEP_CLOSED_S
    from stationd.statement import month_span_s
    from stationd.storage.reading import read_store
    from stationd.storage.state_table import read_state

    if not (provider := connect(settings)):
        raise SettingsError("the settings have no section `payment`, so guests do not pay here")
    directory, zone = state_directory(settings), ZoneInfo(settings.station.timezone)
    from_s, to_s = month_span_s(month, zone) if month else (0, float("inf"))
    known = {each.id: each for each in paid_visits(directory_of(settings, "kiosk"))}
    bills = {}
    with read_store(directory, converted=True) as store:
        state = read_state(store.connection)
        unsettled = {*state.visits, *(each.id for each in state.idle.values())} if state else set()
        for receipt in store.receipts(from_s):
            began_s = known[receipt.id].asked_s if receipt.id in known else receipt.arrived_at.timestamp()
            is_guests = receipt.max_amount is not None and receipt.id.startswith(VISIT_PREFIX)
            # The kiosk forgets old visits, so only a recent guest's bill is sure to have a visit there.
            is_expected = is_guests and began_s > time.time() - KEEP_CLOSED_S
            if from_s <= began_s < to_s and (receipt.id in known or is_expected):
                amount = sum((each.amount for each in store.adjustments_to(receipt)), Decimal(receipt.amount))
                bills[receipt.id] = Bill(receipt.closed_at, receipt.number, amount)
    visits = [each for each in known.values() if from_s <= each.asked_s < to_s]
    rows = asyncio.run(compared(provider, visits, bills, unsettled))
    rows = [each._replace(time=each.time.astimezone(zone).replace(microsecond=0)) for each in rows]
    if as_json:
        print_json([each._asdict() for each in rows])
    else:
        csv.writer(sys.stdout).writerows([Row._fields, *(map(cell, each) for each in rows)])
    if differing := sum(bool(each.difference) for each in rows):
        raise StationError(f"{differing} of {len(rows)} payments differ; the last column says how")
