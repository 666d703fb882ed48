"""Each driver's car: its plug, and the power that it takes as it fills.

The defaults of tapering cars come from the log of a DC station by EPFL's Distributed Electrical Systems
Laboratory (DESL), 2022 to 2023. As with drivers, the draws are fixed, so every policy meets the same cars.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from decimal import Decimal
from itertools import accumulate
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np

from sim_harness.world.settings import Behaviour, Tapering
from sim_harness.world.traffic import TrafficTrace
from stationd.settings.rules import Site

K = TypeVar("K")
# The car takes each power until it has got that much energy. The last step has no end.
Curve = list[tuple[float, float]]  # Each step is (kWh, kW).

# These spreads of the state of charge, in logits, give the log's quartiles.
_ARRIVAL_SPREAD, _DEPARTURE_SPREAD = 0.96, 1.29
_SMALLEST_KWH, _LARGEST_KWH = 20, 120  # Batteries lie between these sizes.
_STEP_PERCENT = 5  # Each step is a message, so finer steps would slow a replay.
_FALL_PERCENT = 20  # The peak lies at least this far before the taper's first point.
_MOST_AC_KW = 44
_RAMP = (0.1, 0.5)  # A charge begins at these shares of its first power, each for an equal time.


class Vehicle(NamedTuple):
    plug: str | None
    most_kw: float  # This is the limit of the car's own charger, or the steady power if it does not taper.
    tapering: Tapering | None = None
    peak_kw: float = math.inf
    arrival_percent: float = 0
    departure_percent: float = 100
    is_one_phase: bool = False  # This matters only at an AC port.
    room_kwh: Decimal | None = None  # The car takes no more than this, whatever was asked for.
    leaves_s: float = 0  # The car stays until this time, however soon it is charged.

    def battery(self, energy_kwh: float) -> tuple[float, float]:
        """The battery's kWh and its percent at arrival: as drawn, unless no real battery would fit."""
        fitting_kwh = 100 * energy_kwh / max(self.departure_percent - self.arrival_percent, 1)
        battery_kwh = max(min(fitting_kwh, _LARGEST_KWH), _SMALLEST_KWH, energy_kwh)
        return battery_kwh, min(self.arrival_percent, 100 * (1 - energy_kwh / battery_kwh))

    def curve(self, energy_kwh: float) -> Curve:
        """The steps of power by which this car takes that much energy."""
        if not self.tapering:
            return [(math.inf, self.most_kw)]
        battery_kwh, from_percent = self.battery(energy_kwh)
        percents, shares = zip(*sorted(self.tapering.taper.items()), strict=True)
        # A cool battery takes its peak soon after it is plugged in, unless it is nearly full.
        knee_percent = min(from_percent, percents[0] - _FALL_PERCENT)
        first = round(from_percent / _STEP_PERCENT) * _STEP_PERCENT
        middles = range(first, 100 + _STEP_PERCENT, _STEP_PERCENT)
        # Falling by a steady factor between the points fits the log's mean power; straight lines give more.
        logs = np.interp([from_percent, *middles[1:]], [knee_percent, *percents], np.log([1, *shares]))
        levels = np.exp(logs).tolist()
        steps: Curve = []
        ramp_kwh, first_kw = 0.0, min(levels[0] * self.peak_kw, self.most_kw)
        for share in _RAMP if self.tapering.ramp_s else ():
            ramp_kwh += share * first_kw * self.tapering.ramp_s / len(_RAMP) / 3600
            steps.append((ramp_kwh, _to_whole_watts(share * first_kw)))
        for middle, level in zip(middles, levels, strict=True):
            until_kwh = ramp_kwh + (middle + _STEP_PERCENT / 2 - from_percent) / 100 * battery_kwh
            power_kw = _to_whole_watts(min(level * self.peak_kw, self.most_kw))
            if steps and steps[-1][1] == power_kw:
                steps.pop()
            steps.append((until_kwh, power_kw))
            if until_kwh >= energy_kwh:
                break
        return [*steps[:-1], (math.inf, steps[-1][1])]


def _to_whole_watts(power_kw: float) -> float:
    return max(round(power_kw, 3), 0.001)


def _drawn_percent(median_percent: float, spread: float, draw: float) -> float:
    """Turns a draw from 0 to 1 into a percentage whose logit is normally distributed."""
    weight = median_percent * math.exp(spread * NormalDist().inv_cdf(draw or 0.5))
    return 100 * weight / (weight + 100 - median_percent)


def _pick(shares: Mapping[K, float], draw: float) -> tuple[K, float]:
    """The key on which a draw from 0 to 1 falls, and how far into its share."""
    ends = list(accumulate(shares.values()))
    index = bisect_right(ends, point := draw * ends[-1])
    key = list(shares)[index]
    return key, 1 - (ends[index] - point) / shares[key]


def plug_shares(site: Site, behaviour: Behaviour) -> dict[str, float]:
    if behaviour.plugs:
        return {plug.lower(): share for plug, share in sorted(behaviour.plugs.items())}
    return {plug: sum(fits(site, port, plug) for port in range(1, site.ports + 1)) for plug in site.plugs}


def port_phases(site: Site, port: int) -> int:
    """The phases that an AC port offers a car, or 0 for a DC port."""
    equipment = site.equipment_of(port)
    is_dc = not equipment.plug_names.isdisjoint(("ccs", "chademo"))
    is_dc |= (equipment.max_power_kw or site.port_power_kw) > _MOST_AC_KW
    return 0 if is_dc else len(equipment.phases) if equipment.phases else 3


def fits(site: Site, port: int, plug: str | None) -> bool:
    names = site.equipment_of(port).plug_names
    return not (plug and names) or plug in names


class Fleet:
    def __init__(self, site: Site, behaviour: Behaviour, traffic: TrafficTrace) -> None:
        self._traffic, self._tapering = traffic, behaviour.tapering
        self._plugs, self._one_phase_share = plug_shares(site, behaviour), behaviour.one_phase_share
        self._plug_kw = {plug.lower(): power_kw for plug, power_kw in behaviour.plug_power_kw.items()}
        self._peaks = dict(sorted(self._tapering.peak_kw.items())) if self._tapering else {}
        # This is the car of someone who has joined by phone.
        self.stranger = Vehicle(None, site.port_power_kw)

    def vehicle(self, layer: int, index: int) -> Vehicle:
        """The car of one driver. Each has a seed of its own, so the order of the calls does not matter."""
        random = np.random.default_rng([self._traffic.seed, layer, 2, index])
        copy_draw, plug_draw, peak_draw, arrival_draw, departure_draw, phase_draw = random.random(6).tolist()
        is_one_phase = phase_draw < self._one_phase_share
        recorded, plug = self._traffic.plugs, None
        if recorded:
            plug = recorded[int(copy_draw * len(recorded)) if layer else index]
        if not plug and self._plugs:
            plug = _pick(self._plugs, plug_draw)[0]
        most_kw = self._plug_kw.get(plug or "", math.inf)
        if not (tapering := self._tapering):
            return Vehicle(plug, min(most_kw, self.stranger.most_kw), is_one_phase=is_one_phase)
        top_kw, part = _pick(self._peaks, peak_draw)
        bottom_kw = max((each for each in self._peaks if each < top_kw), default=top_kw / 2)
        percents = (
            _drawn_percent(tapering.arrival_percent, _ARRIVAL_SPREAD, arrival_draw),
            _drawn_percent(tapering.departure_percent, _DEPARTURE_SPREAD, departure_draw),
        )
        return Vehicle(
            plug, most_kw, tapering, bottom_kw + part * (top_kw - bottom_kw), *percents, is_one_phase
        )
