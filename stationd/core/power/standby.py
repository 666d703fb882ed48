"""Lets chargers finish by themselves if the daemon or the network dies, out of power that nobody is using.

A standby counts against every limit from the moment that it is sent until the charger has confirmed a later
one. So whichever chargers fall out of reach, and whatever their clocks show, no limit can be passed.
"""

import math
from typing import NamedTuple

from stationd.core.power.demands import Car
from stationd.core.power.division import fair_shares
from stationd.core.power.evenly import STEP_W, Bounds, even_shares
from stationd.core.power.room import SITE, WHOLE, Room
from stationd.core.power.share import Standby
from stationd.core.state import State
from stationd.settings.supply import watts

AHEAD_S = 1200  # A standby begins at least this far ahead, and is put off again with each schedule.
SAME_S = 240
MOST_UNCONFIRMED = 8


class Need(NamedTuple):
    """The energy that a car with a deadline still lacks, counted as granted, and its range of power."""

    energy_wh: float
    finish_s: float  # Unix time
    least_w: int
    top_w: int
    ampere_w: int  # A charger may round its limit down to whole amperes.

    def steady_w(self, from_s: float, times: int = 1) -> int:
        """The power that finishes in time from then on, or is that many times as fast."""
        amperes = math.ceil(times * 3600 * self.energy_wh / max(self.finish_s - from_s, 1) / self.ampere_w)
        return min(max(amperes * self.ampere_w + STEP_W, self.least_w), self.top_w)

    def latest_start_s(self, power_w: int) -> float:
        """The last Unix time at which a charge at that power still finishes in time."""
        return self.finish_s - 3600 * self.energy_wh / (power_w - power_w % self.ampere_w or power_w)


def renew_standbys(state: State, room: Room, cars: list[Car], needs: dict[int, Need]) -> list[int]:
    """Gives each waiting car a standby out of unused power, and returns the ports whose standby changed.

    Call after the grants. `needs` is by port. `unused` is the room beyond the cars' shares, which sets the
    targets, and `unheld` is the room beyond what they might be drawing, which bounds what is sent now.
    """
    earliest_s, demands = state.now.wall_s + AHEAD_S, [car.demand() for car in cars]
    unused, unheld, bases_w = room.copy(), room.copy(), list[int]()
    if grid := state.rules.station.grid:
        # With no daemon, nobody follows the building's meter.
        unused.left[SITE] = min(unused.left[SITE], WHOLE * watts(grid.fallback_kw))
    for car, demand, fair_w in zip(cars, demands, fair_shares(room, demands), strict=True):
        # Floors in whole amperes may add up to more than there is, and the earlier ones then go first.
        due_w = min(max(fair_w, min(demand.at_least(car.floor_w), demand.most_w)), unused.for_w(demand.load))
        bases_w.append(demand.held_w if car.is_stuck else max(demand.granted_w, due_w))
        unused.take(demand.load, bases_w[-1])
        unheld.take(demand.load, demand.held_w)
    takers = [(car, base_w) for car, base_w in zip(cars, bases_w, strict=True) if not car.is_stuck]
    changed = []
    for car, target_w in _targets_w(unused, takers, needs, earliest_s):
        share, demand = car.share, car.demand()
        if share.standbys is None:
            continue
        is_resting = state.now.steady_s < share.standby_rests_s or len(share.standbys) >= MOST_UNCONFIRMED
        target_w = min(target_w, share.standby_w) if is_resting else target_w
        power_w = demand.rounded(min(target_w, demand.held_w + max(unheld.for_w(car.load), 0)))
        need, from_s = needs.get(car.port.number), earliest_s
        if need and power_w >= max(need.least_w, share.granted_w + 1):
            from_s = max(need.latest_start_s(power_w), earliest_s)
        else:
            power_w = 0
        is_moved = power_w and share.standbys and abs(from_s - share.standbys[-1].from_s) > SAME_S
        if power_w != share.standby_w or (is_moved and not is_resting):
            unheld.take(car.load, max(power_w - demand.held_w, 0))
            state.standbys += 1
            share.standbys += (Standby(state.standbys, from_s // 1, power_w, state.now.steady_s),)
            changed.append(car.port.number)
    return changed


def _targets_w(
    unused: Room, cars: list[tuple[Car, int]], needs: dict[int, Need], earliest_s: float
) -> list[tuple[Car, int]]:
    """The standby that each car should have. Each comes with the power that it has in any case.

    First all get the steady power that finishes in time, and then up to twice that. With more, the start is
    later and need not be moved so often. But it all stays reserved if the charger falls out of reach.
    """
    steadies_w = {number: need.steady_w(earliest_s) for number, need in needs.items()}
    short = [(car, base_w) for car, base_w in cars if base_w < steadies_w.get(car.port.number, 0) - STEP_W]
    targets_w = {car.port.number: base_w for car, base_w in short}
    for times in (1, 2):
        bounds = []
        for car, _ in short:
            need, has_w = needs[car.port.number], targets_w[car.port.number]
            high_w = need.steady_w(earliest_s, times)
            bounds.append(Bounds(car.load, max(need.least_w - has_w, 0), high_w - has_w))
        for (car, _), more_w in zip(short, even_shares(unused, bounds), strict=True):
            unused.take(car.load, more_w)
            targets_w[car.port.number] += more_w
    found = []
    for car, _ in cars:
        number, has_w = car.port.number, car.share.standby_w
        target_w = targets_w.get(number, 0)
        # A standby that is enough is not raised, since each change is a message and a write at the charger.
        found.append((car, has_w if 0 < steadies_w.get(number, 0) <= has_w <= target_w else target_w))
    return found
