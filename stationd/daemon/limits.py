"""Bounds on what the daemon takes in, all far above real use. docs/reference/mqtt.md lists them."""

MAX_MESSAGE_BYTES = 64 << 10
MAX_TARIFF_BYTES = 2 << 20
MAX_FOLLOWED_BYTES = 256 << 10  # Other programs' formats are slower to read.
MAX_NESTING = 32
ARRIVAL_BURST = 20_000
MIN_ARRIVALS_PER_S = 10
ERROR_BURST = 50
ERRORS_PER_S = 1
MAX_UNCONFIRMED = 500  # The broker may have this many publications still to acknowledge.
MAX_HELD = 1000  # This many messages may wait for the storage to recover.


class Bucket:
    """A token bucket."""

    def __init__(self, burst: float, per_s: float) -> None:
        self.per_s = per_s
        self._burst = self._tokens = burst
        self._at_s = 0.0

    def empty(self) -> None:
        self._tokens = 0

    def take(self, now_s: float) -> bool:
        self._tokens = min(self._burst, self._tokens + (now_s - self._at_s) * self.per_s)
        self._at_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
