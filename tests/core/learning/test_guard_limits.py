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


def test_a_collapse_is_judged_as_soon_as_usual_traffic_would_be():
    """At 30 cars a day a period is one week."""
    guard = PriceGuard()
    stages(guard, 14, came=30, rise=0)
    assert stages(guard, 20, came=1, rise=0.25) == {"try"}
    assert stages(guard, 1, came=1, rise=0.25) == {"back"}


def test_a_rise_pauses_on_a_closed_road_even_without_trials():
    guard = PriceGuard(allowed_rise=0.25)
    guard.watch_for_silence(DAY_S, cars=50, expected=50, expected_a_day=50, explores=False)
    guard.watch_for_silence(DAY_S, cars=0, expected=50, expected_a_day=50, explores=False)
    assert guard.rise == 0
    guard.watch_for_silence(900, cars=1, expected=0.5, expected_a_day=50, explores=False)
    assert guard.rise == 0.25


def test_a_long_closure_of_a_small_station_is_no_evidence():
    """Five cars come a day, so chance explains two silent days and no more."""
    guard = PriceGuard(cars=100)
    for _ in range(60):
        guard.watch_for_silence(DAY_S, cars=0, expected=5, expected_a_day=5)
        guard.today = Counts(DAY_S, came=0, expected=5, needed=5)
        guard.end_day(most_rise=0.25)
    assert guard.period.expected == 10


def test_a_few_first_cars_excuse_only_a_weekend():
    """Of 12 cars a day, three days' are excused, and 15 more must be missed: that takes 4.25 days."""
    guard = PriceGuard()
    for _ in range(30):
        guard.watch_for_silence(DAY_S / 12, cars=1, expected=1, expected_a_day=12)
    for _ in range(4):
        guard.watch_for_silence(DAY_S, cars=0, expected=12, expected_a_day=12)
    assert not guard.discount
    guard.watch_for_silence(DAY_S / 4, cars=0, expected=3, expected_a_day=12)
    assert guard.discount
