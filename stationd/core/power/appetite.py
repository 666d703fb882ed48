"""How much power a car would take, judged by what it draws under each limit.

A car that draws nearly all of its limit is held back by it, and wants all that it can get. One that stays
below its limit has shown its level, and wants only that and a margin, so the rest can go to other cars. If it
reaches the limit again, the level is forgotten and the margin doubles.
"""

import math

from msgspec import Struct

WAKING_W = 4200  # A car that draws less may have only just begun.
RESPONSE_S = 8  # A car needs this long to follow a higher limit.
SETTLE_S = 10  # A shorter dip in the draw frees no power.
WAKE_S = 60  # A driver needs this long to plug in, or a car to begin.
# A car that has taken nothing for a while is asleep: full, or on a timer. It rests, with only what no other
# wants, and now and then is offered its minimum again.
NOTHING_W, NOTHING_KWH = 200, 0.025
SLEEP_S, REST_S, OFFER_S = 300, 1800, 120
# A car that draws more than this share of its limit is held back. The second is for a known level.
HELD_BACK, HELD_BACK_AGAIN = 0.93, 0.985
FIRST_MARGIN, MOST_MARGIN, LEAST_MARGIN_W = 0.04, 0.32, 200


class Appetite(Struct):
    since_s: float  # This is the time of the call, and later of the start.
    # The car takes no more than this. It is None while only its limit holds it back.
    level_w: int | None = None
    margin: float = FIRST_MARGIN
    uses: float = 1  # The car draws at most this share of a limit: a third, on one phase of three.
    last: tuple[int, int] | None = None  # These are the last limit, and the draw under it.
    changed_s: float | None = None  # Since then the car has had a new limit, and its draw has not followed.
    # This is when a lower level will count, and the highest draw so far.
    dip: tuple[float, int] | None = None
    is_asleep: bool = False
    is_resting: bool = False
    reading_kwh: float = 0
    turn_s: float | None = None  # While the car takes nothing, this is when its rest begins or ends.

    @property
    def want_w(self) -> float:
        """The grant that would satisfy the car. It is infinite while no level is known."""
        if self.level_w is None:
            return math.inf
        return round(self.level_w / self.uses * (1 + self.margin)) + LEAST_MARGIN_W

    @property
    def due_s(self) -> float:
        return min(self.dip[0] if self.dip else math.inf, math.inf if self.turn_s is None else self.turn_s)

    def review(self, now_s: float) -> None:
        """Accepts a lower level that has lasted, and turns a sleeping car between rest and an offer."""
        if self.dip and self.dip[0] <= now_s:
            self.level_w, self.dip = self.dip[1], None
        if self.turn_s is not None and self.turn_s <= now_s:
            self.is_asleep, self.is_resting = True, not self.is_resting
            self.turn_s = now_s + (REST_S if self.is_resting else OFFER_S)

    def follow_sleep(self, draw_w: int, reading_kwh: float, now_s: float, *, could_draw: bool) -> None:
        """Starts the timer to sleep when a car takes nothing although it could, and wakes one that draws."""
        has_taken = self.turn_s is not None and reading_kwh > self.reading_kwh + NOTHING_KWH
        if draw_w > NOTHING_W or has_taken or not (could_draw or self.is_asleep):
            self.is_asleep, self.is_resting, self.turn_s = False, False, None
        elif self.turn_s is None:
            self.turn_s = now_s + SLEEP_S
        self.reading_kwh = reading_kwh

    def hear(self, limit_w: int, draw_w: int, now_s: float) -> None:
        """Updates the car's level from one report of its limit and its draw."""
        if not limit_w or self._is_lagging(limit_w, draw_w, now_s):
            self.dip = None
            return
        self._learn_use(limit_w, draw_w)
        if draw_w >= limit_w * self.uses * (HELD_BACK if self.level_w is None else HELD_BACK_AGAIN):
            if self.level_w and limit_w >= self.want_w * HELD_BACK:
                # The car's draw wavers, so it needs more room.
                self.margin = min(2 * self.margin, MOST_MARGIN)
            self.level_w = self.dip = None
        elif self.level_w is not None and draw_w >= 0.99 * self.level_w:
            self.level_w, self.dip = max(draw_w, self.level_w), None
        # A higher draw means that the car is still speeding up.
        elif self.dip and draw_w <= 1.05 * self.dip[1]:
            self.dip = self.dip[0], max(self.dip[1], draw_w)
        else:
            is_waking = draw_w < WAKING_W
            self.dip = max(now_s + SETTLE_S, self.since_s + (WAKE_S if is_waking else 0)), draw_w

    def _is_lagging(self, limit_w: int, draw_w: int, now_s: float) -> bool:
        """Whether the limit has just changed, and the car still draws what the last limit allowed."""
        if not self.last or self.last[0] == limit_w:
            return False
        self.changed_s = now_s if self.changed_s is None else self.changed_s
        is_same = abs(draw_w - self.last[1]) <= 0.01 * draw_w
        return self.level_w is None and not self.dip and is_same and now_s < self.changed_s + RESPONSE_S

    def _learn_use(self, limit_w: int, draw_w: int) -> None:
        """Learns `uses` from a draw that moves in step with the limit.

        Otherwise such a car would seem to want less after each cut, and be cut again.
        """
        share = draw_w / limit_w
        if self.last and share > 0.25:
            moved = abs(limit_w / self.last[0] - 1)
            if moved > 0.03 and abs(self.last[1] / self.last[0] / share - 1) < min(moved / 4, 0.03):
                self.uses = share
        self.uses, self.last, self.changed_s = min(max(self.uses, share), 1), (limit_w, draw_w), None
