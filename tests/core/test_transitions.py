"""Every cell of the table of transitions, against what an operator would expect of it."""

from typing import get_args

import pytest

from stationd.core.transitions import PHASES, TABLE, Signal, apply_signal
from stationd.core.visits import Phase
from stationd.messages import Receipt
from tests.desk import Desk

# The phase or the outcome that follows, for a car that is still owed energy.
EXPECTED = """
              waiting  called    charging     stopping
reading       waiting  charging  charging     stopping
late_reading  waiting  called    charging     stopping
free          waiting  called    completed    left
occupied      waiting  called    charging     stopping
restarted     waiting  called    waiting      left
taken         waiting  waiting   completed    left
finished      waiting  called    completed    left
faulted       waiting  waiting   waiting      left
offline       waiting  waiting   charging     stopping
withdrawn     waiting  waiting   charging     stopping
departed      left     left      stopping     stopping
closed        left     left      interrupted  left
time_out      expired  no_show   interrupted  left
"""
HEADER, *ROWS = (line.split() for line in EXPECTED.strip().splitlines())
CELLS = [(signal, phase, then) for signal, *row in ROWS for phase, then in zip(HEADER, row, strict=True)]


def desk_with_a_car(phase):
    desk = Desk(station={"ports": 1})
    if phase == "waiting":
        desk.report(1, "occupied")
    desk.arrive("a")
    if phase in ("charging", "stopping"):
        desk.report(1, "charging", "a", 1)
    if phase == "stopping":
        desk.send("departure", {"id": "a"})
    assert desk.host.engine.station.state.visits["a"].phase == phase
    return desk


def test_the_table_is_whole():
    assert list(TABLE) == list(get_args(Signal)) == [row[0] for row in ROWS]
    assert list(PHASES) == list(get_args(Phase)) == HEADER


@pytest.mark.parametrize(("signal", "phase", "then"), CELLS)
def test_a_cell(signal, phase, then):
    station = desk_with_a_car(phase).host.engine.station
    state = station.state
    apply_signal(station.dispatcher, state.visits["a"], signal)
    receipts = [each for each in station.dispatcher.effects if isinstance(each, Receipt)]
    assert [each.outcome for each in receipts] + [each.phase for each in state.visits.values()] == [then]
    assert state.queue == ["a"] * (then == "waiting")
    assert (state.ports[1].visit_id == "a") == (then in ("called", "charging", "stopping"))
    assert {place.visit_id for place in state.places.values()} <= state.visits.keys()


LAST_WORDS = [None, ("occupied",), ("faulted",), ("offline",), ("charging", "x", 1), ("finished", "x", 1)]
LAST_WORDS += [("charging", "a", 2), ("occupied", "a", 2), ("faulted", "a", 2), ("finished", "a", 2)]


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("last_word", LAST_WORDS, ids=str)
def test_every_phase_has_a_way_out_without_an_available(phase, last_word):
    desk = desk_with_a_car(phase)
    if last_word:
        desk.report(1, *last_word)
    desk.wait(2 * 86_400)
    assert desk.receipt("a", "energy_kwh")[0] <= 2
    assert (desk.assigned(1), desk.waiting()) == (None, [])
