"""Keeps the ports within their limits: hears what chargers apply and draw, and grants power anew.

Each port has a `Share` (share.py), which hearing.py updates from its reports. Any news asks for a `review`.
That finds the limit in force (limit.py, grid.py) and the room under each circuit (room.py). It then asks what
each car can use (demands.py, appetite.py), and divides the room (division.py). Power that a port might still
be drawing is never given to another.
"""

import math

from stationd.core.deadlines.scheduler import Scheduler
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Limited, Metered, Reported, Trouble
from stationd.core.ports import Port
from stationd.core.power.appetite import WAKE_S, Appetite
from stationd.core.power.building import Building
from stationd.core.power.demands import Car, new_grants, resumes_s
from stationd.core.power.flow import Flow
from stationd.core.power.grid import GridMeter
from stationd.core.power.hearing import hear
from stationd.core.power.limit import Limit
from stationd.core.power.room import SITE, UNLIMITED_W, Room, Wiring
from stationd.core.power.share import CONFIRM_S, LATE_S, Share
from stationd.core.power.standby import Need, renew_standbys
from stationd.core.power.sunshine import Sunshine
from stationd.core.state import State
from stationd.core.visits import Visit

LOST_S = 600  # After this long, plans and offers do without the power that an offline port keeps.
RECOVERY_S = 5  # A charger may come back from a fault before it has heard that its leg is over.
UNHEARD_S = 3600  # A broker that restarts sends no wills, so a charger may be away unnoticed.
HELD_S = 3  # A report that comes this soon after an outage may be from within it.
# A review's work grows with the ports, so a large site gathers its news for a moment.
SMALL_SITE, GATHER_S_A_PORT = 16, 0.0025


