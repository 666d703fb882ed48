"""A Start holds only while the car at the port must still be the driver's own."""

import pytest

from tests.desk import Desk


def holds(desk, port=1):
    return desk.last(f"port/{port}/assignment").get("hold", False)


def started(is_plugged_in=True, **station):
    desk = Desk(station={"ports": 1} | station)
    desk.arrive("a", 20, confirm=True, account="anna")
    if is_plugged_in:
        desk.report(1, "occupied")
    desk.send("start", {"id": "a", "port": 1})
    assert not holds(desk)
    return desk


def charging(**station):
    desk = started(**station)
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(180)
    desk.report(1, "charging", "a", 3, leg=1)
    return desk


def cut_the_power(desk, hours=5):
    """The board has no clock battery, and wakes at its last saved time."""
    desk.host.engine.heartbeat()
    desk.host.kill()
    desk.wait(3600 * hours)
    desk.host.clock.reboot()
    desk.host.clock.error_s -= 3600 * hours
    desk.restart(1)
    desk.wait(1)


def billed_kwh(desk):
    desk.wait(1000)
    return desk.receipt("a", "energy_kwh")[0]


def test_a_start_at_an_empty_port_lapses_and_a_stranger_s_charge_is_not_billed():
    desk = started(is_plugged_in=False)
    desk.wait(30)
    assert holds(desk)
    desk.wait(15)
    desk.report(1, "occupied")
    desk.report(1, "charging", "a", 0, leg=1)
    assert desk.assigned(1) is None
    desk.report(1, "finished", "a", 7, leg=1)
    desk.report(1, "available")
    assert billed_kwh(desk) == 0
    assert desk.host.engine.station.state.totals.troubles["unassigned_charging"]


def test_a_driver_who_was_too_early_plugs_in_and_presses_again():
    desk = started(is_plugged_in=False)
    desk.wait(40)
    desk.report(1, "occupied")
    desk.send("start", {"id": "a"})
    desk.wait(100)
    assert not holds(desk)
    desk.report(1, "finished", "a", 7, leg=1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (7, False)


@pytest.mark.parametrize(("after_s", "estimated"), [(10, False), (45, True)])
def test_a_charger_that_never_says_occupied_goes_on_working(after_s, estimated):
    desk = started(is_plugged_in=False)
    desk.wait(after_s)
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(600)
    assert not holds(desk)
    desk.report(1, "available", "a", 7, leg=1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (7, estimated)


def test_a_start_that_the_broker_held_does_not_open_an_empty_port():
    desk = Desk(station={"ports": 1})
    desk.arrive("a", confirm=True)
    desk.host.kill()
    desk.send("start", {"id": "a"})
    desk.restart(120)
    assert holds(desk)


def test_a_car_that_names_the_port_takes_it_from_a_start_with_no_car():
    desk = started(is_plugged_in=False)
    desk.wait(5)
    desk.report(1, "occupied")
    desk.arrive("b", port=1)
    assert desk.waiting()[0] == "a" and desk.assigned(1) != "a"


@pytest.mark.parametrize("says", [["faulted", "occupied"], ["offline", "occupied"], ["occupied"]], ids=str)
@pytest.mark.parametrize(("within_s", "is_held"), [(600, True), (86_400, True), ("always", False)])
def test_after_a_reboot_a_new_start_is_needed_unless_always(says, within_s, is_held):
    desk = charging(resume_within_s=within_s)
    cut_the_power(desk)
    for state in says:
        desk.report(1, state)
    assert (desk.assigned(1), holds(desk)) == ("a", is_held)


def test_a_charger_that_runs_the_old_leg_for_the_next_car_is_refused():
    desk = charging()
    cut_the_power(desk)
    desk.report(1, "occupied")
    for state, energy_kwh in (("charging", 0), ("charging", 5), ("finished", 9), ("finished", 9)):
        desk.report(1, state, "a", energy_kwh, leg=1)
    desk.report(1, "available")
    assert billed_kwh(desk) == 3


def test_a_charge_that_outlives_a_reboot_of_the_board_is_billed_whole():
    desk = charging()
    cut_the_power(desk, 0.1)
    desk.report(1, "charging", "a", 9, leg=1)
    desk.wait(180)
    desk.report(1, "finished", "a", 12, leg=1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (12, False)


def test_a_charge_that_begins_while_only_the_daemon_is_away_is_billed():
    desk = started()
    desk.host.kill()
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(3600)
    desk.report(1, "finished", "a", 20, leg=1)
    desk.restart(1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (20, False)


@pytest.mark.parametrize(
    ("within_s", "fault_s", "is_held"), [(600, 500, False), (120, 121, True), (3600, 3000, False)]
)
def test_a_charge_goes_on_after_a_short_fault_and_its_receipt_says_so(within_s, fault_s, is_held):
    desk = charging(resume_within_s=within_s)
    desk.report(1, "faulted", "a", 3, leg=1)
    desk.wait(fault_s)
    desk.report(1, "occupied")
    assert holds(desk) == is_held
    if is_held:
        desk.send("start", {"id": "a"})
    desk.report(1, "charging", "a", 0, leg=2)
    desk.report(1, "finished", "a", 5, leg=2)
    receipt = desk.last("receipt")
    assert (receipt["energy_kwh"], receipt["estimated"]) == (8, not is_held)
    assert is_held or "whether the car had changed" in receipt["estimated_because"][0]


def test_the_time_for_which_a_charger_hung_counts_as_out_of_sight():
    desk = charging()
    for _ in range(15):
        desk.wait(120)
        desk.report(1, "charging", "a", 3, leg=1)
    desk.report(1, "offline")
    desk.report(1, "occupied")
    assert holds(desk)


def test_a_leg_that_began_again_before_the_daemon_was_back_is_refused():
    desk = charging()
    cut_the_power(desk)
    for energy_kwh in (1, 2, 6):
        desk.report(1, "charging", "a", energy_kwh, leg=1)
    desk.report(1, "available", "a", 7, leg=1)
    assert billed_kwh(desk) == 3


@pytest.mark.parametrize("trouble", ["offline", "faulted"])
def test_a_charger_that_reads_its_meter_seldom_goes_on_after_a_moment_s_trouble(trouble):
    desk = started()
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(700)
    desk.report(1, trouble)
    desk.wait(5)
    desk.report(1, "charging", "a", 0, leg=1)
    desk.wait(300)
    desk.report(1, "finished", "a", 17, leg=1)
    assert desk.receipt("a", "energy_kwh", "estimated") == (17, trouble == "faulted")


def test_a_start_at_an_empty_port_does_not_outlast_the_port_s_link():
    desk = started(is_plugged_in=False)
    desk.report(1, "offline")
    desk.wait(105)
    desk.report(1, "charging", "a", 1, leg=1)
    desk.report(1, "available", "a", 4, leg=1)
    assert billed_kwh(desk) == 0


@pytest.mark.parametrize("is_held_by_the_broker", [False, True])
def test_a_start_in_the_last_moment_before_a_power_cut_lapses(is_held_by_the_broker):
    desk = Desk(station={"ports": 1})
    desk.arrive("a", confirm=True)
    desk.report(1, "occupied")
    desk.wait(10)
    if is_held_by_the_broker:
        desk.host.kill()
    desk.send("start", {"id": "a"})
    cut_the_power(desk)
    assert holds(desk)


def test_a_fault_that_is_reported_after_a_reboot_does_not_revive_the_start():
    desk = charging()
    cut_the_power(desk)
    desk.wait(120)
    desk.report(1, "faulted")
    desk.report(1, "occupied")
    assert holds(desk)
