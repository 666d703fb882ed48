"""Whether the car at a connector may have changed while the bridge could not see it.

Such a time is a *gap*. After a short one the visit goes on with an estimated receipt. After one longer than
`station.resume_within_s`, a walk-up is not started again.
"""

from stationd.ocpp.memory import Memory
from stationd.ocpp.news import Clock
from stationd.settings.rules import Site


class Sight:
    def __init__(self, memory: Memory, site: Site, clock: Clock) -> None:
        self._memory, self._site, self._clock = memory, site, clock
        if memory.boot_id not in (None, clock.boot_id) and not site.resumes_after(0, has_rebooted=True):
            memory.gap = "long"
        memory.boot_id = clock.boot_id

    def configure(self, site: Site) -> None:
        self._site = site

    def regain(self, *, after_restart: bool = False) -> None:
        """Grades the gap that ends now. A restarted charger may have hung, so its heartbeats do not count."""
        memory = self._memory
        since_s = (after_restart and memory.changed_s) or memory.seen_s
        if since_s is not None and memory.gap != "long":
            is_short = self._site.resumes_after(abs(self._clock.time() - since_s), has_rebooted=False)
            memory.gap = "short" if is_short else "long"

    def note_change(self) -> None:
        self._memory.changed_s = self._clock.time()

    def close_gap(self) -> None:
        """Notes that it is known again which car is there, or that none is."""
        self._memory.gap = None
