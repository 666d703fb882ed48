"""One charge's meter: its latest readings, and the energy that judge.py makes of them.

A later reading can change how an earlier one is explained, so the last few stay open and are judged again
each time. Both the daemon's and the bridge's state files store this type.
"""

from msgspec import Struct
from msgspec.structs import replace

from stationd.metering import reasons
from stationd.metering.judge import judge
from stationd.metering.steps import LEAP_KWH, PLAIN, ROUNDING_KWH, Count, Limits, Reading, Scale

OPEN_READINGS = 6  # Older readings are judged for good, so that a long charge takes no more room.
KNOWN_FIGURES = 16  # An old reading that comes again must not pass for a reset.


def _start(started_s: float, opening_kwh: float | None, scales: tuple[Scale, ...]) -> Count:
    return Count(started_s, opening_kwh, scales, Reading(opening_kwh or 0, started_s, started_s))


class Meter(Struct):
    settled: Count  # This is the count before the open readings.
    readings: list[Reading]
    count: Count  # This is the count after the open readings.
    highest_kwh: float = 0  # The count has never been higher than this.
    is_closed: bool = False  # The last reading is a closing one, and was believed.
    may_be_spike: bool = False  # The last step was too fast, so it alone must not stop a charge.
    has_restarted: bool = False  # The charger has restarted since the last reading.
    figures_kwh: list[float] = []  # These are the figures that the meter showed lately.
    repeated_kwh: float | None = None  # This is the last reading, if it repeated one of those figures.

    @classmethod
    def from_zero(cls, started_s: float, *zeros_kwh: float) -> "Meter":
        """Makes a meter that counts from 0, or else from one of `zeros_kwh`, the likeliest first."""
        start = _start(started_s, 0, tuple(Scale(each) if each else PLAIN for each in zeros_kwh or (0,)))
        return cls(start, [], start)

    @classmethod
    def from_opening(cls, started_s: float, opening_kwh: float | None) -> "Meter":
        """Makes a meter whose samples may count either from `opening_kwh` or from 0."""
        scales = () if opening_kwh is None else (Scale(opening_kwh), PLAIN) if opening_kwh else (PLAIN,)
        start = _start(started_s, opening_kwh, scales)
        return cls(start, [], start)

    @property
    def energy_kwh(self) -> float:
        return self.count.energy_kwh

    @property
    def shown_kwh(self) -> float:
        """The last reading that was believed."""
        return self.count.last.shown_kwh

    @property
    def has_fallen(self) -> bool:
        """Whether energy that was once believed has since been taken back."""
        return self.count.energy_kwh < self.highest_kwh - ROUNDING_KWH

    @property
    def doubts(self) -> tuple[str, ...]:
        is_sound = self.count.is_up_to_date and not self.has_fallen
        return self.count.doubts if is_sound else self.count.doubted(reasons.UNSOUND).doubts

    def fits(self, shown_kwh: float) -> bool:
        """Whether that figure could be this meter's next reading."""
        count = self.count
        scales = (*count.scales[:1], *([Scale(count.opening_kwh)] if count.opening_kwh else []))
        return any(0 <= each.energy_kwh(shown_kwh) - count.energy_kwh <= LEAP_KWH for each in scales)

    def read(self, reading: Reading, limits: Limits) -> None:
        """Takes in a reading. Zeros and repeats are passed over, since many sound meters send those."""
        if not reading.shown_kwh:
            self.is_closed = reading.is_closing and not (self.energy_kwh or self.count.opening_kwh != 0)
            return
        is_repeat = bool(self.readings) and self.readings[-1].shown_kwh == reading.shown_kwh
        if not reading.is_closing and reading.shown_kwh in self.figures_kwh:
            self.is_closed &= not is_repeat
            if not is_repeat or self.repeated_kwh is not None:
                self._pass_over(reading.shown_kwh)
            return
        self.repeated_kwh = None
        follows_restart = self.readings.pop().follows_restart if is_repeat else self.has_restarted
        self.readings.append(replace(reading, follows_restart=True) if follows_restart else reading)
        self.has_restarted &= is_repeat
        self.figures_kwh = [*self.figures_kwh[1 - KNOWN_FIGURES :], reading.shown_kwh]
        self._judge(limits)

    def _pass_over(self, shown_kwh: float) -> None:
        """Ignores an old figure. Old figures that rise raise a doubt: a coarse meter may have reset."""
        if self.repeated_kwh is not None and shown_kwh > self.repeated_kwh:
            self.settled, self.count = (
                self.settled.doubted(reasons.UNSOUND),
                self.count.doubted(reasons.UNSOUND),
            )
        self.repeated_kwh = shown_kwh

    def open_at(self, opening_kwh: float, limits: Limits) -> None:
        """Replaces the opening reading with a better one, and judges the open readings again."""
        self.settled = self.count = Meter.from_opening(self.count.started_s, opening_kwh).settled
        if self.readings:
            self._judge(limits)

    def revise(self, reading: Reading) -> None:
        """Replaces the count with the charger's own estimate, which overrules its earlier readings."""
        self.settled = self.count = replace(
            self.count,
            scales=(PLAIN,),
            last=reading,
            energy_kwh=reading.shown_kwh,
            doubts=(),
            is_up_to_date=True,
        )
        self.readings, self.figures_kwh = [], []
        self.highest_kwh, self.is_closed = reading.shown_kwh, reading.is_closing

    def _judge(self, limits: Limits) -> None:
        counts = judge(self.settled, self.readings, limits)
        self.count = count = counts[-1]
        doubts_before = (self.settled, *counts)[-2].doubts
        self.may_be_spike = reasons.TOO_FAST in count.doubts and reasons.TOO_FAST not in doubts_before
        self.highest_kwh = max(self.highest_kwh, count.energy_kwh)
        self.is_closed = count.is_up_to_date and count.last.is_closing
        if len(self.readings) > OPEN_READINGS:
            self.settled = counts[0]
            del self.readings[0]
