"""Receipts, and the running totals."""

from bisect import bisect_left
from datetime import UTC, datetime
from decimal import Decimal

from msgspec import Struct, field

from stationd.core.money import FINE, ZERO, exact, minor_unit, rounded, vat_in
from stationd.core.visits import Visit
from stationd.messages import Adjustment, Outcome, Receipt
from stationd.metering.reasons import NO_CLOSING
from stationd.settings.rules import Rules

WAIT_BUCKETS_S = (0, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600)


class Money(Struct):
    """Sums of receipts and adjustments."""

    visits: int = 0
    energy_kwh: Decimal = ZERO
    revenue: Decimal = ZERO  # without VAT
    vat: Decimal = ZERO
    energy_cost: Decimal = ZERO
    # Negative prices earn this, and so does an adjustment that lowers the cost.
    energy_credit: Decimal = ZERO
    wait_penalty: Decimal = ZERO

    @property
    def margin(self) -> Decimal:
        return self.revenue - self.energy_cost + self.energy_credit

    @property
    def profit(self) -> Decimal:
        return self.margin - self.wait_penalty

    def add(self, receipt: Receipt) -> None:
        self.visits += 1
        self.energy_kwh += receipt.energy_kwh
        self.revenue += receipt.amount - receipt.vat
        self.vat += receipt.vat
        self.energy_cost += receipt.energy_cost + receipt.energy_credit
        self.energy_credit += receipt.energy_credit
        self.wait_penalty += receipt.wait_penalty

    def adjust(self, adjustment: Adjustment) -> None:
        self.energy_kwh += adjustment.energy_kwh
        self.revenue += adjustment.amount - adjustment.vat
        self.vat += adjustment.vat
        self.energy_cost += max(adjustment.energy_cost, ZERO)
        self.energy_credit -= min(adjustment.energy_cost, ZERO)


class Totals(Struct):
    money: Money = field(default_factory=Money)
    arrivals: dict[str, int] = {}  # by the decision's reason
    outcomes: dict[str, int] = {}
    troubles: dict[str, int] = {}
    waits: list[int] = field(default_factory=lambda: [0] * (len(WAIT_BUCKETS_S) + 1))
    wait_sum_s: float = 0
    adjustments: int = 0
    # These are the adjustments downwards. `money` has them too.
    refunds: Money = field(default_factory=Money)
    last_number: int = 0  # Receipts that bill money and adjustments share one series.

    def next_number(self) -> int:
        self.last_number += 1
        return self.last_number

    def adjust(self, adjustment: Adjustment) -> None:
        self.adjustments += 1
        self.money.adjust(adjustment)
        if adjustment.energy_kwh < 0 or adjustment.amount < 0:
            self.refunds.adjust(adjustment)

    def next_adjustment_id(self, visit_id: str, wall_s: float) -> str:
        """The id includes the time, since a restored backup would count the same numbers again."""
        return f"{visit_id}/{self.adjustments + 1}/{wall_s:.0f}"

    def add_wait(self, wait_s: float) -> None:
        self.waits[bisect_left(WAIT_BUCKETS_S, wait_s)] += 1
        self.wait_sum_s += wait_s


def count(counts: dict[str, int], key: str) -> None:
    counts[key] = counts.get(key, 0) + 1


def make_receipt(
    visit: Visit, outcome: Outcome, penalised_s: float, rules: Rules, closed_s: float, totals: Totals
) -> Receipt:
    """Sums a visit's legs into its receipt. `penalised_s` is the part of the wait that costs a penalty."""
    coin, pricing = minor_unit(rules.station.currency), rules.pricing
    energy_kwh, wait_s, last = visit.energy_kwh, round(visit.wait_s, 3), visit.last_started_leg()
    amount, vat, energy_cost, wait_penalty = rounded(energy_kwh * visit.price_per_kwh, coin), ZERO, ZERO, ZERO
    credit = ZERO
    doubts: tuple[str, ...] = (NO_CLOSING,) if last and not last.final else ()
    signed: tuple[str, ...] = ()
    for leg in visit.legs:
        signed += leg.signed_readings
        energy_cost += leg.energy_cost
        credit += leg.energy_credit
        doubts += leg.all_doubts
    energy_cost = rounded(energy_cost, FINE)
    if visit.vat_percent:
        vat = rounded(vat_in(amount, visit.vat_percent), coin)
    if penalised_s := round(penalised_s, 3):
        wait_penalty = rounded(exact(penalised_s) * exact(pricing.wait_penalty_per_minute) / 60, FINE)
    return Receipt(
        id=visit.id,
        outcome=outcome,
        port=visit.legs[-1].port if visit.legs else None,
        energy_kwh=energy_kwh,
        price_per_kwh=visit.price_per_kwh,
        amount=amount,
        vat=vat,
        currency=rules.station.currency,
        energy_cost=energy_cost,
        wait_s=wait_s,
        estimated=bool(doubts),
        closed_at=datetime.fromtimestamp(closed_s, UTC),
        arrived_at=datetime.fromtimestamp(visit.arrived_wall_s, UTC),
        wait_penalty=wait_penalty,
        profit=amount - vat - energy_cost - wait_penalty,
        energy_credit=credit and rounded(credit, FINE),
        signed_readings=signed,
        account=visit.account,
        estimated_because=tuple(dict.fromkeys(doubts)),
        number=totals.next_number() if amount else None,
        vat_percent=visit.vat_percent,
        net=amount - vat,
        max_amount=visit.max_amount,
    )
