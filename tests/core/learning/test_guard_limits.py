"""The guard on the price where cars all but vanish, and where no rise is allowed."""

from stationd.core.learning.evidence import DAY_S
from stationd.core.learning.price_guard import Counts, PriceGuard


def stages(guard, days, *, came, rise, most_rise=0.25):
    seen = set()
    for _ in range(days):
        guard.today = Counts(DAY_S, came, expected=30, needed=30 / (1 + rise), risen=30 * rise, held_down=30)
        guard.end_day(most_rise)
        seen.add(guard.stage)
    return seen


def test_a_rise_that_leaves_one_car_a_day_goes_back_within_nine_weeks():
    guard = PriceGuard()
    assert stages(guard, 14, came=30, rise=0) | stages(guard, 42, came=30, rise=0.25) == {"try"}
    assert "back" in stages(guard, 63, came=1, rise=0.25)


def test_a_failed_guess_is_not_restored_by_a_rise_that_was_never_tried():
    guard = PriceGuard(is_guess_replaced=True)
    stages(guard, 28, came=30, rise=0, most_rise=0)
    assert guard.is_guess_replaced
