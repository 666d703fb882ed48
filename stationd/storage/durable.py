"""Makes the controller durable: one commit holds its events, their effects, and the state that they led to.

A start reads that state and decides nothing again, so it does not matter which release wrote it.
"""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from sqlite3 import Connection

from stationd.core.events import Commanded, Effect, Event, Final, Now
from stationd.core.public_states import public_states
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import Adjustment, CommandResult, Decision, PublicState, Receipt
from stationd.settings.rules import Rules
from stationd.storage import journal
from stationd.storage.ledger import DAEMON_DOWN, Action, PortChange
from stationd.storage.loading import check_identity, controller_state
from stationd.storage.state_table import StateTable, read_state
from stationd.storage.store import Outgoing, Store


def stored_state(connection: Connection, rules: Rules) -> State | None:
    """The stored state, or None for a new file. Raises if these settings cannot go on from it."""
    if (record := read_state(connection)) is None:
        return None
    check_identity(record, rules)
    return controller_state(record, rules)


class DurableStation:
    """Publish nothing that `apply` gives until `commit` has succeeded. If either fails, `restore`."""

    def __init__(self, store: Store, rules: Rules, wall_s: float) -> None:
        self.store, self._table = store, StateTable(store.connection)
        self.station = Station(stored_state(store.connection, rules) or State(rules, Now(0, wall_s)))
        # These outbox rows are dropped with the next commit, to save a write.
        self.delivered: set[int] = set()
        self.unsaved: list[journal.Entry] = []
        self._seq, self._rules = store.journal.last_seq, self.station.state.rules
        # The count starts full, so that the first commit begins a new stretch of the journal.
        self._stretch_events, self._stretch_bytes = journal.STRETCH_EVENTS, 0
        self.port_states: tuple[PublicState, ...] = ()  # The ports were in these states at the last commit.
        self._records_uptime = False
        self.storage_error: str | None = None  # Whoever commits keeps this up to date.
        self.commit([])

    def note_start(self, last_seen: Now) -> None:
        """Records the outage before this start. Call it within a commit, which then records every port."""
        if self.store.presence():
            state = self.station.state
            down_s = min(state.dates.booking_s(last_seen, state.rules.station.timezone), state.booking_s)
            self.store.put_port_state(PortChange(down_s, None, DAEMON_DOWN))
        self.port_states, self._records_uptime = (), True

    def _record_changes(self, port_states: tuple[PublicState, ...]) -> None:
        """Writes a row for each port whose public state has changed since the last commit."""
        at_s = self._known_until_s()
        for number, (state, before) in enumerate(zip_longest(port_states, self.port_states), 1):
            if state != before:
                self.store.put_port_state(PortChange(at_s, number, state))

    def _known_until_s(self) -> float:
        """The time to put on a port's change: the last event's, or the last heartbeat's if that is later."""
        state = self.station.state
        if (presence := self.store.presence()) and presence.now.steady_s > state.now.steady_s:
            return state.booking_s + presence.now.steady_s - state.now.steady_s
        return state.booking_s

    def check_identity(self, rules: Rules) -> None:
        record = read_state(self.store.connection)
        assert record
        check_identity(record, rules)

    def restore(self, keep_unsaved: int) -> None:
        """Goes back to what is stored, and the first `keep_unsaved` events since."""
        self.store.rollback()
        del self.unsaved[keep_unsaved:]
        state = stored_state(self.store.connection, self._rules)
        assert state
        self.station = Station(state)
        for entry in self.unsaved:
            self.station.handle(entry[1], entry[0])

    def apply(self, event: Event, now: Now) -> list[Effect]:
        effects = self.station.handle(event, now)
        decision = next((each for each in effects if isinstance(each, Decision)), None)
        self.unsaved.append((now, event, decision) if decision else (now, event))
        return effects

    def commit(self, effects: list[Effect], also: Callable[[], object] | None = None) -> list[Outgoing]:
        """Stores the unsaved events, the state and the effects, and gives the messages to publish.

        `also` may write more in the same transaction.
        """
        store, state, outgoing = self.store, self.station.state, []
        seq = self._seq + len(self.unsaved)
        events, size_bytes = self._stretch_events + len(self.unsaved), self._stretch_bytes
        store.begin()
        if self.unsaved:
            size_bytes += store.journal.append(seq, self.unsaved)
        begins_stretch = events >= journal.STRETCH_EVENTS or size_bytes >= journal.STRETCH_BYTES
        if is_changed := bool(self.unsaved) or begins_stretch:
            self._table.write(state)
        for delivered_seq in self.delivered:
            store.drop_outgoing(delivered_seq)
        for effect in effects:
            if isinstance(effect, Decision):
                outgoing.append(store.put_decision(effect, state.now.steady_s))
            elif isinstance(effect, Receipt):
                outgoing.append(store.put_receipt(effect, state.now.steady_s))
            elif isinstance(effect, Adjustment):
                outgoing.append(store.put_adjustment(effect))
            elif isinstance(effect, Final):
                outgoing += store.put_settled(effect.id)
            elif isinstance(effect, CommandResult):
                outgoing.append(store.put_command_result(effect, state.now.steady_s))
                store.put_action(self._action(effect))
        if also:
            also()
        if (port_states := public_states(self.station)) != self.port_states and self._records_uptime:
            self._record_changes(port_states)
        if begins_stretch:
            store.journal.begin_stretch(state)
            store.forget_old(state.now.steady_s)
            events = size_bytes = 0
        store.commit()
        if is_changed:
            self._table.committed()
        self._seq, self._stretch_events, self._stretch_bytes = seq, events, size_bytes
        self._rules, self.port_states = state.rules, port_states
        self.unsaved.clear()
        self.delivered.clear()
        return outgoing

    def _action(self, result: CommandResult) -> Action:
        """Describes a command for the list of actions.

        Commands are committed at once, so it is the last event.
        """
        now, event = self.unsaved[-1][:2]
        assert isinstance(event, Commanded)
        visit = f" visit {event.command.id}" if event.command.id else ""
        reason = f" ({event.command.reason})" if event.command.reason else ""
        words = f"{event.command.command}{visit}{reason}, {result.result}: {result.message}"
        return Action(now.wall_s, event.command.by, words)

    def undelivered(self, after_seq: int) -> Iterator[Outgoing]:
        return (each for each in self.store.outbox(after_seq) if each.seq not in self.delivered)
