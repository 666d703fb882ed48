"""Updates a port's share from its charger's report. A report that may be old can only raise what is held."""

from stationd.core.events import Reported
from stationd.core.ports import Port
from stationd.core.power.appetite import Appetite
from stationd.core.power.flow import Flow
from stationd.core.power.phases import follow_phases, full_draw_w, phase_factor
from stationd.core.power.share import CONFIRM_S, LATE_S, Share
from stationd.core.state import State
from stationd.settings.supply import watts


def _raised(known_w: int | None, heard_w: int | None) -> int | None:
    return heard_w if heard_w and heard_w > (known_w or 0) else known_w


def hear(share: Share, port: Port, event: Reported, state: State) -> None:
    """Takes the limit, draw, phases and standby from a report. Call after the report has been acted on."""
    status, now_s = event.status, state.now.steady_s
    visit = state.visits[port.visit_id] if port.visit_id else None
    supply = state.rules.station.supply_of(port.number)
    limit_w = None if status.limit_kw is None else watts(status.limit_kw)
    is_anothers = visit and status.id and (status.id != visit.id or visit.leg_of(event) is not visit.legs[-1])
    if visit and not visit.charging and status.state in ("available", "occupied"):
        is_anothers = False  # An idle charger may go on naming its last visit.
    is_fresh, is_charging = not (event.maybe_old or is_anothers), status.state == "charging"
    if status.state == "offline":
        share.limit_w = _raised(share.limit_w, limit_w)
        share.cut_s = None  # Nobody has seen the car follow the cut.
        return
    if is_charging:
        follow_phases(share, status, supply, now_s, is_fresh=is_fresh)
    draw_w = full_draw_w(share, status, supply)
    if is_fresh:
        was_ignoring, share.heard_s = share.is_ignoring, now_s
        if status.unattended is not None:
            share.confirm_standby(status.unattended)
        elif not any(each.power_w for each in share.standbys or ()):
            share.standbys = None
        if limit_w is not None:
            share.confirm(limit_w, is_charging=is_charging)
        if now_s >= state.in_touch_since_s(port) + LATE_S and (limit_w is not None or not is_charging):
            share.forget_before(now_s - LATE_S)
    if not (is_charging or (visit and visit.charging)):
        is_over = share.has_drawn or bool(status.id and status.energy_kwh)
        if is_over and not (visit or event.maybe_old) and status.state in ("finished", "available"):
            share.forget_before(now_s)
        if not event.maybe_old and status.state != "occupied":
            share.standbys = None  # Standbys end with the charge.
        share.limit_w, share.draw_w, share.has_drawn = None, None, False
        share.phases, share.flow = None, Flow()
    elif is_fresh:
        share.flow.hear(draw_w, status.energy_kwh, phase_factor(share, supply), now_s)
        _hear_charge(share, limit_w, draw_w, now_s, was_ignoring=was_ignoring)
        if share.appetite and draw_w is not None and visit:
            could_draw = share.is_enough(supply) and limit_w != 0 and not status.paused
            share.appetite.follow_sleep(draw_w, float(visit.energy_kwh), now_s, could_draw=could_draw)
    elif is_charging:
        share.has_drawn = True
        share.limit_w = _raised(share.limit_w, limit_w)
        share.draw_w = _raised(share.draw_w, draw_w)


def _hear_charge(
    share: Share, limit_w: int | None, draw_w: int | None, now_s: float, *, was_ignoring: bool
) -> None:
    """Records the limit and the draw of a fresh report from a charge, and tells the car's appetite."""
    if share.appetite and not share.has_drawn:
        share.appetite = Appetite(now_s)
    if limit_w is not None:
        if share.limit_w is not None and limit_w < share.limit_w and not was_ignoring:
            share.cut_s, share.over_since_s = now_s, None
        share.limit_w = limit_w
    share.has_drawn = True
    if draw_w is not None or not was_ignoring:
        share.draw_w = draw_w
    is_answered = len(share.grants) == 1 or now_s >= share.grants[-1][1] + CONFIRM_S
    if share.appetite and draw_w is not None and (is_answered or share.grants[0][0] == share.limit_w):
        # A draw under an earlier grant says nothing of a raise that is still on its way.
        applied_w = share.applied_w if is_answered else min(share.applied_w, share.grants[0][0])
        share.appetite.hear(applied_w, draw_w, now_s)
