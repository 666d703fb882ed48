"""Readings that cannot all be true, and readings that come late."""

import pytest

from tests.desk import Desk


@pytest.fixture
def desk():
    desk = Desk(station={"ports": 1})
    desk.arrive("a")
    desk.report(1, "charging", "a", 0)
    return desk


def troubles(desk):
    return desk.host.engine.station.state.totals.troubles


@pytest.mark.parametrize(
    ("readings", "final", "billed"),
    [
        ([0.895, 0, 0.910], None, (0.91, True)),
        ([0.895, 0], 0.910, (0.91, False)),
        ([8], 0, (8, True)),
        ([8], 3, (8, True)),
        ([4076.1], 12, (12, False)),
        ([], 14.5, (14.5, False)),
        ([3, 65.535, 4], 12, (12, False)),
        ([3, 65.535], 12, (12, False)),
        ([3, 65.535, 4], None, (4, True)),
        ([14], 2, (2, True)),
        ([2, 9], 3, (3, True)),
        ([10, 20, 30, 1], 2, (32, True)),
        ([10, 20, 30, 1, 2], 32, (32, True)),
        ([step / 2 for step in range(1, 41)] + [1, 1.5], 20.5, (20.5, True)),
        ([5, 10, 15, 5, 10, 15], 16, (16, True)),
        ([5, 10, 5, 10, 15], 20, (20, True)),
        ([6, 1, 65.535], 4.6, (4.6, True)),
        ([2, 65.535], None, (2, True)),
        ([2, 65.535, 65.535], None, (2, True)),
        ([2, 60, 61], None, (61, True)),
        ([31], None, (31, True)),
        ([83, 166, 249, 332], 22_000, (22, True)),
        ([4, 3.99, 4, 3.99], 5, (5, False)),
    ],
)
def test_meter_glitches(desk, readings, final, billed):
    for reading in readings:
        desk.report(1, "charging", "a", reading)
    desk.report(1, "finished", "a", final)
    assert desk.receipt("a", "energy_kwh", "estimated") == billed


