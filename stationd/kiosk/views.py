"""What the API gives. Each is built field by field, so that nothing of the station's own leaks into it."""

import hashlib
from decimal import Decimal
from typing import TypeVar

from msgspec.structs import replace

from stationd.kiosk.deadlines import offered_deadlines, schedule_view
from stationd.kiosk.follower import Follower
from stationd.kiosk.plugs import plug_label, plugs_at
from stationd.kiosk.visits import Visit
from stationd.messages import MOST_DEFERS, Offer, PlugOffer, encode
from stationd.settings import Settings

View = dict[str, object]
Offered = TypeVar("Offered", Offer, PlugOffer)
# Where the daemon cannot say.
RETRY_S = {"price": 0, "expired": 0, "no_plug": 0, "unavailable": 10, "closed": 900}
USUAL_RETRY_S = 300


def retry_after_s(reason: str, told_s: float | None = None) -> float:
    return RETRY_S.get(reason, USUAL_RETRY_S) if told_s is None else told_s


def _without_wait(offer: Offered) -> Offered:
    return replace(offer, wait_s=0, reason="admitted" if offer.reason == "wait" else offer.reason)


def _offer_for(offer: Offer, port: int | None, plug: str) -> Offer:
    """For a car that stands at that port, or has that plug."""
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


def _plug_view(settings: Settings, offer: PlugOffer) -> View:
    return {
        "plug": offer.plug,
        "label": plug_label(settings.station, offer.plug),
        "reason": None if offer.reason == "admitted" else offer.reason,
        "wait_s": offer.wait_s,
        "ports": offer.ports,
    }


def offer_view(follower: Follower, settings: Settings, port: str | None, plug: str = "") -> View:
    offer = follower.offer if follower.is_online else None
    if offer:
        numbers = {str(each): each for each in range(1, offer.ports + 1)}
        offer = _offer_for(offer, numbers.get(port or ""), plug)
    reason, told_s = (offer.reason, offer.retry_after_s) if offer else ("unavailable", None)
    view: View = {
        "station": settings.station.id,
        "open": bool(offer and offer.open),
        "reason": None if reason == "admitted" else reason,
        "retry_after_s": None if reason == "admitted" else retry_after_s(reason, told_s),
        "price_per_kwh": offer and offer.price_per_kwh,
        "currency": offer.currency if offer else settings.station.currency,
        "vat_percent": offer and offer.vat_percent,
        "idle_fee": offer and offer.idle_fee,
        "wait_s": offer and offer.wait_s,
        "ports": offer.ports if offer else settings.station.ports,
        "claim_timeout_s": settings.station.claim_timeout_s,
        "guests": settings.kiosk.guests,
    }
    if offer and offer.plugs:
        view["plugs"] = [_plug_view(settings, each) for each in offer.plugs]
    if offer and offer.closed_price_per_kwh is not None:
        view["closed_price_per_kwh"] = offer.closed_price_per_kwh
    return view | offered_deadlines(settings)


def may_defer(follower: Follower, visit: Visit) -> bool:
    waiting = follower.queue.get(visit.id) if visit.state == "waiting" else None
    return bool(waiting and waiting.position < len(follower.queue) and visit.defers < MOST_DEFERS)


def _power_view(follower: Follower, settings: Settings, visit: Visit) -> View:
    assignment = follower.assignment(visit) if visit.is_open else None
    granted_kw = assignment.power_kw if assignment else None
    if granted_kw is None and not (settings.station.shares_power or settings.station.equipment):
        return {}
    return {
        "granted_kw": granted_kw,
        "power_kw": follower.draw_kw(visit),
        "waits_for_power": granted_kw == 0,
        "paused": visit.state == "charging" and (granted_kw == 0 or follower.is_paused(visit)),
    }


def visit_view(follower: Follower, settings: Settings, visit: Visit) -> View:
    receipt, assignment = visit.receipt, follower.assignment(visit)
    waiting = follower.queue.get(visit.id) if visit.state == "waiting" else None
    adjustments = list(visit.adjustments.values())
    if receipt:
        energy_kwh = sum((each.energy_kwh for each in adjustments), receipt.energy_kwh)
        amount = sum((each.amount for each in adjustments), receipt.amount)
    else:
        energy_kwh = sum(visit.legs_kwh.values(), Decimal(0))
        amount = energy_kwh * (visit.price_per_kwh or 0)
    is_started = visit.starts_leg == visit.leg or bool(assignment and not assignment.hold)
    view: View = {
        "id": visit.id,
        "state": visit.state,
        "position": waiting and waiting.position,
        "wait_s": waiting and waiting.wait_s and round(waiting.wait_s),
        "port": visit.port,
        "asked_port": visit.ask.port,
        "energy_kwh": energy_kwh,
        "amount": amount,
        "target_kwh": visit.target_kwh,
        "price_per_kwh": visit.price_per_kwh,
        "currency": visit.currency,
        "idle_fee": visit.idle_fee,
        "starting": visit.state == "called" and is_started,
        "leaving": visit.is_open and visit.leaves,
        "may_defer": may_defer(follower, visit),
        "online": follower.is_online or not visit.is_open,
        "receipt": receipt,
        "adjustments": adjustments,
    }
    if visit.plug:
        view |= {"plug": visit.plug, "plug_label": plug_label(settings.station, visit.plug)}
    view |= _power_view(follower, settings, visit) | schedule_view(follower, visit)
    return view | {"version": hashlib.blake2b(encode(view), digest_size=6).hexdigest()}
