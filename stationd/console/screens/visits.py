"""Finding a visit, explaining its bill, and correcting it."""

import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aiohttp import web

from stationd.console.pages import Page, Routes, link
from stationd.console.station import Status
from stationd.messages import MAX_REASON, Adjustment, Receipt
from stationd.setup.fields import WrongAnswer, read_number
from stationd.storage.ledger import Ledger

ROWS = 100


class Bill(NamedTuple):
    receipt: Receipt
    adjustments: list[Adjustment]

    @property
    def energy_kwh(self) -> Decimal:
        return sum((each.energy_kwh for each in self.adjustments), self.receipt.energy_kwh)

    @property
    def idle_fee(self) -> Decimal:
        return sum((each.amount for each in self.adjustments if each.kind == "idle_fee"), Decimal(0))

    @property
    def total(self) -> Decimal:
        return sum((each.amount for each in self.adjustments), self.receipt.amount)


def _open_visits(status: Status | None) -> dict[str, str]:
    """Where each one is, by its id."""
    if not status:
        return {}
    at_ports = {each["id"]: f"at port {each['port']}" for each in status["ports"] if each["id"]}
    return at_ports | {each["id"]: "in the queue" for each in status["queue"]}


def _day_span_s(page: Page) -> tuple[float, float]:
    try:
        zone = ZoneInfo(page.station.settings.station.timezone)
        start = datetime.combine(date.fromisoformat(page.text("day")), time(), zone)
        return start.timestamp(), (start + timedelta(days=1)).timestamp()
    except (ValueError, OverflowError):
        if page.text("day"):
            page.errors["day"] = "Write the day as 2026-11-30."
        return -math.inf, math.inf


def _sought_corrections(ledger: Ledger, words: list[str]) -> dict[tuple[str, datetime], str]:
    """The numbers of corrections that are among the words, by the id and the arrival of their visit."""
    adjustments = ledger.adjustments() if any(map(str.isdigit, words)) else ()
    return {(each.id, each.arrived_at): str(each.number) for each in adjustments if str(each.number) in words}


def _matches(receipt: Receipt, words: list[str], corrections: dict[tuple[str, datetime], str]) -> bool:
    text = f"{receipt.id} {receipt.account or ''} {receipt.outcome} {'estimated' * receipt.estimated}"
    figures = str(receipt.number), f"{receipt.amount:.2f}", corrections.get((receipt.id, receipt.arrived_at))
    return all(each in text.casefold() or each.replace(",", ".") in figures for each in words)


async def show(page: Page) -> web.Response:
    words, span_s = page.text("search").casefold().split(), _day_span_s(page)

    def search(ledger: Ledger) -> list[Bill]:
        corrections = _sought_corrections(ledger, words)
        receipts = ledger.newest_receipts(*span_s)
        found = islice((each for each in receipts if _matches(each, words, corrections)), ROWS + 1)
        return [Bill(each, ledger.adjustments_to(each)) for each in found]

    bills, open_visits = await page.station.read_books(search), _open_visits(await page.station.status())
    return page.show("visits", bills=bills[:ROWS], has_more=len(bills) > ROWS, open_visits=open_visits)


async def _bill(page: Page) -> tuple[Bill | None, bool]:
    """And whether it is the latest under its id, which is the only one that can be corrected."""
    visit_id = page.form.get("id", "")
    try:
        arrived_at = datetime.fromisoformat(page.text("arrived"))
    except ValueError:
        arrived_at = None

    def read(ledger: Ledger) -> tuple[Bill | None, bool]:
        receipt = ledger.receipt(visit_id, arrived_at)
        bill = Bill(receipt, ledger.adjustments_to(receipt)) if receipt else None
        return bill, receipt == ledger.receipt(visit_id)

    return await page.station.read_books(read)


async def show_one(page: Page) -> web.Response:
    visit_id, (bill, is_latest) = page.form.get("id", ""), await _bill(page)
    place = None if page.text("arrived") else _open_visits(await page.station.status()).get(visit_id)
    if not (bill or place):
        raise web.HTTPNotFound
    return page.show("visit", visit_id=visit_id, bill=bill, is_latest=is_latest, place=place)


def _wanted_amounts(page: Page, bill: Bill) -> dict[str, Decimal]:
    """Only what the owner has typed anew is changed, so a fee that was booked meanwhile stays."""
    if page.request.path == "/visit/refund":
        return {"energy_kwh": Decimal(0)} | ({"idle_fee": Decimal(0)} if bill.idle_fee else {})
    wanted = {}
    for name in ("energy_kwh", "idle_fee"):
        if page.text(name) != page.text(f"was_{name}"):
            wanted[name] = read_number(name, page.text(name))
            if not 0 <= wanted[name] < 1_000_000:
                raise WrongAnswer(name, "Enter all that should be billed, and not the difference.")
    if not wanted:
        raise WrongAnswer("energy_kwh", "Change the energy or the idle fee.")
    return wanted


async def correct(page: Page) -> web.Response:
    bill, is_latest = await _bill(page)
    if not (bill and is_latest):
        raise web.HTTPNotFound
    reason_name = "refund_reason" if page.request.path == "/visit/refund" else "reason"
    try:
        wanted = _wanted_amounts(page, bill)
        if not 0 < len(reason := page.text(reason_name)) <= MAX_REASON:
            raise WrongAnswer(reason_name, "Give a short reason. It goes into the books.")
    except WrongAnswer as wrong:
        page.errors[wrong.name] = str(wrong)
        return await show_one(page)
    notices = [
        await page.command(command="adjust", id=bill.receipt.id, reason=reason, **{name: float(amount)})
        for name, amount in wanted.items()
    ]
    return page.go(link("/visit", id=bill.receipt.id), "; ".join(notices))


async def end(page: Page) -> web.Response:
    visit_id = page.form.get("id", "")
    return page.go(link("/visit", id=visit_id), await page.command(command="close", id=visit_id))


ROUTES: Routes = {
    ("GET", "/visits"): show,
    ("GET", "/visit"): show_one,
    ("POST", "/visit/correct"): correct,
    ("POST", "/visit/refund"): correct,
    ("POST", "/visit/end"): end,
}
