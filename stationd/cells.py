"""Values as cells of a CSV file."""

from datetime import datetime
from decimal import Decimal


def cell(value: object) -> object:
    match value:
        case str() if value.lstrip()[:1] in ("=", "+", "-", "@", "'") or not value[:1].isprintable():
            return f"'{value}"  # a spreadsheet would run it as a formula
        case tuple():  # of sentences
            return cell(" ".join(value)) if value else ""
        case bool():
            return str(value).lower()
        case Decimal():
            return f"{value:f}"
        case datetime():
            return value.isoformat()
    return value
