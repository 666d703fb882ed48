"""The commands that one connector needs now. Each is repeated until it has taken effect."""

import re
from collections.abc import Iterator

from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import IDLE_WITH_CAR, IN_TRANSACTION, OUT_OF_ORDER, SETTLE_S, Command, tag_of
from stationd.ocpp.power.profiles import START_LAPSE_S, Profiles
from stationd.ocpp.transactions.connector import CORRECTION_S, Connector
from stationd.ocpp.wire.samples import REGISTER

ACCEPTED_RETRY_S, REJECTED_RETRY_S, FIRST_RETRY_S = 20, 5, 1
LAPSE_S = 60  # Most chargers wait this long for a cable.
NO_SAMPLES_S = 60
NO_STEP_S = 600  # A slow charge takes minutes to move a coarse meter.
BLANK_SAMPLES = 3
STILL_WH = 20
STRAY_S = 60  # A transaction that nobody pays for is stopped for this long after its last sample.
PAUSE_AFTER_S, ALERT_AFTER_S = 40, 90  # These count from the first stop of a charge that goes on.


class Orders:
    def __init__(self, connector: Connector, profiles: Profiles) -> None:
        self._connector, self._memory, self._clock = connector, connector.memory, connector.clock
        self._profiles = profiles
        # Each kind of command has the occasion for which it was last sent, and the time to repeat it.
        self._retry_s: dict[str, tuple[object, float]] = {}
        self._sending: object = None
        self._stops = self._starts = 0
        self._stopping: tuple[Transaction | None, float] = None, 0  # The time is that of the first stop.
        self._stopped_wh, self.ignores_stop = 0, False
        self._stray: tuple[Transaction | None, float] = None, 0
        self._accepted_s = self._called_s = self._held_back_s = -float("inf")
        self._seen_call: object = None
        # These follow a transaction that reports no energy.
        self._unmetered: Transaction | None = None
        self._measurands: list[str] = []
        self._blank_samples, self._asked_s = 0, 0.0
        self.is_unmetered = False

    def _is_due(self, kind: str, occasion: object) -> bool:
        """Whether to send a start or stop now: at once for a new occasion, or else when its retry is due."""
        occasion = occasion, self._connector.connected_s
        sent_for, retry_s = self._retry_s.get(kind, (None, 0))
        if is_due := occasion != sent_for or self._clock.monotonic() >= retry_s:
            self._sending = occasion
        return is_due

    def on_answer(self, command: Command, accepted: bool | None) -> None:
        """Takes the answer to a start or stop (None if none came), and sets when to repeat it."""
        connector, now_s = self._connector, self._clock.monotonic()
        is_first = self._retry_s.get(command.kind, (None, 0))[0] != self._sending
        retry_s = ACCEPTED_RETRY_S if accepted else FIRST_RETRY_S if is_first else REJECTED_RETRY_S
        self._retry_s[command.kind] = self._sending, now_s + retry_s
        if command.kind == "stop":
            self._stops += 1
        elif accepted:
            self._accepted_s, connector.rejections, self._starts = now_s, 0, self._starts + 1
        elif accepted is False and self._memory.status in IDLE_WITH_CAR:
            # Many reject a start that only repeats one which they are carrying out.
            connector.rejections += now_s > self._accepted_s + ACCEPTED_RETRY_S
            connector.was_cut_off |= connector.cannot_start
        if not accepted:
            more = "; it counts as offline until it accepts" * connector.cannot_start
            text = "port %d: the charger did not accept a %s%s"
            warn_seldom(f"{connector.name}/{command.kind}{more}", text, connector.port, command.kind, more)
        connector.wake()

    def review(self) -> None:
        """Watches for an ignored stop, and extends an absent daemon's time to correct an assignment."""
        connector, now_s = self._connector, self._clock.monotonic()
        if now_s < connector.correction_until_s and not connector.daemon_online:
            connector.correction_until_s = now_s + CORRECTION_S
        self._watch_stop()

    def _watch_stop(self) -> None:
        """Pauses a charge that outlasts its stop, so that its driver pays no more, and then alerts."""
        connector, (transaction, since_s) = self._connector, self._stopping
        if not transaction:
            return
        if not (transaction.running and transaction is self._to_stop()):
            self._stopping, self.ignores_stop, self._profiles.unstoppable = (None, 0), False, None
            return
        waited_s = self._clock.monotonic() - max(since_s, connector.connected_s)
        if waited_s < PAUSE_AFTER_S / 2:
            self._stopped_wh = transaction.energy_wh
        says_so = transaction.phase == "running" and self._memory.status in IN_TRANSACTION
        if connector.connected and (says_so or transaction.energy_wh > self._stopped_wh + STILL_WH):
            if waited_s >= PAUSE_AFTER_S:
                self._profiles.unstoppable = transaction
            if waited_s >= ALERT_AFTER_S and not self.ignores_stop:
                self.ignores_stop = True
                text = "port %d: the charger does not carry out a stop; it is asked to pause instead"
                log.warning(text, connector.port)

    @property
    def is_stopping(self) -> bool:
        return self._to_stop() is not None

    def stop(self) -> Command | None:
        """Returns a remote stop, if one is due."""
        connector, transaction = self._connector, self._to_stop()
        if not transaction or transaction.phase == "halted":
            return None
        if not self._is_due("stop", (transaction.id, transaction.tag, transaction.call)):
            return None
        if self._retry_s.get("stop", (None, 0))[0] != self._sending:
            self._stops = 0
        if self._stopping[0] is not transaction:
            self._stopping = transaction, self._clock.monotonic()
        connector.was_stopped_in_fault |= transaction.is_cut_off
        # Nobody knows which of two ids the charger answers to.
        named = (
            transaction.other_id if transaction.other_id is not None and self._stops % 2 else transaction.id
        )
        return Command("stop", connector.number, named)

    def on_named_samples(self, transaction: Transaction) -> None:
        """Marks a refused or given-up transaction for stopping, since nobody pays for it."""
        if not transaction.running or transaction.verdict == "refused":
            self._stray = transaction, self._clock.monotonic()

    def _to_stop(self) -> Transaction | None:
        """Returns the transaction to stop: it has its energy, or has lost its assignment or payer."""
        connector, memory, now_s = self._connector, self._memory, self._clock.monotonic()
        if not (running := connector.running):  # A refusal alone does not stop every charger.
            refused = next((each for each in reversed(memory.transactions) if each.running), None)
            if refused and (memory.status in IN_TRANSACTION or refused.energy_wh):
                return refused
            stray, heard_s = self._stray
            return stray if stray and not stray.metered and now_s < heard_s + STRAY_S else None
        if not (call := running.call):
            return None
        is_full = call.energy_wh is not None and running.energy_wh >= call.energy_wh
        is_full &= not running.meter.may_be_spike
        is_withdrawn = call.key != memory.assigned and now_s >= connector.correction_until_s
        return running if is_full or is_withdrawn else None

    def _still_has_start(self) -> bool:
        """Whether the charger still holds our last start, so that a repeat could start it twice."""
        connector, memory = self._connector, self._memory
        if memory.status != "Preparing" or not connector.connected_s < self._accepted_s <= connector.status_s:
            return False
        # If an earlier start did not bring Preparing, then this charger says it only for a cable.
        lasts_s = START_LAPSE_S if memory.awaits_cable else LAPSE_S if self._starts == 1 else 0
        return self._clock.monotonic() < self._accepted_s + lasts_s

    def start(self) -> Command | None:
        """Returns a remote start, if a call is waiting and the connector and its power limit are ready."""
        connector, memory, now_s = self._connector, self._memory, self._clock.monotonic()
        if not (call := connector.wanted) or connector.running:
            return None
        if call.key != self._seen_call:
            self._seen_call, self._called_s, self._accepted_s = call.key, now_s, -float("inf")
            self._starts = 0
        is_ready = bool(
            memory.status not in (None, "Charging", *OUT_OF_ORDER)
            and memory.charger_status not in OUT_OF_ORDER
            and (now_s >= connector.settled_s or (connector.reported and memory.assigned))
            and connector.knows_plug
        )
        is_ready &= not self._still_has_start()
        if memory.resume:  # The daemon first gets time to call the car again by itself.
            is_ready &= (
                connector.daemon_online and now_s > max(connector.settled_s, connector.status_s) + SETTLE_S
            )
            # Each repeat would keep a charger with no car in Preparing, and so out of use.
            is_ready &= self._accepted_s < max(connector.connected_s, connector.status_s)
        if (walk_up := connector.walk_ups.here(connector.name)) and not walk_up.card and call.leg == 1:
            is_ready &= now_s >= self._called_s + connector.settings.ocpp.card_wait_s
        is_ready = is_ready and self._profiles.may_start(call.id)
        # A start that was accepted before the cable went in may have lapsed, so it is sent again then.
        occasion = call.key, connector.number, memory.status == "Preparing" and connector.status_s
        if not (is_ready and self._is_due("start", occasion)):
            return None
        memory.asked_s = self._clock.time()
        connector.store.put(connector.name, memory)
        # A start that the disk does not know of could not be billed after a restart.
        if not connector.store.commit():
            return None
        self._profiles.on_start_sent()
        return Command("start", connector.number, tag_of(call.id))

    # A charge that gives no energy cannot be stopped at its target.

    def on_blank_samples(self, measurands: list[str]) -> None:
        self._follow_running()
        self._measurands, self._blank_samples = measurands, self._blank_samples + 1
        self._connector.wake()

    def _follow_running(self) -> Transaction | None:
        """Returns the running transaction if it should have shown energy by now, and has not."""
        running = self._connector.running
        is_metered = running and (running.energy_wh or self._is_pausing(running))
        unmetered = running if running and running.call and not is_metered else None
        if unmetered is not self._unmetered:
            self._unmetered, self._blank_samples, self._asked_s, self.is_unmetered = unmetered, 0, 0, False
        return unmetered

    def _is_pausing(self, running: Transaction) -> bool:
        """Whether a pause explains why the transaction shows no energy."""
        if self._profiles.is_holding_back:
            self._held_back_s = self._clock.monotonic()
            return True
        return running.samples != "none" and self._memory.status != "Charging"

    def ask_for_energy(self) -> Iterator[Command]:
        """Asks once for energy samples if none come, and sets `is_unmetered` if that does not help."""
        connector, now_s = self._connector, self._clock.monotonic()
        interval_s = connector.settings.ocpp.meter_interval_s or NO_SAMPLES_S
        if not (running := self._follow_running()) or self.is_unmetered:
            return
        if not self._asked_s:
            quiet_s = now_s - max(connector.status_s, connector.connected_s, self._held_back_s)
            most_s = max(NO_STEP_S if running.samples != "none" else NO_SAMPLES_S, 3 * interval_s)
            is_silent = self._memory.status == "Charging" and quiet_s > most_s
            if self._blank_samples or is_silent:
                self._asked_s = now_s
                measurands = [each for each in self._measurands if re.fullmatch(r"[A-Za-z.]{1,40}", each)]
                yield Command("set_measurands", connector.number, ",".join([*measurands[:10], REGISTER]))
                yield Command("ask_samples", connector.number)
        elif self._blank_samples >= BLANK_SAMPLES or now_s > self._asked_s + 2 * interval_s + SETTLE_S:
            self.is_unmetered = True
            text = (
                "port %d: no %s comes, so the charge is not stopped at its energy; have the charger sample it"
            )
            log.warning(text, connector.port, REGISTER)
            connector.wake()
