"""What format 8 had learned still opens. The expected values are those that its own release showed."""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from stationd.storage import records
from stationd.storage.files import pack, unpack
from stationd.web.status import status
from tests.core.learning.worlds import OBSERVED
from tests.desk import Desk

LEARNED = gzip.decompress((Path(__file__).with_name("formats") / "8-learned.db.gz").read_bytes())
END = "2024-01-09T00:00:01+00:00"
SECTIONS = {
    "station": {"port_power_kw": 5000},
    "drivers": {"arrivals_per_hour": 2, "elasticity_per_kwh": 0.6, "traffic_elasticity": 0.5} | OBSERVED,
    "tariff": {"fallback_per_kwh": 0.2},
    "pricing": {},
    "learning": {"enabled": True},
}
RISE = {
    "allowed": 0.165, "is_wanted": True, "today": [0] * 6, "period": [0] * 6, "before": [398, 398],
    "lately": [0, 0], "low_periods": 0, "hold_periods": 0, "lost_level": None, "came_back": False,
}  # fmt: skip


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "stationd.db").write_bytes(LEARNED)
    return path


def add_change(file, **learned):
    """Adds a row to the state and to the stretch's, as format 8 would have written them."""
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute(
            "INSERT INTO state VALUES (NULL, ?)", (pack(json.dumps({"learned": learned}).encode()),)
        )
        opening = unpack(connection.execute("SELECT state FROM stretches").fetchone()[0], dict)
        opening["learned"] |= learned
        connection.execute("UPDATE stretches SET state = ?", (pack(json.dumps(opening).encode()),))


def test_the_evidence_stays_and_so_does_a_price_that_went_back_to_the_owners(file):
    with Desk.on(file.parent, END, **SECTIONS) as desk:
        lessons = status(desk.host.engine).learning
        assert (lessons.traffic_elasticity.learned, lessons.traffic_elasticity.cars) == (1.5, 140.4)
        assert "lost 2.4% of the cars, give or take 3.5" in lessons.traffic_elasticity.note
        assert "sold 0.14% less a visit, give or take 0.29" in lessons.elasticity_per_kwh.note
        assert "too few cars came" in lessons.advice
        assert desk.last("plan")["price_per_kwh"] == 0.5  # It is 0.53, less a trial of 6%.
        guard = desk.host.engine.station.state.learned.guard
        assert (guard.stage, guard.periods_left, guard.period.came) == ("own_price", 5, 142)


@pytest.mark.parametrize(
    ("rise", "expected"),
    [
        ({}, {"stage": "try", "allowed_rise": 0.165, "wants_more": True}),
        (
            {"allowed": 0, "hold_periods": 3, "lost_level": 0.64},
            {"stage": "back", "allowed_rise": 0, "periods_left": 3, "returned_level": 0.8},
        ),
        (
            {"allowed": 0, "hold_periods": 20, "came_back": True},
            {"stage": "hold", "allowed_rise": 0, "periods_left": 20, "cars_returned": True},
        ),
    ],
    ids=["allowed", "gone back", "held"],
)
def test_a_rise_goes_on_where_it_was(file, rise, expected):
    add_change(file, rise=RISE | rise)
    with Desk.on(file.parent, END, **SECTIONS) as desk:
        guards = [desk.host.engine.station.state.learned.guard]
    with closing(sqlite3.connect(file)) as connection:
        opening = unpack(connection.execute("SELECT state FROM stretches ORDER BY seq").fetchone()[0], dict)
    guards.append(msgspec.convert(opening, records.State, str_keys=True).learned.guard)
    for guard in guards:
        assert {name: getattr(guard, name) for name in expected} == expected


def test_a_discount_goes_on(file):
    add_change(file, trials={"side": 0, "discounts": 2, "cars": 7, "silent_s": 0, "missed_cars": 0})
    with Desk.on(file.parent, END, **SECTIONS) as desk:
        assert desk.host.engine.station.plan_request.problem.caution.discount == 0.1
