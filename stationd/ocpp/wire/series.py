"""Turns 2.0.1's transaction events into a start, samples and a stop, in whatever order they come.

A *series* is the events of one transaction id. It may be opened by the plug or by the token, and the EVSE and
the token are each named only once. So events are held until both are known, and an end is held until its
beginning has come.
"""

from itertools import pairwise

from msgspec.structs import replace

from stationd.metering.steps import LEAP_KWH
from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.memory import Event, Series, Transaction
from stationd.ocpp.news import Start, Stop
from stationd.ocpp.port import Port
from stationd.ocpp.transactions.readings import MOST_SIGNED_BYTES
from stationd.ocpp.wire.samples import Samples, within

KINDS = ("Started", "Updated", "Ended")
AUTHORISING, HALTING = ("Authorized", "RemoteStart"), ("RemoteStop", "StopAuthorized", "Deauthorized")
BEGINNING = (*AUTHORISING, "ChargingStateChanged")  # With any other trigger, the token was shown earlier.
TRIGGERS = (*BEGINNING, *HALTING)
LEAST_FLOW_WH = 100
KEEP_SERIES, KEEP_EVENTS = 32, 8
CLOSING_AGE_S = 60


def _order(event: Event) -> tuple[int, int]:
    return KINDS.index(event.kind), event.number


def _first_wh(event: Event) -> int | None:
    return next((each.register_wh for each in event.samples.registers if not each.is_end), None)


def _closing_wh(event: Event) -> int | None:
    """Returns the event's closing reading, or None if it carries only samples from earlier in the charge."""
    if (closing_wh := event.samples.closing_wh()) is not None:
        return closing_wh
    for last in event.samples.registers[-1:]:
        if not last.is_begin and (event.at_s or 0) - (last.at_s or event.at_s or 0) <= CLOSING_AGE_S:
            return last.register_wh
    return None


def _has_flowed(series: Series, events: list[Event]) -> bool:
    """Whether these events show a believable amount of energy since the series began."""
    first_wh, registers = series.first_wh, [each for event in events for each in event.samples.registers]
    return first_wh is not None and any(
        LEAST_FLOW_WH <= r.register_wh - first_wh <= 1000 * LEAP_KWH for r in registers
    )


def _is_next(series: Series, start: Event) -> bool:
    """Whether a start under the id of an ended series begins a new transaction, and is no repeat."""
    if series.first_wh != _first_wh(start):
        return True
    has_counted_on = series.first_wh and series.latest_wh != series.first_wh
    return not has_counted_on and (series.may_be_reused or series.first_at_s != start.at_s)


def _shortened(event: Event) -> Event:
    """Returns the event with only its first, closing and last readings, to be held in little room."""
    registers = event.samples.registers
    signed = within(list(dict.fromkeys(event.samples.signed)), MOST_SIGNED_BYTES)
    ends = [each for each in registers[1:-1] if each.is_end][-1:]
    return replace(event, samples=Samples(registers[:1] + ends + registers[1:][-1:], signed))


