"""Circuits and phases. One ampere on three phases is 0.69 kW."""

from random import Random

import pytest

from sim_harness.bench.circuits import slow_cars, sockets_with
from sim_harness.world.wired_site import WiredSite
from stationd.core.power.evenly import STEP_W, Bounds, even_shares
from stationd.core.power.room import Room
from stationd.errors import SettingsError
from stationd.web.metrics import Metrics
from tests.core.test_power import Site
from tests.support import make_settings

LINES = ["L1", "L2", "L3"]
ROTATED = {port: {"max_power_kw": 22, "phases": LINES[port - 1 :] + LINES[: port - 1]} for port in (1, 2, 3)}
UNNAMED = {port: {"max_power_kw": 22} for port in (1, 2, 3)}


class Wired(Site):
    def __init__(self, ports=3, max_power_kw=None, **station):
        super().__init__(ports, max_power_kw, **station)

    def amps(self, *ports):
        return [self.last(f"port/{port}/assignment").get("max_amps") for port in ports]

    def draw(self, port, phases):
        order = self.last(f"port/{port}/assignment")
        amps = order.get("max_amps", order["power_kw"] / 0.69)
        power = {"limit_kw": order["power_kw"], "power_kw": 0.23 * amps * phases}
        self.report(port, "charging", order["id"], 0, amps=[amps * (n < phases) for n in range(3)], **power)

    def cars_on(self, *phases):
        for number in range(len(phases)):
            self.arrive(f"car-{number}", 90)
        for _ in range(6):
            for port, count in enumerate(phases, 1):
                self.draw(port, count)
        return self


def posts(max_amps, ports=3):
    return {"posts": {"ports": list(range(1, ports + 1)), "max_amps": max_amps}}


def test_sockets_share_their_feed_in_whole_amperes():
    site = Wired(4, circuits=posts(63, 4)).cars(4)
    assert sorted(site.amps(1, 2, 3, 4)) == [15, 16, 16, 16]
    assert sorted(site.granted(1, 2, 3, 4)) == [10.35, 11.04, 11.04, 11.04]


def test_circuits_lie_inside_one_another_and_leave_other_ports_alone():
    circuits = {
        "hall": {"ports": [1, 2, 3], "max_power_kw": 100},
        "unit": {"ports": [1, 2], "max_power_kw": 40},
    }
    site = Wired(4, circuits=circuits, equipment={port: {"max_power_kw": 150} for port in range(1, 5)}).cars(
        4
    )
    assert site.granted(1, 2, 3, 4) == [20, 20, 60, 150] and site.amps(1) == [None]
    site.limit(100)
    assert site.settle(999, 999, 999, 999) == [20, 20, 30, 30]


def test_a_port_is_raised_only_once_its_neighbour_in_the_circuit_has_confirmed():
    site = Wired(circuits=posts(32, 2), equipment=UNNAMED).cars(1)
    site.arrive("b")
    site.arrive("c")
    assert (site.amps(1, 2), site.granted(3)) == ([16, 0], [22])
    site.confirm(1)
    assert site.amps(1, 2) == [16, 16]


@pytest.mark.parametrize("max_amps", [16, 32])
def test_three_cars_on_three_known_phases_each_get_the_full_current(max_amps):
    site = Wired(circuits=posts(max_amps), equipment=ROTATED)
    site.cars_on(1, 1, 1).cars_on()
    assert site.amps(1, 2, 3) == [max_amps] * 3 and max(site.granted(1, 2, 3)) <= 22
    assert (
        'stationd_circuit_use_ratio{circuit="posts",station="test"} 1.0'
        in Metrics(site.host.engine).text().decode()
    )


def test_without_named_phases_such_cars_count_on_the_same():
    assert sum(Wired(circuits=posts(32), equipment=UNNAMED).cars_on(1, 1, 1).amps(1, 2, 3)) == 32


def test_a_car_on_an_unknown_phase_counts_on_each_known_one():
    site = Wired(circuits=posts(32), equipment=ROTATED | {3: UNNAMED[3]}).cars_on(1, 1, 1)
    assert site.amps(1, 2, 3) == [16, 16, 16]


