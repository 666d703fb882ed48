"""The controller made durable: events go into the journal, and their effects into the ledger and outbox."""

from collections.abc import Iterator

from stationd.core.events import Effect, Event, Now, Priced
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import Decision, Receipt
from stationd.storage.store import Entry, Outgoing, Presence, Store

SNAPSHOT_EVERY_EVENTS = 2000


class DurableStation:
    """Nothing that `apply` returns may be published before `commit` has succeeded. If it fails, `restore`."""

    def __init__(self, store: Store, first: State) -> None:
        self.store = store
        self.delivered: set[int] = set()  # outbox rows to drop with the next commit, which saves a write
        self.unsaved: list[Entry] = []
        if store.snapshot() is None:
            store.put_snapshot(0, first)
        self.restore()

    def restore(self, keep_unsaved: int = 0) -> None:
        """Goes back to what is stored, and the first `keep_unsaved` events since."""
        snapshot = self.store.snapshot()
        assert snapshot
        self._seq, state = snapshot
        self.station, self._replay_work = Station(state), 0
        for now, event in self.store.journal(self._seq):
            self._handle(event, now)
            self._seq += 1
        del self.unsaved[keep_unsaved:]
        for now, event in self.unsaved:
            self._handle(event, now)

    def _handle(self, event: Event, now: Now) -> list[Effect]:
        slots = (
            len(self.station.state.tariff.slots) + len(event.prices.slots) if isinstance(event, Priced) else 0
        )
        self._replay_work += 1 + slots // 20  # in ordinary events
        return self.station.handle(event, now)

    def apply(self, event: Event, now: Now) -> list[Effect]:
        self.unsaved.append((now, event))
        return self._handle(event, now)

    def commit(
        self,
        effects: list[Effect],
        *,
        presence: Presence | None = None,
        tariff_digest: bytes | None = None,
        snapshot: bool = False,
    ) -> list[Outgoing]:
        store, state, outgoing = self.store, self.station.state, []
        seq = self._seq + len(self.unsaved)
        snapshot = snapshot or self._replay_work >= SNAPSHOT_EVERY_EVENTS
        store.begin()
        if self.unsaved:
            store.put_entries(seq, self.unsaved)
        for delivered_seq in self.delivered:
            store.drop_outgoing(delivered_seq)
        for effect in effects:
            if isinstance(effect, Decision):
                outgoing.append(store.put_decision(effect, state.now.steady_s))
            elif isinstance(effect, Receipt):
                outgoing.append(store.put_receipt(effect, state.now.steady_s))
        if presence:
            store.put_presence(presence)
        if tariff_digest:
            store.put_tariff(tariff_digest)
        if snapshot:
            store.put_snapshot(seq, state)
        store.commit()
        self._seq, self._replay_work = seq, 0 if snapshot else self._replay_work
        self.unsaved.clear()
        self.delivered.clear()
        return outgoing

    def undelivered(self, after_seq: int) -> Iterator[Outgoing]:
        return (each for each in self.store.outbox(after_seq) if each.seq not in self.delivered)
