"""Cars with deadlines in the production engine. What a car gets is read from its simulated charger."""

import math
from datetime import datetime

import pytest
from pytest import approx

from stationd.daemon import scheduling
from stationd.errors import SettingsError
from stationd.web.status import status
from tests.desk import Desk, unix_s

EVENING, MORNING, H = "2026-06-01T18:00:00+00:00", "2026-06-02T07:00:00Z", 3600
NIGHT = {"fallback_per_kwh": 0.3, "schedule": {"01:00": 0.1, "05:00": 0.3}}
FEE = {"fixed_price_per_kwh": 0.5, "idle_fee": {"per_minute": 1}}


class Van:
    def __init__(self, name, most_kw, room_kwh):
        self.name, self.most_kw, self.room_kwh, self.got_kwh, self.kw, self.limit_kw = (
            name,
            most_kw,
            room_kwh,
            0,
            0,
            None,
        )
        self.is_started = self.is_done = False
        self.wakes, self.switches = True, 0


class Depot(Desk):
    """Two ports of 10 kW. Their chargers obey at once, and report every 20 s."""

    def __init__(self, start=EVENING, **sections):
        self.vans, self.building_kw = {}, None
        super().__init__(start, **sections)

    @staticmethod
    def settings(**sections):
        station = {"port_power_kw": 10, "max_power_kw": 20} | sections.pop("station", {})
        usual = {"tariff": NIGHT, "deadlines": {"enabled": True}}
        return Desk.settings(**usual | sections, station=station)

    def park(self, name, energy_kwh=20, port=1, most_kw=10, room_kwh=math.inf, **fields):
        self.report(port, "occupied")
        decision = self.arrive(name, energy_kwh, port=port, **{"ready_by": MORNING} | fields)
        self.vans[port] = Van(name, most_kw, room_kwh)
        self.obey()
        return decision

    def obey(self, must_tell=False):
        for port, van in self.vans.items():
            order = self.last(f"port/{port}/assignment")
            if van.is_done or order["id"] != van.name or not (must_tell or order["power_kw"] != van.limit_kw):
                continue
            was_kw, van.limit_kw = van.kw, order["power_kw"]
            van.is_done = van.got_kwh >= min(order["energy_kwh"], van.room_kwh) - 1e-9
            van.kw = 0 if van.is_done or not (van.wakes or van.kw) else min(van.limit_kw, van.most_kw)
            van.is_started |= van.kw > 0
            van.switches += bool(van.kw) != bool(was_kw)
            state = "finished" if van.is_done else "charging" if van.is_started else "occupied"
            reading = (van.name, round(van.got_kwh, 3)) if van.is_started else ()
            self.report(port, state, *reading, limit_kw=van.limit_kw, power_kw=van.kw)
            self.obey()

    def run(self, hours):
        for _ in range(round(180 * hours)):
            if self.building_kw is not None:
                self.send("grid", {"power_kw": self.building_kw + sum(van.kw for van in self.vans.values())})
                self.obey()
            self.wait(20)
            for port, van in self.vans.items():
                target_kwh = min(self.last(f"port/{port}/assignment").get("energy_kwh", 0), van.room_kwh)
                more_kwh = max(min(van.kw / 180, target_kwh - van.got_kwh), 0)
                van.got_kwh += more_kwh
            self.obey(must_tell=True)
            assert sum(van.kw for van in self.vans.values()) <= self.host.settings.station.max_power_kw

    def car(self, name):
        return next(each for each in self.last("schedule")["cars"] if each["id"] == name)

    def troubles(self):
        return self.host.engine.station.state.totals.troubles


def test_a_van_waits_for_the_night_through_a_restart_and_is_no_no_show_and_owes_no_fee():
    depot = Depot(pricing=FEE, station={"give_up_s": H})
    decision = depot.park("a", account="fleet")
    assert (decision["ready_kwh"], decision["ready_by"], decision["ready_by_cut"]) == (20, MORNING, False)
    assert depot.last("port/1/assignment")["power_kw"] == 0
    assert depot.car("a")["runs"] == [
        {"from": "2026-06-02T01:00:00Z", "to": "2026-06-02T03:00:00Z", "power_kw": 10}
    ]
    depot.run(3)
    depot.restart(30)
    assert (depot.car("a")["state"], depot.vans[1].got_kwh) == ("waiting", approx(0.1, abs=0.02))
    assert depot.arrive("a", 20) == decision | {"repeat": True}
    depot.run(10 + 5 / 60 - 30 / H)
    depot.report(1, "available")
    assert depot.receipt("a", "energy_kwh", "energy_cost") == (20, approx(2, abs=0.05))
    assert [each["amount"] for each in depot.all("adjustment")] == [approx(5, abs=0.6)]
    assert depot.vans[1].switches <= 4 and not depot.troubles()


