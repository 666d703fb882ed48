"""How format 1's release followed the cost of energy."""

import math
from bisect import bisect_right
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from msgspec import Struct

Document = dict[str, Any]
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


class Now(NamedTuple):
    steady_s: float
    wall_s: float


class Slot(NamedTuple):
    start_s: float
    end_s: float
    price_per_kwh: Decimal
    message: int


class Span(NamedTuple):
    start_s: float
    cost_per_kwh: Decimal
    integral: Decimal

    def integral_at(self, steady_s: float) -> Decimal:
        return self.integral + self.cost_per_kwh * Decimal(steady_s - self.start_s)


class Mark(NamedTuple):
    steady_s: float
    span: Span

    def mean_cost_since(self, start: "Mark") -> Decimal:
        duration_s = self.steady_s - start.steady_s
        if start.steady_s >= self.span.start_s or duration_s < 1e-3:
            return self.span.cost_per_kwh
        paid = self.span.integral_at(self.steady_s) - start.span.integral_at(start.steady_s)
        return paid / Decimal(duration_s)


def exact(number: float) -> Decimal:
    return Decimal(repr(number))


def _minute(time: str) -> int:
    return 60 * int(time[:-3]) + int(time[-2:])


def _scheduled(rules: Document, wall_s: float) -> float | None:
    if not (schedule := rules["tariff"]["schedule"]):
        return None
    try:
        zone: tzinfo = ZoneInfo(rules["station"]["timezone"])
    except (KeyError, ValueError, OSError):
        zone = UTC  # it has left the system: a cost may be off, but no bill
    local = datetime.fromtimestamp(wall_s // 1, zone)
    minute = 60 * local.hour + local.minute
    if isinstance(schedule, dict):
        return float(schedule[min(schedule, key=lambda time: (minute - _minute(time)) % 1440)])
    for row in schedule:
        start, end = _minute(row["from"]), _minute(row["to"])
        if (
            (start <= minute < end if start < end else not end <= minute < start)
            and (row["days"] is None or _DAYS[local.weekday()] in row["days"])
            and (row["months"] is None or local.month in row["months"])
        ):
            return float(row["price_per_kwh"])
    return None


class Costs(Struct):
    slots: list[Slot]
    single: Slot | None
    messages: int
    span: Span
    source: str
    holds_from_s: float
    holds_until_s: float

    def add(self, prices: Document, rules: Document, now: Now) -> None:
        number, slots = self.messages + 1, list(self.slots)
        for start_s, end_s, price in prices["slots"]:
            first = last = bisect_right(slots, start_s, key=lambda slot: slot.end_s)
            while last < len(slots) and slots[last].start_s < end_s:
                last += 1
            under = slots[first:last]
            slots[first:last] = [
                *(slot._replace(end_s=start_s) for slot in under if slot.start_s < start_s),
                Slot(start_s, end_s, Decimal(price), number),
                *(slot._replace(start_s=end_s) for slot in under if slot.end_s > end_s),
            ]
        if prices["slots"]:
            slots = [slot for slot in slots if slot.end_s > now.wall_s - 2 * 86_400]
        if len(slots) > 20_000:
            return  # the message was refused
        self.slots, self.messages = slots, number
        if (price := prices["price_per_kwh"]) is not None:
            end_s = now.steady_s + rules["tariff"]["stale_after_s"]
            self.single = Slot(now.steady_s, end_s, Decimal(price), number)

    def advance(self, rules: Document, last_s: float, now: Now, *, changed: bool = False) -> None:
        has_run_out = self.single is not None and self.single.end_s <= now.steady_s
        if not (changed or has_run_out) and self.holds_from_s <= now.wall_s < self.holds_until_s:
            return
        integral, wall_s = self.span.integral_at(last_s), now.wall_s - (now.steady_s - last_s)
        while wall_s < now.wall_s:
            cost_per_kwh, _, until_s = self._cost_at(rules, wall_s, now)
            integral += cost_per_kwh * Decimal(min(until_s, now.wall_s) - wall_s)
            wall_s = until_s
        self.single = None if has_run_out else self.single
        cost_per_kwh, self.source, self.holds_until_s = self._cost_at(rules, now.wall_s, now)
        self.span, self.holds_from_s = Span(now.steady_s, cost_per_kwh, integral), now.wall_s

    def _cost_at(self, rules: Document, wall_s: float, now: Now) -> tuple[Decimal, str, float]:
        step_s = 60 if rules["tariff"]["schedule"] else 3600
        offers, ends_s = [], [(math.floor(wall_s) // step_s + 1) * float(step_s)]
        index = bisect_right(self.slots, wall_s, key=lambda slot: slot.end_s)
        for slot in self.slots[index : index + 1]:
            offers += [slot] if slot.start_s <= wall_s else []
            ends_s.append(slot.end_s if offers else slot.start_s)
        if self.single and wall_s < (end_s := now.wall_s + (self.single.end_s - now.steady_s)):
            offers.insert(0, self.single)
            ends_s.append(end_s)
        if offers:
            latest = max(offers, key=lambda slot: slot.message)
            return latest.price_per_kwh + exact(rules["tariff"]["surcharge_per_kwh"]), "feed", min(ends_s)
        if (scheduled := _scheduled(rules, wall_s)) is not None:
            return exact(scheduled), "schedule", min(ends_s)
        return exact(rules["tariff"]["fallback_per_kwh"]), "fallback", min(ends_s)
