"""Chooses the rows that are meant, where a table has prices for several places or auctions."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product

from stationd.errors import InputError
from stationd.prices.areas import area_key, matching
from stationd.prices.columns import Hints, NoSuchArea, area_columns
from stationd.readers.dates import read_any_time
from stationd.readers.numbers import split_number
from stationd.readers.table import BLANKS, Column, Table, fold, prefer, quote
from stationd.readers.where import applies_to, rows_where, split_flag
from stationd.readers.zones import ZONE

# Where one table lists several kinds of price, the kind to leave out: ENTSO-E, Octopus, Nord Pool, Amber.
_OTHER_KIND = {
    r"^contract ?type$": "intraday",
    r"^payment ?method$": "non direct debit",
    "extra ?row": "true",
    r"^channel ?type$": "feed in",
}


def tables_where(tables: list[Table], flags: tuple[str, ...]) -> list[Table]:
    """Applies --where, and keeps only the tables that have the columns that it names."""
    fitting = [table for table in tables if all(applies_to(table, flag) for flag in flags)]
    return [table.only(rows_where(table, flags)) for table in fitting or tables[:1]]


def _could_name_places(column: Column) -> bool:
    if column.says(rf"{ZONE}|\bdst|repeat") or not column.sample or column.mostly(read_any_time):
        return column.says(r"id$") and bool(column.sample)
    return column.says(r"id$|name|node") or not column.mostly(split_number)


def rows_of_area(table: Table, area: str) -> Table | None:
    """Looks for `area` among the values of any column of names, and returns the rows that have it."""
    headings = [column.name for column in table.columns if column.mostly(split_number) or not column.sample]
    known = [table.name, *headings, *(cell for c in area_columns(table) for cell in set(c.cells))]
    for column in () if matching(area, known) else filter(_could_name_places, table.columns):
        if len(names := matching(area, sorted(set(column.cells) - BLANKS))) > 1:
            raise _several_places(column, names)
        if names:
            return table.only([row for row, cell in enumerate(column.cells) if cell in names])
    return None


def _several_places(column: Column, names: list[str]) -> InputError:
    return InputError(
        f"has a price for each {quote(column.name)} at one time; choose with --area, or as in "
        f"--where {quote(f'{column.name}={names[0]}')}, among {quote(*names)}"
    )


def several_places(table: Table, rows: Sequence[int], label: Callable[[int], object]) -> InputError | None:
    """Explains repeated times by the column that tells their rows apart, if there is one.

    A clock change also repeats times, but fewer than a tenth of them.
    """
    by_time = defaultdict(list)
    for row in rows:
        by_time[label(row)].append(row)
    repeated = [group for group in by_time.values() if len(group) > 1]

    def told_apart(column: Column) -> int:
        return sum(len({column.cells[row] for row in group}) - 1 for group in repeated[:200])

    columns = [column for column in table.columns if _could_name_places(column) and told_apart(column)]
    if not columns or 10 * len(repeated) < len(by_time):
        return None
    columns = prefer(columns, lambda column: len({column.cells[row] for row in rows}) <= len(rows) / 2)
    best = max(columns, key=lambda column: (told_apart(column), not column.mostly(split_number)))
    return _several_places(best, sorted({best.cells[row] for row in rows}))


def choose_rows(table: Table, price: Column, hints: Hints, notes: list[str]) -> list[int]:
    rows, area = list(range(len(table.lines))), hints.area
    chosen = {table.named(split_flag("--where", flag)[0]) for flag in hints.where}
    labels = {column: sorted(set(column.cells) - BLANKS) for column in area_columns(table)}
    if labels:
        column = prefer(
            sorted(labels, key=lambda column: -len(labels[column])),
            lambda column: area and matching(area, labels[column]),
            lambda column: column.says("name|map"),
        )[0]
        names = matching(area, labels[column]) if area else labels[column]
        if area and not names and not matching(area, [price.name, table.name]):
            raise NoSuchArea(area, labels[column])
        names = names or labels[column]
        if len({area_key(name) for name in names}) > 1 and column not in chosen:
            raise _several_places(column, names)
        rows = [row for row in rows if column.cells[row] in names or len(labels[column]) == 1]
    for column, heading in product(table.columns, _OTHER_KIND):
        if column.says(heading) and column not in chosen:
            others = {cell for cell in set(column.cells) if fold(cell) == _OTHER_KIND[heading]}
            if (
                not (kept := [row for row in rows if column.cells[row] not in others])
                and "contract" in heading
            ):
                raise _not_day_ahead("intraday prices", column, rows)
            rows = kept or rows
    for column in table.columns:
        if column.says(r"^sequence$") and column not in chosen:
            ranks = {row: int(re.sub(r"\D", "", column.cells[row])[:3] or 1) for row in rows}
            if (first := min(ranks.values())) > 1:
                raise _not_day_ahead(f"the auction of sequence {first}", column, rows)
            if len(kept := [row for row in rows if ranks[row] == first]) < len(rows):
                notes.append(f"Of several auctions, took sequence {first}.")
            rows = kept
    return rows


def _not_day_ahead(what: str, column: Column, rows: list[int]) -> InputError:
    return InputError(
        f"holds only {what}, and not the day-ahead price, which may not be published yet; "
        f"to take them all the same, give --where {quote(f'{column.name}={column.cells[rows[0]]}')}"
    )
