"""The planner against schedules worked out by hand, and promises against an independent linear program."""

from random import Random

import highspy
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from stationd.scheduling.capacity import SHARED, promisable_kwh
from stationd.scheduling.hindsight import needed_peak_kw, past_curve
from stationd.scheduling.planner import plan
from stationd.scheduling.problem import Problem, Stay

H = 3600


def car(name, hours, energy_kwh, most_kw=10, under=("site",), **more):
    terms = {"from_s": 0, "finish_s": hours * H, "ready_s": hours * H, "promised_kwh": energy_kwh} | more
    load = tuple((limit, 1.0) for limit in under)
    return Stay(id=name, wanted_kwh=energy_kwh, most_kw=most_kw, load=load, **terms)


def problem(stays, costs, limits_kw=None, **more):
    limits = {name: ((0, kw),) for name, kw in (limits_kw or {"site": 100}).items()}
    steps = tuple((H * hour, cost) for hour, cost in enumerate(costs))
    return Problem(now_s=0, stays=tuple(stays), costs_per_kwh=steps, limits_kw=limits, **more)


def runs(schedule, name):
    return [(run.from_s / H, run.to_s / H, run.power_kw) for run in schedule.cars[name].runs]


def test_a_car_gets_the_cheapest_hours_and_of_equal_ones_the_soonest():
    schedule = plan(problem([car("a", 6, 20)], [0.3, 0.3, 0.1, 0.3, 0.2, 0.2, 0.0]))
    assert runs(schedule, "a") == [(2, 3, 10), (4, 5, 10)]
    assert (schedule.cars["a"].grant_kw, schedule.cars["a"].dearest_per_kwh) == (0, 0.2)


def test_a_schedule_is_found_even_if_the_simplex_method_gives_up(monkeypatch):
    class Stalling(highspy.Highs):
        def __init__(self):
            super().__init__()
            self.setOptionValue("simplex_iteration_limit", 0)

    monkeypatch.setattr(highspy, "Highs", Stalling)
    schedule = plan(problem([car("a", 6, 20)], [0.3, 0.3, 0.1, 0.3, 0.2, 0.25, 0.0]))
    assert runs(schedule, "a") == [(2, 3, 10), (4, 5, 10)]


def test_a_negative_price_sells_no_more_than_was_asked():
    assert runs(plan(problem([car("a", 4, 10)], [0.1, -0.5, -0.4, -0.3])), "a") == [(1, 2, 10)]


def test_the_margin_outweighs_the_price_and_a_late_car_finishes_as_soon_as_it_can():
    costs = [0.3, 0.2, 0.1, 0.0]
    assert runs(plan(problem([car("a", 4, 10, finish_s=2 * H)], costs)), "a") == [(1, 2, 10)]
    assert runs(plan(problem([car("a", 4, 20, finish_s=-H)], costs)), "a") == [(0, 2, 10)]


@pytest.mark.parametrize(("paid_kw", "expected"), [(0, [(0, 4, 5)]), (10, [(2, 4, 10)])])
def test_the_peak_is_spread_unless_it_is_paid_for(paid_kw, expected):
    found = plan(problem([car("a", 4, 20)], [0.3, 0.3, 0.1, 0.1], peak_per_kw=8, paid_peak_kw=paid_kw))
    assert runs(found, "a") == expected


def test_room_is_left_for_a_car_that_is_only_expected():
    stays = [car("a", 2, 10), car(None, 2, 10, from_s=H, promised_kwh=0)]
    assert runs(plan(problem(stays, [0.2, 0.1], peak_per_kw=8, paid_peak_kw=10)), "a") == [(0, 1, 10)]


def test_a_promise_goes_before_a_car_in_a_hurry_even_for_want_of_its_least_power():
    hurried = car("b", 2, 10, finish_s=H, promised_kwh=0, is_hurried=True, least_kw=4.2)
    cars = plan(problem([car("a", 1, 9.5, least_kw=4.2), hurried], [0.2], {"site": 10})).cars
    assert (cars["a"].grant_kw, cars["a"].short_kwh, cars["b"].grant_kw) == (approx(10, abs=0.5), 0, 0)


def test_where_promises_must_break_the_latest_does():
    cars = plan(problem([car("a", 1, 8), car("b", 1, 8)], [0.2], {"site": 10})).cars
    assert cars["a"].short_kwh == 0
    assert 6 <= cars["b"].short_kwh <= 6.3  # A plan leaves 3% of a shared limit unused.


@pytest.mark.parametrize("seed", range(20))
def test_the_first_slot_keeps_every_limit_and_least_power(seed):
    random, limits_kw = Random(seed), {"site": 30, "left": 12}
    stays = [
        car(
            str(n),
            random.uniform(1, 9),
            random.uniform(1, 30),
            11,
            ("site", "left")[: 1 + n % 2],
            least_kw=4.2,
        )
        for n in range(8)
    ]
    cars = plan(problem(stays, [random.random() for _ in range(9)], limits_kw, peak_per_kw=seed % 2)).cars
    grants_kw = [each.grant_kw for each in cars.values()]
    assert all(each == 0 or 4.2 <= each <= 11 for each in grants_kw)
    assert sum(grants_kw) <= 30.01 and sum(grants_kw[1::2]) <= 12.01


def most_kwh(promised, new, limits_kw):
    """The most for the new car, by a program with one variable for each car and hour."""
    stays, hours = [*promised, new], 10
    bounds = [(0, stay.most_kw * (hour * H < stay.ready_s)) for stay in stays for hour in range(hours)]
    sums = np.kron(np.eye(len(stays)), np.ones(hours))
    under = [np.kron([name in dict(stay.load) for stay in stays], np.eye(hours)) for name in limits_kw]
    tops = [-each.promised_kwh for each in promised] + [kw for kw in limits_kw.values() for _ in range(hours)]
    return -linprog(-sums[-1], np.vstack([-sums[:-1], *under]), tops, bounds=bounds).fun


@pytest.mark.parametrize("seed", range(15))
def test_a_promise_can_be_kept_beside_the_earlier_ones_and_is_nearly_all_that_could(seed):
    random, limits_kw, promised = Random(seed), {"site": 20, "left": 9}, []
    steps = {name: ((0, kw),) for name, kw in limits_kw.items()}
    for number in range(6):
        hours, under = random.randint(1, 10), random.choice([("site",), ("site", "left")])
        new = car(str(number), hours, random.uniform(5, 60), random.choice([4, 7, 11]), under)
        found_kwh = promisable_kwh(promised, new, steps, 0)
        possible_kwh = min(most_kwh(promised, new, limits_kw), new.wanted_kwh)
        assert possible_kwh - (1 - SHARED) * 20 * 10 <= found_kwh <= possible_kwh + 1e-6
        promised.append(car(new.id, hours, max(found_kwh - 1e-6, 0), new.most_kw, under))


def test_a_month_needs_the_peak_at_which_one_more_kw_saves_what_it_costs():
    """Each day 20 kWh must be bought in four hours, of which two are cheaper by 0.2."""
    days = [car(None, 24 * day + 4, 20, from_s=24 * day * H, promised_kwh=0) for day in (0, 1)]
    costs = ([0.3, 0.3, 0.1, 0.1] + [0.3] * 20) * 2
    for peak_per_kw, peak_kw in ((8, 10), (20, 5)):  # One more kW saves 2 * 0.2 * 30.4 = 12.16 a month.
        curve = past_curve(problem(days, costs, peak_per_kw=peak_per_kw))
        assert needed_peak_kw([curve], peak_per_kw) == peak_kw
