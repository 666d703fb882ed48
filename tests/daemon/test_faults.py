"""Faults of our own code, a feed that repeats itself, and a broker that does only what MQTT promises."""

from datetime import UTC, datetime

import pytest

from sim_harness.hosts.memory_broker import MAX_IN_FLIGHT
from stationd.core.arrivals import Arrivals
from stationd.core.dispatcher import Dispatcher
from stationd.daemon import inbound, solving
from stationd.model.problem import Solution
from stationd.storage import journal
from stationd.web.metrics import Metrics
from stationd.web.status import health
from tests.daemon.test_engine import memory
from tests.desk import START, Desk, unix_s


@pytest.fixture
def desk():
    desk = Desk()
    desk.host.tolerates_faults = True
    return desk


def fail_after(monkeypatch, owner, name, when=lambda *_: True):
    """It does its work first, so that there is something to undo."""
    original = getattr(owner, name)

    def failing(*args, **keywords):
        result = original(*args, **keywords)
        if when(*args):
            raise ZeroDivisionError("planted")
        return result

    monkeypatch.setattr(owner, name, failing)


def metric(desk, name):
    text = Metrics(desk.host.engine).text().decode()
    return float(text.partition(f'\nstationd_{name}{{station="test"}} ')[2].split()[0])


def test_a_message_that_makes_the_controller_raise_is_set_aside(desk, monkeypatch):
    desk.arrive("a")
    for reading in range(100):
        desk.report(1, "charging", "a", reading / 100)
    assert desk.host.engine.durable.unsaved
    before = memory(desk)
    with monkeypatch.context() as patch:
        fail_after(patch, Dispatcher, "announce")
        desk.send("departure", {"id": "a"})
    (error,) = desk.all("error")
    assert (error["id"], "planted" in error["error"], memory(desk)) == ("a", True, before)
    assert desk.host.broker.held_for(desk.root) == []
    assert desk.host.store.connection.execute("SELECT payload FROM set_aside").fetchall() == [
        (b'{"id": "a"}',)
    ]
    desk.restart()
    found = health(desk.host.engine)
    assert (found.ok, "set aside" in found.problems[0], metric(desk, "set_aside_total")) == (True, True, 1)
    desk.report(1, "available")
    assert desk.receipt("a", "outcome", "energy_kwh") == ("completed", 0.99)
    desk.wait(86_400)
    assert health(desk.host.engine).problems == []


def test_an_arrival_that_is_set_aside_is_answered_and_may_come_again(desk, monkeypatch):
    with monkeypatch.context() as patch:
        fail_after(patch, Arrivals, "decide")
        assert [desk.arrive("a")["reason"] for _ in range(3)] == ["unavailable"] * 3
    assert desk.host.store.connection.execute("SELECT seq FROM set_aside").fetchall() == [(3,)]
    assert (desk.arrive("a")["position"], desk.assigned(1), desk.assigned(2)) == (0, "a", None)


def test_a_reader_that_raises_and_a_second_receipt_are_set_aside_too(desk, monkeypatch):
    fail_after(monkeypatch, inbound, "read_tariff")
    desk.send("tariff", {"unit": "c/kWh", "price": 1})
    close = Dispatcher.close
    monkeypatch.setattr(
        Dispatcher, "close", lambda self, *args: close(self, *args) or self.effects.append(self.effects[-2])
    )
    desk.arrive("a")
    desk.report(1, "available", "a", 2)
    assert (metric(desk, "set_aside_total"), desk.all("receipt"), desk.assigned(1)) == (2, [], "a")


def test_a_timer_that_raises_is_put_off_and_blames_no_message(desk, monkeypatch):
    desk.arrive("a")
    with monkeypatch.context() as patch:
        fail_after(patch, Dispatcher, "abandon")
        desk.host.timeline.now_s += 301
        assert desk.arrive("b")["admitted"]
        desk.report(2, "available", "b", 2)
        desk.wait(299)
    assert (desk.all("error"), metric(desk, "set_aside_total"), desk.assigned(1)) == ([], 1, "a")
    desk.wait(2)
    assert desk.receipt("a", "outcome") == ("no_show",)


