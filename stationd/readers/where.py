"""`--where COLUMN=VALUE`, for logs and prices alike."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from stationd.errors import SettingsError
from stationd.readers.table import Column, Table, quote


def split_flag(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise SettingsError(f"{flag} {text!r} needs the form NAME=VALUE")
    return name.strip(), value.strip()


def column_named(table: Table, name: str) -> Column:
    if column := table.named(name):
        return column
    raise SettingsError(f"the file has no column {name!r}; it has {quote(*table.headings)}")


def applies_to(table: Table, flag: str) -> bool:
    return table.named(split_flag("--where", flag)[0]) is not None


def rows_where(table: Table, flags: Sequence[str]) -> list[int]:
    """Flags for one column mean "or", and for different columns "and"."""

    def plain(text: str) -> str:
        return " ".join(text.casefold().split()).removesuffix(".0")

    wanted = defaultdict(set)
    for name, value in (split_flag("--where", flag) for flag in flags):
        wanted[column_named(table, name)].add(plain(value))
    rows = list(range(len(table.lines)))
    for column, values in wanted.items():
        kept = [row for row in rows if plain(column.cells[row]) in values]
        if not kept:
            seen = [cell for cell, _ in Counter(column.cells[row] for row in rows).most_common()]
            raise SettingsError(f"--where leaves no rows: {quote(column.name)} holds {quote(*seen)}")
        rows = kept
    return rows
