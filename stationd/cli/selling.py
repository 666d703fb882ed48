"""What `stationd check` says of the seller, of prices by plug, and of payment."""

import stat
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import astuple

from stationd.cli.explain import Row
from stationd.kiosk.payments.connect import connect
from stationd.settings import Settings


def selling_rows(settings: Settings) -> Iterator[Row]:
    """Yields the rows without contacting the provider. Raises SettingsError if its key is unreadable."""
    if settings.seller:
        yield "Seller", ", ".join(filter(None, astuple(settings.seller)))
    if plugs := settings.pricing.plugs:
        offsets = ", ".join(f"{name} {each.offset_per_kwh:+g}" for name, each in plugs.items())
        yield "Plugs", f"a kWh costs the posted price, and then {offsets}. The profits below leave that out."
    if (payment := settings.payment) and (provider := connect(settings)):
        money = (
            "This is a test key, so no real money is moved."
            if provider.is_test
            else "Real cards are charged."
        )
        hold = f"{payment.hold:g} {settings.station.currency}"
        yield "Payment", f"{hold} is held on a guest's card, and the bill is charged to it. {money}"


def selling_warnings(settings: Settings) -> Iterator[str]:
    if not settings.payment:
        return
    if Path(settings.payment.key_file).stat().st_mode & stat.S_IROTH:
        yield "every user of this machine can read payment.key_file; run `chmod o-r` on it"
    if not settings.kiosk.guests:
        yield "kiosk.guests is false, so nobody pays by card; payments that have begun are still finished"
    if not (settings.seller and settings.seller.address):
        yield "receipts name no seller and address, so they are no invoices; add the section `seller`"
    elif settings.pricing.vat_percent and not settings.seller.vat_id:
        yield "receipts show VAT but no VAT number; add seller.vat_id"
    if not settings.kiosk.url.startswith("https:"):
        yield "guests come back from paying to kiosk.public_url, so set that to the page's https address"
