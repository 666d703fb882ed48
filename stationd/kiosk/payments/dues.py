"""What a visit's card owes, and so what must be done with its payment. These rules do no I/O."""

import math
from decimal import Decimal

from stationd.kiosk.payments.provider import Standing
from stationd.kiosk.visits import OperationKind, Payment, Visit
from stationd.messages import PaymentTrouble

DAY_S = 86_400
PAY_WITHIN_S = 600
WATCH_S = 30 * DAY_S  # A refund can fail for this long, and a failure is shown for as long.
Task = tuple[OperationKind, Decimal]


def owed(visit: Visit) -> Decimal | None:
    """The bill as it now stands. None until it is final."""
    if visit.settled is None:
        has_no_bill = not (visit.is_open or visit.receipt)
        return Decimal(0) if has_no_bill else None
    return visit.settled if visit.corrected is None else visit.corrected


def chargeable(visit: Visit) -> Decimal | None:
    """A correction upwards is never charged."""
    amount = owed(visit)
    return None if amount is None else min(amount, visit.settled or Decimal(0))


def refund_due(visit: Visit, payment: Payment) -> Decimal:
    """A refund that has failed is not made again, since the card would fail again."""
    if (amount := owed(visit)) is None:
        return Decimal(0)
    tried = payment.refunded + payment.unrefundable + payment.refused
    return max(payment.captured - tried - max(amount, Decimal(0)), Decimal(0))


def is_too_small(visit: Visit, payment: Payment) -> bool:
    return 0 < (chargeable(visit) or 0) <= payment.too_small


def awaits_waiver(visit: Visit, payment: Payment) -> bool:
    is_booked = any(each.kind == "waiver" for each in visit.adjustments.values())
    return is_too_small(visit, payment) and not (is_booked or visit.is_unbooked)


def task(visit: Visit, payment: Payment, standing: Standing) -> Task | None:
    amount = chargeable(visit)
    if standing.stage == "open" and visit.is_ending:
        return "expire", Decimal(0)
    if standing.stage == "held" and amount is not None:
        is_charged = amount > 0 and not is_too_small(visit, payment)
        return ("capture", min(amount, standing.held)) if is_charged else ("release", Decimal(0))
    if standing.stage == "captured" and (refund := refund_due(visit, payment)):
        return "refund", refund
    return None


def trouble(visit: Visit, payment: Payment, now_s: float, *, is_held_up: bool) -> PaymentTrouble | None:
    """Only what is no longer tried counts as failed, since the owner then settles it by hand."""
    amount = owed(visit)
    if payment.state == "failed":
        return "capture_failed"
    if payment.state == "held" and now_s >= (payment.lapses_s or math.inf) - DAY_S:
        return "hold_lapsing"
    if is_held_up and amount is not None and (payment.state == "held" or refund_due(visit, payment)):
        return "delayed"
    is_overpaid = amount is not None and payment.captured - payment.refunded > amount
    return "refund_failed" if is_overpaid and (payment.unrefundable or payment.refused) else None