def test_cars_are_served_while_the_forecast_of_waits_fails(desk, monkeypatch):
    fail_after(monkeypatch, Dispatcher, "waiting")
    assert all(desk.arrive(car)["admitted"] for car in "abc")
    desk.restart()
    desk.report(1, "available", "a", 2)
    assert (desk.assigned(1), metric(desk, "set_aside_total") > 0) == ("c", True)


def test_one_failed_solve_is_tried_again_under_the_old_plan(desk, monkeypatch):
    with monkeypatch.context() as patch:
        fail_after(patch, solving, "solve")
        desk.send("tariff", {"unit": "c/kWh", "price": 10})
    assert (health(desk.host.engine).ok, metric(desk, "solver_ok"), desk.arrive("a")["admitted"]) == (
        False,
        0,
        True,
    )
    desk.wait(1.1)
    assert (health(desk.host.engine).ok, metric(desk, "solver_ok"), desk.cost()) == (True, 1, (0.1, "feed"))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("failure", ["raises", "gives no number"])
def test_a_solver_that_goes_on_failing_closes_the_station_until_it_works(desk, monkeypatch, restart, failure):
    tries = []

    def solve(problem):
        tries.append(problem)
        return 1 / 0 if failure == "raises" else Solution(open=True, profit_per_hour=float("nan"))

    with monkeypatch.context() as patch:
        patch.setattr(solving, "solve", solve)
        desk.send("tariff", {"unit": "c/kWh", "price": 10})
        desk.wait(600)
        assert (desk.arrive("a")["reason"], desk.last("plan")["open"], len(tries)) == ("closed", False, 15)
        assert "solver" in health(desk.host.engine).problems[0]
    desk.restart() if restart else desk.wait(60)
    assert (health(desk.host.engine).ok, desk.arrive("b")["admitted"]) == (True, True)


def feed(prices, first=0):
    times = [
        datetime.fromtimestamp(unix_s(START) + 900 * n, UTC).isoformat()
        for n in range(first + len(prices) + 1)
    ]
    slots = [
        {"start": times[n], "end": times[n + 1], "price": price} for n, price in enumerate(prices, first)
    ]
    return {"unit": "EUR/MWh", "slots": slots}


def journal_bytes(desk):
    query = "SELECT (SELECT total(length(entries)) FROM journal) + total(length(state)) FROM stretches"
    return desk.host.store.connection.execute(query).fetchone()[0]


def test_a_feed_that_repeats_itself_costs_next_to_nothing(desk):
    prices = [n * 37 % 200 + 0.25 for n in range(300)]
    desk.send("tariff", feed(prices[:192]))
    before = journal_bytes(desk)
    for _ in range(100):
        desk.send("tariff", feed(prices[:192]))
    assert journal_bytes(desk) - before < 100 * 100
    for first in range(1, 101):  # a window that slides
        desk.send("tariff", feed(prices[first : first + 192], first))
    assert journal_bytes(desk) - before < 100 * 250
    desk.host.run_until(291 * 900 + 1)
    assert (desk.cost(), metric(desk, "price_messages_total")) == ((prices[291] / 1000, "feed"), 201)


def test_a_repeat_still_overrules_a_single_price_that_came_between(desk):
    costs = []
    for message in (feed([100]), {"unit": "EUR/MWh", "price": 200}, feed([100]), feed([150]), feed([100])):
        desk.send("tariff", message)
        costs.append(desk.cost()[0])
    assert costs == [0.1, 0.2, 0.1, 0.15, 0.1]
    desk.send("tariff", long := feed([100 + n % 7 for n in range(192)]))
    desk.send("tariff", {"unit": "EUR/MWh", "price": 100})
    before = journal_bytes(desk)
    desk.send("tariff", long)
    assert journal_bytes(desk) - before < 500  # the two hours that the single price covers


