"""What energy costs at each moment, and what it has cost over time.

`integral` is the running integral of the cost over steady time. The mean cost between two meter readings is
its difference at their two marks over the time between. So past costs are kept only for readings that may
come late.
"""

import math
from bisect import bisect_right
from collections import deque
from decimal import Decimal
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import astuple, replace

from stationd.core.calendar import Calendar, quarter_end_s
from stationd.core.events import Now
from stationd.core.money import ZERO, exact
from stationd.errors import InputError
from stationd.messages import CostSource, Prices
from stationd.settings import rules

MAX_KNOWN_SLOTS = 20_000
MAX_CHANGES = 300
# Past slots are kept this long in case the clock is ahead and steps back.
KEEP_PAST_S = 2 * 86_400
_end_s = attrgetter("end_s")


class Known(Struct, frozen=True, array_like=True):
    """A market price that the feed has sent, and the time for which it holds."""

    start_s: float
    end_s: float
    price_per_kwh: Decimal
    message: int  # Of two prices for one moment, that of the later message wins.


class Span(Struct, frozen=True, array_like=True):
    """A stretch of steady time with one cost."""

    start_s: float
    cost_per_kwh: Decimal
    integral: Decimal  # This is the integral of the cost up to the start.

    def integral_at(self, steady_s: float) -> Decimal:
        return self.integral + self.cost_per_kwh * Decimal(steady_s - self.start_s)


class Mark(Struct, frozen=True, array_like=True):
    """The time of a meter reading, with the span of cost that it falls in."""

    steady_s: float
    span: Span


def mean_cost_per_kwh(start: Mark, end: Mark) -> Decimal:
    # Marks closer than a millisecond would divide rounding errors.
    if start.steady_s >= end.span.start_s or end.steady_s - start.steady_s < 1e-3:
        return end.span.cost_per_kwh
    integral = end.span.integral_at(end.steady_s) - start.span.integral_at(start.steady_s)
    return integral / Decimal(end.steady_s - start.steady_s)


class TariffState(Struct):
    slots: list[Known] = []  # These are in wall time, sorted, and never overlap.
    single: Known | None = None  # A lone price is in steady time, so setting the clock does not age it.
    messages: int = 0
    span: Span = Span(0, ZERO, ZERO)
    source: CostSource = "fallback"
    holds_from_s: float = 0  # Between these two wall times the cost needs no review.
    holds_until_s: float = 0
    changes: list[Span] = []  # The cost has changed so since the oldest reading of an open visit.


class _Stretch(Struct, frozen=True):
    """A stretch of wall time with one cost, by the slots and the settings."""

    from_s: float
    until_s: float
    cost_per_kwh: Decimal
    source: CostSource
    message: int = 0  # This is the message that brought the slot, if the cost comes from one.


def _uncovered(old: list[Known], new: list[Known]) -> list[Known]:
    """The parts of `old` that `new` does not cover."""
    kept = []
    for slot in old:
        start_s, index = slot.start_s, bisect_right(new, slot.start_s, key=_end_s)
        while index < len(new) and new[index].start_s < slot.end_s:
            if new[index].start_s > start_s:
                kept.append(replace(slot, start_s=start_s, end_s=new[index].start_s))
            start_s, index = new[index].end_s, index + 1
        if start_s < slot.end_s:
            kept.append(replace(slot, start_s=start_s))
    return kept


