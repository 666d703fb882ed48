"""What each account owes for a month: the receipts closed in it, and the adjustments booked in it."""

import csv
from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from html import escape
from typing import NamedTuple, TextIO
from zoneinfo import ZoneInfo

from msgspec.structs import astuple

from stationd.cells import cell
from stationd.errors import SettingsError
from stationd.kiosk.paper import page
from stationd.kiosk.words import Words, read_words, say
from stationd.messages import Adjustment, Receipt
from stationd.settings import Settings
from stationd.storage.ledger import Ledger


class Line(NamedTuple):
    account: str | None
    kind: str  # The kind is "visit", an adjustment's kind, "total" or "site_total".
    time: datetime | None
    id: str | None
    energy_kwh: Decimal
    price_per_kwh: Decimal | None
    amount: Decimal
    vat: Decimal
    currency: str
    estimated: bool | None = None
    net: Decimal | None = None
    vat_percent: Decimal | None = None
    number: int | None = None
    by_card: bool | None = None  # The bill was to be paid by card. `stationd payments` says whether it was.


def _line(account: str | None, kind: str, time: datetime, row: Receipt | Adjustment) -> Line:
    price_per_kwh = row.price_per_kwh if row.energy_kwh else None
    money = row.amount, row.vat, row.currency
    estimated = row.estimated if isinstance(row, Receipt) else None
    line = Line(
        account, kind, time.replace(microsecond=0), row.id, row.energy_kwh, price_per_kwh, *money, estimated
    )
    return line._replace(net=row.amount - row.vat, vat_percent=row.vat_percent, number=row.number)


def _total(lines: list[Line]) -> Line:
    energy_kwh, amount, vat = (
        sum((getattr(each, name) for each in lines), Decimal(0)) for name in ("energy_kwh", "amount", "vat")
    )
    account, currency = lines[0].account, lines[0].currency
    return Line(account, "total", None, None, energy_kwh, None, amount, vat, currency, net=amount - vat)


def site_totals(found: dict[str | None, list[Line]]) -> list[Line]:
    """Returns one total for each VAT rate, as a tax return needs. Old receipts have None as their rate."""
    by_rate: defaultdict[Decimal | None, list[Line]] = defaultdict(list)
    for line in (each for lines in found.values() for each in lines if each.kind != "total"):
        by_rate[line.vat_percent].append(line)
    return [
        _total(lines)._replace(account=None, kind="site_total", vat_percent=vat_percent)
        for vat_percent, lines in sorted(by_rate.items(), key=lambda item: item[0] or 0)
    ]


def statements(ledger: Ledger, month: datetime, zone: ZoneInfo) -> dict[str | None, list[Line]]:
    """Returns each account's lines for the month, ending with its total.

    Accounts are sorted by name, and the visits that have no account come last, under None.
    """
    span_s = month_span_s(month, zone)
    found: defaultdict[str | None, list[Line]] = defaultdict(list)
    for receipt in ledger.receipts(*span_s):
        account = receipt.account or None
        line = _line(account, "visit", receipt.closed_at, receipt)
        found[account].append(line._replace(by_card=receipt.max_amount is not None))
    for each in ledger.adjustments(*span_s):
        adjusted = ledger.receipt(each.id, each.arrived_at)
        account = (adjusted and adjusted.account) or None
        found[account].append(_line(account, each.kind, each.booked_at, each))
    for lines in found.values():
        lines.sort(key=lambda line: line.time or month)
        lines[:] = [line._replace(time=line.time and line.time.astimezone(zone)) for line in lines]
        lines.append(_total(lines))
    return dict(sorted(found.items(), key=lambda item: (item[0] is None, (item[0] or "").casefold())))


