"""The host's clocks, and steady time that carries on across restarts."""

import time
from pathlib import Path
from typing import Protocol

from stationd.core.events import Now
from stationd.storage.store import Presence

# A longer gap between two starts means that one of them had a wrong date.
LONGEST_BELIEVED_GAP_S = 366 * 86_400


class Clock(Protocol):
    boot_id: str

    def uptime_s(self) -> float: ...
    def wall_s(self) -> float: ...


class SystemClock:
    def __init__(self) -> None:
        try:
            self.boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            self.boot_id = ""

    def uptime_s(self) -> float:
        return time.monotonic()

    def wall_s(self) -> float:
        return time.time()


def steady_s_at_start(clock: Clock, presence: Presence | None, last: Now) -> float:
    """Within one boot the uptime tells how long we were gone. After a reboot only the date can."""
    uptime_s = clock.uptime_s()
    if presence and clock.boot_id and presence.boot_id == clock.boot_id and uptime_s >= presence.uptime_s:
        return max(presence.now.steady_s + (uptime_s - presence.uptime_s), last.steady_s)
    gap_s = clock.wall_s() - last.wall_s
    return last.steady_s + (gap_s if 0 <= gap_s <= LONGEST_BELIEVED_GAP_S else 0)
