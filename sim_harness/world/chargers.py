"""Simulated chargers, each with its own meter."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from sim_harness.world.timeline import Timeline
from stationd.messages import Assignment, PortStatus
from stationd.settings.rules import Site

AVAILABLE = PortStatus("available")


class Delivery(NamedTuple):
    """What a charger's own meter saw, at constant power."""

    id: str
    start_s: float
    end_s: float
    energy_kwh: Decimal
    price_per_kwh: Decimal


class SimulatedCharger:
    """It starts as soon as it is told to. The changeover passes between `finished` and `available`."""

    def __init__(
        self,
        site: Site,
        timeline: Timeline,
        report: Callable[[PortStatus], None],
        deliveries: list[Delivery],
        reading_every_s: float | None = None,
    ) -> None:
        self._site, self._timeline, self._report, self._deliveries = site, timeline, report, deliveries
        self._reading_every_s = reading_every_s
        self._last: Assignment | None = None
        self._job: Assignment | None = None
        self._started_s = 0.0

    def obey(self, assignment: Assignment) -> None:
        if self._job and (assignment.id, assignment.leg) != (self._job.id, self._job.leg):
            self._finish(self._job, self._metered_kwh())
        elif (
            assignment.id and assignment.energy_kwh is not None and assignment != self._last and not self._job
        ):
            self._job = self._last = assignment
            self._started_s = self._timeline.now_s
            duration_s = float(assignment.energy_kwh) / self._site.port_power_kw * 3600
            self._timeline.after(duration_s, partial(self._finish, assignment, assignment.energy_kwh))
            self._read(assignment, 0)

    def _metered_kwh(self) -> Decimal:
        elapsed_s = self._timeline.now_s - self._started_s
        return Decimal(int(elapsed_s * self._site.port_power_kw / 3.6)) / 1000

    def _read(self, job: Assignment, energy_kwh: float | None = None) -> None:
        if job is self._job:
            energy_kwh = float(self._metered_kwh()) if energy_kwh is None else energy_kwh
            self._report(PortStatus("charging", job.id, job.leg, energy_kwh))
            if self._reading_every_s:
                self._timeline.after(self._reading_every_s, partial(self._read, job))

    def _finish(self, job: Assignment, energy_kwh: Decimal) -> None:
        if job is not self._job:
            return
        assert job.id and job.price_per_kwh is not None
        self._job, changeover_s = None, self._site.changeover_s
        self._deliveries.append(
            Delivery(job.id, self._started_s, self._timeline.now_s, energy_kwh, job.price_per_kwh)
        )
        self._report(
            PortStatus("finished" if changeover_s else "available", job.id, job.leg, float(energy_kwh))
        )
        if changeover_s:
            self._timeline.after(changeover_s, partial(self._report, AVAILABLE))
