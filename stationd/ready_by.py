"""Reads the time by which a driver wants the car back. The daemon and the kiosk read it alike."""

import re
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

from stationd.errors import InputError
from stationd.settings.times import next_time_s

_TIME_OF_DAY = re.compile(r"([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00")
_YEARS = range(1971, 9999)


def ready_by_s(said: object, now_s: float, timezone: str) -> float:
    """Returns the stated time as a Unix time. A time of day means the next one on the station's clock."""
    if isinstance(said, str):
        if _TIME_OF_DAY.fullmatch(said):
            return next_time_s(said, now_s, ZoneInfo(timezone))
        with suppress(ValueError):
            if (time := datetime.fromisoformat(said)).tzinfo and time.year in _YEARS:
                return time.timestamp()
    raise InputError(
        f"ready_by {str(said)[:40]!r} is neither an ISO 8601 time with a timezone offset, "
        'nor a time of day such as "07:00"'
    )
