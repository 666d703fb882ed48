"""The table of what each signal does to a visit in each phase, and the actions that it names."""

from collections.abc import Callable
from typing import Literal

from stationd.core.dispatcher import Dispatcher
from stationd.core.visits import Phase, Visit

NO_SHOWS_IN_A_ROW = 3
PATIENCE_S = 3600  # A driver waits this long with no port at work, or beyond the promised wait.

Signal = Literal[
    # The meter.
    "reading",  # The leg at the port that the visit holds has started, or its energy has changed.
    "late_reading",  # The energy of an earlier leg has changed.
    # The port that it holds.
    "free",
    "occupied",
    "restarted",  # The port is back from `offline` with a car, and with no word of a charge.
    "taken",  # Another id is charging at the port, or another car stands there.
    "finished",
    "faulted",
    "offline",
    "withdrawn",  # The port is out of service, or out of the settings.
    # People and time.
    "departed",
    "closed",  # The operator has closed the visit.
    "time_out",
]
Action = Callable[[Dispatcher, Visit], None]


def stay(_dispatcher: Dispatcher, _visit: Visit) -> None:
    pass


def _start(dispatcher: Dispatcher, visit: Visit) -> None:
    port = dispatcher.port_of(visit)
    dispatcher.permits.charges(visit, port, has_risen=False)
    visit.phase, visit.claimed_s, port.no_shows = "charging", 0, 0
    dispatcher.place(visit, port)
    _note_progress(dispatcher, visit)


def _note_progress(dispatcher: Dispatcher, visit: Visit) -> None:
    """Restarts the time after which a silent charge is given up, and updates the forecast."""
    state, port = dispatcher.state, dispatcher.port_of(visit)
    visit.since_s = state.now.steady_s
    port.timers.pop("claim", None)
    port.timers["give_up"] = visit.since_s + state.rules.station.give_up_s
    dispatcher.forecasts.update(visit, port)


def _reduce_owed(dispatcher: Dispatcher, visit: Visit) -> None:
    """After a late reading, closes a visit that is owed nothing more, or else renews its assignment."""
    if not visit.owed_kwh:
        _finish(dispatcher, visit)
    elif visit.phase == "called":
        dispatcher.changed.append(visit.legs[-1].port)


def _plug_in(dispatcher: Dispatcher, visit: Visit) -> None:
    """Guesses that the car which has plugged in is the called one, unless either is known to be elsewhere."""
    port = dispatcher.port_of(visit)
    if dispatcher.places.car_at(port.number) not in (None, visit.id):
        dispatcher.requeue(visit)  # Some chargers start for any car, and this visit would pay.
    elif dispatcher.places.port_of(visit.id) is None:
        dispatcher.place(visit, port, is_guess=True)


def _requeue_if_away(dispatcher: Dispatcher, visit: Visit) -> None:
    """Keeps an offline port for a car that stands there, since a charger is usually back in a moment."""
    if dispatcher.car_at(dispatcher.port_of(visit)) is not visit:
        dispatcher.requeue(visit)


def _requeue(dispatcher: Dispatcher, visit: Visit) -> None:
    dispatcher.requeue(visit)


def _cut_off(dispatcher: Dispatcher, visit: Visit) -> None:
    if visit.owed_kwh:
        dispatcher.requeue(visit)
    else:
        _finish(dispatcher, visit)


def _begin_again(dispatcher: Dispatcher, visit: Visit) -> None:
    """Gives a charging visit a new leg after its charger has restarted, if the car must be the same.

    After the time that the charge would have taken, the car may be another. A visit whose Start has lapsed
    gets a leg all the same, since that leg is held until the next Start.
    """
    state, port = dispatcher.state, dispatcher.port_of(visit)
    is_clock_sure = state.rules.station.resumes_after(0, has_rebooted=visit.since_s <= state.rebooted_s)
    is_in_time = is_clock_sure and state.now.steady_s < port.free_at_s
    if dispatcher.car_at(port) is not visit:
        _finish(dispatcher, visit)
    elif is_in_time or visit.has_lapsed:
        visit.legs[-1].break_off()
        _cut_off(dispatcher, visit)


def _stop(dispatcher: Dispatcher, visit: Visit) -> None:
    visit.phase = "stopping"
    dispatcher.changed.append(visit.legs[-1].port)


def _finish(dispatcher: Dispatcher, visit: Visit) -> None:
    dispatcher.close(visit, "left" if visit.phase == "stopping" and visit.owed_kwh else "completed")


