"""Gives each row its place in real time, across the changes of the clock."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise

from stationd.messages import Slot
from stationd.readers.periods import wall

HOUR_S = 3600
DAY_S = 24 * HOUR_S
_SHORTEST_SLOT_S = 300  # Every market's slots start and end on multiples of five minutes.


def _readings_s(moment: datetime, zone: tzinfo) -> tuple[float, float]:
    """The two Unix times that a local time can mean.

    They are equal on ordinary days. The first is earlier in an hour that comes twice, and later in an hour
    that the clocks skip.
    """
    local = moment if moment.tzinfo else moment.replace(tzinfo=zone)
    return local.timestamp(), local.replace(fold=1).timestamp()


def is_skipped(moment: datetime, zone: tzinfo) -> bool:
    first_s, second_s = _readings_s(moment, zone)
    return first_s > second_s


def with_days_ended(times: dict[int, datetime]) -> dict[int, datetime]:
    """Moves the end of a day's last slot to the next midnight.

    Publishers write that end as 23:59, or as 00:00 under the date of the day that is ending.
    """
    rows, ended = list(times), dict(times)
    for before, row in pairwise([None, *rows[:: 1 if _rises(list(times.values())) else -1]]):
        assert row is not None
        moment, last = times[row], times[row if before is None else before]
        if (moment.hour, moment.minute) == (23, 59) or (
            moment.time() == time() and last.hour == 23 and last.date() == moment.date()
        ):
            ended[row] = moment.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=1)
    return ended


def _rises(times: Sequence[datetime]) -> bool:
    return sum((wall(a) < wall(b)) - (wall(a) > wall(b)) for a, b in pairwise(times)) >= 0


def day_s(midnight: datetime, zone: tzinfo) -> float:
    return _readings_s(midnight + timedelta(days=1), zone)[0] - _readings_s(midnight, zone)[0]


def readings_s(moment: datetime, zone: tzinfo, is_end: bool) -> list[float]:
    """Every Unix time that a local time can mean.

    A slot that ends at a clock change may have its end written by the old clock or by the new.
    """
    found_s: set[float] = set()
    for before_s in (0, 1) if is_end else (0,):
        first_s, second_s = _readings_s(moment - timedelta(seconds=before_s), zone)
        found_s |= {first_s + before_s, second_s + before_s} if first_s <= second_s else set()
    return sorted(found_s)


def instants_s(
    times: Sequence[datetime], zone: tzinfo, series: Sequence[str], *, are_ends: bool = False
) -> list[float]:
    """Turns local times into Unix times.

    Of a time that comes twice in a series, the earlier row is summer time, unless the newest row comes first.
    """
    instants, seen = [0.0] * len(times), set()
    for row in range(len(times))[:: 1 if _rises(times) else -1]:
        options_s = readings_s(times[row], zone, are_ends) or [_readings_s(times[row], zone)[0]]
        options_s = options_s[-1:] if times[row].fold else options_s
        instants[row] = next((each for each in options_s if (series[row], each) not in seen), options_s[-1])
        seen.add((series[row], instants[row]))
    return instants


def steadiest(starts: Sequence[datetime], *zones: tzinfo) -> tzinfo:
    """The first of the zones in which the rows follow each other most evenly."""

    def steps(zone: tzinfo) -> int:
        return len({b - a for a, b in pairwise(sorted(instants_s(starts, zone, [""] * len(starts))))})

    return min(zones, key=steps)


def end_s(start: datetime, start_s: float, end: datetime, zone: tzinfo) -> float | None:
    """A slot's end in Unix time.

    Publishers write the ends around a clock change in many ways, so the earliest reading after the start is
    taken.
    """
    readings = list(_readings_s(end, zone))
    if len(set(_readings_s(start, zone))) > 1:  # 02:45 to 02:00, with no date, was taken for the next day
        readings += _readings_s(end - timedelta(days=1), zone)
    if end.tzinfo is None and start.tzinfo is None and end - start <= timedelta(hours=1):
        readings.append(start_s + (end - start).total_seconds())
    found_s = min((reading for reading in readings if reading > start_s), default=None)
    if found_s is not None and found_s - start_s > 600 and -found_s % 900 <= 60:
        return found_s + -found_s % 900  # 00:59 and 00:59:59 mean up to 01:00
    return found_s


def near_clock_change(time_s: float, zone: tzinfo) -> bool:
    before, after = (datetime.fromtimestamp(time_s + shift_s, zone) for shift_s in (-2 * HOUR_S, 2 * HOUR_S))
    return before.utcoffset() != after.utcoffset()


def lengths_s(instants: Sequence[float]) -> dict[float, float]:
    """The length of each slot that has no end, by its start.

    A price lasts until the next one, but never across a hole in a regular series.
    """
    ordered = sorted(set(instants))
    gaps = [b - a for a, b in pairwise(ordered)]
    if not gaps:
        return {}
    counts = Counter(gaps)
    usual = min(counts, key=lambda gap: (-counts[gap], gap))
    if min(gaps) > HOUR_S or (usual > HOUR_S and counts[usual] > 1):
        daily = usual == 24 * HOUR_S
        lengths = [usual if daily and gap > 25 * HOUR_S else gap for gap in gaps]
        return dict(zip(ordered, [*lengths, usual], strict=True))
    lengths, current = [], min(usual, HOUR_S)
    for gap, following in zip(gaps, [*gaps[1:], None], strict=True):
        if gap < current or (gap == following and gap <= HOUR_S):
            current = gap
        lengths.append(current)
    return dict(zip(ordered, [*lengths, current], strict=True))


def without_boundary_gaps(slots: Sequence[Slot]) -> list[Slot]:
    """Gives back the second or minute that a publisher leaves out so that its slots do not touch.

    Amber writes 14:00:01 to 14:30:00, and others 14:00 to 14:04:59. The fallback would apply in each gap.
    """
    starts_s, ends_s = {slot.start_s for slot in slots}, {slot.end_s for slot in slots}
    closed = []
    for slot in slots:
        start_s, end_s = slot.start_s, slot.end_s
        late_s, early_s = start_s % _SHORTEST_SLOT_S, -end_s % _SHORTEST_SLOT_S
        if max(late_s, early_s) <= 60 < end_s - start_s:
            start_s -= 0 if start_s in ends_s else late_s
            end_s += 0 if end_s in starts_s else early_s
        closed.append(Slot(start_s, end_s, slot.price_per_kwh))
    return closed


def coarsest(slots: Sequence[Slot]) -> list[Slot]:
    """Where hourly and quarter-hourly auctions cover one time, the hourly one is the day-ahead price."""
    kept: list[Slot] = []
    for length_s in sorted({slot.end_s - slot.start_s for slot in slots}, reverse=True):
        taken = sorted(kept, key=lambda slot: slot.start_s)
        for slot in slots:
            if slot.end_s - slot.start_s == length_s:
                before = bisect_left(taken, slot.end_s, key=lambda other: other.start_s)
                if not before or taken[before - 1].end_s <= slot.start_s:
                    kept.append(slot)
    return kept
