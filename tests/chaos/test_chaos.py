"""A slice of the chaos run, and planted bugs that its checkers must catch."""

import json

import pytest
from msgspec.structs import replace

from sim_harness.chaos.modes import Mode
from sim_harness.chaos.phone_run import run_phone_seed
from sim_harness.chaos.power_run import run_power_seed
from sim_harness.chaos.run import run_seed
from stationd.core import (
    billing,
    dates,
    dispatcher,
    idle_fees,
    permits,
    policies,
    port_reports,
    ports,
    time_outs,
    visits,
)
from stationd.core.deadlines import promises
from stationd.core.power import hearing, limit, share
from stationd.daemon import engine, inbound
from stationd.metering import judge
from stationd.storage import durable, store
from tests.support import command


def test_a_slice_of_seeds_has_no_violation():
    result = command("stationd-sim", "chaos", "--seeds", 30, "--jobs", 1, "--json")
    found = json.loads(result.stdout)
    assert (result.returncode, found["violations"]) == (0, [])
    assert found["counts"]["crashes"] > 50
    assert found["counts"]["visits_half_told"] < found["counts"]["visits"] / 5
    unbilled = found["scorecard"]["unbilled_energy"]
    assert unbilled["count"] == sum(each["count"] for each in unbilled["cases"]) > 0


def test_the_first_seed_can_be_any():
    found = json.loads(command("stationd-sim", "chaos", "--first-seed", 7, "--seeds", 1, "--json").stdout)
    metered_wh = [run_seed(seed)[1]["scorecard/metered_wh"] for seed in (7, 0)]
    assert round(1000 * found["scorecard"]["metered_kwh"]) == metered_wh[0] != metered_wh[1]


@pytest.mark.parametrize(
    ("flag", "number", "counted"), [("--kills", 5, "visits"), ("--malformed", 3000, "messages")]
)
def test_a_slice_of_kills_and_of_malformed_messages(needs_mosquitto, flag, number, counted):
    found = json.loads(command("stationd-sim", "chaos", flag, number, "--json").stdout)
    assert found["violations"] == []
    assert found["counts"][counted] >= number


@pytest.mark.parametrize("seed", [231, 790], ids=["a spike as the first reading", "a leg that is run again"])
def test_a_seed_that_once_gave_a_wrong_bill(seed):
    assert run_seed(seed)[0] == []


def test_a_slice_with_phones_has_no_violation():
    found = json.loads(
        command("stationd-sim", "chaos", "--phones", "--seeds", 10, "--jobs", 1, "--json").stdout
    )
    assert found["violations"] == [] and found["counts"]["idle_fees"] > 10


def test_a_call_that_is_not_held_is_caught(monkeypatch):
    monkeypatch.setattr(visits.Visit, "is_held", False)
    # The search begins at a seed that shows it, because this bug sends some other seeds into an endless loop.
    assert any("held call" in problem for seed in range(119, 300) for problem in run_phone_seed(seed)[0])


PHONE_BUGS = {
    "a lapsed Start is billed": (permits.Permits, "car_left", lambda *_: None, "another car's"),
    "an idle fee outlasts its car": (
        idle_fees.IdleFees,
        "review",
        lambda _: None,
        "only idle time|one idle fee|each bill is settled",
    ),
    "the books follow a wrong clock": (dates.Dates, "is_wrong", lambda *_: False, "past month"),
}


@pytest.mark.parametrize("bug", PHONE_BUGS)
def test_a_planted_bug_among_phones_is_caught(bug, monkeypatch):
    *patch, invariants = PHONE_BUGS[bug]
    monkeypatch.setattr(*patch)
    problems = (problem for seed in (107, *range(300)) for problem in run_phone_seed(seed)[0])
    assert any(word in problem.split(":")[0] for problem in problems for word in invariants.split("|"))


def test_a_seed_replays_exactly():
    assert run_seed(3) == run_seed(3)


def jump_the_queue(self, visit):
    self.state.visits[visit.id] = visit
    self.state.queue.insert(0, visit.id)


def serve_the_tail(original):
    def dispatch(self):
        self.state.queue.reverse()
        original(self)
        self.state.queue.reverse()

    return dispatch


def acknowledge_first(original):
    def receive(self, message):
        message.acknowledge()
        self.publisher.mqtt._board.broker.in_transit.pop()()
        original(self, message)

    return receive


def forget_the_gate(original):
    def controller_state(*args):
        state = original(*args)
        state.gate.admitted_s.clear()
        return state

    return controller_state


def bill_at_the_new_price(original):
    def make_receipt(visit, *args):
        return original(replace(visit, price_per_kwh=visit.price_per_kwh + (visit.wait_s > 0)), *args)

    return make_receipt


def count_the_last_leg_only(original):
    return lambda visit, *args: original(replace(visit, legs=visit.legs[-1:]), *args)


def believe_old_statuses(original):
    return lambda *args: replace(original(*args), retained=False)


def call_to_a_busy_port(original):
    def free_for(self, stands_at, plugs=None):
        busy = [port for port in self.by_number.values() if port.state == "charging" and port.visit_id]
        return original(self, stands_at) or (busy[0] if busy else None)

    return free_for


def only_note_the_place(_):
    def walked_up(self, visit, port):
        self._dispatcher.place(visit, port)
        self._dispatcher.ports.update(port)

    return walked_up


def end_what_has_started(original):
    return lambda self, visit: self.close(visit, "completed") if visit.charging else original(self, visit)


def swap(new):
    return lambda _: new


