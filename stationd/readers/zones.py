"""Time zones, as flags, headings and cells name them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from stationd.errors import SettingsError

ZONE = r"time ?zone|zeitzone|^tz$"  # The heading of a column of time zones.
_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
# A heading that says CET means the clock on the wall, summer time included.
_REGIONS = {
    r"\b(ces?t|mes?z)\b|\b(hour|time) ?dk\b": "Europe/Brussels",
    r"\bees?t\b": "Europe/Helsinki",
    r"\bwet\b": "Europe/Lisbon",
    r"\bbst\b|\buk time\b": "Europe/London",
    r"utc|\bgmt\b": "UTC",
}
_OFFSET = r"([-+])(\d\d?)(?::?([0-5]\d))?"
_NAMED = re.compile(rf"(?i)(?:utc|gmt) ?{_OFFSET}|(?:europe|america|asia|australia)/\w+")


@lru_cache(maxsize=256)
def zone_of(text: str) -> tzinfo | None:
    """Reads `+01:00`, `GMT+1`, `CEST` or `Europe/Oslo`."""
    text = text.strip("()[] ")
    if text.lower() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.lower()]))
    if (match := re.fullmatch(rf"(?i)(?:utc|gmt)? ?{_OFFSET}", text)) and int(match[2]) <= 14:
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    for spelling in (text, text.title()) if re.fullmatch(r"[A-Za-z][\w/+-]{1,40}", text) else ():
        try:
            return ZoneInfo(spelling)
        except (KeyError, ValueError, OSError):
            continue
    return None


def heading_zone(heading: str) -> tzinfo | None:
    if len(named := {match[0] for match in _NAMED.finditer(heading)}) == 1:  # not `UTC+1/UTC+2`
        return zone_of(named.pop())
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z])|_", " ", _NAMED.sub("", heading)).lower()
    name = next((name for pattern, name in _REGIONS.items() if re.search(pattern, words)), None)
    return None if name is None else UTC if name == "UTC" else ZoneInfo(name)


def flag_zone(name: str) -> tzinfo:
    zone = heading_zone(name) if name.lower() in ("cet", "eet", "wet", "cet/cest") else zone_of(name)
    if zone is None:
        raise SettingsError(
            f"--timezone {name[:60]!r} is no known time zone; use a name such as Europe/Helsinki"
        )
    return zone
