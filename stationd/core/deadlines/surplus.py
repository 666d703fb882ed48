"""Divides the site's own surplus among the cars that have time to spare."""

from collections.abc import Sequence
from typing import NamedTuple

from stationd.core.power.evenly import STEP_W

SAME_W = 200  # A smaller change is not worth a message to the charger.
LEAST_SHARE = 0.3  # No car is started for less surplus than this share of its least power.


class Taker(NamedTuple):
    """A car that could take surplus, with its powers as grants."""

    planned_w: int
    last_w: int  # This is its cap so far.
    least_w: int
    most_w: int
    uptake: float
    least_share: float  # With this share of surplus in it, its least power is as cheap as its planned hours.
    may_switch: bool


def divide_surplus(surplus_w: float, takers: Sequence[Taker]) -> list[int]:
    """Each car's cap. As few cars as will do are switched on, and the earlier ones are served first."""
    caps_w = [
        each.planned_w or (each.least_w if each.last_w and not each.may_switch else 0) for each in takers
    ]
    left_w = surplus_w - sum(cap_w * each.uptake for cap_w, each in zip(caps_w, takers, strict=True))
    room_w = sum((e.most_w - cap_w) * e.uptake for cap_w, e in zip(caps_w, takers, strict=True) if cap_w)
    for index in sorted(range(len(takers)), key=lambda index: not takers[index].last_w):
        taker = takers[index]
        if caps_w[index] or not taker.may_switch:
            continue
        least_w = taker.least_w * taker.uptake
        is_needed = left_w > room_w or (taker.last_w and left_w >= least_w)
        if is_needed and left_w >= max(taker.least_share, LEAST_SHARE) * least_w:
            caps_w[index] = taker.least_w
            left_w, room_w = left_w - least_w, room_w + taker.most_w * taker.uptake - least_w
    for index, taker in enumerate(takers):
        if (base_w := caps_w[index]) and left_w > 0:
            cap_w = max(min(int(base_w + left_w / taker.uptake) // STEP_W * STEP_W, taker.most_w), base_w)
            is_same = abs(cap_w - taker.last_w) <= SAME_W and base_w <= taker.last_w
            caps_w[index] = taker.last_w if is_same else cap_w
            left_w -= (min(caps_w[index], cap_w) - base_w) * taker.uptake
    return caps_w