def test_without_the_setting_no_car_is_put_off_and_ready_by_is_not_read():
    depot = Depot(deadlines={"ready_by": "07:00"})
    assert "ready_kwh" not in depot.park("a", ready_by="soon")
    assert depot.vans[1].kw == 10 and not depot.all("schedule")


def test_switching_deadlines_off_lets_a_waiting_car_charge():
    depot = Depot()
    depot.park("a")
    depot.reload(deadlines={})
    assert depot.last("port/1/assignment")["power_kw"] >= 10 and depot.last("schedule") == {"cars": []}


@pytest.mark.parametrize("said", ["tomorrow", "2026-06-02T07:00:00", 7, "25:00", "0001-01-01T00:00:00+14:00"])
def test_a_time_that_cannot_be_read_gets_an_error(said):
    depot = Depot()
    assert depot.arrive("a", ready_by=said) is None
    assert "ready_by" in depot.last("error")["error"]


def test_the_usual_time_is_local_and_a_later_one_is_cut():
    deadlines = {"enabled": True, "ready_by": "07:00", "max_stay_s": 15 * H}
    depot = Depot("2026-10-24T18:00:00+00:00", deadlines=deadlines, station={"timezone": "Europe/Berlin"})
    assert depot.arrive("a")["ready_by"] == "2026-10-25T06:00:00Z"  # The clocks go back that night.
    later = depot.arrive("b", ready_by="2026-10-27T00:00:00Z")
    assert (later["ready_by"], later["ready_by_cut"]) == ("2026-10-25T09:00:00Z", True)


def test_it_needs_a_limit_and_an_account_may_be_in_one_group():
    with pytest.raises(SettingsError, match=r"deadlines\.enabled needs ports whose power can be set"):
        Desk.settings(deadlines={"enabled": True})
    with pytest.raises(SettingsError, match="names 'x', which is in the group a"):
        Desk.settings(groups={"a": {"accounts": ["x"]}, "b": {"accounts": ["x"]}})


def test_no_later_arrival_takes_a_promise_away():
    depot = Depot(station={"max_power_kw": 10, "ports": 3})
    soon = "2026-06-01T22:00:00Z"
    assert depot.park("a", 30, ready_by=soon)["ready_kwh"] == 30
    second_kwh = depot.park("b", 30, 2, ready_by=soon)["ready_kwh"]
    assert 5 < second_kwh <= 10
    assert "ready_kwh" not in depot.park("c", 30, 3, ready_by=None)
    depot.run(4)
    assert depot.vans[1].got_kwh == approx(30) and depot.vans[2].got_kwh >= second_kwh


def test_hurry_charges_now_and_frees_the_forecast():
    depot = Depot(station={"ports": 1})
    depot.park("a", account="fleet")
    assert depot.last("offer")["wait_s"] == 13 * H
    depot.send("hurry", {"id": "a"})
    depot.run(1)
    assert depot.vans[1].got_kwh > 9.5 and depot.last("offer")["wait_s"] < 2 * H
    depot.send("hurry", {"id": "nobody"})
    assert depot.last("error")["id"] == "nobody"


@pytest.mark.parametrize(("account", "got_kwh", "fees"), [(None, 5, [30]), ("fleet", 0.11, [])])
def test_a_guest_charges_at_once_and_owes_the_fee_while_another_car_queues(account, got_kwh, fees):
    depot = Depot(station={"ports": 1}, pricing=FEE)
    depot.park("a", 5, account=account)
    depot.run(0.5)
    depot.arrive("b")
    depot.obey()
    depot.run(1)
    assert depot.vans[1].got_kwh == approx(got_kwh, abs=0.01)
    depot.report(1, "available")
    assert [each["amount"] for each in depot.all("adjustment")] == approx(fees, abs=1.5)


