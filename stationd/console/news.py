"""Decides what the owner is told about problems, and when. It does no I/O and reads no clock.

A problem is told once it has lasted `after_s`, and its end once it has stayed away for a calm time. Spells
with less than that calm between them count as one problem. Each time that a problem comes back, its calm
time grows, so a port that flaps all day gives a few messages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from stationd.health import Problem

DAEMON_DOWN = Problem(
    "daemon",
    "the daemon does not answer, so no car is admitted",
    "Restart the board. If that does not help, `systemctl status stationd` gives the cause.",
)
FIRST_CALM_S, LEAST_CALM_S, LONGEST_CALM_S = 60, 2, 3600
CALM_GROWTH, FORGET_AFTER_S = 10, 6 * 3600
MOST_LINES = 10  # ntfy turns a message of over 4,096 bytes into a file.


class Told(Struct):
    """This is stored, so that a restart neither tells a problem again nor forgets to tell its end."""

    problems: dict[str, str] = {}  # These are the texts, by their keys. One that has no end has none.
    unsent: list[str] = []


@dataclass
class _Watch:
    seen_s: float
    lasted_s: float = 0
    is_there: bool = False
    endings: int = 0


class News:
    def __init__(self, told: Told, now_s: float) -> None:
        self.told = told
        self._watches = {key: _Watch(now_s) for key in told.problems}

    def review(self, problems: Sequence[Problem], after_s: float, now_s: float) -> None:
        """Adds the sentences that are due to `told.unsent`."""
        present = {each.key: each for each in problems}
        for problem in present.values():
            self._see(problem, after_s, now_s)
        # While the daemon or its broker is away, nobody knows whether the other problems have ended.
        blind_by = present.keys() & {DAEMON_DOWN.key, "broker"}
        for key, watch in list(self._watches.items()):
            if key not in present:
                watch.is_there = False
                if blind_by and key != DAEMON_DOWN.key and key in self.told.problems:
                    watch.seen_s = now_s
                else:
                    self._miss(key, watch, after_s, now_s)

    def _see(self, problem: Problem, after_s: float, now_s: float) -> None:
        watch = self._watches.setdefault(problem.key, _Watch(now_s))
        watch.lasted_s += (now_s - watch.seen_s) * watch.is_there
        watch.seen_s, watch.is_there = now_s, True
        if watch.lasted_s >= after_s and problem.key not in self.told.problems:
            self.told.problems[problem.key] = "" if problem.is_past else problem.text
            self.told.unsent.append(f"{problem.text[:1].upper()}{problem.text[1:]}. {problem.cure}")

    def _miss(self, key: str, watch: _Watch, after_s: float, now_s: float) -> None:
        first_calm_s = max(min(after_s, FIRST_CALM_S), LEAST_CALM_S)
        if now_s - watch.seen_s < min(first_calm_s * CALM_GROWTH ** min(watch.endings, 9), LONGEST_CALM_S):
            return
        watch.lasted_s = 0
        if key in self.told.problems:
            watch.endings += 1
            if text := self.told.problems.pop(key):
                self.told.unsent.append(f"This problem has ended: {text}.")
        elif now_s - watch.seen_s > FORGET_AFTER_S:
            del self._watches[key]


def message(station: str, sentences: Sequence[str]) -> str:
    """The latest sentences say how things stand, so it is the earliest that are left out."""
    more = [f"{len(sentences) - MOST_LINES} more are in the console."] * (len(sentences) > MOST_LINES)
    return f"{station}: " + "\n".join([*(each[:350] for each in sentences[-MOST_LINES:]), *more])
