"""Books the changes to a closed visit's bill, and keeps the bill within what its driver has agreed to pay."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from stationd.core.events import Bill, Effect, Final
from stationd.core.money import ZERO, exact, minor_unit, rounded, vat_in
from stationd.core.state import State
from stationd.messages import Adjustment, Receipt


class Sale(NamedTuple):
    """What an adjustment takes over from its receipt."""

    id: str
    arrived_at: datetime
    receipt_number: int | None
    price_per_kwh: Decimal
    vat_percent: Decimal


class Change(NamedTuple):
    kind: str
    amount: Decimal
    vat: Decimal
    reason: str
    energy_kwh: Decimal = ZERO
    energy_cost: Decimal = ZERO


class Adjustments:
    def __init__(self, state: State, effects: list[Effect]) -> None:
        self._state, self._effects = state, effects

    def book(self, sale: Sale, change: Change, total: Decimal | None = None) -> None:
        """Books one adjustment. `total` is the bill's new total, given only if it was settled before."""
        state = self._state
        adjustment = Adjustment(
            **sale._asdict(),
            **change._asdict(),
            adjustment_id=state.totals.next_adjustment_id(sale.id, state.booking_s),
            currency=state.rules.station.currency,
            booked_at=datetime.fromtimestamp(state.booking_s, UTC),
            number=state.totals.next_number(),
            net=change.amount - change.vat,
            after_settled=total is not None,
            total=total,
        )
        state.totals.adjust(adjustment)
        self._effects.append(adjustment)

    def follow_receipt(self, receipt: Receipt) -> None:
        """Caps a receipt that has just been booked, and declares it final unless an idle fee may follow."""
        if receipt.max_amount is not None or self._state.idle:
            bill = Bill(receipt, receipt.energy_kwh, receipt.amount, receipt.vat, receipt.energy_cost)
            self._book_all(bill, self._cap_and_waiver_changes(bill), None)
        if self.is_settled(receipt.id):
            self._effects.append(Final(receipt.id))

    def correct(self, corrected: Bill, change: Change) -> Decimal:
        """Books a change that `corrected` already includes, and returns the difference to the total."""
        changes = [change, *self._cap_and_waiver_changes(corrected)]
        total = sum((each.amount for each in changes[1:]), corrected.total)
        self._book_all(corrected, changes, total if self.is_settled(corrected.receipt.id) else None)
        return sum((each.amount for each in changes), ZERO)

    def waive(self, bill: Bill, amount: Decimal) -> None:
        """Lets the driver off that amount of a settled bill. What the owner has added since stays."""
        if self.is_settled((receipt := bill.receipt).id):
            total = bill.total - amount
            vat = self.with_vat(receipt, total)[1] - bill.vat - bill.idle_fee_vat - bill.cap_vat
            self._book_all(bill, [Change("waiver", -amount, vat, "too small to be charged to a card")], total)

    def is_settled(self, visit_id: str) -> bool:
        """Whether the bill is complete, because no idle fee is still running for the visit."""
        return not any(idle.has_receipt and idle.id == visit_id for idle in self._state.idle.values())

    def _cap_and_waiver_changes(self, bill: Bill) -> list[Change]:
        """The changes that keep the bill's total within its max_amount, and a waived bill at or above 0."""
        receipt, changes = bill.receipt, list[Change]()
        gross, gross_vat = bill.amount + bill.idle_fee, bill.vat + bill.idle_fee_vat
        if receipt.max_amount is not None and (cap := min(receipt.max_amount - gross, ZERO)) != bill.cap:
            vat = self.with_vat(receipt, gross + cap)[1] - gross_vat if cap else ZERO
            reason = f"the bill is {receipt.max_amount:f} at most"
            changes.append(Change("cap", cap - bill.cap, vat - bill.cap_vat, reason))
            bill = replace(bill, cap=cap, cap_vat=vat)
        if bill.total < 0:
            vat = gross_vat + bill.cap_vat + bill.waiver_vat
            changes.append(Change("waiver", -bill.total, ZERO - vat, "less is left to waive"))
        return changes

    def _book_all(self, bill: Bill, changes: list[Change], total: Decimal | None) -> None:
        """Books the changes, and tells a running idle fee how much of max_amount is left for it."""
        receipt = bill.receipt
        sale = Sale(
            receipt.id, receipt.arrived_at, receipt.number, receipt.price_per_kwh, self._vat_percent(receipt)
        )
        # Rises go first, so that an app which refunds as it hears them never refunds too much.
        for change in sorted(changes, key=lambda each: each.amount < 0):
            self.book(sale, change, total)
        for idle in self._state.idle.values():
            if idle.id == receipt.id:
                idle.receipt_number = receipt.number
                if receipt.max_amount is not None:
                    idle.most_fee = max(receipt.max_amount - bill.amount, ZERO)

    def with_vat(self, receipt: Receipt, amount: Decimal) -> tuple[Decimal, Decimal]:
        """The rounded amount, and the VAT in it."""
        amount = rounded(amount, coin := minor_unit(receipt.currency))
        return amount, rounded(vat_in(amount, self._vat_percent(receipt)), coin)

    def _vat_percent(self, receipt: Receipt) -> Decimal:
        """The receipt's VAT rate.

        An old receipt names none. It is given the first known rate that reproduces its VAT, beginning with
        the rate of its day, or else the rate that its amounts imply.
        """
        if receipt.vat_percent is not None:
            return receipt.vat_percent
        state, coin, quoted_s = self._state, minor_unit(receipt.currency), receipt.arrived_at.timestamp()
        later = [percent for until_s, percent in state.past_vat if quoted_s <= until_s]
        for percent in (
            *later,
            exact(state.rules.pricing.vat_percent),
            *(rate for _, rate in state.past_vat),
        ):
            if rounded(vat_in(receipt.amount, percent), coin) == receipt.vat:
                return percent
        net = receipt.amount - receipt.vat
        return 100 * receipt.vat / net if net else ZERO