class AllSeries:
    def __init__(self, charger: ChargePoint) -> None:
        self._charger, self._all = charger, charger.memory.series
        self._heard_s = dict.fromkeys(self._all, charger.clock.monotonic())

    def on_boot(self) -> None:
        for series in self._all.values():
            series.may_be_reused = series.has_ended

    def add(self, transaction_id: str, evse: int | None, event: Event) -> tuple[int | None, bool]:
        """Takes an event. Returns the transaction's EVSE, if known, and whether this is its latest event."""
        series = self._series_of(transaction_id, event)
        self._heard_s[transaction_id] = self._charger.clock.monotonic()
        if series.evse is None:
            known = evse if evse and 0 < evse < 2**31 else None
            series.evse = known or self._charger.call_tags().get(event.tag or "")
        is_over = series.has_ended or any(each.kind == "Ended" for each in series.held)
        is_latest = not is_over and (event.kind == "Ended" or event.number >= series.latest_number)
        series.latest_number = max(series.latest_number, event.number)
        if not is_latest and event.kind != "Ended":
            event.samples.registers = [replace(each, is_late=True) for each in event.samples.registers]
        if event.kind == "Started" and not series.has_started:
            series.has_started, series.first_wh, series.first_at_s = True, _first_wh(event), event.at_s
        if event not in series.held:
            series.held = sorted([*series.held, event], key=_order)
        self._release(transaction_id, series, is_overdue=False)
        return series.evse, is_latest

    def _series_of(self, transaction_id: str, event: Event) -> Series:
        series = self._all.get(transaction_id)
        if series and event.kind == "Started" and series.has_ended and series.has_started:
            series = None if _is_next(series, event) else series
        if series is None:
            self._all.pop(transaction_id, None)
            while len(self._all) >= KEEP_SERIES:
                oldest = min(self._all, key=self._worth_keeping)
                self._release(oldest, self._all[oldest], is_overdue=True)
                del self._all[oldest], self._heard_s[oldest]
            series = self._all[transaction_id] = Series()
        return series

    def _worth_keeping(self, transaction_id: str) -> tuple[bool, bool]:
        """Ranks a series for eviction: ended ones go first, and accepted running ones last."""
        found = self._charger.find(transaction_id)
        is_running = bool(found and found[1].running and found[1].verdict != "refused")
        return is_running, not self._all[transaction_id].has_ended

    def release_overdue(self) -> None:
        """Passes on the ended series whose missing events have not come in time."""
        due_s = self._charger.clock.monotonic() - self._charger.settings.stop_timeout_s / 2
        for transaction_id, series in self._all.items():
            if series.held and series.held[-1].kind == "Ended" and self._heard_s[transaction_id] < due_s:
                self._release(transaction_id, series, is_overdue=True)
                self._charger.save()

    def _release(self, transaction_id: str, series: Series, *, is_overdue: bool) -> None:
        """Passes the held events on if enough is known or they are overdue, or else trims them."""
        charger, held = self._charger, series.held
        number = series.evse or (charger.only_number if is_overdue else None)
        found = charger.find(transaction_id) if series.is_open or series.has_ended else None
        is_whole = all(later.number - each.number <= 1 for each, later in pairwise(held))
        is_due = found or any(each.tag for each in held) or (is_whole and _has_flowed(series, held))
        lacks_start = any(each.kind == "Ended" for each in held) and not series.has_started
        if not is_overdue and not series.has_ended and (number is None or not is_due or lacks_start):
            # The first and last events hold the bill's readings, so one from the middle is dropped.
            spare = [each for each in held[1:-2] if not each.tag] + held[1:-2]
            series.held = [
                _shortened(each) for each in held if len(held) <= KEEP_EVENTS or each is not spare[0]
            ]
            return
        series.held = []
        port = charger.port(number) if number else None
        if port and (found or not series.has_ended):
            self._pass_on(transaction_id, series, port, held, found[1] if found else None)
        elif number is None and held:
            text = "%r never said at which EVSE the transaction %r was; it is not billed"
            warn_seldom(f"{charger.name}/evse", text, charger.name, transaction_id)
        series.has_ended |= any(each.kind == "Ended" for each in held)

    def _pass_on(
        self,
        transaction_id: str,
        series: Series,
        port: Port,
        events: list[Event],
        transaction: Transaction | None,
    ) -> None:
        """Gives the events to the connector, opening a transaction for each payer in turn."""
        is_over = bool(events) and events[-1].kind == "Ended"
        if transaction is None:
            if not any(each.tag or _first_wh(each) or _closing_wh(each) for each in events):
                return  # A cable only went in and out.
            start_wh, opening = series.latest_wh if series.is_open else series.first_wh, events[0]
            if token := next((each for each in events if each.tag), None):
                is_new = token.kind == "Updated" and token.trigger in BEGINNING
                # What flowed before the token is not its holder's.
                if not (is_new and _has_flowed(series, events[: events.index(token) + 1])):
                    opening = token
                if is_new and opening is token:
                    for earlier in events[: events.index(token)]:
                        start_wh = next(
                            (r.register_wh for r in reversed(earlier.samples.registers)), start_wh
                        )
                        earlier.samples.registers = []
                    start_wh = _first_wh(token) if start_wh is None else start_wh
            transaction = self._open(transaction_id, series, port, opening, start_wh, is_over=is_over)
        for event in events:
            if self._is_new_payer(series, event, transaction):
                start_wh = max(_first_wh(event) or 0, series.latest_wh or 0) or series.latest_wh
                if transaction.running:
                    port.connector.on_stop(
                        transaction, Stop(series.latest_wh if transaction.call else start_wh)
                    )
                transaction = self._open(transaction_id, series, port, event, start_wh, is_over=is_over)
            self._read(series, port, transaction, event)

    @staticmethod
    def _is_new_payer(series: Series, event: Event, transaction: Transaction) -> bool:
        """Whether the event starts the same transaction anew, after a refusal, a fault or a stop."""
        is_free = not transaction.running or transaction.phase == "halted" or transaction.verdict == "refused"
        is_new = event.kind == "Updated" and event.number > series.opened_number and not series.has_ended
        is_other = event.tag != transaction.tag and event.trigger not in HALTING
        return is_free and is_new and bool(event.tag) and (event.trigger in AUTHORISING or is_other)

    def _open(
        self,
        transaction_id: str,
        series: Series,
        port: Port,
        first: Event,
        start_wh: int | None,
        *,
        is_over: bool,
    ) -> Transaction:
        series.is_open, series.opened_number, series.latest_wh = True, first.number, start_wh
        start = Start(first.tag or "", start_wh, first.at_s, transaction_id, None, first.is_offline, is_over)
        number = series.evse if series.evse in port.connector.numbers else port.connector.number
        return self._charger.on_start(number, start)

    def _read(self, series: Series, port: Port, transaction: Transaction, event: Event) -> None:
        """Passes one event's samples to the connector, and then any stop or halt that the event means."""
        samples, connector = event.samples, port.connector
        if event.kind == "Started":
            samples.registers = [
                replace(each, is_begin=True) for each in samples.registers[:1]
            ] + samples.registers[1:]
        elif event.kind == "Ended":  # An end's other samples only repeat the charge's history.
            kept = [each for each in samples.registers if each.is_begin] + samples.registers[-1:] * (
                _closing_wh(event) is None
            )
            samples = Samples([replace(each, is_late=True) for each in kept], samples.signed)
        self._charger.on_samples(port, transaction, samples, has_id=True)
        for sample in event.samples.registers:
            if sample.register_wh and not (sample.is_late or sample.is_begin):
                series.latest_wh = sample.register_wh
        if event.kind == "Ended":
            connector.on_stop(transaction, Stop(_closing_wh(event), event.at_s, event.reason))
        elif event.trigger in HALTING and event.number > series.opened_number:
            transaction.apply_signal("halt")
            if transaction.is_cut_off or connector.was_stopped_in_fault:
                # Closing the transaction lets the visit be started again.
                connector.on_stop(transaction, Stop(_closing_wh(event), event.at_s, "Remote"), "release")
            self._charger.save()
