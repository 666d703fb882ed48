"""The host's clocks, and steady time that carries on across restarts."""

import math
import time
from typing import Protocol

from stationd.boot import boot_id
from stationd.core.events import Now
from stationd.storage.presence import Presence

# A longer gap between two starts means that one of them had a wrong date.
LONGEST_BELIEVED_GAP_S = 366 * 86_400


class Clock(Protocol):
    boot_id: str

    def uptime_s(self) -> float: ...
    def wall_s(self) -> float: ...


class SystemClock:
    def __init__(self) -> None:
        self.boot_id = boot_id()

    def uptime_s(self) -> float:
        return time.monotonic()

    def wall_s(self) -> float:
        return time.time()


class SteadyClock:
    """Gives *steady* time, which never runs backwards or jumps with the date, even across restarts."""

    def __init__(
        self, clock: Clock, presence: Presence | None, last_event: Now, date_offset_s: float | None = None
    ) -> None:
        """Counts the time the daemon was away: from the uptime within one boot, or else from the date.

        Steady time plus `date_offset_s` is the date in the books, which a wrong clock has not set back.
        """
        self.last_seen = last_event
        if presence and presence.now.steady_s > last_event.steady_s:
            self.last_seen = Now(presence.now.steady_s, presence.now.wall_s)
        self._clock, self._latest_s, uptime_s = clock, self.last_seen.steady_s, clock.uptime_s()
        self.has_rebooted = presence is not None and (
            presence.boot_id != clock.boot_id or uptime_s < presence.uptime_s
        )
        left_s = max(self.last_seen.wall_s, self._latest_s + (date_offset_s or -math.inf))
        if presence and clock.boot_id and not self.has_rebooted:
            gap_s = max(presence.now.steady_s - self._latest_s + uptime_s - presence.uptime_s, 0)
        elif not 0 <= (gap_s := clock.wall_s() - left_s) <= LONGEST_BELIEVED_GAP_S:
            gap_s = 0
        self.boot_id, self._offset_s = clock.boot_id, self._latest_s + gap_s - uptime_s

    def now(self) -> Now:
        self._latest_s = max(self._clock.uptime_s() + self._offset_s, self._latest_s)
        return Now(self._latest_s, self._clock.wall_s())

    def uptime_s(self, now: Now) -> float:
        return now.steady_s - self._offset_s
