"""Works out each car's demand for power, sets aside the cars that cannot take part, and finds new grants."""

import math
from typing import NamedTuple

from stationd.core.ports import Port
from stationd.core.power.division import PowerDemand, divide, fair_shares
from stationd.core.power.evenly import STEP_W
from stationd.core.power.room import UNLIMITED_W, Load, Room
from stationd.core.power.share import ROUNDING_W, Share
from stationd.settings.supply import Supply

# Under a limit from outside, a paused car waits this long, or for this much more than its minimum.
PAUSE_S, HEADROOM = 600, 1.25


class Car(NamedTuple):
    """A port with a visit, and all that is needed to grant it power."""

    port: Port
    share: Share
    supply: Supply
    load: Load
    floor_w: int = 0  # Its schedule needs this much, and so it goes before an even share for the others.
    cap_w: int = UNLIMITED_W

    @property
    def is_stuck(self) -> bool:
        """Whether the charger cannot be relied on to follow a new grant."""
        return self.port.state == "offline" or self.share.is_overdue or self.share.is_ignoring

    @property
    def is_resting(self) -> bool:
        return bool(self.share.appetite and self.share.appetite.is_resting)

    def demand(self) -> PowerDemand:
        """The car's least, wanted and highest power, within the cap of its schedule."""
        share, supply, most_w = self.share, self.supply, self.supply.most_w
        least_w = max(supply.least_w, STEP_W, min(share.least_w, most_w, supply.limit_w))
        # With less than 6 A, a car may never show that it wants more.
        want_w = int(min(most_w, max(share.appetite.want_w, supply.six_amps_w) if share.appetite else most_w))
        want_w = min(math.ceil(want_w / STEP_W) * STEP_W, most_w)
        if share.limit_w is not None and share.granted_w - share.limit_w > ROUNDING_W:
            # The charger has not taken its present grant, so no more is offered.
            most_w = min(max(want_w, share.granted_w), most_w)
        ampere_w = supply.ampere_w if supply.holds_amps else share.ampere_w
        powers_w = share.granted_w, share.held_w(supply.most_w), least_w, want_w, most_w
        demand = PowerDemand(self.load, *powers_w, ampere_w, supply.holds_amps)
        if not self.cap_w:
            return demand.left_out()
        if self.cap_w >= most_w:
            return demand
        cap_w = min(max(demand.at_least(self.cap_w), least_w), most_w)
        return demand._replace(want_w=min(want_w, cap_w), most_w=cap_w)


def resumes_s(share: Share) -> float:
    """When a paused car may go on with only its minimum, under a limit from outside."""
    return share.grants[-1][1] + PAUSE_S if share.has_drawn and not share.granted_w else -math.inf


def new_grants(room: Room, cars: list[Car], now_s: float, *, is_lowered: bool) -> list[tuple[Car, int]]:
    """The cars' new grants. They come in the order of service, and resting cars are moved last.

    `is_lowered` says that the limit in force is below that of the settings.
    """
    cars = [car for car in cars if car.cap_w or car.share.granted_w or car.share.held_w(car.supply.most_w)]
    demands = [(car, car.demand()) for car in sorted(cars, key=lambda car: car.is_resting)]
    grants, free, room = [], [], room.copy()
    # A stuck port keeps what it holds, but is asked to come down to its fair share.
    if any(car.is_stuck for car in cars):
        for (car, demand), fair_w in zip(demands, fair_shares(room, [c for _, c in demands]), strict=True):
            if car.is_stuck:
                room.take(demand.load, demand.held_w)
                # A stuck port is never offered more than before.
                new_w = min(fair_w, max(car.share.grants)[0])
                if new_w < 0.9 * demand.granted_w or not demand.granted_w:
                    grants.append((car, new_w if new_w >= demand.least_w else 0))
    # `unreserved` is the room left after each car's least power, and `unwanted` after all that each wants.
    unreserved, unwanted = room.copy(), room.copy()
    for car, demand in (each for each in demands if not each[0].is_stuck):
        unreserved_w = unreserved.for_w(demand.load)
        if car.is_resting:
            is_left_out = unwanted.for_w(demand.load) < demand.want_w * (1 if demand.granted_w else 2)
        else:
            is_left_out = (
                is_lowered and now_s < resumes_s(car.share) and unreserved_w < HEADROOM * demand.least_w
            )
        if is_left_out:
            demand = demand.left_out()
        elif demand.least_w <= unreserved_w:
            if car.floor_w:
                floor_w = min(car.floor_w, demand.whole_want_w, demand.most_w, unreserved_w)
                least_w = max(demand.least_w, demand.rounded(floor_w))
                demand = demand._replace(least_w=least_w, start_w=demand.least_w)
            unreserved.take(demand.load, demand.least_w)
            unwanted.take(demand.load, demand.want_w)
        free.append((car, demand))
    return [
        *zip((car for car, _ in free), divide(room, [demand for _, demand in free]), strict=True),
        *grants,
    ]
