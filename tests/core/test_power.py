"""One grid connection, shared."""

from random import Random

import pytest

from stationd.core.power.share import Share
from tests.desk import Desk


class Site(Desk):
    """Its chargers speak only when a test makes them."""

    def __init__(self, ports=3, max_power_kw=120, **station):
        self.station = {"ports": ports, "max_power_kw": max_power_kw, "port_power_kw": 100} | station
        super().__init__(station=self.station)
        self.wait(5)

    def granted(self, *ports):
        return [self.last(f"port/{port}/assignment").get("power_kw") for port in ports]

    def confirm(self, port, takes_kw=1000, limit_kw=None):
        limit_kw = self.granted(port)[0] if limit_kw is None else limit_kw
        self.report(
            port, "charging", self.assigned(port), 0, limit_kw=limit_kw, power_kw=min(takes_kw, limit_kw)
        )

    def settle(self, *takes_kw):
        """Each charger in turn confirms, until nothing changes."""
        ports, before = range(1, len(takes_kw) + 1), None
        while before != (before := self.granted(*ports)):
            for port, kw in zip(ports, takes_kw, strict=True):
                self.confirm(port, kw)
        return before

    def cars(self, count):
        for number in range(1, count + 1):
            self.arrive(f"car-{number}", 90)
            self.settle(*[1000] * number)
        return self

    def limit(self, limit_kw, retain=False, **fields):
        self.send("power_limit", {"limit_kw": limit_kw, **fields}, retain)

    @property
    def troubles(self):
        return self.host.engine.station.state.totals.troubles


def test_without_a_limit_no_assignment_names_a_power_and_the_topic_says_what_it_needs():
    desk = Desk()
    desk.arrive("a")
    desk.send("power_limit", {"limit_kw": 10})
    assert "power_kw" not in desk.last("port/1/assignment")
    assert "station.max_power_kw" in desk.last("error")["error"]


def test_a_port_is_raised_only_once_the_other_has_confirmed():
    site = Site().cars(1)
    site.arrive("b")
    assert site.granted(1, 2) == [60, 0]
    site.confirm(1, limit_kw=120)
    assert site.granted(1, 2) == [60, 0]
    site.confirm(1)
    assert site.granted(1, 2) == [60, 60]
    site.confirm(2)
    site.report(2, "finished", "b", 12)
    assert site.granted(1, 2) == [120, None]


def test_an_old_confirmation_of_the_same_figure_frees_nothing():
    site = Site().cars(2)
    site.report(2, "available", "car-2", 1)
    site.arrive("c")  # port 1 has been told 60, 120 and 60
    site.confirm(1, limit_kw=60)
    assert site.granted(1, 2) == [60, 0]
    site.confirm(1, limit_kw=120)
    site.confirm(1, limit_kw=60)
    assert site.granted(1, 2) == [60, 60]


def test_a_charger_may_round_down_or_have_less_to_give():
    site = Site()
    site.arrive("a")
    site.confirm(1, limit_kw=50)
    site.arrive("b")
    site.confirm(1, limit_kw=50)
    assert site.granted(1, 2) == [60, 60]
    site.arrive("c")
    site.confirm(1, limit_kw=39.33)
    site.confirm(2, limit_kw=39.33)
    assert site.granted(1, 2, 3) == [40, 40, 40]


def test_an_offline_port_keeps_what_it_might_draw_through_a_restart():
    site = Site().cars(2)
    site.report(1, "offline")
    site.restart()
    site.arrive("c")
    site.confirm(2)
    assert site.granted(1, 2, 3) == [40, 30, 30]
    site.confirm(1)
    assert site.granted(1, 2, 3) == [40, 40, 40]


def test_a_dead_port_gives_its_power_back_once_the_operator_has_written_it_off():
    site = Site().cars(2)
    site.report(2, "offline")
    site.send("command", {"command_id": "1", "command": "close", "id": "car-2"})
    site.wait(3600)
    assert site.granted(1) == [60]
    site.send("command", {"command_id": "2", "command": "port", "port": 2, "in_service": False})
    assert site.granted(1) == [120]


