"""One port's part of the connection: what it was granted, and what it might be drawing.

A confirmation names a figure, and not the assignment that it answers. After 30, 60 and 30 kW, a report of 30
may be older than the 60. So every grant is kept until the charger has confirmed a later one.
"""

import math

from msgspec import Struct, field

from stationd.core.power.appetite import Appetite
from stationd.core.power.flow import Flow
from stationd.settings.supply import PRINTED_W, Supply

ROUNDING_W = 1000  # A charger may round a limit down by this much, to whole amperes.
# A draw may exceed its limit by this share and these watts, from meter and voltage errors.
NOISE, NOISE_W = 0.05, 300
LATE_S = 120  # A charger that is in touch has had its assignment within this time.
CONFIRM_S = 30
FOLLOW_S = 15  # A car has this long to follow a cut that its charger has confirmed.
MOST_GRANTS = 20
SIX_AMPERES_W = (1400, 4200)  # A car needs at least this much, on one phase and on three.
# Chargers round to these steps: an ampere on three phases or on one, or a whole kW.
AMPERES_W = (690, 720, 660, 230, 240, 220, 208, 1000)


class Standby(Struct, frozen=True, array_like=True):
    """Power that a charger may take by itself from a Unix time on, should it hear no more from the daemon."""

    number: int
    from_s: float
    power_w: int
    sent_s: float  # Unlike `from_s`, this is a steady time.


