"""Virtual time: a clock for the daemon, and a list of things to happen."""

import heapq
import itertools
import math
from collections.abc import Callable

# Time must move, even when rounding leaves a timer a hair short of due.
SHORTEST_STEP_S = 1e-6
# A car that comes on the hour gets that hour's price, whichever way the rounding falls.
TIE_S = 1e-5


class Timeline:
    def __init__(self, start_wall_s: float) -> None:
        self.start_wall_s = start_wall_s
        self.now_s = 0.0  # Times count from the start of the run.
        self._actions: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def at(self, time_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._actions, (time_s, next(self._order), action))

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._actions, (self.now_s + delay_s, next(self._order), action))

    def step(self, until_s: float, due_in_s: float, tick: Callable[[], object]) -> bool:
        """Runs the next action, or the daemon's `tick` if that is due first. False if `until_s` is sooner."""
        next_s = self._actions[0][0] if self._actions else math.inf
        due_s = self.now_s + (due_in_s if due_in_s > SHORTEST_STEP_S else SHORTEST_STEP_S)
        if next_s > until_s and due_s > until_s:
            self.now_s = max(until_s, self.now_s)
            return False
        if due_s <= next_s + TIE_S:
            self.now_s, action = due_s, tick
        else:
            action = heapq.heappop(self._actions)[2]
            if next_s > self.now_s:
                self.now_s = next_s
        action()
        return True


class BoardClock:
    """The daemon's view of a timeline. Its date can be wrong, and it can reboot."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._booted_s = timeline, 0.0
        self.boot_id = "first"
        self.error_s = 0.0

    def reboot(self) -> None:
        self._booted_s = self._timeline.now_s
        self.boot_id += "+"

    def uptime_s(self) -> float:
        return self._timeline.now_s - self._booted_s

    def wall_s(self) -> float:
        return self._timeline.start_wall_s + self._timeline.now_s + self.error_s
