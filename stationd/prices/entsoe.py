"""ENTSO-E's XML (document type A44), laid out as a table for the general reader."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from stationd.errors import InputError
from stationd.readers.table import Column, Table, Typed, quote

_HEADINGS = ("start", "end", "price", "unit", "area", "sequence", "contract type", "resolution")


def resolution_s(text: str) -> int | None:
    match = re.fullmatch(r"(?i)PT?([1-9]\d{0,3})([MHD])", text)
    return int(match[1]) * {"M": 60, "H": 3600, "D": 86400}[match[2].upper()] if match else None


def _text(element: Element, path: str) -> str:
    return (element.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/"))) or "").strip()


def read_xml(text: str) -> Table:
    try:
        root = fromstring(re.sub(r"^<\?xml[^>]*>", "", text))  # The declared encoding no longer applies.
    except DefusedXmlException:
        raise InputError("declares XML entities, which are refused") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"is not valid XML: {error}") from None
    if reason := not root.findall("{*}TimeSeries") and _text(root, "Reason/text"):
        raise InputError(f"holds no prices; ENTSO-E says {reason[:200]!r}")
    if root.find(".//{*}price.amount") is None or _text(root, "type") not in ("A44", ""):
        raise InputError("is XML, but no ENTSO-E price document (type A44)")
    every = root.findall("{*}TimeSeries")
    day_ahead = [series for series in every if _text(series, "contract_MarketAgreement.type") in ("A01", "")]
    rows, most_points = [], 3000 + len(text) // 50  # a few points that repeat must not fill the memory
    for series in day_ahead or every:
        unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
        sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
        about = (unit, _text(series, "in_Domain.mRID"), sequence, "day-ahead" if day_ahead else "intraday")
        for period in series.findall("{*}Period"):
            labels = (*about, _text(period, "resolution"))
            for point in _points(period, repeats=_text(series, "curveType") != "A01"):
                rows.append((*point, *labels))
                if len(rows) > most_points:
                    raise InputError("has too many points; ask for a shorter period")
    columns = [Column(name, [row[at] for row in rows]) for at, name in enumerate(_HEADINGS)]
    return Table(columns, list(range(1, len(rows) + 1)), row_word="point")


def _points(period: Element, repeats: bool) -> Iterator[tuple[str, str, str]]:
    """Yields a period's points. Curve A03 leaves out a price that has not changed, so that is repeated."""
    step_s = resolution_s(_text(period, "resolution"))
    if step_s is None:
        raise InputError(f"has the unknown resolution {quote(_text(period, 'resolution'))}")
    step = timedelta(seconds=step_s)
    try:
        start, end = (
            datetime.fromisoformat(_text(period, f"timeInterval/{side}")) for side in ("start", "end")
        )
        count = round((end - start) / step)
        prices = {int(_text(p, "position")): _text(p, "price.amount") for p in period.findall("{*}Point")}
    except (ValueError, TypeError):
        raise InputError("has a period whose interval or positions cannot be read") from None
    if end.year >= 3000 or not all(1 <= position <= count for position in prices):
        raise InputError(f"has points outside their period, which starts at {start.isoformat()}")
    price = ""
    for at in range(count):
        price = prices.get(at + 1, price if repeats else "")
        cell = Typed(price) if re.fullmatch(r"-?\d+\.\d+", price) else price
        yield (start + at * step).isoformat(), (start + (at + 1) * step).isoformat(), cell
