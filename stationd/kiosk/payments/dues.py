"""What a visit's card owes, and so what must be done with its payment. These rules do no I/O."""

import math
from decimal import Decimal

from stationd.kiosk.payments.provider import RemotePayment
from stationd.kiosk.visits import OperationKind, Payment, Visit
from stationd.messages import PaymentTrouble

LAPSE_WARNING_S = 86_400  # The owner is warned this long before a hold lapses.
PAY_WITHIN_S = 600
WATCH_S = 30 * 86_400  # A refund can fail for this long, and a failure is shown for as long.
Task = tuple[OperationKind, Decimal]


def owed(visit: Visit) -> Decimal | None:
    """The bill with all corrections, or None until it is final."""
    if visit.settled is None:
        has_no_bill = not (visit.is_open or visit.receipt)
        return Decimal(0) if has_no_bill else None
    return visit.settled if visit.corrected is None else visit.corrected


def chargeable(visit: Visit) -> Decimal | None:
    """What may be captured, or None until the bill is final. A correction upwards is never charged."""
    amount = owed(visit)
    return None if amount is None else min(amount, visit.settled or Decimal(0))


def refund_due(visit: Visit, payment: Payment) -> Decimal:
    """The amount still to refund. A failed refund is not made again, since the card would fail again."""
    if (amount := owed(visit)) is None:
        return Decimal(0)
    tried = payment.refunded + payment.unrefundable + payment.refused
    return max(payment.captured - tried - max(amount, Decimal(0)), Decimal(0))


def is_too_small(visit: Visit, payment: Payment) -> bool:
    return 0 < (chargeable(visit) or 0) <= payment.too_small


def awaits_waiver(visit: Visit, payment: Payment) -> bool:
    """Whether the bill is too small to charge, and the daemon has yet to take it off the books."""
    is_booked = any(each.kind == "waiver" for each in visit.adjustments.values())
    return is_too_small(visit, payment) and not (is_booked or visit.is_unbooked)


def task(visit: Visit, payment: Payment, remote: RemotePayment) -> Task | None:
    """The write that the provider should get next, with its amount, or None."""
    amount = chargeable(visit)
    if remote.stage == "open" and visit.is_ending:
        return "expire", Decimal(0)
    if remote.stage == "held" and amount is not None:
        is_charged = amount > 0 and not is_too_small(visit, payment)
        return ("capture", min(amount, remote.held)) if is_charged else ("release", Decimal(0))
    if remote.stage == "captured" and (refund := refund_due(visit, payment)):
        return "refund", refund
    return None


def trouble(visit: Visit, payment: Payment, now_s: float, *, is_held_up: bool) -> PaymentTrouble | None:
    """The problem to show the owner, if any.

    Only what is no longer tried counts as failed, since the owner then settles it by hand.
    """
    amount = owed(visit)
    if payment.state == "failed":
        return "capture_failed"
    if payment.state == "held" and now_s >= (payment.lapses_s or math.inf) - LAPSE_WARNING_S:
        return "hold_lapsing"
    if is_held_up and amount is not None and (payment.state == "held" or refund_due(visit, payment)):
        return "delayed"
    is_overpaid = amount is not None and payment.captured - payment.refunded > amount
    return "refund_failed" if is_overpaid and (payment.unrefundable or payment.refused) else None
