"""Meter readings, receipts and the running totals."""

from bisect import bisect_left
from datetime import UTC, datetime
from decimal import Decimal

from msgspec import Struct, field

from stationd.core.events import Now
from stationd.core.money import FINE, ZERO, exact, minor_unit, rounded
from stationd.core.tariff import Mark, mean_cost_per_kwh
from stationd.core.visits import Leg, Visit
from stationd.messages import Outcome, Receipt
from stationd.settings.rules import Rules

WAIT_BUCKETS_S = (0, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600)


class Money(Struct):
    """Sums of receipts."""

    visits: int = 0
    energy_kwh: Decimal = ZERO
    revenue: Decimal = ZERO  # without VAT
    vat: Decimal = ZERO
    energy_cost: Decimal = ZERO
    energy_credit: Decimal = ZERO  # earned at negative prices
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


class Totals(Struct):
    money: Money = field(default_factory=Money)
    arrivals: dict[str, int] = {}  # by the decision's reason
    outcomes: dict[str, int] = {}
    troubles: dict[str, int] = {}
    waits: list[int] = field(default_factory=lambda: [0] * (len(WAIT_BUCKETS_S) + 1))
    wait_sum_s: float = 0

    def add_wait(self, wait_s: float) -> None:
        self.waits[bisect_left(WAIT_BUCKETS_S, wait_s)] += 1
        self.wait_sum_s += wait_s


def count(counts: dict[str, int], key: str) -> None:
    counts[key] = counts.get(key, 0) + 1


def take_reading(leg: Leg, energy_kwh: Decimal, mark: Mark) -> None:
    """Meters glitch downwards, so the highest reading stands."""
    if energy_kwh >= leg.energy_kwh:
        cost = (energy_kwh - leg.energy_kwh) * mean_cost_per_kwh(leg.mark, mark)
        leg.energy_cost += cost
        if cost < ZERO:
            leg.energy_credit -= cost
        leg.energy_kwh, leg.mark = energy_kwh, mark


def take_final_reading(leg: Leg, energy_kwh: Decimal, battery_kwh: float) -> None:
    """A closing reading also overrules a higher one that no battery could have taken."""
    if 0 < energy_kwh < leg.energy_kwh and leg.energy_kwh > battery_kwh:
        leg.energy_cost *= energy_kwh / leg.energy_kwh
        leg.energy_credit *= energy_kwh / leg.energy_kwh
        leg.energy_kwh = energy_kwh
    leg.final = energy_kwh == leg.energy_kwh


def make_receipt(visit: Visit, outcome: Outcome, rules: Rules, now: Now) -> Receipt:
    coin, pricing = minor_unit(rules.station.currency), rules.pricing
    energy_kwh, wait_s, last = visit.energy_kwh, round(visit.wait_s, 3), visit.last_started_leg
    amount, vat, energy_cost, wait_penalty = rounded(energy_kwh * visit.price_per_kwh, coin), ZERO, ZERO, ZERO
    credit = ZERO
    for leg in visit.legs:
        energy_cost += leg.energy_cost
        credit += leg.energy_credit
    energy_cost = rounded(energy_cost, FINE)
    if pricing.vat_percent:
        vat = rounded(pricing.vat_in(amount), coin)
    if wait_s:
        wait_penalty = rounded(exact(wait_s) * exact(pricing.wait_penalty_per_minute) / 60, FINE)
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
        estimated=last is not None and not last.final,
        closed_at=datetime.fromtimestamp(now.wall_s, UTC),
        arrived_at=datetime.fromtimestamp(visit.arrived_wall_s, UTC),
        wait_penalty=wait_penalty,
        profit=amount - vat - energy_cost - wait_penalty,
        energy_credit=credit and rounded(credit, FINE),
    )