def test_a_slow_car_is_found_out_by_the_trial_and_still_makes_its_time():
    depot = Depot()
    depot.park("a", 30, most_kw=3.3)
    depot.run(12)
    assert depot.vans[1].got_kwh == approx(30) and not depot.troubles()


def test_a_promise_that_a_lower_limit_breaks_is_alerted_at_once(caplog):
    depot = Depot()
    depot.park("a", 60)
    depot.run(0.25)
    depot.send("power_limit", {"limit_kw": 2})
    assert depot.car("a")["at_risk"] and "the car of 'a' at port 1 will not get" in caplog.text
    assert "will not have its promised 60.0 kWh by 07:00" in status(depot.host.engine).health.problems[0]
    depot.send("power_limit", {"limit_kw": None})
    assert not depot.car("a")["at_risk"]


def test_a_car_that_does_not_wake_is_alerted():
    depot = Depot()
    depot.park("a")
    depot.run(1)
    depot.vans[1].wakes = False
    depot.run(6.3)
    assert depot.troubles() == {"no_power": 1, "deadline_at_risk": 1}


def test_if_the_planner_fails_cars_still_make_their_deadlines(monkeypatch):
    depot = Depot(station={"max_power_kw": 10})
    depot.park("late", 30)
    depot.park("soon", 18, 2, ready_by="2026-06-01T20:00:00Z")
    depot.host.tolerates_faults = True
    monkeypatch.setattr("stationd.scheduling.planner.plan", lambda _: 1 / 0)
    assert isinstance(scheduling.try_to_schedule(None), ZeroDivisionError)
    depot.run(2)
    assert depot.vans[2].got_kwh == approx(18) and depot.troubles() == {"planner_failed": 1}
    assert depot.vans[1].kw == 10
    monkeypatch.undo()
    depot.run(0.1)
    assert depot.vans[1].kw == 0


def test_where_prices_run_out_the_day_before_stands_in():
    depot, day_s = Depot(tariff={"fallback_per_kwh": 0.01}), unix_s("2026-06-01T00:00:00+00:00")
    times = [datetime.fromtimestamp(day_s + hour * H).astimezone().isoformat() for hour in range(25)]
    slots = [{"start": times[n], "end": times[n + 1], "price": 0.1 if n == 4 else 0.3} for n in range(24)]
    depot.send("tariff", {"unit": "EUR/kWh", "slots": slots})
    depot.park("a", 10)
    assert [each["from"] for each in depot.car("a")["runs"]] == ["2026-06-02T04:00:00Z"]


def test_the_surcharge_may_differ_by_day_and_night():
    desk = Desk(tariff={"fallback_per_kwh": 0.3, "surcharge_per_kwh": {"07:00": 0.1, "10:30": 0.02}})
    desk.send("tariff", {"unit": "EUR/kWh", "price": 0.05})
    desk.arrive("a", 60)
    desk.report(1, "charging", "a", 0)
    desk.wait(H)
    desk.report(1, "available", "a", 60)
    assert desk.receipt("a", "energy_cost") == (approx(30 * 0.15 + 30 * 0.07),)


def test_a_price_below_the_evenings_cost_admits_those_who_can_wait():
    pricing = {"fixed_price_per_kwh": 0.2}
    depot = Depot(pricing=pricing)
    assert depot.arrive("now")["reason"] == "closed"
    assert depot.arrive("later", ready_by="07:00")["price_per_kwh"] == 0.2
    tariff = NIGHT | {"schedule": {"22:00": 0.1, "06:00": 0.3}, "peak_per_kw_month": 8}
    usual = Depot(pricing=pricing, tariff=tariff, deadlines={"enabled": True, "ready_by": "07:00"})
    assert (usual.last("plan")["open"], usual.last("plan")["stay_cost_per_kwh"]) == (True, 0.1)
    assert usual.arrive("soon", 20, ready_by="20:00")["reason"] == "closed"