def test_a_port_that_does_not_confirm_is_alerted_and_the_waiting_car_is_no_no_show():
    site = Site().cars(1)
    site.arrive("b")
    site.wait(1000)
    assert (site.granted(1, 2), site.troubles, site.all("receipt")) == ([60, 0], {"limit_unconfirmed": 1}, [])
    site.confirm(1)
    site.wait(299)
    assert not site.all("receipt")
    site.wait(2)
    assert site.receipt("b", "outcome") == ("no_show",)


def test_a_charger_that_ignores_its_limit_is_alerted_and_the_others_make_room():
    site = Site().cars(2)
    for granted_kw, troubles in ((60, {}), (20, {}), (20, {"limit_ignored": 1})):
        site.report(1, "charging", "car-1", 0.1, limit_kw=60, power_kw=100)  # at first, it may be following
        site.confirm(2)
        assert (site.granted(2), site.troubles) == ([granted_kw], troubles)
        site.wait(60)


def test_a_stranger_is_counted():
    site = Site().cars(1)
    site.report(3, "charging", "stranger", 0, power_kw=50)
    assert site.granted(1) == [70]
    site.confirm(1)
    site.report(3, "available")
    assert site.granted(1) == [120]


def test_what_a_car_cannot_take_goes_to_the_others_and_comes_back():
    site = Site().cars(2)
    site.confirm(1, 20)
    site.wait(11)
    slow_kw, fast_kw = site.settle(20, 1000)
    assert 20 < slow_kw < 22 and slow_kw + fast_kw == 120
    assert site.settle(1000, 1000) == [60, 60]


def test_a_car_on_one_phase_of_three_is_not_cut_again_and_again():
    site = Site(max_power_kw=44).cars(2)
    for _ in range(20):
        site.confirm(1, site.granted(1)[0] / 3)
        site.confirm(2)
        site.wait(15)
    assert site.granted(1, 2) == [22, 22]


def test_a_wavering_draw_and_a_wavering_limit_change_little():
    site, random = Site().cars(2), Random(1)
    for _ in range(180):
        site.limit(100 + random.uniform(-3, 3), valid_for_s=60)
        site.confirm(1, 30 * random.uniform(0.96, 1.04))
        site.confirm(2)
        site.wait(5)
    assert len(site.all("port/1/assignment")) + len(site.all("port/2/assignment")) < 60
    assert sum(site.granted(1, 2)) > 94


def test_below_the_minimum_the_later_car_waits():
    site = Site(max_power_kw=11, equipment={port: {"min_power_kw": 4.2} for port in (1, 2, 3)}).cars(3)
    assert site.granted(1, 2, 3) == [5.5, 5.5, 0]
    site.limit(8)
    assert site.settle(99, 99, 99) == [8, 0, 0]
    site.report(1, "finished", "car-1", 1)
    assert site.granted(2, 3) == [8, 0]


@pytest.mark.parametrize(("after", "then_kw"), [("lift", 120), ("hold", 45), (20, 20)])
def test_the_operator_chooses_what_holds_when_a_limit_expires(after, then_kw):
    site = Site(after_power_limit=after).cars(1)
    site.limit(45, retain=True, valid_for_s=60)
    assert site.settle(999) == [45]
    site.wait(20)
    site.restart()  # the retained copy does not renew it
    site.wait(35)
    assert site.granted(1) == [45]
    site.wait(6)
    assert site.granted(1) == [then_kw]


def test_the_lowest_source_wins_and_none_raises_the_settings_limit():
    site = Site().cars(1)
    site.limit(30, source="grid")
    site.limit(500, source="building")
    assert site.settle(999) == [30]
    site.limit(None, source="grid")
    assert site.granted(1) == [120]


def test_a_reload_can_bring_the_limit_in_and_take_it_away():
    site = Site(max_power_kw=None)
    for port, name in enumerate("ab", 1):
        site.arrive(name)
        site.report(port, "charging", name, 0)
    site.reload(station=site.station | {"max_power_kw": 80})
    assert site.granted(1, 2) == [40, 40]
    site.reload(station=site.station)
    assert site.granted(1, 2) == [None, None]


