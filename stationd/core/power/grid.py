"""Follows the site's meter: sets its readings against the ports' draws, and notices when it falls silent."""

from collections import defaultdict

from stationd.core.dispatcher import Dispatcher
from stationd.core.ports import Port
from stationd.core.power.building import Draw, sum_draws
from stationd.core.power.room import SITE, WHOLE, Wiring
from stationd.core.power.share import Share
from stationd.messages import GridReading

FOLLOW_S = 4  # Most cars have followed a confirmed cut by then.


class GridMeter:
    def __init__(self, dispatcher: Dispatcher, wiring: Wiring) -> None:
        self._dispatcher, self._state, self._wiring = dispatcher, dispatcher.state, wiring
        self._site = self._state.rules.station

    def hear(self, reading: GridReading) -> None:
        """Sums the ports' draws under each limit, and updates the building's load and the surplus."""
        state, draws = self._state, defaultdict[str, list[Draw]](list)
        for port in state.ports.values():
            if share := port.share:
                supply, draw = self._site.supply_of(port.number), self._draw(port, share)
                for limit, part in self._wiring.load(supply, share.phases):
                    # A car on phases that the settings do not name may be on another than this one.
                    is_unsure = limit != SITE and share.phases and not supply.phases
                    least_w, likely_w, most_w = (each * part // WHOLE for each in draw)
                    draws[limit].append(Draw(0 if is_unsure else least_w, likely_w, most_w))
        sums = {limit: sum_draws(each) for limit, each in draws.items()}
        building, now = state.building, state.now
        passed_s = now.steady_s - building.heard_s if building.estimates else 0
        building.hear(reading, sums, self._site, now.steady_s)
        if state.rules.deadlines.enabled:
            building.note_usual(self._site, self._dispatcher.calendar.local(now.wall_s).hour, passed_s)
        if state.rules.tariff.export_per_kwh is not None:
            late_s = building.estimates[SITE].late_s
            state.sunshine.hear(round(1000 * reading.power_kw), sums.get(SITE, Draw()), late_s, now.steady_s)

    def _draw(self, port: Port, share: Share) -> Draw:
        """The least, the likely and the most that the port is drawing at this moment."""
        held_w, flow = share.held_w(self._site.supply_of(port.number).most_w), share.flow
        if not share.has_drawn:
            return Draw(0, 0, held_w if port.state == "occupied" else 0)
        if flow.draw_w is None:
            return Draw(0, 0, held_w)
        is_following = share.cut_s is not None and self._state.now.steady_s < share.cut_s + FOLLOW_S
        likely_w = flow.draw_w if is_following else min(flow.draw_w, held_w)
        # A car may have followed a cut before its charger says so, and an offline one may have stopped.
        least_w = likely_w if share.is_ignoring or not share.leg else min(likely_w, share.granted_w)
        is_rising = flow.may_be_rising(self._state.now.steady_s)
        return Draw(0 if port.state == "offline" else least_w, likely_w, held_w if is_rising else likely_w)

    def review(self) -> float:
        """Drops the estimates of a silent meter and alerts. Returns the time of the next review."""
        state, building, now_s = self._state, self._state.building, self._state.now.steady_s
        # Steady time may stand still through a reboot.
        if building.silent_s(self._site) <= now_s or building.heard_s <= state.rebooted_s:
            building.estimates = {}
            state.sunshine.fall_silent()
        if building.alert_s(self._site, state.link_since_s) <= now_s:
            building.is_alerted = True
            self._dispatcher.alert("grid_silent", None)
        return min(building.silent_s(self._site), building.alert_s(self._site, state.link_since_s))
