"""The time-outs of ports and of the queue. They stand still while the station cannot hear."""

import math

from stationd.core.dispatcher import Dispatcher
from stationd.core.port_reports import PortReports
from stationd.core.transitions import PATIENCE_S, befall

# After an outage, what the broker held and what chargers report may show that a waiting car is charging.
CATCH_UP_S = 30


class TimeOuts:
    def __init__(self, dispatcher: Dispatcher, reports: PortReports) -> None:
        self._dispatcher, self._reports, self._state = dispatcher, reports, dispatcher.state
        self._site = self._state.rules.station
        self._catch_up_s = min(CATCH_UP_S, self._site.give_up_s)

    def due_s(self) -> float:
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
        elif port.visit_id:  # else it is a plugged-in car's turn, which the dispatcher sees to
            befall(dispatcher, state.visits[port.visit_id], "time_out")
        dispatcher.ports.update(port)

    def _expire_waiting(self) -> None:
        dispatcher, state, all_s = self._dispatcher, self._state, self._without_ports_until_s()
        for visit in [state.visits[each] for each in state.queue]:
            if min(all_s, dispatcher.expiry_s(visit)) <= state.now.steady_s:
                befall(dispatcher, visit, "time_out")
        dispatcher.find_first_expiry()

    def follow_ports(self) -> None:
        state = self._state
        if not self._dispatcher.ports.working:
            if state.without_ports_since_s is None:
                state.without_ports_since_s = state.now.steady_s
        elif state.without_ports_since_s is not None:
            # The daemon was away at the time. Cars that are plugged in may yet prove to be charging.
            if self._without_ports_until_s() <= state.now.steady_s:
                places = self._dispatcher.places
                for visit in [state.visits[each] for each in state.queue if not places.port_of(each)]:
                    befall(self._dispatcher, visit, "time_out")
            state.without_ports_since_s = None

    def set_link(self, *, connected: bool) -> None:
        """A charger may have been away with the broker, and gets a claim's time to say what happened."""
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