def _item(line: Line, words: Words) -> str:
    """Returns the text that says what a line is for, in the reader's language."""
    if line.kind == "site_total" and line.vat_percent is not None:
        return f"{words['receipt.vat_rate']} {say(words, 'percent', number=f'{float(line.vat_percent):g}')}"
    if line.kind in ("total", "site_total"):
        return words["receipt.total"]
    is_empty = line.kind == "visit" and not line.energy_kwh
    item = words["statement.no_charge"] if is_empty else words.get(f"kind.{line.kind}", line.kind)
    marks = [words["statement.estimated"]] * bool(line.estimated)
    marks += [words["statement.by_card"]] * bool(line.by_card and line.amount)
    return f"{item} ({', '.join(marks)})" if marks else item


def _row(line: Line, words: Words) -> str:
    cells = [
        f"{line.time:%Y-%m-%d %H:%M}" if line.time else "",
        line.id or "",
        str(line.number or ""),
        _item(line, words),
        f"{line.energy_kwh:.3f}" if line.energy_kwh or not line.time else "",
        # Adding 0 * amount gives the price at least the amount's decimals: 0.50, not 0.5.
        "" if line.price_per_kwh is None else f"{line.price_per_kwh + 0 * line.amount:f}",
        f"{line.amount - line.vat:f}",
        f"{line.vat.quantize(line.amount):f}"
        + (f" ({float(line.vat_percent):g}%)" if line.vat_percent else ""),
        f"{line.amount:f}",
    ]
    opening = "<tr>" if line.time else '<tr class="total">'
    return f"{opening}{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>\n"


def statement_page(
    sheets: list[tuple[str, list[Line]]], settings: Settings, month: datetime, words: Words
) -> str:
    """Returns a printable HTML page, with a section for each (heading, lines) in `sheets`."""
    title = f"{settings.station.title}: {say(words, 'statement.heading', month=f'{month:%Y-%m}')}"
    keys = [
        "receipt.time",
        "receipt.id",
        "receipt.number",
        "statement.item",
        "statement.kwh",
        "receipt.price",
    ]
    keys += ["receipt.net", "receipt.vat", "receipt.amount"]
    head = "".join(f'<th scope="col">{escape(words[key])}</th>' for key in keys)
    seller = f"<p>{escape(', '.join(filter(None, astuple(settings.seller))))}</p>" if settings.seller else ""
    sections = [
        f"<section><h1>{escape(heading)}</h1>{seller}<p>{escape(title)}. "
        f"{escape(say(words, 'statement.currency', currency=lines[0].currency))}</p>\n"
        f"<table><thead><tr>{head}</tr></thead>\n"
        f"{''.join(_row(line, words) for line in lines)}</table></section>\n"
        for heading, lines in sheets
    ]
    return page(
        words, title, sections or [f"<h1>{escape(title)}</h1><p>{escape(words['statement.empty'])}</p>"]
    )


def month_span_s(month: datetime, zone: ZoneInfo) -> tuple[float, float]:
    """Returns the Unix times at which this month and the next begin."""
    if not 1970 <= month.year < 9999:
        raise SettingsError("--month is out of range; write it as 2026-11")
    start = month.replace(tzinfo=zone)
    end = start.replace(year=start.year + start.month // 12, month=start.month % 12 + 1)
    return start.timestamp(), end.timestamp()


class Statement:
    """A month's statement for one account, or for all accounts together with the site's totals."""

    def __init__(self, ledger: Ledger, settings: Settings, month: datetime, account: str | None) -> None:
        self._settings, self._month = settings, month
        found = statements(ledger, month, ZoneInfo(settings.station.timezone))
        self.by_account = {name: lines for name, lines in found.items() if account in (None, name)}
        self.totals = site_totals(found) if account is None else []

    @property
    def lines(self) -> list[Line]:
        return [line for each in (*self.by_account.values(), self.totals) for line in each]

    def write_csv(self, file: TextIO) -> None:
        csv.writer(file).writerows([Line._fields, *(map(cell, line) for line in self.lines)])

    def page(self) -> str:
        words = read_words(self._settings.kiosk.words_file)
        sheets = [(name or words["statement.no_account"], lines) for name, lines in self.by_account.items()]
        sheets += [(words["statement.site"], self.totals)] if self.totals else []
        return statement_page(sheets, self._settings, self._month, words)
