"""The offer for one driver at one port. It is built field by field, so that nothing private leaks out."""

import math
from typing import TypeVar

from msgspec.structs import replace

from stationd.kiosk.deadlines import offered_deadlines
from stationd.kiosk.follower import Follower
from stationd.kiosk.payments.cashier import Cashier
from stationd.kiosk.plugs import plug_label, plugs_at
from stationd.kiosk.sentences import Sentence, View, idle_terms, kw, money, sentence, text
from stationd.messages import Offer, PlugOffer
from stationd.settings import Settings
from stationd.settings.groups import Group

Offered = TypeVar("Offered", Offer, PlugOffer)
# A refused driver is told to try again after so many seconds, if the daemon names no time.
RETRY_S = {
    "price": 0,
    "expired": 0,
    "no_plug": 0,
    "unavailable": 10,
    "closed": 900,
    "payment_unavailable": 60,
}
USUAL_RETRY_S = 300


def retry_after_s(reason: str, told_s: float | None = None) -> float:
    return RETRY_S.get(reason, USUAL_RETRY_S) if told_s is None else told_s


def _without_wait(offer: Offered) -> Offered:
    return replace(offer, wait_s=0, reason="admitted" if offer.reason == "wait" else offer.reason)


def _offer_for(offer: Offer, port: int | None, plug: str) -> Offer:
    """Narrows the station's offer to a car that stands at that port, or has that plug."""
    plugs = plugs_at(offer, port)
    if port in offer.ready_ports:
        offer, plugs = _without_wait(offer), [*map(_without_wait, plugs)]
    offer = replace(offer, plugs=tuple(plugs))
    if not (plugs and (plug or len(plugs) == 1)):
        return offer
    own = next((each for each in plugs if plug in ("", each.plug)), PlugOffer(plug, "no_plug", None, ()))
    return replace(
        offer,
        open=offer.open and own.reason not in ("no_plug", "no_ports"),
        reason=own.reason,
        wait_s=own.wait_s,
        retry_after_s=offer.retry_after_s if own.reason == offer.reason else None,
    )


def _own_price(offer: Offer, group: Group, offset_per_kwh: float) -> float | None:
    """The group's price at a plug. A closed station has one too, for drivers whom it always admits."""
    posted = offer.closed_price_per_kwh if offer.price_per_kwh is None else offer.price_per_kwh
    return None if posted is None else float(group.own_price(posted, offset_per_kwh))


def _plug_view(settings: Settings, offer: Offer, plug: PlugOffer, group: Group) -> View:
    view: View = {
        "plug": plug.plug,
        "label": plug_label(settings.station, plug.plug),
        "reason": None if plug.reason == "admitted" else plug.reason,
        "wait_s": plug.wait_s,
        "ports": plug.ports,
    }
    has_prices = any(each.offset_per_kwh for each in offer.plugs)
    return view | ({"price_per_kwh": _own_price(offer, group, plug.offset_per_kwh)} if has_prices else {})


def _warnings(offer: Offer, port: int | None) -> list[Sentence]:
    warnings = (
        [sentence("offer.port_down", port=text(port))] if offer.open and port in offer.down_ports else []
    )
    if offer.power_limit_kw is not None and offer.open:
        key = "offer.low_power" if offer.power_limit_kw else "offer.no_power"
        warnings.append(sentence(key, power=kw(offer.power_limit_kw)))
    return warnings


def _terms(settings: Settings, offer: Offer, cashier: Cashier | None) -> list[Sentence]:
    terms = idle_terms(offer.idle_fee, offer.currency)
    if cashier and settings.payment:
        terms.append(sentence("offer.hold", amount=money(settings.payment.hold, offer.currency)))
    if seller := settings.seller:
        terms.append(
            sentence("offer.seller", name=text(", ".join(filter(None, [seller.name, seller.address]))))
        )
    return terms


def offer_view(
    follower: Follower,
    settings: Settings,
    asked_port: str | None,
    plug: str,
    account: str | None,
    cashier: Cashier | None,
) -> View:
    """The answer to GET /api/offer."""
    offer, port, price = follower.offer if follower.is_online else None, None, None
    group, cashier = settings.group_of(account), None if account else cashier
    if offer:
        port = {str(each): each for each in range(1, offer.ports + 1)}.get(asked_port or "")
        offer = _offer_for(offer, port, plug)
        call = follower.assignments.get(port or 0)
        if call and call.hold and follower.port_state(port) == "occupied" and offer.wait_s:
            # A car that stands at a port gets it once the driver who was called has had the time to claim it.
            offer = replace(offer, wait_s=min(offer.wait_s, settings.station.claim_timeout_s))
        # With no plug named, the dearest plug of the port counts, or else the station's only plug.
        is_implied = not plug and (port or len(offer.plugs) == 1)
        named = [each for each in offer.plugs if each.plug == plug or is_implied]
        price = _own_price(offer, group, max((each.offset_per_kwh for each in named), default=0))
    reason: str
    reason, told_s = (offer.reason, offer.retry_after_s) if offer else ("unavailable", None)
    if offer and offer.opens_at and reason == "closed":
        told_s = max(math.ceil(offer.opens_at.timestamp() - follower.wall_s()), 0)
    if is_barred := bool(offer and offer.open and cashier and cashier.is_down):
        reason, told_s = "payment_unavailable", None
    view: View = {
        "station": settings.station.id,
        "open": bool(offer and offer.open) and not is_barred,
        "reason": None if reason == "admitted" else reason,
        "retry_after_s": None if reason == "admitted" else retry_after_s(reason, told_s),
        "price_per_kwh": price if offer and offer.price_per_kwh is not None else None,
        "currency": offer.currency if offer else settings.station.currency,
        "vat_percent": offer and offer.vat_percent,
        "idle_fee": offer and offer.idle_fee,
        "wait_s": offer and offer.wait_s,
        "ports": offer.ports if offer else settings.station.ports,
        "claim_timeout_s": settings.station.claim_timeout_s,
        "guests": settings.kiosk.guests,
        "seller": settings.seller,
        "warnings": _warnings(offer, port) if offer else [],
        "terms": _terms(settings, offer, cashier) if offer else [],
    }
    if settings.station.name:
        view["name"] = settings.station.name
    if offer and offer.opens_at:
        view |= {"opens_at": offer.opens_at, "timezone": settings.station.timezone}
    if offer and offer.plugs:
        view["plugs"] = [_plug_view(settings, offer, each, group) for each in offer.plugs]
    if offer and offer.closed_price_per_kwh is not None:
        view["closed_price_per_kwh"] = price
    if cashier and settings.payment:
        view["payment"] = {"hold": settings.payment.hold, "test": cashier.is_test}
    return view | offered_deadlines(settings)
