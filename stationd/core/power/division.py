"""Divides power among cars: evenly, and with as few changes as will do. Cars are in order of arrival."""

from collections.abc import Sequence
from typing import NamedTuple

STEP_W = 100
UNEVEN = 0.05  # a car may have this much less than its share
UNUSED = 0.02  # and all together this much of the whole
LEAST_CUT = 0.02  # so that one more car among hundreds disturbs few of them
AMPLE = 1.25  # power that nobody wants is handed out only in steps this large


class Claim(NamedTuple):
    granted_w: int
    held_w: int
    least_w: int
    want_w: int
    most_w: int
    ampere_w: int = 0  # the step to which its charger rounds down, if any

    def rounded(self, power_w: int) -> int:
        """The least grant that gives as much."""
        if not (self.ampere_w and power_w):
            return power_w
        return min(max(self._grant_for(power_w // self.ampere_w), self.least_w), power_w)

    def one_more(self, power_w: int) -> int:
        return self._grant_for(power_w // self.ampere_w + 1) if self.ampere_w else power_w

    def _grant_for(self, amperes: int) -> int:
        """Just above, so that no charger's arithmetic comes to the ampere below."""
        return (amperes * self.ampere_w // STEP_W + 1) * STEP_W

    @property
    def whole_want_w(self) -> int:
        """In whole amperes. It keeps the one that it has until it is clearly too much."""
        roomy_w = self.one_more(int(self.want_w * (1 + UNEVEN / 2)))
        want_w = roomy_w if self.ampere_w and self.granted_w >= roomy_w else self.one_more(self.want_w)
        return min(want_w, self.rounded(self.most_w))


def even_shares(total_w: float, bounds_w: Sequence[tuple[int, int]]) -> list[int]:
    """Each between its bounds; or 0, if the earlier ones leave less than its lower bound."""
    left_w, served, edges = total_w, [], []
    for low_w, high_w in bounds_w:
        served.append(low_w <= left_w)
        if served[-1]:
            left_w -= low_w
            edges += [(low_w, 1), (max(high_w, low_w), -1)]
    level_w, rising = 0, 0
    for edge_w, change in sorted(edges):
        if rising * (edge_w - level_w) > left_w:
            level_w = int(level_w + left_w / rising) // STEP_W * STEP_W
            break
        left_w, level_w, rising = left_w - rising * (edge_w - level_w), edge_w, rising + change
    return [
        max(min(level_w, high_w), low_w) * is_served
        for (low_w, high_w), is_served in zip(bounds_w, served, strict=True)
    ]


def fair_shares(total_w: int, claims: Sequence[Claim]) -> list[int]:
    """What chargers would round away is gathered into whole amperes: first for those that have one now."""
    wants_w = [each.whole_want_w for each in claims]
    even_w = even_shares(
        total_w, [(each.least_w, want_w) for each, want_w in zip(claims, wants_w, strict=True)]
    )
    fair_w = [claim.rounded(share_w) for claim, share_w in zip(claims, even_w, strict=True)]
    left_w = total_w - sum(fair_w)
    for index in sorted(
        range(len(claims)), key=lambda i: claims[i].granted_w < claims[i].one_more(fair_w[i])
    ):
        more_w = claims[index].one_more(fair_w[index])
        if fair_w[index] and more_w <= min(wants_w[index], fair_w[index] + left_w):
            left_w, fair_w[index] = left_w - (more_w - fair_w[index]), more_w
    return fair_w


def divide(total_w: int, claims: Sequence[Claim]) -> list[int]:
    """The new grants. A raise comes only out of what nobody holds, so it waits until cuts are confirmed."""
    fair_w, grants_w = fair_shares(total_w, claims), [each.granted_w for each in claims]
    goals_w = _needs(total_w, claims, grants_w, fair_w)
    _cut(grants_w, fair_w, claims, total_w - sum(goal_w - grants_w[i] for i, goal_w in goals_w.items()))
    spare_w = total_w - sum(each.held_w for each in claims)
    for index, goal_w in (goals_w or _ample(total_w, claims, fair_w, grants_w)).items():
        claim = claims[index]
        room_w = claim.held_w + spare_w
        new_w = goal_w if goal_w <= room_w else max(room_w // STEP_W * STEP_W, claim.least_w)
        new_w = claim.rounded(new_w)
        is_worth_it = not claim.granted_w or 2 * (new_w - claim.granted_w) >= goal_w - claim.granted_w
        if new_w <= room_w and is_worth_it:
            grants_w[index] = new_w
            spare_w -= max(new_w - claim.held_w, 0)
    return grants_w


def _needs(total_w: int, claims: Sequence[Claim], grants_w: list[int], fair_w: list[int]) -> dict[int, int]:
    lacks_w = {i: fair_w[i] - claim.rounded(claim.granted_w) for i, claim in enumerate(claims)}
    lacks_w = {index: lack_w for index, lack_w in lacks_w.items() if lack_w > 0}
    all_w = sum(lacks_w.values())
    enough_w = all_w / len(lacks_w) if all_w > UNUSED * total_w + STEP_W and lacks_w else total_w
    return {
        index: fair_w[index]
        for index, lack_w in lacks_w.items()
        if grants_w[index] < claims[index].least_w
        or lack_w >= min(max(UNEVEN * fair_w[index], 2 * STEP_W), enough_w)
    }


def _cut(grants_w: list[int], fair_w: list[int], claims: Sequence[Claim], within_w: int) -> None:
    """Nothing is taken from a car that no other needs."""
    over_w = sum(grants_w) - within_w
    for index in sorted(range(len(claims)), key=lambda i: (fair_w[i] > 0, fair_w[i] - grants_w[i])):
        was_w, new_w, claim = grants_w[index], fair_w[index], claims[index]
        if new_w < was_w and (over_w > 0 or not new_w or was_w > claim.most_w):
            if 0 < new_w < claim.want_w and not claim.ampere_w:
                new_w = min(new_w, max(int(was_w * (1 - LEAST_CUT)) // STEP_W * STEP_W, claim.least_w))
            grants_w[index], over_w = new_w, over_w - (was_w - new_w)


def _ample(total_w: int, claims: Sequence[Claim], fair_w: list[int], grants_w: list[int]) -> dict[int, int]:
    """Room to take more, for cars that seem to have enough."""
    if sum(grants_w) > (1 - UNEVEN) * total_w:
        return {}
    bounds_w = [
        (grant, claim.most_w * bool(fair))
        for claim, fair, grant in zip(claims, fair_w, grants_w, strict=True)
    ]
    return {
        i: new_w for i, new_w in enumerate(even_shares(total_w, bounds_w)) if new_w > AMPLE * grants_w[i] > 0
    }
