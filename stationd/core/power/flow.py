"""The best that is known of a port's draw between its reports, and whether its car is left with nothing."""

import math

from msgspec import Struct

from stationd.core.power.appetite import NOTHING_W
from stationd.messages import PortStatus

RISE_S = 75  # A car may be speeding up for this long after a start, a raise or a higher draw.
STEADY_S, STEADY = 8, 1.03  # Two draws this far apart in time, and this close, show that it is not.
HELD_BACK = 0.8  # A car that draws this share of its grant may follow a raise.
LEAST_SPAN_S, STILL_S = 20, 240  # These bound the time over which energy is turned into power.
CHARGING_W = 1000
UNSAID_S = 2700  # A meter of whole kWh may stand still this long under a slow charge.
SLOWING_S = 60  # A report that comes this soon after a change of the grant may be from before it.
STARVED_S = 270  # A sound car may take minutes to go on after a pause, and the manual promises five.


class Flow(Struct, omit_defaults=True):
    draw_w: int | None = None  # The last one that was reported, or else a mean of the energy.
    reading: tuple[float, float] | None = None  # The time and the kWh from which the next mean is taken.
    rose_s: float | None = None
    had_grant: bool = False
    cut_off_s: float | None = None  # The station then paused a car that was charging, and it has not gone on.
    starved_s: float | None = None  # Since then it has had a grant, and seems to get nothing.
    is_borne_out: bool = False  # The charger's reports have confirmed that the car gets nothing.
    is_alerted: bool = False

    def may_be_rising(self, now_s: float) -> bool:
        return self.draw_w is None or (self.rose_s is not None and now_s < self.rose_s + RISE_S)

    def hear_grant(self, old_w: int, new_w: int, now_s: float) -> None:
        if new_w > old_w and (self.draw_w is None or self.draw_w >= HELD_BACK * old_w):
            self.rose_s = now_s

    def hear(self, draw_w: int | None, energy_kwh: float | None, phase_factor: float, now_s: float) -> None:
        """Updates the draw from a report, or works it out from the energy if the charger gives no power.

        `phase_factor` turns a true power into that on all of the port's phases.
        """
        if draw_w is None and energy_kwh is not None and self.reading:
            span_s, more_kwh = now_s - self.reading[0], energy_kwh - self.reading[1]
            if more_kwh >= 0 and span_s < (LEAST_SPAN_S if more_kwh else STILL_S):
                return
            draw_w = round(more_kwh * 3.6e6 / span_s * phase_factor) if more_kwh >= 0 else None
        self.reading = None if energy_kwh is None else (now_s, energy_kwh)
        if draw_w is None:
            return
        if draw_w > STEADY * (self.draw_w or 0) + NOTHING_W:
            self.rose_s = now_s
        elif draw_w > NOTHING_W and self.rose_s is not None and now_s >= self.rose_s + STEADY_S:
            self.rose_s = None
        self.draw_w = draw_w
        if (
            draw_w > NOTHING_W
            and self.cut_off_s is not None
            and (self.had_grant or now_s > self.cut_off_s + SLOWING_S)
        ):
            self.cut_off_s = None

    def watch(self, now_s: float, heard_s: float, status: PortStatus, *, has_grant: bool) -> None:
        """Notes since when the car has got nothing in spite of a grant.

        A full car takes nothing too, so this counts only if its charger holds it back or the station had
        paused it.
        """
        if self.had_grant and not has_grant and (self.draw_w or 0) > CHARGING_W:
            self.cut_off_s, self.reading = now_s, None
        self.had_grant = has_grant
        if has_grant and (status.paused or self.cut_off_s is not None):
            self.starved_s = now_s if self.starved_s is None else self.starved_s
            patience_s = UNSAID_S if status.power_kw is None else SLOWING_S
            self.is_borne_out = status.paused or heard_s > self.starved_s + patience_s
        else:
            self.starved_s, self.is_borne_out = None, False
            self.is_alerted &= not (has_grant and (self.draw_w or 0) > NOTHING_W)

    @property
    def alert_s(self) -> float:
        is_due = self.is_borne_out and not self.is_alerted
        return self.starved_s + STARVED_S if is_due and self.starved_s is not None else math.inf
