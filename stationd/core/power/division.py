"""Divides power among cars: evenly, and with as few changes as will do.

`divide` finds each car's fair share, and picks the cars that lack enough of theirs to be worth a message. It
cuts others only as far as those need, and raises a car only out of power that nobody holds. So a cut and the
raise that it pays for come in separate reviews. Cars are in the order of service.
"""

from collections.abc import Sequence
from typing import NamedTuple

from stationd.core.power.evenly import STEP_W, Bounds, even_shares
from stationd.core.power.room import SITE, UNLIMITED_W, WHOLE, Load, Room

UNEVEN = 0.05  # A car may have this much less than its fair share.
UNUSED = 0.02  # All cars together may lack this share of the site's power.
LEAST_CUT = 0.02  # A cut is at least this share, so that one more car among hundreds disturbs few of them.
AMPLE = 1.25  # Power that nobody wants is handed out only if it multiplies a grant by this much.


class PowerDemand(NamedTuple):
    """One car's present grant, what it might be drawing, and the least, wanted and most that it can use."""

    load: Load
    granted_w: int
    held_w: int
    least_w: int
    want_w: int
    most_w: int
    ampere_w: int = 0  # The charger rounds a limit down to this step, if it is not 0.
    is_in_amps: bool = False  # Its charger is told the amperes too, so it need not work them out.
    start_w: int = 0  # Where a schedule has raised `least_w`, the car can still begin with this much.

    def rounded(self, power_w: int) -> int:
        """The smallest grant that gives as much as `power_w`, once the charger has rounded it down."""
        if not (self.ampere_w and power_w):
            return power_w
        return min(max(self._grant_for(power_w // self.ampere_w), self.least_w), power_w)

    def next_ampere_w(self, power_w: int) -> int:
        """The grant that gives one ampere more, or the same power if the charger does not round."""
        return self._grant_for(power_w // self.ampere_w + 1) if self.ampere_w else power_w

    def at_least(self, power_w: int) -> int:
        """The least grant that gives that much, after its charger has rounded it down."""
        return self.next_ampere_w(power_w - 1) if self.ampere_w else power_w

    def left_out(self) -> "PowerDemand":
        """The demand of a car that is to get nothing: no room can hold its least power."""
        return self._replace(granted_w=0, least_w=UNLIMITED_W + 1)

    def _grant_for(self, amperes: int) -> int:
        """The grant for that current. It is a little above, so that no charger rounds to the ampere below."""
        power_w = amperes * self.ampere_w
        return power_w if self.is_in_amps else (power_w // STEP_W + 1) * STEP_W

    @property
    def whole_want_w(self) -> int:
        """The wanted power, rounded up to whole amperes.

        A car keeps its last ampere until clearly unneeded.
        """
        roomy_w = self.next_ampere_w(int(self.want_w * (1 + UNEVEN / 2)))
        want_w = roomy_w if self.ampere_w and self.granted_w >= roomy_w else self.next_ampere_w(self.want_w)
        return min(want_w, self.rounded(self.most_w))


def _room_after(room: Room, demands: Sequence[PowerDemand], powers_w: Sequence[int]) -> Room:
    room = room.copy()
    for demand, power_w in zip(demands, powers_w, strict=True):
        room.take(demand.load, power_w)
    return room


def fair_shares(room: Room, demands: Sequence[PowerDemand]) -> list[int]:
    """Each car's even share.

    What rounding leaves over goes out in whole amperes, first to present holders.
    """
    bounds = [Bounds(each.load, each.least_w, each.whole_want_w) for each in demands]
    fair_w = [demand.rounded(each) for demand, each in zip(demands, even_shares(room, bounds), strict=True)]
    left = _room_after(room, demands, fair_w)
    for index in sorted(
        range(len(demands)), key=lambda i: demands[i].granted_w < demands[i].next_ampere_w(fair_w[i])
    ):
        demand, share_w = demands[index], fair_w[index]
        more_w = demand.next_ampere_w(share_w)
        if 0 < share_w < more_w <= min(bounds[index].high_w, share_w + left.for_w(demand.load)):
            left.take(demand.load, more_w - share_w)
            fair_w[index] = more_w
    return fair_w


def divide(room: Room, demands: Sequence[PowerDemand]) -> list[int]:
    """The new grants. A raise comes only out of what nobody holds, so it waits until cuts are confirmed."""
    fair_w, grants_w = fair_shares(room, demands), [each.granted_w for each in demands]
    goals_w = _due_raises(room.left[SITE] // WHOLE, demands, fair_w)
    wanted_w = [goals_w.get(index, grant_w) for index, grant_w in enumerate(grants_w)]
    _cut(grants_w, fair_w, demands, _room_after(room, demands, wanted_w))
    spare = _room_after(room, demands, [each.held_w for each in demands])
    for index, goal_w in (goals_w or _spare_raises(room, demands, fair_w, grants_w)).items():
        demand = demands[index]
        room_w = demand.held_w + spare.for_w(demand.load)
        stepped_w = room_w if demand.is_in_amps else room_w // STEP_W * STEP_W
        new_w = demand.rounded(
            goal_w if goal_w <= room_w else max(stepped_w, demand.start_w or demand.least_w)
        )
        is_worth_it = not demand.granted_w or 2 * (new_w - demand.granted_w) >= goal_w - demand.granted_w
        if new_w <= room_w and is_worth_it:
            grants_w[index] = new_w
            spare.take(demand.load, max(new_w - demand.held_w, 0))
    return grants_w


def _due_raises(total_w: int, demands: Sequence[PowerDemand], fair_w: list[int]) -> dict[int, int]:
    """The fair shares, by index, of the cars that lack enough to be worth a new grant."""
    lacks_w = {i: fair_w[i] - demand.rounded(demand.granted_w) for i, demand in enumerate(demands)}
    lacks_w = {index: lack_w for index, lack_w in lacks_w.items() if lack_w > 0}
    all_w = sum(lacks_w.values())
    enough_w = all_w / len(lacks_w) if all_w > UNUSED * total_w + STEP_W and lacks_w else total_w
    return {
        index: fair_w[index]
        for index, lack_w in lacks_w.items()
        if demands[index].granted_w < demands[index].least_w
        or demands[index].is_in_amps
        or lack_w >= min(max(UNEVEN * fair_w[index], 2 * STEP_W), enough_w)
    }


def _cut(grants_w: list[int], fair_w: list[int], demands: Sequence[PowerDemand], left: Room) -> None:
    """Lowers `grants_w` in place where a car may not keep its grant, or where `left` is negative."""
    for index in sorted(range(len(demands)), key=lambda i: (fair_w[i] > 0, fair_w[i] - grants_w[i])):
        was_w, new_w, demand = grants_w[index], fair_w[index], demands[index]
        if new_w < was_w and (not new_w or was_w > demand.most_w or left.for_w(demand.load) < 0):
            if 0 < new_w < demand.want_w and not demand.ampere_w:
                new_w = min(new_w, max(int(was_w * (1 - LEAST_CUT)) // STEP_W * STEP_W, demand.least_w))
            grants_w[index] = new_w
            left.take(demand.load, new_w - was_w)


def _spare_raises(
    room: Room, demands: Sequence[PowerDemand], fair_w: list[int], grants_w: list[int]
) -> dict[int, int]:
    """Higher grants, by index, out of power that nobody wants, in case a car could take more after all."""
    left = _room_after(room, demands, grants_w).left
    full = {limit for limit, whole in room.left.items() if left[limit] < UNEVEN * whole}
    if SITE in full:
        return {}
    bounds = [
        Bounds(demand.load, grant, demand.most_w if fair and full.isdisjoint(dict(demand.load)) else 0)
        for demand, fair, grant in zip(demands, fair_w, grants_w, strict=True)
    ]
    return {i: new_w for i, new_w in enumerate(even_shares(room, bounds)) if new_w > AMPLE * grants_w[i] > 0}
