"""`stationd prices`: show a price file or URL, or send it to the station."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import click

from stationd.cli.base import json_option, print_json, settings_option
from stationd.errors import InputError
from stationd.prices.message import tariff_message
from stationd.prices.slots import iso
from stationd.readers.flags import date_order_option, decimal_option, swap_option, times_option, where_option
from stationd.readers.zones import flag_zone
from stationd.settings import Settings

if TYPE_CHECKING:
    from stationd.prices.read import PriceSeries

MAX_LISTED = 200


@click.group()
def prices() -> None:
    """Read market prices from a file or URL."""


def source_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        decimal_option,
        swap_option,
        date_order_option,
        times_option,
        where_option,
        click.option("--timezone", metavar="ZONE", help="The zone of times that state none: Europe/Berlin."),
        click.option("--area", metavar="AREA", help="The bidding zone or column, if there are several."),
        click.option("--unit", metavar="UNIT", help="The unit of the prices, such as EUR/MWh or c/kWh."),
        click.argument("source", envvar="STATIOND_PRICES_SOURCE", required=False),
    ):
        command = option(command)
    return command


def _read(source: str | None, **hints: Any) -> "PriceSeries":
    from stationd.prices.read import read_prices

    if source is None:
        raise click.UsageError("Missing argument 'SOURCE'.")
    series = read_prices(source, **hints)
    for note in series.notes:
        click.echo(note, err=True)
    return series


def _summary(series: "PriceSeries") -> str:
    slots = series.slots
    values = [float(slot.price_per_kwh) for slot in slots]
    lengths_s = [slot.end_s - slot.start_s for slot in slots]
    mean = sum(value * length_s for value, length_s in zip(values, lengths_s, strict=True)) / sum(lengths_s)
    return (
        f"{len(slots):,} slots from {iso(slots[0].start_s)} to {iso(slots[-1].end_s)}\n"
        f"{series.currency}/kWh: lowest {min(values):.6f}, mean {mean:.6f}, highest {max(values):.6f}"
    )


@prices.command()
@source_options
def show(source: str | None, as_json: bool, **hints: Any) -> None:
    """Print the prices in SOURCE: a file, a URL, or - for standard input.

    A URL may hold {today}, {tomorrow} or the like of {today+2:%Y%m%d}. Without SOURCE, the variable
    STATIOND_PRICES_SOURCE is read, which keeps a token out of the process list.
    """
    series = _read(source, **hints)
    if as_json:
        print_json(tariff_message(series.slots, series.currency))
        return
    if len(series.slots) <= MAX_LISTED:
        zone = flag_zone(hints["timezone"]) if hints["timezone"] else UTC
        for slot in series.slots:
            start = datetime.fromtimestamp(slot.start_s, zone).isoformat(" ", "minutes")
            click.echo(f"{start}  {(slot.end_s - slot.start_s) / 60:4.0f} min  {slot.price_per_kwh:10.5f}")
    click.echo(_summary(series))


@prices.command()
@source_options
@settings_option
@click.option("--if-set", is_flag=True, help="Do nothing, and succeed, if there is no source.")
def publish(source: str | None, settings: Settings, as_json: bool, if_set: bool, **hints: Any) -> None:
    """Send the prices in SOURCE to the station's tariff topic.

    SOURCE is as for `show`. Without it, the setting prices.url is read.
    """
    from stationd.prices.publish import payloads, send

    if source is None and settings.prices:
        source, hints["area"] = settings.prices.url, hints["area"] or settings.prices.area
    if source is None and if_set:
        return
    station, now_s = settings.station, time.time()
    defaults = {"default_unit": settings.tariff.unit, "default_timezone": station.timezone}
    series = _read(source, currency=station.currency, **defaults, **hints)
    if series.slots[-1].end_s <= now_s:
        raise InputError(
            f"all these prices are in the past, the last ending at {iso(series.slots[-1].end_s)}; "
            "nothing was published, so the broker keeps the message that it has"
        )
    send(settings, payloads(series.slots, series.currency, now_s))
    if as_json:
        print_json(tariff_message(series.slots, series.currency))
    else:
        click.echo(f"Published to {settings.topic_root}/tariff: {_summary(series)}")