def test_a_figure_that_is_no_power_does_not_cost_the_reading():
    site = Site().cars(1)
    site.report(1, "finished", "car-1", 7, limit_kw="lots", power_kw=-500)
    assert site.receipt("car-1", "energy_kwh") == (7,)


def test_one_more_car_at_a_large_site_disturbs_few():
    site = Site(ports=101, max_power_kw=1000, parking_places=200)
    for number in range(100):
        site.arrive(str(number))
    site.wait(1)
    assert site.granted(*range(1, 101)) == [10] * 100
    site.arrive("last")
    site.wait(1)
    assert 10 <= sum(each < 10 for each in site.granted(*range(1, 101))) <= 50


def test_plans_and_promises_count_on_the_shared_power():
    site = Site(ports=2, max_power_kw=60, changeover_s=0)
    assert 28 <= site.host.engine.station.plan_request.problem.port_power_kw <= 30
    site.arrive("a", 30)
    site.arrive("b", 30)
    assert site.arrive("c")["wait_s"] == pytest.approx(3600, rel=0.05)


def test_a_rounded_limit_that_has_not_moved_does_not_answer_a_small_raise():
    share = Share(13_300, [(13_300, 0), (14_100, 1), (13_300, 2)], limit_w=13_110)
    share.confirm(13_110, is_charging=True)
    assert share.allowed_w == 14_100


def test_the_late_end_of_an_earlier_charge_confirms_nothing():
    site = Site().cars(1)
    site.report(1, "available", "car-1", 1)
    site.arrive("a")
    site.confirm(1)
    site.arrive("b")
    site.report(1, "finished", "car-1", 1, limit_kw=60, power_kw=0)
    assert site.granted(1, 2) == [60, 0]


AC = {port: {"max_power_kw": 11, "min_power_kw": 4.2} for port in range(1, 5)}


