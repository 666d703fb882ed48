"""Describes the cars to the planner: those that are here, those that may come, and those that have gone."""

import math
from collections.abc import Iterator

from msgspec.structs import replace

from stationd.core.deadlines.deadline import Deadline
from stationd.core.deadlines.history import WEEK_S, PastStay
from stationd.core.deadlines.limits import LEAST_TROUBLE_S, step_of, stuck_until_s
from stationd.core.dispatcher import Dispatcher
from stationd.core.ports import Port
from stationd.core.power.phases import phase_factor
from stationd.core.power.room import WHOLE, Load, Wiring
from stationd.core.power.share import Share
from stationd.core.visits import Visit
from stationd.scheduling.problem import HOUR_S, Stay
from stationd.settings.supply import LEAST_W_A_PHASE, watts

LAST_S = 20  # Even with no margin a charge ends this early, since a charger takes a moment to obey.
# No promise counts on the last of a stay: the margin, kept within these shares of the time left.
LEAST_RESERVE, MOST_RESERVE = 0.01, 0.05
CALM_S = 840  # A car stays on, or off, for this long: a quarter-hour, less a late start.
FORECAST_S, MOST_EXPECTED = 12 * HOUR_S, 60
DONE_KWH = 0.005
SUNNY_S = 4 * HOUR_S  # The site may have a surplus for this long before and after noon.
_NO_SHARE = Share()


def _parts(load: Load) -> tuple[tuple[str, float], ...]:
    return tuple((name, part / WHOLE) for name, part in load)


