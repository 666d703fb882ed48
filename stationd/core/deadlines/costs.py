"""What energy is expected to cost in the next two days, and in the hours that a car would be given."""

from decimal import Decimal
from itertools import pairwise

from stationd.core.calendar import QUARTER_S, Calendar
from stationd.core.deadlines.history import DAY_S
from stationd.core.events import Now
from stationd.core.money import exact
from stationd.core.tariff import Tariff
from stationd.scheduling.problem import Steps

AHEAD_S = 2 * DAY_S


class Costs:
    def __init__(self, tariff: Tariff, calendar: Calendar) -> None:
        self._tariff, self._calendar = tariff, calendar
        self._kept: tuple[object, Steps] = None, ()

    def ahead(self, wall_s: float, now: Now) -> Steps:
        """The expected costs for two days from the start of this quarter-hour. The last result is cached."""
        from_s, state = wall_s // QUARTER_S * QUARTER_S, self._tariff.state
        if (key := (from_s, state.messages, state.single)) != self._kept[0]:
            steps = self.between(from_s, from_s + AHEAD_S, now)
            # Nothing is known of later hours, so no car is made to wait for them.
            self._kept = key, (*steps, (from_s + AHEAD_S, max(cost for _, cost in steps)))
        return self._kept[1]

    def between(self, from_s: float, to_s: float, now: Now) -> Steps:
        """The expected costs.

        Past the feed's end, an earlier day stands in, or the schedule, or the last price.
        """
        steps: list[tuple[float, float]] = []
        at_s, last_price = from_s, None
        while at_s < to_s:
            cost, source, until_s = self._tariff.cost_at(at_s, now)
            surcharge = self._calendar.surcharge_per_kwh(at_s)
            if source != "feed" and (earlier := self._days_before(at_s)):
                cost, source, until_s = earlier[0], "feed", min(until_s, earlier[1])
            if source == "feed":
                last_price = float(cost) - surcharge
            expected = last_price + surcharge if source == "fallback" and last_price is not None else cost
            if not steps or abs(steps[-1][1] - float(expected)) > 1e-9:
                steps.append((at_s, float(expected)))
            at_s = until_s
        return tuple(steps)

    def _days_before(self, wall_s: float) -> tuple[Decimal, float] | None:
        """The cost at that time of an earlier day, and until when it then holds."""
        for back_s in (DAY_S, 2 * DAY_S, 3 * DAY_S):
            if slot := self._tariff.slot_at(wall_s - back_s):
                surcharge = exact(self._calendar.surcharge_per_kwh(wall_s))
                return slot.price_per_kwh + surcharge, slot.end_s + back_s
        return None


def cheapest_mean(costs: Steps, from_s: float, finish_s: float, charging_s: float) -> float:
    """The mean cost of the cheapest time of that length before `finish_s`, or of charging at once."""
    charging_s = max(charging_s, 1)
    to_s, left_s, total = max(finish_s, from_s + charging_s), charging_s, 0.0
    steps = pairwise((*costs, (to_s, 0)))
    for cost, length_s in sorted((c, min(end_s, to_s) - max(s, from_s)) for (s, c), (end_s, _) in steps):
        used_s = min(max(length_s, 0), left_s)
        total, left_s = total + cost * used_s, left_s - used_s
    return total / charging_s
