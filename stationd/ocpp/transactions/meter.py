"""Turns any series of samples into the energy of one transaction. In doubt it takes the less, and says so.

A register counts from some *origin*, and does not say which: the meter's first day, the start of the charge,
or a reset. So each sample is read against the origins known so far. One that fits none is *doubted*, and
counts only if the next one goes on from it.
"""

from typing import NamedTuple

from msgspec import Struct

from stationd.metering.reasons import UNSOUND
from stationd.ocpp.wire.samples import Sample

ROUNDING_WH = 50
FIRST_STEP_WH = 1000  # a smaller Transaction.Begin under a start of 0 may be a first reading
AFTER_RESET_WH = 5000  # what may flow between a reset and its first sample, however soon that seems to come
LEAP_WH = 30_000  # a smaller step may only look fast, as clocks stop and samples are held up
SWITCH_WH = 10_000  # the same, for a step that also changes the origin
KEEP_SEEN, KEEP_ORIGINS = 16, 4


class Limits(NamedTuple):
    wanted_wh: float
    battery_wh: float
    most_wh: float
    power_w: float


def _most_step_wh(could_wh: float, limits: Limits) -> float:
    """A larger battery than the settings' is believed if there has been the time to fill it."""
    return min(max(limits.battery_wh, could_wh), limits.most_wh)


