"""Tariffs and receipts."""

from datetime import UTC, datetime
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.desk import START, Desk, unix_s


def slots(start, length_s, prices):
    def iso(index):
        return datetime.fromtimestamp(unix_s(start) + index * length_s, UTC).isoformat()

    listed = [{"start": iso(n), "end": iso(n + 1), "price": price} for n, price in enumerate(prices)]
    return {"unit": "EUR/kWh", "slots": listed}


def costs(desk, step_s, count):
    """The plan's cost in the middle of each step."""
    found = []
    for _ in range(count):
        desk.wait(step_s / 2)
        found.append(desk.cost()[0])
        desk.wait(step_s / 2)
    return found


def test_the_repeated_autumn_hour_has_both_its_prices():
    desk = Desk("2026-10-25T02:00+02:00", station={"timezone": "Europe/Berlin"})
    first = {"start": "2026-10-25T02:00:00+02:00", "end": "2026-10-25T02:00:00+01:00", "price": 10}
    second = {"start": "2026-10-25T02:00:00+01:00", "end": "2026-10-25T03:00:00+01:00", "price": 20}
    desk.send("tariff", {"unit": "c/kWh", "slots": [second, first]})
    assert costs(desk, 3600, 3) == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(("count", "length_s"), [(23, 3600), (92, 900), (96, 900), (100, 900)])
def test_a_slots_length_comes_from_its_start_and_end(count, length_s):
    desk, prices = Desk(), [n / 1000 for n in range(count)]
    desk.send("tariff", slots(START, length_s, prices))
    assert costs(desk, length_s, count + 1) == [*prices, 0.3]


@pytest.mark.parametrize("cost", [0, -0.4, 1.9])
def test_extreme_costs_give_a_price_within_bounds_or_close(cost):
    desk = Desk(admission={}, pricing={"min_price_per_kwh": 0.2, "max_price_per_kwh": 1.5})
    desk.send("tariff", {"unit": "EUR/kWh", "price": cost})
    plan = desk.last("plan")
    assert plan["energy_cost_per_kwh"] == cost
    assert 0.2 <= plan["price_per_kwh"] <= 1.5 if cost < 1.5 else not plan["open"]


def test_a_gap_falls_back_and_old_prices_sent_again_do_not_fill_it():
    desk = Desk(tariff={"surcharge_per_kwh": 0.05})
    desk.send("tariff", slots(START, 3600, [0.1]))
    assert desk.cost() == (0.15, "feed")
    desk.wait(3601)
    desk.send("tariff", slots(START, 3600, [0.1]))
    assert desk.cost() == (0.3, "fallback")
    desk.send("tariff", slots(START, 3600, [0.1, 0.2]))
    assert desk.cost() == (0.25, "feed")


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 6)), min_size=1, max_size=6))
def test_the_latest_message_that_covers_a_moment_wins(spans):
    desk, expected = Desk(tariff={"stale_after_s": 3 * 60}), [0.3] * 18
    for number, (first, length) in enumerate(spans):
        price = number / 100
        if length:
            start = datetime.fromtimestamp(unix_s(START) + 60 * first, UTC).isoformat()
            desk.send("tariff", slots(start, 60 * length, [price]))
        else:
            first, length = 0, 3
            desk.send("tariff", {"unit": "EUR/kWh", "price": price})
        expected[first : first + length] = [price] * length
    assert costs(desk, 60, 18) == expected


def test_a_retained_price_is_not_renewed_by_a_restart_nor_overrules_a_later_one():
    desk = Desk()
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.1}, retain=True)
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.2})
    desk.restart(down_s=7000)
    assert desk.cost() == (0.2, "feed")
    desk.wait(201)
    assert desk.cost() == (0.3, "fallback")


@pytest.mark.parametrize(
    ("payload", "cause"), [(b"41.17", "unit"), ({"unit": "EUR/MWh", "price": 41}, "SEK")]
)
def test_a_unit_is_never_guessed(payload, cause):
    desk = Desk(station={"currency": "SEK"})
    desk.send("tariff", payload)
    assert cause in desk.last("error")["error"]
    assert desk.cost() == (0.3, "fallback")


def test_the_schedule_goes_by_local_time_weekday_and_month():
    schedule = [
        {"from": "22:00", "to": "06:00", "price_per_kwh": 0.1},
        {"days": ["sat", "sun"], "months": [3], "price_per_kwh": 0.2},
    ]
    # The clocks go forward that night, so 06:00 comes after seven hours.
    desk = Desk(
        "2026-03-28T21:00+02:00", station={"timezone": "Europe/Helsinki"}, tariff={"schedule": schedule}
    )
    assert costs(desk, 3600, 33) == [0.2] + [0.1] * 7 + [0.2] * 16 + [0.1] * 8 + [0.3]


def test_the_arrival_rate_changes_with_no_message():
    desk = Desk(drivers={"arrivals_per_hour": {"10:20": 9, "18:00": 2}}, station={"port_power_kw": 6000})
    desk.wait(1201)
    assert [plan["arrivals_per_hour"] for plan in desk.all("plan")][-2:] == [2, 9]


@pytest.mark.parametrize("down", [False, True])
def test_energy_is_costed_at_the_prices_while_it_flowed(down):
    desk = Desk()
    desk.send("tariff", slots(START, 600, [0.4, -0.2, 0.1]))
    desk.arrive("a")
    desk.report(1, "charging", "a", 0)
    desk.wait(300)
    desk.report(1, "charging", "a", 10)
    desk.restart(down_s=1200) if down else desk.wait(1200)
    desk.report(1, "finished", "a", 14)
    assert desk.receipt("a", "energy_cost") == (4.1,)  # 10 x 0.4, then 1 x 0.4 + 2 x -0.2 + 1 x 0.1


def test_cost_and_credit_are_counted_apart():
    desk = Desk()
    desk.send("tariff", slots(START, 600, [-0.4, 0.4]))
    desk.arrive("a")
    for state, energy_kwh in (("charging", 0), ("charging", 5), ("finished", 10)):
        desk.report(1, state, "a", energy_kwh)
        desk.wait(599.9 if energy_kwh == 0 else 0.1)
        if energy_kwh == 5:
            desk.report(1, state, "a", energy_kwh)
            desk.wait(300)
    money = desk.host.engine.station.state.totals.money
    assert (money.energy_cost, money.energy_credit, desk.receipt("a", "energy_cost")) == (2, 2, (0,))


@settings(max_examples=60)
@given(st.integers(1, 99_999), st.sampled_from([("EUR", 100), ("JPY", 1), ("KWD", 1000)]))
def test_amounts_are_rounded_half_up_to_the_minor_unit(energy_wh, currency):
    code, coins = currency
    pricing = {"fixed_price_per_kwh": 0.55, "vat_percent": 25}
    desk = Desk(station={"currency": code}, pricing=pricing)
    desk.arrive("a")
    desk.report(1, "finished", "a", energy_wh / 1000)
    amount = int(Fraction(energy_wh, 1000) * Fraction(55, 100) * coins + Fraction(1, 2))
    vat = int(Fraction(amount, 5) + Fraction(1, 2))
    assert desk.receipt("a", "amount", "vat") == (amount / coins, vat / coins)


def test_a_half_that_binary_floats_would_round_down():
    desk = Desk(station={"ports": 1})
    desk.arrive("first")
    desk.arrive("a")
    desk.wait(90)
    desk.send("departure", {"id": "first"})
    desk.report(1, "finished", "a", 2.01)
    assert desk.receipt("a", "amount", "wait_penalty", "profit") == (1.01, 0.6, -0.193)
