"""Notices receipts and adjustments that the kiosk has missed, by the gaps in their numbers.

Without it, a correction that is made while the kiosk is away would never be refunded.
"""

import math

from stationd.kiosk.store import Store
from stationd.messages import MOST_RESENT, Resend

ASK_AGAIN_S, LOOK_EVERY_S = 5, 600
MOST_ASKS = 20  # A number that the daemon still does not give is not in its books.


class Series:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._whole = store.series() or self._beginning()
        self._ahead: dict[int, float] = {}  # These have been heard beyond a gap. Each has its Unix time.
        self._asked_s, self._asked_after, self._asks = -math.inf, 0, 0
        self._checks_last = False

    def _beginning(self) -> tuple[int, float] | None:
        """No bill before the first one that a card has paid is of any concern."""
        first = self._store.first_paid_number()
        return None if first is None else (first - 1, math.inf)

    @property
    def has_gap(self) -> bool:
        return bool(self._ahead)

    def look_again(self) -> None:
        """Call when the daemon is back. The last bill is asked for too, to see if its books are the same."""
        self._asked_s, self._asks, self._checks_last = -math.inf, 0, self._whole is not None

    def hear(self, number: int, at_s: float) -> None:
        """Call when the receipt or adjustment has been acted on."""
        if self._whole and number == self._whole[0] and self._whole[1] not in (at_s, math.inf):
            # Books that were restored give their numbers again, so all are gone through anew.
            self._whole, self._ahead = self._beginning(), {}
            self._asked_s = -math.inf
        if self._whole is None or number == self._whole[0] + 1:
            self._reach(number, at_s)
        elif number > self._whole[0]:
            self._ahead[number] = at_s

    def _reach(self, number: int, at_s: float) -> None:
        self._ahead.pop(number, None)
        while number + 1 in self._ahead:
            number, at_s = number + 1, self._ahead.pop(number + 1)
        self._whole, self._asks = (number, at_s), 0
        self._store.save_series(*self._whole)

    def due(self, steady_s: float) -> Resend | None:
        if self._whole is None:
            return None
        if self._ahead and self._asks >= MOST_ASKS:
            self._reach(*min(self._ahead.items()))
        may_have_more = self._whole[0] >= self._asked_after + MOST_RESENT
        if not may_have_more and steady_s < self._asked_s + (ASK_AGAIN_S if self._ahead else LOOK_EVERY_S):
            return None
        self._asked_after = max(self._whole[0] - self._checks_last, 0)
        self._asked_s, self._asks, self._checks_last = steady_s, self._asks + self.has_gap, False
        return Resend(after_number=self._asked_after)