class Tariff:
    def __init__(self, state: TariffState, settings: rules.Tariff, calendar: Calendar) -> None:
        self.state, self._settings, self._calendar = state, settings, calendar
        # A review and the plan's look ahead ask about the same few stretches of time again and again.
        self._looked_up: deque[_Stretch] = deque(maxlen=4)

    def news_in(self, prices: Prices, now: Now) -> Prices:
        """Drops the slots that would change nothing, since feeds repeat themselves and events are kept."""
        single, past_s = self.state.single, now.wall_s - KEEP_PAST_S
        until_s = now.wall_s + single.end_s - now.steady_s if single else -math.inf
        in_force = (
            slot
            for slot in self.state.slots
            if not (
                single
                and single.message > slot.message
                and now.wall_s < slot.end_s
                and slot.start_s < until_s
            )
        )
        known = {(slot.start_s, slot.end_s, slot.price_per_kwh) for slot in in_force} if prices.slots else ()
        news = (slot for slot in prices.slots if slot.end_s > past_s and astuple(slot) not in known)
        return replace(prices, slots=tuple(news))

    def add(self, prices: Prices, now: Now) -> None:
        state, number, past_s = self.state, self.state.messages + 1, now.wall_s - KEEP_PAST_S
        new = [Known(s.start_s, s.end_s, s.price_per_kwh, number) for s in prices.slots]
        slots = state.slots
        if new:
            slots = [slot for slot in sorted(_uncovered(slots, new) + new, key=_end_s) if slot.end_s > past_s]
        if prices.withdrawn_s:
            slots = _uncovered(slots, [Known(*prices.withdrawn_s, ZERO, number)])
        if len(slots) > MAX_KNOWN_SLOTS:
            raise InputError(f"with those already known, this is more than {MAX_KNOWN_SLOTS} slots")
        state.slots, state.messages = slots, number
        self._looked_up.clear()
        if prices.price_per_kwh is not None:
            end_s = now.steady_s + self._settings.stale_after_s
            state.single = Known(now.steady_s, end_s, prices.price_per_kwh, number)

    def due_s(self, now: Now) -> float:
        """The steady time of the next review."""
        state = self.state
        if not state.holds_from_s <= now.wall_s < state.holds_until_s:
            return now.steady_s
        due_s = now.steady_s + (state.holds_until_s - now.wall_s + 1e-6)  # The sum must not round to now.
        return min(due_s, state.single.end_s) if state.single else due_s

    def review(self, last_s: float, now: Now) -> None:
        """Brings the cost up to `now`, through every change since the steady time `last_s`."""
        state = self.state
        integral, wall_s = state.span.integral_at(last_s), now.wall_s - (now.steady_s - last_s)
        while wall_s < now.wall_s:
            cost_per_kwh, _, until_s = self.cost_at(wall_s, now)
            until_s = min(until_s, now.wall_s)
            self._note_change(Span(now.steady_s - (now.wall_s - wall_s), cost_per_kwh, integral))
            integral += cost_per_kwh * Decimal(until_s - wall_s)
            wall_s = until_s
        if state.single and state.single.end_s <= now.steady_s:
            state.single = None
        cost_per_kwh, state.source, until_s = self.cost_at(now.wall_s, now)
        # What lies a visit ahead changes even while the cost does not.
        state.holds_until_s = min(until_s, quarter_end_s(now.wall_s))
        state.span, state.holds_from_s = Span(now.steady_s, cost_per_kwh, integral), now.wall_s
        self._note_change(state.span)

    def _note_change(self, span: Span) -> None:
        changes = self.state.changes
        if not changes or changes[-1].cost_per_kwh != span.cost_per_kwh:
            changes.append(span)

    def _changes_until(self, steady_s: float) -> int:
        return bisect_right(self.state.changes, steady_s, key=attrgetter("start_s"))

    def forget_before(self, steady_s: float) -> None:
        changes = self.state.changes
        del changes[: max(self._changes_until(steady_s) - 1, len(changes) - MAX_CHANGES, 0)]

    def has_changed_since(self, steady_s: float) -> bool:
        return bool(self.state.changes) and self.state.changes[-1].start_s > steady_s

    def past_mark(self, steady_s: float) -> Mark | None:
        count = self._changes_until(steady_s)
        return Mark(steady_s, self.state.changes[count - 1]) if count else None

    def mark(self, steady_s: float) -> Mark:
        return Mark(steady_s, self.state.span)

    def cost_at(self, wall_s: float, now: Now) -> tuple[Decimal, CostSource, float]:
        """The all-in cost at a wall time, where it comes from, and until when it holds at least."""
        stretch, single = self._stretch_at(wall_s), self.state.single
        if not single or wall_s >= (single_end_s := now.wall_s + (single.end_s - now.steady_s)):
            return stretch.cost_per_kwh, stretch.source, stretch.until_s
        is_later = stretch.message > single.message
        cost_per_kwh = stretch.cost_per_kwh if is_later else self._with_surcharge(single, wall_s)
        return cost_per_kwh, "feed", min(stretch.until_s, single_end_s)

    def _with_surcharge(self, known: Known, wall_s: float) -> Decimal:
        return known.price_per_kwh + exact(self._calendar.surcharge_per_kwh(wall_s))

    def _stretch_at(self, wall_s: float) -> _Stretch:
        for stretch in self._looked_up:
            # Summer time may begin on any quarter-hour, so a stretch is trusted only within its first one.
            if stretch.from_s <= wall_s < stretch.until_s and wall_s < quarter_end_s(stretch.from_s):
                return stretch
        self._looked_up.appendleft(stretch := self._look_up(wall_s))
        return stretch

    def _look_up(self, wall_s: float) -> _Stretch:
        slots, until_s = self.state.slots, self._calendar.next_edge_s(wall_s)
        if (index := bisect_right(slots, wall_s, key=_end_s)) < len(slots):
            if (slot := slots[index]).start_s <= wall_s:
                cost_per_kwh = self._with_surcharge(slot, wall_s)
                return _Stretch(wall_s, min(until_s, slot.end_s), cost_per_kwh, "feed", slot.message)
            until_s = min(until_s, slot.start_s)
        if (scheduled := self._calendar.scheduled_cost_per_kwh(wall_s)) is not None:
            return _Stretch(wall_s, until_s, exact(scheduled), "schedule")
        return _Stretch(wall_s, until_s, exact(self._settings.fallback_per_kwh), "fallback")

    def slot_at(self, wall_s: float) -> Known | None:
        slots = self.state.slots
        index = bisect_right(slots, wall_s, key=_end_s)
        return slots[index] if index < len(slots) and slots[index].start_s <= wall_s else None

    def known_ahead_s(self, now: Now) -> float:
        """How long the feed covers, from now, without a gap."""
        single = self.state.single
        reach_s = now.wall_s + max(single.end_s - now.steady_s if single else -math.inf, 0)
        for slot in self.state.slots:
            if slot.start_s > reach_s:
                break
            reach_s = max(reach_s, slot.end_s)
        return reach_s - now.wall_s
