"""One connector, between what the daemon wants of its port and what the charger says.

Neither side's messages are relayed. Each updates the connector's memory, and both the port's status and the
next command are worked out from that memory afresh. So a message that is repeated, late or out of order
needs no case of its own, and after a restart the stored memory gives the same answers.

The meter's last word is StopTransaction, which may come long after the connector is Available again. Until
then the port stays `charging`, since `available` would close the bill at the last sample.
"""

import asyncio
import hashlib
import logging
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from stationd.messages import Assignment, PortState, PortStatus
from stationd.ocpp.memory import Call, Store, Transaction
from stationd.ocpp.meter import delivered_wh
from stationd.settings import Settings

SETTLE_S = 2  # for a charger that has just connected to say what happened meanwhile
CORRECTION_S = 10  # for the daemon to correct an assignment that may be out of date
RETRY_S = {True: 20, False: 5}  # by whether the charger accepted the command
KEEP_S = 6 * 86_400  # after seven days a visit's id may be used again
KEEP = 16
IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")

log = logging.getLogger(__name__)


class Command(NamedTuple):
    action: str
    payload: dict[str, Any]


def tag_of(visit_id: str) -> str:
    """Hexadecimal, as some chargers take nothing else."""
    return hashlib.sha256(visit_id.encode()).hexdigest()[:20].upper()


