"""The daemon or the network dies at night. What a car may draw is read from the simulated charger."""

import pytest

from tests.ocpp.test_wallboxes import Garage

H = 3600


class Night(Garage):
    """It is 10:00, energy is cheap from 12:00, and the cars must have 22 kWh each by 16:00."""

    @staticmethod
    def settings(**sections):
        tariff = {"fallback_per_kwh": 0.3, "schedule": {"12:00": 0.1, "20:00": 0.3}}
        return Garage.settings(**sections, tariff=tariff, deadlines={"enabled": True, "ready_by": "16:00"})

    def waiting_car(self, port=1, energy_kwh=22, **habits):
        charger = self.box(port, **habits)
        self.arrive(charger.name, energy_kwh, port=port)
        charger.status("Preparing")
        self.run(20)
        charger.smart.car_phases, charger.meter_wh, charger.said, charger.wants = (
            3,
            1_000_000,
            "Charging",
            True,
        )
        self.cars[charger] = charger.charge()
        self.run(200)
        assert self.kw(charger) == 0
        return charger

    def alone_kw(self, charger):
        """What its own profiles allow in each minute until the deadline."""
        minutes = range(int(self.host.clock.wall_s()), int(self.host.timeline.start_wall_s) + 6 * H, 60)
        return [charger.smart.limit_kw(1, at_s) for at_s in minutes]


def test_chargers_that_hear_no_more_finish_in_time_and_within_the_limit(version):
    rig = Night(version, 2)
    first, second = (rig.alone_kw(each) for each in [rig.waiting_car(1), rig.waiting_car(2)])
    assert min(sum(first), sum(second)) / 60 >= 22 and max(map(sum, zip(first, second, strict=True))) <= 22
    assert not any(first[:30]) and not rig.troubles()


def test_the_power_of_a_charger_that_is_out_of_reach_stays_reserved(version):
    rig = Night(version, 2)
    away = rig.waiting_car(1)
    alone_kw = max(rig.alone_kw(away))
    del rig.cars[away]
    away.drop(5)
    rig.box(2)
    rig.arrive("at once", 50, port=2, ready_by="2026-06-01T09:00:00Z")
    rig.wait(5)
    assert alone_kw > 4 and rig.last("port/2/assignment")["power_kw"] <= 22 - alone_kw


def test_a_car_that_needs_the_power_now_gets_it_once_the_schedule_is_withdrawn(version):
    rig = Night(version, 2)
    waiting = rig.waiting_car(1)
    rig.box(2)
    rig.arrive("at once", 50, port=2, ready_by="2026-06-01T09:00:00Z")
    rig.wait(5)
    assert rig.last("port/2/assignment")["power_kw"] > 21 and not any(rig.alone_kw(waiting))


@pytest.mark.parametrize("version", ["1.6"])
def test_the_bridge_raises_the_limit_of_a_charger_that_takes_no_schedule(version):
    rig = Night(version)
    charger = rig.waiting_car(most_periods=1)
    rig.host.kill()
    assert not any(rig.alone_kw(charger))
    for _ in range(6 * 60 - 10):
        rig.wait(60)
        charger.call("Heartbeat")
        charger.meter_wh += round(1000 * rig.kw(charger) / 60)
    assert charger.meter_wh - 1_000_000 >= 22_000


def test_the_schedule_allows_for_whole_amperes_and_holds_no_more_than_twice_the_need(version):
    rig = Night(version)
    alone_kw = rig.alone_kw(rig.waiting_car())
    assert sum(alone_kw[:-60]) / 60 >= 22 - 0.5 and max(alone_kw) < 12


def test_a_charger_that_is_out_of_reach_with_its_schedule_causes_no_alert_about_the_promise(version):
    rig = Night(version)
    away = rig.waiting_car()
    del rig.cars[away]
    away.drop(5)
    rig.wait(5 * H)
    assert "deadline_at_risk" not in rig.troubles()


def test_a_small_charge_gets_a_schedule_of_six_amperes_or_more(version):
    rig = Night(version)
    assert sum(rig.alone_kw(rig.waiting_car(energy_kwh=3))) / 60 >= 3


def test_a_charger_that_is_out_of_reach_with_no_schedule_is_alerted():
    rig = Night("1.6")
    away = rig.waiting_car(most_periods=1)
    del rig.cars[away]
    away.drop(5)
    rig.wait(5 * H)
    assert rig.troubles()["deadline_at_risk"] == 1
