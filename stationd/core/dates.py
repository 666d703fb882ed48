"""The date under which money is booked. It never goes back to a past month, which may have been invoiced.

A board with no clock battery can wake at any date. While its clock shows a past month, the books count on
from the last date that was believed.
"""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec import Struct

from stationd.core.events import Now

YEAR_2000_S = 946_684_800  # A clock that shows an earlier time has not been set.
DRIFT_S = 1
# A clock that comes back to within this share of its jump ahead has shown that the jump was a mistake.
BACK_FROM_JUMP = 0.01
FAST_S = 3600  # The clock may have been this far ahead before its jump.
WAKING_S = 3600  # For this long after a reboot, the date that the board woke at may yet be corrected.


def _month(wall_s: float, timezone: str) -> tuple[int, int]:
    local = datetime.fromtimestamp(wall_s, ZoneInfo(timezone))
    return local.year, local.month


class Dates(Struct):
    """The date that is believed. Each offset is a believed Unix time less the steady time."""

    offset_s: float | None = None
    offset_before_jump_s: float | None = None
    # These are the steady time of the last reboot, and the date just before it.
    woke: tuple[float, float] | None = None

    def is_wrong(self, now: Now, timezone: str) -> bool:
        """Whether the clock is unset, or has gone back to a month before the one that the books reached."""
        if now.wall_s < YEAR_2000_S:
            return True
        offset_s = now.wall_s - now.steady_s
        if self.offset_s is None or offset_s >= self.offset_s - DRIFT_S or self._undoes_jump(offset_s):
            return False
        reached_s = now.steady_s + self.offset_s
        if self.woke and now.steady_s < self.woke[0] + WAKING_S:
            reached_s = self.woke[1]
        return _month(now.wall_s, timezone) < _month(reached_s, timezone)

    @property
    def _slack_s(self) -> float:
        """How near the clock must return to its time before the last jump ahead, to undo that jump."""
        if self.offset_s is None or self.offset_before_jump_s is None:
            return 0
        return BACK_FROM_JUMP * (self.offset_s - self.offset_before_jump_s)

    def _undoes_jump(self, offset_s: float) -> bool:
        before_s = self.offset_before_jump_s
        return before_s is not None and -min(FAST_S, self._slack_s) <= offset_s - before_s <= self._slack_s

    def booking_s(self, now: Now, timezone: str) -> float:
        """The Unix time for the books. If the clock is wrong, it is counted on from the last good one."""
        if self.offset_s is None or not self.is_wrong(now, timezone):
            return now.wall_s
        return now.steady_s + self.offset_s

    def follow(self, now: Now, timezone: str) -> None:
        """Believes a step of the clock, unless it leads to a wrong date. Call at each event."""
        offset_s = now.wall_s - now.steady_s
        step_s = math.inf if self.offset_s is None else offset_s - self.offset_s
        if abs(step_s) > DRIFT_S and not self.is_wrong(now, timezone):
            if abs(step_s) > self._slack_s:
                self.offset_before_jump_s = self.offset_s if step_s > 0 else None
            self.offset_s = offset_s

    def wake(self, last_s: float, now_s: float) -> None:
        """Call at a reboot, with the steady times of the last event before it and of now."""
        if self.offset_s is not None:
            self.woke, self.offset_before_jump_s = (now_s, last_s + self.offset_s), None

    def note_sale(self) -> None:
        """Call when money is booked. The date that the board woke at can then no longer be taken back."""
        self.woke = None

    def accept(self, now: Now) -> None:
        """The operator says that the clock is right, and that it was the earlier date that was wrong."""
        self.offset_s, self.offset_before_jump_s = now.wall_s - now.steady_s, None
