"""Notices receipts and adjustments that the kiosk has missed, by the gaps in their numbers.

Without this, a correction that is made while the kiosk is away would never be refunded. The daemon numbers
all bills in one series. The kiosk stores the number up to which it has heard every bill, with that bill's
time, and asks for those after it. If that number comes with another time, the daemon's books were restored.
"""

import math

from stationd.kiosk.store import Store
from stationd.messages import MOST_RESENT, Resend

ASK_AGAIN_S, LOOK_EVERY_S = 5, 600
MOST_ASKS = 20  # A number that the daemon still does not give is not in its books.


class Series:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._heard_to = store.series() or self._starting_point()
        self._after_gap: dict[int, float] = {}  # These are the Unix times of bills, by their numbers.
        self._asked_s, self._asked_after_number = -math.inf, 0  # These describe the last request.
        self._asks = 0  # This many requests have failed to close the present gap.
        self._rechecks_last_bill = False

    def _starting_point(self) -> tuple[int, float] | None:
        """The number just before the first bill that a card has paid. Earlier bills need no refunds."""
        first = self._store.first_paid_number()
        return None if first is None else (first - 1, math.inf)

    @property
    def has_gap(self) -> bool:
        return bool(self._after_gap)

    def look_again(self) -> None:
        """Call when the daemon is back. The last bill is asked for too, to see if its books are the same."""
        self._asked_s, self._asks, self._rechecks_last_bill = -math.inf, 0, self._heard_to is not None

    def hear(self, number: int, at_s: float) -> None:
        """Notes a bill's number. Call this after the receipt or adjustment has been acted on."""
        if self._heard_to and number == self._heard_to[0] and self._heard_to[1] not in (at_s, math.inf):
            # Books that were restored give their numbers again, so all are gone through anew.
            self._heard_to, self._after_gap = self._starting_point(), {}
            self._asked_s = -math.inf
        if self._heard_to is None or number == self._heard_to[0] + 1:
            self._advance_to(number, at_s)
        elif number > self._heard_to[0]:
            self._after_gap[number] = at_s

    def _advance_to(self, number: int, at_s: float) -> None:
        self._after_gap.pop(number, None)
        while number + 1 in self._after_gap:
            number, at_s = number + 1, self._after_gap.pop(number + 1)
        self._heard_to, self._asks = (number, at_s), 0
        self._store.save_series(*self._heard_to)

    def take_due_request(self, steady_s: float) -> Resend | None:
        """Gives a request for the next bills when one is due: soon during a gap, and otherwise seldom.

        The request counts as sent. After MOST_ASKS the gap is given up for good.
        """
        if self._heard_to is None:
            return None
        if self._after_gap and self._asks >= MOST_ASKS:
            self._advance_to(*min(self._after_gap.items()))
        last_answer_was_full = self._heard_to[0] >= self._asked_after_number + MOST_RESENT
        pause_s = ASK_AGAIN_S if self._after_gap else LOOK_EVERY_S
        if not last_answer_was_full and steady_s < self._asked_s + pause_s:
            return None
        self._asked_after_number = (
            max(self._heard_to[0] - 1, 0) if self._rechecks_last_bill else self._heard_to[0]
        )
        self._asked_s, self._rechecks_last_bill = steady_s, False
        if self.has_gap:
            self._asks += 1
        return Resend(after_number=self._asked_after_number)
