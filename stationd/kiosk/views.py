"""A visit as the API gives it. It is built field by field, so that nothing of the station's own leaks out."""

import hashlib

from stationd.kiosk.deadlines import schedule_view
from stationd.kiosk.follower import Follower
from stationd.kiosk.meaning import is_final, is_starting, meaning_of, so_far
from stationd.kiosk.plugs import may_defer, plug_label
from stationd.kiosk.sentences import View
from stationd.kiosk.visits import Payment, Visit
from stationd.messages import encode
from stationd.settings import Settings


def _payment_view(visit: Visit, payment: Payment) -> View:
    return {
        "state": payment.state,
        "url": payment.url if payment.state == "due" and not visit.is_ending else None,
        "hold": payment.hold,
        "captured": payment.captured,
        "refunded": payment.refunded,
        "test": payment.is_test,
    }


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
    waiting = follower.queue.get(visit.id) if visit.state == "waiting" else None
    energy_kwh, amount = so_far(visit)
    view: View = {
        "id": visit.id,
        "code": follower.codes.get(visit.id) if visit.is_open else None,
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
        "starting": is_starting(follower, visit),
        "leaving": visit.is_open and visit.leaves,
        "may_defer": may_defer(follower, visit),
        "online": follower.is_online or not visit.is_open,
        "receipt": visit.receipt,
        "adjustments": list(visit.adjustments.values()),
        "final": is_final(visit),
        "idle_fee_so_far": None if is_final(visit) else follower.idle_fees.get(visit.id),
        "seller": visit.seller,
        "meaning": meaning_of(follower, settings, visit),
    }
    if visit.payment:
        view["payment"] = _payment_view(visit, visit.payment)
    if visit.plug:
        view |= {"plug": visit.plug, "plug_label": plug_label(settings.station, visit.plug)}
    view |= _power_view(follower, settings, visit) | schedule_view(follower, visit)
    return view | {"version": hashlib.blake2b(encode(view), digest_size=6).hexdigest()}
