"""One port's part of the connection: what it was granted, and what it might be drawing.

A confirmation names a figure, and not the assignment that it answers. After 30, 60 and 30 kW, a report of 30
may be older than the 60. So every grant is kept until the charger has confirmed a later one.
"""

import math

from msgspec import Struct, field

from stationd.core.power.appetite import Appetite
from stationd.core.power.flow import Flow
from stationd.settings.supply import PRINTED_W, Supply

ROUNDING_W = 1000  # a charger may round a limit down by this much, to whole amperes
NOISE, NOISE_W = 0.05, 300  # of its meter, and of the mains voltage
LATE_S = 120  # a charger that is in touch has had its assignment by then
CONFIRM_S = 30
FOLLOW_S = 15  # for a car to follow a cut that its charger has confirmed
MOST_GRANTS = 20
SIX_AMPERES_W = (1400, 4200)  # the least that a car charges on, with one phase and with three
AMPERES_W = (690, 720, 660, 230, 240, 220, 208, 1000)  # one ampere on three phases and on one; or whole kW


class Standby(Struct, frozen=True, array_like=True):
    """Power that a charger may take by itself from a Unix time on, should it hear no more from the daemon."""

    number: int
    from_s: float
    power_w: int
    sent_s: float  # This one is a steady time.


class Share(Struct):
    granted_w: int = 0  # in the assignment
    # Those that may be in force, each with its time. The first has been answered.
    grants: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)])
    leg: tuple[str, int] | None = None  # that it is granted to
    appetite: Appetite | None = None
    limit_w: int | None = None  # as the charger says
    draw_w: int | None = None
    heard_s: float = 0
    cut_s: float | None = None  # when it last confirmed a lower limit
    said_w: int | None = None  # its last limit, also before a start
    ampere_w: int = 0  # the step to which it rounds limits down, if it does
    least_w: int = 0  # it has answered a smaller grant with 0
    has_drawn: bool = False  # since the last end of a charge
    over_since_s: float | None = None  # it has not confirmed a limit, or does not keep to it
    is_overdue: bool = False  # for too long
    phases: tuple[int, ...] | None = None  # The charger's own that its car is on, from 0, unless that is all.
    flow: Flow = field(default_factory=Flow)
    standbys: tuple[Standby, ...] | None = None  # Those that it may hold. None: its charger takes none.

    @property
    def standby_rests_s(self) -> float:
        """Until then its standby may fall, but not rise."""
        return self.standbys[-1].sent_s + CONFIRM_S if self.standbys else -math.inf

    @property
    def standby_w(self) -> int:
        """The one in the assignment."""
        return self.standbys[-1].power_w if self.standbys else 0

    @property
    def allowed_w(self) -> int:
        """The highest limit that the charger may be applying, now or in a moment."""
        allowed_w = max(self.granted_w, max(self.grants)[0], self.limit_w or 0)
        return max(allowed_w, *(each.power_w for each in self.standbys)) if self.standbys else allowed_w

    def is_exceeded_by(self, draw_w: int) -> bool:
        return draw_w > self.allowed_w * (1 + NOISE) + NOISE_W

    @property
    def _is_over(self) -> bool:
        return (self.draw_w or 0) > self.granted_w and self.is_exceeded_by(self.draw_w or 0)

    @property
    def is_ignoring(self) -> bool:
        return self._is_over and (self.cut_s is None or self.heard_s >= self.cut_s + FOLLOW_S)

    @property
    def is_unconfirmed(self) -> bool:
        if not self.has_drawn:
            return max(self.grants)[0] > self.granted_w + ROUNDING_W
        return self.limit_w is None or self.limit_w > self.granted_w

    @property
    def applied_w(self) -> int:
        """What holds the car back. A raise that the charger does not take shows as power not drawn."""
        is_rounded = self.limit_w is not None and self.granted_w - self.limit_w <= ROUNDING_W
        return self.limit_w or 0 if is_rounded else self.granted_w

    def is_enough(self, supply: Supply) -> bool:
        return self.granted_w >= supply.enough_w

    def max_amps(self, supply: Supply) -> float | None:
        """A car that is counted on fewer phases must not be given its whole power on those."""
        return 10 * self.granted_w // supply.ampere_w / 10 if supply.holds_amps or self.phases else None

    def held_w(self, most_w: int) -> int:
        """What it might be drawing. A charger that never names a limit may know of none."""
        if self.is_overdue and self.has_drawn and self.limit_w is None:
            return max(most_w, self.allowed_w, self.draw_w or 0)
        return self.draw_w or 0 if self._is_over else self.allowed_w

    @property
    def _followed_s(self) -> float:
        """A draw from just after a cut counts until then. The next reading may be a minute away."""
        is_following = self._is_over and not self.is_ignoring
        return self.cut_s + FOLLOW_S if is_following and self.cut_s is not None else math.inf

    @property
    def _too_low_s(self) -> float:
        is_at_zero = self.said_w == 0 or (self.said_w is None and not self.has_drawn)
        is_refused = is_at_zero and max(self.least_w, 1) <= self.granted_w < SIX_AMPERES_W[-1]
        return max(self.grants[-1][1], self.cut_s or 0) + CONFIRM_S if is_refused else math.inf

    @property
    def due_s(self) -> float:
        return min(self._followed_s, self._too_low_s, self.appetite.due_s if self.appetite else math.inf)

    def review(self, now_s: float) -> None:
        if self._followed_s <= now_s:
            self.draw_w = None
        if self._too_low_s <= now_s:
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
        """It answers the earliest grant that it can. Said again, it answers no further one."""
        grants, is_news, self.said_w = self.grants, limit_w != self.said_w, limit_w
        for index, (granted_w, _) in enumerate(grants if is_news else grants[:1]):
            if 0 <= granted_w - limit_w <= (ROUNDING_W if limit_w else 0):
                self._learn_ampere(granted_w, limit_w, is_answer=index > 0)
                del grants[:index]
                while len(grants) > 1 and limit_w <= grants[1][0] <= grants[0][0]:
                    del grants[0]  # it would round this one to the same
                return
        # A rise that falls short of its grant is all that the charger can give. A fall may answer nothing.
        for index, (granted_w, at_s) in enumerate(grants if is_charging else ()):
            if index and granted_w > limit_w > (self.limit_w or 0):
                grants[: index + 1] = [(limit_w, at_s)]
                return

    def confirm_standby(self, number: int) -> None:
        """Its charger takes standbys, and holds the one with that number and none before it."""
        standbys = self.standbys or ()
        index = next((index for index, each in enumerate(standbys) if each.number == number), 0)
        self.standbys = standbys[index:]

    def _learn_ampere(self, granted_w: int, limit_w: int, *, is_answer: bool) -> None:
        def fits(step_w: int) -> bool:
            return (
                min(limit_w % step_w, -limit_w % step_w) <= (10 if limit_w % 100 else PRINTED_W)
                and granted_w - limit_w < step_w + PRINTED_W
            )

        if is_answer and limit_w and not (self.ampere_w and fits(self.ampere_w)):
            self.ampere_w = next(filter(fits, AMPERES_W), 0) if granted_w > limit_w + PRINTED_W else 0

    def forget_before(self, time_s: float) -> None:
        """The grants that had been replaced by then."""
        while len(self.grants) > 1 and self.grants[1][1] <= time_s:
            del self.grants[0]