def test_a_first_reading_that_no_port_could_give_yields_to_the_closing_one():
    desk = Desk(drivers={"battery_kwh": 100})
    desk.arrive("a", energy_kwh=100)
    desk.report(1, "charging", "a", 0)
    desk.wait(60)
    desk.report(1, "charging", "a", 65.535)
    desk.report(1, "finished", "a", 1.1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (1.1, True)


def test_a_brokers_old_copy_of_a_legs_end_is_not_billed_again(desk):
    desk.report(1, "faulted", "a", 3)
    desk.send("port/1/status", {"state": "occupied"})
    desk.send("port/1/status", {"state": "charging", "id": "a", "energy_kwh": 0})
    desk.restart()
    desk.report(1, "finished", "a", 1)
    assert desk.receipt("a", "energy_kwh") == (4,)


def test_a_leg_that_is_run_again_after_its_receipt_is_alerted_once(desk):
    for state, reading in [("finished", 12), ("finished", 12), ("finished", 3.5), ("finished", 3.5)]:
        desk.report(1, state, "a", reading, leg=1)
    assert (desk.receipt("a", "energy_kwh"), troubles(desk)) == ((12,), {"late_energy": 1})


def test_a_charge_that_resumes_has_its_whole_time_for_a_reading(desk):
    desk.report(1, "occupied")
    desk.wait(86_400 - 10)
    desk.report(1, "charging", "a", 0)
    desk.wait(60)
    desk.report(1, "finished", "a", 12)
    assert desk.receipt("a", "energy_kwh", "outcome") == (12, "completed")


@pytest.mark.parametrize("starts_with", [[], [None], [0], [8]])
def test_with_no_leg_a_reading_that_may_count_on_bills_the_less(desk, starts_with):
    desk.report(1, "charging", "a", 8)
    desk.report(1, "faulted")
    desk.report(1, "available")
    for reading in starts_with:
        desk.report(1, "charging", "a", reading)
    desk.report(1, "finished", "a", 8.2)
    assert desk.receipt("a", "energy_kwh", "estimated") == (8.2, True)


def test_with_no_leg_a_meter_that_begins_at_0_is_added(desk):
    desk.report(1, "faulted", "a", 3)
    desk.report(1, "occupied")
    desk.report(1, "charging", "a", 0)
    desk.report(1, "finished", "a", 9)
    assert (desk.receipt("a", "energy_kwh", "estimated"), troubles(desk)) == ((12, False), {"fault": 1})


def test_a_leg_that_is_run_again_is_alerted(desk):
    desk.report(1, "charging", "a", 1)
    desk.report(1, "occupied")
    desk.report(1, "charging", "a", 0)
    desk.report(1, "finished", "a", 12)
    assert (desk.receipt("a", "energy_kwh", "estimated"), troubles(desk)) == (
        (12, True),
        {"unsound_reading": 1},
    )


def test_a_closing_reading_in_wh_is_not_billed(desk):
    desk.report(1, "charging", "a", 21.5)
    desk.report(1, "finished", "a", 22_000)
    assert desk.receipt("a", "amount", "estimated") == (10.75, True)
    assert troubles(desk) == {"unsound_reading": 1}


@pytest.mark.parametrize(
    ("battery_kwh", "reading", "is_sound"),
    [(60, 250, True), (60, 251, False), (300, 600, True), (300, 601, False)],
)
def test_a_sound_reading_is_within_two_batteries_or_250_kwh(battery_kwh, reading, is_sound):
    desk = Desk(drivers={"battery_kwh": battery_kwh})
    desk.arrive("a")
    desk.report(1, "finished", "a", reading)
    assert desk.receipt("a", "energy_kwh", "estimated") == ((reading, False) if is_sound else (0, True))


def test_energy_reported_after_the_receipt_is_alerted(desk):
    desk.report(1, "charging", "a", 5)
    desk.report(1, "available")
    desk.report(1, "finished", "a", 6)
    assert (desk.receipt("a", "energy_kwh"), troubles(desk)) == ((5,), {"late_energy": 1})


@pytest.mark.parametrize("away", ["daemon", "charger", "charger with no will"])
@pytest.mark.parametrize("has_time", [True, False])
def test_readings_after_an_outage_are_costed_at_their_time_or_marked_as_a_guess(desk, away, has_time):
    slots = [
        {"start": "2026-06-01T10:00Z", "end": "2026-06-01T11:00Z", "price": 0.1},
        {"start": "2026-06-01T11:00Z", "end": "2026-06-01T23:00Z", "price": 0.9},
    ]
    desk.send("tariff", {"unit": "EUR/kWh", "slots": slots})
    if away == "daemon":
        desk.host.kill()
    else:
        if away == "charger":
            desk.report(1, "offline")
        desk.wait(8 * 3600)
    desk.report(1, "finished", "a", 12, **{"ts": "2026-06-01T10:12:00Z"} if has_time else {})
    if away == "daemon":
        desk.restart(down_s=8 * 3600)
    cost, estimated = desk.receipt("a", "energy_cost", "estimated")
    assert estimated != has_time
    assert cost == pytest.approx(12 * 0.1 if has_time else 12 * (0.1 + 7 * 0.9) / 8)


@pytest.mark.parametrize("ending", ["available", "faulted"])
def test_a_spike_that_ends_a_large_request_is_not_billed(ending):
    desk = Desk(station={"ports": 1})
    desk.arrive("a", 45)
    desk.report(1, "charging", "a", 3)
    desk.wait(60)
    desk.report(1, "charging", "a", 65.535)
    desk.report(1, ending)
    desk.send("departure", {"id": "a"})
    assert (desk.receipt("a", "energy_kwh", "estimated"), troubles(desk)["unsound_reading"]) == ((3, True), 1)


def test_a_closing_reading_that_the_port_could_not_give_stands_but_is_doubted(desk):
    desk.report(1, "charging", "a", 3)
    desk.wait(60)
    desk.report(1, "finished", "a", 65.535)
    assert (desk.receipt("a", "energy_kwh", "estimated"), troubles(desk)) == (
        (65.535, True),
        {"unsound_reading": 1},
    )


def test_a_long_step_that_the_port_could_give_is_billed(desk):
    desk.wait(40 * 60)
    desk.report(1, "charging", "a", 38)
    desk.report(1, "available")
    assert desk.receipt("a", "energy_kwh") == (38,)


@pytest.mark.parametrize(
    "then", [[0, "faulted", "occupied"], [None, "faulted", "occupied"], [0, 8.1], [7.99]], ids=str
)
def test_with_no_leg_a_meter_counts_on_past_an_empty_leg_or_a_0(desk, then):
    for step in [8, "faulted", "occupied", *then]:
        desk.report(1, step) if isinstance(step, str) else desk.report(1, "charging", "a", step)
    desk.report(1, "finished", "a", 8.2)
    assert desk.receipt("a", "energy_kwh", "estimated") == (pytest.approx(8.2, abs=0.011), True)


def test_a_charger_that_only_flickers_after_a_departure_is_given_up(desk):
    desk.report(1, "charging", "a", 4)
    desk.send("departure", {"id": "a"})
    for _ in range(25):
        desk.wait(3600)
        desk.report(1, "occupied")
        desk.report(1, "charging", "a", 3.99)
        desk.report(1, "charging", "a", 4)
    assert desk.receipt("a", "energy_kwh", "estimated") == (4, True)


def test_a_billed_legs_own_end_is_no_late_energy(desk):
    desk.report(1, "faulted", "a", 8, leg=1)
    desk.report(1, "occupied")
    desk.send("departure", {"id": "a"})
    desk.report(1, "available", "a", 8, leg=1)
    assert (desk.receipt("a", "energy_kwh"), troubles(desk)) == ((8,), {"fault": 1})


def test_a_ports_own_doubt_and_its_signed_readings_reach_the_receipt(desk):
    desk.report(1, "faulted", "a", 3, leg=1, estimated=True, signed_readings=["one", "two"])
    desk.report(1, "occupied", charger={"id": 5})
    desk.restart()
    desk.report(1, "finished", "a", 9, leg=2, signed_readings=["three"])
    assert desk.receipt("a", "estimated", "signed_readings") == (True, ["one", "two", "three"])
