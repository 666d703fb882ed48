"""Builds a replay's scenario from the operator's files."""

import dataclasses
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from sim_harness import traffic
from sim_harness.logs import LogOptions, read_log
from sim_harness.traffic import DAY_S, Traffic
from sim_harness.world import Scenario
from stationd.errors import SettingsError
from stationd.messages import Slot
from stationd.settings import Settings
from stationd.settings.rules import Policy


def logged_traffic(
    settings: Settings, path: Path, options: LogOptions, overlay: int | None
) -> tuple[Traffic, list[str]]:
    log = read_log(path, dataclasses.replace(options, timezone=options.timezone or settings.station.timezone))
    visits = [(visit.arrival_s, visit.energy_kwh) for visit in log.visits]
    return traffic.from_log(visits, ZoneInfo(settings.station.timezone), overlay), list(log.notes)


def poisson_start_s(settings: Settings, slots: Sequence[Slot]) -> float:
    """The first whole day of the prices; without any, a fixed Monday, so that a seed gives the same cars."""
    zone = ZoneInfo(settings.station.timezone)
    if slots:
        return traffic.midnight_before(slots[0].start_s + DAY_S - 1, zone).timestamp()
    return datetime(2024, 1, 1, tzinfo=zone).timestamp()


def aligned(slots: Sequence[Slot], start_wall_s: float) -> list[Slot]:
    shift_s = start_wall_s - slots[0].start_s
    return [Slot(slot.start_s + shift_s, slot.end_s + shift_s, slot.price_per_kwh) for slot in slots]


def price_coverage(slots: Sequence[Slot], cars: Traffic) -> float:
    """The share of the replay that has prices. None at all is an error."""
    start_s, end_s = cars.start_wall_s, cars.start_wall_s + cars.days * DAY_S
    covered_s = sum(max(min(slot.end_s, end_s) - max(slot.start_s, start_s), 0) for slot in slots)
    if not covered_s:
        first, last, start = (
            datetime.fromtimestamp(s, UTC).date() for s in (slots[0].start_s, slots[-1].end_s, start_s)
        )
        raise SettingsError(
            f"the prices run from {first} to {last}, but the replay starts on {start}; "
            "add --align-prices to move them there"
        )
    return covered_s / (end_s - start_s)


def with_policy(scenario: Scenario, policy: Policy) -> Scenario:
    settings = scenario.settings
    return dataclasses.replace(
        scenario, settings=replace(settings, admission=replace(settings.admission, policy=policy))
    )
