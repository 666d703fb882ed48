"""A Start that the kiosk has yet to pass on must not reach a port where another car may be."""

import pytest

from stationd.kiosk.follower import Follower
from stationd.kiosk.repeater import Repeater
from stationd.kiosk.series import Series
from stationd.kiosk.store import open_store
from stationd.kiosk.visits import Ask, Visit


@pytest.mark.parametrize(
    ("states", "away_s", "is_passed_on"),
    [
        (["available"], 20, True),
        (["available"], 30, False),
        (["occupied"], 500, True),
        (["occupied"], 601, False),
        (["occupied", "available", "occupied"], 20, False),
    ],
)
def test_a_start_while_the_daemon_is_away(tmp_path, states, away_s, is_passed_on):
    wall_s = [1000]
    with open_store(tmp_path) as store:
        follower = Follower(store, lambda: wall_s[0], lambda _: None)
        visit = Visit("a", Ask(1, None, None), 1000, "salt", "token", None, None, None, "waiting", True)
        store.add(visit)
        follower.hear("port/1/assignment", b'{"id": "a", "leg": 1, "hold": true}')
        for index, state in enumerate(states):
            follower.hear("port/1/status", f'{{"state": "{state}"}}'.encode())
            if index == 0:
                Repeater(follower).start(visit)
        wall_s[0] += away_s
        follower.hear("availability", b"online")
        assert [topic for topic, _ in Repeater(follower).due(0)] == ["start"] * is_passed_on


def test_books_that_were_restored_are_gone_through_anew_and_a_clock_that_went_back_is_not(tmp_path):
    with open_store(tmp_path) as store:
        series = Series(store)
        for number, at_s in [(1, 5000), (2, 1000), (1, 5000), (2, 1000)]:
            series.hear(number, at_s)
        series.look_again()
        assert (series.take_due_request(0).after_number, series.take_due_request(1), series.has_gap) == (
            1,
            None,
            False,
        )
        store.first_paid_number = lambda: 1
        series.hear(2, 9000)
        assert (series.take_due_request(2).after_number, series.has_gap) == (0, True)
        series.hear(1, 5000)
        assert not series.has_gap
