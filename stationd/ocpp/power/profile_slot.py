"""One of our profiles on a charger: what it may hold now, and what to try next."""

import math

from stationd.ocpp.news import Clock, Profile

FIRST_PAUSE_S, LONGEST_PAUSE_S = 5, 300
LONGEST_SILENCE_S = 40
MOST_UNANSWERED = 16


def _later_kw(profile: Profile) -> float:
    return profile.later[1].power_kw if profile.later else -math.inf


class Slot:
    """Tracks one profile id: the choices wanted, those sent, and the highest limit that may be in force.

    A charger is taken to work on calls in their order, unless its answers show otherwise.
    """

    def __init__(self, clock: Clock, *, is_empty: bool = False) -> None:
        self._clock = clock
        self.held: Profile | None = None  # The charger has accepted this profile on this connection.
        self._held_kw = self._held_later_kw = -math.inf if is_empty else math.inf
        self._unanswered: list[Profile] = []
        self._choices: list[Profile] = []
        self._rejected: set[Profile] = set()
        self._failures, self._retry_s = 0, 0.0
        self.has_taken_one = self.is_refused = self._is_repeat_due = False

    @property
    def most_kw(self) -> float:
        """The highest limit that may be in force: infinite if unknown, negative if there is none."""
        return max([self._held_kw, *(each.rate.power_kw for each in self._unanswered)])

    @property
    def later_kw(self) -> float:
        """Like `most_kw`, for the second period, to which the charger rises by itself."""
        return max([self._held_later_kw, *map(_later_kw, self._unanswered)])

    @property
    def is_settled(self) -> bool:
        """Whether the charger surely holds the best of the choices that it has not rejected."""
        is_sure = self.held is not None and all(each == self.held for each in self._unanswered)
        return is_sure and self.held == self._best()

    def _best(self) -> Profile | None:
        return next((each for each in self._choices if each not in self._rejected), None)

    def doubt(self) -> None:
        """Starts afresh, since the charger may have lost the profile. Its limit still counts as possible."""
        self._held_kw, self._held_later_kw = self.most_kw, self.later_kw
        self.held, self._unanswered = None, []
        self._rejected, self._failures, self._retry_s, self.is_refused = set(), 0, 0, False

    def repeat(self) -> None:
        """Has the profile sent again, since the charger accepted it but does not seem to apply it."""
        self._is_repeat_due, self._retry_s = self.held is not None, 0

    def on_cleared(self) -> None:
        self._held_kw = self._held_later_kw = -math.inf
        self.held, self._unanswered = None, []

    def want(self, choices: list[Profile]) -> None:
        """Sets the profiles that would do, the best first. A new best choice is tried without delay."""
        if choices[:1] != self._choices[:1]:
            self._rejected, self._failures, self._retry_s = set(), 0, 0
        self._choices = choices

    def due(self) -> Profile | None:
        """Returns the profile to send now, if any."""
        if self._clock.monotonic() < self._retry_s:
            return None
        if self._rejected and (self.is_settled or not self._best()):
            self._rejected = set()  # A rejection may have been a passing one.
        return None if self.is_settled and not self._is_repeat_due else self._best()

    def on_sent(self, profile: Profile) -> None:
        self._is_repeat_due = False
        self._unanswered.append(profile)
        if len(self._unanswered) > MOST_UNANSWERED:
            self._may_hold(self._unanswered.pop(0))

    def _may_hold(self, profile: Profile) -> None:
        """Notes that the charger may or may not be applying this profile."""
        self._held_kw, self.held = max(self._held_kw, profile.rate.power_kw), None
        self._held_later_kw = max(self._held_later_kw, _later_kw(profile))

    def on_answer(self, profile: Profile, accepted: bool | None) -> None:
        """Takes the charger's answer. `accepted` is None if none has come, though one may yet."""
        # The search is by identity, as an equal profile may have been sent again since.
        index = next((n for n, each in enumerate(self._unanswered) if each is profile), None)
        if accepted is None:
            if profile in self._choices:
                self._pause(LONGEST_SILENCE_S)
        elif index is None:
            if accepted and profile != self.held:  # This late profile may have replaced a newer one.
                self._may_hold(profile)
        elif accepted:
            self.held, self._held_kw, self._retry_s = profile, profile.rate.power_kw, 0
            self._held_later_kw, self.has_taken_one, self.is_refused = _later_kw(profile), True, False
            del self._unanswered[: index + 1]
        else:
            del self._unanswered[index]
            self._rejected.add(profile)
            if self._choices and not self._best():
                self.is_refused = True
                self._pause(LONGEST_PAUSE_S)
        if accepted is not None and self._rejected and self.is_settled:
            self._pause(LONGEST_PAUSE_S)

    def _pause(self, longest_s: float) -> None:
        """Delays the next try, twice as long after each failure."""
        self._retry_s = self._clock.monotonic() + min(FIRST_PAUSE_S * 2 ** min(self._failures, 10), longest_s)
        self._failures += 1
