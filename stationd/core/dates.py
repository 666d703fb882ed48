"""The date under which money is booked. It never goes back to a past month, which may have been invoiced.

A board with no clock battery can wake at any date. While its clock shows a past month, the books count on
from the last date that was believed.
"""

from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec import Struct

from stationd.core.events import Now

YEAR_2000_S = 946_684_800  # a clock that shows less has not been set
DRIFT_S = 1
# A clock that comes back to within this share of its jump ahead has shown that the jump was a mistake.
BACK_FROM_JUMP = 0.01


def _month(wall_s: float, timezone: str) -> tuple[int, int]:
    local = datetime.fromtimestamp(wall_s, ZoneInfo(timezone))
    return local.year, local.month


class Dates(Struct):
    """Each offset is a believed Unix time less the steady time."""

    offset_s: float | None = None
    offset_before_jump_s: float | None = None

    def is_wrong(self, now: Now, timezone: str) -> bool:
        if now.wall_s < YEAR_2000_S:
            return True
        offset_s, before_s = now.wall_s - now.steady_s, self.offset_before_jump_s
        if self.offset_s is None or offset_s >= self.offset_s - DRIFT_S:
            return False
        if before_s is not None and -DRIFT_S <= offset_s - before_s <= BACK_FROM_JUMP * (
            self.offset_s - before_s
        ):
            return False
        return _month(now.wall_s, timezone) < _month(now.steady_s + self.offset_s, timezone)

    def booking_s(self, now: Now, timezone: str) -> float:
        if self.offset_s is None or not self.is_wrong(now, timezone):
            return now.wall_s
        return now.steady_s + self.offset_s

    def follow(self, now: Now, timezone: str) -> None:
        """Call at each event."""
        offset_s = now.wall_s - now.steady_s
        has_jumped = self.offset_s is None or abs(offset_s - self.offset_s) > DRIFT_S
        if has_jumped and not self.is_wrong(now, timezone):
            is_ahead = self.offset_s is not None and offset_s > self.offset_s
            self.offset_s, self.offset_before_jump_s = offset_s, self.offset_s if is_ahead else None

    def accept(self, now: Now) -> None:
        """The operator says that the clock is right, and that it was the earlier date that was wrong."""
        self.offset_s, self.offset_before_jump_s = now.wall_s - now.steady_s, None
