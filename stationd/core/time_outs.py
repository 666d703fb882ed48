"""The time-outs of ports and of the queue. They stand still while the station cannot hear."""

import math

from stationd.core.dispatcher import Dispatcher
from stationd.core.port_reports import PortReports
from stationd.core.transitions import PATIENCE_S, apply_signal

# After an outage, what the broker held and what chargers report may show that a waiting car is charging.
CATCH_UP_S = 30


class TimeOuts:
    def __init__(self, dispatcher: Dispatcher, reports: PortReports) -> None:
        self._dispatcher, self._reports, self._state = dispatcher, reports, dispatcher.state
        self._site = self._state.rules.station
        self._catch_up_s = min(CATCH_UP_S, self._site.give_up_s)

    def due_s(self) -> float:
        """When the next time-out falls due. After an outage, waiting cars get CATCH_UP_S first."""
        state, ports_s = self._state, self._dispatcher.ports.due_s
        if not state.connected:
            return math.inf
        if not state.queue:
            return ports_s
        queue_s = min(self._dispatcher.first_expiry_s, self._without_ports_until_s())
        return min(ports_s, max(queue_s, state.link_since_s + self._catch_up_s))

    def _without_ports_until_s(self) -> float:
        since_s = self._state.without_ports_since_s
        return math.inf if since_s is None else since_s + PATIENCE_S

    def fire_first(self) -> None:
        """Acts on the earliest time-out that is due: a port's timer, or else the queue's."""
        dispatcher, state = self._dispatcher, self._state
        if dispatcher.ports.due_s > state.now.steady_s:
            self._expire_waiting()
            return
        port, timer = dispatcher.ports.first_due()
        del port.timers[timer]
        if timer == "silence":
            self._reports.fall_silent(port)
        elif timer == "confirm":
            self._reports.confirm(port)
        elif timer == "start":
            dispatcher.permits.car_left(port)
        elif port.visit_id:  # With no visit, the timer was a plugged-in car's turn, which `dispatch` handles.
            apply_signal(dispatcher, state.visits[port.visit_id], "time_out")
        dispatcher.ports.update(port)

    def _expire_waiting(self) -> None:
        dispatcher, state, all_s = self._dispatcher, self._state, self._without_ports_until_s()
        for visit in [state.visits[each] for each in state.queue]:
            if min(all_s, dispatcher.expiry_s(visit)) <= state.now.steady_s:
                apply_signal(dispatcher, visit, "time_out")
        dispatcher.find_first_expiry()

    def follow_ports(self) -> None:
        """Notes since when no port has worked, and ends the waits that such a time has outlasted."""
        state = self._state
        if not self._dispatcher.ports.working:
            if state.without_ports_since_s is None:
                state.without_ports_since_s = state.now.steady_s
        elif state.without_ports_since_s is not None:
            # The time-out fell due while the daemon was away. Plugged-in cars may yet prove to be charging.
            if self._without_ports_until_s() <= state.now.steady_s:
                places = self._dispatcher.places
                for visit in [state.visits[each] for each in state.queue if not places.port_of(each)]:
                    apply_signal(self._dispatcher, visit, "time_out")
            state.without_ports_since_s = None

    def set_link(self, *, connected: bool) -> None:
        """Records that the broker is there or gone. On its return, each charger gets time to report again."""
        state, now_s = self._state, self._state.now.steady_s
        self.renew_claims()
        for port in state.ports.values() if connected else ():
            self._reports.after_outage(port, state.link_since_s)
            for timer in port.timers.keys() & {"confirm", "give_up", "silence"}:
                valid_for_s = timer == "silence" and port.status and port.status.valid_for_s
                port.timers[timer] = max(
                    port.timers[timer], now_s + (valid_for_s or self._site.claim_timeout_s)
                )
            self._dispatcher.ports.update(port)
        if connected != state.connected:
            state.connected, state.link_since_s = connected, now_s

    def renew_claims(self) -> None:
        """Gives every called car a new time to start, since its call may not have reached it."""
        dispatcher = self._dispatcher
        for port in self._state.ports.values():
            if port.visit_id and (visit := self._state.visits[port.visit_id]).phase == "called":
                dispatcher.count_claim(visit)
                dispatcher.renew_claim(visit)
                dispatcher.ports.update(port)

    def follow_settings(self) -> None:
        for port in self._state.ports.values():
            if port.visit_id and (visit := self._state.visits[port.visit_id]).charging:
                port.timers["give_up"] = visit.since_s + self._site.give_up_s
                self._dispatcher.ports.update(port)
