"""Each month's takings, the statements, and whether stationd has earned the owner more."""

import asyncio
import io
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import Struct

from stationd.console.pages import Page, Routes
from stationd.console.station import Station
from stationd.messages import Adjustment, Receipt
from stationd.paths import state_directory
from stationd.statement import Statement
from stationd.storage.ledger import Ledger

COMPARE_WITHIN_S = 3600


class Comparison(Struct):
    at_s: float
    sentence: str


@dataclass
class Month:
    visits: int = 0
    energy_kwh: Decimal = Decimal(0)
    amount: Decimal = Decimal(0)
    vat: Decimal = Decimal(0)
    energy_cost: Decimal = Decimal(0)

    def add(self, row: Receipt | Adjustment) -> None:
        self.visits += isinstance(row, Receipt)
        self.energy_kwh += row.energy_kwh
        self.amount += row.amount
        self.vat += row.vat
        self.energy_cost += row.energy_cost

    @property
    def margin(self) -> Decimal:
        return self.amount - self.vat - self.energy_cost


def _months(ledger: Ledger, zone: ZoneInfo) -> list[tuple[str, Month]]:
    months = defaultdict[str, Month](Month)
    for receipt in ledger.receipts():
        months[f"{receipt.closed_at.astimezone(zone):%Y-%m}"].add(receipt)
    for adjustment in ledger.adjustments():
        months[f"{adjustment.booked_at.astimezone(zone):%Y-%m}"].add(adjustment)
    return sorted(months.items(), reverse=True)


def _comparison(station: Station) -> Comparison | None:
    return station.store.fact("comparison", Comparison)


def _is_comparing(station: Station) -> bool:
    return bool(station.comparing and not station.comparing.done())


async def show(page: Page) -> web.Response:
    station, zone = page.station, ZoneInfo(page.station.settings.station.timezone)
    months = await station.read_books(lambda ledger: _months(ledger, zone))
    return page.show(
        "money", months=months, comparison=_comparison(station), is_comparing=_is_comparing(station)
    )


async def show_comparison(page: Page) -> web.Response:
    """The page asks for this alone while it waits, so that the books are not summed again."""
    return page.show(
        "comparison", comparison=_comparison(page.station), is_comparing=_is_comparing(page.station)
    )


async def _statement(page: Page) -> tuple[Statement, str]:
    try:
        month = datetime.strptime(page.text("month") + "Z", "%Y-%m%z").replace(tzinfo=None)
    except ValueError:
        raise web.HTTPNotFound from None
    settings, account = page.station.settings, page.form.get("account") or None
    return await page.station.read_books(
        lambda ledger: Statement(ledger, settings, month, account)
    ), f"{month:%Y-%m}"


async def show_month(page: Page) -> web.Response:
    statement, month = await _statement(page)
    return page.show("month", month=month, statement=statement)


async def statement_page(page: Page) -> web.Response:
    return web.Response(text=(await _statement(page))[0].page(), content_type="text/html")


async def statement_csv(page: Page) -> web.Response:
    (statement, month), text = await _statement(page), io.StringIO()
    statement.write_csv(text)
    headers = {"Content-Disposition": f'attachment; filename="statement-{month}.csv"'}
    # Without the mark at its start, Excel would not read the names as UTF-8.
    return web.Response(text="\ufeff" + text.getvalue(), content_type="text/csv", headers=headers)


async def _compare(station: Station) -> None:
    """The simulation loads the solver, so it runs as a process of its own that gives its memory back."""
    journal = state_directory(station.settings)
    replay = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "sim_harness", "replay", "-c", station.path, "--journal", journal, "--brief"),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        output, errors = await asyncio.wait_for(replay.communicate(), COMPARE_WITHIN_S)
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2] or "it ran out of memory"
        sentence = (
            output.decode().strip() if replay.returncode == 0 else f"The comparison has failed: {cause}"
        )
    except TimeoutError:
        sentence = "The comparison takes too long on this board. Run it from a backup on a faster computer."
    finally:
        if replay.returncode is None:
            replay.kill()
    station.store.put_fact("comparison", Comparison(time.time(), sentence))


async def compare(page: Page) -> web.Response:
    if not _is_comparing(page.station):
        page.station.comparing = asyncio.create_task(_compare(page.station))
    return page.go("/money")


ROUTES: Routes = {
    ("GET", "/money"): show,
    ("GET", "/money/comparison"): show_comparison,
    ("POST", "/money/compare"): compare,
    ("GET", "/month"): show_month,
    ("GET", "/statement"): statement_page,
    ("GET", "/statement.csv"): statement_csv,
}
