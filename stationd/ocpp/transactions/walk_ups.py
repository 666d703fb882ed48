"""The visits that the bridge asks for, and which car each belongs to.

A charger cannot tell cars apart. So such a visit is started only while its car has stayed plugged in, or
when its card is shown.
"""

import re
from collections.abc import Callable, Iterable

from stationd.ocpp.memory import WalkUp
from stationd.ocpp.store import Store

KEEP = 16  # A connector keeps this many walk-ups whose receipts were missed.


class WalkUps:
    """All connectors' walk-ups. Changes go into the store's next commit."""

    def __init__(self, store: Store, random_hex: Callable[[], str], cards: Iterable[str]) -> None:
        self._store, self._random_hex = store, random_hex
        self._card_names = set[str]()
        self.by_id: dict[str, WalkUp] = {}
        self._at: dict[str, list[WalkUp]] = {}
        for name in store.names(WalkUp):
            self._add(store.load(WalkUp, name))
        self.set_cards(cards)

    def set_cards(self, names: Iterable[str]) -> None:
        """Adds card names. Removed ones are kept, so that their visits are still known as ours."""
        self._card_names |= set(names)
        prefixes = "|".join(["port[0-9]+", *map(re.escape, self._card_names)])
        self._own_id = re.compile(rf"({prefixes})-[0-9a-f]{{10}}")

    def _add(self, walk_up: WalkUp) -> None:
        self.by_id[walk_up.id] = walk_up
        self._at.setdefault(walk_up.connector, []).append(walk_up)
        self.save(walk_up)

    def save(self, walk_up: WalkUp) -> None:
        self._store.put(walk_up.id, walk_up)

    def forget(self, walk_up: WalkUp) -> None:
        self._at[walk_up.connector].remove(self.by_id.pop(walk_up.id))
        self._store.drop(WalkUp, walk_up.id)

    def at(self, connector: str) -> list[WalkUp]:
        return self._at.get(connector, [])

    def here(self, connector: str) -> WalkUp | None:
        return next((each for each in self.at(connector) if each.place == "here"), None)

    def may_start(self, visit_id: str, connector: str) -> bool:
        """Whether the visit may start at that connector without a card being shown."""
        if walk_up := self.by_id.get(visit_id):
            return (walk_up.connector, walk_up.place) == (connector, "here")
        return not self._own_id.fullmatch(visit_id)  # A forgotten walk-up could be any car's.

    def is_for_card(self, visit_id: str, card: str) -> bool:
        walk_up = self.by_id.get(visit_id)
        return walk_up is not None and walk_up.card == card and walk_up.place != "gone"

    def new_id(self, name: str) -> str:
        return f"{name}-{self._random_hex()}"

    def arrive(self, connector: str, port: int, card: str | None) -> WalkUp:
        """Makes a new walk-up, which replaces any that is at the connector."""
        old = self.leave(connector)
        while len(self.at(connector)) >= KEEP:
            self.forget(self.at(connector)[0])
        self._add(
            new := WalkUp(
                self.new_id(card or f"port{port}"), connector, card, replaces=old.id if old else None
            )
        )
        return new

    def leave(self, connector: str, *, may_move_from: int | None = None) -> WalkUp | None:
        """Marks the connector's walk-up as gone, or as moving if it is a card's called elsewhere."""
        if walk_up := self.here(connector):
            is_moving = walk_up.card and may_move_from and walk_up.called_to not in (None, may_move_from)
            walk_up.place = "moving" if is_moving else "gone"
            self.save(walk_up)
        return walk_up

    def move(self, walk_up: WalkUp, connector: str) -> None:
        """Moves a walk-up to the connector at which its card has been shown."""
        if walk_up is not self.here(connector):
            self.leave(connector)
            self.forget(walk_up)
            walk_up.connector, walk_up.place = connector, "here"
            self._add(walk_up)

    def on_assignment(self, port: int, visit_id: str | None) -> None:
        for walk_up in self.by_id.values():
            if walk_up.id == visit_id or walk_up.called_to == port:
                walk_up.called_to = port if walk_up.id == visit_id else None
                self.save(walk_up)
