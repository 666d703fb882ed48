"""Day and month swapped by a spreadsheet, up to the 12th."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from sim_harness.sessions import LogOptions, read_log


def visits(first, days, a_day=4):
    start = datetime.fromisoformat(f"{first}T23:50Z")
    return [start + timedelta(days=day, hours=-5 * n) for day in range(days) for n in reversed(range(a_day))]


def as_iso(moment, is_swapped):
    return f"{moment:%Y-%d-%m}T00:00:00" if is_swapped and moment.day <= 12 else f"{moment:%F}T00:00:00"


def as_text(moment, is_swapped):
    return f"{moment:%m/%d/%Y}" if is_swapped and moment.day <= 12 else f"{moment:%d/%m/%Y}"


@pytest.fixture
def read(tmp_path):
    def read(starts, is_swapped, spell=as_iso, **flags):
        stays = [(start, start + timedelta(minutes=30)) for start in starts]
        rows = [",".join(f"{spell(at, is_swapped)},{at:%H:%M}" for at in stay) + ",10" for stay in stays]
        (tmp_path / "log").write_text("\n".join(["Start Date,Start Time,End Date,End Time,Total kWh", *rows]))
        log = read_log(tmp_path / "log", LogOptions(timezone="UTC", **flags))
        is_right = [(v.arrival_s, v.departure_s) for v in log.visits] == [
            (start.timestamp(), end.timestamp()) for start, end in sorted(stays)
        ]
        return is_right, " ".join(note for note in log.notes if "swapped" in note)

    return read


@pytest.mark.parametrize("spell", [as_iso, as_text])
@pytest.mark.parametrize("order", ["oldest first", "newest first", "by charger"])
@pytest.mark.parametrize(("first", "days"), [("2018-03-10", 5), ("2017-12-02", 90), ("2018-01-01", 365)])
def test_a_swap_is_undone_and_a_sound_log_left_alone(read, first, days, order, spell):
    starts = visits(first, days)
    starts = {"newest first": starts[::-1], "by charger": starts[::2] + starts[1::2]}.get(order, starts)
    is_right, note = read(starts, True, spell)
    assert is_right and "undone" in note
    assert read(starts, False, spell) == (True, "")
    assert read(starts, True, spell, swap_day_month=False) == (False, "")


@pytest.mark.parametrize("days", [11, 40])
def test_rows_whose_order_tells_nothing_are_not_misread_in_silence(read, days):
    starts = visits("2018-03-01", days, a_day=2)
    if days > 12:
        random.Random(0).shuffle(starts)
    is_right, note = read(starts, True)
    assert is_right or "--swap-day-month" in note
    assert read(starts, True, swap_day_month=True) == read(starts, False) == (True, "")


def test_sparse_sound_logs_are_left_alone(read):
    lots, first = random.Random(0), datetime(2018, 1, 1, 9, tzinfo=UTC)
    assert read([first.replace(month=month, day=3) for month in range(1, 13)], False) == (True, "")
    for _ in range(100):
        days = sorted(lots.sample(range(365), lots.randint(2, 30)), reverse=lots.random() < 0.5)
        assert read([first + timedelta(day) for day in days], False) == (True, "")
