"""One port's part of the connection: what it was granted, and what it might be drawing.

A confirmation names a figure, and not the assignment that it answers. After 30, 60 and 30 kW, a report of 30
may be older than the 60. So every grant is kept until the charger has confirmed a later one.
"""

import math

from msgspec import Struct, field

from stationd.core.power.appetite import Appetite

ROUNDING_W = 1000  # a charger may round a limit down by this much, to whole amperes
NOISE, NOISE_W = 0.05, 300  # of its meter, and of the mains voltage
LATE_S = 120  # a charger that is in touch has had its assignment by then
MOST_GRANTS = 20


def watts(power_kw: float) -> int:
    return math.floor(power_kw * 1000 + 1e-6)


class Share(Struct):
    granted_w: int = 0  # in the assignment
    # Those that may be in force, each with its time. The first has been answered.
    grants: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)])
    leg: tuple[str, int] | None = None  # that it is granted to
    appetite: Appetite | None = None
    limit_w: int | None = None  # as the charger says
    draw_w: int | None = None
    heard_s: float = 0
    has_drawn: bool = False  # since the last end of a charge
    over_since_s: float | None = None  # it has not confirmed a limit, or does not keep to it
    is_overdue: bool = False  # for too long

    @property
    def allowed_w(self) -> int:
        """The highest limit that the charger may be applying, now or in a moment."""
        return max(self.granted_w, max(self.grants)[0], self.limit_w or 0)

    @property
    def is_ignoring(self) -> bool:
        return (self.draw_w or 0) > self.allowed_w * (1 + NOISE) + NOISE_W

    @property
    def is_unconfirmed(self) -> bool:
        return self.has_drawn if self.limit_w is None else self.limit_w > self.granted_w

    @property
    def applied_w(self) -> int:
        """What holds the car back. A raise that the charger does not take shows as power not drawn."""
        is_rounded = self.limit_w is not None and self.granted_w - self.limit_w <= ROUNDING_W
        return self.limit_w or 0 if is_rounded else self.granted_w

    def held_w(self, most_w: int) -> int:
        """What it might be drawing. A charger that never names a limit may know of none."""
        if self.is_overdue and self.is_unconfirmed and self.limit_w is None:
            return max(most_w, self.allowed_w, self.draw_w or 0)
        return self.draw_w or 0 if self.is_ignoring else self.allowed_w

    def grant(self, power_w: int, now_s: float) -> None:
        if power_w != self.granted_w:
            self.granted_w = power_w
            self.grants.append((power_w, now_s))
        if len(self.grants) > MOST_GRANTS:
            self.grants[:2] = [max(self.grants[:2])]

    def confirm(self, limit_w: int, *, is_charging: bool) -> None:
        """It answers the earliest grant that it can."""
        grants = self.grants
        for index, (granted_w, _) in enumerate(grants):
            if 0 <= granted_w - limit_w <= ROUNDING_W:
                del grants[:index]
                while len(grants) > 1 and limit_w <= grants[1][0] <= grants[0][0]:
                    del grants[0]  # it would round this one to the same
                return
        # A rise that falls short of its grant is all that the charger can give. A fall may answer nothing.
        for index, (granted_w, at_s) in enumerate(grants if is_charging else ()):
            if index and granted_w > limit_w > (self.limit_w or 0):
                grants[: index + 1] = [(limit_w, at_s)]
                return

    def forget_before(self, time_s: float) -> None:
        """The grants that had been replaced by then."""
        while len(self.grants) > 1 and self.grants[1][1] <= time_s:
            del self.grants[0]

    def stand_idle(self) -> None:
        self.limit_w, self.draw_w, self.has_drawn = None, None, False
