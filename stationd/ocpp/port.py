"""A connector as the daemon sees it: its status, and the other messages that the daemon is owed."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from stationd.messages import Arrival, Assignment, ChargerInfo, Departure, PortState, PortStatus, Taken
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import SETTLE_S
from stationd.ocpp.power.status import Power
from stationd.ocpp.transactions.connector import Connector
from stationd.ocpp.transactions.orders import Orders
from stationd.ocpp.transactions.payers import Payers

VALID_FOR_S = 90
RENEW_S = 30
ASK_AGAIN_S = 3


def _date(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat()


class Port:
    def __init__(
        self,
        connector: Connector,
        power: Power,
        charger_info: Callable[[], ChargerInfo],
        faults: dict[int, str],
    ) -> None:
        self.connector, self.power, self._faults = connector, power, faults
        self.payers, self.orders = (
            Payers(connector, power.profiles.may_give_up),
            Orders(connector, power.profiles),
        )
        self.number, self.topic = connector.port, f"port/{connector.port}/status"
        self._memory, self._clock, self._charger_info = connector.memory, connector.clock, charger_info
        # These record what has been said since the broker or the daemon was last away.
        self._last: PortStatus | None = None
        self._told: list[PortStatus] = []
        self._departed: set[str] = set()
        self._ask_s: dict[str, float] = {}
        self._renew_s = 0.0

    def on_availability(self, availability: bytes | None) -> None:
        """Takes the daemon's availability (None: no broker), and has everything said again."""
        connector = self.connector
        connector.daemon_online, connector.daemon_away = availability == b"online", availability == b"offline"
        connector.was_cut_off |= availability is None
        self.power.profiles.grant.on_availability(availability)
        if not connector.daemon_away:
            self._last, self._told, self._departed, self._ask_s = None, [], set(), {}
        connector.wake()

    def on_assignment(self, assignment: Assignment, *, retained: bool, again: bool) -> None:
        # A broker that restarts may come back with what it saved long ago, even before the bridge's start.
        self.connector.on_assignment(assignment, maybe_stale=retained and again)
        self.power.profiles.grant.on_assignment(assignment, maybe_stale=retained)
        self.review()
        self.connector.commit()

    def review(self) -> None:
        """Acts on the time that has passed and on all that was heard. `status` then only reads."""
        self.connector.release_dead_plug()
        self.power.review()
        if self.payers.review():
            self.power.review()
        self.orders.review()

    def status(self) -> PortStatus:
        """Translates the connector's memory into the port's status. The first rule that applies decides."""
        connector, memory, now_s = self.connector, self._memory, self._clock.monotonic()
        last, running, statuses = connector.last, connector.running, (memory.status, memory.charger_status)
        if not connector.connected:
            return PortStatus("offline")
        if last and connector.is_open(last):
            is_faulted = last.is_cut_off or "Faulted" in statuses
            # The daemon takes the reading that comes with a fault for the last one.
            is_faulted &= not (last.running and connector.may_have_more_queued)
            return self._report("faulted" if is_faulted else "charging", last)
        if "Faulted" in statuses:
            return PortStatus("faulted")
        if running:
            return PortStatus("occupied")  # The transaction is still waiting for its visit.
        is_unsure = not connector.reported or connector.may_have_started
        is_settling = is_unsure and now_s < connector.settled_s
        if is_settling or memory.status is None or "Unavailable" in statuses or connector.cannot_start:
            return PortStatus("offline")
        if memory.status == "Available" or self._only_awaits_cable():
            return PortStatus("available")
        if memory.status == "Charging" and self._is_unassigned_charging():
            return self._unassigned_status()
        is_done = last and not (
            last.is_cut_off or memory.unplugged or self.payers.walk_up or connector.called
        )
        if last and is_done and memory.status != "Preparing":
            return self._report("finished", last)
        return PortStatus("occupied")

    def _only_awaits_cable(self) -> bool:
        """Whether Preparing only answers a phone's start, which must lapse as at an empty port."""
        called = self.connector.called
        return self._memory.awaits_cable and called is not None and called.was_held

    def _is_unassigned_charging(self) -> bool:
        """Whether Charging means a charge with no visit, not one about to start or just stopped."""
        connector, memory = self.connector, self._memory
        for latest in memory.transactions[-1:]:
            if latest.running:
                return latest.card is None  # A card's energy is billed afterwards.
            if connector.status_s <= connector.ended_s:
                return False
        is_expected = memory.calls or self.payers.walk_up
        return not is_expected and self._clock.monotonic() > connector.status_s + SETTLE_S

    def _unassigned_status(self, energy_kwh: float | None = None) -> PortStatus:
        return PortStatus("charging", f"unassigned-port-{self.number}", energy_kwh=energy_kwh)

    def _report(self, state: PortState, transaction: Transaction) -> PortStatus:
        assert transaction.call
        call, reasons, is_running = transaction.call, transaction.doubts, state == "charging"
        return PortStatus(
            state,
            call.id,
            call.leg,
            transaction.energy_wh / 1000,
            ts=transaction.sampled_s and _date(transaction.sampled_s),
            estimated=bool(reasons),
            estimated_because=reasons,
            unmetered=is_running and self.orders.is_unmetered,
            ignores_stop=is_running and self.orders.ignores_stop,
            paused=is_running and self._is_paused(transaction),
            unplugged=transaction.is_unplugged and not is_running,
            signed_readings=() if is_running else tuple(transaction.signed),
        )

    def _is_paused(self, transaction: Transaction) -> bool:
        """Whether the charger, and not the car, is why the open charge is idle. No idle fee is then owed."""
        status, is_over = self._memory.status, transaction.phase == "halted" or self.orders.is_stopping
        is_held_back = (
            status == "SuspendedEVSE"
            or self.power.profiles.is_holding_back
            or self.power.is_starved
            or bool(self.power.allows_nothing)
        )
        return status == "Available" or transaction.is_unplugged or (is_held_back and not is_over)

    def _closing(self, transaction: Transaction) -> PortStatus:
        return self._report("faulted" if transaction.is_cut_off else "finished", transaction)

    def take_messages(self) -> Iterator[tuple[str, Struct]]:
        """Yields the due messages in the order that the daemon needs, and counts them as sent."""
        self.review()
        plain, now_s = self._with_details(self.status()), self._clock.monotonic()
        status = self.power.added_to(plain)
        if status.state in ("finished", "occupied") and self.power.profiles.transaction:
            status = replace(status, paused=True)  # A charge that no visit holds is no idle time of the last.
        is_news = status != self._last or now_s >= self._renew_s
        before = [each for each in map(self._with_details, self._take_endings(is_news)) if each != plain]
        if self.connector.has_car_changed and plain.state != "charging":
            before.append(self._with_details(PortStatus("available")))
        self.connector.has_car_changed = False
        departures = self._take_departures()
        due: list[tuple[str, Struct]] = [(self.topic, each) for each in before]
        # A departure closes the bill of a visit that was cut off, so its last reading goes first.
        said = [(self.topic, status)] if is_news or before else []
        due += [*said, *departures] if status.id else [*departures, *said]
        if said:
            self._last, self._renew_s = status, now_s + RENEW_S
        if status.id and (running := self.connector.running):
            running.apply_billing_signal("announce")
        yield from due
        yield from (("arrival", each) for each in self._take_arrivals())

    def _with_details(self, status: PortStatus) -> PortStatus:
        """Adds the charger's details, its error code and the time of validity to a status."""
        codes = (self._faults.get(number) for number in (self.connector.number, *self.connector.numbers, 0))
        fault = next(filter(None, codes), None) if status.state in ("faulted", "offline") else None
        if status.state == "offline":  # A charger that is connected may say that it is Unavailable, and why.
            return replace(status, fault=fault) if self.connector.connected else status
        return replace(status, valid_for_s=VALID_FOR_S, charger=self._charger_info(), fault=fault)

    def _take_endings(self, is_news: bool) -> list[PortStatus]:
        """Returns the closing statuses that are due. They are repeated until the daemon is online."""
        connector, due, told = self.connector, [], []
        for transaction in self._memory.transactions:
            if transaction.billing == "unpaid" and connector.daemon_online:
                energy_kwh = transaction.energy_wh / 1000
                due.append(
                    self._report("finished", transaction)
                    if transaction.call
                    else self._unassigned_status(energy_kwh)
                )
                transaction.apply_billing_signal("alert")
                connector.commit()
            if transaction.call and not (transaction.billed or connector.is_open(transaction)):
                # The daemon may have taken the call back, and a `charging` status restores it.
                if transaction.billing == "new":
                    due.append(self._report("charging", transaction))
                told.append(closing := self._closing(transaction))
                if closing not in self._told or (is_news and not connector.daemon_online):
                    due.append(closing)
                transaction.apply_billing_signal("announce")
        self._told = told
        return due

    def _take_departures(self) -> list[tuple[str, Struct]]:
        """Returns a departure for each walk-up whose car has gone, once its last reading is in."""
        connector, walk_ups = self.connector, self.connector.walk_ups.at(self.connector.name)
        last, here = connector.last, self.payers.walk_up
        waiting = {last.call.id} if last and last.call and connector.is_open(last) else set()
        if here and here.replaces and not here.admitted:
            waiting.add(here.replaces)
        gone = {each.id for each in walk_ups if each.place == "gone" and each.admitted} - waiting
        new, self._departed = gone - self._departed, gone
        return [("departure", Departure(visit_id)) for visit_id in sorted(new)]

    def _take_arrivals(self) -> list[Arrival]:
        """Returns the arrivals to send or repeat: the walk-up, and cards' charges to bill late."""
        connector, walk_up, now_s = self.connector, self.payers.walk_up, self._clock.monotonic()
        arrivals = [
            Arrival(
                each.taken_id, port=self.number, ts=_date(each.begun_s), taken=_taken(each), account=each.card
            )
            for each in self._memory.transactions
            if each.taken_id and not each.billed
        ]
        if walk_up and not walk_up.admitted and connector.connected:
            arrivals.append(
                Arrival(
                    walk_up.id,
                    port=self.number,
                    ts=_date(self._clock.time()),
                    stays=not walk_up.card,
                    replaces=walk_up.replaces,
                    fill=connector.settings.ocpp.walk_up_energy == "full",
                    account=walk_up.card,
                )
            )
        # Repeats to an absent daemon would only crowd readings out of the broker's queue.
        if not arrivals or connector.daemon_away:
            return []
        due = [each for each in arrivals if now_s >= self._ask_s.get(each.id, 0)]
        self._ask_s = {each.id: self._ask_s.get(each.id, 0) for each in arrivals}
        self._ask_s |= {each.id: now_s + ASK_AGAIN_S for each in due}
        # The id is stored first, or after a restart the same charge would be billed under another.
        return [each for each in due if not each.taken or connector.store.commit()]


def _taken(transaction: Transaction) -> Taken:
    doubts = transaction.doubts
    return Taken(transaction.energy_wh / 1000, bool(doubts), tuple(transaction.signed), doubts)
