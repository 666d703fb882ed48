"""One step of the daemon: an event is applied, stored and published, or else it changes nothing."""

import sqlite3
from collections.abc import Callable

from stationd.core import events
from stationd.core.events import Event, Now
from stationd.daemon.event_log import EventLog
from stationd.daemon.publisher import Publisher
from stationd.daemon.write_batching import WriteBatching
from stationd.messages import Decision
from stationd.storage.durable import DurableStation
from stationd.storage.files import is_corruption

RETRY_STORAGE_S = 0.5  # The storage is tried again this soon if a message needs it.
RETRY_STORAGE_UNASKED_S = 4

Write = Callable[[], object]


def is_storage_fault(error: Exception) -> bool:
    """Whether the storage is to blame. Any other error is the event's or the controller's."""
    return isinstance(error, sqlite3.OperationalError) or is_corruption(error)


class Steps:
    def __init__(self, durable: DurableStation, publisher: Publisher, event_log: EventLog) -> None:
        self._durable, self._publisher, self._event_log = durable, publisher, event_log
        self._batching = WriteBatching()
        self.retry_s = 0.0

    def take(self, event: Event | None, now: Now, also: Write | None = None) -> bool:
        """Applies, stores and publishes an event, with `also` in the same write.

        It returns False while the storage fails. Then, or if it raises, the state is as it was before.
        """
        return not self._durable.storage_error and self._take(event, now, also)

    def has_recovered(self, now: Now, probe: Write) -> bool:
        """Tries the failed storage again if that is due, and returns whether it now works."""
        if not self._durable.storage_error or now.steady_s < self.retry_s or not self._take(None, now, probe):
            return False
        self._durable.storage_error = None
        self._publisher.ports()
        return True

    def _take(self, event: Event | None, now: Now, also: Write | None) -> bool:
        durable, acknowledged = self._durable, len(self._durable.unsaved)
        can_wait = self._batching.can_wait(event, durable.station.state.ports, acknowledged, now.steady_s)
        try:
            effects = durable.apply(event, now) if event else []
            if can_wait and not effects:
                return True
            outgoing = durable.commit(effects, also)
        except Exception as error:
            if is_corruption(error):
                raise
            if event:
                durable.restore(acknowledged)
            else:
                durable.store.rollback()
            if not is_storage_fault(error):
                raise
            if not durable.storage_error:
                text = "the storage is failing (%s); nobody is admitted meanwhile"
                self._event_log.warn(now.steady_s, text, error)
            durable.storage_error, self.retry_s = str(error), now.steady_s + RETRY_STORAGE_S
            self._publisher.ports()
            return False
        self._batching.saved()
        self._publisher.tell(outgoing, effects, now.steady_s)
        is_refusal = len(effects) == 1 and isinstance(effects[0], Decision) and not effects[0].admitted
        if isinstance(event, events.Planned):
            self._publisher.plan()
        elif event and not is_refusal:
            self._publisher.queue(now.steady_s)
        return True
