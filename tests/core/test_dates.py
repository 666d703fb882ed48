"""A past month never changes, whatever the board's clock shows."""

import pytest

from stationd.web.metrics import Metrics
from stationd.web.status import health
from tests.desk import START, Desk, unix_s

DAY_S = 86_400


def sell(desk, visit_id):
    """Gives the day of the receipt."""
    desk.arrive(visit_id)
    desk.report(1, "finished", visit_id, 12)
    desk.report(1, "available")
    arrived_at, closed_at = desk.receipt(visit_id, "arrived_at", "closed_at")
    assert arrived_at == closed_at
    return closed_at[:10]


def reboot(desk, error_s):
    desk.host.kill()
    desk.host.clock.reboot()
    desk.host.clock.error_s = error_s
    desk.restart(10)


def is_alerted(desk):
    is_problem = any("the clock shows" in each for each in health(desk.host.engine).problems)
    gauge = f'stationd_clock_ok{{station="test"}} {float(not is_problem)}'
    assert gauge in Metrics(desk.host.engine).text().decode()
    return is_problem


@pytest.mark.parametrize("error_s", [-10 * DAY_S, -400 * DAY_S, -unix_s(START)])
def test_a_board_that_wakes_in_the_past_books_in_the_present_month(error_s, caplog):
    desk = Desk()
    assert not is_alerted(desk)
    reboot(desk, error_s)
    assert sell(desk, "a") == "2026-06-01" and is_alerted(desk) and "seems wrong" in caplog.text
    desk.send("command", {"command_id": "1", "command": "adjust", "id": "a", "energy_kwh": 3, "reason": "-"})
    assert desk.last("adjustment")["booked_at"].startswith("2026-06-01")
    desk.wait(2 * DAY_S)
    reboot(desk, error_s)
    assert sell(desk, "b") == "2026-06-03"
    reboot(desk, 0)
    assert sell(desk, "c") == "2026-06-03" and not is_alerted(desk)


def test_the_month_is_the_station_s_own():
    desk = Desk("2026-05-31T21:30:00+00:00", station={"timezone": "Europe/Helsinki"})
    reboot(desk, -3600)
    desk.arrive("a")
    desk.report(1, "finished", "a", 12)
    assert desk.receipt("a", "closed_at")[0].startswith("2026-05-31T21:30")


def test_a_clock_that_is_corrected_within_the_month_is_believed():
    desk = Desk("2026-06-20T10:00:00+00:00")
    desk.host.clock.error_s = -2 * DAY_S
    assert sell(desk, "a") == "2026-06-18" and not is_alerted(desk)


@pytest.mark.parametrize("error_s", [60 * DAY_S, 3650 * DAY_S])
def test_a_jump_ahead_that_is_undone_does_not_hold_the_books_in_the_future(error_s):
    desk = Desk()
    desk.host.clock.error_s = error_s
    sell(desk, "a")
    desk.host.clock.error_s = 0
    assert sell(desk, "b") == "2026-06-01" and not is_alerted(desk)


def test_the_operator_can_accept_a_clock_that_was_ahead_from_the_start():
    desk = Desk("2027-06-01T10:00:00+00:00")
    desk.host.clock.error_s = -365 * DAY_S
    assert sell(desk, "a") == "2027-06-01"
    desk.send("command", {"command_id": "1", "command": "accept_clock"})
    assert sell(desk, "b") == "2026-06-01" and not is_alerted(desk)
    desk.host.clock.error_s = -unix_s("2027-06-01T10:00:00+00:00")
    desk.send("command", {"command_id": "2", "command": "accept_clock"})
    assert [each["result"] for each in desk.all("command_result")] == ["done", "refused"]


@pytest.mark.parametrize("error_s", [3 * DAY_S, 25 * DAY_S, 400 * DAY_S])
def test_a_board_that_wakes_ahead_and_is_soon_corrected_books_by_its_clock(error_s):
    desk = Desk("2026-06-28T10:00:00+00:00")
    reboot(desk, error_s)
    desk.wait(30)
    desk.host.clock.error_s = -3
    assert sell(desk, "a") == "2026-06-28" and not is_alerted(desk)


def test_small_steps_do_not_hide_that_a_jump_was_undone():
    desk = Desk()
    for number, error_s in enumerate([3, 400 * DAY_S, 400 * DAY_S + 5, 0]):
        desk.host.clock.error_s = error_s
        day = sell(desk, f"car-{number}")
    assert day == "2026-06-01"


@pytest.mark.parametrize("wakes_again", [False, True], ids=["the clock steps back", "a second power cut"])
def test_a_month_is_past_once_the_next_has_a_sale(wakes_again):
    desk = Desk("2026-05-31T10:00:00+00:00")
    sell(desk, "may")
    desk.host.kill()
    desk.wait(3 * DAY_S)
    reboot(desk, -3 * DAY_S * wakes_again)
    desk.host.clock.error_s = 0
    assert sell(desk, "june") == "2026-06-03"
    desk.wait(1200)
    if wakes_again:
        reboot(desk, -3 * DAY_S - 1200)
    else:
        desk.host.clock.error_s = -10 * DAY_S
    assert sell(desk, "later") == "2026-06-03" and is_alerted(desk)