class Meter(Struct):
    """Part of the stored format."""

    start_wh: int | None
    read_s: float  # when the energy last changed, by our clock
    at_s: float | None = None  # and by the charger's
    energy_wh: int = 0
    before_wh: int = 0  # the energy before its last step
    origins_wh: list[int] = []  # registers at which the energy was 0; the first is in use
    seen_wh: list[int] = []
    doubted_wh: int | None = None
    has_sample: bool = False
    may_have_reset: bool = False  # the charger has restarted
    has_new_origin: bool = False
    has_two_starts: bool = False
    is_mislabelled: bool = False  # its samples say kWh, and are Wh
    is_guess: bool = False
    doubts: tuple[str, ...] = ()

    def doubt(self, reason: str) -> None:
        """The reason goes out with the closing status, and marks the receipt as estimated."""
        self.doubts = tuple(dict.fromkeys((*self.doubts, reason)))

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why its energy is a guess, if it is one."""
        return (UNSOUND,) * self.is_guess + self.doubts

    @classmethod
    def starting(cls, start_wh: int | None, now_s: float, at_s: float | None = None) -> "Meter":
        meter = cls(None, now_s, at_s)
        if start_wh is not None:
            meter._start_at(start_wh)
        return meter

    def _start_at(self, start_wh: int) -> None:
        self.start_wh, self.origins_wh = start_wh, list(dict.fromkeys((start_wh, 0)))
        self.seen_wh, self.has_new_origin, self.is_guess = [*self.seen_wh, start_wh], False, False

    def is_at(self, register_wh: int) -> bool:
        return any(self._step_wh(register_wh, each) == 0 for each in self.origins_wh[:1])

    def fits(self, register_wh: int) -> bool:
        """Whether it goes on from the last reading."""
        return any(0 <= self._step_wh(register_wh, each) <= LEAP_WH for each in self.origins_wh[:1]) or (
            bool(self.start_wh) and 0 <= self._step_wh(register_wh, self.start_wh or 0) <= LEAP_WH
        )

    def read(self, sample: Sample, now_s: float, limits: Limits) -> None:
        if self._shows_wrong_unit(sample.register_wh, limits):
            self.is_mislabelled, self.is_guess, self.doubted_wh = True, True, None
        register_wh = self._relabelled_wh(sample.register_wh)
        if sample.is_begin and self._begin(register_wh, limits):
            return
        self.has_sample |= not sample.is_begin
        if not self.origins_wh:
            self.origins_wh, self.is_guess, self.read_s, self.at_s = [register_wh], True, now_s, sample.at_s
        if not register_wh:  # many drop to 0 for a moment
            return
        is_older = sample.at_s is not None and self.at_s is not None and sample.at_s < self.at_s
        is_old = sample.is_late or sample.is_begin or (is_older and not self.may_have_reset)
        could_wh = self._could_wh(sample.at_s, now_s, limits)
        if not is_old and self.doubted_wh != register_wh and self._bears_out(register_wh, limits):
            self._believe_doubted(could_wh, limits)
        elif register_wh in self.seen_wh:
            return
        origin_wh = self._likeliest_origin_wh(register_wh)
        step_wh = self._step_wh(register_wh, origin_wh)
        is_switch = origin_wh != self.origins_wh[0] and self.energy_wh > 0
        most_step_wh = min(max(LEAP_WH, 1.5 * limits.wanted_wh - self.energy_wh), limits.most_wh)
        most_step_wh = min(most_step_wh, SWITCH_WH) if is_switch else most_step_wh
        if 0 <= step_wh <= most_step_wh and not (is_switch and self.may_have_reset):
            # A doubted reading that this one could have gone on from, too, may have been a reset.
            self.is_guess |= is_switch or 0 < register_wh - (self.doubted_wh or register_wh) < 3 * step_wh
            self.is_guess |= self.may_have_reset and origin_wh != self.origins_wh[0]
            self._take(register_wh, origin_wh)
            self.read_s, self.at_s = now_s, sample.at_s
        elif not (-ROUNDING_WH <= step_wh < 0 or (is_old and step_wh < 0)):
            self.doubted_wh = register_wh

    def close(self, stop_wh: int | None, at_s: float | None, now_s: float, limits: Limits) -> None:
        """`stop_wh` is the meter's last word, if there is one."""
        is_lost = stop_wh == 0 and (self.start_wh or self.energy_wh or self.may_have_reset)
        if stop_wh is None or is_lost or not self.origins_wh:
            self.is_guess = True
            return
        stop_wh, could_wh = self._relabelled_wh(stop_wh), self._could_wh(at_s, now_s, limits)
        if self._bears_out(stop_wh, limits):
            self._believe_doubted(could_wh, limits)
        most_step_wh = _most_step_wh(could_wh, limits)
        whole_wh = -1 if self.start_wh is None else stop_wh - self.start_wh
        origin_wh = self._likeliest_origin_wh(stop_wh)
        step_wh, is_switch = self._step_wh(stop_wh, origin_wh), origin_wh != self.origins_wh[0]
        # No meter that was reset gets back to so high a start, so it was the samples that strayed.
        has_strayed = (self.start_wh or 0) > limits.most_wh and self.origins_wh[0] != self.start_wh
        if self.start_wh and whole_wh >= 0 and -ROUNDING_WH <= whole_wh - self.energy_wh <= most_step_wh:
            self.energy_wh, self.is_guess = whole_wh, self.has_two_starts
        elif has_strayed and 0 < whole_wh < self.energy_wh:
            self.energy_wh, self.is_guess = whole_wh, True
        elif -ROUNDING_WH <= step_wh <= most_step_wh and not is_switch:
            self.energy_wh = max(self.energy_wh + step_wh, 0)
            self.is_guess |= self.may_have_reset and origin_wh != self.start_wh
        else:
            self.energy_wh = self._doubtful_end_wh(stop_wh, whole_wh, could_wh, most_step_wh)
            self.is_guess = True
        self.read_s = now_s

    def _doubtful_end_wh(self, stop_wh: int, whole_wh: int, could_wh: float, most_step_wh: float) -> int:
        if self.may_have_reset:
            is_reset = stop_wh not in self.seen_wh and self._counts_from_reset(stop_wh, could_wh)
            return self.energy_wh + stop_wh * is_reset
        least_wh = max(1, min(self.before_wh, 0.8 * self.energy_wh))
        if not self.has_new_origin and least_wh <= whole_wh <= self.energy_wh:
            return whole_wh  # the last sample was too high
        step_wh = self._step_wh(stop_wh, self._likeliest_origin_wh(stop_wh))
        return self.energy_wh + step_wh * (0 < step_wh <= most_step_wh)

    def _begin(self, register_wh: int, limits: Limits) -> bool:
        """A sample from the start makes up for a start that is missing, stale, or says 0 of a lifetime."""
        is_later = bool(self.start_wh) and FIRST_STEP_WH <= register_wh - (self.start_wh or 0) <= LEAP_WH
        if is_later and not (self.has_sample or self.has_two_starts):
            self._start_at(register_wh)
            self.has_two_starts = self.is_guess = True
            return True
        if self.start_wh or (self.start_wh == 0 and register_wh < FIRST_STEP_WH):
            return False
        is_origin_guessed = bool(self.origins_wh) and (self.start_wh is None or self.has_new_origin)
        if is_origin_guessed and 0 <= (missed_wh := self.origins_wh[0] - register_wh) <= limits.battery_wh:
            self.energy_wh += missed_wh
        elif self.energy_wh:
            return False
        self._start_at(register_wh)
        return True

    def _shows_wrong_unit(self, register_wh: int, limits: Limits) -> bool:
        """Two samples that go on from the start only if they are a thousand times too large."""
        if self.energy_wh or not self.doubted_wh or self.start_wh is None:
            return False
        least_step_wh = 0 if self.start_wh else limits.battery_wh  # or it may be a lifetime's total
        is_rising = register_wh - self.doubted_wh > least_step_wh
        return is_rising and self.fits(self.doubted_wh // 1000) and self.fits(register_wh // 1000)

    def _relabelled_wh(self, register_wh: int) -> int:
        return register_wh // 1000 if self.is_mislabelled and self.fits(register_wh // 1000) else register_wh

    def _could_wh(self, at_s: float | None, now_s: float, limits: Limits) -> float:
        """What can have flowed since the last reading, by the clock that allows more."""
        charger_s = at_s - self.at_s if at_s is not None and self.at_s is not None else 0
        # A clock that is set from 1970 is no sign of time that has passed.
        return (
            limits.power_w * max(now_s - self.read_s, charger_s if charger_s < 30 * 86_400 else 0, 0) / 3600
        )

    def _step_wh(self, register_wh: int, origin_wh: int) -> int:
        return register_wh - origin_wh - self.energy_wh

    def _likeliest_origin_wh(self, register_wh: int) -> int:
        """The one that gives the smallest step. A step back under another origin is two oddities at once."""

        def oddness(origin_wh: int) -> int:
            step_wh = self._step_wh(register_wh, origin_wh)
            return abs(step_wh) * (10 if step_wh < 0 and origin_wh != self.origins_wh[0] else 1)

        possible_wh = [each for each in self.origins_wh if register_wh >= each - ROUNDING_WH]
        return min(possible_wh or self.origins_wh, key=oddness)

    def _take(self, register_wh: int, origin_wh: int) -> None:
        if register_wh - origin_wh > self.energy_wh:
            self.before_wh = self.energy_wh
        self.energy_wh, self.doubted_wh = register_wh - origin_wh, None
        self.origins_wh = list(dict.fromkeys((origin_wh, *self.origins_wh)))[:KEEP_ORIGINS]
        self.seen_wh = [*self.seen_wh[1 - KEEP_SEEN :], register_wh]

    def _bears_out(self, register_wh: int, limits: Limits) -> bool:
        """Whether it goes on from the doubted reading better than from the last one taken."""
        if self.doubted_wh is None or not 0 <= register_wh - self.doubted_wh <= limits.battery_wh:
            return False
        origin_wh = self._likeliest_origin_wh(register_wh)
        step_wh = self._step_wh(register_wh, origin_wh)
        if self.may_have_reset and origin_wh != self.origins_wh[0]:
            return True
        return step_wh < -ROUNDING_WH or register_wh - self.doubted_wh < step_wh

    def _counts_from_reset(self, register_wh: int, could_wh: float) -> bool:
        is_past_origin = 0 < self.origins_wh[0] <= register_wh
        # A charger that saves its register now and then comes back a little behind.
        is_saved = (
            could_wh < register_wh and 0.75 <= register_wh / max(self.origins_wh[0] + self.energy_wh, 1) < 1
        )
        return not (is_past_origin or is_saved) and register_wh <= min(AFTER_RESET_WH + could_wh, LEAP_WH)

    def _believe_doubted(self, could_wh: float, limits: Limits) -> None:
        assert self.doubted_wh is not None
        doubted_wh = self.doubted_wh
        origin_wh = self._likeliest_origin_wh(doubted_wh)
        step_wh = self._step_wh(doubted_wh, origin_wh)
        was_spike = (
            not self.may_have_reset
            and self.before_wh <= doubted_wh - origin_wh < self.energy_wh
            and (
                self.before_wh > 0
                or origin_wh == self.origins_wh[0]
                or self.energy_wh > 1.5 * limits.wanted_wh
            )
        )
        is_switch = self.may_have_reset and origin_wh != self.origins_wh[0]
        self.is_guess |= origin_wh != self.origins_wh[0] or not 0 < step_wh <= min(could_wh, limits.most_wh)
        if not was_spike and (is_switch or not 0 < step_wh <= _most_step_wh(could_wh, limits)):
            is_reset = (is_switch or step_wh < 0) and self._counts_from_reset(doubted_wh, could_wh)
            origin_wh, self.has_new_origin = (0 if is_reset else doubted_wh) - self.energy_wh, True
            if self.may_have_reset:  # which explains it, so the old origins will not come back
                self.origins_wh, self.seen_wh, self.may_have_reset = [], [], False
        self._take(doubted_wh, origin_wh)
