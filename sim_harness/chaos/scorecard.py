"""Counts what drivers and the owner lost, by setting the books against the bays and the true meters.

Every wrong bill is counted. Its cause is named beside it, and decides only whether it is also a violation.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from decimal import Decimal
from itertools import combinations
from typing import Any, Literal, NamedTuple, get_args

from sim_harness.chaos.checks import Checks
from sim_harness.chaos.judging import Document
from sim_harness.chaos.truth import Charge, Press, Stay

# The manual promises these two.
RESUME_WITHIN_S, START_LAPSES_S = 600, 30
QUEUED_S = 15  # A charger that is back needs this long to say what it has queued.
UNEXPLAINED = "no known cause"
PREFIX = "scorecard/"

Wrong = Literal[
    "paid_for_another_car", "paid_for_more_than_taken", "idle_fee_for_no_idle_car", "unbilled_energy"
]
Identity = Literal["card", "start_at_own_port", "start_elsewhere", "plug", "none"]


class Case(NamedTuple):
    wrong: Wrong
    identity: Identity  # This is how the driver showed which car is theirs.
    cause: str
    size: Decimal  # This is in kWh, or in seconds for an idle fee.
    is_marked: bool  # The receipt says that it is estimated.
    violation: str | None  # This names the invariant that the case breaks.


class Account(NamedTuple):
    """All that one driver was billed for, and all that flowed under that driver's name."""

    payer: str
    receipts: list[Document]
    charges: list[Charge]
    fee_s: Decimal

    @property
    def billed_kwh(self) -> Decimal:
        return sum((each["energy_kwh"] for each in self.receipts), Decimal(0))

    @property
    def is_marked(self) -> bool:
        return any(each["estimated"] for each in self.receipts)


def _kwh(charges: list[Charge]) -> Decimal:
    return sum((each.energy_kwh for each in charges), Decimal(0))