def test_what_chargers_round_away_goes_to_some_as_a_whole_ampere():
    site = Site(ports=4, max_power_kw=22, equipment=AC)
    for number in range(4):
        site.arrive(str(number))
    for _ in range(4):
        for port in AC:
            site.confirm(port, limit_kw=round(site.granted(port)[0] // 0.69 * 0.69, 2))
    assert sorted(each // 0.69 for each in site.granted(*AC)) == [7, 8, 8, 8]  # 22 kW are 31.9 A


def test_a_car_that_takes_nothing_gives_way_and_is_offered_power_again():
    site = Site(ports=4, max_power_kw=8, equipment=AC).cars(2)
    assert site.settle(0, 99) == [8, 0]
    site.wait(301)
    assert site.settle(0, 99) == [0, 8]
    site.report(2, "finished", "car-2", 1)
    site.wait(1801)
    assert site.settle(99) == [8]


@pytest.mark.parametrize(("takes_kw", "fees"), [(99, 0), (0, 1)])
def test_only_a_car_that_took_nothing_when_it_could_owes_an_idle_fee_while_paused(takes_kw, fees):
    site = Site(ports=1)
    site.reload(
        station=site.station,
        pricing={"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 0.1, "grace_s": 600}},
    )
    site.arrive("a")
    site.report(1, "charging", "a", 1, limit_kw=120, power_kw=takes_kw)
    site.wait(301)
    site.limit(0)
    site.report(1, "charging", "a", 1, limit_kw=0, power_kw=0)
    site.wait(3000)
    site.report(1, "available", "a", 1)
    assert len(site.all("adjustment")) == fees


def test_a_limit_that_hovers_at_the_minimums_pauses_a_car_once():
    site = Site(max_power_kw=22, ports=4, equipment=AC).cars(3)
    for turn in range(50):
        site.limit(12.4 + 0.8 * (turn % 20 > 1), valid_for_s=60)
        assert site.settle(99, 99, 99)[2] == 0
        site.wait(10)


def test_chargers_that_answer_a_small_grant_with_0_are_given_six_amperes_in_turn():
    site = Site(max_power_kw=11)
    for name in "abc":
        site.arrive(name)
    site.report(1, "occupied", limit_kw=11)
    site.report(1, "occupied", limit_kw=3.6)
    for port in (1, 2, 3):
        site.report(port, "occupied", limit_kw=0)
    site.wait(240)
    assert site.granted(3) == [0] and min(site.granted(1, 2)) >= 4.2


def test_a_site_whose_power_is_all_kept_for_a_dead_port_alerts_and_admits_nobody():
    site = Site()
    site.arrive("a")
    site.report(1, "offline")
    site.wait(601)
    assert (site.troubles, site.arrive("b")["reason"]) == ({"limit_unconfirmed": 1}, "no_ports")


def test_the_safe_default_of_an_offline_port_is_kept_but_not_granted():
    site = Site(ports=2).cars(1)
    site.arrive("b", port=2)
    site.report(2, "offline", limit_kw=60)
    assert site.granted(1, 2) == [60, 0]


def test_a_charger_that_never_speaks_of_a_grant_that_was_taken_back_does_not_keep_it():
    site = Site(ports=2)
    site.arrive("a")
    site.limit(0, valid_for_s=60)
    site.arrive("b")
    site.wait(121)
    assert min(site.granted(1, 2)) > 0


def test_a_resting_car_is_offered_power_at_a_later_cars_cost_and_woken_by_its_meter():
    site = Site(ports=4, max_power_kw=8, equipment=AC).cars(2)
    site.settle(0, 99)
    site.wait(301)
    site.settle(0, 99)
    site.wait(1800)
    assert site.settle(0, 99)[0] >= 4.2
    site.wait(121)
    assert site.granted(1) == [0]
    site.report(1, "charging", "car-1", 0.14, limit_kw=0, power_kw=0)
    assert site.settle(99, 99) == [8, 0]


def test_a_port_that_goes_offline_just_after_a_cut_keeps_what_it_was_drawing():
    site = Site().cars(1)
    site.arrive("b")
    site.report(1, "charging", "car-1", 0, limit_kw=60, power_kw=120)
    site.report(1, "offline")
    site.wait(100)
    assert site.granted(2) == [0]


def test_a_call_that_is_taken_back_keeps_its_power_until_the_charger_is_known_to_be_there():
    site = Site(ports=2)
    site.report(1, "available", valid_for_s=600)
    site.arrive("a")
    site.wait(1)
    site.arrive("b")
    site.send("departure", {"id": "a"})
    site.wait(500)
    assert site.granted(2) == [0]
    site.report(1, "available", valid_for_s=600)
    assert site.granted(2) == [4.2]  # its car has yet to start


def test_a_charger_that_ignores_its_limit_is_not_believed_for_saying_nothing_of_its_draw():
    site = Site().cars(2)
    site.wait(20)
    site.report(1, "charging", "car-1", 0.1, limit_kw=60, power_kw=100)
    site.limit(110)
    site.report(1, "charging", "car-1", 0.1, limit_kw=site.granted(1)[0])
    site.confirm(2)
    site.wait(20)
    assert site.granted(2) == [10]


def test_a_short_limit_moves_no_plan_and_promises_end_with_it():
    site = Site(ports=1, max_power_kw=60, changeover_s=0)
    plans = len(site.all("plan"))
    site.arrive("a", 30)
    for limit_kw in (30, 0):
        site.limit(limit_kw, valid_for_s=5)
        site.wait(8)
    site.limit(0, valid_for_s=30)
    assert site.arrive("b")["wait_s"] == pytest.approx(1800 + 30, rel=0.1)
    assert len(site.all("plan")) == plans


@pytest.mark.parametrize("limit_kw", [0.4, 0])
@pytest.mark.parametrize("tells_power", [True, False])
def test_no_idle_fee_runs_while_the_station_holds_the_power_back(limit_kw, tells_power):
    site = Site(ports=1)
    site.reload(station=site.station, pricing={"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 0.1}})
    site.arrive("a")
    site.report(1, "charging", "a", 1.43, limit_kw=120, power_kw=99)
    site.limit(limit_kw)
    power = {"limit_kw": limit_kw, "power_kw": limit_kw} if tells_power else {}
    for minute in range(121):
        site.report(1, "charging", "a", energy_kwh := round(1.43 + minute * limit_kw / 60, 3), **power)
        site.wait(60)
    site.report(1, "available", "a", energy_kwh)
    assert (site.receipt("a", "energy_kwh"), site.all("adjustment")) == ((energy_kwh,), [])
