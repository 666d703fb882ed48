"""Puts a connector's samples into its transactions: the energy, when it flowed, and signed values."""

import math

from stationd.metering.meter import Meter
from stationd.metering.reasons import TWO_OPENINGS
from stationd.metering.steps import COARSE_KWH, HELD_UP_S, LEAP_KWH, Limits, Reading
from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import SETTLE_S, Clock, Stop
from stationd.ocpp.wire.samples import Sample, within
from stationd.settings import Settings

LEAST_BATTERY_KWH, WITH_LOSSES = 50, 1.1
MOST_SIGNED_BYTES = 48 << 10  # Signed readings must fit in one status message.


class Readings:
    def __init__(self, settings: Settings, clock: Clock, port: int) -> None:
        self._clock, self._port = clock, port
        self.configure(settings)
        self.outage_s = 0.0, 0.0  # These are the Unix times at which the last outage began and ended.
        self._is_read_since_outage = True
        self.has_booted = False  # The charger has booted since the last outage.

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.most_kw = Limits.at(self._port, settings.station, settings.drivers, 0).power_kw

    def after_outage(self, since_s: float | None) -> None:
        now_s = self._clock.time()
        self.outage_s, self._is_read_since_outage = (since_s or now_s, now_s), False
        self.has_booted = False

    def is_from_outage(self, at_s: float | None) -> bool:
        """Whether the charger's timestamp is within the last outage, which a wrong clock's seldom is."""
        return at_s is not None and self.outage_s[0] <= at_s < self.outage_s[1] - SETTLE_S

    def is_fresh(self, at_s: float | None) -> bool:
        """Whether the charger's timestamp is between the end of the last outage and now."""
        return at_s is not None and self.outage_s[1] - SETTLE_S <= at_s <= self._clock.time() + SETTLE_S

    def _limits(self, transaction: Transaction) -> Limits:
        """Limits a step to one battery, since an opening of 0 may hide the meter's lifetime total."""
        drivers, call = self._settings.drivers, transaction.call
        wanted_kwh = call.energy_wh / 1000 if call and call.energy_wh is not None else drivers.battery_kwh
        limits = Limits.at(self._port, self._settings.station, drivers, wanted_kwh)
        battery_kwh = WITH_LOSSES * max(drivers.battery_kwh, LEAST_BATTERY_KWH)
        return limits._replace(battery_kwh=battery_kwh, is_rated=False)

    def _earliest_s(self) -> float:
        """The earliest time that a new message may be from: just after an outage, the outage's start."""
        now_s = self._clock.time()
        return min(self.outage_s[0], now_s) if now_s < self.outage_s[1] + HELD_UP_S else now_s

    def new_meter(self, start_wh: int | None, since_s: float = math.inf) -> Meter:
        """Makes a transaction's meter, which may have reset if the start was queued through a boot."""
        meter = Meter.from_opening(
            min(self._earliest_s(), since_s), None if start_wh is None else start_wh / 1000
        )
        meter.has_restarted = self.has_booted and meter.count.started_s <= self.outage_s[0]
        return meter

    def _reading(self, register_wh: int, *, is_closing: bool = False) -> Reading:
        return Reading(register_wh / 1000, self._clock.time(), self._earliest_s() - HELD_UP_S, is_closing)

    def read(self, transaction: Transaction, samples: list[Sample], *, has_id: bool) -> bool:
        """Reads samples into the transaction's meter, and returns whether its energy has changed."""
        if has_id and transaction.samples != "named" and any(not each.is_begin for each in samples):
            # Earlier samples without the transaction's id may have been of another meter.
            old, had_samples, transaction.samples = transaction.meter, transaction.samples != "none", "named"
            goes_on = old.count.is_up_to_date and old.fits(samples[-1].register_wh / 1000)
            if had_samples and not goes_on:
                transaction.meter = Meter.from_opening(old.count.started_s, old.count.opening_kwh)
                transaction.meter.highest_kwh = old.highest_kwh
        meter, has_moved = transaction.meter, False
        for sample in samples:
            so_far_kwh = meter.energy_kwh
            self._read(transaction, sample)
            has_moved |= meter.energy_kwh != so_far_kwh
            if meter.energy_kwh != so_far_kwh or meter.shown_kwh == sample.register_wh / 1000:
                self._note_time(transaction, sample.at_s)
        return has_moved

    def _read(self, transaction: Transaction, sample: Sample) -> None:
        """Reads one sample, unless it is an old one that is below the latest and would look like a reset."""
        meter, shown_kwh = transaction.meter, sample.register_wh / 1000
        if sample.is_begin and self._open(transaction, shown_kwh):
            return
        if transaction.samples == "none" and not sample.is_begin:
            transaction.samples = "unnamed"
        is_dated_earlier = (sample.at_s or math.inf) < (transaction.dated_s or 0)
        may_have_lost_clock = meter.has_restarted or meter.count.may_reset
        is_old = sample.is_late or sample.is_begin or (is_dated_earlier and not may_have_lost_clock)
        if not (is_old and shown_kwh < meter.shown_kwh):
            meter.read(self._reading(sample.register_wh), self._limits(transaction))
            if meter.shown_kwh == shown_kwh:
                transaction.dated_s = sample.at_s

    def _open(self, transaction: Transaction, shown_kwh: float) -> bool:
        """Takes a Transaction.Begin sample as the opening reading if that was missing, stale or a false 0."""
        meter, opening_kwh = transaction.meter, transaction.meter.count.opening_kwh
        if opening_kwh:
            is_later = COARSE_KWH <= shown_kwh - opening_kwh <= LEAP_KWH
            is_better = (
                is_later and transaction.samples == "none" and TWO_OPENINGS not in transaction.own_doubts
            )
            transaction.own_doubts += (TWO_OPENINGS,) * is_better
        elif opening_kwh == 0 and shown_kwh < COARSE_KWH:
            is_better = False  # It may be a first reading.
        else:
            is_zero_guessed = bool(meter.count.scales) and meter.count.scales[0].zero_kwh >= shown_kwh
            is_better = is_zero_guessed or not meter.energy_kwh
        if is_better:
            meter.open_at(shown_kwh, self._limits(transaction))
        return is_better

    def close(self, transaction: Transaction, stop: Stop) -> None:
        meter, so_far_kwh = transaction.meter, transaction.meter.energy_kwh
        if stop.stop_wh is not None:
            meter.read(self._reading(stop.stop_wh, is_closing=True), self._limits(transaction))
        if meter.energy_kwh != so_far_kwh:
            self._note_time(transaction, stop.at_s)

    def _note_time(self, transaction: Transaction, at_s: float | None) -> None:
        """Records when the energy was read, so that the daemon can cost it at the right price."""
        if self.is_from_outage(at_s):
            transaction.sampled_s = at_s
        else:  # The first reading after an outage does not tell when its energy flowed.
            is_whole = self._is_read_since_outage or transaction.begun_s >= self.outage_s[1]
            transaction.sampled_s = self._clock.time() if is_whole else None
        self._is_read_since_outage = True

    def keep_signed(self, transaction: Transaction, signed: list[str]) -> bool:
        """Adds signed meter values to the transaction, and returns whether any were new and in time."""
        if not (signed := [each for each in signed if each not in transaction.signed]):
            return False
        source = f"{self._port}/signed"
        if transaction.billed:
            warn_seldom(source, "port %d: a signed reading came after its receipt", self._port)
            return False
        every = list(dict.fromkeys(transaction.signed + signed))
        transaction.signed = within(every, MOST_SIGNED_BYTES)
        if len(transaction.signed) < len(every):
            warn_seldom(
                source, "port %d: too many signed readings; the first and the latest are kept", self._port
            )
        return True
