"""What each car may claim of the site's power, and so its new grant."""

import math
from typing import NamedTuple

from stationd.core.ports import Port
from stationd.core.power.division import Claim, divide, fair_shares
from stationd.core.power.evenly import STEP_W
from stationd.core.power.room import UNLIMITED_W, Load, Room
from stationd.core.power.share import ROUNDING_W, Share
from stationd.settings.supply import Supply

# Under a limit from outside, a paused car waits this long, or for this much more than its minimum.
PAUSE_S, HEADROOM = 600, 1.25


class Car(NamedTuple):
    port: Port
    share: Share
    supply: Supply
    load: Load
    floor_w: int = 0  # Its schedule needs this much, and so it goes before an even share for the others.
    cap_w: int = UNLIMITED_W

    @property
    def is_stuck(self) -> bool:
        return self.port.state == "offline" or self.share.is_overdue or self.share.is_ignoring

    @property
    def is_resting(self) -> bool:
        return bool(self.share.appetite and self.share.appetite.is_resting)

    def claim(self) -> Claim:
        share, supply, most_w = self.share, self.supply, self.supply.most_w
        least_w = max(supply.least_w, STEP_W, min(share.least_w, most_w, supply.limit_w))
        # With less than 6 A, a car may never show that it wants more.
        want_w = int(min(most_w, max(share.appetite.want_w, supply.six_amps_w) if share.appetite else most_w))
        want_w = min(math.ceil(want_w / STEP_W) * STEP_W, most_w)
        if share.limit_w is not None and share.granted_w - share.limit_w > ROUNDING_W:
            most_w = min(max(want_w, share.granted_w), most_w)  # it has been offered more already
        ampere_w = supply.ampere_w if supply.holds_amps else share.ampere_w
        powers_w = share.granted_w, share.held_w(supply.most_w), least_w, want_w, most_w
        claim = Claim(self.load, *powers_w, ampere_w, supply.holds_amps)
        if not self.cap_w:
            return claim.left_out()
        if self.cap_w >= most_w:
            return claim
        cap_w = min(max(claim.at_least(self.cap_w), least_w), most_w)
        return claim._replace(want_w=min(want_w, cap_w), most_w=cap_w)


def resumes_s(share: Share) -> float:
    return share.grants[-1][1] + PAUSE_S if share.has_drawn and not share.granted_w else -math.inf


def new_grants(room: Room, cars: list[Car], now_s: float, *, is_lowered: bool) -> list[tuple[Car, int]]:
    """The cars are in the order in which they are served. Those that rest go last."""
    cars = [car for car in cars if car.cap_w or car.share.granted_w or car.share.held_w(car.supply.most_w)]
    claims = [(car, car.claim()) for car in sorted(cars, key=lambda car: car.is_resting)]
    grants, free, room = [], [], room.copy()
    if any(car.is_stuck for car in cars):  # each keeps what it holds, but is asked to come down to its share
        for (car, claim), fair_w in zip(claims, fair_shares(room, [c for _, c in claims]), strict=True):
            if car.is_stuck:
                room.take(claim.load, claim.held_w)
                new_w = min(fair_w, max(car.share.grants)[0])  # never more than was granted before
                if new_w < 0.9 * claim.granted_w or not claim.granted_w:
                    grants.append((car, new_w if new_w >= claim.least_w else 0))
    unclaimed, unwanted = room.copy(), room.copy()
    for car, claim in (each for each in claims if not each[0].is_stuck):
        unclaimed_w = unclaimed.for_w(claim.load)
        if car.is_resting:
            is_left_out = unwanted.for_w(claim.load) < claim.want_w * (1 if claim.granted_w else 2)
        else:
            is_left_out = (
                is_lowered and now_s < resumes_s(car.share) and unclaimed_w < HEADROOM * claim.least_w
            )
        if is_left_out:
            claim = claim.left_out()
        elif claim.least_w <= unclaimed_w:
            if car.floor_w:
                floor_w = min(car.floor_w, claim.whole_want_w, claim.most_w, unclaimed_w)
                least_w = max(claim.least_w, claim.rounded(floor_w))
                claim = claim._replace(least_w=least_w, start_w=claim.least_w)
            unclaimed.take(claim.load, claim.least_w)
            unwanted.take(claim.load, claim.want_w)
        free.append((car, claim))
    return [
        *zip((car for car, _ in free), divide(room, [claim for _, claim in free]), strict=True),
        *grants,
    ]
