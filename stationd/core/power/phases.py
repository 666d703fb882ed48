"""Which phases a car is on. Only a status's `amps` can show that, since a low power may be on all three."""

from stationd.core.power.share import NOISE_W, Share
from stationd.messages import PortStatus
from stationd.settings.supply import LEAST_THREE_PHASE_W, MOST_OVER_AMPS, Supply, watts

IDLE_AMPS = 0.9  # An unused phase shows less.
SURE_AMPS = 4  # A car that draws less may not have switched all of its phases on yet.


def phase_factor(share: Share, supply: Supply) -> float:
    """The car's current on all of the port's phases would give this many times its power."""
    return supply.phase_count / len(share.phases) if share.phases else 1


def full_draw_w(share: Share, status: PortStatus, supply: Supply) -> int | None:
    """The draw in the terms of a grant, which is as if the car used all of the port's phases."""
    if status.amps and (supply.holds_amps or share.phases):
        return round(float(max(status.amps)) * supply.ampere_w)
    return None if status.power_kw is None else round(watts(status.power_kw) * phase_factor(share, supply))


def follow_phases(share: Share, status: PortStatus, supply: Supply, now_s: float, *, is_fresh: bool) -> None:
    """Sets `share.phases` from the status's currents, or to None wherever the car may be on all phases."""
    every = set(range(supply.phase_count))
    if not status.amps:
        if share.phases and share.is_exceeded_by(full_draw_w(share, status, supply) or 0):
            share.phases = None  # That power is too much for the phases that it was on.
        return
    listed_w = sum(status.amps) * supply.ampere_w / supply.phase_count
    lacks_phases = watts(status.power_kw or 0) > MOST_OVER_AMPS * listed_w + NOISE_W
    may_have_one = len(status.amps) < len(every) or supply.most_w < LEAST_THREE_PHASE_W
    if lacks_phases or (may_have_one and not supply.holds_amps):
        share.phases = None
        return
    in_use = {index for index, amps in enumerate(status.amps) if amps > IDLE_AMPS}
    if not (is_fresh and max(status.amps) >= SURE_AMPS):
        in_use |= set(share.phases or every)
    had_max_amps, share.phases = share.max_amps(supply) is not None, None
    if in_use < every:
        share.phases = tuple(sorted(in_use))
        if not had_max_amps:
            # Until it has heard of `max_amps`, the charger may put its whole power on these phases.
            whole_w = min(round(share.allowed_w * phase_factor(share, supply)), supply.most_w)
            share.grants = [(whole_w, share.grants[0][1]), *share.grants[:-1], (share.granted_w, now_s)]
