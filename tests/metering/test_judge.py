"""The judge of meters against a true meter, under seeded mixes of what chargers do to their readings."""

from random import Random

import pytest

from stationd.metering.meter import OPEN_READINGS, Meter
from stationd.metering.steps import Limits, Reading
from tests.desk import Desk
from tests.ocpp.rig import Rig

LIMITS = Limits(wanted_kwh=60, battery_kwh=110, most_kwh=250, power_kw=300, is_rated=False)
SEEDS = range(200)


def read(meter, register_wh, now_s, is_closing=False):
    """Gives the energy in Wh."""
    meter.read(Reading(register_wh / 1000, now_s, now_s - 60, is_closing), LIMITS)
    return round(1000 * meter.energy_kwh)


def run(seed, *quirks):
    """Gives the energy, its doubts, the true energy, the largest step, and the most ever read too high."""
    random = Random(seed)
    lifetime_wh = random.choice([random.randint(200_000, 9_000_000), random.randint(10**8, 10**9)])
    most_step_wh, count = random.choice([30, 500, 2500]), random.randint(6, 24)
    meter = Meter.from_opening(0, 0 if "start_0" in quirks else lifetime_wh / 1000)
    true_wh, zero_wh, over_wh, sent, was_odd = 0, -lifetime_wh, 0, [], True
    reset_at = random.randint(2, count - 3) if "reset" in quirks else None
    for index in range(count):
        if index == reset_at:
            zero_wh, meter.has_restarted = true_wh, "boot" in quirks
        true_wh += random.randint(most_step_wh // 2, most_step_wh)
        is_per_visit = "per_visit" in quirks or ("mixed" in quirks and random.random() < 0.5)
        registers_wh = [true_wh - max(zero_wh, 0) if is_per_visit else true_wh - zero_wh]
        if was_odd := not was_odd and index != reset_at and random.random() < 0.3:
            registers_wh += [0] * ("zero" in quirks) + [2**32 - 1] * ("spike" in quirks)
            registers_wh += [random.choice(sent[-8:])] * ("repeat" in quirks)
        sent.append(registers_wh[0])
        for register_wh in registers_wh:
            over_wh = max(over_wh, read(meter, register_wh, 60 * (index + 1)) - true_wh)
    true_wh += random.randint(0, most_step_wh)
    energy_wh = read(meter, true_wh - zero_wh, 60 * (count + 1), is_closing=True)
    return energy_wh, meter.doubts, true_wh, most_step_wh, over_wh


def some(seed, *quirks):
    return [each for each in quirks if Random(f"{seed}{each}").random() < 0.5]


def test_a_meter_that_never_loses_count_is_read_exactly():
    for seed in SEEDS:
        quirks = some(seed, "per_visit", "mixed", "zero", "spike", "repeat")
        energy_wh, doubts, true_wh, _, over_wh = run(seed, *quirks)
        assert (energy_wh, doubts, over_wh) == (true_wh, (), 0), (seed, quirks)


@pytest.mark.parametrize("fault", [["reset", "boot"], ["reset"], ["start_0"]], ids="+".join)
def test_one_that_does_is_estimated_never_above_the_truth_and_near_it(fault):
    near = 0
    for seed in SEEDS:
        quirks = some(seed, "zero", "spike") + fault
        energy_wh, doubts, true_wh, step_wh, over_wh = run(seed, *quirks)
        assert doubts and energy_wh <= true_wh and not over_wh, (seed, quirks)
        near += energy_wh >= true_wh - 3 * step_wh
    # Unannounced and in a charge's first Wh, a reset looks like a change to counting from the start.
    assert near >= len(SEEDS) * (0.98 if fault == ["reset"] else 1)


def test_any_numbers_at_all_give_an_energy_that_a_car_could_take_in_bounded_room():
    for seed in SEEDS:
        random = Random(seed)
        sizes_wh = [0, 1, 10**3, 10**4, 10**5, 10**6, 10**12]
        values_wh = [random.choice(sizes_wh) * random.randint(0, 9) for _ in range(12)]
        meter = Meter.from_opening(0, random.choice([None, values_wh[0] / 1000]))
        for count, value_wh in enumerate(values_wh, 1):
            meter.has_restarted |= random.random() < 0.1
            assert 0 <= read(meter, value_wh, count) <= 1000 * LIMITS.most_kwh
        assert len(meter.readings) <= OPEN_READINGS


def by_mqtt(readings_kwh, closing_kwh):
    desk = Desk()
    desk.arrive("a", 50)
    for reading_kwh in (0, *readings_kwh):
        desk.report(1, "charging", "a", reading_kwh)
        desk.wait(600)
    desk.report(1, "finished", "a", closing_kwh)
    return desk.last("receipt")


def by_ocpp(version, readings_kwh, closing_kwh):
    rig = Rig(version)
    charger = rig.charger(1)
    rig.arrive("a", 50)
    transaction = charger.charge(0)
    for reading_kwh in (*readings_kwh, None):
        for _ in range(10):
            rig.wait(60)
            charger.call("Heartbeat")
        if reading_kwh is not None:
            charger.sample(transaction, round(1000 * reading_kwh))
    charger.stop(transaction, round(1000 * closing_kwh))
    return rig.last("receipt")


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize(
    ("readings_kwh", "closing_kwh", "billed_kwh", "reason"),
    [
        ([10, 20, 30, 1], 2, 32, "began again"),
        ([10, 20, 30, 0, 1], 2, 32, "began again"),
        ([10, 4000, 20], 25, 25, None),
        ([2, 9, 3], 4, 4, "cannot all be true"),
        ([10, 5000, 5005], 5007, 17, "jumped"),
        ([10, 20], 22_000, 20, "no usable closing"),
    ],
)
def test_the_bill_is_the_same_by_either_way_in(version, readings_kwh, closing_kwh, billed_kwh, reason):
    for receipt in (by_mqtt(readings_kwh, closing_kwh), by_ocpp(version, readings_kwh, closing_kwh)):
        assert (receipt["energy_kwh"], receipt["estimated"]) == (billed_kwh, bool(reason))
        assert not reason or reason in " ".join(receipt["estimated_because"])


@pytest.mark.parametrize("equipment", [{}, {1: {"max_power_kw": 150}}], ids=["unrated", "rated"])
def test_a_reading_that_is_repeated_each_minute_dates_from_its_first_time(equipment):
    desk = Desk(station={"port_power_kw": 150, "equipment": equipment, "ports": 1})
    desk.arrive("a", 80)
    for minute in range(31):
        desk.report(1, "charging", "a", minute // 15 * 37)
        desk.wait(60)
    desk.report(1, "available")
    assert desk.receipt("a", "energy_kwh", "estimated") == (74, True)
