"""A slice of the fault runs through the bridge, and bugs planted in it that their checkers must catch."""

import json

import pytest

from sim_harness.chaos.ocpp_run import run_ocpp_seed
from stationd.ocpp import store
from stationd.ocpp.transactions import payers, walk_ups
from tests.support import command


def test_a_slice_of_seeds_has_no_violation():
    found = json.loads(command("stationd-sim", "chaos", "--ocpp", "--seeds", 8, "--jobs", 1, "--json").stdout)
    assert found["violations"] == [] and found["counts"]["bridge_kills"] > 5


def test_the_modes_combine():
    flags = "--ocpp", "--phones", "--power", "--seeds", 4, "--jobs", 1, "--json"
    found = json.loads(command("stationd-sim", "chaos", *flags).stdout)
    assert found["violations"] == [] and found["scorecard"]["drivers"]["start_at_own_port"]
    assert found["counts"]["sites_with_a_limit"] == 4 and found["counts"]["idle_fees"]


def test_a_slice_of_wallboxes_in_circuits_has_no_violation():
    flags = "--ocpp", "--circuits", "--seeds", 3, "--jobs", 1, "--json"
    assert json.loads(command("stationd-sim", "chaos", *flags).stdout)["violations"] == []


# Each with the seed where it last showed.
BUGS = {
    "nothing is stored": (store.Store, "put", 6, "guess is marked|books equal|billed or"),
    "a walk-up outlives its car": (walk_ups.WalkUps, "leave", 47, "another car's"),
    "offline cards go unbilled": (payers.Payers, "_give_ids_to_unbilled", 3, "guess is marked|billed or"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    owner, name, first_seed, invariants = BUGS[bug]
    monkeypatch.setattr(owner, name, lambda *_, **__: None)
    problems = (each for seed in range(first_seed, first_seed + 60) for each in run_ocpp_seed(seed)[0])
    assert any(word in problem.split(":")[0] for problem in problems for word in invariants.split("|"))