BUGS = {
    "last come, first served": (dispatcher.Dispatcher, "join", swap(jump_the_queue), "FIFO"),
    "the tail is called": (dispatcher.Dispatcher, "dispatch", serve_the_tail, "FIFO"),
    "acknowledged before stored": (
        engine.Engine,
        "receive",
        acknowledge_first,
        "books equal|everyone is served",
    ),
    "no outbox": (durable.DurableStation, "undelivered", swap(lambda *_: []), "one receipt|only open"),
    "gate lost at restart": (durable, "controller_state", forget_the_gate, "gate's bound"),
    "gate one too wide": (
        policies.Gate,
        "opens_in_s",
        lambda f: lambda s, n, *a: f(s, n + 1, *a),
        "gate's bound",
    ),
    "quote not kept": (dispatcher, "make_receipt", bill_at_the_new_price, "quote is the bill"),
    "a leg unbilled": (dispatcher, "make_receipt", count_the_last_leg_only, "books equal|billed or alerted"),
    "old status believed": (inbound.Inbound, "_status", believe_old_statuses, "cut short"),
    "two cars a port": (ports.Ports, "free_for", call_to_a_busy_port, "one car a port"),
    "time-outs run on": (
        time_outs.TimeOuts,
        "renew_claims",
        swap(lambda *_: None),
        "whole time-out|books equal",
    ),
    "no-shows wait for ever": (
        dispatcher.Dispatcher,
        "abandon",
        lambda f: lambda s, v, outcome, **k: outcome == "no_show" or f(s, v, outcome, **k),
        "everyone is served",
    ),
    "refusals forgotten": (
        store.Store,
        "put_decision",
        lambda f: lambda s, d, t: f(s, d, t) if d.admitted else s._put_outgoing("decision", store.encode(d)),
        "one answer",
    ),
    "plugged cars passed over": (
        dispatcher.Dispatcher,
        "_serve_plugged_car",
        swap(lambda _: False),
        "port idles",
    ),
    "a moved car keeps its old port": (
        port_reports.PortReports,
        "_move",
        swap(lambda *_: None),
        "one port a car",
    ),
    "a taken port keeps its call": (
        port_reports.PortReports,
        "walked_up",
        only_note_the_place,
        "another car's",
    ),
    "late energy passed over": (dispatcher.Dispatcher, "alert", swap(lambda *_: None), "billed or alerted"),
    "a fault ends the visit": (dispatcher.Dispatcher, "requeue", end_what_has_started, "cut short"),
    "a spike is billed": (judge, "pace", swap(lambda *_: "sound"), "exceeds its meter"),
    "totals drift": (billing.Money, "add", lambda f: lambda s, r: r.estimated or f(s, r), "totals equal"),
}

# Rare ones are looked for first where they last showed.
FIRST_SEEDS = {
    "last come, first served": 8,
    "the tail is called": 8,
    "acknowledged before stored": 10,
    "no outbox": 25,
    "a leg unbilled": 6,
    "old status believed": 7,
    "time-outs run on": 8,
    "plugged cars passed over": 18,
    "a taken port keeps its call": 18,
    "a fault ends the visit": 6,
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    owner, name, spoil, invariants = BUGS[bug]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    seeds = [FIRST_SEEDS.get(bug, 0), *range(1, 300)]
    problems = (problem for seed in seeds for problem in run_seed(seed)[0])
    assert any(word in problem.split(":")[0] for problem in problems for word in invariants.split("|"))


@pytest.mark.parametrize("seed", [0, 1, 42, 963, 4198, 4589])
def test_a_seed_with_shared_power(seed):
    assert run_power_seed(seed)[0] == []


POWER_BUGS = {
    "a cut counts unconfirmed": (share.Share, "held_w", lambda self, _: self.granted_w),
    "a lower limit is not obeyed": (limit.Order, "in_force_kw", lambda *_: 1000),
}


@pytest.mark.parametrize("bug", POWER_BUGS)
def test_a_planted_bug_in_the_sharing_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*POWER_BUGS[bug])
    assert any("the limit holds" in problem for seed in range(50) for problem in run_power_seed(seed)[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_seed_with_circuits(seed):
    assert Mode(circuits=True).run(seed)[0] == []


CIRCUIT_BUGS = {
    "a cut counts unconfirmed": POWER_BUGS["a cut counts unconfirmed"],
    "every car is on one phase": (
        hearing,
        "follow_phases",
        lambda share, *_, **__: setattr(share, "phases", (0,)),
    ),
    "no max_amps is sent": (share.Share, "max_amps", lambda *_: None),
}


@pytest.mark.parametrize("bug", CIRCUIT_BUGS)
def test_a_planted_bug_in_the_circuits_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*CIRCUIT_BUGS[bug])
    problems = (problem for seed in range(50) for problem in Mode(circuits=True).run(seed)[0])
    assert any("every circuit's limit holds" in problem for problem in problems)


def test_promises_are_kept_in_a_slice_of_seeds():
    outcomes = [Mode(deadlines=True).run(seed) for seed in range(6)]
    assert [problems for problems, _ in outcomes] == [[]] * 6
    assert sum(counts["promises"] for _, counts in outcomes) > 12


def test_promising_too_much_is_caught(monkeypatch):
    monkeypatch.setattr(promises, "promisable_kwh", lambda _earlier, new, *_: new.wanted_kwh)
    problems = (each for seed in range(20) for each in Mode(deadlines=True).run(seed)[0])
    assert any(each.startswith("a promise is kept") for each in problems)
