"""What a charger does, for every simulated run: it obeys, meters, reports, finishes and frees its port."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

from msgspec import Struct, convert, to_builtins

from sim_harness.world.timeline import Timeline
from sim_harness.world.traffic import DAY_S
from stationd.messages import Assignment, PortState, PortStatus

AVAILABLE = PortStatus("available")
VISITOR_ROOM_KWH = Decimal(24)  # Someone who joins by phone has this much room in the battery.


class Delivery(Struct, frozen=True):
    """What a charger's own meter saw."""

    id: str
    start_s: float
    end_s: float
    energy_kwh: Decimal
    price_per_kwh: Decimal


class SimulatedCharger:
    """A charger with a steady power, which starts at once. Its changeover follows `finished`."""

    def __init__(
        self,
        timeline: Timeline,
        report: Callable[[PortStatus], None],
        deliveries: list[Delivery],
        power_kw: float,
        changeover_s: float = 0,
        reading_every_s: float | None = None,
    ) -> None:
        self._timeline, self._report, self._deliveries = timeline, report, deliveries
        self._power_kw, self._changeover_s, self._reading_every_s = power_kw, changeover_s, reading_every_s
        self._leg: tuple[str, int | None] = "", None  # This is the latest leg that the charger started.
        self._visitor: str | None = None
        self._blocked_by: PortStatus | None = None
        # This is the running charge, as it will end if nothing cuts it short.
        self.job: Delivery | None = None

    def obey(self, order: Assignment) -> None:
        if (order.id, order.leg) == self._leg:
            return
        if self.job:
            self._finish(self.job, self._metered_kwh(self.job))
        elif order.hold:
            self._visitor = order.id
        elif order.id and (energy_kwh := order.energy_kwh) is not None and order.price_per_kwh is not None:
            self._leg, now_s = (order.id, order.leg), self._timeline.now_s
            if order.id == self._visitor:
                energy_kwh = min(energy_kwh, VISITOR_ROOM_KWH)
            end_s = now_s + float(energy_kwh) / self._power_kw * 3600
            self.job = job = Delivery(order.id, now_s, end_s, energy_kwh, order.price_per_kwh)
            self._timeline.at(end_s, partial(self._finish, job, job.energy_kwh))
            self._read(job, 0)

    def _metered_kwh(self, job: Delivery) -> Decimal:
        return Decimal(int((self._timeline.now_s - job.start_s) * self._power_kw / 3.6)) / 1000

    def _read(self, job: Delivery, energy_kwh: float | None = None) -> None:
        if job is self.job:
            energy_kwh = float(self._metered_kwh(job)) if energy_kwh is None else energy_kwh
            self._report(PortStatus("charging", *self._leg, energy_kwh))
            if self._reading_every_s and self._timeline.now_s + self._reading_every_s < job.end_s:
                self._timeline.after(self._reading_every_s, partial(self._read, job))

    def _finish(self, job: Delivery, energy_kwh: Decimal, state: PortState | None = None) -> None:
        if job is self.job:
            self.job, end_s = None, self._timeline.now_s
            self._deliveries.append(Delivery(job.id, job.start_s, end_s, energy_kwh, job.price_per_kwh))
            state = state or ("finished" if self._changeover_s else "available")
            self._close(PortStatus(state, *self._leg, float(energy_kwh)))

    def _close(self, final: PortStatus) -> None:
        if self._changeover_s:
            self._block(final, self._changeover_s)
        else:
            self._report(final)

    def _block(self, status: PortStatus, duration_s: float) -> None:
        self._blocked_by = status
        self._report(status)
        self._timeline.after(duration_s, partial(self._free, status))

    def _free(self, status: PortStatus) -> None:
        if status is self._blocked_by:
            self._report(AVAILABLE)


def reports_of(assignment: dict[str, Any], power_kw: float = 100, **timing_s: float) -> list[Any]:
    """The payloads of one undisturbed charge, for a run in real time to send at its own pace."""
    timeline, reports = Timeline(0), list[PortStatus]()
    SimulatedCharger(timeline, reports.append, [], power_kw, **timing_s).obey(convert(assignment, Assignment))
    while timeline.step(DAY_S, math.inf, tick=lambda: None):
        pass
    return [to_builtins(status) for status in reports]
