"""The power that a transaction draws: as sampled, or from its current, or from its energy."""

from collections import deque

from stationd.ocpp.power.outlet import MOST_AC_VOLTS, MOST_KW, Outlet
from stationd.ocpp.wire.fields import Fields, bare, match
from stationd.ocpp.wire.samples import CURRENT, PHASES, POWER, measured
from stationd.settings.supply import MOST_OVER_AMPS

LEAST_SPAN_S = 60  # A sample may be a second or two on its way, which would distort a shorter span.
ERROR_KW, ERROR_SHARE = 0.3, 0.05  # A meter's steps may cause this much error in a mean.
COARSEST_STEP_WH = 100
KEEP_POINTS, POINT_GAP_S = 128, 10


def _by_phase(values: list[Fields], measurand: str, units: dict[str, int]) -> dict[str | None, float]:
    """Maps each phase to its value, and None to a value with no phase. The neutral and L1-L2 are left out."""
    found: dict[str | None, float] = {}
    for value in values:
        if (number := measured(value, measurand, units)) is not None:
            phase = bare(value.text("phase") or "")
            if (line := match(phase.removesuffix("n"), PHASES)) or not phase:
                found[line] = number
    return found


def _last_values(moments: list[Fields]) -> list[Fields]:
    """Returns the sampled values that have the latest timestamp. A *moment* is one OCPP meterValue."""
    at_s = moments[-1].unix_s("timestamp") if moments else None
    return [
        value
        for moment in moments[-8:]  # Some chargers give each phase a moment of its own.
        if moment.unix_s("timestamp") == at_s
        for value in moment.parts("sampledValue")
        if not value.choice("context", ["Transaction.Begin"])
    ]


def sampled_amps(moments: list[Fields], outlet: Outlet) -> tuple[float, ...] | None:
    """Returns the latest current on each of the charger's phases, or None if that is not known.

    A phase that is left out counts as idle only if the power bears that out, since some sample L1 alone.
    """
    values = _last_values(moments)
    amps, watts = _by_phase(values, CURRENT, {"a": 1}), _by_phase(values, POWER, {"w": 1, "kw": 1000})
    lines = PHASES if outlet.phases > 1 else [line for line in PHASES if line in amps][:1]
    found = [amps.get(line, 0.0) for line in lines]
    if outlet.is_dc or amps.keys() <= {None} or outlet.volts * max(found) > 1000 * MOST_KW:
        return None
    power_w = watts.get(None, sum(watts.values())) if watts else None
    is_whole = len(amps.keys() - {None}) >= outlet.phases
    if not (is_whole or (power_w is not None and power_w <= MOST_OVER_AMPS * outlet.volts * sum(found))):
        return None
    return tuple(round(each, 1) for each in found[: outlet.phases])


def sampled_kw(moments: list[Fields], outlet: Outlet, *, is_in_amperes: bool) -> float | None:
    """Returns the latest sampled power, or else what the sampled current implies, or else None."""
    values = _last_values(moments)
    if watts := _by_phase(values, POWER, {"w": 1, "kw": 1000}):
        power_w = watts.get(None, sum(watts.values()))
    else:
        amps, volts = _by_phase(values, CURRENT, {"a": 1}), _by_phase(values, "Voltage", {"v": 1})
        if lines := amps.keys() - {None}:
            power_w = sum(amps[line] * volts.get(line, outlet.volts) for line in lines)
        elif amps and volts.get(None, 0) > MOST_AC_VOLTS:
            power_w = amps[None] * volts[None]
        elif amps and is_in_amperes:
            power_w = amps[None] * outlet.ampere_w
        else:  # A direct current tells nothing without its voltage.
            return None
    return power_w / 1000 if power_w < 1000 * MOST_KW else None


class EnergySlope:
    """The mean power, over the shortest time in which the meter's steps do not distort it."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, int, float]] = deque(maxlen=KEEP_POINTS)
        # These are the highest limits during the last mean, and since the last point.
        self.limit_kw = self._pending_kw = 0.0
        self._step_wh = COARSEST_STEP_WH

    def restart(self) -> None:
        self._points.clear()

    def add(self, now_s: float, energy_wh: int, limit_kw: float = 0) -> float | None:
        """Adds a reading, with the highest limit since the last. Returns the mean kW, if known."""
        while energy_wh % self._step_wh:
            self._step_wh //= 10
        self.limit_kw = self._pending_kw = max(self._pending_kw, limit_kw)
        if not self._points or now_s >= self._points[-1][0] + POINT_GAP_S:
            self._points.append((now_s, energy_wh, self._pending_kw))
            self._pending_kw = 0
        for then_s, then_wh, before_kw in reversed(self._points):
            if (span_s := now_s - then_s) >= LEAST_SPAN_S and energy_wh >= then_wh:
                power_kw = 3.6 * (energy_wh - then_wh) / span_s
                if 3.6 * self._step_wh / span_s <= max(ERROR_KW, ERROR_SHARE * power_kw) + 1e-9:
                    return power_kw
            self.limit_kw = max(self.limit_kw, before_kw)
        return None
