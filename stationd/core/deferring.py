"""A waiting driver lets the next car go first."""

from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Deferred
from stationd.messages import MOST_DEFERS


def defer(dispatcher: Dispatcher, event: Deferred) -> None:
    visits, queue = dispatcher.state.visits, dispatcher.state.queue
    if event.id not in queue[:-1]:
        return
    visit, index = visits[event.id], queue.index(event.id)
    if visit.defers < min(event.count or MOST_DEFERS, MOST_DEFERS):
        behind = visits[queue[index + 1]]
        visit.number, behind.number, visit.defers = behind.number, visit.number, visit.defers + 1
        queue[index : index + 2] = behind.id, visit.id
