"""The meter reader against a true meter, under seeded mixes of what chargers do to their samples."""

from random import Random

import pytest

from stationd.ocpp.transactions.meter import Limits, Meter
from stationd.ocpp.wire.samples import Sample

LIMITS = Limits(wanted_wh=60_000, battery_wh=110_000, most_wh=250_000, power_w=300_000)
SEEDS = range(3000)


def run(seed, *quirks):
    """Gives the meter, the true energy, the largest step, and the most that it ever read above the truth."""
    random = Random(seed)
    lifetime_wh = random.choice([random.randint(200_000, 9_000_000), random.randint(10**8, 10**9)])
    most_step_wh, count = random.choice([30, 500, 2500]), random.randint(6, 24)
    meter = Meter.starting(0 if "start_0" in quirks else lifetime_wh, 0, 0)
    true_wh, zero_wh, over_wh, sent, was_odd = 0, -lifetime_wh, 0, [], True
    reset_at = random.randint(2, count - 3) if "reset" in quirks else None
    for index in range(count):
        if index == reset_at:
            zero_wh, meter.may_have_reset = true_wh, "boot" in quirks
        true_wh += random.randint(most_step_wh // 2, most_step_wh)
        now_s = 60 * (index + 1)
        is_per_visit = "per_visit" in quirks or ("mixed" in quirks and random.random() < 0.5)
        register_wh = true_wh - max(zero_wh, 0) if is_per_visit else true_wh - zero_wh
        samples = [Sample(register_wh, None if "no_clock" in quirks else now_s)]
        if was_odd := not was_odd and index != reset_at and random.random() < 0.3:
            samples += [Sample(0, now_s)] * ("zero" in quirks)
            samples += [Sample(2**32 - 1, now_s)] * ("spike" in quirks)
            samples += [random.choice(sent[-8:])] * ("repeat" in quirks)
        sent.append(samples[0])
        for sample in samples:
            meter.read(sample, now_s, LIMITS)
            over_wh = max(over_wh, meter.energy_wh - true_wh)
    true_wh += random.randint(0, most_step_wh)
    meter.close(true_wh - zero_wh, None, 60 * (count + 1), LIMITS)
    return meter, true_wh, most_step_wh, over_wh


def some(seed, *quirks):
    return [each for each in quirks if Random(f"{seed}{each}").random() < 0.5]


def test_a_meter_that_never_loses_count_is_read_exactly():
    for seed in SEEDS:
        quirks = some(seed, "per_visit", "mixed", "zero", "spike", "repeat", "no_clock")
        meter, true_wh, _, over_wh = run(seed, *quirks)
        assert (meter.energy_wh, meter.is_guess, over_wh) == (true_wh, False, 0), (seed, quirks)


@pytest.mark.parametrize("fault", [["reset", "boot"], ["reset"], ["start_0"]], ids="+".join)
def test_one_that_does_is_estimated_never_above_the_truth_and_near_it(fault):
    near = 0
    for seed in SEEDS:
        quirks = some(seed, "zero", "spike", "no_clock") + fault
        meter, true_wh, step_wh, over_wh = run(seed, *quirks)
        assert meter.is_guess and meter.energy_wh <= true_wh and not over_wh, (seed, quirks)
        near += meter.energy_wh >= true_wh - 3 * step_wh
    # Unannounced and in a charge's first Wh, a reset looks like a change to counting from the start.
    assert near >= len(SEEDS) * (0.98 if fault == ["reset"] else 1)


def test_any_numbers_at_all_give_an_energy_that_a_car_could_take():
    for seed in SEEDS:
        random = Random(seed)
        values = [
            random.choice([0, 1, 10**3, 10**4, 10**5, 10**6, 10**12]) * random.randint(0, 9)
            for _ in range(12)
        ]
        meter = Meter.starting(random.choice([None, values[0]]), 0)
        for count, value in enumerate(values, 1):
            meter.may_have_reset |= random.random() < 0.1
            before_wh = meter.energy_wh
            meter.read(Sample(value, random.choice([None, count]), random.random() < 0.1), count, LIMITS)
            assert 0 <= meter.energy_wh <= before_wh + 2 * LIMITS.battery_wh
