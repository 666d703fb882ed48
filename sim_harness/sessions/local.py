"""Finds the station's own time zone, which decides the hour of day of each arrival."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

_COMMON = (
    "UTC Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Chicago America/Los_Angeles "
    "America/Denver Australia/Sydney"
)
_BY_LETTERS = {
    "Europe/London": "BST", "Europe/Berlin": "CET CEST MEZ MESZ", "Europe/Helsinki": "EET EEST",
    "America/New_York": "EST EDT", "America/Chicago": "CST CDT", "America/Denver": "MST MDT",
    "America/Los_Angeles": "PST PDT",
}  # fmt: skip


def zone_name(zone: tzinfo) -> str | None:
    """A name that the settings accept, also for a whole-hour offset."""
    if isinstance(zone, ZoneInfo):
        return zone.key
    hours = (zone.utcoffset(None) or timedelta()) / timedelta(hours=1)
    if not hours.is_integer() or not -12 <= hours <= 14:
        return None
    return f"Etc/GMT{-int(hours):+d}" if hours else "UTC"


def zone_by_label(label: str) -> str | None:
    return next((name for name, letters in _BY_LETTERS.items() if label.upper() in letters.split()), None)


def zone_by_offsets(moments: Sequence[datetime]) -> str | None:
    """The first zone that has the written offset at each of these moments."""

    def candidates() -> Iterator[str]:
        yield from _COMMON.split()
        yield from sorted(
            (name for name in available_timezones() if "/" in name),
            key=lambda n: (not n.startswith("Etc/"), n),
        )

    sample = moments[:: len(moments) // 500 + 1]
    for name in candidates():
        zone = ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in sample):
            return name
    return None
