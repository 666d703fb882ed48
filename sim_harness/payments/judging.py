"""Judges each visit by what its driver's card has paid, as the provider's books have it."""

from collections import Counter
from collections.abc import Container
from decimal import Decimal

from sim_harness.payments.books import Books, Session
from stationd.messages import Adjustment, Receipt


def _cents(amount: Decimal) -> int:
    return int(100 * amount)


def judge_payments(
    books: Books,
    receipts: list[Receipt],
    adjustments: list[Adjustment],
    alerted: Container[tuple[str, str | None]],
) -> tuple[list[str], Counter[str]]:
    """Gives the violations, and counts. A card that differs from its bill is counted under its cause."""
    problems, counts = list[str](), Counter[str]()
    sessions = [books.session(name) for name in books.sessions]
    problems += [
        f"a hold is left behind: {each.visit_id}"
        for each in sessions
        if each.intent_status == "requires_capture"
    ]
    for receipt in (each for each in receipts if each.max_amount is not None):
        holds = [each for each in sessions if each.visit_id == receipt.id and each.status == "complete"]
        own = [each for each in adjustments if each.id == receipt.id]
        billed, paid = _cents(receipt.amount + sum(each.amount for each in own)), sum(map(books.paid, holds))
        counts.update(card_visits=1, holds=len(holds), captures=sum(bool(each.captured) for each in holds))
        counts.update(refunds=sum(len(each.refunds) for each in holds))
        counts.update(f"{each.kind}_adjustments" for each in own if each.kind in ("cap", "waiver"))
        if len(holds) > 1:
            problems.append(f"a visit has one hold: {receipt.id}")
        if not 0 <= billed <= _cents(receipt.max_amount or Decimal(0)):
            problems.append(f"a bill stays within its hold: {receipt.id}")
        settled = receipt.amount + sum(each.amount for each in own if not each.after_settled)
        if sum(each.captured for each in holds) > _cents(settled):
            problems.append(f"no more than the settled amount is captured: {receipt.id}")
        if any(each.currency != receipt.currency.lower() for each in holds):
            problems.append(f"a hold is in the bill's currency: {receipt.id}")
        if any(each.kind == "waiver" and -_cents(each.amount) >= books.least for each in own):
            problems.append(f"only what is too small to charge is waived: {receipt.id}")
        if paid == billed:
            continue
        cause, alert = _cause(books, holds, paid - billed, own)
        counts[f"cards that differ from the bill, since {cause}"] += 1
        if cause is None or (alert and (alert, receipt.id) not in alerted):
            problems.append(f"the card pays the bill: {receipt.id} paid {paid} of {billed} cents ({cause})")
    billed_ids = {each.id for each in receipts}
    problems += [
        f"a card paid no bill: {e.visit_id}" for e in sessions if e.captured and e.visit_id not in billed_ids
    ]
    return problems, counts


def _cause(
    books: Books, holds: list[Session], excess: int, own: list[Adjustment]
) -> tuple[str | None, str | None]:
    """A cause for the whole difference from the bill, and the alert that the owner must have had."""
    refunds = (each for hold in holds for each in hold.refunds)
    failed = sum(each.amount for each in refunds if books.refund_status(each) == "failed")
    raised = sum(_cents(each.amount) for each in own if each.after_settled and each.amount > 0)
    if 0 < excess <= failed:
        return "a refund failed", "refund_failed"
    if 0 < -excess <= raised:
        return "the owner raised a settled bill", None
    if excess < 0 and not any(each.captured for each in holds):
        if any(each.has_lapsed for each in holds):
            return "the hold lapsed", "capture_failed"
        if not holds:
            return "a charger gave energy with no Start", "capture_failed"
    return None, None
