"""A table of text, and the ways to ask what its headings mean."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

T = TypeVar("T")
BLANKS = frozenset(
    spelling
    for word in ["", *"-–—", "--", "n/a", "n/e", "na", "#n/a", "NaN", "NaT", "null", "None", "Infinity"]
    for spelling in (word, word.lower(), word.upper())
)
_PLAIN = str.maketrans({"ø": "o", "æ": "ae", "ł": "l"})


class Typed(str):
    """A cell that JSON or a workbook stored as a number, so that its point is surely a decimal point."""

    __slots__ = ()


def squeeze(text: str) -> str:
    """Keeps only letters and digits, so that two spellings of a name compare equal."""
    return fold(text).replace(" ", "")


def fold(text: str) -> str:
    """`Début_deCharge (kWh)` becomes `debut de charge kwh`."""
    text = re.sub(
        r"(?i)(?:([km])|(?<![a-z])([km])[ _])wh", lambda m: f" {(m[1] or m[2]).lower()}wh ", text[:300]
    )
    text = text.replace("MwSt", "mwst")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text)
    letters = unicodedata.normalize("NFKD", text).casefold().translate(_PLAIN)
    unaccented = "".join(c for c in letters if not unicodedata.combining(c))
    # NFKD also takes Korean syllables apart, so NFC puts them together again.
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", unaccented)))


def quote(*texts: str) -> str:
    """Quotes a file's own words for a message, shortened and without control characters."""
    return ", ".join(repr(text[:70]) for text in texts[:25]) + (" and more" if len(texts) > 25 else "")


def prefer(items: Sequence[T], *tests: Callable[[T], object]) -> list[T]:
    """Keeps the items that pass each test in turn, but skips a test that no item would pass."""
    kept = list(items)
    for test in tests:
        kept = [item for item in kept if test(item)] or kept
    return kept


@dataclass(eq=False)
class Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def words(self) -> str:
        return fold(self.name)

    def says(self, pattern: str) -> bool:
        return re.search(pattern, self.words) is not None

    @cached_property
    def sample(self) -> list[str]:
        """Some filled cells, from all along the column."""
        filled = [cell for cell in self.cells if cell not in BLANKS]
        return filled[:: len(filled) // 60 + 1]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.sample) >= max(len(self.sample), 1)


@dataclass(eq=False)
class Table:
    columns: list[Column]
    lines: list[int]  # Each row's line number in the file, for messages.
    name: str = ""  # the sheet, or the path in a JSON document
    title: str = ""  # whatever stands above the headings
    row_word: str = "line"

    @property
    def headings(self) -> list[str]:
        return [column.name for column in self.columns]

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def only(self, rows: Sequence[int]) -> "Table":
        columns = [Column(column.name, [column.cells[row] for row in rows]) for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def named(self, name: str) -> Column | None:
        alike = [column for column in self.columns if squeeze(column.name) == squeeze(name)]
        return next(iter(prefer(alike, lambda column: column.name == name)), None)


def joined(tables: Iterable[Table]) -> list[Table]:
    """Joins sheets or files that have the same headings into one table."""
    found: dict[tuple[str, ...], Table] = {}
    for table in tables:
        first = found.setdefault(tuple(table.headings), table)
        if first is not table:
            first.lines += table.lines
            first.name = " + ".join(filter(None, (first.name, table.name)))
            for column, more in zip(first.columns, table.columns, strict=True):
                column.cells = [*column.cells, *more.cells]
    return list(found.values())
