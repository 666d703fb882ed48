"""A closed visit's receipt as a simplified VAT invoice. The screen, the saved file and the print share it."""

from collections.abc import Iterator
from decimal import Decimal

from stationd.kiosk.sentences import Sentence, Value, date, money, number, rate, sentence, text
from stationd.kiosk.visits import Receipt, Visit
from stationd.settings import Settings

Line = tuple[Sentence, Sentence]
KINDS = ("energy", "idle_fee", "cap", "waiver")


def _line(key: str, value: Value) -> Line:
    return sentence(key), sentence("value", value=value)


def _heading(settings: Settings, visit: Visit, receipt: Receipt) -> Iterator[Line]:
    seller = visit.seller
    facts = {
        "receipt.seller": seller and seller.name,
        "receipt.address": seller and seller.address,
        "receipt.vat_id": seller and seller.vat_id,
        "receipt.number": receipt.number,
        "receipt.station": settings.station.id,
        "receipt.id": receipt.id,
        "receipt.account": receipt.account,
        "receipt.port": receipt.port,
    }
    yield from (_line(key, text(fact)) for key, fact in facts.items() if fact)
    yield _line("receipt.time", date(receipt.closed_at, settings.station.timezone))


def _items(settings: Settings, visit: Visit, receipt: Receipt) -> Iterator[Line]:
    yield sentence("receipt.supplied"), sentence("receipt.electricity")
    yield sentence("receipt.energy"), sentence("kwh", energy=number(visit.total("energy_kwh"), 3))
    yield _line("receipt.price", rate(receipt.price_per_kwh, receipt.currency))
    if visit.adjustments:
        yield _line("kind.visit", money(receipt.amount, receipt.currency))
    for each in sorted(visit.adjustments.values(), key=lambda each: (each.number or 0, each.booked_at)):
        label, amount = sentence(f"kind.{each.kind if each.kind in KINDS else 'energy'}"), each.amount
        if each.number:
            booked = date(each.booked_at, settings.station.timezone)
            label = sentence(
                "receipt.numbered", item=("sentences", [label]), number=text(each.number), time=booked
            )
        yield label, sentence("value", value=money(amount, receipt.currency))


def _sums(visit: Visit, receipt: Receipt) -> Iterator[Line]:
    amount, vat, currency = visit.total("amount"), visit.total("vat"), receipt.currency
    yield _line("receipt.total", money(amount, currency))
    if receipt.vat_percent is not None and (receipt.vat_percent or (visit.seller and visit.seller.vat_id)):
        yield sentence("receipt.vat_rate"), sentence("percent", number=number(receipt.vat_percent, 3))
    if vat or receipt.vat:
        yield _line("receipt.vat", money(vat, currency))
        yield _line("receipt.net", money(amount - vat, currency))
    payment = visit.payment
    paid = {"receipt.paid": payment.captured, "receipt.refunded": payment.refunded} if payment else {}
    if payment and payment.state in ("paid", "released", "failed"):
        paid["receipt.not_charged"] = amount - payment.captured + payment.refunded
    yield from (_line(key, money(each, currency)) for key, each in paid.items() if each > Decimal(0))


def invoice_lines(settings: Settings, visit: Visit) -> list[Line]:
    """Gives each line's label and value, or nothing if the visit has no bill."""
    if not (receipt := visit.receipt) or not (receipt.energy_kwh or visit.adjustments):
        return []
    return [*_heading(settings, visit, receipt), *_items(settings, visit, receipt), *_sums(visit, receipt)]
