"""Trials: the price is posted a little above or below the best one, in turns, to see what drivers do."""

from hashlib import blake2b

from stationd.core.learning.evidence import DAY_S, HOUR_S, Measured

MOST_STEP = 0.06  # A trial moves the price by at most this share,
_MOST_SALES = 0.14  # and the sales by at most this one.
_TURN_S = 3 * HOUR_S
# Trials stop once the standard error of the sum of the two responses is under this share of the sum.
_WELL_KNOWN, _ROUGHLY_KNOWN = 0.07, 0.45


def side_at(wall_s: float) -> int:
    """1 or -1. Each two turns have one of each, in an order that no rhythm of the traffic can follow."""
    pair, second = divmod(int(wall_s // _TURN_S), 2)
    return 1 if blake2b(str(pair).encode(), digest_size=1).digest()[0] % 2 == second else -1


def trial_at(wall_s: float, response_sum: float, measured: Measured | None, *, is_at_bound: bool) -> float:
    """The share by which to move the price now, or 0 if a trial is not worth its cost."""
    # At a bound only lower prices can be tried, which costs more. So two days in three ask for less.
    enough = _ROUGHLY_KNOWN if is_at_bound and wall_s // DAY_S % 3 != 0 else _WELL_KNOWN
    if measured and measured.error <= enough * max(response_sum, 1):
        return 0.0
    return side_at(wall_s) * round(min(MOST_STEP, _MOST_SALES / response_sum), 3)
