"""Judges each promise by what the car had when its driver came for it.

A broken one is always counted. It is a violation too, unless something outside the daemon's control can
account for all that is missing.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import get_args

from sim_harness.chaos.bay import Bay, Car
from sim_harness.chaos.judging import parse, require
from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Trouble

SLACK_KWH = Decimal("0.01")
MOST_KW = 11.04  # No car of these seeds takes more.
LOOK_S = 10
RECOVERY_S = 600  # After a trouble, a charge may need this long to be under way again.
# These end a charge. The others only hold it up for as long as they last.
_STOPPING: tuple[Trouble, ...] = (
    "the charger hung",
    "the site lost its power",
    "the broker forgot messages",
    "the charger was out of order",
)


@dataclass(frozen=True)
class Promise:
    car: Car
    bay: Bay
    from_s: float
    ready_s: float


class Promises:
    def __init__(self, site: Site, bays: list[Bay]) -> None:
        self._site, self._events = site, list[tuple[float, str]]()
        self._troubled: set[str] = set()
        self._bays, self._behind_s = bays, list[float]()
        self._look()

    def _look(self) -> None:
        timeline = self._site.timeline
        timeline.after(LOOK_S, self._look)
        if any(map(self._is_behind, self._bays)):
            self._behind_s.append(timeline.now_s)

    def _is_behind(self, bay: Bay) -> bool:
        """Whether the charger does not apply the power of its assignment, or has not said that it does."""
        site = self._site
        granted_kw = site.checks.assignments.get(bay.number, {}).get("power_kw")
        if granted_kw is None or not bay.car or bay.car.is_served:
            return False
        said_kw = parse(site.board.broker.retained.get(f"{site.root}port/{bay.number}/status", b"{}")).get(
            "limit_kw"
        )
        limits_kw = (bay.allowed_kw, float(said_kw or 0)) if bay.charge else (0,)
        return any(abs(float(granted_kw) - limit_kw) > 1 for limit_kw in limits_kw)

    def note(self, cause: str) -> None:
        self._events.append((self._site.timeline.now_s, cause))

    def met_trouble(self, visit_id: str) -> bool:
        return visit_id in self._troubled

    def judge(self, promise: Promise) -> None:
        site, name = self._site, promise.car.id
        if site.truth.trouble(promise.bay.number, promise.from_s, promise.ready_s):
            self._troubled.add(name)
        if not (promised_kwh := site.checks.decisions.get(name, {}).get("ready_kwh")):
            return
        site.quirks["promises"] += 1
        got_kwh = sum(each.energy_kwh for each in site.truth.charges if each.car == name)
        if (short_kwh := promised_kwh - got_kwh) > SLACK_KWH:
            cause = self._cause(promise, float(short_kwh))
            require(cause, "a promise is kept", f"{name} has {got_kwh} of {promised_kwh} kWh")
            site.quirks[f"promises broken, since {cause}"] += 1
            site.quirks["promises broken with no alert before"] += name not in site.checks.warned

    def _cause(self, promise: Promise, short_kwh: float) -> str | None:
        """Something outside the daemon's control that explains the missing energy, or None."""
        site, port, span_s = self._site, promise.bay.number, (promise.from_s, promise.ready_s)
        truth, ports = site.truth, range(1, site.board.settings.station.ports + 1)
        if promise.car.id in site.checks.closed_by_operator or port in site.checks.ever_out_of_service:
            return "the operator ended the visit, or took its port out of service"
        if trouble := next((each for each in _STOPPING if truth.happened(each, port, *span_s)), None):
            return trouble
        for trouble in get_args(Trouble):
            for other in sorted(ports, key=lambda each: each != port):
                if truth.lasted_s(trouble, other, *span_s, RECOVERY_S) * MOST_KW / 3600 >= short_kwh:
                    return str(trouble) if other == port else "another charger was down, and kept its power"
        for at_s, cause in self._events:
            if at_s < promise.ready_s:
                return cause
        behind_s = LOOK_S * sum(promise.from_s <= at_s <= promise.ready_s for at_s in self._behind_s)
        if behind_s * MOST_KW / 3600 >= short_kwh and any(site.quirks[each] for each in _SLOPPY):
            return "a charger lost or refused limits, or was late with them"
        return next((cause for quirk, cause in _QUIRKS.items() if site.quirks[quirk]), None)


_SLOPPY = (
    *("applies_late", "refuses_a_limit", "loses_a_confirmation"),
    *("answers_late", "rejects_a_profile", "loses_a_profile", "is_stuck_when_paused"),
)
_QUIRKS = {
    "one_phase_cars": "a car was slower than the settings say",
    "ignores_its_limit": "a charger ignored its limit",
    "ignores_profiles": "a charger ignored its limit",
}
