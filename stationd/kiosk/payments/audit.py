"""Sets each visit's payment beside its bill, and beside what the provider has."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Container, Iterable
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from stationd.errors import StationError
from stationd.kiosk.payments.dues import LAPSE_WARNING_S
from stationd.kiosk.payments.provider import Provider, ProviderError, Refused, RemotePayment
from stationd.kiosk.store import KIOSK_DATABASE
from stationd.kiosk.visits import Visit
from stationd.storage.files import Corrupt, Unreadable, unpack

AT_ONCE, TRIES = 4, 4
ZERO = Decimal(0)


class Bill(NamedTuple):
    """A visit's bill as the daemon's books have it."""

    time: datetime
    number: int | None
    amount: Decimal


class Row(NamedTuple):
    id: str
    time: datetime
    number: int | None
    billed: Decimal
    state: str | None = None
    captured: Decimal | None = None
    refunded: Decimal | None = None
    provider_state: str | None = None
    provider_captured: Decimal | None = None
    provider_refunded: Decimal | None = None
    provider_id: str | None = None
    difference: str | None = None


def paid_visits(directory: Path) -> list[Visit]:
    """Reads the visits that were to be paid by card. This works while the kiosk runs."""
    if not (directory / KIOSK_DATABASE.name).exists():
        return []
    try:
        with closing(KIOSK_DATABASE.open_to_read(directory)) as connection:
            visits = (unpack(data, Visit) for (data,) in connection.execute("SELECT visit FROM visits"))
            return [each for each in visits if each.payment and (each.has_page or each.receipt)]
    except (sqlite3.Error, Corrupt, Unreadable) as error:
        raise StationError(f"cannot read {directory / KIOSK_DATABASE.name}: {error}") from None


def _difference(
    visit: Visit, bill: Bill | None, remote: RemotePayment | None, *, is_final: bool
) -> str | None:
    """Says in words how a payment differs from its bill, or gives None if all is in order.

    `is_final` comes from the daemon's books, since the kiosk may be dead.
    """
    assert visit.payment
    if remote is None:
        return "the provider does not know this payment"
    paid, billed = remote.captured - remote.refunded, bill.amount if bill else ZERO
    if remote.stage == "held" and time.time() > (remote.lapses_s or math.inf) - LAPSE_WARNING_S:
        return "the hold lapses within a day"
    if remote.stage in ("open", "busy", "held") and not is_final:
        return None
    if remote.stage in ("held", "busy"):
        return "the hold is not captured or released yet"
    if paid != billed:
        return f"the card has paid {abs(paid - billed):f} {'more' if paid > billed else 'less'} than the bill"
    if (visit.payment.captured, visit.payment.refunded) != (remote.captured, remote.refunded):
        return "the provider has other figures than the kiosk"
    return None


async def _read_from_provider(provider: Provider, visit: Visit) -> RemotePayment | None:
    """Gives None if the provider does not know the payment."""
    payment = visit.payment
    if not (payment and payment.reference):
        return RemotePayment("void")
    for tried in range(1, TRIES + 1):
        try:
            return await provider.read(payment.reference, payment.hold_id, payment.currency)
        except Refused:
            break
        except ProviderError as error:
            if tried == TRIES:
                raise StationError(f"the payments cannot be compared: {error}") from None
            await asyncio.sleep(tried / 2)
    return None


async def compared(
    provider: Provider, visits: Iterable[Visit], bills: dict[str, Bill], unsettled: Container[str]
) -> list[Row]:
    """Gives a row for each visit, and for each bill whose payment the kiosk has lost."""
    places, unnamed = asyncio.Semaphore(AT_ONCE), bills.copy()

    async def row(visit: Visit) -> Row:
        bill, payment = unnamed.pop(visit.id, None), visit.payment
        assert payment
        billed = bill or Bill(datetime.fromtimestamp(visit.asked_s, UTC), None, ZERO)
        ours = Row(visit.id, *billed, payment.state, payment.captured, payment.refunded)
        if payment.is_test and not provider.is_test:
            return ours._replace(provider_state="test")  # The live account knows no test payments.
        async with places:
            remote = await _read_from_provider(provider, visit)
        if remote:
            theirs = (
                remote.stage,
                remote.captured,
                remote.refunded,
                remote.hold_id or payment.reference,
            )
            ours = Row(*ours[:7], *theirs)
        return ours._replace(difference=_difference(visit, bill, remote, is_final=visit.id not in unsettled))

    try:
        rows = list(await asyncio.gather(*map(row, visits)))
    finally:
        await provider.close()
    problem = "the kiosk has no payment for this bill"
    rows += [Row(visit_id, *bill, difference=problem) for visit_id, bill in unnamed.items() if bill.amount]
    return sorted(rows, key=lambda each: each.time)
