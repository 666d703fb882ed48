"""Raises all ports to one level of power, each until it has enough or some limit above it is reached."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stationd.core.power.room import GRID, SITE, UNLIMITED_W, Load, Room, Wiring, phase_limit
from stationd.settings.rules import Site
from stationd.settings.wiring import PHASES

STEP_W = 100


class Bounds(NamedTuple):
    load: Load
    low_w: int
    high_w: int


def _level_w(left: int, members: Iterable[tuple[Bounds, int]]) -> float:
    """The common level of power at which one limit is used up, or infinity if it never is.

    `left` is the room after each member's lower bound. As the level rises, a member takes more between its
    bounds.
    """
    edges = []
    for bounds, part in members:
        edges += [(bounds.low_w, part), (max(bounds.high_w, bounds.low_w), -part)]
    level_w, rising = 0, 0
    for edge_w, change in sorted(edges):
        if rising * (edge_w - level_w) > left:
            return (level_w + left // rising) // STEP_W * STEP_W
        left, level_w, rising = left - rising * (edge_w - level_w), edge_w, rising + change
    return math.inf


def even_shares(room: Room, ports: Sequence[Bounds]) -> list[int]:
    """Each port's power, between its bounds.

    A port gets 0 if earlier ones leave less than its lower bound.
    """
    room, shares_w = room.copy(), [0] * len(ports)
    # These ports can still rise, by limit and index.
    rising = defaultdict[str, dict[int, tuple[Bounds, int]]](dict)
    for index, bounds in enumerate(ports):
        if bounds.low_w <= room.for_w(bounds.load):
            room.take(bounds.load, bounds.low_w)
            for limit, part in bounds.load:
                rising[limit][index] = bounds, part
    # A limit's level only grows as others are reached, so an old figure is a lower bound.
    levels: list[tuple[float, str]] = sorted((0, limit) for limit in rising)
    while levels:
        _, limit = heapq.heappop(levels)
        level_w = _level_w(room.left[limit], rising[limit].values())
        if levels and level_w > levels[0][0]:
            heapq.heappush(levels, (level_w, limit))
            continue
        for index, (bounds, _) in list(rising[limit].items()):
            shares_w[index] = max(int(min(level_w, bounds.high_w)), bounds.low_w)
            room.take(bounds.load, shares_w[index] - bounds.low_w)
            for each, _ in bounds.load:
                del rising[each][index]
    return shares_w


def circuit_shares_kw(site: Site) -> dict[int, float]:
    """What each port gets while all are taken, for those that a circuit then holds below their rating."""
    wiring, numbers = Wiring(site), range(1, site.ports + 1) if site.circuits else ()
    outside = [SITE, *(phase_limit(GRID, phase) for phase in PHASES)]
    room = Room.under(wiring.limits_w | dict.fromkeys(outside, UNLIMITED_W))
    supplies = [site.supply_of(number) for number in numbers]
    shares_w = even_shares(room, [Bounds(wiring.load(each, None), 0, each.most_w) for each in supplies])
    return {
        number: share_w / 1000
        for number, supply, share_w in zip(numbers, supplies, shares_w, strict=True)
        if supply.circuits and (share_w < supply.most_w or not site.equipment_of(number).max_power_kw)
    }
