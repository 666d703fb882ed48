"""The guard's stages, driven by made-up counts of cars. The settings expect 100 cars a day."""

import pytest
from pytest import approx

from stationd.core.learning.evidence import DAY_S, HOUR_S, Tally
from stationd.core.learning.price_guard import Counts, PriceGuard


def week(guard, level=1, rise=0, wants_more=True):
    """A price 10% higher needs 90% of the cars. Returns the stage afterwards."""
    for _ in range(7):
        guard.today = Counts(DAY_S, 100 * level, 100, 100 * (1 - rise), 100 * rise, 100 * wants_more)
        guard.end_day(most_rise=0.25)
    return guard.stage


def weeks(guard, count, *args, **kwargs):
    return [week(guard, *args, **kwargs) for _ in range(count)]


def far_days(guard, count, came):
    """The far price needs 100 cars a day. Returns the stage afterwards."""
    for _ in range(count):
        guard.far_price.today = Tally(came, 100)
        guard.end_day(most_rise=0.25)
    return guard.stage


def silence(guard, hours):
    for _ in range(hours):
        guard.watch_for_silence(HOUR_S, cars=0, expected=4, expected_a_day=96)
    return guard.discount


def test_the_allowed_rise_follows_the_plans_wish_by_steps_up_to_the_bound():
    guard = PriceGuard()
    week(guard)
    assert guard.allowed_rise == approx(0.04 + 0.25 / 6)
    weeks(guard, 8)
    assert guard.allowed_rise == 0.25
    weeks(guard, 8, wants_more=False)
    assert guard.allowed_rise == 0.04


def test_a_short_holiday_or_a_closed_road_does_not_take_the_price_back():
    guard = PriceGuard()
    week(guard)
    stages = weeks(guard, 2, 0.6, rise=0.1) + weeks(guard, 5, 0, rise=0.1) + weeks(guard, 2, 0.95, rise=0.1)
    assert set(stages) == {"try"}


@pytest.mark.parametrize(("level_after", "held_weeks"), [(1, 26), (0.6, 0)], ids=["the price", "a season"])
def test_going_back_shows_what_lost_the_cars(level_after, held_weeks):
    guard, level = PriceGuard(), 1
    week(guard)
    for held in (0, held_weeks):
        assert weeks(guard, 3, 0.6 * level, rise=0.1) == ["try", "try", "back"]
        assert guard.allowed_rise == 0
        level *= level_after
        assert weeks(guard, 5 + held, level) == ["back"] * 4 + ["hold"] * held + ["try"]
        assert guard.allowed_rise == 0.04


@pytest.mark.parametrize(("level", "is_replaced"), [(1, True), (0.3, False)], ids=["the price", "the rate"])
def test_the_owners_price_shows_why_few_cars_came_at_a_far_one(level, is_replaced):
    guard = PriceGuard()
    assert (
        far_days(guard, 2, 30) == far_days(guard, 30, 0) == far_days(guard, 2, 30) == "try"
    )  # a closed road
    assert far_days(guard, 1, 30) == "own_price" and guard.is_guess_replaced
    assert weeks(guard, 5, level, wants_more=False) == ["own_price"] * 4 + ["try"]
    assert guard.is_guess_replaced == is_replaced
    if not is_replaced:
        assert far_days(guard, 200, 30) == "try"


def test_a_far_price_is_tried_again_after_the_largest_rise_and_held_off_after_a_second_failure():
    guard = PriceGuard()
    assert far_days(guard, 5, 0) == "own_price"  # Nobody has come at this price, so it is no closed road.
    weeks(guard, 5 + 6)  # Six steps lead from 4% to the bound.
    assert guard.is_guess_replaced
    week(guard)
    assert not guard.is_guess_replaced
    assert far_days(guard, 5, 0) == "own_price"
    assert weeks(guard, 31) == ["own_price"] * 4 + ["hold"] * 26 + ["try"]


def test_silence_brings_a_discount_that_cars_take_back():
    guard = PriceGuard()
    assert [silence(guard, hours) for hours in (23, 1, 12, 240)] == approx([0, 0.05, 0.1, 0.3])
    for _ in range(6):
        assert guard.stage == "discount"
        guard.watch_for_silence(HOUR_S, cars=40, expected=4, expected_a_day=96)
    assert (guard.stage, guard.discount) == ("try", 0)


def test_silence_at_a_station_with_customers_is_a_closed_road():
    guard = PriceGuard()
    guard.watch_for_silence(HOUR_S, cars=40, expected=4, expected_a_day=96)
    assert silence(guard, 240) == 0


def test_a_discount_follows_if_nobody_comes_at_the_owners_price_either():
    guard = PriceGuard()
    silence(guard, 24)
    assert (far_days(guard, 5, 0), guard.discount) == ("own_price", 0)
    assert silence(guard, 24) == 0.05 and guard.is_guess_replaced
