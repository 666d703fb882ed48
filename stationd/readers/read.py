"""Tells a file's format from its content, never from its name."""

import re
from collections.abc import Callable

from stationd.errors import InputError
from stationd.readers.documents import json_tables, parse_json
from stationd.readers.files import decode, is_zip, unpack
from stationd.readers.grids import csv_rows, grid_table, html_rows, sheets
from stationd.readers.table import Table, joined

XmlReader = Callable[[str], Table]


def read_tables(data: bytes, read_xml: XmlReader | None = None) -> list[Table]:
    parts = unpack(data)
    if is_zip(parts[0]) and len(parts) == 1 and (parts[0] is data or not is_zip(data)):
        tables = joined(filter(None, (grid_table(rows, name) for name, rows in sheets(parts[0]))))
    else:
        tables = [table for part in parts for table in text_tables(decode(part), read_xml)]
        tables = joined(tables) if len(parts) > 1 else tables
        if not tables and (text := decode(parts[0])).lstrip().startswith("{"):
            tables = json_tables([parse_json(text)])  # a single record
    if not tables:
        raise InputError("holds no rows of data")
    return tables


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{|\[\s*[\[\]{"\d])', text) is not None


def text_tables(text: str, read_xml: XmlReader | None) -> list[Table]:
    text = re.sub(r"\A(\s*//.*\n)+", lambda comment: "\n" * comment[0].count("\n"), text)
    if is_json(text):
        try:
            return json_tables(parse_json(text))
        except RecursionError:
            raise InputError("is nested too deeply") from None
    if not text.lstrip().startswith("<"):
        table = grid_table(csv_rows(text))
    elif re.search(r"(?i)<(html|table)\b", text[:5000]):
        table = grid_table(html_rows(text))
        if table is None:
            raise InputError("is a web page with no table of data; it may be a login or error page")
    elif read_xml:
        table = read_xml(text.lstrip())
    else:
        raise InputError("is XML; export it as CSV, .xlsx or JSON")
    return [table] if table else []
