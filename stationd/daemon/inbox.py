"""Acknowledges each message once it is stored, and in the order of arrival, as MQTT requires."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from stationd.daemon import decoding, limits
from stationd.daemon.transport import Message
from stationd.errors import InputError
from stationd.metering.steps import LEAP_KWH


@dataclass
class _Entry:
    acknowledge: Callable[[], object]
    waiting: Message | None  # None means handled, but not acknowledged until those ahead are.


def _supersedes(newer: Message, older: Message) -> bool:
    """Whether nothing is lost by dropping `older`, the message before it on its topic."""
    if newer.payload == older.payload and not newer.retained and not newer.redelivered:
        return True
    try:
        new, old = (decoding.decode(decoding.PORT_STATUS, each.payload) for each in (newer, older))
    except InputError:
        return False
    is_same_leg = (old.state, old.id, old.leg) == ("charging", new.id, new.leg) and new.state == "charging"
    old_kwh, new_kwh = old.energy_kwh or 0, new.energy_kwh or 0
    # A 0 may show a meter's restart, and a leap may be a spike.
    return is_same_leg and (old_kwh == new_kwh or 0 < old_kwh < new_kwh < old_kwh + LEAP_KWH)


class Inbox:
    def __init__(self, topic_root: str) -> None:
        self._departure_topic = f"{topic_root}/departure"
        self._entries: deque[_Entry] = deque()
        self.waiting = 0  # This many messages wait for the storage.

    def done(self, message: Message) -> None:
        """Acknowledges a handled message, or queues its acknowledgement behind those that wait."""
        if not self.waiting:
            message.acknowledge()
        elif message.qos:
            self._entries.append(_Entry(message.acknowledge, None))

    def hold(self, message: Message) -> bool:
        """Queues a message, in place of an older reading if it can. Returns False if there is no room."""
        for entry in reversed(self._entries):
            # Nothing is replaced across a departure, which must not overtake the start before it.
            if entry.waiting and entry.waiting.topic in (message.topic, self._departure_topic):
                if entry.waiting.topic == message.topic and _supersedes(message, entry.waiting):
                    entry.waiting, self.waiting = None, self.waiting - 1
                break
        if self.waiting >= limits.MAX_HELD:
            return False
        self._entries.append(_Entry(message.acknowledge, message))
        self.waiting += 1
        self.release(lambda _: False)
        return True

    def release(self, handle: Callable[[Message], bool]) -> None:
        """Handles and acknowledges messages in order, until `handle` says that one must still wait."""
        while self._entries:
            message = self._entries[0].waiting
            if message and not handle(message):
                break
            self.waiting -= message is not None
            self._entries.popleft().acknowledge()
