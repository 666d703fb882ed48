"""The daemon's session at the broker, and the catching up with what the broker held for it.

MQTT does not say where a backlog ends. So the daemon sends itself a token on `sync`, which Mosquitto delivers
behind all that it held. The standard promises an order only within one topic, though: so after the token,
the backlog lasts until the messages pause.
"""

import math
from enum import Enum, auto

from stationd.daemon.event_log import log
from stationd.storage.presence import Presence

PAUSE_S, LONGEST_TAIL_S = 0.1, 1
ONLINE_WITHIN_S = 3
LONGEST_BACKLOG_S = 30  # By then the token must have been lost.


class Phase(Enum):
    DISCONNECTED = auto()
    AWAITING_TOKEN = auto()
    AWAITING_PAUSE = auto()
    LATE = auto()  # The daemon has gone online without the token, which took too long.
    LIVE = auto()


class Session:
    """Tracks the catching up. It does no I/O: its caller sends the token, and goes online when told."""

    def __init__(self, name: str, stored: Presence | None, last_seen_s: float) -> None:
        self.phase, self.due_s = Phase.DISCONNECTED, math.inf
        self._name, self._token, self._has_backlog, self._tail_ends_s = name, b"", False, 0.0
        self.known_as = stored.session if stored else None
        self.outage_since_s: float | None = last_seen_s
        if stored and stored.outage_since_s is not None:
            self.outage_since_s = stored.outage_since_s
        self.lost, self.lost_s = (stored.sessions_lost, stored.session_lost_s) if stored else (0, None)

    def held_s(self, now_s: float) -> float:
        """How long the broker may have held the message that comes now."""
        return 0 if self.outage_since_s is None else now_s - self.outage_since_s

    def connected(self, session_present: bool, now_s: float) -> None:
        if not session_present:
            self.outage_since_s = None
            if self.known_as == self._name:
                self.lost, self.lost_s = self.lost + 1, now_s
                log.error("the broker has lost our session, and so all that was sent while we were away")
        self.known_as, self._has_backlog = self._name, session_present

    def disconnected(self, now_s: float) -> None:
        self.phase, self.due_s, self._token = Phase.DISCONNECTED, math.inf, b""
        self.fall_behind(now_s)

    def fall_behind(self, now_s: float) -> None:
        """Notes that the broker may be holding messages from now on."""
        if self.outage_since_s is None:
            self.outage_since_s = now_s

    def catch_up(self, now_s: float, *, has_backlog: bool = False) -> bytes:
        """Starts waiting for the end of the backlog, and returns the token to send."""
        self.phase, self.due_s = Phase.AWAITING_TOKEN, now_s + ONLINE_WITHIN_S
        self._token, self._has_backlog = repr(now_s).encode(), self._has_backlog or has_backlog
        return self._token

    def heard(self, token: bytes | None, now_s: float) -> None:
        """Notes that a message has come. `token` is its payload if it came on `sync`."""
        if token and token == self._token and self.phase is Phase.AWAITING_TOKEN:
            self.phase, self._tail_ends_s = Phase.AWAITING_PAUSE, now_s + LONGEST_TAIL_S * self._has_backlog
        elif token and token == self._token and self.phase is Phase.LATE:
            self.due_s = now_s + PAUSE_S
        if self.phase is Phase.AWAITING_PAUSE:
            self.due_s = min(now_s + PAUSE_S, self._tail_ends_s)

    def advance(self, now_s: float, *, messages_wait: bool) -> bool:
        """Moves to the next phase if that is due, and returns whether to go online now."""
        if now_s < self.due_s:
            return False
        was = self.phase
        if was is Phase.AWAITING_TOKEN:
            self.phase, self.due_s = Phase.LATE, now_s + LONGEST_BACKLOG_S - ONLINE_WITHIN_S
        else:
            self.phase, self.due_s = Phase.LIVE, math.inf
            self.outage_since_s = self.outage_since_s if messages_wait else None
        return was is not Phase.LATE
