"""Divides power among cars: evenly, and with as few changes as will do. Cars are in order of arrival."""

from collections.abc import Sequence
from typing import NamedTuple

from stationd.core.power.evenly import STEP_W, Bounds, even_shares
from stationd.core.power.room import SITE, UNLIMITED_W, WHOLE, Load, Room

UNEVEN = 0.05  # a car may have this much less than its share
UNUSED = 0.02  # and all together this much of the whole
LEAST_CUT = 0.02  # so that one more car among hundreds disturbs few of them
AMPLE = 1.25  # power that nobody wants is handed out only in steps this large


class Claim(NamedTuple):
    load: Load
    granted_w: int
    held_w: int
    least_w: int
    want_w: int
    most_w: int
    ampere_w: int = 0  # the step to which its charger rounds down, if any
    is_in_amps: bool = False  # Its charger is told the amperes too, so it need not work them out.
    start_w: int = 0  # Where a schedule has raised `least_w`, the car can still begin with this much.

    def rounded(self, power_w: int) -> int:
        """The least grant that gives as much."""
        if not (self.ampere_w and power_w):
            return power_w
        return min(max(self._grant_for(power_w // self.ampere_w), self.least_w), power_w)

    def one_more(self, power_w: int) -> int:
        return self._grant_for(power_w // self.ampere_w + 1) if self.ampere_w else power_w

    def at_least(self, power_w: int) -> int:
        """The least grant that gives that much, after its charger has rounded it down."""
        return self.one_more(power_w - 1) if self.ampere_w else power_w

    def left_out(self) -> "Claim":
        return self._replace(granted_w=0, least_w=UNLIMITED_W + 1)

    def _grant_for(self, amperes: int) -> int:
        """Just above, so that no charger's arithmetic comes to the ampere below."""
        power_w = amperes * self.ampere_w
        return power_w if self.is_in_amps else (power_w // STEP_W + 1) * STEP_W

    @property
    def whole_want_w(self) -> int:
        """In whole amperes. It keeps the one that it has until it is clearly too much."""
        roomy_w = self.one_more(int(self.want_w * (1 + UNEVEN / 2)))
        want_w = roomy_w if self.ampere_w and self.granted_w >= roomy_w else self.one_more(self.want_w)
        return min(want_w, self.rounded(self.most_w))


def _after(room: Room, claims: Sequence[Claim], powers_w: Sequence[int]) -> Room:
    room = room.copy()
    for claim, power_w in zip(claims, powers_w, strict=True):
        room.take(claim.load, power_w)
    return room


def fair_shares(room: Room, claims: Sequence[Claim]) -> list[int]:
    """What chargers would round away is gathered into whole amperes: first for those that have one now."""
    bounds = [Bounds(each.load, each.least_w, each.whole_want_w) for each in claims]
    fair_w = [claim.rounded(each) for claim, each in zip(claims, even_shares(room, bounds), strict=True)]
    left = _after(room, claims, fair_w)
    for index in sorted(
        range(len(claims)), key=lambda i: claims[i].granted_w < claims[i].one_more(fair_w[i])
    ):
        claim, share_w = claims[index], fair_w[index]
        more_w = claim.one_more(share_w)
        if 0 < share_w < more_w <= min(bounds[index].high_w, share_w + left.for_w(claim.load)):
            left.take(claim.load, more_w - share_w)
            fair_w[index] = more_w
    return fair_w


def divide(room: Room, claims: Sequence[Claim]) -> list[int]:
    """The new grants. A raise comes only out of what nobody holds, so it waits until cuts are confirmed."""
    fair_w, grants_w = fair_shares(room, claims), [each.granted_w for each in claims]
    goals_w = _needs(room.left[SITE] // WHOLE, claims, fair_w)
    wanted_w = [goals_w.get(index, grant_w) for index, grant_w in enumerate(grants_w)]
    _cut(grants_w, fair_w, claims, _after(room, claims, wanted_w))
    spare = _after(room, claims, [each.held_w for each in claims])
    for index, goal_w in (goals_w or _ample(room, claims, fair_w, grants_w)).items():
        claim = claims[index]
        room_w = claim.held_w + spare.for_w(claim.load)
        stepped_w = room_w if claim.is_in_amps else room_w // STEP_W * STEP_W
        new_w = claim.rounded(goal_w if goal_w <= room_w else max(stepped_w, claim.start_w or claim.least_w))
        is_worth_it = not claim.granted_w or 2 * (new_w - claim.granted_w) >= goal_w - claim.granted_w
        if new_w <= room_w and is_worth_it:
            grants_w[index] = new_w
            spare.take(claim.load, max(new_w - claim.held_w, 0))
    return grants_w


def _needs(total_w: int, claims: Sequence[Claim], fair_w: list[int]) -> dict[int, int]:
    lacks_w = {i: fair_w[i] - claim.rounded(claim.granted_w) for i, claim in enumerate(claims)}
    lacks_w = {index: lack_w for index, lack_w in lacks_w.items() if lack_w > 0}
    all_w = sum(lacks_w.values())
    enough_w = all_w / len(lacks_w) if all_w > UNUSED * total_w + STEP_W and lacks_w else total_w
    return {
        index: fair_w[index]
        for index, lack_w in lacks_w.items()
        if claims[index].granted_w < claims[index].least_w
        or claims[index].is_in_amps
        or lack_w >= min(max(UNEVEN * fair_w[index], 2 * STEP_W), enough_w)
    }


def _cut(grants_w: list[int], fair_w: list[int], claims: Sequence[Claim], left: Room) -> None:
    """Nothing is taken from a car that no other needs. `left` is negative where the others need more."""
    for index in sorted(range(len(claims)), key=lambda i: (fair_w[i] > 0, fair_w[i] - grants_w[i])):
        was_w, new_w, claim = grants_w[index], fair_w[index], claims[index]
        if new_w < was_w and (not new_w or was_w > claim.most_w or left.for_w(claim.load) < 0):
            if 0 < new_w < claim.want_w and not claim.ampere_w:
                new_w = min(new_w, max(int(was_w * (1 - LEAST_CUT)) // STEP_W * STEP_W, claim.least_w))
            grants_w[index] = new_w
            left.take(claim.load, new_w - was_w)


def _ample(room: Room, claims: Sequence[Claim], fair_w: list[int], grants_w: list[int]) -> dict[int, int]:
    """Room to take more, for cars that seem to have enough."""
    left = _after(room, claims, grants_w).left
    full = {limit for limit, whole in room.left.items() if left[limit] < UNEVEN * whole}
    if SITE in full:
        return {}
    bounds = [
        Bounds(claim.load, grant, claim.most_w if fair and full.isdisjoint(dict(claim.load)) else 0)
        for claim, fair, grant in zip(claims, fair_w, grants_w, strict=True)
    ]
    return {i: new_w for i, new_w in enumerate(even_shares(room, bounds)) if new_w > AMPLE * grants_w[i] > 0}
