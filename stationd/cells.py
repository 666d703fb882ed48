"""Values as cells of a CSV file."""

from datetime import datetime
from decimal import Decimal


def cell(value: object) -> object:
    """Returns the value as it should be written in a CSV file that a spreadsheet may open."""
    match value:
        case str() if value.lstrip()[:1] in ("=", "+", "-", "@", "'") or not value[:1].isprintable():
            return f"'{value}"  # Without the quote, a spreadsheet could run the text as a formula.
        case tuple():  # A tuple holds sentences.
            return cell(" ".join(value)) if value else ""
        case bool():
            return str(value).lower()
        case Decimal():
            return f"{value:f}"
        case datetime():
            return value.isoformat()
    return value
