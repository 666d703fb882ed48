"""Who pays for a transaction at one connector: a call, a card, a walk-up, or nobody."""

from collections.abc import Callable

from stationd.ocpp.logs import log, masked, warn_seldom
from stationd.ocpp.memory import Call, Transaction, TransactionId, WalkUp
from stationd.ocpp.news import Start, tag_of
from stationd.ocpp.transactions.connector import Connector
from stationd.ocpp.wire.samples import Sample, Samples

CARD_WAIT_S = 5  # The charger waits this long for our answer, and may be charging meanwhile.


class Payers:
    def __init__(self, connector: Connector, may_give_up: Callable[[], bool]) -> None:
        self._connector, self._walk_ups, self._clock = connector, connector.walk_ups, connector.clock
        self._memory, self._name = connector.memory, connector.name
        self._may_give_up = may_give_up

    @property
    def walk_up(self) -> WalkUp | None:
        return self._walk_ups.here(self._name)

    def call_for(self, tag: str) -> Call | None:
        """Returns the call that has this tag, if it may start."""
        calls = (call for call in self._memory.calls if self._connector.may_start(call))
        return next((call for call in calls if tag_of(call.id) == tag), None)

    def repeated(self, start: Start, card: str | None) -> Transaction | None:
        """Returns the transaction that this start only repeats, perhaps with a new time or after a reboot."""
        connector = self._connector
        for each in reversed(self._memory.transactions):
            # A stopped clock gives a card's next charge the very same start, unless the meter counts on.
            is_fresh = not (each.metered or each.energy_wh)
            may_be_next = (card or self.call_for(start.tag)) and not (start.start_wh and each.energy_wh)
            if each.start_digest == start.digest and (is_fresh or not may_be_next):
                return each
        running = connector.running
        if not running or running.tag != start.tag or (card and self._memory.unplugged):
            return None
        if running is not self._memory.transactions[-1] and self._memory.transactions[-1].energy_wh:
            return None  # Another car has charged since.
        running.meter.has_restarted |= running.energy_wh > 0 and start.digest != running.start_digest
        if not self._memory.unplugged:
            running.apply_signal("charging")
        if start.start_wh is not None:
            sample = Sample(start.start_wh, start.at_s, is_late=True)
            connector.on_samples(running, Samples([sample]), has_id=running.samples == "named")
        return running

    def on_start(self, transaction_id: TransactionId, start: Start, card: str | None) -> Transaction:
        """Makes the start's transaction, and decides who pays.

        It is accepted for a call, or for a card that began in an outage. It is pending while the daemon is
        asked about a card or a charge that was cut off. Anything else is refused.
        """
        connector, now_s = self._connector, self._clock.time()
        meter = connector.readings.new_meter(start.start_wh)
        transaction = Transaction(transaction_id, start.tag, meter, now_s, "refused", card=card)
        transaction.start_digest = start.digest
        if call := self._card_call(card) if card else self.call_for(start.tag):
            self._make_room(start)
            transaction.sampled_s = start.at_s if connector.readings.is_from_outage(start.at_s) else None
            connector.begin(transaction, call)
        elif card and self._is_from_outage(start):
            self._make_room(start)
            transaction.verdict, earliest_s = "accepted", min(connector.readings.outage_s[0], now_s)
            transaction.meter = connector.readings.new_meter(start.start_wh, earliest_s)
            transaction.begun_s = (
                start.at_s if start.at_s and connector.readings.is_from_outage(start.at_s) else earliest_s
            )
        elif visit_id := self._card_visit(card, start) if card else self._cut_off_visit(start.tag):
            transaction.verdict, transaction.awaits = "pending", visit_id
        else:
            if (running := connector.running) and running.seems_over:
                self._make_room(start)
            warn_seldom(f"{self._name}/tag", "port %d: refused the tag %r", connector.port, masked(start.tag))
        connector.add(transaction)
        return transaction

    def _make_room(self, start: Start) -> None:
        """Gives up any running transaction, since a connector has only one at a time."""
        for earlier in self._memory.transactions:
            if earlier.running and not start.is_over:
                self._connector.give_up(earlier)
        self._end_finished_walk_up()

    def _is_from_outage(self, start: Start) -> bool:
        connector = self._connector
        is_early = not connector.reported and connector.is_catching_up
        return start.is_offline or start.is_over or is_early or connector.readings.is_from_outage(start.at_s)

    def _card_call(self, card: str) -> Call | None:
        """Returns this connector's call if it is for that card's visit, and moves the walk-up here."""
        call = self._connector.called
        if not (call and self._walk_ups.is_for_card(call.id, card)):
            return None
        self._walk_ups.move(self._walk_ups.by_id[call.id], self._name)
        return call

    def _card_visit(self, card: str, start: Start) -> str | None:
        """Returns the id of the card's walk-up, made if need be, or None if the port is another driver's."""
        running, called = self._connector.running, self._connector.called
        is_own_call = called and self.walk_up and called.id == self.walk_up.id
        if (running and not running.seems_over) or (called and not is_own_call):
            return None
        self._make_room(start)
        return self._arrive_with(card).id

    def _arrive_with(self, card: str) -> WalkUp:
        walk_up = self.walk_up
        self._connector.sight.close_gap()
        return walk_up if walk_up and walk_up.card == card else self._arrive(card)

    def _arrive(self, card: str | None) -> WalkUp:
        self._memory.newcomer = False
        self._connector.sight.close_gap()
        return self._walk_ups.arrive(self._name, self._connector.port, card)

    def _cut_off_visit(self, tag: str) -> str | None:
        """Returns the visit that a charger restarts by itself after a fault, ahead of its new call."""
        last = self._connector.last
        if not (last and last.call and last.is_cut_off and tag_of(last.call.id) == tag):
            return None
        is_gone = last.billed or last.running or not self._connector.may_start(last.call)
        return None if is_gone else last.call.id

    def on_decision(
        self, walk_up: WalkUp, admitted: bool, reason: str, position: int, energy_wh: float | None
    ) -> None:
        """Takes the daemon's decision on a walk-up, and applies it to any transaction that waits."""
        connector, running = self._connector, self._connector.running
        waiting = running if running and running.awaits == walk_up.id else None
        if walk_up.admitted or reason == "unavailable":
            return
        log.info("port %d: walk-up %r: %r", connector.port, walk_up.id, reason)
        if admitted:
            walk_up.admitted = True
            self._walk_ups.save(walk_up)
        else:
            self._walk_ups.forget(walk_up)
        if reason == "expired" and walk_up.place == "here":
            # The arrival was held up, but the car is still here.
            again = self._arrive(walk_up.card)
            if waiting:
                waiting.awaits = again.id
        elif waiting and admitted and waiting.verdict == "accepted":
            connector.begin(waiting, Call(walk_up.id, 1, energy_wh))  # The daemon follows a car that charges.
        elif waiting and (position or not admitted):
            self._refuse(waiting)
        connector.commit()

    def _refuse(self, transaction: Transaction) -> None:
        transaction.verdict, transaction.awaits = "refused", None
        if self._memory.status == "Available":  # A car that is still plugged in keeps its turn.
            self._walk_ups.leave(self._name)

    def review(self) -> bool:
        """Acts on the time that has passed and on all that was heard. Returns whether it did anything."""
        has_given_up = self._may_give_up() and self._connector.give_up_lost_stops()
        changes = (
            has_given_up,
            self._end_finished_walk_up(),
            self._end_visit_of_removed_card(),
            self._match_running_to_visit(),
            self._notice_newcomer(),
            self._give_ids_to_unbilled(),
        )
        if any(changes):
            self._connector.commit()
        return any(changes)

    def _end_finished_walk_up(self) -> bool:
        """Ends the walk-up whose transaction is over and was not cut off. Returns whether it did."""
        walk_up, connector = self.walk_up, self._connector
        for each in reversed(self._memory.transactions) if walk_up else ():
            if walk_up and walk_up.id == (each.call.id if each.call else each.awaits):
                is_over = not (connector.is_open(each) or each.is_cut_off)
                return is_over and self._walk_ups.leave(self._name) is not None
        return False

    def _end_visit_of_removed_card(self) -> bool:
        """Ends the walk-up of a card that has left the settings, unless its charge is under way."""
        walk_up, running = self.walk_up, self._connector.running
        if not (walk_up and walk_up.card) or walk_up.card in self._connector.settings.ocpp.cards or running:
            return False
        return self._walk_ups.leave(self._name) is not None

    def _match_running_to_visit(self) -> bool:
        """Finds a visit for a running transaction that has none, or refuses it after too long a wait."""
        connector, running = self._connector, self._connector.running
        if not running or running.call:
            return False
        if (call := connector.wanted) and call.id == running.awaits:
            connector.begin(running, call)
        elif running.verdict == "pending":
            if not (connector.daemon_away or abs(self._clock.time() - running.begun_s) > CARD_WAIT_S):
                return False
            self._refuse(running)
        elif running.card and not running.awaits and connector.is_under_way(running):
            running.awaits = self._arrive_with(running.card).id
        else:
            return False
        return True

    def _notice_newcomer(self) -> bool:
        """Matches a newly plugged-in car with a visit or makes it a walk-up. Returns whether it did."""
        connector, memory, last = self._connector, self._memory, self._connector.last
        if not (memory.newcomer and connector.connected) or connector.running:
            return False
        is_owed = last and last.is_cut_off and not (last.billed or memory.unplugged)
        if connector.wanted or self.walk_up or is_owed:
            memory.newcomer = False
        elif (
            connector.settings.ocpp.walk_up == "plug"
            and not memory.assigned
            and memory.charger_status not in ("Faulted", "Unavailable")
            and (not memory.calls or self._clock.monotonic() >= connector.settled_s)
        ):
            self._arrive(None)
        return not memory.newcomer

    def _give_ids_to_unbilled(self) -> bool:
        """Gives a visit id to each charge that a listed card took outside any visit, so that it is billed."""
        unnamed = [
            each
            for each in self._memory.transactions
            if each.card and each.energy_wh and not (each.running or each.call or each.taken_id)
        ]
        for each in unnamed:
            assert each.card
            each.taken_id = self._walk_ups.new_id(each.card)
        return bool(unnamed)
