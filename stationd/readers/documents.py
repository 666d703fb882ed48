"""Finds the tables in a JSON document: lists of records or of pairs, parallel arrays, and maps by time."""

import json
import re
from collections import defaultdict
from typing import Any

from stationd.errors import InputError
from stationd.readers.dates import read_any_time
from stationd.readers.table import Column, Table, Typed

Record = dict[str, str]
# An object's keys of these names hold for every list inside that object.
_INHERITED = re.compile(r"(?i)unit|currency|cents?$|area|region|zone|bzn")
# Lists whose names differ only by one of these words are parts of one series.
_DAY = re.compile(r"(?i)_?(yesterday|today|tomorrow)_?")


def parse_json(text: str) -> Any:
    """Parses one document, or JSON Lines into a list. Numbers stay text, so that no digit is lost."""
    decoder = json.JSONDecoder(parse_float=Typed, parse_int=Typed, parse_constant=str, strict=False)
    documents, at, gap = [], 0, re.compile(r"\s*")
    try:
        while (at := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    return documents[0] if len(documents) == 1 else documents


def _text(value: Any) -> str:
    return value if isinstance(value, Typed) else "" if value is None else str(value).strip()


def flatten(record: Any, prefix: str = "") -> Record:
    if isinstance(record, list):
        record = {f"column {at}": value for at, value in enumerate(record, 1)}
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= flatten(value, prefix if key == "node" else f"{prefix}{key}.")  # GraphQL's wrapper
        elif not isinstance(value, list):
            flat[prefix + key] = _text(value)
        else:  # In Nord Pool's older JSON each cell has a name. Areas are kept, and other days are not.
            cells = {_text(c.get("Name")): _text(c.get("Value")) for c in value if isinstance(c, dict)}
            flat |= {prefix + name: cell for name, cell in cells.items() if name[:1].isalpha()}
    return flat


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _own_records(node: Any) -> list[Any]:
    if isinstance(node, list):
        return [
            item
            for item in node
            if isinstance(item, dict) or (isinstance(item, list) and all(map(_is_scalar, item)))
        ]
    if by_time := [(key, value) for key, value in node.items() if key[:1].isdigit() and read_any_time(key)]:
        return [
            {"time": key} | (item if isinstance(item, dict) else {"value": item}) for key, item in by_time
        ]
    arrays = {k: v for k, v in node.items() if isinstance(v, list) and v and all(map(_is_scalar, v))}
    times = next((array for array in arrays.values() if read_any_time(_text(array[0]))), None)
    if times is None:
        return []
    arrays = {key: array for key, array in arrays.items() if len(array) == len(times)}
    return [dict(zip(arrays, values, strict=True)) for values in zip(*arrays.values(), strict=True)]


def _collect(node: Any, path: str, inherited: Record, found: dict[str, list[Record]]) -> None:
    if isinstance(node, dict):
        units = node.get("Units")
        lone = {"Units": units[0]} if isinstance(units, list) and len(units) == 1 else {}
        inherited = inherited | {
            key: _text(value)
            for key, value in (node | lone).items()
            if type(value) in (str, bool) and len(inherited) < 20 and _INHERITED.search(key)
        }
    found[path] += [inherited | flatten(record) for record in _own_records(node)]
    for key, child in node.items() if isinstance(node, dict) else (("", item) for item in node):
        if not _is_scalar(child):
            _collect(child, f"{path}.{_DAY.sub('', key[:60])}".strip("."), inherited, found)


def json_tables(document: Any) -> list[Table]:
    found: dict[str, list[Record]] = defaultdict(list)
    if not _is_scalar(document):
        _collect(document, "", {}, found)
    tables = []
    for path, records in found.items():
        names = dict.fromkeys(name for record in records for name in record)
        # Records that share hardly any keys are no table, and would take a huge one to hold.
        if names and len(names) * len(records) <= 20 * sum(map(len, records)):
            columns = [Column(name, [record.get(name, "") for record in records]) for name in names]
            tables.append(Table(columns, list(range(1, len(records) + 1)), path, row_word="record"))
    return tables