def test_a_low_power_never_shows_fewer_phases():
    site = Wired(circuits=posts(32), equipment=ROTATED).cars(3)
    for _ in range(20):
        for port in (1, 2, 3):
            site.confirm(port, site.granted(port)[0] / 3)
        site.wait(15)
    assert sum(site.amps(1, 2, 3)) <= 32


def test_a_car_that_takes_up_more_phases_is_cut_at_that_sample():
    site = Wired(circuits=posts(32), equipment=ROTATED).cars_on(1, 1, 1)
    site.draw(1, 3)
    assert site.amps(1, 2, 3) == [16, 16, 16]


def test_the_next_car_is_taken_to_use_all_phases():
    site = Wired(circuits=posts(32), equipment=ROTATED).cars_on(1, 1, 1)
    site.report(1, "available", "car-0", 1)
    site.arrive("next")
    assert site.amps(1, 2, 3) == [0, 16, 16]


def test_a_one_phase_port_has_its_whole_rating():
    equipment = {
        port: {"max_power_kw": 7.4, "phases": [line]} for port, line in enumerate(["L1", "L1", "L2"], 1)
    }
    site = Wired(circuits=posts(40), equipment=equipment).cars(3)
    assert (site.amps(1, 2, 3), site.granted(1, 2, 3)) == ([20, 20, 32], [4.6, 4.6, 7.36])


def test_what_a_one_phase_car_cannot_use_of_a_limit_in_kw_goes_to_the_others():
    site = Wired(max_power_kw=35, equipment=UNNAMED).cars_on(1, 3, 3)
    site.wait(130)
    for port, phases in [(1, 1), (2, 3), (3, 3)] * 3:
        site.draw(port, phases)
    assert site.granted(1, 2, 3) == [15, 15, 15] and site.amps(1, 2) == [21.7, None]


def test_promises_count_on_the_circuit():
    site = Wired(2, circuits={"unit": {"ports": [1, 2], "max_power_kw": 60}}, changeover_s=0)
    site.arrive("a", 30)
    site.arrive("b", 30)
    assert site.arrive("c")["wait_s"] == pytest.approx(3600, rel=0.05)


def test_a_reload_can_bring_a_circuit_in_and_a_restart_keeps_the_phases():
    site = Wired(max_power_kw=66, equipment=ROTATED).cars(3)
    site.reload(station=site.station | {"circuits": posts(30)})
    assert site.amps(1, 2, 3) == [10, 10, 10]
    for port in (1, 2, 3) * 4:
        site.draw(port, 1)
    site.restart()
    assert site.amps(1, 2, 3) == [30, 30, 30]


@pytest.mark.parametrize("amps", ["lots", [], [1, 2, 3, 4], [None], [-16, 0, 0], {"L1": 16}])
def test_currents_that_make_no_sense_do_not_cost_the_reading(amps):
    site = Wired(circuits=posts(32)).cars(1)
    site.report(1, "finished", "car-1", 7, amps=amps)
    assert site.receipt("car-1", "energy_kwh") == (7,)


@pytest.mark.parametrize(
    ("station", "words"),
    [
        (
            {"circuits": {"a": {"ports": [1, 9], "max_amps": 32}}},
            "a.ports names port 9, but station.ports is 3",
        ),
        ({"circuits": {"a": {"ports": [1, 1], "max_amps": 32}}}, "port 1 twice"),
        ({"circuits": {"a": {"ports": [1]}}}, "needs one of them"),
        ({"circuits": posts(5)}, "6 to 100000"),
        (
            {"circuits": posts(32, 2) | {"b": {"ports": [2, 3], "max_amps": 16}}},
            "shares port 2 with the circuit",
        ),
        (
            {"circuits": posts(10), "equipment": {1: {"min_power_kw": 7}}},
            r"above station.circuits.posts.max_amps \(10",
        ),
        ({"circuits": posts(32), "equipment": {1: {"max_power_kw": 3.7}}}, r"phases: \[L1\]"),
        ({"equipment": {1: {"phases": ["L1", "L1"]}}}, "once"),
        ({"equipment": {1: {"phases": ["L4"]}}}, "L1 or L2 or L3"),
        ({"grid": {"max_power_kw": 20, "fallback_kw": 21}}, "above the connection's 20 kW"),
        ({"grid": {"max_power_kw": 20, "topic": "meter"}}, "W or kW"),
        ({"grid": {"max_power_kw": 20, "topic": "stationd/test/plan", "unit": "w"}}, "own topics"),
    ],
)
def test_wiring_that_cannot_work_is_refused_by_name(station, words):
    with pytest.raises(SettingsError, match=words):
        make_settings(station={"ports": 3} | station)


