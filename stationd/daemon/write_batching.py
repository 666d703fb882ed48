"""Spares SD cards, by letting some messages be acknowledged now and stored with the next commit.

Those are the site meter's readings, and frequent statuses that repeat the last one or move the meter a
little. If a crash loses one, the next makes up for it.
"""

from msgspec.structs import replace

from stationd.core.events import Event, Metered, Reported
from stationd.core.ports import Port
from stationd.daemon.limits import Bucket

MAX_UNSAVED_KWH = 1
MAX_UNSAVED_EVENTS = 2000
READINGS_BURST, READINGS_PER_S = 30, 1 / 30  # Up to this rate, readings are stored at once.


class WriteBatching:
    def __init__(self) -> None:
        self._saved_kwh: dict[int, float] = {}
        self._readings = Bucket(READINGS_BURST, READINGS_PER_S)

    def saved(self) -> None:
        self._saved_kwh.clear()

    def can_wait(self, event: Event | None, ports: dict[int, Port], unsaved: int, now_s: float) -> bool:
        """Whether the event may be acknowledged before it is stored."""
        if unsaved >= MAX_UNSAVED_EVENTS:
            return False
        if isinstance(event, Reported):
            return self._can_status_wait(event, ports[event.port], now_s)
        return isinstance(event, Metered)

    def _can_status_wait(self, event: Reported, port: Port, now_s: float) -> bool:
        status, last = event.status, port.status
        if not last or "confirm" in port.timers or port.state != status.state:
            return False
        if status == last:
            return True
        if (
            status.state != "charging"
            or replace(status, energy_kwh=last.energy_kwh, power_kw=last.power_kw, amps=last.amps) != last
        ):
            return False
        saved_kwh = self._saved_kwh.setdefault(port.number, last.energy_kwh or 0)
        if (status.energy_kwh or 0) - saved_kwh >= MAX_UNSAVED_KWH or self._readings.take(now_s):
            return False
        self._readings.empty()  # While readings come this often, the heartbeat's commit is enough.
        return True
