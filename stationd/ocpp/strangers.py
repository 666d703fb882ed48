"""The chargers and cards that were refused lately. The console offers to adopt them."""

from datetime import UTC, datetime
from typing import Literal, TypeVar

from stationd.messages import Knock, ShownCard
from stationd.ocpp.news import Clock

KEEP, KEEP_S = 20, 1800
Seen = TypeVar("Seen", Knock, ShownCard)


class Strangers:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._knocks: dict[str, Knock] = {}
        self._cards: dict[str, ShownCard] = {}

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.time() // 1, UTC)

    def on_knock(
        self, charger: str, address: str, cause: Literal["unknown", "password"], *, sent_password: bool
    ) -> None:
        _keep(self._knocks, charger, Knock(charger, address, self._now(), cause, sent_password))

    def on_admitted(self, charger: str) -> None:
        self._knocks.pop(charger, None)

    def on_card(self, tag: str, charger: str) -> None:
        _keep(self._cards, tag[:36], ShownCard(tag[:36], charger, self._now()))

    def _recent(self, seen: dict[str, Seen]) -> tuple[Seen, ...]:
        now_s = self._clock.time()
        return tuple(each for each in reversed(seen.values()) if now_s - each.at.timestamp() < KEEP_S)

    @property
    def knocks(self) -> tuple[Knock, ...]:
        return self._recent(self._knocks)

    @property
    def cards(self) -> tuple[ShownCard, ...]:
        return self._recent(self._cards)


def _keep(seen: dict[str, Seen], key: str, newest: Seen) -> None:
    """Adds an entry as the newest, and drops the oldest if there are too many."""
    seen.pop(key, None)
    seen[key] = newest
    if len(seen) > KEEP:
        del seen[next(iter(seen))]