def test_even_shares_are_within_every_limit_and_no_car_could_gain_but_from_a_poorer_one():
    random = Random(2)
    for _ in range(300):
        limits_w = {name: 100 * random.randint(260, 900) for name in "abcd"}
        ports = [
            Bounds(
                tuple((name, random.choice([2, 6])) for name in random.sample("abcd", random.randint(1, 3))),
                low_w := random.choice([100, 4200]),
                low_w + 100 * random.randint(0, 500),
            )
            for _ in range(random.randint(1, 6))
        ]
        shares = list(zip(ports, even_shares(Room.under(limits_w), ports), strict=True))
        left_w = {
            n: w - sum(dict(each.load).get(n, 0) * s / 6 for each, s in shares) for n, w in limits_w.items()
        }
        assert min(left_w.values()) > -1e-6 and all(each.low_w <= s <= each.high_w for each, s in shares)
        for port, share_w in (each for each in shares if each[1] < each[0].high_w):
            assert any(
                left_w[name] < STEP_W * len(ports)
                and all(
                    s <= max(share_w + STEP_W * len(ports), each.low_w)
                    for each, s in shares
                    if name in dict(each.load)
                )
                for name, _ in port.load
            )


@pytest.mark.parametrize("one_phase", [0, 2])
def test_slow_cars_use_nine_tenths_of_a_feed_and_never_more_than_all(one_phase):
    site = WiredSite(sockets_with(circuits=posts(63, 4)), slow_cars(Random(1), one_phase))
    site.run(1500)
    fullest = [max(each.ports_amps) for each in site.seconds]
    assert max(fullest) <= 63 and sum(fullest[600:]) / 900 >= 0.9 * 63 and not site.alerts


@pytest.mark.parametrize(("resumes_s", "troubles"), [(200, {}), (3000, {"no_power": 1})])
def test_a_car_that_does_not_go_on_after_a_pause_is_alerted_once(resumes_s, troubles):
    site = Site(ports=1).cars(1)
    site.limit(0)
    site.confirm(1)
    site.wait(600)
    site.limit(None)
    for elapsed_s in range(0, 3600, 10):
        site.confirm(1, 50 * (elapsed_s >= resumes_s))
        site.wait(10)
        assert elapsed_s != 290 or site.troubles == troubles
    assert site.troubles == troubles


def test_a_full_car_is_not_alerted_after_a_pause():
    site = Site(ports=1).cars(1)
    for limit_kw in (None, 0, None):
        site.limit(limit_kw)
        for _ in range(40):
            site.confirm(1, 0)
            site.wait(10)
    assert site.troubles == {}


def test_currents_that_cannot_make_up_the_power_show_no_phases():
    site = Wired(circuits=posts(32), equipment=ROTATED).cars(3)
    for port in (1, 2, 3) * 4:
        (power_kw,) = site.granted(port)
        site.report(
            port,
            "charging",
            site.assigned(port),
            0,
            limit_kw=power_kw,
            power_kw=power_kw,
            amps=site.amps(port),
        )
    assert sum(site.amps(1, 2, 3)) == 32


def test_a_car_that_fills_up_under_a_low_limit_was_not_paused():
    site = Site(ports=1).cars(1)
    for limit_kw, takes_kw in [(4, 3), (4, 0), (None, 0)]:
        site.limit(limit_kw)
        for _ in range(40):
            site.confirm(1, takes_kw)
            site.wait(10)
    assert site.troubles == {}
