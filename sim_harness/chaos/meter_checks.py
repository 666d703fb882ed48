"""The invariants of energy: the bills, against what flowed into which car."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from itertools import combinations

from sim_harness.chaos.judging import Document, require


@dataclass(eq=False)
class Charge:
    """One transaction, by the charger's true meter."""

    port: int
    id: str
    leg: int | None
    car: str
    names_leg: bool
    energy_kwh: Decimal = Decimal(0)
    offset_kwh: Decimal = Decimal(0)  # where its readings began
    told_kwh: Decimal = Decimal(0)  # the highest true reading that has reached the daemon
    first_told_s: float | None = None
    is_followed: bool = False  # energy flows, and its charger has not been cut off
    is_bridged: bool = False  # by OCPP, where a missing end is always known


class MeterChecks:
    def __init__(self) -> None:
        self.charges: list[Charge] = []
        # The daemon heard of these late, or was told to close them, and so may have closed them early.
        self.told_late: set[str] = set()
        self.lost: set[str] = set()  # the broker forgot a status of theirs
        self.came_unseen: set[str] = set()  # cars that took another's place in a short outage
        self.payer: Callable[[str], str] = str  # of a visit; all of a card's visits have the same
        self._readings: dict[tuple[int, bytes], tuple[Charge, Decimal]] = {}
        self._alerts_s: dict[int, float] = {}  # each port's last alert about energy

    def read(self, charge: Charge, payload: bytes) -> None:
        self._readings[charge.port, payload] = charge, charge.energy_kwh

    def delivered(self, port: int, payload: bytes, now_s: float) -> None:
        if found := self._readings.get((port, payload)):
            charge, energy_kwh = found
            charge.told_kwh = max(charge.told_kwh, energy_kwh)
            charge.first_told_s = charge.first_told_s or now_s

    def alerted(self, trouble: str, port: int, now_s: float) -> None:
        if trouble in ("unassigned_charging", "late_energy", "unsound_reading", "refused_status"):
            self._alerts_s[port] = now_s

    def is_shared(self, visit_id: str) -> bool:
        """Two cars have charged under it, and the daemon cannot tell which is the visit's."""
        return len({each.car for each in self.charges if each.id == visit_id}) > 1

    def billed(self, receipt: Document) -> None:
        if receipt["id"] not in self.told_late | self.lost and not self.is_shared(receipt["id"]):
            running = [each for each in self.charges if each.id == receipt["id"] and each.is_followed]
            require(not running, "no charge is cut short", f"{running}; {receipt}")

    def at_end(self, receipts: dict[str, Document]) -> int:
        """Gives the number of visits whose bill is not their meter."""
        bills, charges, inexact = (
            defaultdict[str, list[Document]](list),
            defaultdict[str, list[Charge]](list),
            0,
        )
        for receipt in receipts.values():
            bills[self.payer(receipt["id"])].append(receipt)
        for charge in self.charges:
            charges[self.payer(charge.id)].append(charge)
        for payer in {**bills, **charges}:
            bill = {"id": payer, "energy_kwh": sum(each["energy_kwh"] for each in bills[payer])}
            bill["estimated"] = any(each["estimated"] for each in bills[payer])
            if bill["energy_kwh"] != sum(each.energy_kwh for each in charges[payer]):
                self._check_difference(bill, charges[payer], was_admitted=bool(bills[payer]))
                inexact += bool(bills[payer])
        return inexact

    def _check_difference(self, receipt: Document, charges: list[Charge], *, was_admitted: bool) -> None:
        visit_id, billed_kwh, detail = receipt["id"], receipt["energy_kwh"], f"{charges}; {receipt}"
        metered_kwh, told_kwh = sum(c.energy_kwh for c in charges), sum(c.told_kwh for c in charges)
        require(billed_kwh <= metered_kwh, "no bill exceeds its meter", detail)
        is_alerted = any(
            each.first_told_s and self._alerts_s.get(each.port, 0) >= each.first_told_s for each in charges
        )
        is_lost, is_late = (visit_id in map(self.payer, each) for each in (self.lost, self.told_late))
        if billed_kwh and all(each.is_bridged for each in charges) and not is_lost:
            require(receipt["estimated"] or is_alerted, "a guess is marked as one", detail)
        if billed_kwh >= told_kwh or is_lost:
            return
        require(is_alerted, "all metered energy is billed or alerted", detail)
        # A charge that runs a leg again, or names none, may not be told from the one before.
        is_ambiguous = any(
            a.port == b.port and (a.leg == b.leg or not (a.names_leg and a.leg and b.leg))
            for a, b in combinations(charges, 2)
        )
        is_excused = is_late or not was_admitted or (is_ambiguous and receipt["estimated"])
        require(is_excused or self.is_shared(visit_id), "the books equal the meters", detail)
