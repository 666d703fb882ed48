"""What each car may claim of the site's power, and so its new grant."""

import math
from typing import NamedTuple

from stationd.core.ports import Port
from stationd.core.power.division import STEP_W, Claim, divide, fair_shares
from stationd.core.power.share import ROUNDING_W, Share

# Under a limit from outside, a paused car waits this long, or for this much more than its minimum.
PAUSE_S, HEADROOM = 600, 1.25


class Car(NamedTuple):
    port: Port
    share: Share
    least_w: int
    most_w: int
    whole_w: int  # the site's

    @property
    def is_stuck(self) -> bool:
        return self.port.state == "offline" or self.share.is_overdue or self.share.is_ignoring

    @property
    def is_resting(self) -> bool:
        return bool(self.share.appetite and self.share.appetite.is_resting)

    def claim(self) -> Claim:
        share, most_w = self.share, self.most_w
        least_w = max(self.least_w, min(share.least_w, most_w, self.whole_w))
        want_w = int(min(most_w, share.appetite.want_w if share.appetite else most_w))
        want_w = min(math.ceil(want_w / STEP_W) * STEP_W, most_w)
        if share.limit_w is not None and share.granted_w - share.limit_w > ROUNDING_W:
            most_w = min(max(want_w, share.granted_w), most_w)  # it has been offered more already
        return Claim(share.granted_w, share.held_w(self.most_w), least_w, want_w, most_w, share.ampere_w)


def resumes_s(share: Share) -> float:
    return share.grants[-1][1] + PAUSE_S if share.has_drawn and not share.granted_w else -math.inf


def new_grants(total_w: int, cars: list[Car], now_s: float, *, is_lowered: bool) -> list[tuple[Car, int]]:
    """The cars are in order of arrival. Those that rest go last."""
    claims = [(car, car.claim()) for car in sorted(cars, key=lambda car: car.is_resting)]
    grants, free = [], []
    if any(car.is_stuck for car in cars):  # each keeps what it holds, but is asked to come down to its share
        for (car, claim), fair_w in zip(claims, fair_shares(total_w, [c for _, c in claims]), strict=True):
            if car.is_stuck:
                total_w -= claim.held_w
                new_w = min(fair_w, max(car.share.grants)[0])  # never more than was granted before
                if new_w < 0.9 * claim.granted_w or not claim.granted_w:
                    grants.append((car, new_w if new_w >= claim.least_w else 0))
    unclaimed_w = unwanted_w = total_w
    for car, claim in (each for each in claims if not each[0].is_stuck):
        if car.is_resting:
            is_left_out = unwanted_w < claim.want_w * (1 if claim.granted_w else 2)
        else:
            is_left_out = (
                is_lowered and now_s < resumes_s(car.share) and unclaimed_w < HEADROOM * claim.least_w
            )
        if is_left_out:
            claim = claim._replace(granted_w=0, least_w=max(total_w, 0) + 1)
        elif claim.least_w <= unclaimed_w:
            unclaimed_w, unwanted_w = unclaimed_w - claim.least_w, unwanted_w - claim.want_w
        free.append((car, claim))
    return [
        *zip((car for car, _ in free), divide(total_w, [claim for _, claim in free]), strict=True),
        *grants,
    ]