class Sharing:
    """Grants power to the ports. It exists only at a site that has some limit."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._state = dispatcher, dispatcher.state
        self._site = site = self._state.rules.station
        self._gather_s = 0 if site.ports <= SMALL_SITE else site.ports * GATHER_S_A_PORT
        self.wiring = Wiring(site)
        self._grid = GridMeter(dispatcher, self.wiring) if site.grid else None
        self.scheduler = Scheduler(dispatcher, self.wiring) if self._state.rules.deadlines.enabled else None

    @property
    def limit_kw(self) -> float | None:
        """The limit in force on all ports together. None where only circuits have one."""
        in_force_w = self._state.limit.in_force_w
        if in_force_w is None:
            return self._site.max_power_kw
        return in_force_w / 1000 if in_force_w < UNLIMITED_W else None

    def held_w(self, port: Port) -> int:
        return port.share.held_w(self._site.supply_of(port.number).most_w) if port.share else 0

    @property
    def due_s(self) -> float:
        due_s = self._state.sharing_due_s
        return due_s if due_s is not None and self._state.connected else math.inf

    def review_soon(self) -> None:
        self._review_by(self._state.now.steady_s)

    def review_now(self) -> None:
        self._state.sharing_due_s = self._state.now.steady_s

    def _review_by(self, time_s: float) -> None:
        state = self._state
        time_s = max(time_s, state.now.steady_s + self._gather_s)
        if time_s < (math.inf if state.sharing_due_s is None else state.sharing_due_s):
            state.sharing_due_s = time_s

    # News.

    def take_over(self) -> None:
        """Call when a limit is first set.

        Charges under way have none, so each counts at its port's full power.
        """
        now_s = self._state.now.steady_s
        for port in self._state.ports.values():
            if port.visit_id or port.state == "charging":
                visit, most_w = self._visit_to_power(port), self._site.supply_of(port.number).most_w
                share = port.share = Share(grants=[(most_w, now_s)], has_drawn=port.state == "charging")
                if visit:
                    share.granted_w, share.leg = most_w, (visit.id, visit.legs[-1].number)
                    share.appetite = Appetite(now_s)
                else:
                    share.grants.append((0, now_s))
                self._dispatcher.changed.append(port.number)

    def follow_settings(self) -> None:
        """Forgets what was known of phases that a port has no more, and of a meter that has gone."""
        for port in self._state.ports.values():
            count = self._site.supply_of(port.number).phase_count
            if port.share and not set(port.share.phases or ()) < set(range(count)):
                port.share.phases = None
        if not self._grid:
            self._state.building = Building()
        if not self._grid or self._state.rules.tariff.export_per_kwh is None:
            self._state.sunshine.fall_silent()

    def limit(self, event: Limited) -> None:
        self._state.limit.take(event.limit, self._site, self._state.now.steady_s, retained=event.retained)
        self.review_soon()

    def meter(self, event: Metered) -> None:
        if self._grid:
            self._grid.hear(event.reading)
            self.review_now()

    def follow_calls(self) -> None:
        """Resets the share of each port whose leg has changed. Call before the assignments are announced."""
        now_s = self._state.now.steady_s
        for number in self._dispatcher.changed:
            port = self._state.ports[number]
            visit, share = self._visit_to_power(port), port.share or Share(heard_s=now_s)
            if (leg := (visit.id, visit.legs[-1].number) if visit else None) != share.leg:
                share.grant(0, now_s)
                port.share, share.leg, share.appetite = share, leg, None
                share.said_w, share.least_w = None, 0
                if visit:
                    share.phases, share.flow = None, Flow()  # The next car may be on other phases.
                    share.appetite = Appetite(now_s, dip=None if visit.charging else (now_s + WAKE_S, 0))
                self.review_soon()

    def _visit_to_power(self, port: Port) -> Visit | None:
        visit = self._state.visits[port.visit_id] if port.visit_id else None
        return visit if visit and visit.phase != "stopping" else None

    def heard(self, event: Reported, was_offline: bool) -> None:
        """Updates the port's share, and asks for a review if needed.

        Call after the report has been acted on.
        """
        port, status = self._state.ports[event.port], event.status
        if not (port.share or status.state == "charging" or (status.state == "offline" and status.limit_kw)):
            return
        share = port.share = port.share or Share()
        before = self._review_inputs(port, share), was_offline
        self.follow_calls()
        supply = self._site.supply_of(port.number)
        max_amps = share.max_amps(supply)
        hear(share, port, event, self._state)
        self._watch_flow(port, share)
        if share.max_amps(supply) != max_amps and port.visit_id:
            self._dispatcher.changed.append(port.number)
        if (self._review_inputs(port, share), port.state == "offline") != before or self._is_idle(
            port, share
        ):
            self.review_soon()
        self._review_by(self._next_s(port, share))

    def _review_inputs(self, port: Port, share: Share) -> object:
        """All of a share that a review depends on, to tell whether a report has changed anything."""
        appetite = share.appetite and (share.appetite.want_w, share.appetite.is_asleep)
        trouble = share.is_unconfirmed, share.is_ignoring, share.over_since_s
        return self.held_w(port), appetite, trouble, share.ampere_w, share.phases, share.standbys

    # The passing of time at one port.

    def _is_idle(self, port: Port, share: Share) -> bool:
        """Whether the port has no visit and draws nothing, unless an assignment is still on its way."""
        if port.visit_id:
            return False
        is_written_off = port.number > self._site.ports or (port.state == "offline" and not port.in_service)
        return is_written_off or not (share.has_drawn or port.state == "offline")

    def _release_s(self, port: Port, share: Share) -> float:
        """When a port with no visit surely draws nothing."""
        withdrawn_s = share.grants[-1][1]
        if not self._is_idle(port, share):
            is_lost = port.state == "offline" and not port.visit_id
            return max(port.since_s, withdrawn_s) + self._site.give_up_s if is_lost else math.inf
        if not share.allowed_w:
            return 0
        if port.state == "offline" or (port.number > self._site.ports and share.has_drawn):
            return max(withdrawn_s, port.since_s) + UNHEARD_S
        # A charger that still names a limit may yet start on it.
        has_let_go = share.heard_s >= withdrawn_s and not (port.status and port.status.limit_kw)
        return self._delivered_s(port, share, withdrawn_s, RECOVERY_S if has_let_go else LATE_S)

    def _delivered_s(self, port: Port, share: Share, sent_s: float, late_s: float) -> float:
        """When an assignment has surely reached the charger, or else its absence would have been noticed."""
        in_touch_s = self._state.in_touch_since_s(port)
        is_unheard = share.heard_s < max(in_touch_s, self._state.link_since_s + HELD_S)
        if "silence" in port.timers and (is_unheard or share.heard_s < share.grants[-1][1]):
            return math.inf
        return max(sent_s, in_touch_s) + (UNHEARD_S if is_unheard else late_s)

    def _lapse_s(self, port: Port, share: Share) -> float:
        """When earlier grants no longer count at a port that has not started, and need say nothing more."""
        is_quiet = not share.has_drawn and port.state != "offline" and (share.said_w or 0) <= share.granted_w
        if not (is_quiet and share.leg and len(share.grants) > 1):
            return math.inf
        return self._delivered_s(port, share, share.grants[1][1], LATE_S)

    def _overdue_s(self, port: Port, share: Share) -> float:
        """When a charger that has not confirmed or kept its limit is alerted.

        One high reading is not enough.
        """
        if share.over_since_s is None or share.is_overdue:
            return math.inf
        if not share.is_unconfirmed and share.heard_s <= share.over_since_s:
            return math.inf
        return max(share.over_since_s, self._state.in_touch_since_s(port)) + CONFIRM_S

    def _next_s(self, port: Port, share: Share) -> float:
        """The next time at which this port needs a review, even if nothing is heard."""
        now_s, lost_s = self._state.now.steady_s, port.since_s + LOST_S if port.state == "offline" else 0
        ahead_s = (each for each in (resumes_s(share), lost_s, share.standby_rests_s) if each > now_s)
        timers = self._release_s, self._lapse_s, self._overdue_s
        return min(share.due_s, share.flow.alert_s, *ahead_s, *(timer(port, share) for timer in timers))

    def _follow_obedience(self, port: Port, share: Share) -> None:
        """Times a charger that does not confirm or keep its limit, and alerts when that has lasted."""
        now_s = self._state.now.steady_s
        if not (share.is_unconfirmed or share.is_ignoring):
            share.over_since_s, share.is_overdue = None, False
        elif share.over_since_s is None:
            share.over_since_s = now_s
        elif self._overdue_s(port, share) <= now_s:
            share.is_overdue = True
            # A charge with no visit has had an alert of its own.
            if port.visit_id or port.state == "offline":
                trouble: Trouble = "limit_ignored" if share.is_ignoring else "limit_unconfirmed"
                self._dispatcher.alert(trouble, port, port.status)
                # The assignment is sent again, in case it was lost.
                self._dispatcher.changed.append(port.number)

    def _watch_flow(self, port: Port, share: Share) -> None:
        """Alerts once when a car has had its grant for minutes, and still gets nothing."""
        flow, now_s, is_charging = share.flow, self._state.now.steady_s, port.state == "charging"
        if not (share.leg and is_charging and port.status):
            flow.starved_s = None
            return
        has_grant = share.is_enough(self._site.supply_of(port.number))
        flow.watch(now_s, share.heard_s, port.status, has_grant=has_grant)
        if flow.alert_s <= now_s:
            flow.is_alerted = True
            self._dispatcher.alert("no_power", port, port.status)

    # Granting.

    def review(self) -> None:
        """Finds the limits in force, acts on each port's timers, and grants power anew."""
        state, now_s = self._state, self._state.now.steady_s
        state.sharing_due_s = None
        limits_w = self.wiring.limits_w | {SITE: UNLIMITED_W}
        if self._grid:
            self._review_by(self._grid.review())
            limits_w |= state.building.left_w(self._site)
        self._review_by(state.limit.review(self._site, now_s, state.link_since_s, limits_w[SITE]))
        room = Room.under(limits_w | {SITE: state.limit.in_force_w or 0})
        shares = [(port, port.share) for port in state.ports.values() if port.share]
        for port, share in shares:
            if self._release_s(port, share) <= now_s:
                port.share = None
            else:
                while self._lapse_s(port, share) <= now_s:
                    del share.grants[0]
                share.review(now_s)
                self._follow_obedience(port, share)
        shares = [(port, share) for port, share in shares if port.share]
        lost = (port for port, _ in shares if port.state == "offline" and port.since_s + LOST_S <= now_s)
        state.limit.lost_w = sum(map(self.held_w, lost))
        before_w = [self.held_w(port) for port, _ in shares]
        self._grant_anew(room, shares)
        if any(self.held_w(port) < was_w for (port, _), was_w in zip(shares, before_w, strict=True)):
            # A charger was already below its new grant, so its power is free at once.
            self._grant_anew(room, shares)
        for port, share in shares:
            self._follow_obedience(port, share)
            self._watch_flow(port, share)
            self._review_by(self._next_s(port, share))
        if self.scheduler:
            self.scheduler.notice()
            self._review_by(self.scheduler.pacer.due_s)

    def _grant_anew(self, room: Room, shares: list[tuple[Port, Share]]) -> None:
        """Divides what ports with no visit leave of the room, and then renews the standbys."""
        state, room, cars = self._state, room.copy(), {}
        for port, share in shares:
            supply = self._site.supply_of(port.number)
            load = self.wiring.load(supply, share.phases)
            if visit := self._visit_to_power(port):
                cars[visit.number, port.number] = Car(port, share, supply, load)
            else:
                room.take(load, self.held_w(port))
        in_order, is_lowered = [cars[key] for key in sorted(cars)], state.limit.lowered_since_s is not None
        if self.scheduler:
            in_order = self.scheduler.pacer.bound(in_order)
        for car, power_w in new_grants(room, in_order, state.now.steady_s, is_lowered=is_lowered):
            self._grant(car.port, car.share, power_w)
        takers = [car for car in in_order if car.share.standbys is not None]
        needs = self.scheduler.pacer.needs(takers) if self.scheduler else dict[int, Need]()
        if needs or any(car.share.standby_w for car in takers):
            self._dispatcher.changed += renew_standbys(state, room, in_order, needs)

    def _grant(self, port: Port, share: Share, power_w: int) -> None:
        """Sets a port's grant. A called car's claim runs only while it has power."""
        if power_w == share.granted_w:
            return
        dispatcher, visit = self._dispatcher, self._visit_to_power(port)
        assert visit
        switches_called_car = visit.phase == "called" and not (power_w and share.granted_w)
        if switches_called_car:
            dispatcher.count_claim(visit)
        share.grant(power_w, self._state.now.steady_s)
        if switches_called_car and power_w:
            dispatcher.renew_claim(visit)
        dispatcher.forecasts.update(visit, port)
        dispatcher.ports.update(port)
        dispatcher.changed.append(port.number)


def end_sharing(state: State) -> list[int]:
    """Call when the last limit leaves the settings. Returns the ports whose assignments change."""
    ports = [port for port in state.ports.values() if port.share]
    state.limit, state.building, state.sharing_due_s = Limit(), Building(), None
    state.sunshine = Sunshine()
    for port in ports:
        port.share = None
    return [port.number for port in ports]
