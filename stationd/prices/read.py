"""Reads prices from a file or a URL."""

from datetime import datetime
from typing import Any

from msgspec.structs import replace

from stationd.errors import InputError, SettingsError
from stationd.prices import fetch
from stationd.prices.columns import Hints
from stationd.prices.entsoe import read_xml
from stationd.prices.series import PriceSeries, read_series
from stationd.prices.units import parse_unit
from stationd.readers.files import read_file
from stationd.readers.read import read_tables
from stationd.readers.zones import flag_zone

__all__ = ["PriceSeries", "read_prices"]


def read_prices(source: str, **known: Any) -> PriceSeries:
    """Reads prices from a file, a URL or `-`.

    The keywords are the fields of `Hints`. With `currency`, any other currency is refused.
    """
    hints = Hints(**known)
    zone_name = hints.timezone or hints.default_timezone
    zone = flag_zone(zone_name) if zone_name else None
    try:
        if hints.unit:
            parse_unit(hints.unit)  # A wrong unit is refused before anything is downloaded.
    except InputError as error:
        raise SettingsError(f"--unit {error}") from None
    is_url = fetch.is_url(source)
    try:
        data = (
            fetch.fetch(fetch.with_dates(source, datetime.now(zone).date())) if is_url else read_file(source)
        )
        series = read_series(read_tables(data, read_xml), hints)
        if not is_url and fetch.next_page(data):
            note = "Warning: this file is one page of several; give its URL, and the others are read too."
            return replace(series, notes=(*series.notes, note))
        return series
    except InputError as error:
        if is_url:
            raise InputError(f"{fetch.shown(source)}: {fetch.without_secrets(str(error), source)}") from None
        raise InputError(f"{source}: {error}") from None