def test_the_journal_is_bounded_in_bytes(desk, monkeypatch):
    monkeypatch.setattr(journal, "KEEP_BYTES", 100_000)
    monkeypatch.setattr(journal, "STRETCH_BYTES", 10_000)
    sizes = []
    for turn in range(200):
        desk.send("tariff", feed([100] + [(n * n + turn) % 1009 for n in range(191)]))
        sizes.append(journal_bytes(desk))
    assert 70_000 < min(sizes[100:]) <= max(sizes) <= 100_000


def test_acknowledgements_keep_their_order_and_arrivals_are_answered_while_the_disk_is_full(desk):
    desk.arrive("a")
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    desk.report(1, "charging", "a", 0)
    for number in range(3 * MAX_IN_FLIGHT):
        desk.send("tariff", {"unit": "c/kWh", "price": number % 40})
        desk.send("departure", b"nonsense")
        desk.report(1, "charging", "a", number / 10)
        assert desk.arrive(str(number))["reason"] == "unavailable"
    desk.report(1, "available", "a", 7)
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.wait(5)
    assert (desk.receipt("a", "energy_kwh"), desk.cost()) == ((7,), (0.19, "feed"))
    assert (desk.host.broker.out_of_order, desk.host.broker.held_for(desk.root)) == (0, [])


def test_an_arrival_that_was_queued_behind_a_long_stall_expires_and_a_new_one_does_not(desk):
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    for cents in range(2 * MAX_IN_FLIGHT):
        desk.host.broker.publish(f"{desk.root}/tariff", b'{"unit": "c/kWh", "price": %d}' % cents)
    assert desk.arrive("old") is None
    desk.wait(1000)
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.host.timeline.now_s += 1
    assert desk.arrive("new")["admitted"] and desk.arrive("newer")["admitted"]
    assert desk.last("decision", id="old")["reason"] == "expired"


def test_a_clean_stop_on_a_full_disk_has_the_broker_hold_arrivals(desk):
    desk.host.store.connection.execute("PRAGMA query_only = ON")
    desk.report(1, "occupied")
    desk.host.engine.leaving()
    desk.host.kill()
    desk.send("arrival", {"id": "a"})
    desk.host.store.connection.execute("PRAGMA query_only = OFF")
    desk.restart()
    assert desk.last("decision", id="a")["admitted"]


def test_a_token_that_overtakes_the_backlog_does_not_make_it_new(desk):
    desk.arrive("a")
    desk.host.kill()
    desk.wait(1000)
    desk.heard.clear()
    desk.host.start()
    desk.host.settle()  # the token is back, and these were held on other topics
    for state, car in (("faulted", None), ("available", None), ("charging", "a")):
        desk.wait(0.05)
        desk.report(1, state, car, leg=car and 1)
    assert (desk.arrive("old")["reason"], desk.all("availability")) == ("expired", [])
    desk.wait(0.2)
    assert (desk.all("availability"), desk.arrive("new")["admitted"]) == (["online"], True)
    assert [(each["id"], each["leg"]) for each in desk.all("port/1/assignment")] == [("a", 1)]


def test_steady_traffic_does_not_keep_it_from_coming_online(desk):
    desk.host.kill()
    desk.host.start()
    for _ in range(25):
        desk.report(1, "available")
        desk.wait(0.05)
    assert desk.last("availability") == "online"


def test_a_lost_session_is_counted_once_and_what_comes_then_is_new(desk):
    desk.restart()
    assert metric(desk, "broker_sessions_lost_total") == 0
    desk.host.kill()
    desk.wait(1000)
    desk.host.broker.restart(forget=True)
    desk.listen()
    desk.host.start()
    assert desk.arrive("a")["admitted"]
    desk.restart()
    assert metric(desk, "broker_sessions_lost_total") == 1
    assert "lost the daemon's session" in health(desk.host.engine).problems[0]