def test_a_group_has_its_energy_and_passes_a_closed_station_without_deadlines():
    groups = {"vans": {"accounts": ["van-1"], "energy_kwh": 40, "always_admit": True, "ready_by": "05:00"}}
    desk = Desk(pricing={"fixed_price_per_kwh": 0.2}, groups=groups)
    assert desk.arrive("guest")["reason"] == "closed"
    decision = desk.arrive("van", None, fill=True, account="van-1")
    assert (decision["price_per_kwh"], decision["energy_kwh"], "ready_by" in decision) == (0.2, 40, False)


def test_a_group_passes_the_gate_and_has_its_time():
    groups = {"vans": {"accounts": ["van-1"], "always_admit": True, "ready_by": "05:00"}}
    depot = Depot(admission={"pin": {"sub_processes": 1, "spacing_s": H}}, groups=groups)
    assert [depot.arrive(name)["reason"] for name in "ab"] == ["admitted", "gate"]
    assert depot.arrive("c", account="van-1")["ready_by"] == "2026-06-02T05:00:00Z"


def test_a_full_battery_is_planned_with_care_and_gets_the_rest_at_once():
    depot = Depot()
    promised_kwh = depot.park("a", None, fill=True, room_kwh=99)["ready_kwh"]
    assert promised_kwh == approx(2 * depot.last("plan")["energy_kwh"], abs=0.1) or promised_kwh == 100
    depot.run(13)
    assert depot.vans[1].got_kwh >= min(promised_kwh, 99)


@pytest.mark.parametrize(("export_per_kwh", "sunny_kwh"), [(0.04, 6), (0.15, 0)])
def test_the_surplus_is_taken_if_it_is_cheaper_than_the_night_and_is_costed_so(export_per_kwh, sunny_kwh):
    station = {"grid": {"max_power_kw": 30, "stale_after_s": 150, "fallback_kw": 10}}
    depot = Depot(station=station, tariff=NIGHT | {"export_per_kwh": export_per_kwh})
    depot.building_kw = 2
    depot.run(0.05)
    depot.park("a")
    depot.run(0.5)
    before_kwh, depot.building_kw = depot.vans[1].got_kwh, -6
    depot.run(1)
    assert depot.vans[1].got_kwh - before_kwh == approx(sunny_kwh, abs=0.25)
    depot.building_kw = 2
    depot.run(11)
    assert depot.receipt("a", "energy_cost") == (approx(sunny_kwh * 0.04 + (20 - sunny_kwh) * 0.1, abs=0.1),)


def test_on_a_flat_tariff_a_car_waits_for_the_sun():
    station = {"grid": {"max_power_kw": 30, "stale_after_s": 150, "fallback_kw": 10}}
    depot = Depot("2026-06-01T07:00:00+00:00", station=station, tariff={"export_per_kwh": 0.02})
    depot.building_kw = 1
    depot.run(0.05)
    depot.park("a", ready_by="17:00")
    depot.run(2)
    depot.building_kw = -5
    depot.run(4.5)
    assert depot.receipt("a", "energy_kwh", "energy_cost") == (20, approx(20 * 0.02, abs=0.2))


@pytest.mark.parametrize("is_hurried", [False, True])
def test_a_later_promise_does_not_stop_a_car_that_charges_at_once(is_hurried):
    depot = Depot(station={"max_power_kw": 10})
    depot.park("a", ready_by=MORNING if is_hurried else None)
    depot.send("hurry", {"id": "a"})
    depot.run(0.2)
    promised_kwh = depot.park("b", 65, 2, ready_by="01:00")["ready_kwh"]
    depot.run(3.9)
    assert depot.vans[1].got_kwh == approx(20) and 40 < promised_kwh < 50
    depot.run(2.9)
    assert depot.vans[2].got_kwh >= promised_kwh


def test_a_queued_car_with_a_promise_is_not_given_up():
    depot = Depot(station={"ports": 1, "give_up_s": 2 * H})
    depot.park("a", 10, account="fleet", ready_by="23:00")
    assert depot.arrive("b", 10, ready_by=MORNING)["ready_kwh"] == 10
    depot.run(3.9)
    assert not depot.last("receipt", id="b")


def test_a_second_shortfall_is_alerted_too():
    depot = Depot()
    depot.park("a", 60)
    for limit_kw in (0, None, 0):
        depot.send("power_limit", {"limit_kw": limit_kw})
        depot.run(0.1)
    assert depot.troubles() == {"deadline_at_risk": 2}
