"""Cuts delimited text, workbooks and web pages into rows, and finds the headings among them."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from html.parser import HTMLParser
from itertools import groupby, islice
from typing import TYPE_CHECKING

from stationd.errors import InputError, require_extra
from stationd.readers.dates import read_any_time
from stationd.readers.numbers import split_number
from stationd.readers.table import BLANKS, Column, Table, Typed

if TYPE_CHECKING:
    from _csv import Reader

Row = tuple[int, list[str]]  # The line number in the file, and the cells.
MAX_CELLS = 30_000_000
_LOOK_AHEAD = 100
_UNIT_ROW = re.compile(r"(?i)units?|einheit|[\[(].*|.*(?<![a-z])[km]?wh?\W*|[a-z€£$]{1,3}")


def _is_value(cell: str) -> bool:
    number = split_number(cell)
    return bool((number and len(number.unit) < 9) or read_any_time(cell.split(" - ")[0]))


def _reader(text: str, separator: str, strict: bool = False) -> "Reader":
    return csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=strict
    )


def csv_rows(text: str) -> list[Row]:
    def clean_values(separator: str) -> int:
        rows = islice(_reader(text[:100_000], separator), _LOOK_AHEAD)
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row)
        return sum(_is_value(cell) and not re.search(r"[;\t|]", cell) for cell in cells)

    separator = max(";\t,|", key=clean_values)
    try:
        reader = _reader(text, separator, strict=True)
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    except csv.Error:
        pass
    # Stray quotes are harmless unless one stays open and swallows the rows below it.
    reader, rows = _reader(text, separator), []
    try:
        for line, row in enumerate(reader, 1):
            rows.append((line, [cell.strip() for cell in row]))
            if reader.line_num > line:
                raise InputError(f"line {line} opens a quote that it does not close")
    except csv.Error:
        raise InputError(
            f"line {len(rows) + 1} is too long, or opens a quote that it does not close"
        ) from None
    return rows


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, time):
        return value.isoformat("seconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if type(value) in (int, float):
        return Typed(value)
    return "" if value is None else str(value).strip()


def sheets(data: bytes) -> list[tuple[str, list[Row]]]:
    require_extra("sim", "openpyxl")
    import openpyxl

    found, cells = [], 0
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers declare a wrong size
                rows = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    _check_cells(cells := cells + len(row) + 1)
                    rows.append((line, [_cell_text(value) for value in row]))
                found.append((sheet.title, rows))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"is no readable .xlsx workbook ({str(error)[:100]!r})") from None
    return found


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self.in_cell = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append((self.getpos()[0], []))
        elif tag in ("td", "th") and self.rows:
            self.rows[-1][1].append("")
            self.in_cell = True

    def handle_endtag(self, tag: str) -> None:
        self.in_cell &= tag not in ("td", "th", "tr")

    def handle_data(self, data: str) -> None:
        if self.in_cell and (cells := self.rows[-1][1]):
            cells[-1] = f"{cells[-1]} {data}".strip()


def html_rows(text: str) -> list[Row]:
    """Reads an HTML table. Many `.xls` downloads, such as Nord Pool's older ones, are web pages."""
    page = _Page()
    try:
        page.feed(text)
    except AssertionError:  # how the parser reports a broken declaration
        raise InputError("is a damaged web page") from None
    return page.rows


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"has over {MAX_CELLS:,} cells; export a shorter period or fewer columns")


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Tells a row of data from a row of headings.

    A row is data if a third of its cells are values, since one heading among many may be a number. It is also
    data if it has a time, or shares a cell with `last`, as a row with blank values does.
    """
    return (
        3 * sum(map(_is_value, cells)) >= sum(map(bool, cells))
        or any(read_any_time(cell.split(" - ")[0]) for cell in cells)
        or (cells != last and any(a == b and a not in BLANKS for a, b in zip(cells, last, strict=False)))
    )


def _text_blocks(top: list[list[str]]) -> Iterator[list[int]]:
    """Yields each run of rows that have no values and are followed by data. The headings are in one."""
    for has_values, run in groupby(range(len(top)), lambda row: _is_data(top[row], top[-1])):
        block = list(run)
        if not has_values and block[-1] + 1 < len(top):
            yield block


def _find_headings(top: list[list[str]]) -> range:
    """Finds the row that names most of the filled columns, with any row of units below it."""
    filled = {at for row in top[len(top) // 2 :] for at, cell in enumerate(row) if cell}

    def named(row: int) -> int:
        return sum(bool(cell) and at in filled for at, cell in enumerate(top[row]))

    def is_units(row: int) -> bool:
        return all(cell in BLANKS or _UNIT_ROW.fullmatch(cell[:80]) for cell in top[row])

    def merit(block: list[int]) -> tuple[int, bool]:
        """Ranks a block by the columns that it names, and then by whether real data follows.

        A row of data has a time and an amount, but a line such as `Exported;2026-01-31` has one value.
        """
        return max(map(named, block)), sum(map(_is_value, top[block[-1] + 1])) > 1

    block = max(_text_blocks(top), key=merit, default=None)
    if block is None or (block[0] > 0 and named(0) > max(map(named, block))):
        return range(0)
    return range(max(block, key=lambda row: (not is_units(row), named(row), row)), block[-1] + 1)


def grid_table(all_rows: Iterable[Row], name: str = "") -> Table | None:
    rows = [row for row in all_rows if any(row[1])]
    if rows and not any(any(cells[1:]) for _, cells in rows):
        # A spreadsheet that expected another separator puts each whole line in one cell.
        rows = [row for row in csv_rows("\n".join(cells[0] for _, cells in rows)) if any(row[1])]
    top = [cells for _, cells in rows[:_LOOK_AHEAD]]
    if not any(_is_value(cell) for cells in top for cell in cells):
        return None
    head = _find_headings(top)
    heading = top[head.start] if head else None
    body = [row for row in rows[head.stop :] if row[1] != heading and not row[1][0].startswith("# ")]
    width = max(len(heading or ()), max((len(cells) for _, cells in body), default=0))
    _check_cells(width * len(body))
    if heading and sum(map(bool, heading)) > 1:
        _check_width(body, len(heading))
    columns = []
    for at in range(width):
        parts = [top[row][at] for row in head if at < len(top[row]) and top[row][at] not in BLANKS]
        cells = [row[at] if at < len(row) else "" for _, row in body]
        columns.append(Column(" ".join(" ".join(parts).split()) or f"column {at + 1}", cells))
    title = " ".join(cell for row in top[: head.start] for cell in row if cell)
    return Table(columns, [line for line, _ in body], name, title)


def _check_width(body: list[Row], width: int) -> None:
    for line, cells in body:
        if len(cells) > width and cells[width].isdigit() and not isinstance(cells[width], Typed):
            raise InputError(
                f"line {line} has more cells than there are headings; "
                "if a comma is both the separator and the decimal mark, export with semicolons"
            )
