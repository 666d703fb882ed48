"""What each account owes for a month: the receipts closed in it, and the adjustments booked in it."""

from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from html import escape
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stationd.kiosk.paper import page
from stationd.kiosk.words import Words, say
from stationd.messages import Adjustment, Receipt
from stationd.storage.store import Store


class Line(NamedTuple):
    account: str | None
    kind: str  # visit, an adjustment's kind, or total
    time: datetime | None
    id: str | None
    energy_kwh: Decimal
    price_per_kwh: Decimal | None
    amount: Decimal
    vat: Decimal
    currency: str
    estimated: bool | None = None


def _line(account: str | None, kind: str, time: datetime, row: Receipt | Adjustment) -> Line:
    price_per_kwh = row.price_per_kwh if row.energy_kwh else None
    money = row.amount, row.vat, row.currency
    estimated = row.estimated if isinstance(row, Receipt) else None
    return Line(
        account, kind, time.replace(microsecond=0), row.id, row.energy_kwh, price_per_kwh, *money, estimated
    )


def _total(lines: list[Line]) -> Line:
    energy_kwh, amount, vat = (
        sum((getattr(each, name) for each in lines), Decimal(0)) for name in ("energy_kwh", "amount", "vat")
    )
    return Line(lines[0].account, "total", None, None, energy_kwh, None, amount, vat, lines[0].currency)


def statements(store: Store, month: datetime, zone: ZoneInfo) -> dict[str | None, list[Line]]:
    """By name, with the visits that have no account last. Each ends with its total."""
    start = month.replace(tzinfo=zone)
    end = start.replace(year=start.year + start.month // 12, month=start.month % 12 + 1)
    found: defaultdict[str | None, list[Line]] = defaultdict(list)
    for receipt in store.receipts(start.timestamp(), end.timestamp()):
        account = receipt.account or None
        found[account].append(_line(account, "visit", receipt.closed_at, receipt))
    for each in store.adjustments(start.timestamp(), end.timestamp()):
        adjusted = store.receipt(each.id, each.arrived_at)
        account = (adjusted and adjusted.account) or None
        found[account].append(_line(account, each.kind, each.booked_at, each))
    for lines in found.values():
        lines.sort(key=lambda line: line.time or start)
        lines[:] = [line._replace(time=line.time and line.time.astimezone(zone)) for line in lines]
        lines.append(_total(lines))
    return dict(sorted(found.items(), key=lambda item: (item[0] is None, (item[0] or "").casefold())))


def statement_page(found: dict[str | None, list[Line]], station: str, month: datetime, words: Words) -> str:
    title = f"{station}: {say(words, 'statement.heading', month=f'{month:%Y-%m}')}"
    keys = "receipt.time receipt.id statement.item statement.kwh receipt.price receipt.vat receipt.amount"
    head = "".join(f'<th scope="col">{escape(words[key])}</th>' for key in keys.split())

    def row(line: Line) -> str:
        item = words["receipt.total"] if line.kind == "total" else words.get(f"kind.{line.kind}", line.kind)
        cells = [
            f"{line.time:%Y-%m-%d %H:%M}" if line.time else "",
            line.id or "",
            f"{item} ({words['statement.estimated']})" if line.estimated else item,
            f"{line.energy_kwh:.3f}",
            ""
            if line.price_per_kwh is None
            else f"{line.price_per_kwh + 0 * line.amount:f}",  # 0.50, not 0.5
            f"{line.vat.quantize(line.amount):f}",
            f"{line.amount:f}",
        ]
        opening = '<tr class="total">' if line.kind == "total" else "<tr>"
        return f"{opening}{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>\n"

    sections = [
        f"<section><h1>{escape(account or words['statement.no_account'])}</h1><p>{escape(title)}. "
        f"{escape(say(words, 'statement.currency', currency=lines[0].currency))}</p>\n"
        f"<table><thead><tr>{head}</tr></thead>\n{''.join(map(row, lines))}</table></section>\n"
        for account, lines in found.items()
    ]
    return page(
        words, title, sections or [f"<h1>{escape(title)}</h1><p>{escape(words['statement.empty'])}</p>"]
    )
