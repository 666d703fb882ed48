"""A waiting driver lets the next car for the same ports go first."""

from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Deferred
from stationd.core.ports import Ports
from stationd.core.visits import Visit
from stationd.messages import MOST_DEFERS


def _usable(ports: Ports, visit: Visit) -> set[int]:
    """The numbers of the ports that the visit could be called to."""
    plugs = ports.plugs_of(visit)
    kinds = [kind for kind in ports.kinds if kind.has(plugs)] or ports.kinds
    return {visit.only_port} if visit.only_port else {number for kind in kinds for number in kind.numbers}


def defer(dispatcher: Dispatcher, event: Deferred) -> None:
    """Moves the visit behind the next car that could use one of its ports, at most MOST_DEFERS times."""
    visits, queue, ports = dispatcher.state.visits, dispatcher.state.queue, dispatcher.ports
    most_defers = min(event.count or MOST_DEFERS, MOST_DEFERS)
    if event.id not in queue or (visit := visits[event.id]).defers >= most_defers:
        return
    index, own = queue.index(event.id), _usable(ports, visit)
    # A car that stands at a free port goes first in any case.
    behind_ids = (each for each in queue[index + 1 :] if ports.places.port_of(each) not in ports.plugged)
    rival = next((each for each in behind_ids if own & _usable(ports, visits[each])), None)
    if rival is None:
        return
    visit.defers += 1
    for place in range(index, queue.index(rival)):
        behind = visits[queue[place + 1]]
        visit.number, behind.number = behind.number, visit.number
        queue[place : place + 2] = behind.id, visit.id