class Stays:
    def __init__(self, dispatcher: Dispatcher, wiring: Wiring) -> None:
        self._dispatcher, self._state, self._wiring = dispatcher, dispatcher.state, wiring
        self._site, self._margin_s = self._state.rules.station, self._state.rules.deadlines.margin_s

    # One car at its port.

    def top_w(self, visit: Visit | None, port: Port) -> int:
        """The largest grant that the car is expected to use up."""
        seen_w = visit.deadline.top_w if visit and visit.deadline else None
        most_w = self._site.supply_of(port.number).most_w
        return max(min(seen_w or watts(self._site.port_power_kw), most_w), self.least_w(port), 1)

    def least_w(self, port: Port) -> int:
        """The smallest grant on which a car charges at this port, in whole steps where the limits allow."""
        supply, share = self._site.supply_of(port.number), port.share or _NO_SHARE
        least_w = max(supply.least_w, min(max(share.least_w, LEAST_W_A_PHASE), supply.most_w, supply.limit_w))
        step_w = step_of(port, supply)
        rounded_up_w = math.ceil(least_w / step_w) * step_w
        return max(min(rounded_up_w, supply.most_w, supply.limit_w // step_w * step_w), least_w)

    def uptake(self, port: Port) -> float:
        """The share of its grant that the port's car really draws, such as a third on one phase of three."""
        if not (share := port.share):
            return 1
        uses = share.appetite.uses if share.appetite else 1
        return uses / phase_factor(share, self._site.supply_of(port.number))

    def draw_w(self, port: Port) -> float:
        """What the car really draws, as far as is known."""
        share = port.share
        if not (share and share.flow.draw_w and port.state == "charging"):
            return 0
        limit_w = max(share.granted_w, share.limit_w or 0)
        return min(share.flow.draw_w, limit_w) / phase_factor(share, self._site.supply_of(port.number))

    def got_kwh(self, visit: Visit) -> float:
        """The visit's metered energy, plus an estimate of what it has drawn since under the present grant."""
        port = self._dispatcher.port_of(visit) if visit.charging else None
        if not (port and port.share):
            return float(visit.energy_kwh)
        since_s = self._state.now.steady_s - max(visit.legs[-1].mark.steady_s, port.share.grants[-1][1])
        return float(visit.energy_kwh) + self.draw_w(port) * since_s / 3.6e6

    def unattended_kwh(self, port: Port, deadline: Deadline) -> float:
        """What a charger that is out of reach should deliver by the standby that its status names."""
        number = port.status.unattended if port.status and port.state == "offline" else None
        held = (each for each in (port.share and port.share.standbys) or () if each.number == number)
        return sum(self.uptake(port) * e.power_w * (deadline.ready_s - e.from_s) / 3.6e6 for e in held)

    def finish_s(self, ready_s: float) -> float:
        return ready_s - max(self._margin_s, LAST_S)

    def reserve_s(self, deadline: Deadline) -> float:
        """The last part of a stay, on which no promise counts."""
        left_s = max(deadline.left_s(self._state.now.wall_s) - LAST_S, 0)
        return min(max(self._margin_s, LEAST_RESERVE * left_s), MOST_RESERVE * left_s)

    # All that are here.

    def present(self) -> list[Stay]:
        """The open visits that still need energy, in the order of their admission."""
        state, stays = self._state, []
        waits_s = {each.id: each.wait_s for each in self._dispatcher.waiting(state.now.steady_s)}
        for visit in sorted(state.visits.values(), key=lambda each: each.number):
            if (wait_s := waits_s.get(visit.id, 0)) is None:
                # Its port may only be restarting, so it is expected to wait as long again.
                wait_s = max(state.now.steady_s - visit.since_s, LEAST_TROUBLE_S)
            if visit.phase != "stopping" and (stay := self.of(visit, wait_s)):
                stays.append(stay)
        return stays

    def of(self, visit: Visit, wait_s: float | None) -> Stay | None:
        """The visit as the planner sees it, or None if it needs nothing more.

        `wait_s` is None if no port works.
        """
        state, deadline, now_s = self._state, visit.deadline, self._state.now.wall_s
        stay, got_kwh = self._at_ports(visit, wait_s), self.got_kwh(visit)
        if visit.charging and (share := self._dispatcher.port_of(visit).share):
            # A charger that is out of reach goes on as it was told, and is not planned for meanwhile.
            going_kw = min(share.granted_w / 1000, stay.most_kw) * stay.uptake
            got_kwh += going_kw * min(stay.from_s - now_s, deadline.left_s(now_s) if deadline else 0) / HOUR_S
        is_due = deadline is not None and deadline.left_s(now_s) > LAST_S
        if deadline and is_due and deadline.wanted_kwh > got_kwh + DONE_KWH:
            is_calm = deadline.switched_s is None or state.now.steady_s >= deadline.switched_s + CALM_S
            stay = replace(
                stay,
                finish_s=self.finish_s(deadline.ready_s),
                ready_s=deadline.ready_s - LAST_S - self.reserve_s(deadline),
                wanted_kwh=deadline.wanted_kwh - got_kwh,
                promised_kwh=max(float(deadline.promised_kwh) - got_kwh, 0),
                is_on=deadline.pace in ("planned", "at_once"),
                awaits_sun=self._may_see_sun(deadline),
                may_switch=is_calm or deadline.pace == "sunshine",
            )
            if deadline.pace != "at_once":
                return stay
        else:
            likely_kwh = self._dispatcher.forecasts.likely_kwh(visit) - (got_kwh - float(visit.energy_kwh))
            stay = replace(stay, wanted_kwh=likely_kwh)
        if stay.wanted_kwh <= DONE_KWH or self._is_asleep(visit):
            return None
        charging_s = HOUR_S * stay.wanted_kwh / (stay.most_kw * stay.uptake)
        ready_s = stay.ready_s if stay.promised_kwh else stay.from_s + min(2 * charging_s + 60, WEEK_S)
        finish_s = min(stay.from_s + charging_s, ready_s - 1)
        return replace(stay, finish_s=finish_s, ready_s=ready_s, is_hurried=True, may_switch=True)

    def _may_see_sun(self, deadline: Deadline) -> bool:
        """Whether the site has a surplus now, or daylight comes before the car must finish."""
        state, calendar = self._state, self._dispatcher.calendar
        if state.sunshine.spare_w is None:
            return False
        noon_s = calendar.next_s("12:00", state.now.wall_s - SUNNY_S)
        return state.sunshine.spare_w > 0 or noon_s - SUNNY_S < self.finish_s(deadline.ready_s)

    def _is_asleep(self, visit: Visit) -> bool:
        share = self._dispatcher.port_of(visit).share if visit.charging else None
        return bool(share and share.appetite and share.appetite.is_asleep)

    def _at_ports(self, visit: Visit, wait_s: float | None) -> Stay:
        """A stay with only its powers and start.

        A queued car may get any of several ports, and counts the worst.
        """
        from_s = self._state.now.wall_s + (WEEK_S if wait_s is None else wait_s)
        if visit.phase != "waiting":
            port = self._dispatcher.port_of(visit)
            from_s, uptake = stuck_until_s(self._state, port) or from_s, self.uptake(port)
            top_w, least_w = self.top_w(visit, port), self.least_w(port)
            load = self._wiring.load(self._site.supply_of(port.number), (port.share or _NO_SHARE).phases)
        else:
            ports, uptake = self._ports_for(visit), 1
            least_w = max(map(self.least_w, ports))
            top_w = max(min(self.top_w(visit, port) for port in ports), least_w)
            loads = (self._wiring.load(self._site.supply_of(port.number), None) for port in ports)
            load = tuple(dict(sorted({part for load in loads for part in load})).items())
        return Stay(
            id=visit.id,
            from_s=from_s,
            finish_s=from_s,
            ready_s=from_s,
            wanted_kwh=0,
            most_kw=top_w / 1000,
            least_kw=least_w / 1000,
            uptake=uptake,
            load=_parts(load),
        )

    def _ports_for(self, visit: Visit) -> list[Port]:
        ports = self._dispatcher.ports
        if own := visit.only_port or self._dispatcher.places.port_of(visit.id):
            return [self._state.ports[own]]
        kinds = ports.kinds_for(ports.plugs_of(visit)) or ports.kinds
        return [self._state.ports[number] for kind in kinds for number in kind.numbers]

    # Other days.

    def past(self, visit: Visit) -> PastStay | None:
        """The history's record of a visit that is being closed, or None if it never charged."""
        if not (leg := visit.last_started_leg()):
            return None
        port, now, deadline = self._state.ports[leg.port], self._state.now, visit.deadline
        called_s = now.wall_s - (now.steady_s - visit.legs[0].called_s)
        stay_s = self.finish_s(deadline.ready_s) - called_s if deadline and not deadline.is_hurried else 0
        power_w = (deadline and deadline.best_w * self.uptake(port)) or self.top_w(None, port)
        energy_kwh, power_kw = round(float(visit.energy_kwh), 1), max(round(power_w / 1000, 1), 0.1)
        return PastStay(int(called_s), int(max(stay_s, 0)), energy_kwh, power_kw, leg.port, visit.fills)

    def expected(self) -> list[Stay]:
        """The cars that came in the next hours a week ago.

        Without them, others would be put off into their way.
        """
        now_s = self._state.now.wall_s
        stays = list(self._moved(now_s, now_s + FORECAST_S, WEEK_S))
        # At a large site, each of a few stands for several.
        step = math.ceil(len(stays) / MOST_EXPECTED) or 1
        chosen = sorted(stays, key=lambda each: each.from_s)[step // 2 :: step]
        return [replace(e, wanted_kwh=step * e.wanted_kwh, most_kw=step * e.most_kw) for e in chosen]

    def gone(self, from_s: float, to_s: float) -> list[Stay]:
        """The part of each stay that lay between those times."""
        stays = []
        for stay in self._moved(from_s - WEEK_S, to_s, 0):
            start_s, end_s = max(stay.from_s, from_s), min(stay.ready_s, to_s)
            if end_s > start_s:
                energy_kwh = stay.wanted_kwh * (end_s - start_s) / (stay.ready_s - stay.from_s)
                stays.append(
                    replace(stay, from_s=start_s, finish_s=end_s, ready_s=end_s, wanted_kwh=energy_kwh)
                )
        return stays

    def _moved(self, from_s: float, to_s: float, by_s: float) -> Iterator[Stay]:
        """The past stays that would begin between those times if they were `by_s` later."""
        for each in self._state.history.stays:
            if from_s < (start_s := each.arrived_s + by_s) < to_s and each.port <= self._site.ports:
                yield Stay(
                    from_s=start_s,
                    finish_s=start_s + each.length_s,
                    ready_s=start_s + each.length_s,
                    wanted_kwh=each.energy_kwh,
                    most_kw=each.power_kw,
                    load=_parts(self._wiring.load(self._site.supply_of(each.port), None)),
                )
