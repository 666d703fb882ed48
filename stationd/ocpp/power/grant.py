"""The power that the daemon allows one port, as far as that can be trusted.

A retained assignment may be out of date. So the latest one is only *heard*, and becomes *trusted* once the
daemon has been online long enough to correct it. Until then it can lower the power, but never raise it.
"""

import math

from stationd.messages import Assignment, Unattended
from stationd.ocpp.power.outlet import Outlet
from stationd.ocpp.transactions.connector import CORRECTION_S, Connector


class Grant:
    def __init__(self, connector: Connector, outlet: Outlet) -> None:
        self._connector, self._clock, self._outlet = connector, connector.clock, outlet
        self._is_shared = connector.settings.station.shares_power
        self._heard: Assignment | None = None
        self._trusted: Assignment | None = None
        self._doubted_until_s = -math.inf

    def follow_settings(self, outlet: Outlet) -> None:
        """Applies new settings. A new limit holds at once, but a removed one stays while a car is called."""
        self._outlet, is_called = outlet, bool(self._heard and self._heard.id)
        self._is_shared = self._connector.settings.station.shares_power or (is_called and self._is_shared)

    def on_assignment(self, assignment: Assignment, maybe_stale: bool) -> None:
        self.review()
        # A bridge on another machine may have other settings than the daemon. So the assignments
        # have the last word on whether power is shared; but one that lifts all limits may be out of date.
        lifts_limits = self._is_shared and assignment.id is not None and assignment.power_kw is None
        self._heard, self._doubted_until_s = assignment, -math.inf
        self._is_shared |= assignment.power_kw is not None
        if maybe_stale or lifts_limits:
            self._doubted_until_s = math.inf
        self.review()

    def on_availability(self, availability: bytes | None) -> None:
        """Doubts the grant when the broker is lost (None), since the daemon may then give the power away."""
        if availability is None or (availability != b"online" and self._is_doubted):
            self._doubted_until_s = math.inf

    @property
    def _is_doubted(self) -> bool:
        return self._clock.monotonic() < self._doubted_until_s

    def review(self) -> None:
        """Trusts the assignment once the daemon has been online long enough to correct it."""
        if self._doubted_until_s == math.inf and self._connector.daemon_online:
            self._doubted_until_s = self._clock.monotonic() + CORRECTION_S
        if (heard := self._heard) and not self._is_doubted:
            self._trusted = heard
            self._is_shared = heard.power_kw is not None if heard.id else self._is_shared

    @property
    def is_shared(self) -> bool:
        return self._is_shared

    @property
    def is_known(self) -> bool:
        return self._trusted is not None

    @property
    def is_trusted(self) -> bool:
        return not self._is_doubted

    @property
    def visit_id(self) -> str | None:
        return self._heard.id if self._heard else None

    @property
    def max_amps(self) -> float | None:
        return self._heard.max_amps if self._heard else None

    @property
    def power_kw(self) -> float:
        """The power granted now. An assignment that may be out of date can lower it, but not raise it."""
        heard, trusted = self._heard, self._trusted
        if not (heard and trusted and heard.id and heard.id == trusted.id):
            return 0
        given = (heard,) if heard is trusted else (heard, trusted)
        return max(0, min([self._kw(each) for each in given if each.power_kw is not None], default=0))

    def _kw(self, assignment: Assignment) -> float:
        """The power that an assignment allows. Its unattended order begins only if the daemon is away."""
        power_kw = self._outlet.granted_kw(assignment.power_kw or 0, assignment.max_amps)
        if (order := assignment.unattended) and self._clock.time() >= order.start.timestamp():
            return max(power_kw, order.power_kw)
        return power_kw

    @property
    def heard_order(self) -> Unattended | None:
        return self._heard.unattended if self._heard else None

    @property
    def later(self) -> tuple[int, float] | None:
        """The Unix time from which the charger may draw more by itself, and that power."""
        heard, trusted = self.heard_order, self._trusted.unattended if self._trusted else None
        if not (heard and heard == trusted and heard.power_kw > self.power_kw):
            return None
        return int(heard.start.timestamp()), heard.power_kw
