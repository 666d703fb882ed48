"""Reads dates and times of day.

General parsers guess the order of day and month for each cell alone. Here all of a table's dates decide it
together.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from stationd.errors import InputError
from stationd.readers.table import fold
from stationd.readers.zones import zone_of

_MONTHS = [
    "jan|ene|gen|tammi|sty", "feb|fev|helmi|lut", "mar|maa|mrt|mrz|maer", "apr|avr|abr|huhti|kwi",
    "ma[iyjg]|mei|touko", "jun|juin|giu|kesa|cze", "jul|juil|lug|heina|lip", "aug|aou|ago|elo|sie",
    "se[pt]|syys|wrz", "o[ckt]t|out|loka|paz", "nov|marras|lis", "de[cz]|dic|des|joulu|gru",
]  # fmt: skip
_WORD = r"[^\W\d_]{3,12}"
_DATE = re.compile(
    r"(?:[^\W\d_]{2,12}\.?,? )??"  # a weekday
    r"(?P<date>\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?(?:\d{4}|\d\d?)(?!\d)\.?"
    rf"|\d\d?(?:\.|st|nd|rd|th| de)?[-/ ]?{_WORD}\.?,?(?: de)?[-/ ]?(?:\d{{4}}|\d\d)(?!\d)"
    rf"|{_WORD}\.? \d\d?(?:st|nd|rd|th)?,? \d{{4}}|20\d{{6}})"
    r"(?:[-T_]|,? (?:(?:-|at|um|om|à|klo?\.?) )?|,|(?<=\d{8})|$)(?P<clock>.*)",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<am_pm>[ap])\.? ?m\.?|uhr|h)? ?(?P<zone>[-+(a-z].*)?",
    re.IGNORECASE,
)
_CLOCK_FIRST = re.compile(r"(\d\d?:[\d:]+(?: ?[AP]M)?),? (\d+[-/. ].*\d{2})")
_YEAR_LAST = re.compile(r"^(\w{3} \w{3} \d\d?) (\d\d:.*) (\d{4})$")  # as Unix and Java print it
_EAST_ASIAN = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?")
_EPOCH = re.compile(r"([12]\d{9})(?:\.(\d+)|(\d{3})(?:\d{3}){0,2}(?:\.0+)?)?")
_SERIAL = re.compile(r"(3[7-9]|[4-6]\d)\d{3}([.,]\d+)?")
_SPREADSHEET_ZERO = datetime.fromisoformat("1899-12-30")


class Clock(NamedTuple):
    since_midnight: timedelta
    zone: tzinfo | None

    def on(self, day: date) -> datetime:
        return datetime(day.year, day.month, day.day, tzinfo=self.zone) + self.since_midnight


def _tidy(cell: str) -> str:
    return " ".join((cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).split())


@lru_cache(maxsize=2048)
def read_time_of_day(cell: str) -> Clock | None:
    """Reads `14:30`, `14h30`, `2:30 pm` or `14:30:05+01:00`. Markets write the day's end as `24:00`."""
    match = _CLOCK.fullmatch(_tidy(cell))
    if not match:
        return None
    hour = int(match["h"])
    # In `GMT+0100 (Central European Time)` the name adds nothing.
    zone = zone_of(re.sub(r"(?<=\d) ?[(\[A-Z].*", "", match["zone"])) if match["zone"] else None
    if hour > (12 if match["am_pm"] else 24) or (match["zone"] and zone is None):
        return None
    if match["am_pm"]:
        hour = hour % 12 + 12 * (match["am_pm"] in "pP")
    seconds = hour * 3600 + int(match["m"] or 0) * 60 + float((match["s"] or "0").replace(",", "."))
    return Clock(timedelta(seconds=seconds), zone)


@lru_cache(maxsize=2048)
def _read_date(text: str, order: str) -> date | None:
    parts = re.findall(r"\d+", text) if not text.isdigit() else [text[:4], text[4:6], text[6:]]
    if name := re.search(_WORD, text):
        word = fold(name[0])
        found = [(len(m[0]), n) for n, names in enumerate(_MONTHS, 1) if (m := re.match(names, word))]
        if not found:
            return None
        parts, order = [parts[0], str(max(found)[1]), parts[1]], "dmy"
    elif len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        found_date = date(
            int(year) + (2000 if len(year) > 1 and int(year) < 100 else 0), int(month), int(day)
        )
    except ValueError:
        return None
    return found_date if 1970 <= found_date.year < 3000 else None


def read_time(cell: str, order: str) -> datetime | None:
    """Reads a written time, a Unix time or a spreadsheet's serial number.

    The result has a zone only if the cell gives one.
    """
    if len(cell) > 80:
        return None
    text = _YEAR_LAST.sub(r"\1 \3 \2", _EAST_ASIAN.sub(r"\1-\2-\3 ", _tidy(cell)))
    if clock_first := _CLOCK_FIRST.fullmatch(text):
        text = f"{clock_first[2]} {clock_first[1]}"
    if match := _DATE.fullmatch(text):
        day, clock = _read_date(match["date"], order), read_time_of_day(match["clock"] or "0")
        if day and clock:
            return clock.on(day)
    if match := _EPOCH.fullmatch(cell):
        return datetime.fromtimestamp(float(f"{match[1]}.{match[2] or match[3] or 0}"), UTC)
    if _SERIAL.fullmatch(cell):
        return _SPREADSHEET_ZERO + timedelta(seconds=round(float(cell.replace(",", ".")) * 86400))
    return None


def read_any_time(cell: str) -> datetime | None:
    """Reads a time in either order of day and month, which is enough to tell what a column holds."""
    return read_time(cell, "dmy") or read_time(cell, "mdy")


def date_order(cells: Iterable[str], usual: str | None = None) -> tuple[str, str | None]:
    """Finds the order of day, month and year, and gives a note for the user if that was a guess."""
    written = [
        m[0] for cell in cells if (m := re.search(r"(?<![\d/.:-])\d\d?([-/.]) ?\d\d?\1 ?\d{2,4}", cell))
    ]
    texts = sorted(set(written))
    orders = ["dmy", "mdy"] + (
        ["ymd"] if any(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in texts) else []
    )
    read = {order: {text: day for text in texts if (day := _read_date(text, order))} for order in orders}
    best = max(read, key=lambda order: len(read[order]))
    only_others = sorted({text for days in read.values() for text in days} - set(read[best]))
    if len(only_others) > len(texts) // 20:
        raise InputError(
            f"the dates are written both day first and month first (see {only_others[0]}); "
            "export them again, or choose with --date-order dmy or mdy"
        )
    rivals = [order for order in orders if read[order].keys() == read[best].keys()]
    if all(read[order] == read[best] for order in rivals):
        return best, None
    if "dmy" in rivals and (usual == "dmy" or "." in texts[0]):
        return "dmy", None
    unbroken = [order for order in rivals if _consecutive(read[order].values())]
    if len(unbroken) == 1 and len(written) >= 10 * len(texts):
        return unbroken[0], f"Dates were read as {unbroken[0]}, the only order in which the days run on."
    example = next(text for text in read[best] if len({read[order][text] for order in rivals}) > 1)
    raise InputError(
        f"dates such as {example} are ambiguous: day first or month first? "
        f"Settle it with --date-order {' or '.join(rivals)}"
    )


def _consecutive(days: Collection[date]) -> bool:
    return (max(days) - min(days)).days < len(set(days))