def _leave(dispatcher: Dispatcher, visit: Visit) -> None:
    dispatcher.abandon(visit, "left")


def _dismiss(dispatcher: Dispatcher, visit: Visit) -> None:
    dispatcher.abandon(visit, "left", is_gone=True)


def _expire(dispatcher: Dispatcher, visit: Visit) -> None:
    dispatcher.expire(visit)


def _give_up(dispatcher: Dispatcher, visit: Visit) -> None:
    """Closes a charge that has been silent for too long, unless its deadline is still ahead."""
    state = dispatcher.state
    if visit.deadline and visit.deadline.left_s(state.now.wall_s):
        dispatcher.port_of(visit).timers["give_up"] = state.now.steady_s + state.rules.station.give_up_s
    else:
        dispatcher.close(visit, "interrupted")


def _waits_for_its_hour(dispatcher: Dispatcher, visit: Visit) -> bool:
    """Whether a called car is plugged in and ready, and only waits for the hours before its deadline."""
    state, port, deadline = dispatcher.state, dispatcher.port_of(visit), visit.deadline
    if not (deadline and deadline.left_s(state.now.wall_s)) or visit.is_held:
        return False
    if port.state != "available":
        return port.state in ("occupied", "offline") and dispatcher.car_at(port) is visit
    # At a charger that never tells of a car, the driver's word holds for as long as nobody needs the port.
    is_said_there = dispatcher.places.sure_port_of(visit.id) == port.number and not port.tells_of_cars
    return is_said_there and not dispatcher.ports.is_awaited(port.number, state.queued)


def _no_show(dispatcher: Dispatcher, visit: Visit) -> None:
    """Handles a claim that has run out. The visit is a no-show only if its driver could have started."""
    state, port = dispatcher.state, dispatcher.port_of(visit)
    site, now_s = state.rules.station, state.now.steady_s
    if now_s < (visit.unpaid_until_s or 0):
        port.timers["claim"] = visit.unpaid_until_s or 0
        return
    if _waits_for_its_hour(dispatcher, visit):
        port.timers["claim"] = now_s + site.claim_timeout_s
        if port.share and port.share.granted_w and port.state != "offline" and not port.share.flow.is_alerted:
            port.share.flow.is_alerted = True
            dispatcher.alert("no_power", port, port.status)
        return
    if dispatcher.granted_kw(port) == 0 and port.state != "offline":  # The port has no power to start with.
        if now_s < visit.legs[-1].called_s + site.give_up_s:
            port.timers["claim"] = now_s + site.claim_timeout_s
        else:
            dispatcher.expire(visit)
        return
    # A car that was cut off, and has stayed at a port that works again, goes on there.
    stands_at = dispatcher.places.port_of(visit.id)
    has_own_port = stands_at in dispatcher.ports.plugged and visit.last_started_leg(stands_at)
    if has_own_port or not dispatcher.can_start(visit):
        dispatcher.requeue(visit)
        return
    dispatcher.abandon(visit, "no_show", is_gone=visit.wait_s > (visit.promised_wait_s or 0) + PATIENCE_S)
    port.no_shows += 1
    if port.no_shows >= NO_SHOWS_IN_A_ROW:
        dispatcher.alert("no_shows", port)


PHASES: tuple[Phase, ...] = ("waiting", "called", "charging", "stopping")
# fmt: off
TABLE: dict[Signal, tuple[Action, Action, Action, Action]] = {
    #                waiting       called            charging        stopping
    "reading":      (stay,         _start,           _note_progress, _note_progress),
    "late_reading": (_reduce_owed, _reduce_owed,     stay,           stay),
    "free":         (stay,         stay,             _finish,        _finish),
    "occupied":     (stay,         _plug_in,         stay,           stay),
    "restarted":    (stay,         _plug_in,         _begin_again,   _finish),
    "taken":        (stay,         _requeue,         _finish,        _finish),
    "finished":     (stay,         stay,             _finish,        _finish),
    "faulted":      (stay,         _requeue,         _cut_off,       _finish),
    "offline":      (stay,         _requeue_if_away, stay,           stay),
    "withdrawn":    (stay,         _requeue,         stay,           stay),
    "departed":     (_leave,       _leave,           _stop,          stay),
    "closed":       (_dismiss,     _dismiss,         _dismiss,       _finish),
    "time_out":     (_expire,      _no_show,         _give_up,       _finish),
}
# fmt: on


def apply_signal(dispatcher: Dispatcher, visit: Visit, signal: Signal) -> None:
    TABLE[signal][PHASES.index(visit.phase)](dispatcher, visit)
