"""Reads numbers in any European spelling.

A cell such as 1,234 is read as the other cells of its column show.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from stationd.errors import InputError
from stationd.readers.table import Column, Typed, quote

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?P<before>[€£$]|[A-Z]{3} )? ?(?P<late>-)?"
    r"(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)(?P<power>[eE][-+]?\d{1,3})?"
    r"(?P<minus>-)? ?(?P<after>[^\d\s().,:/+-][^\d()]{0,15})?(?(open)\))"
)
_COMMON = re.compile(r"-?[0-9]{1,15}(?:[.,][0-9]{1,2})?")  # Most cells match this quicker pattern.
_SPELLINGS = {
    ".": re.compile(r"([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?"),
    ",": re.compile(r"([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?"),
}


class Written(NamedTuple):
    """A number as it stands in a cell."""

    text: str
    marks: str  # each decimal mark that it could be using
    unit: str


def split_number(cell: str) -> Written | None:
    if _COMMON.fullmatch(cell):
        return Written(cell, "," if "," in cell else "." if "." in cell else ".,", "")
    plain = cell if cell.isascii() else re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell))
    match = _NUMBER.fullmatch(plain) if len(plain) < 60 else None
    if not match:
        return None
    digits = match["digits"].replace(" ", "").replace("'", "").replace("’", "")
    marks = "." if isinstance(cell, Typed) else "".join(m for m in ".," if _SPELLINGS[m].fullmatch(digits))
    sign = "-" if match["open"] or match["late"] or match["minus"] or match["sign"] == "-" else ""
    unit = (match["before"] or "") + (match["after"] or "")
    return Written(sign + digits + (match["power"] or ""), marks, unit.strip()) if marks else None


def read_numbers(
    column: Column, decimal: str | None = None, unclear: Literal["fraction", "thousands", "ask"] = "fraction"
) -> list[Decimal | None]:
    """`unclear` says what 1,234 means when neither `decimal` nor any other cell does."""
    written = {cell: split_number(cell) for cell in set(column.cells)}
    mark = decimal or _decimal_mark(column.name, [number for number in written.values() if number], unclear)
    values = {cell: _value(number, mark) for cell, number in written.items() if number}
    return [values.get(cell) for cell in column.cells]


def _value(number: Written, mark: str) -> Decimal:
    if (mark if mark in number.marks else number.marks) == ".":
        return Decimal(number.text.replace(",", ""))
    return Decimal(number.text.replace(".", "").replace(",", "."))


def _decimal_mark(name: str, numbers: Sequence[Written], unclear: str) -> str:
    votes = Counter(number.marks for number in numbers)
    if votes["."] or votes[","]:
        return "," if votes[","] > votes["."] else "."
    with_comma = min((number.text for number in numbers if "," in number.text), default=None)
    if with_comma and unclear == "ask":
        raise InputError(
            f"in {quote(name)}, the comma of {with_comma} could mark decimals or thousands; "
            "settle it with --decimal , or --decimal ."
        )
    return "," if bool(with_comma) != (unclear == "thousands") else "."
