"""The invariants of the car park, judged by someone who walks round it."""

import math

from sim_harness.chaos.bay import Bay
from sim_harness.chaos.judging import require
from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Charge

ROUND_S = 30
MOST_CLAIMS = 3  # The manual promises a car that stands at an idle port its call within this many.


class PlaceChecks:
    def __init__(self, site: Site, chargers: list[Bay]) -> None:
        self._site, self._chargers = site, chargers
        self._since_s: dict[tuple[str, str], float] = {}
        self._stranded: set[str] = set()
        self._walk()

    def _walk(self) -> None:
        site, now_s = self._site, self._site.timeline.now_s
        site.timeline.after(ROUND_S, self._walk)
        claim_s = site.board.settings.station.claim_timeout_s
        found = dict(self._faults(claim_s)) if site.board.is_live else {}
        self._since_s = {key: self._since_s.get(key, now_s) for key in found}
        for key, since_s in self._since_s.items():
            require(now_s - max(since_s, site.board.live_since_s) <= found[key], *key)
        self._check_dismissals(now_s)

    def _usable_bays(self) -> list[Bay]:
        """The bays that the daemon could use. A reload may have left some out of the settings."""
        site = self._site
        return [
            each
            for each in self._chargers[: site.board.settings.station.ports]
            if each.works and each.online and not site.checks.out_of_service[each.number]
        ]

    def _faults(self, claim_s: float) -> list[tuple[tuple[str, str], float]]:
        """What is wrong now, each with the time for which it may last."""
        checks, found = self._site.checks, list[tuple[tuple[str, str], float]]()
        called = {number: order["id"] for number, order in checks.assignments.items() if order["id"]}
        waiting = [each for each in checks.waiting if not checks.arrivals[each].get("stays")]
        for charger in self._usable_bays():
            port, charge, car = charger.number, charger.charge, charger.car
            if charge:
                others = [number for number, each in called.items() if each == charge.id and number != port]
                if others and self._is_known(charge):
                    detail = f"{charge.id} charges at port {port}, and holds port {others[0]}"
                    # A report that ends another's visit is believed only after a claim's time.
                    found.append((("one port a car", detail), ROUND_S + claim_s * (port in called)))
            elif car is None and port not in called and waiting:
                detail = f"port {port} is free, and {waiting[0]} waits"
                # A car that named the port and drove off unseen keeps it for as long as one that stays would.
                claims = MOST_CLAIMS if port in checks.told_at else 1
                found.append((("no working port idles", detail), claims * claim_s + ROUND_S))
            elif car and self._waits_there(charger) and called.get(port) != car.id:
                detail = f"{car.id} waits, plugged in at port {port}"
                found.append((("no working port idles", detail), MOST_CLAIMS * claim_s + ROUND_S))
        return found

    def _is_known(self, charge: Charge) -> bool:
        """Whether the charge is by its visit's only car, and began while the daemon could hear it."""
        checks, truth = self._site.checks, self._site.truth
        if checks.needs_start(charge.id) and truth.may_have_lapsed(charge):
            return False
        is_only_car = all(each.car == charge.id for each in truth.charges_of(charge.id))
        return is_only_car and not truth.trouble(charge.port, charge.started_s, charge.started_s)

    def _waits_there(self, charger: Bay) -> bool:
        """Whether the bay's car still wants energy, and the daemon has been told that it stands there."""
        checks, car = self._site.checks, charger.car
        if not car or car.is_served or charger.charge or car.id in checks.told_to_stop:
            return False
        if any(
            each.car == car.id != each.id and each.stay.left_s == math.inf for each in checks.truth.charges
        ):
            return False  # The charger takes another id only once the cable has been pulled.
        # A charge that began unheard may be on a lapsed Start, and then does not show whose car it is.
        is_known = not checks.needs_start(car.id) or all(map(self._is_known, checks.truth.charges_of(car.id)))
        return is_known and checks.told_at.get(charger.number) == car.id and checks.is_open(car.id)

    def _check_dismissals(self, now_s: float) -> None:
        """A car that the daemon knew to be at a working port must not be given up as not having come."""
        site = self._site
        waiting = {each.car.id: each for each in self._usable_bays() if each.car and not each.charge}
        for visit_id in self._stranded & waiting.keys() & site.checks.receipts.keys():
            receipt, port = site.checks.receipts[visit_id], waiting[visit_id].number
            is_missed = (
                receipt["outcome"] in ("no_show", "interrupted") and waiting[visit_id].called_id is None
            )
            detail = f"{visit_id} is plugged in at port {port}; {receipt}"
            require(not is_missed or visit_id in site.checks.told_to_stop, "no working port idles", detail)
        self._stranded = {
            visit_id
            for visit_id, charger in waiting.items()
            if site.board.is_live
            and self._waits_there(charger)
            and site.checks.assignments.get(charger.number, {}).get("id") != visit_id
        }
