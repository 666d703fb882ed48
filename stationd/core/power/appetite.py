"""How much power a car would take, judged by what it draws under each limit."""

import math

from msgspec import Struct

WAKING_W = 4200  # A car that draws less may have only just begun.
RESPONSE_S = 8  # for a car to follow a higher limit
SETTLE_S = 10  # a shorter dip frees nothing
WAKE_S = 60  # for a driver to plug in, or a car to begin
# A car that has taken nothing for a while is asleep: full, or on a timer. It rests, with only what no other
# wants, and now and then is offered its minimum again.
NOTHING_W, NOTHING_KWH = 200, 0.025
SLEEP_S, REST_S, OFFER_S = 300, 1800, 120
# Shares of its limit. A car that draws more is held back by it.
HELD_BACK, HELD_BACK_AGAIN = 0.93, 0.985
FIRST_MARGIN, MOST_MARGIN, LEAST_MARGIN_W = 0.04, 0.32, 200


class Appetite(Struct):
    since_s: float  # its call, and then its start
    level_w: int | None = None  # all that it takes; None while only its limit holds it back
    margin: float = FIRST_MARGIN
    uses: float = 1  # the most that it draws of a limit: a third, on one phase of three
    last: tuple[int, int] | None = None  # a limit, and its draw under that
    changed_s: float | None = None  # since when it has had another limit, and not answered that
    dip: tuple[float, int] | None = None  # when a lower level will count, and the highest draw until then
    is_asleep: bool = False
    is_resting: bool = False
    reading_kwh: float = 0
    turn_s: float | None = None  # while it takes nothing: when its rest begins, or ends

    @property
    def want_w(self) -> float:
        if self.level_w is None:
            return math.inf
        return round(self.level_w / self.uses * (1 + self.margin)) + LEAST_MARGIN_W

    @property
    def due_s(self) -> float:
        return min(self.dip[0] if self.dip else math.inf, math.inf if self.turn_s is None else self.turn_s)

    def review(self, now_s: float) -> None:
        if self.dip and self.dip[0] <= now_s:
            self.level_w, self.dip = self.dip[1], None
        if self.turn_s is not None and self.turn_s <= now_s:
            self.is_asleep, self.is_resting = True, not self.is_resting
            self.turn_s = now_s + (REST_S if self.is_resting else OFFER_S)

    def follow_sleep(self, draw_w: int, reading_kwh: float, now_s: float, *, could_draw: bool) -> None:
        """The meter shows what it took between two readings."""
        has_taken = self.turn_s is not None and reading_kwh > self.reading_kwh + NOTHING_KWH
        if draw_w > NOTHING_W or has_taken or not (could_draw or self.is_asleep):
            self.is_asleep, self.is_resting, self.turn_s = False, False, None
        elif self.turn_s is None:
            self.turn_s = now_s + SLEEP_S
        self.reading_kwh = reading_kwh

    def hear(self, limit_w: int, draw_w: int, now_s: float) -> None:
        if not limit_w or self._is_lagging(limit_w, draw_w, now_s):
            self.dip = None
            return
        self._learn_use(limit_w, draw_w)
        if draw_w >= limit_w * self.uses * (HELD_BACK if self.level_w is None else HELD_BACK_AGAIN):
            if self.level_w and limit_w >= self.want_w * HELD_BACK:
                self.margin = min(2 * self.margin, MOST_MARGIN)  # it wavers, so it needs more room
            self.level_w = self.dip = None
        elif self.level_w is not None and draw_w >= 0.99 * self.level_w:
            self.level_w, self.dip = max(draw_w, self.level_w), None
        elif self.dip and draw_w <= 1.05 * self.dip[1]:  # else it is still speeding up
            self.dip = self.dip[0], max(self.dip[1], draw_w)
        else:
            is_waking = draw_w < WAKING_W
            self.dip = max(now_s + SETTLE_S, self.since_s + WAKE_S * is_waking), draw_w

    def _is_lagging(self, limit_w: int, draw_w: int, now_s: float) -> bool:
        """It still draws what its last limit made it draw."""
        if not self.last or self.last[0] == limit_w:
            return False
        self.changed_s = now_s if self.changed_s is None else self.changed_s
        is_same = abs(draw_w - self.last[1]) <= 0.01 * draw_w
        return self.level_w is None and not self.dip and is_same and now_s < self.changed_s + RESPONSE_S

    def _learn_use(self, limit_w: int, draw_w: int) -> None:
        """A draw that moves in step with the limit is set by it. Else each cut would lead to another."""
        share = draw_w / limit_w
        if self.last and share > 0.25:
            moved = abs(limit_w / self.last[0] - 1)
            if moved > 0.03 and abs(self.last[1] / self.last[0] / share - 1) < min(moved / 4, 0.03):
                self.uses = share
        self.uses, self.last, self.changed_s = min(max(self.uses, share), 1), (limit_w, draw_w), None