class Connector:
    def __init__(self, settings: Settings, store: Store, charger: str, number: int) -> None:
        self.number, self.port = number, settings.ocpp.chargers[charger].connectors[number]
        self._store, self._name = store, f"{charger}/{number}"
        self._stop_timeout_s = settings.ocpp.stop_timeout_s
        self._most_wh = 1000 * max(500, 2 * settings.drivers.battery_kwh)
        self.memory = store.load(self._name)
        self.connected = self.reported = self.daemon_online = False
        self.was_cut_off = True  # since the last call, so the daemon may have taken it back for that reason
        self._settled_s = self._status_s = self._heard_s = self._correction_until_s = 0.0
        self._sent: Command | None = None
        self._retry_s = 0.0
        self.wake_broker, self.wake_charger = asyncio.Event(), asyncio.Event()

    def commit(self) -> bool:
        self.wake_broker.set()
        self.wake_charger.set()
        return self._store.save(self._name, self.memory)

    @property
    def running(self) -> Transaction | None:
        return next((each for each in self.memory.transactions if each.running and each.call), None)

    @property
    def wanted(self) -> Call | None:
        """The call that should start now."""
        memory = self.memory
        if memory.resume and memory.status == "Preparing" and memory.calls:
            return memory.calls[-1]
        return next((call for call in memory.calls if call.key == memory.assigned), None)

    def find(self, transaction_id: int | None) -> Transaction | None:
        return next((each for each in self.memory.transactions if each.id == transaction_id), None)

    def call_for(self, tag: str) -> Call | None:
        return next((call for call in self.memory.calls if tag_of(call.id) == tag), None)

    # What the daemon says

    def on_assignment(self, assignment: Assignment, maybe_stale: bool) -> None:
        memory, energy_kwh = self.memory, assignment.energy_kwh
        energy_wh = None if energy_kwh is None else float(energy_kwh * 1000)
        call = Call(assignment.id, assignment.leg or 1, energy_wh) if assignment.id else None
        if (key := call.key if call else None) == memory.assigned:  # what is owed may have changed
            memory.calls = [call if call and each.key == key else each for each in memory.calls]
            self.commit()
            return
        withdrawn = self.wanted
        if not self.was_cut_off:
            memory.calls = [each for each in memory.calls if each != withdrawn]
        memory.assigned, memory.resume = key, bool(withdrawn and not call and self.was_cut_off)
        self._correction_until_s = time.monotonic() + CORRECTION_S * maybe_stale
        if call:
            self.was_cut_off, self._sent = not self.connected, None
            recent_s = time.time() - KEEP_S
            memory.transactions = [t for t in memory.transactions if t.running or t.begun_s > recent_s]
            if not any(each.call and each.call.key == key for each in memory.transactions):
                memory.calls = [*(each for each in memory.calls[-KEEP:] if each.id != call.id), call]
        self.commit()

    def on_called_elsewhere(self, visit_id: str) -> None:
        if self.memory.resume and any(call.id == visit_id for call in self.memory.calls[-1:]):
            self.memory.resume = False
            self.commit()

    def on_receipt(self, visit_id: str) -> None:
        memory = self.memory
        billed = [each for each in memory.transactions if each.call and each.call.id == visit_id]
        self.on_called_elsewhere(visit_id)
        if billed or any(call.id == visit_id for call in memory.calls):
            memory.calls = [call for call in memory.calls if call.id != visit_id]
            for transaction in billed:
                transaction.billed = True
            self.commit()

    # What the charger says

    def on_connection(self, connected: bool) -> None:
        self._heard_s = time.monotonic()
        # A connection that takes over from another leaves no gap in what is known.
        self._settled_s = self._heard_s + (0 if self.connected else SETTLE_S)
        self.connected, self.reported, self._sent = connected, False, None
        self.was_cut_off |= not connected
        self.commit()

    def on_status(self, status: str) -> None:
        memory = self.memory
        if status != memory.status:
            self._status_s = time.monotonic()
            memory.newcomer = status == "Preparing" and memory.status in (None, "Available")
            if status == "Preparing":  # an earlier RemoteStartTransaction may have lapsed
                self._sent = None
        if status == "Available" and not memory.unplugged:
            memory.unplugged, self._heard_s = True, time.monotonic()
        memory.unplugged &= status not in IN_TRANSACTION
        memory.resume &= status != "Available"
        memory.status, self.reported = status, True
        self.was_cut_off |= status in ("Faulted", "Unavailable")

    def repeated(self, transaction_id: int, tag: str) -> Transaction | None:
        """Some chargers repeat a start with a new time, or begin again after a reboot with no stop."""
        running = self.running
        return self.find(transaction_id) or (running if running and running.tag == tag else None)

    def on_start(self, transaction_id: int, tag: str, start_wh: int, call: Call | None) -> Transaction:
        memory = self.memory
        for earlier in memory.transactions:
            earlier.running &= bool(earlier.call and not call)
        alike = [each for each in memory.transactions if bool(each.call) == bool(call)]
        if len(alike) >= KEEP:
            memory.transactions.remove(alike[0])
        memory.transactions.append(Transaction(transaction_id, tag, start_wh, call, time.time()))
        if call:
            memory.calls.remove(call)
            memory.resume, memory.newcomer, memory.walk_up = False, False, None
            memory.unplugged, self._heard_s = memory.status == "Available", time.monotonic()
            self._correction_until_s = time.monotonic() + CORRECTION_S * (call.key != memory.assigned)
            log.info("port %d: visit %r started as transaction %d", self.port, call.id, transaction_id)
        else:
            log.warning("port %d: refused the tag %r", self.port, tag)
        return memory.transactions[-1]

    def on_readings(self, transaction_id: int | None, registers_wh: Iterable[int]) -> None:
        transaction = self.find(transaction_id)
        if not transaction and (transaction_id or 0) <= 0 and not self.memory.unplugged:
            transaction = self.running
        if not transaction or not transaction.running:
            return
        self._heard_s, before_wh = time.monotonic(), transaction.energy_wh
        for register_wh in registers_wh:
            self._read(transaction, register_wh)
        self.wake_broker.set()
        self.wake_charger.set()
        if transaction.energy_wh // 1000 > before_wh // 1000:  # seldom enough to spare an SD card
            self.commit()

    def _read(self, transaction: Transaction, register_wh: int) -> None:
        energy_wh = delivered_wh(register_wh, transaction.start_wh, transaction.energy_wh)
        if transaction.energy_wh < energy_wh <= self._most_wh:
            transaction.energy_wh = energy_wh

    def on_stop(self, transaction: Transaction, stop_wh: int) -> None:
        if transaction.metered:
            return
        if 0 <= stop_wh - transaction.start_wh <= self._most_wh and stop_wh:
            transaction.energy_wh = stop_wh - transaction.start_wh
        elif stop_wh != transaction.start_wh or transaction.energy_wh:
            log.warning("port %d: meterStop %d does not follow from meterStart", self.port, stop_wh)
            self._read(transaction, stop_wh)
        transaction.running, transaction.metered, self._sent = False, True, None
        log.info("port %d: transaction %d stopped at %d Wh", self.port, transaction.id, transaction.energy_wh)
        if transaction.energy_wh and (transaction.billed or not transaction.call):
            log.warning("port %d: no open visit pays for transaction %d", self.port, transaction.id)

    def give_up_lost_stop(self) -> None:
        overdue = time.monotonic() - self._heard_s > self._stop_timeout_s
        if self.connected and self.memory.unplugged and overdue and (transaction := self.running):
            log.warning("port %d: no StopTransaction came for transaction %d", self.port, transaction.id)
            transaction.running = False
            self.commit()

    # What follows from both

    def status(self) -> PortStatus:
        memory, running, now_s = self.memory, self.running, time.monotonic()
        statuses = (memory.status, memory.charger_status)
        if not self.connected:
            return PortStatus("offline")
        unsure = not self.reported or (memory.calls and not memory.assigned)
        settling = unsure and now_s < self._settled_s
        if "Faulted" in statuses:
            return report("faulted", running) if running else PortStatus("faulted")
        if running:
            return report("charging", running)
        if settling or memory.status is None or "Unavailable" in statuses:
            return PortStatus("offline")
        if memory.status == "Available":
            return PortStatus("available")
        last = memory.transactions[-1] if memory.transactions else None
        if last and last.call and last.metered and not (memory.unplugged or memory.walk_up or self.wanted):
            return report("finished", last)
        # Charging is often reported just ahead of its StartTransaction.
        unexplained = not (memory.calls or memory.walk_up) and now_s > self._status_s + SETTLE_S
        if memory.status == "Charging" and (unexplained or (last and last.running)):
            return PortStatus("charging", f"unassigned-port-{self.port}")
        return PortStatus("occupied")

    def command(self) -> Command | None:
        """What to send to the charger now; tell `on_answer` how it went."""
        command = self._stop() or self._start()
        if command is None or (command == self._sent and time.monotonic() < self._retry_s):
            return None
        self._sent = command
        return command

    def on_answer(self, accepted: bool) -> None:
        self._retry_s = time.monotonic() + RETRY_S[accepted]

    def _stop(self) -> Command | None:
        transaction, now_s = self.running, time.monotonic()
        if transaction and (call := transaction.call):
            if now_s < self._correction_until_s and not self.daemon_online:
                self._correction_until_s = now_s + CORRECTION_S
            full = call.energy_wh is not None and transaction.energy_wh >= call.energy_wh
            if not full and (call.key == self.memory.assigned or now_s < self._correction_until_s):
                return None
        elif self.memory.status in IN_TRANSACTION:  # a refusal alone does not stop every charger
            transaction = next((each for each in self.memory.transactions if each.running), None)
        return Command("RemoteStopTransaction", {"transactionId": transaction.id}) if transaction else None

    def _start(self) -> Command | None:
        call, ready = self.wanted, self.status().state in ("available", "occupied")
        if self.memory.resume:  # let the daemon call the car again by itself, if it will
            quiet_s = time.monotonic() - max(self._settled_s, self._status_s)
            ready &= self.daemon_online and quiet_s > SETTLE_S
        # A start that the disk does not know of could not be billed after a restart.
        if call and ready and self.memory.status != "Charging" and self._store.save(self._name, self.memory):
            return Command("RemoteStartTransaction", {"connectorId": self.number, "idTag": tag_of(call.id)})
        return None


def report(state: PortState, transaction: Transaction) -> PortStatus:
    assert transaction.call
    return PortStatus(state, transaction.call.id, transaction.call.leg, transaction.energy_wh / 1000)
