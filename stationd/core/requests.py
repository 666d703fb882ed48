"""What a driver may ask of an open visit, besides leaving."""

from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Confirmed, Deferred
from stationd.messages import MOST_DEFERS

START_S = 60  # a driver who confirms at the last moment still has this long


def confirm(dispatcher: Dispatcher, event: Confirmed) -> None:
    """It holds for one port: at any other, a stranger may be plugged in."""
    state = dispatcher.state
    if not (visit := state.visits.get(event.id)):
        return
    number = visit.stands_at if visit.phase == "waiting" else visit.legs[-1].port
    if event.port not in (None, number) or visit.confirmed_at == number or not visit.must_confirm:
        return
    visit.confirmed_at = number
    if visit.phase == "called":
        port, start_s = dispatcher.port_of(visit), min(START_S, state.rules.station.claim_timeout_s)
        port.timers["claim"] = max(port.timers["claim"], state.now.steady_s + start_s)
        dispatcher.ports.update(port)
        dispatcher.changed.append(port.number)


def defer(dispatcher: Dispatcher, event: Deferred) -> None:
    visits, queue = dispatcher.state.visits, dispatcher.state.queue
    if event.id not in queue[:-1]:
        return
    visit, index = visits[event.id], queue.index(event.id)
    if visit.defers < min(event.count or MOST_DEFERS, MOST_DEFERS):
        behind = visits[queue[index + 1]]
        visit.number, behind.number, visit.defers = behind.number, visit.number, visit.defers + 1
        queue[index : index + 2] = behind.id, visit.id
