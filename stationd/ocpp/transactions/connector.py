"""What is known of one connector: the daemon's calls, the charger's statuses, and its transactions.

Neither side's messages are relayed. Each updates the connector's memory, and both the port's status (port.py)
and the next command (orders.py) are worked out from that memory afresh. So a message that is repeated, late
or out of order needs no case of its own, and after a restart the stored memory gives the same answers.

The meter's last word is the transaction's stop, which may come long after the connector is Available again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from stationd.messages import Assignment
from stationd.metering.reasons import CAR_UNSEEN
from stationd.ocpp.logs import log
from stationd.ocpp.memory import Call, Memory, Transaction, TransactionId
from stationd.ocpp.news import (
    FAULT_REASONS,
    IDLE_WITH_CAR,
    IN_TRANSACTION,
    OUT_OF_ORDER,
    RESTART_REASONS,
    SETTLE_S,
    Clock,
    Stop,
)
from stationd.ocpp.store import Store
from stationd.ocpp.strangers import Strangers
from stationd.ocpp.transactions.phases import Signal
from stationd.ocpp.transactions.plugs import Plugs
from stationd.ocpp.transactions.readings import Readings
from stationd.ocpp.transactions.sight import Sight
from stationd.ocpp.transactions.walk_ups import WalkUps
from stationd.ocpp.wire.samples import Samples
from stationd.settings import Settings

CORRECTION_S = 10  # The daemon gets this long to correct an assignment that may be out of date.
CATCH_UP_S = 30  # After a connect, what a charger says may be from the outage.
ANSWER_S = 5  # A status that comes this soon after a remote start may be only the answer to it.
DEAD_PLUG_S = 120
SAVE_SEEN_S = 300
CLOCK_ERROR_S = 60
KEEP_S = 6 * 86_400  # After seven days a visit's id may be used again.
KEEP, KEEP_UNBILLED = 16, 256


class Shared(NamedTuple):
    """What all connectors share."""

    settings: Settings
    store: Store
    walk_ups: WalkUps
    clock: Clock
    strangers: Strangers


class Connector:
    def __init__(self, shared: Shared, charger: str, numbers: list[int], twins: dict[int, Plugs]) -> None:
        self.settings, self.store, self.walk_ups, self.clock, _ = shared
        self.numbers, self.name = numbers, f"{charger}/{numbers[0]}"
        self.port = self.settings.ocpp.chargers[charger].connectors[numbers[0]]
        self._plugs = twins.setdefault(numbers[0], Plugs()) if len(numbers) > 1 else None
        self.memory = self.store.load(Memory, self.name)
        self.readings = Readings(self.settings, self.clock, self.port)
        self.sight = Sight(self.memory, self.settings.station, self.clock)
        self.listeners: list[Callable[[], object]] = []
        self.connected = self.daemon_online = self.daemon_away = False
        self.reported = False  # The stored status is known to hold since the last connect or boot.
        # The port has been out of reach or order since the last call, which may be why that was withdrawn.
        self.was_cut_off = True
        self.may_have_started = self.has_car_changed = False
        self.rejections = 0  # The charger has rejected this many starts in a row with a car plugged in.
        self.was_stopped_in_fault = self._was_stopped_by_restart = False
        # These times are on the monotonic clock, whereas those in `memory` are dates.
        self.connected_s = self.settled_s = self.status_s = self.charger_status_s = 0.0
        self.correction_until_s = self.ended_s = 0.0
        self._sampled_s = self._added_s = self._closes_s = 0.0
        self._has_restarted, self._saved_seen_s = False, 0.0

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self.readings.configure(settings)
        self.sight.configure(settings.station)

    @property
    def number(self) -> int:
        """The connector's number. Where two plugs are one port, it is that of the plug in use."""
        if not self._plugs:
            return self.numbers[0]
        in_use = self.running.connector if self.running else self._plugs.in_use
        return in_use if in_use and in_use in self.numbers else self.numbers[0]

    @property
    def knows_plug(self) -> bool:
        return not self._plugs or self._plugs.in_use is not None

    def wake(self) -> None:
        """Tells the tasks that speak to the charger and to the broker that something may be due."""
        for listener in self.listeners:
            listener()

    def commit(self) -> bool:
        self.wake()
        self._saved_seen_s = self.memory.seen_s or 0
        self.store.put(self.name, self.memory)
        return self.store.commit()

    @property
    def running(self) -> Transaction | None:
        """The latest running transaction that was not refused."""
        for each in reversed(self.memory.transactions):
            if each.running and each.verdict != "refused":
                return each
        return None

    @property
    def last(self) -> Transaction | None:
        """The latest transaction that a visit pays for."""
        return next((each for each in reversed(self.memory.transactions) if each.call), None)

    def is_open(self, transaction: Transaction) -> bool:
        """Whether the transaction runs, or stopped so lately that a fault or signed value may follow."""
        return transaction.running or (transaction is self.last and self.clock.monotonic() < self._closes_s)

    @property
    def called(self) -> Call | None:
        """The call that the daemon has assigned here, or one that an outage withdrew while its car stayed."""
        memory = self.memory
        if memory.resume and memory.status in IDLE_WITH_CAR and memory.calls:
            return memory.calls[-1]
        return next((call for call in memory.calls if call.key == memory.assigned), None)

    @property
    def wanted(self) -> Call | None:
        """The call for which a remote start should be sent."""
        return call if (call := self.called) and self.may_start(call) else None

    def may_start(self, call: Call) -> bool:
        """Whether the call may start without a card being shown or a further word from its driver."""
        is_other_car = self.memory.gap == "long" and call.id in self.walk_ups.by_id
        return not (call.is_held or is_other_car) and self.walk_ups.may_start(call.id, self.name)

    @property
    def cannot_start(self) -> bool:
        return self.rejections >= 2 and self.wanted is not None

    def find(self, wanted: TransactionId | None) -> Transaction | None:
        for each in reversed(self.memory.transactions):
            if wanted is not None and wanted in (each.id, each.other_id if not each.metered else None):
                return each
        return None

    @property
    def is_catching_up(self) -> bool:
        return self.clock.monotonic() < self.connected_s + CATCH_UP_S

    @property
    def may_have_more_queued(self) -> bool:
        """Whether old messages may still come. After an outage some chargers send their status first."""
        return self.is_catching_up and self.clock.monotonic() < self._sampled_s + SETTLE_S

    def is_under_way(self, transaction: Transaction) -> bool:
        """Whether a transaction begun in an outage still goes on, and has no stop queued behind it."""
        quiet_s = self.clock.monotonic() - max(self._added_s, self.connected_s)
        return self.connected and quiet_s > SETTLE_S and not transaction.seems_over

    # What the daemon says

    def on_assignment(self, assignment: Assignment, maybe_stale: bool) -> None:
        """Updates the calls. One withdrawn while the port was cut off is kept: it may have started."""
        memory, energy_kwh, now_s = self.memory, assignment.energy_kwh, self.clock.monotonic()
        energy_wh = None if energy_kwh is None else float(energy_kwh * 1000)
        was_held = assignment.hold or any(each.id == assignment.id and each.was_held for each in memory.calls)
        call = (
            Call(assignment.id, assignment.leg or 1, energy_wh, assignment.hold, was_held)
            if assignment.id
            else None
        )
        running = self.running
        if call and running and running.call and running.call.key == call.key:
            running.call, self.correction_until_s = call, 0  # The energy owed may have changed.
        elif maybe_stale or (call and running and running.call and running.call.id == call.id):
            self.correction_until_s = now_s + CORRECTION_S
        if (key := call.key if call else None) == memory.assigned:
            memory.calls = [call if call and each.key == key else each for each in memory.calls]
            return
        withdrawn = self.called
        if not self.was_cut_off:
            memory.calls = [each for each in memory.calls if each != withdrawn]
        memory.assigned, memory.resume = key, bool(withdrawn and not call and self.was_cut_off)
        if call:
            self.was_cut_off, self.rejections = not self.connected, 0
            recent_s = self.clock.time() - KEEP_S
            memory.transactions = [t for t in memory.transactions if t.is_needed or t.begun_s > recent_s]
            if not any(each.call and each.call.key == key for each in memory.transactions):
                memory.calls = [*(each for each in memory.calls[-KEEP:] if each.id != call.id), call]

    def on_called_elsewhere(self, visit_id: str) -> None:
        """Gives up resuming a visit here, since the daemon has moved or closed it."""
        if self.memory.resume and any(call.id == visit_id for call in self.memory.calls[-1:]):
            self.memory.resume = False
            self.commit()

    def on_receipt(self, visit_id: str, energy_kwh: float | None) -> None:
        """Settles the visit's transactions, and has any energy that the receipt missed reported."""
        memory = self.memory
        billed = [t for t in memory.transactions if visit_id == (t.call.id if t.call else t.taken_id)]
        self.on_called_elsewhere(visit_id)
        if billed or any(call.id == visit_id for call in memory.calls):
            memory.calls = [call for call in memory.calls if call.id != visit_id]
            for transaction in billed:
                transaction.apply_billing_signal("receipt")
                transaction.signed = []
            if energy_kwh is not None and sum(each.energy_wh for each in billed) > 1000 * energy_kwh + 1:
                for transaction in (each for each in billed[-1:] if each.call and not each.running):
                    transaction.apply_billing_signal(
                        "no_payer"
                    )  # The daemon has billed it without its last reading.
            self.commit()

    # What the charger says

    def on_connection(self, connected: bool) -> None:
        self.connected_s = self._sampled_s = self.clock.monotonic()
        # A connection that takes over from another leaves no gap in what is known.
        self.settled_s = self.connected_s + (0 if self.connected else SETTLE_S)
        if connected:
            self.readings.after_outage(self.memory.seen_s)
            # A call that was taken back in the outage may have begun all the same.
            self.may_have_started = bool(self.memory.calls and not self.memory.assigned)
            if not self.connected:
                self._regain_sight()
        self.connected, self.reported, self.rejections = connected, False, 0
        self.was_cut_off |= not connected

    def _regain_sight(self, *, after_restart: bool = False) -> None:
        """Ends a waiting walk-up after a long gap, since the charger need not repeat its status."""
        self.sight.regain(after_restart=after_restart)
        if self.memory.status in IDLE_WITH_CAR and self.memory.gap == "long" and not self.running:
            self.walk_ups.leave(self.name)

    def on_boot(self) -> None:
        self.memory.charger_status, self.reported, self._has_restarted = None, False, True
        self._sampled_s = self.clock.monotonic()
        self._regain_sight(after_restart=True)
        self.readings.has_booted = True
        for transaction in self.memory.transactions:
            transaction.apply_signal("idle")
            transaction.meter.has_restarted = transaction.running

    def on_sign_of_life(self) -> None:
        """Notes that the car is in sight. A while after a connect, the stored status counts as true."""
        memory = self.memory
        if memory.status not in OUT_OF_ORDER and self.clock.monotonic() > self.settled_s + CLOCK_ERROR_S:
            self.reported = memory.status is not None  # The charger would have reported any change by now.
            if (running := self.running) and not (running.seems_over or running.is_cut_off):
                self.sight.close_gap()  # The same transaction goes on, so its cable has stayed in.
        if self.reported and memory.status not in OUT_OF_ORDER:
            memory.seen_s = self.clock.time()
            if memory.status != "Available" and memory.seen_s > self._saved_seen_s + SAVE_SEEN_S:
                self.commit()

    def on_charger_status(self, status: str | None) -> None:
        self.memory.charger_status, self.charger_status_s = status, self.clock.monotonic()
        self.was_cut_off |= status in OUT_OF_ORDER
        if status == "Faulted":
            self._note_fault()

    @property
    def is_owed(self) -> bool:
        """Whether a charge is under way or was cut off, so that its visit would be started again here."""
        last = self.last
        return bool(self.running or (last and last.is_cut_off and not last.billed))

    def on_plug_status(self, number: int, status: str) -> None:
        if not (plugs := self._plugs):
            self.on_status(status)
            return
        holder = plugs.in_use
        plugs.hear(number, status, is_owed=self.is_owed)
        if holder in (None, number) or plugs.in_use != holder:
            self._follow_plugs(plugs, holder)

    def release_dead_plug(self) -> None:
        """Switches to the port's other plug, since a broken one cannot tell when its car has gone."""
        plugs, is_overdue = self._plugs, self.clock.monotonic() > self.status_s + DEAD_PLUG_S
        if plugs and plugs.has_working_spare and self.connected and is_overdue and not self.is_owed:
            holder = plugs.in_use
            plugs.release()
            self._follow_plugs(plugs, holder)

    def _follow_plugs(self, plugs: Plugs, holder: int | None) -> None:
        if holder and plugs.in_use not in (None, holder):
            self.on_other_car()
        self.on_status(plugs.status)

    def on_other_car(self) -> None:
        """Notes that one car has replaced another at once. The daemon must still hear `available`."""
        self.on_status("Available")
        self.has_car_changed = True

    def on_status(self, status: str) -> None:
        """Takes the connector's status, and works out whether a car has left or a new one has come."""
        memory, was, now_s = self.memory, self.memory.status, self.clock.monotonic()
        self._closes_s = min(self._closes_s, now_s + SETTLE_S)
        was_blind = not self.reported or was in OUT_OF_ORDER
        if was in OUT_OF_ORDER:
            self.sight.regain()
        if status == "Occupied":
            goes_on = was in IN_TRANSACTION or (was == "Finishing" and not was_blind)
            status = was if was and goes_on and not self._has_restarted else "Preparing"
            was = "Preparing" if was == "Finishing" != status else was  # 2.0.1 has one word for both.
        if (status == "Available" and was != status) or (status in IDLE_WITH_CAR and memory.gap == "long"):
            memory.unplugged = True
            self.walk_ups.leave(self.name, may_move_from=None if was == "Preparing" else self.port)
        if status == "Available" or (status in IDLE_WITH_CAR and memory.gap == "long"):
            self.sight.close_gap()
        if status != was or was_blind:
            memory.newcomer = status == "Preparing" and self._may_be_another_car(was, was_blind)
        if status != was:
            self.status_s, self._sampled_s, self.rejections = now_s, now_s, 0
            self.sight.note_change()
            is_answer = 0 <= self.clock.time() - (memory.asked_s or 0) < ANSWER_S
            memory.awaits_cable = (
                is_answer and not self._plugs and (was, status) == ("Available", "Preparing")
            )
        memory.unplugged &= not (status in IN_TRANSACTION and self.running)
        memory.resume &= status != "Available"
        memory.status, self.reported, self._has_restarted = status, True, False
        self.was_cut_off |= status in OUT_OF_ORDER
        self.on_sign_of_life()
        self._follow_status(was)

    def _may_be_another_car(self, was: str | None, was_blind: bool) -> bool:
        """Whether Preparing may mean a new car. `was_blind` says an unplugging may have been missed."""
        if self.memory.unplugged or self.last is None:
            return was_blind or was not in ("Preparing", "Finishing", *IN_TRANSACTION)
        return was_blind and (was != "Preparing" or self._has_restarted)

    def _follow_status(self, was: str | None) -> None:
        """Moves the running transactions to the phase that the new status implies."""
        status = self.memory.status
        for transaction in (each for each in self.memory.transactions if each.running):
            transaction.is_unplugged = self.memory.unplugged
            if status in IN_TRANSACTION:
                transaction.apply_signal("charging")
            elif status in ("Available", "Finishing") or (
                status == "Preparing" and was not in (None, status)
            ):
                transaction.apply_signal("idle")
        if status == "Faulted" or self._waits_after_restart:
            self._note_fault()
        elif status in IN_TRANSACTION and (running := self.running) and running.is_cut_off:
            running.is_cut_off, self.correction_until_s = False, self.clock.monotonic() + CORRECTION_S

    @property
    def _waits_after_restart(self) -> bool:
        """Whether a restart of the charger ended the charge, and the car is still plugged in."""
        is_plugged = self.reported and self.memory.status == "Preparing" and not self.memory.unplugged
        return self._was_stopped_by_restart and is_plugged

    def _note_fault(self) -> None:
        if (last := self.last) and self.is_open(last):
            last.is_cut_off, self._closes_s = True, 0

    # Transactions

    def add(self, transaction: Transaction) -> None:
        """Keeps a new transaction, and drops the oldest finished or refused ones if there are too many."""
        transactions = self.memory.transactions
        done = [t for t in transactions[:-1] if not t.running and (t.billed or not t.energy_wh)]
        refused = [each for each in transactions if each.verdict == "refused" and not each.card]
        for spare in (done[:-KEEP], refused[:-KEEP], transactions[:-KEEP_UNBILLED]):
            transactions[:] = [each for each in transactions if not any(each is other for other in spare)]
        if self.reported and self.memory.status == "Available":
            transaction.apply_signal("idle")
        self._sampled_s = self._added_s = self.clock.monotonic()
        transactions.append(transaction)

    def begin(self, transaction: Transaction, call: Call) -> None:
        """Accepts the transaction, to be paid for by the call's visit."""
        memory = self.memory
        transaction.call, transaction.verdict, transaction.awaits = call, "accepted", None
        if (walk_up := self.walk_ups.here(self.name)) and walk_up.id != call.id:
            self.walk_ups.leave(self.name)  # Another visit charges here, so the walk-up's car has gone.
        elif walk_up and memory.gap and not transaction.card:
            transaction.own_doubts += (CAR_UNSEEN,)
        self.sight.close_gap()
        memory.awaits_cable = False
        memory.calls = [each for each in memory.calls if each.id != call.id]
        memory.resume, memory.newcomer, memory.unplugged = False, False, memory.status == "Available"
        transaction.sampled_s = transaction.sampled_s or transaction.begun_s
        self.rejections, self._closes_s = 0, 0
        self.was_stopped_in_fault = self._was_stopped_by_restart = False
        self.correction_until_s = self.clock.monotonic() + CORRECTION_S * (call.key != memory.assigned)
        log.info("port %d: visit %r started as transaction %r", self.port, call.id, transaction.id)

    def on_samples(self, transaction: Transaction, samples: Samples, *, has_id: bool) -> None:
        """Reads samples into the transaction. Once some have carried its id, those without it are ignored."""
        if is_worth_a_write := self.readings.keep_signed(transaction, samples.signed):
            self._closes_s = 0
        if not transaction.metered and (has_id or transaction.samples != "named"):
            before_wh = transaction.energy_wh
            if has_moved := self.readings.read(transaction, samples.registers, has_id=has_id):
                # New energy shows that the charge outlived a restart, unless the charger says it is over.
                is_fresh = has_id and self.readings.is_fresh(samples.registers[-1].at_s)
                may_be_old = not is_fresh and (self.is_catching_up or self.memory.unplugged)
                goes_on = not (may_be_old or self.memory.status in ("Available", "Finishing"))
                transaction.apply_signal("energy")
                if goes_on:
                    transaction.apply_signal("charging")
                if self.reported:
                    self.sight.note_change()
            if has_moved or (has_id and self.memory.status != "Available"):
                self._sampled_s = self.clock.monotonic()
            self.wake()
            # One write for each kWh is seldom enough to spare an SD card.
            is_worth_a_write |= math.ceil(transaction.energy_wh / 1000) != math.ceil(before_wh / 1000)
        if is_worth_a_write:
            self.commit()

    def on_stop(self, transaction: Transaction, stop: Stop, signal: Signal = "stop") -> None:
        """Closes the transaction with its last reading. A repeated stop changes only the phase."""
        if transaction.metered:
            transaction.apply_signal(signal)
            return
        self.readings.close(transaction, stop)
        if transaction.running and transaction.call:
            self._follow_reason(transaction, transaction.call, stop.reason)
        elif transaction.running and transaction.card:
            self._follow_refused_card(transaction, stop.reason)
        self._end(transaction, signal)
        energy_wh, guess = transaction.energy_wh, " (estimated)" * bool(transaction.doubts)
        log.info("port %d: transaction %r stopped at %d Wh%s", self.port, transaction.id, energy_wh, guess)

    def _follow_reason(self, transaction: Transaction, call: Call, reason: str | None) -> None:
        """Works out from a stop's reason whether the charge was cut off, and whether its car has left."""
        transaction.is_cut_off |= self.was_stopped_in_fault and reason == "Remote"
        self._was_stopped_by_restart = reason in RESTART_REASONS
        transaction.is_unplugged |= reason == "EVDisconnected"
        if self._waits_after_restart:
            transaction.is_cut_off = True
        if (reason in FAULT_REASONS and not transaction.is_cut_off) or len(transaction.signed) == 1:
            # Only the status after a restart tells whether the car is still there, and it may be slow.
            awaits_status = self._was_stopped_by_restart and not self.reported
            self._closes_s = self.clock.monotonic() + (CATCH_UP_S if awaits_status else SETTLE_S)
        if (
            reason == "EVDisconnected"
            and (walk_up := self.walk_ups.here(self.name))
            and walk_up.id == call.id
        ):
            self.walk_ups.leave(self.name, may_move_from=self.port)

    def _follow_refused_card(self, transaction: Transaction, reason: str | None) -> None:
        """Ends a refused card's walk-up if its car may have gone. Otherwise the car keeps its turn."""
        walk_up, is_last = self.walk_ups.here(self.name), transaction is self.memory.transactions[-1]
        may_be_gone = reason == "EVDisconnected" or (self.is_catching_up and transaction.energy_wh > 0)
        if walk_up and walk_up.card == transaction.card and is_last and may_be_gone:
            self.walk_ups.leave(self.name, may_move_from=self.port)

    def _end(self, transaction: Transaction, signal: Signal) -> None:
        """Ends the transaction, and marks it for an alert if no open visit pays for its energy."""
        transaction.apply_signal(signal)
        self.ended_s = self.clock.monotonic()
        if transaction.energy_wh:
            is_unpaid = transaction.billed or not (transaction.call or transaction.card)
        else:  # An unreadable stop may hide some energy.
            is_unpaid = transaction.metered and bool(transaction.doubts) and not transaction.call
        if is_unpaid:
            transaction.apply_billing_signal("no_payer")
            log.warning("port %d: no open visit pays for transaction %r", self.port, transaction.id)

    def give_up(self, transaction: Transaction) -> None:
        """Ends a transaction whose stop seems lost. The stop still counts if it comes."""
        if transaction.verdict != "refused":
            log.warning("port %d: no stop came for transaction %r", self.port, transaction.id)
        self._end(transaction, "time_out")

    @property
    def stop_overdue_s(self) -> float:
        """How long the stop of a transaction that seems over is overdue. It is 0 while disconnected."""
        return self.connected * (self.clock.monotonic() - self._sampled_s - self.settings.ocpp.stop_timeout_s)

    def give_up_lost_stops(self) -> bool:
        """Gives up the transactions whose stop is overdue, and returns whether there were any."""
        memory = self.memory
        lost = [each for each in memory.transactions if each.seems_over] if self.stop_overdue_s > 0 else []
        for transaction in lost:
            transaction.is_cut_off |= memory.status == "Preparing" and not memory.unplugged
            self.give_up(transaction)
        return bool(lost)
