"""Service, guard rails, restarts and what the operator sees."""

import math

import msgspec
import pytest
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx
from rich.console import Console

from sim_harness.bench import learning as table
from stationd import config
from stationd.cli.status_view import render
from stationd.core.state import State
from stationd.core.station import Station
from stationd.messages import encode
from stationd.web.metrics import Metrics
from stationd.web.status import Status, status
from tests.core.learning.worlds import HOUR_S, Forecourt, replay, station
from tests.support import real_file


def taught():
    """Told 60 kW and no changeover; it is 40 kW, a minute before the start and two after the end."""
    desk = Forecourt(station={"ports": 1})
    for _ in range(40):
        desk.serve(10, power_kw=40, before_s=60, after_s=120)
    return desk


def test_promises_use_the_real_power_and_both_parts_of_the_changeover():
    desk = taught()
    first = desk.come(20)
    assert desk.arrive("second", 10)["wait_s"] == approx(60 + 1800 + 120, abs=1)
    desk.wait(200)  # a slow driver does not leave any faster
    desk.report(1, "charging", first)
    assert desk.arrive("third")["wait_s"] == approx(1800 + 120 + 60 + 900 + 120, abs=1)


def test_a_car_left_overnight_hardly_counts():
    desk = taught()
    desk.serve(10, power_kw=40, before_s=60, after_s=12 * HOUR_S)
    assert desk.lessons.changeover_s.learned < 230


def test_a_visit_that_ends_during_an_outage_is_not_timed():
    desk = taught()
    name = desk.come(10)
    desk.report(1, "charging", name)
    desk.restart(down_s=HOUR_S)
    desk.report(1, "finished", name, 10)
    assert desk.lessons.port_power_kw.learned == approx(40, rel=1e-3)


def test_the_first_hours_leave_the_plan_alone():
    desk = Forecourt(pricing={}, station={"port_power_kw": 6000})
    first = desk.all("plan")
    for _ in range(150):
        desk.serve(5, power_kw=3000, after_s=2)
    desk.wait(3 * HOUR_S)
    assert desk.all("plan") == first
    desk.wait(HOUR_S)
    assert desk.last("plan") != first[-1]


def test_with_learning_off_nothing_is_learned_or_shown():
    run = replay(station(2, learning={"enabled": False}), station(8, station={"port_power_kw": 20}), 2)
    state = run.engine.station.state
    assert len({plan for _, plan in run.record.plans}) == 1
    assert state.learned == State(state.rules, state.now).learned
    assert status(run.engine).learning is None


def test_a_new_reset_value_forgets_once():
    desk, site = taught(), {"ports": 1}
    first = desk.all("plan")[0]
    assert desk.last("plan") != first
    desk.reload(station=site, learning={"enabled": True, "reset": "new chargers"})
    assert desk.last("plan") == first
    assert all(each.cars == 0 and each.learned == each.configured for each in desk.lessons.estimates.values())
    desk.serve()
    desk.restart()
    desk.reload(station=site)
    assert desk.lessons.port_power_kw.cars == 1


def test_a_changed_first_guess_replaces_only_what_was_learned_about_it():
    desk = taught()
    desk.reload(station={"ports": 1, "port_power_kw": 150}, tariff={"fallback_per_kwh": 0.2})
    assert (desk.lessons.port_power_kw.learned, desk.lessons.port_power_kw.cars) == (150, 0)
    assert desk.lessons.energy_kwh.learned == approx(10, rel=0.02)


def test_status_and_metrics_show_both_values_and_the_evidence():
    engine, console = taught().host.engine, Console(width=120)
    with console.capture() as shown:
        console.print(render(msgspec.json.decode(encode(status(engine)), type=Status)))
    assert ["port_power_kw", "60", "40", "36"] in [line.split() for line in shown.get().splitlines()]
    samples = {
        (sample.name, sample.labels.get("source") or sample.labels.get("quantity")): sample.value
        for family in text_string_to_metric_families(Metrics(engine).text().decode())
        for sample in family.samples
    }
    assert samples["stationd_learning_port_power_watts", "configured"] == 60_000
    assert samples["stationd_learning_port_power_watts", "learned"] == approx(40_000)
    assert samples["stationd_learning_changeover_seconds", "learned"] == approx(180)
    assert samples["stationd_learning_evidence_cars", "port_power_kw"] == approx(
        200 * (1 - 0.995**40), abs=0.1
    )


def test_a_restart_at_any_moment_changes_nothing(monkeypatch):
    heard, handle = [], Station.handle

    def spy(self, event, now):
        if not heard:
            heard.append(msgspec.json.encode(self.state))
        effects = handle(self, event, now)
        heard.append((event, now, effects, self.plan_request, self.plan_due_s < math.inf))
        return effects

    monkeypatch.setattr(Station, "handle", spy)
    truth = station({"00:00": 1, "09:00": 5}, drivers={"energy_cv": 0.6}, station={"changeover_s": 60})
    run = replay(table.guessed(station(), table.Error(1, 0.8, 1.4)), truth, 4)
    monkeypatch.undo()
    assert any(request.problem.caution and request.problem.caution.trial for *_, request, _ in heard[1:])
    snapshot = heard[0]
    for event, now, effects, plan_request, needs_plan in heard[1:]:
        fresh = Station(msgspec.json.decode(snapshot, type=State))
        fresh.plan_requests.at(now.wall_s + 5 * HOUR_S)
        assert (fresh.handle(event, now), fresh.plan_request, fresh.plan_due_s < math.inf) == (
            effects,
            plan_request,
            needs_plan,
        )
        snapshot = msgspec.json.encode(fresh.state)
    assert fresh.state == run.engine.station.state
    assert len(encode(run.engine.station.state.learned)) < 10_000


@pytest.mark.parametrize(
    "sections",
    [
        {"drivers": {"arrivals_per_hour": 0}},
        {"drivers": {"arrivals_per_hour": 1e300}},
        {"drivers": {"elasticity_per_kwh": 1e-300}},
        {"drivers": {"elasticity_per_kwh": 1e6}},
        {"drivers": {"battery_kwh": 11}},
        {"station": {"port_power_kw": 1e300, "changeover_s": 1e9}},
        {"pricing": {"fixed_price_per_kwh": 0, "when_unprofitable": "sell"}},
    ],
)
def test_extreme_settings_keep_the_state_storable(sections):
    desk = Forecourt(**sections)
    for index in range(40):
        desk.serve(6 + index % 7, gap_s=600)
    state = desk.host.engine.station.state
    assert msgspec.json.decode(msgspec.json.encode(state), type=State).learned == state.learned
    assert b"null," not in encode(desk.lessons)


def test_a_slice_of_the_table():
    truth = table.changed(config.parse(table.VILLAGE), "admission", policy="wait_limit")
    trial = table.Trial(truth, table.poisson(truth, 84, seed=7), 56)
    for error in (table.Error(1 / 3, 0.7, 0.6), table.Error(3, 1.3, 1.4)):
        share, wait_error = trial.judge(guess := table.guessed(truth, error))
        assert share >= 0.97 and wait_error < 0.1
    share, wait_error = trial.judge(table.changed(guess, "learning", enabled=False))
    assert share < 0.9 and wait_error > 0.1


def test_lochee_from_a_flat_guess():
    files = real_file("plain/lochee_sessions.csv"), real_file("plain/finland_2024_prices.csv")
    assert table.lochee(*files, "wait_limit") >= 0.97