class Share(Struct):
    granted_w: int = 0  # This is the grant in the assignment.
    # These grants may be in force, each with its time. The first has been confirmed.
    grants: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)])
    leg: tuple[str, int] | None = None  # The power is granted to this visit and leg number.
    appetite: Appetite | None = None
    limit_w: int | None = None  # The charger says that it applies this limit to the charge.
    draw_w: int | None = None
    heard_s: float = 0
    cut_s: float | None = None  # This is when the charger last confirmed a lower limit.
    said_w: int | None = None  # This is the last limit that the charger named, also before a start.
    ampere_w: int = 0  # The charger rounds limits down to this step, if it is not 0.
    least_w: int = 0  # The charger has answered a smaller grant with 0.
    has_drawn: bool = False  # The port has charged since the last end of a charge.
    # Since then the charger has not confirmed its limit, or has exceeded it.
    over_since_s: float | None = None
    is_overdue: bool = False  # That has lasted for CONFIRM_S.
    # The car is on these of the charger's phases, from 0. None means all.
    phases: tuple[int, ...] | None = None
    flow: Flow = field(default_factory=Flow)
    standbys: tuple[Standby, ...] | None = None  # The charger may hold these. None means that it takes none.

    @property
    def standby_rests_s(self) -> float:
        """The time until which the standby may fall, but not rise."""
        return self.standbys[-1].sent_s + CONFIRM_S if self.standbys else -math.inf

    @property
    def standby_w(self) -> int:
        """The power of the standby in the assignment."""
        return self.standbys[-1].power_w if self.standbys else 0

    @property
    def allowed_w(self) -> int:
        """The highest limit that the charger may be applying, now or in a moment."""
        allowed_w = max(self.granted_w, max(self.grants)[0], self.limit_w or 0)
        return max(allowed_w, *(each.power_w for each in self.standbys)) if self.standbys else allowed_w

    def is_exceeded_by(self, draw_w: int) -> bool:
        return draw_w > self.allowed_w * (1 + NOISE) + NOISE_W

    @property
    def _is_over_limit(self) -> bool:
        return (self.draw_w or 0) > self.granted_w and self.is_exceeded_by(self.draw_w or 0)

    @property
    def is_ignoring(self) -> bool:
        """Whether the port draws more than its limit, and has had the time to follow any cut."""
        return self._is_over_limit and (self.cut_s is None or self.heard_s >= self.cut_s + FOLLOW_S)

    @property
    def is_unconfirmed(self) -> bool:
        """Whether the charger may still be applying a higher limit than its grant."""
        if not self.has_drawn:
            return max(self.grants)[0] > self.granted_w + ROUNDING_W
        return self.limit_w is None or self.limit_w > self.granted_w

    @property
    def applied_w(self) -> int:
        """The limit to judge the car's draw by.

        A raise that the charger does not take counts as not drawn.
        """
        is_rounded = self.limit_w is not None and self.granted_w - self.limit_w <= ROUNDING_W
        return (self.limit_w or 0) if is_rounded else self.granted_w

    def is_enough(self, supply: Supply) -> bool:
        return self.granted_w >= supply.enough_w

    def max_amps(self, supply: Supply) -> float | None:
        """The grant as a current, under a limit in amperes or for a car on fewer phases. Else None."""
        return 10 * self.granted_w // supply.ampere_w / 10 if supply.holds_amps or self.phases else None

    def held_w(self, most_w: int) -> int:
        """The most that the port might be drawing.

        If its charger never names a limit, that is all of `most_w`.
        """
        if self.is_overdue and self.has_drawn and self.limit_w is None:
            return max(most_w, self.allowed_w, self.draw_w or 0)
        return (self.draw_w or 0) if self._is_over_limit else self.allowed_w

    @property
    def _followed_s(self) -> float:
        """When a high draw from just after a cut stops counting, even if no new report has come."""
        is_following = self._is_over_limit and not self.is_ignoring
        return self.cut_s + FOLLOW_S if is_following and self.cut_s is not None else math.inf

    @property
    def _refused_s(self) -> float:
        """When a charger that stays at 0 under a small grant is taken to need a higher minimum."""
        is_at_zero = self.said_w == 0 or (self.said_w is None and not self.has_drawn)
        is_refused = is_at_zero and max(self.least_w, 1) <= self.granted_w < SIX_AMPERES_W[-1]
        return max(self.grants[-1][1], self.cut_s or 0) + CONFIRM_S if is_refused else math.inf

    @property
    def due_s(self) -> float:
        return min(self._followed_s, self._refused_s, self.appetite.due_s if self.appetite else math.inf)

    def review(self, now_s: float) -> None:
        """Acts on the timers of `due_s` that have run out."""
        if self._followed_s <= now_s:
            self.draw_w = None
        if self._refused_s <= now_s:
            self.least_w = next(each for each in SIX_AMPERES_W if each > self.granted_w)
        if self.appetite:
            self.appetite.review(now_s)

    def grant(self, power_w: int, now_s: float) -> None:
        if power_w != self.granted_w:
            self.flow.hear_grant(self.granted_w, power_w, now_s)
            self.granted_w = power_w
            self.grants.append((power_w, now_s))
        if len(self.grants) > MOST_GRANTS:
            self.grants[:2] = [max(self.grants[:2])]

    def confirm(self, limit_w: int, *, is_charging: bool) -> None:
        """Matches a reported limit to the earliest grant that it can answer, and forgets the grants before.

        A limit that is merely repeated answers no further grant.
        """
        grants, is_news, self.said_w = self.grants, limit_w != self.said_w, limit_w
        for index, (granted_w, _) in enumerate(grants if is_news else grants[:1]):
            if 0 <= granted_w - limit_w <= (ROUNDING_W if limit_w else 0):
                self._learn_ampere(granted_w, limit_w, is_answer=index > 0)
                del grants[:index]
                while len(grants) > 1 and limit_w <= grants[1][0] <= grants[0][0]:
                    del grants[0]  # The charger would round the next grant to the same limit.
                return
        # A rise that falls short of its grant is all that the charger can give. A fall may answer nothing.
        for index, (granted_w, at_s) in enumerate(grants if is_charging else ()):
            if index and granted_w > limit_w > (self.limit_w or 0):
                grants[: index + 1] = [(limit_w, at_s)]
                return

    def confirm_standby(self, number: int) -> None:
        """Notes that the charger holds the standby with that number, and none before it."""
        standbys = self.standbys or ()
        index = next((index for index, each in enumerate(standbys) if each.number == number), 0)
        self.standbys = standbys[index:]

    def _learn_ampere(self, granted_w: int, limit_w: int, *, is_answer: bool) -> None:
        """Learns the step to which the charger rounds, from a limit a little below its grant."""

        def fits(step_w: int) -> bool:
            return (
                min(limit_w % step_w, -limit_w % step_w) <= (10 if limit_w % 100 else PRINTED_W)
                and granted_w - limit_w < step_w + PRINTED_W
            )

        if is_answer and limit_w and not (self.ampere_w and fits(self.ampere_w)):
            self.ampere_w = next(filter(fits, AMPERES_W), 0) if granted_w > limit_w + PRINTED_W else 0

    def forget_before(self, time_s: float) -> None:
        """Forgets the grants that had been replaced by that time."""
        while len(self.grants) > 1 and self.grants[1][1] <= time_s:
            del self.grants[0]