class Scorecard:
    def __init__(self, checks: Checks, fees_s: list[tuple[str, Decimal]], grace_s: float) -> None:
        """`fees_s` has the visit and the seconds of each idle fee."""
        self._checks, self._truth, self._grace_s = checks, checks.truth, grace_s
        receipts, charges = defaultdict[str, list[Document]](list), defaultdict[str, list[Charge]](list)
        fee_s = defaultdict[str, Decimal](Decimal)
        for receipt in checks.receipts.values():
            receipts[self._truth.payer(receipt["id"])].append(receipt)
        for charge in self._truth.charges:
            charges[self._truth.payer(charge.id)].append(charge)
        for visit_id, seconds in fees_s:
            fee_s[self._truth.payer(visit_id)] += seconds
        self.accounts = [
            Account(key, receipts[key], charges[key], fee_s[key]) for key in {**receipts, **charges}
        ]

    def cases(self, account: Account) -> Iterator[Case]:
        """Gives each way in which this driver's bills are wrong."""
        own_car = self._truth.own_car(account.payer)
        others = [each for each in account.charges if each.car != own_car and each.energy_kwh]
        metered_kwh, billed_kwh = _kwh(account.charges), account.billed_kwh
        # Own energy that the daemon never heard of cannot be what the bill is for.
        own = (each for each in account.charges if each.car == own_car)
        own_kwh = sum((each.energy_kwh if each.is_bridged else each.told_kwh for each in own), Decimal(0))
        # Nor can it be for a charge that began after the last receipt.
        billed_s = max((self._checks.billed_s[each["id"]] for each in account.receipts), default=0)
        billable_kwh = _kwh([each for each in account.charges if each.started_s <= billed_s])
        if others and others[0].started_s <= billed_s and billed_kwh > own_kwh:
            yield self._another_car(account, others[0], billed_kwh - own_kwh)
        if billed_kwh > billable_kwh:
            excess = billed_kwh - billable_kwh, account.is_marked, "no bill exceeds its meter"
            yield Case("paid_for_more_than_taken", self.identity(account), UNEXPLAINED, *excess)
        elif billed_kwh < metered_kwh:
            yield self._unbilled(account, metered_kwh - billed_kwh, has_other_cars=bool(others))
        if account.fee_s:
            yield from self._idle_fee(account)

    def identity(self, account: Account, charge: Charge | None = None) -> Identity:
        """How the driver showed which car is theirs, for that charge or else for their first."""
        if account.payer in self._truth.cards:
            return "card"
        if self._truth.is_by_plug(account.payer):
            return "plug"
        charge = charge or next(iter(account.charges), None)
        if not (press := charge and self._last_press(account.payer, charge)):
            return "none"
        return "start_at_own_port" if press.standing == press.car else "start_elsewhere"

    def _last_press(self, car: str, charge: Charge) -> Press | None:
        presses = (
            each for each in reversed(self._truth.presses) if (each.car, each.port) == (car, charge.port)
        )
        return next((each for each in presses if each.at_s <= charge.started_s), None)

    def _another_car(self, account: Account, charge: Charge, energy_kwh: Decimal) -> Case:
        identity, violation = self.identity(account, charge), "nobody pays for another car's energy"
        if identity in ("card", "start_at_own_port"):
            is_quick = self._is_quick_change(account.payer, charge)
            cause = "the cars changed within resume_within_s" if is_quick else UNEXPLAINED
            is_allowed = is_quick and account.is_marked
        elif identity == "start_elsewhere":
            cause = self._cause_of_wrong_start(account.payer, charge)
            is_allowed = cause != UNEXPLAINED
        else:
            cause, is_allowed = "the arrival identifies no car", not self._checks.needs_start(account.payer)
        return Case(
            "paid_for_another_car",
            identity,
            cause,
            energy_kwh,
            account.is_marked,
            None if is_allowed else violation,
        )

    def _is_quick_change(self, car: str, charge: Charge) -> bool:
        truth = self._truth
        stays = (each for each in reversed(truth.stays) if (each.car, each.port) == (car, charge.port))
        left_s = next((each.left_s for each in stays if each.left_s <= charge.started_s), None)
        return (
            left_s is not None
            and charge.stay.plugged_s - left_s <= RESUME_WITHIN_S
            and not truth.happened("the site lost its power", charge.port, left_s, charge.stay.plugged_s)
        )

    def _cause_of_wrong_start(self, car: str, charge: Charge) -> str:
        press = self._last_press(car, charge)
        assert press
        if press.standing == charge.car:
            return "the other car stood at the port when Start was pressed"
        if charge.stay.plugged_s <= press.at_s + START_LAPSES_S:
            return "the other car came within 30 s of Start"
        if charge.port in self._truth.blind_ports:
            return "the charger never reports a car that is plugged in"
        return self._truth.trouble(charge.port, press.at_s, charge.started_s) or UNEXPLAINED

    def _unbilled(self, account: Account, energy_kwh: Decimal, *, has_other_cars: bool) -> Case:
        charges, checks = account.charges, self._checks
        is_alerted = any(
            each.first_told_s and checks.alerts_s.get(each.port, 0) >= each.first_told_s for each in charges
        )
        is_lost = any(self._was_lost(each) for each in charges)
        violation = None
        if account.billed_kwh >= sum(each.told_kwh for each in charges):
            cause = "its last readings were lost or made no sense"
        elif is_lost:
            cause = "the broker forgot messages"
        else:
            cause = self._cause_of_heard_loss(account, has_other_cars=has_other_cars)
            violation = "the books equal the meters" if cause == UNEXPLAINED else None
            violation = violation if is_alerted else "all metered energy is billed or alerted"
        is_short_of_known = account.billed_kwh < _kwh([each for each in charges if each.first_told_s])
        is_silent_guess = (
            account.billed_kwh and is_short_of_known and not (account.is_marked or is_alerted or is_lost)
        )
        if is_silent_guess and all(each.is_bridged for each in charges):
            violation = "a guess is marked as one"
        return Case(
            "unbilled_energy", self.identity(account), cause, energy_kwh, account.is_marked, violation
        )

    def _was_lost(self, charge: Charge) -> bool:
        return self._truth.payer(charge.id) in map(self._truth.payer, self._checks.lost)

    def _cause_of_heard_loss(self, account: Account, *, has_other_cars: bool) -> str:
        charges, billed_s = account.charges, self._checks.billed_s
        if not account.receipts:
            return "the charge had no visit"
        if has_other_cars:
            return "another car charged under the visit"
        if any(each.is_refused for each in charges):
            return "the charger began before it was refused"
        if any(
            billed_s[receipt["id"]] <= each.last_told_s for each in charges for receipt in account.receipts
        ):
            return "it was reported after the receipt"
        held_up = [
            each
            for each in charges
            if self._truth.happened("the daemon was away", each.port, each.last_told_s, each.last_told_s)
        ]
        if any(each.port != account.receipts[-1]["port"] for each in held_up):
            return "it waited behind the end of the visit at another port"
        if any(self._checks.departed_s.get(each.id, math.inf) < each.last_told_s for each in held_up):
            return "it waited behind the driver's departure"
        if any(receipt["id"] in self._checks.closed_by_operator for receipt in account.receipts):
            return "the operator closed the visit"
        is_ambiguous = any(
            a.port == b.port and (a.leg == b.leg or not (a.names_leg and a.leg and b.leg))
            for a, b in combinations(charges, 2)
        )
        if is_ambiguous and account.is_marked:
            return "two charges could not be told apart"
        if self._checks.needs_start(account.payer) and any(map(self._truth.may_have_lapsed, charges)):
            return "it began after its Start had lapsed"
        ends = (self._truth.trouble(each.port, each.halted_s or 0, each.last_told_s) for each in charges)
        if self._checks.needs_start(account.payer) and account.is_marked and any(ends):
            return "it was reported after its Start had lapsed"
        if any(
            self._truth.happened(
                "the port was out of the settings", each.port, each.started_s, each.last_told_s
            )
            for each in charges
        ):
            return "the port was out of the settings"
        return UNEXPLAINED

    def _idle_fee(self, account: Account) -> Iterator[Case]:
        stays = list(dict.fromkeys(each.stay for each in account.charges))
        idle_s = sum(max(each.idle_s - self._grace_s, 0) for each in stays)
        # A meter's last Wh and the rounding of the fee come to a second or two.
        if (excess_s := account.fee_s - Decimal(idle_s)) > 2:
            causes = (self._cause_of_late_leaving(each, float(excess_s)) for each in stays)
            cause = next(filter(None, causes), None)
            if not cause and any(
                each.told_kwh < each.energy_kwh and not each.is_bridged for each in account.charges
            ):
                cause = "the charger repeated an old reading, and gave no closing one"
            violation = None if cause else "only idle time is billed"
            yield Case(
                "idle_fee_for_no_idle_car",
                self.identity(account),
                cause or UNEXPLAINED,
                excess_s,
                False,
                violation,
            )

    def _cause_of_late_leaving(self, stay: Stay, excess_s: float) -> str | None:
        """A trouble explains the fee only until it is over, or for a next car that came within it."""
        truth = self._truth
        if not (trouble := truth.trouble(stay.port, stay.left_s, stay.left_s)):
            return None
        back_s = truth.in_order_s(stay.port, stay.left_s)
        if excess_s <= back_s - stay.left_s + QUEUED_S:
            return trouble
        others = (each for each in truth.stays if each.port == stay.port and each is not stay)
        has_changed = any(stay.left_s <= each.plugged_s <= back_s + QUEUED_S for each in others)
        return "the cars changed in an outage" if has_changed else None

    def counts(self) -> tuple[list[str], Counter[str]]:
        """The violations, and flat counts that add up over seeds. `document` gives them their shape."""
        problems, counts = [], Counter[str]()
        for account in self.accounts:
            if account.charges or account.billed_kwh:
                counts[f"{PREFIX}drivers/{self.identity(account)}"] += 1
            counts[f"{PREFIX}metered_wh"] += round(1000 * _kwh(account.charges))
            counts["visits_half_told"] += bool(account.receipts) and account.billed_kwh != _kwh(
                account.charges
            )
            for case in self.cases(account):
                key = f"{PREFIX}{case.wrong}/{case.identity}/{case.cause}"
                counts.update({f"{key}/count": 1, f"{key}/marked": case.is_marked})
                counts[f"{key}/thousandths"] += round(1000 * case.size)
                if case.violation:
                    problems.append(f"{case.violation}: {case.size:.3f} by {case.identity}; {account}")
        return problems, counts


def document(counts: Counter[str]) -> Document:
    """The scorecard among these counts, as `--json` prints it."""
    parts = {
        tuple(key.removeprefix(PREFIX).split("/")): n for key, n in counts.items() if key.startswith(PREFIX)
    }
    found: dict[str, Any] = {
        "drivers": {key[1]: count for key, count in sorted(parts.items()) if key[0] == "drivers"},
        "metered_kwh": parts.get(("metered_wh",), 0) / 1000,
    }
    for wrong in get_args(Wrong):
        unit = "seconds" if wrong == "idle_fee_for_no_idle_car" else "kwh"
        cases: list[Document] = [
            {"identity": key[1], "cause": key[2], "count": count}
            | {
                "marked": parts.get((*key[:3], "marked"), 0),
                unit: parts.get((*key[:3], "thousandths"), 0) / 1000,
            }
            for key, count in sorted(parts.items())
            if (key[0], key[-1]) == (wrong, "count")
        ]
        found[wrong] = {"count": sum(each["count"] for each in cases), "cases": cases}
    return found
