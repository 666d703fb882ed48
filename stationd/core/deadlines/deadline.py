"""One visit's deadline."""

from decimal import Decimal

from msgspec import Struct

from stationd.messages import Pace

LONGEST_STAY_S = 31 * 86_400


class Deadline(Struct):
    ready_s: float  # Unix time
    wanted_kwh: float  # This much is planned for. A car that takes more gets the rest at once.
    promised_kwh: Decimal = Decimal(0)
    was_cut: bool = False  # The driver named a later time.
    is_hurried: bool = False  # The driver has asked to charge now after all.
    is_at_risk: bool = False
    pace: Pace = "waiting"
    cap_w: int | None = 0  # None: it takes what the sharing grants.
    switched_s: float | None = None  # This is when it last went on or off.
    trial_s: float | None = None  # This is when its trial charge began.
    tried_leg: int = 0  # Each leg has a trial, since a charger holds a schedule only for an open charge.
    top_w: int | None = None  # The largest grant that the car now uses up.
    best_w: int = 0  # This is the highest `top_w` so far.

    def left_s(self, wall_s: float) -> float:
        """The time until the deadline.

        It is 0 also if the clock has gone so far back that it means nothing.
        """
        return max(self.ready_s - wall_s, 0) if self.ready_s - wall_s <= LONGEST_STAY_S + 1 else 0
