"""Prices, opening hours and limits. The settings file stays their one source."""

from aiohttp import web

from stationd import config
from stationd.console import forms
from stationd.console.pages import Page, Routes
from stationd.console.watching import post
from stationd.errors import StationError
from stationd.settings.times import WEEKDAYS
from stationd.setup.editing import Key
from stationd.setup.fields import Field

MOST_HOURS_ROWS = 50
SECTIONS = {
    "Prices": (
        Field("pricing.min_price_per_kwh", "Lowest price for a kWh", "Prices include VAT.", "number"),
        Field(
            "pricing.max_price_per_kwh", "Highest price for a kWh", "The price moves between these.", "number"
        ),
        Field(
            "pricing.fixed_price_per_kwh", "Fixed price", "Leave it empty to let the price move.", "number"
        ),
        Field("pricing.vat_percent", "VAT, in percent", "", "number"),
        Field(
            "pricing.idle_fee.per_minute",
            "Idle fee for a minute",
            "It is for staying after a charge.",
            "number",
        ),
        Field("pricing.idle_fee.grace_s", "Free minutes before the idle fee", "", "minutes"),
        Field("pricing.idle_fee.max", "Highest idle fee for a visit", "", "number"),
    ),
    "Your electricity": (
        Field(
            "tariff.fallback_per_kwh",
            "What a kWh costs you",
            "It counts when no market price does, and no day or night rate in the settings file.",
            "number",
        ),
        Field(
            "tariff.surcharge_per_kwh",
            "Grid fees and taxes for a kWh",
            "They add to market prices.",
            "number",
        ),
        Field("prices.url", "Address of the market's prices", "Leave it empty if your cost is fixed."),
    ),
    "Limits": (
        Field("station.max_power_kw", "Power for all chargers together, in kW", "", "number"),
        Field("station.parking_places", "Cars on site, charging or waiting", "", "number"),
        Field(
            "station.claim_timeout_s", "Minutes that a called driver has to start", "", "minutes", default="5"
        ),
        Field(
            "deadlines.enabled",
            "Charge waiting cars in the cheap hours",
            "It needs the power above.",
            "switch",
        ),
        Field("deadlines.ready_by", "Cars must be ready by", "Write a time such as 07:00."),
    ),
    "Drivers": (
        Field("station.name", "The station's name"),
        Field("kiosk.public_url", "Address of the drivers' page", "The signs and the links lead there."),
        Field(
            "kiosk.guests", "Let strangers join by phone", "Without card payment, they pay nothing.", "switch"
        ),
        Field("seller.name", "Seller's name on receipts"),
        Field("seller.address", "Seller's address"),
        Field("seller.vat_id", "Seller's VAT number"),
    ),
    "News of problems": (
        Field("notify.url", "Address to post to", "With ntfy, it is https://ntfy.sh/ and a secret name."),
        Field("notify.after_s", "Minutes that a problem must last", "", "minutes", default="5"),
    ),
}
FIELDS = [field for fields in SECTIONS.values() for field in fields]
# A section cannot stand without this key of it, so emptying the field removes the whole section.
_MAIN_KEYS = (("pricing", "idle_fee", "per_minute"), ("prices", "url"), ("seller", "name"), ("notify", "url"))


def _typed_hours(page: Page, prefix: str = "") -> list[dict[str, object]]:
    """A row with nothing in it is no row."""
    rows: list[dict[str, object]] = []
    for number in range(MOST_HOURS_ROWS):
        start, end = (page.text(f"{prefix}{name}_{number}") for name in ("from", "to"))
        days = [day for day in WEEKDAYS if page.text(f"{prefix}{day}_{number}")]
        if start or end or days:
            rows.append({"from": start or "00:00", "to": end or "24:00"} | ({"days": days} if days else {}))
    return rows


async def show(page: Page) -> web.Response:
    settings, values = config.load(page.station.path), forms.stored_values(page, FIELDS)
    values["kiosk.guests"] = "on" * settings.kiosk.guests  # Card payment switches it on by default.
    hours: list[dict[str, object]] = [
        {"from": row.start, "to": row.end, "days": row.days or ()} for row in settings.station.hours or ()
    ]
    shown = _typed_hours(page) if page.errors else hours
    return page.show(
        "settings", sections=SECTIONS, values=values, hours=shown, was_hours=hours, days=WEEKDAYS
    )


def _in_words(change: tuple[Key, object]) -> str:
    """An address may hold a secret, so the log leaves it out."""
    name, value = ".".join(change[0]), change[1]
    if not (field := next((each for each in FIELDS if each.name == name), None)):
        return f"the {change[0][-1].replace('_', ' ')}"
    if isinstance(value, bool):
        value = "on" if value else "off"
    unit = " s" * (field.kind == "minutes")
    return f"“{field.label}”" + ("" if "url" in name else f" to {value}{unit}" if value else " to nothing")


async def save(page: Page) -> web.Response:
    changes: dict[Key, object] = forms.changes(page, FIELDS)
    for key in _MAIN_KEYS:
        if key in changes and changes[key] is None:
            changes = {each: value for each, value in changes.items() if each[:-1] != key[:-1]} | {
                key[:-1]: None
            }
    if (hours := _typed_hours(page)) != _typed_hours(page, "was_"):
        changes["station", "hours"] = hours or None
    if not (changes or page.errors):
        return page.go("/settings", "Nothing was changed")
    if notice := await forms.save(
        page, FIELDS, changes, f"changed {'; '.join(map(_in_words, changes.items()))}"
    ):
        return page.go("/settings", notice)
    return await show(page)


async def try_news(page: Page) -> web.Response:
    if not page.station.settings.notify:
        raise StationError("save an address to post to first")
    await post(page.station, f"{page.station.settings.station.title}: This is a test of the news.")
    return page.go("/settings", "A test was posted")


ROUTES: Routes = {
    ("GET", "/settings"): show,
    ("POST", "/settings"): save,
    ("POST", "/settings/try-news"): try_news,
}
