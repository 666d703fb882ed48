"""Nothing waits for ever."""

import pytest

from tests.desk import Desk

DAY_S = 86_400


@pytest.fixture
def desk():
    return Desk(station={"ports": 1})


@pytest.mark.parametrize("give_up_s", [None, 7200])
@pytest.mark.parametrize("departs", [True, False])
def test_a_charger_that_hangs_is_billed_after_the_time_to_give_up(give_up_s, departs):
    desk = Desk(station={"give_up_s": give_up_s} if give_up_s else {})
    desk.arrive("a")
    desk.report(1, "charging", "a", 5)
    if departs:
        desk.send("departure", {"id": "a"})
    for _ in range(9):
        desk.wait((give_up_s or DAY_S) / 10)
        desk.report(1, "charging", "a", 5)
    assert desk.all("receipt") == []
    desk.wait((give_up_s or DAY_S) / 10 + 1)
    outcome = "left" if departs else "interrupted"
    assert desk.receipt("a", "outcome", "energy_kwh", "estimated") == (outcome, 5, True)


def test_a_slow_charge_goes_on_for_as_long_as_its_meter_rises(desk):
    desk.arrive("a")
    for day in range(4):
        desk.report(1, "charging", "a", day)
        desk.wait(DAY_S - 1)
    assert desk.all("receipt") == []


def test_cars_expire_after_an_hour_with_no_working_port_and_cost_only_their_promised_wait():
    pricing = {"fixed_price_per_kwh": 0.5, "wait_penalty_per_minute": 0.4}
    desk = Desk(station={"ports": 1, "parking_places": 10, "changeover_s": 0}, pricing=pricing)
    for car in range(10):
        desk.arrive(str(car))
    desk.report(1, "faulted")
    desk.wait(3599)
    assert desk.all("receipt") == []
    desk.wait(3 * DAY_S)
    # 12 kWh at 60 kW take 12 minutes, and no more than the hour was waited.
    assert [(each["outcome"], each["wait_penalty"]) for each in desk.all("receipt")] == [
        ("expired", pytest.approx(0.4 * min(12 * ahead, 60))) for ahead in range(10)
    ]
    desk.report(1, "available")
    assert desk.arrive("new")["position"] == 0


def test_a_car_expires_behind_one_that_never_unplugs(desk):
    desk.report(1, "occupied")
    promised_s = desk.arrive("a")["wait_s"]
    desk.wait(DAY_S - 1)
    assert desk.waiting() == ["a"]
    desk.wait(2)
    outcome, penalty = desk.receipt("a", "outcome", "wait_penalty")
    per_minute = desk.host.settings.pricing.wait_penalty_per_minute
    assert (outcome, penalty) == ("expired", pytest.approx(promised_s / 60 * per_minute))


def test_silence_outlasts_an_old_retained_available(desk):
    desk.arrive("a")
    desk.report(1, "charging", "a", 5, valid_for_s=60)
    desk.wait(61)
    desk.restart_broker({"port/1/status": {"state": "available", "valid_for_s": 60}})
    desk.wait(400)
    assert desk.receipt("a", "energy_kwh", "estimated") == (5, True)
    assert desk.arrive("b")["reason"] == "no_ports"


@pytest.mark.parametrize("link", ["daemon", "charger"])
def test_a_link_that_flaps_still_yields_a_no_show(desk, link):
    desk.arrive("a")
    for _ in range(10):
        desk.wait(200)
        if link == "daemon":
            desk.host.mqtt.drop()
            desk.wait(1)
            desk.host.connect()
        else:
            desk.report(1, "offline")
            desk.report(1, "available")
    assert desk.receipt("a", "outcome") == ("no_show",)


def test_several_no_shows_in_a_row_at_a_port_raise_an_alert(desk):
    totals = desk.host.engine.station.state.totals
    for car in "abcdef":
        desk.arrive(car)
    desk.wait(601)
    desk.report(1, "available", "c", 1)
    desk.wait(601)
    assert (totals.outcomes["no_show"], totals.troubles) == (4, {})
    desk.wait(300)
    assert totals.troubles == {"no_shows": 1}


@pytest.mark.parametrize(("state", "outcome"), [("faulted", "expired"), ("occupied", "no_show")])
def test_a_day_without_the_daemon_costs_only_the_promised_wait(desk, state, outcome):
    desk.report(1, "occupied")
    promised_s = desk.arrive("a")["wait_s"]
    desk.report(1, state)
    desk.restart(down_s=80_000)
    desk.report(1, "available")
    desk.wait(400)
    penalty = promised_s / 60 * desk.host.settings.pricing.wait_penalty_per_minute
    assert desk.receipt("a", "outcome", "wait_penalty") == (outcome, pytest.approx(penalty))


def test_a_hung_charger_that_keeps_rebooting_is_given_up(desk):
    desk.arrive("a")
    for _ in range(7):
        for status in [("charging", "a", 0), ("charging", "a", 3), ("offline",)]:
            desk.report(1, *status)
        desk.wait(20_000)
    assert desk.receipt("a", "energy_kwh") == (3,)
