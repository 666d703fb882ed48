"""Puts a connector's samples into its transactions: the energy, when it flowed, and signed values."""

from stationd.ocpp.logs import warn_seldom
from stationd.ocpp.memory import Transaction
from stationd.ocpp.news import SETTLE_S, Clock, Stop
from stationd.ocpp.transactions.meter import Limits, Meter
from stationd.ocpp.wire.samples import Sample, within
from stationd.settings import Settings

BACKLOG_S = 20  # a shorter transaction may have been held up, so its times tell nothing
LATE_START_S = 60  # one that comes this soon after an outage may be from within it
MOST_SIGNED_BYTES = 48 << 10  # they must fit in a status


class Readings:
    def __init__(self, settings: Settings, clock: Clock, port: int) -> None:
        self._settings, self._clock, self._port = settings, clock, port
        # The station's figure is a mean, and peaks are higher.
        self.most_kw = settings.station.equipment_of(port).max_power_kw or 2 * settings.station.port_power_kw
        self.outage_s = 0.0, 0.0  # the last one, from and to, by the date
        self._is_read_since_outage = True

    def after_outage(self, since_s: float | None) -> None:
        now_s = self._clock.time()
        self.outage_s, self._is_read_since_outage = (since_s or now_s, now_s), False

    def is_from_outage(self, at_s: float | None) -> bool:
        """The only use of a charger's date: one from a wrong clock seldom falls within the outage."""
        return at_s is not None and self.outage_s[0] <= at_s < self.outage_s[1] - SETTLE_S

    def _limits(self, transaction: Transaction) -> Limits:
        drivers, call = self._settings.drivers, transaction.call
        battery_wh = 1100 * max(drivers.battery_kwh, 50)  # with the losses of charging it
        wanted_wh = call.energy_wh if call and call.energy_wh is not None else 1000 * drivers.battery_kwh
        return Limits(wanted_wh, battery_wh, 1000 * drivers.most_sound_kwh, 1000 * self.most_kw)

    def read(self, transaction: Transaction, samples: list[Sample], *, name_it: bool) -> bool:
        """Whether the meter has moved."""
        if name_it and not transaction.samples_name_it and any(not each.is_begin for each in samples):
            # Those without its id may have been of another meter.
            old, transaction.samples_name_it = transaction.meter, True
            if old.has_sample and not old.fits(samples[-1].register_wh):
                transaction.meter = Meter.starting(old.start_wh, transaction.begun_s)
        meter, has_moved = transaction.meter, False
        for sample in samples:
            so_far_wh = meter.energy_wh
            meter.read(sample, self._clock.time(), self._limits(transaction))
            has_moved |= meter.energy_wh != so_far_wh
            if meter.energy_wh != so_far_wh or meter.is_at(sample.register_wh):
                self._note_time(transaction, sample.at_s)
        return has_moved

    def close(self, transaction: Transaction, stop: Stop) -> None:
        meter, so_far_wh = transaction.meter, transaction.meter.energy_wh
        meter.close(stop.stop_wh, stop.at_s, self._clock.time(), self._limits(transaction))
        meter.is_guess |= self._is_too_much(transaction)
        if meter.energy_wh != so_far_wh:
            self._note_time(transaction, stop.at_s)

    def _note_time(self, transaction: Transaction, at_s: float | None) -> None:
        if self.is_from_outage(at_s):
            transaction.sampled_s = at_s
        else:  # the first since an outage does not tell when its energy flowed
            is_whole = self._is_read_since_outage or transaction.begun_s >= self.outage_s[1]
            transaction.sampled_s = self._clock.time() if is_whole else None
        self._is_read_since_outage = True

    def _is_too_much(self, transaction: Transaction) -> bool:
        """For both the time and the request, though each step of the meter was believable."""
        since_s, limits = transaction.begun_s, self._limits(transaction)
        if since_s < self.outage_s[1] + LATE_START_S:
            since_s = min(since_s, self.outage_s[0])
        took_s = self._clock.time() - since_s
        most_wh = max(1.5 * limits.wanted_wh, limits.power_w * took_s / 3600)
        return took_s >= BACKLOG_S and transaction.meter.energy_wh > most_wh

    def keep_signed(self, transaction: Transaction, signed: list[str]) -> bool:
        """Whether there is a new one."""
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
