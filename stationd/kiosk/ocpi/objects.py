"""The station as OCPI's Location and Tariffs.

Each is built field by field, so that nothing private gets in.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import groupby
from typing import Any

from stationd.kiosk.ocpi.connectors import connector, plugs_of
from stationd.messages import IdleFee, Offer, PublicState, encode
from stationd.settings import Settings
from stationd.settings.groups import Group
from stationd.settings.times import Hours

Object = dict[str, Any]
_STATUSES: dict[PublicState, str] = {
    "available": "AVAILABLE",
    "reserved": "RESERVED",
    "charging": "CHARGING",
    "occupied": "CHARGING",  # In OCPI this says that the port is in use.
    "faulted": "OUTOFORDER",
    "offline": "UNKNOWN",
    "out_of_service": "INOPERATIVE",
    "unknown": "UNKNOWN",
    "removed": "REMOVED",
}
_A_MONDAY = datetime.fromisoformat("2024-01-01T00:00Z")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def location_id(settings: Settings) -> str:
    """OCPI allows 36 characters of ASCII, and a port's id adds four to this."""
    name = settings.station.id
    return name if re.fullmatch(r"[\w.-]{1,32}", name, re.ASCII) else _digest(name.encode())


def _idle_text(fee: IdleFee, currency: str) -> str:
    terms = [f"Staying after the charge costs {fee.per_minute:g} {currency} a minute"]
    terms += [f"after {fee.grace_s / 60:g} free minutes"] if fee.grace_s else []
    terms += ["only while others wait"] if fee.only_while_waiting else []
    terms += [f"at most {fee.max:g} {currency}"] if fee.max else []
    return f" {', '.join(terms)}."


def tariff(settings: Settings, offer: Offer | None, plug: str) -> Object | None:
    """The Tariff for a plug. Each price has its own id, since a charge keeps the price that it began at."""
    if not (settings.listing and offer and offer.price_per_kwh is not None):
        return None
    price = float(Group().own_price(offer.price_per_kwh, settings.pricing.offset_per_kwh(plug.lower())))
    rates = {"ENERGY": price}
    text = f"{price:g} {offer.currency} a kWh{' with VAT' if offer.vat_percent else ''}."
    if (fee := offer.idle_fee) and fee.per_minute and fee.max != 0:
        rates["PARKING_TIME"], text = 60 * fee.per_minute, text + _idle_text(fee, offer.currency)
    vat = {"vat": offer.vat_percent} if offer.vat_percent else {}
    components = [
        {"type": kind, "price": round(rate / (1 + offer.vat_percent / 100), 4), **vat, "step_size": 1}
        for kind, rate in rates.items()
    ]
    terms = {
        "country_code": settings.listing.country_code,
        "party_id": settings.listing.party_id,
        "currency": offer.currency,
        "type": "AD_HOC_PAYMENT",
        "tariff_alt_text": [{"language": "en", "text": text}],
        "elements": [{"price_components": components}],
    }
    return {"id": _digest(encode([location_id(settings), terms])), **terms}


def _regular_hours(hours: Sequence[Hours]) -> Iterator[Object]:
    """OCPI's periods may neither overlap nor pass midnight, and the last time that it allows is 23:59."""
    for day in range(7):
        minutes = (_A_MONDAY + timedelta(days=day, minutes=minute) for minute in range(1440))
        for is_open, run in groupby(minutes, lambda time: any(row.covers(time) for row in hours)):
            times = list(run)
            first, last = times[0], times[-1]
            end = min(last + timedelta(minutes=1), last.replace(hour=23, minute=59))
            if is_open and first < end:
                yield {"weekday": day + 1, "period_begin": f"{first:%H:%M}", "period_end": f"{end:%H:%M}"}


@lru_cache(maxsize=1)
def _opening_times(hours: tuple[Hours, ...] | None) -> Object:
    periods = list(_regular_hours(hours or ()))
    whole_days = sum((each["period_begin"], each["period_end"]) == ("00:00", "23:59") for each in periods)
    is_always = hours is None or whole_days == 7
    return {"twentyfourseven": is_always} | ({} if is_always else {"regular_hours": periods})


def evse(settings: Settings, port: int, state: PublicState, offer: Offer | None) -> Object | None:
    """Gives None for a port that has no plug that OCPI can name."""
    assert settings.listing
    connectors = []
    for number, plug in enumerate(plugs_of(settings, port), 1):
        if found := connector(settings, port, plug):
            price = None if state == "removed" else tariff(settings, offer, plug)
            connectors.append({"id": str(number), **found, "tariff_ids": [price["id"]] if price else []})
    # A free port is of no use while the station sells nothing, or has no power.
    is_halted = not offer or offer.price_per_kwh is None or offer.power_limit_kw == 0
    uid = f"{location_id(settings)}-{port}"
    party = f"{settings.listing.country_code}*{settings.listing.party_id}"
    found_evse = {
        "uid": uid,
        "evse_id": f"{party}*E{re.sub('[^A-Z0-9]', '', location_id(settings).upper())[:24]}*{port}",
        "status": "INOPERATIVE" if state == "available" and is_halted else _STATUSES[state],
        "physical_reference": str(port),
        "connectors": connectors,
    }
    return found_evse if connectors else None


def location(settings: Settings, evses: list[Object]) -> Object:
    listing = settings.listing
    assert listing
    return {
        "country_code": listing.country_code,
        "party_id": listing.party_id,
        "id": location_id(settings),
        "publish": True,
        "name": listing.name,
        "address": listing.address,
        "city": listing.city,
        **({"postal_code": listing.postal_code} if listing.postal_code else {}),
        "country": listing.country,
        "coordinates": {"latitude": f"{listing.latitude:.6f}", "longitude": f"{listing.longitude:.6f}"},
        "operator": {"name": listing.name},
        "time_zone": settings.station.timezone,
        "opening_times": _opening_times(settings.station.hours),
        "evses": evses,
    }
