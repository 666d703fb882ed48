"""A connector as the daemon sees it: the messages that it is owed, and the driver who walks up to it."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from stationd.messages import Arrival, Departure, PortStatus
from stationd.ocpp.connector import Connector, report
from stationd.ocpp.memory import Call, Store, Transaction, WalkUp
from stationd.settings import Settings

VALID_FOR_S = 90
RENEW_S = 30
ASK_AGAIN_S = 3
CARD_WAIT_S = 5  # the charger waits for our answer, and may be charging meanwhile

log = logging.getLogger(__name__)


class Port(Connector):
    def __init__(self, settings: Settings, store: Store, charger: str, number: int) -> None:
        super().__init__(settings, store, charger, number)
        self.topic = f"port/{self.port}/status"
        self._plug_is_enough = settings.ocpp.walk_up == "plug"
        self._departures: list[Departure] = []
        self._told: set[int] = set()
        self._last: PortStatus | None = None
        self._daemon_away = False
        self._renew_s = self._ask_s = 0.0

    def on_availability(self, availability: bytes | None) -> None:
        """None: the broker was lost. Either way it may have forgotten what we said, so say it all again."""
        self.daemon_online, self._daemon_away = availability == b"online", availability == b"offline"
        self.was_cut_off |= availability is None
        if not self._daemon_away:
            self._told, self._last, self._ask_s = set(), None, 0
            self.wake_broker.set()

    def messages(self) -> Iterator[tuple[str, Struct]]:
        """Those that are due, in the order in which the daemon must read them."""
        self.give_up_lost_stop()
        self._notice_newcomer()
        while self._departures:
            yield "departure", self._departures.pop()
        status, now_s = self.status(), time.monotonic()
        if status != self._last or now_s >= self._renew_s or self._untold():
            yield from ((self.topic, each) for each in self._statuses(status))
        walk_up = self.memory.walk_up
        # Repeats to an absent daemon would only crowd readings out of the broker's queue.
        if (
            walk_up
            and not (walk_up.admitted or self._daemon_away)
            and self.connected
            and now_s >= self._ask_s
        ):
            self._ask_s = now_s + ASK_AGAIN_S
            yield "arrival", Arrival(walk_up.id, port=self.port, ts=datetime.now(UTC).isoformat())

    def _untold(self) -> bool:
        return any(each.id not in self._told for each in self._unbilled())

    def _unbilled(self) -> list[Transaction]:
        return [each for each in self.memory.transactions if each.call and each.metered and not each.billed]

    def _statuses(self, status: PortStatus) -> list[PortStatus]:
        """Until the daemon is known to listen, no status goes out without the final readings before it."""
        unbilled, due = self._unbilled(), []
        for transaction in unbilled:
            if not transaction.announced:  # the daemon may have taken the call back; this makes it good
                due.append(report("charging", transaction))
            if transaction.id not in self._told or not self.daemon_online:
                left_behind = transaction.call and transaction.call.key != self.memory.assigned
                faulted = left_behind and status.state == "faulted"
                due.append(report("faulted" if faulted else "finished", transaction))
            transaction.announced = True
        if self.running and status.id:
            self.running.announced = True
        self._told, self._last, self._renew_s = {t.id for t in unbilled}, status, time.monotonic() + RENEW_S
        return [
            each if each.state == "offline" else replace(each, valid_for_s=VALID_FOR_S)
            for each in [*(each for each in due if each != status), status]
        ]

    # Walk-ups

    def _notice_newcomer(self) -> None:
        memory = self.memory
        if not (memory.newcomer and self.connected):
            return
        if self.wanted or memory.walk_up:
            memory.newcomer = False
            self.commit()
        elif self._plug_is_enough and not memory.assigned and self.status().state == "occupied":
            self._arrive(f"port{self.port}")

    def _arrive(self, name: str) -> None:
        self.memory.walk_up, self.memory.newcomer = WalkUp(f"{name}-{secrets.token_hex(5)}"), False
        self._ask_s = 0
        self.commit()

    def _leave(self) -> None:
        if walk_up := self.memory.walk_up:
            self._departures.append(Departure(walk_up.id))
            self.memory.calls = [call for call in self.memory.calls if call.id != walk_up.id]
            self.memory.walk_up = None

    async def call_for_card(self, name: str) -> Call | None:
        """Asks for admission, and gives the call if it comes to this port at once."""
        memory = self.memory
        if not (memory.walk_up or self.wanted or self.running):
            self._arrive(name)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CARD_WAIT_S):
                while memory.walk_up and not self.wanted:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        if memory.walk_up and (call := self.wanted) and call.id == memory.walk_up.id:
            return call
        if memory.status == "Available":
            self._leave()
        return None

    def on_status(self, status: str) -> None:
        if status == "Available" and self.memory.status != status:
            self._leave()
        super().on_status(status)

    def on_decision(self, visit_id: str, admitted: bool, reason: str) -> None:
        walk_up = self.memory.walk_up
        if not walk_up or walk_up.id != visit_id or reason == "unavailable":
            return
        log.info("port %d: walk-up %r: %r", self.port, visit_id, reason)
        if admitted:
            walk_up.admitted = True
        elif reason == "expired":  # the broker held it, but the car is still here
            self._arrive(walk_up.id.rpartition("-")[0])
        else:
            self.memory.walk_up = None
        self.commit()

    def on_called_elsewhere(self, visit_id: str) -> None:
        super().on_called_elsewhere(visit_id)
        if self.memory.walk_up and self.memory.walk_up.id == visit_id:  # so unplugging is no departure
            self.memory.walk_up = None
            self.commit()
