"""What the API gives. Each is built field by field, so that nothing of the station's own leaks into it."""

import hashlib
from decimal import Decimal

from msgspec.structs import replace

from stationd.kiosk.follower import Follower
from stationd.kiosk.visits import Visit
from stationd.messages import MOST_DEFERS, encode
from stationd.settings import Settings

View = dict[str, object]
# Where the daemon cannot say.
RETRY_S = {"price": 0, "expired": 0, "unavailable": 10, "closed": 900}
USUAL_RETRY_S = 300


def retry_after_s(reason: str, told_s: float | None = None) -> float:
    return RETRY_S.get(reason, USUAL_RETRY_S) if told_s is None else told_s


def offer_view(follower: Follower, settings: Settings, port: str | None) -> View:
    offer = follower.offer if follower.is_online else None
    if offer and port in [str(each) for each in offer.ready_ports]:
        offer = replace(offer, wait_s=0, reason="admitted" if offer.reason == "wait" else offer.reason)
    reason, told_s = (offer.reason, offer.retry_after_s) if offer else ("unavailable", None)
    return {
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


def may_defer(follower: Follower, visit: Visit) -> bool:
    waiting = follower.queue.get(visit.id) if visit.state == "waiting" else None
    return bool(waiting and waiting.position < len(follower.queue) and visit.defers < MOST_DEFERS)


def visit_view(follower: Follower, visit: Visit) -> View:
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
    return view | {"version": hashlib.blake2b(encode(view), digest_size=6).hexdigest()}
