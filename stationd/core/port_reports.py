"""Acts on a charger's report, or its silence: on the meter, on the port, and then on the visit."""

from collections.abc import Callable

from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Reported
from stationd.core.legs import Leg
from stationd.core.ports import OUT_OF_ORDER, RECONNECT_S, Port
from stationd.core.readings import CLOSING
from stationd.core.report_kinds import Kind, classify
from stationd.core.transitions import Signal, apply_signal
from stationd.core.visits import Visit
from stationd.messages import PortState, PortStatus

# If a redelivered status was dealt with before a crash, whatever followed it is redelivered right behind it.
REDELIVERY_S = 2

_SIGNALS: dict[PortState, Signal] = {
    "available": "free",
    "occupied": "occupied",
    "charging": "taken",
    "finished": "finished",
    "faulted": "faulted",
    "offline": "offline",
}


class PortReports:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._state = dispatcher, dispatcher.state
        self._actions: dict[Kind, Callable[[Port, Reported], None]] = {
            "present_leg": self._present_leg,
            "move": self._move,
            "earlier_leg": self._earlier_leg,
            "closed_visit": self._closed_visit,
            "port": self._port,
            "unconfirmed": self._unconfirmed,
        }

    def report(self, event: Reported) -> bool:
        """Acts on a report. Returns False if it was ignored, as an old copy or from an unknown port."""
        port = self._state.ports.get(event.port)
        if port is None or (event.maybe_old and event.status == port.status):
            return False  # An old copy of the last status is no sign of life, either.
        if port.state == "offline":
            self.after_outage(port, port.since_s)
        self._expect_next_status(port, event)
        self._follow_permits(port, event)
        if event.status.unmetered and not (port.status and port.status.unmetered):
            self._dispatcher.alert("unmetered", port, event.status)
        if event.status.ignores_stop and not (port.status and port.status.ignores_stop):
            self._dispatcher.alert("stop_ignored", port, event.status)
        self._actions[classify(event, self._state, self._dispatcher.permits)](port, event)
        self._dispatcher.idle_fees.heard(port, event)
        self._dispatcher.ports.update(port)
        return True

    def confirm(self, port: Port) -> None:
        """Believes the port's unconfirmed status, since nothing has contradicted it."""
        assert port.status
        event = Reported(port.number, port.status)
        self._actions[classify(event, self._state, self._dispatcher.permits, confirmed=True)](port, event)

    def fall_silent(self, port: Port) -> None:
        port.is_silent = True
        self._dispatcher.idle_fees.doubt(port.number)
        self._dispatcher.alert("silence", port)
        self._note_state_and_signal(port, PortStatus("offline"))

    def after_outage(self, port: Port, since_s: float) -> None:
        """Notes that the energy which the port reports next may have flowed at any time from `since_s`."""
        if port.unseen_since_s is None or since_s < port.unseen_since_s:
            port.unseen_since_s = since_s
        if port.visit_id and self._dispatcher.tariff.has_changed_since(since_s):
            self._state.visits[port.visit_id].legs[-1].needs_times = True

    def walked_up(self, visit: Visit, port: Port) -> None:
        """Places a car at the port that its arrival names.

        Drivers mistype, so a car that may still be charging there keeps the port.
        """
        state = self._state
        if "confirm" in port.timers and port.status and not port.status.id:
            self.confirm(port)  # The new arrival confirms that the earlier car has gone.
        holder = state.visits[port.visit_id] if port.visit_id else None
        if holder and holder.charging:
            is_over = state.now.steady_s > port.free_at_s + state.rules.station.claim_timeout_s
            may_have_left = self._dispatcher.places.is_guess(port.number) and port.state == "occupied"
            if not (is_over or may_have_left or port.state == "offline"):
                return
        elif holder and self._dispatcher.permits.has_plugged_in(holder, port):
            return
        is_named = holder and holder.charging and port.status and port.status.id
        if holder and holder is not visit and port.state == "occupied" and not is_named:
            apply_signal(self._dispatcher, holder, "taken")
        self._dispatcher.place(visit, port)
        self._dispatcher.ports.update(port)

    def take_back_unsent_calls(self) -> None:
        """Requeues visits whose port was taken by some car before their call could be sent.

        Calls are held back during a backlog, so a car that plugged in meanwhile did not come for one.
        """
        dispatcher, state = self._dispatcher, self._state
        for visit in state.visits.values():
            if visit.phase != "called" or visit.legs[-1].called_s < state.link_since_s:
                continue
            port = dispatcher.port_of(visit)
            if port.state == "occupied" and dispatcher.places.sure_port_of(visit.id) != port.number:
                dispatcher.vacate(port)
                apply_signal(dispatcher, visit, "taken")

    # The kinds of report.

    def _present_leg(self, port: Port, event: Reported) -> None:
        """Handles a report about the visit that holds the port: its start, its meter and the port's state."""
        status, visit = event.status, self._named_visit(event)
        leg = visit.legs[-1]
        is_start = visit.phase == "called" and (
            status.state in ("charging", "finished") or status.energy_kwh or leg.started_s is not None
        )
        if is_start and leg.started_s is None:
            leg.started_s = self._state.now.steady_s
        has_changed = leg.started_s is not None and self._read_meter(visit, leg, event)
        self._keep_status(port, status)
        if visit.charging and self._dispatcher.car_at(port) is visit and not event.maybe_old:
            self._dispatcher.place(visit, port)
        is_resumed = port.state == "occupied" and visit.phase == status.state == "charging"
        if is_start or has_changed or (is_resumed and not event.maybe_old):
            apply_signal(self._dispatcher, visit, "reading")
        if status.state == "charging":
            if has_changed:
                self._dispatcher.place(visit, port)
            if visit.charging and not event.maybe_old:
                self._dispatcher.permits.charges(visit, port, has_risen=has_changed)
            self._note_state(port, "charging")
            if status.power_kw is not None and visit.id == port.visit_id:
                self._dispatcher.forecasts.update(visit, port)
        else:
            self._note_state_and_signal(port, status)

    def _move(self, port: Port, event: Reported) -> None:
        """Moves a visit to the port where it turns out to be charging, and displaces the port's holder."""
        dispatcher, visit, now_s = self._dispatcher, self._named_visit(event), self._state.now.steady_s
        if port.visit_id not in (None, visit.id):
            apply_signal(dispatcher, self._state.visits[port.visit_id], "taken")
        if visit.charging:
            visit.legs[-1].break_off()
        # The assignment must name the leg that the charger runs, or it would stop.
        number = event.status.leg or (visit.legs[-1].number if visit.phase == "called" else None)
        leg = visit.leg_of(event) or Leg(
            port.number, number or visit.next_leg_number, now_s, dispatcher.tariff.mark(now_s)
        )
        if leg.started_s is None:
            leg.started_s = now_s
        dispatcher.seat(visit, leg)
        apply_signal(dispatcher, visit, "reading")
        self._present_leg(port, event)

    def _earlier_leg(self, port: Port, event: Reported) -> None:
        """Bills a late reading to the earlier leg of an open visit."""
        visit = self._named_visit(event)
        leg = visit.leg_of(event)
        assert leg
        has_changed = self._read_meter(visit, leg, event)
        self._follow_past_charge(port, event.status, is_copy=not has_changed)
        if has_changed:
            apply_signal(self._dispatcher, visit, "late_reading")

    def _closed_visit(self, port: Port, event: Reported) -> None:
        """Handles a report about a visit that is billed, and alerts if its energy differs from the bill."""
        status, last = event.status, port.status
        visit_id, meter_kwh = port.last_billed or (None, None)
        if visit_id != status.id or (meter_kwh and status.leg not in (None, port.last_billed_leg)):
            meter_kwh = None
        billed_kwh = event.billed_kwh if meter_kwh is None else meter_kwh
        is_more = (status.energy_kwh or 0) > (billed_kwh or 0)
        # The bill was too high, or the charger has run the leg again.
        is_less = status.state in CLOSING and 0 < (status.energy_kwh or 0) < (meter_kwh or 0)
        is_repeat = last and (last.id, last.energy_kwh) == (status.id, status.energy_kwh)
        # A charge that goes on is alerted once, and again at its end, which may never be reported.
        was_billed = last and last.state == "charging" and (last.energy_kwh or 0) <= (billed_kwh or 0)
        is_due = (is_more or is_less) and (status.state != "charging" or was_billed)
        # A leg that is run again to the same target ends on the very reading that was billed.
        begins_again = meter_kwh and (status.state, status.energy_kwh) == ("charging", 0)
        if (is_due or (begins_again and not event.maybe_old)) and not is_repeat:
            self._dispatcher.alert("late_energy", port, status)
        is_copy = bool(billed_kwh) and not is_more
        self._follow_past_charge(port, status, is_copy=is_copy and bool(port.visit_id or event.maybe_old))

    def _follow_past_charge(self, port: Port, status: PortStatus, *, is_copy: bool) -> None:
        """Takes the port's state from a report about an earlier charge, and leaves its visit alone.

        If the present visit cannot start because of that charge, its claim's time-out decides.
        """
        holder = self._state.visits[port.visit_id] if port.visit_id else None
        if holder and (holder.charging or (status.state, port.state) == ("finished", "available")):
            return
        if status.state == "charging":
            if is_copy:
                return
            self._notice_stranger(port, status)
        self._keep_status(port, status)
        self._note_state(port, status.state)

    def _port(self, port: Port, event: Reported) -> None:
        self._notice_stranger(port, event.status)
        self._keep_status(port, event.status)
        self._note_state_and_signal(port, event.status)

    def _unconfirmed(self, port: Port, event: Reported) -> None:
        """Holds back a status that would end a charge, and sets the timer after which it is believed."""
        status, last, timeout_s = event.status, port.status, self._state.rules.station.claim_timeout_s
        self._notice_stranger(port, status)
        if not (event.retained or status.id):
            timeout_s = min(timeout_s, REDELIVERY_S if event.redelivered else RECONNECT_S)
        due_s = self._state.now.steady_s + timeout_s
        is_same = last and (last.state, last.id) == (status.state, status.id)
        port.timers["confirm"] = min(due_s, port.timers.get("confirm", due_s)) if is_same else due_s
        port.status = status
        if status.state == "available" and (standing := self._dispatcher.car_at(port)):
            self._dispatcher.place(standing, port, is_guess=True)

    # What they share.

    def _follow_permits(self, port: Port, event: Reported) -> None:
        """Lets Starts lapse by this report, and refuses a charge that began on a lapsed one."""
        dispatcher, status = self._dispatcher, event.status
        dispatcher.permits.hear(port, event)
        holder = self._state.visits[port.visit_id] if port.visit_id else None
        if holder and holder.has_lapsed and status.state in ("occupied", "charging"):
            apply_signal(dispatcher, holder, "restarted")
        named = self._state.visits.get(status.id or "")
        leg = named.leg_of(event) if named and named.permit else None
        if named and leg and dispatcher.permits.refuses(named, leg, event):
            dispatcher.permits.seal(leg)

    def _named_visit(self, event: Reported) -> Visit:
        assert event.status.id
        return self._state.visits[event.status.id]

    def _read_meter(self, visit: Visit, leg: Leg, event: Reported) -> bool:
        """Gives the report's reading to the leg and the peak. Returns whether the energy has changed."""
        if event.status.energy_kwh is None and leg.started_s != self._state.now.steady_s:
            return False
        has_moved = self._dispatcher.readings.read(visit, leg, event)
        if self._dispatcher.peak_meter:
            self._dispatcher.peak_meter.read(leg, is_paused=event.status.paused)
        return has_moved

    def _notice_stranger(self, port: Port, status: PortStatus) -> None:
        """Alerts once for each charge that no visit pays for."""
        last = port.status
        if status.state == "charging":
            is_news = not last or (last.state, last.id) != ("charging", status.id)
        else:
            is_news = bool(status.energy_kwh) and status.id in self._state.visits and status != last
        if is_news:
            self._dispatcher.alert("unassigned_charging", port, status)

    def _keep_status(self, port: Port, status: PortStatus) -> None:
        port.status = status
        port.timers.pop("confirm", None)

    def _expect_next_status(self, port: Port, event: Reported) -> None:
        """Restarts the silence timer. A retained status does not, since its charger may have died since."""
        status = event.status
        if event.retained and (port.is_silent or "silence" in port.timers):
            return
        port.is_silent = False
        if status.valid_for_s and status.state != "offline":
            port.timers["silence"] = self._state.now.steady_s + status.valid_for_s
        else:
            port.timers.pop("silence", None)

    def _note_state_and_signal(self, port: Port, status: PortStatus) -> None:
        is_restart = port.state == "offline" and status.state == "occupied" and status.id is None
        self._note_state(port, status.state)
        if port.visit_id:
            signal = "restarted" if is_restart else _SIGNALS[status.state]
            apply_signal(self._dispatcher, self._state.visits[port.visit_id], signal)

    def _note_state(self, port: Port, new: PortState) -> None:
        """Records the port's new state, with what follows for its claim, its car and its forecast."""
        dispatcher, state, old = self._dispatcher, self._state, port.state
        if (new := "offline" if port.is_silent else new) == old:
            return
        holder = state.visits[port.visit_id] if port.visit_id else None
        called = holder if holder and holder.phase == "called" else None
        if called:
            dispatcher.count_claim(called)
        could_start = called and dispatcher.can_start(called)
        port.state, port.since_s = new, state.now.steady_s
        if old == "offline":
            port.back_s = port.since_s
        elif new == "available" and port.since_s > state.in_touch_since_s(port) + RECONNECT_S:
            port.unseen_since_s = None
        named_id, standing_id = port.status and port.status.id, dispatcher.places.car_at(port.number)
        is_same_car = (holder and holder.charging) or named_id == standing_id
        if new == "available" or (new == "charging" and not is_same_car):
            dispatcher.vacate(port)
        elif new == "faulted":
            dispatcher.alert("fault", port)
        if called and not could_start and dispatcher.can_start(called):
            dispatcher.renew_claim(called)
        if holder is None and (old == "available" or old in OUT_OF_ORDER):
            # Whoever has taken it will stay about as long as other drivers do.
            usual_kwh = (state.plan and state.plan.solution.energy_kwh) or 0
            port.free_at_s = state.now.steady_s + dispatcher.forecasts.service_s(usual_kwh, port.number)
