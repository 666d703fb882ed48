"""Brings each payment at the provider into line with its visit.

A step reads the payment, and then makes the one write that is due. So it does not matter what became of an
earlier step. Only a refund could be made twice, and it keeps its stored key until it is seen or has failed.
"""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from stationd.kiosk.accounts import digest
from stationd.kiosk.follower import Follower
from stationd.kiosk.payments import dues
from stationd.kiosk.payments.dues import DAY_S, PAY_WITHIN_S, WATCH_S
from stationd.kiosk.payments.provider import (
    Broken,
    Forbidden,
    Order,
    Provider,
    ProviderError,
    Refused,
    Standing,
    TooSmall,
)
from stationd.kiosk.store import log
from stationd.kiosk.visits import Operation, OperationKind, Payment, Visit
from stationd.kiosk.words import Languages, say
from stationd.messages import MOST_PAYMENT_PROBLEMS, PaymentProblem
from stationd.settings import Settings

# A driver who is paying is looked for this often at first, and after some time less often.
POLL_S, EAGER_S, SLOW_POLL_S, SOONEST_POLL_S = 3, 90, 10, 1
FIRST_RETRY_S, LONGEST_RETRY_S, LONGEST_REFUSED_S = 0.5, 120, 3600
MOST_ASKS = 30  # The provider limits reads, so a phone can ask for only so many more.
MOST_REFUSALS = 12  # A refund that is refused so often, which takes half an hour, is given up.
FAILING = 3  # After so many failures in a row, the provider or a payment counts as failing.
DOWN_S, ALERT_AFTER_S, FORGET_AFTER_S = 10, 60, 3600
LOST_PAGE_S = 3600  # A page whose address was never heard is sought for this long. Nobody can pay on it.


@dataclass
class _Tries:
    """The times are steady ones. None of it need outlast a restart."""

    read_s: float = -math.inf
    not_before_s: float = -math.inf
    failures: int = 0
    is_asked_for: bool = False
    refusals: int = 0
    asks: int = 0
    is_busy: bool = False


class Cashier:
    def __init__(
        self,
        settings: Settings,
        follower: Follower,
        provider: Provider,
        languages: Languages,
        steady_s: Callable[[], float],
    ) -> None:
        self._settings, self._follower, self._provider = settings, follower, provider
        self._languages, self._steady_s, self._wall_s = languages, steady_s, follower.wall_s
        self._tries: dict[str, _Tries] = {}
        self._failures, self._failing_since_s, self._failed_s = 0, 0.0, -math.inf
        self.is_test = provider.is_test

    def configure(self, settings: Settings, languages: Languages) -> None:
        self._settings, self._languages = settings, languages

    def new_payment(self, visit_id: str, language: str) -> Payment:
        assert self._settings.payment
        hold, token = Decimal(repr(self._settings.payment.hold)), f"{visit_id}.{secrets.token_urlsafe(24)}"
        return Payment(hold, self._settings.station.currency, language, self.is_test, token, digest(token))

    @property
    def is_down(self) -> bool:
        """Guests are told so for a moment after each failure. The next one then tries again."""
        return self._failures >= FAILING and self._steady_s() < self._failed_s + DOWN_S

    def look_soon(self, visit: Visit) -> None:
        """Its driver may have paid."""
        if visit.payment and visit.payment.state == "due":
            tries = self._tries_of(visit)
            tries.asks += not tries.is_asked_for
            tries.is_asked_for = tries.asks <= MOST_ASKS

    def _tries_of(self, visit: Visit) -> _Tries:
        return self._tries.setdefault(visit.id, _Tries())

    # When to act.

    def take_due(self, most: int) -> list[Visit]:
        """The caller owes each a `step`. Drivers who are waiting to pay go first."""
        due, paying = list[Visit](), self._follower.store.paying
        for visit in sorted(paying.values(), key=lambda each: each.is_ending):
            assert visit.payment
            if (tries := self._tries_of(visit)).is_busy:
                continue
            self._review(visit, visit.payment)
            is_due = max(self._due_s(visit, visit.payment, tries), tries.not_before_s) <= self._steady_s()
            if visit.is_paying and is_due and (len(due) < most or not visit.is_ending):
                tries.is_busy = True
                due.append(visit)
        self._tries = {key: tries for key, tries in self._tries.items() if key in paying}
        self._tell_problems()
        return due

    def _due_s(self, visit: Visit, payment: Payment, tries: _Tries) -> float:
        now_s = self._wall_s()
        if visit.state == "asked" or payment.is_void:
            return math.inf
        if payment.state == "paid" and not self._follower.store.is_sound:
            return math.inf  # A refund is sent only once its key is on the disk.
        if not (payment.reference or self._follower.store.has_written(visit)):
            return math.inf
        if not payment.reference or payment.operation:
            return -math.inf
        if payment.state == "due":
            if visit.is_ending or tries.is_asked_for:
                return tries.read_s + SOONEST_POLL_S
            is_eager = not EAGER_S < now_s - visit.asked_s < PAY_WITHIN_S - SLOW_POLL_S
            return tries.read_s + (POLL_S if is_eager else SLOW_POLL_S)
        is_known = not (self._follower.series.has_gap and visit.adjustments)
        if payment.state == "held":
            if is_known and dues.owed(visit) is not None:
                return tries.read_s + SOONEST_POLL_S if tries.failures else -math.inf
            return tries.read_s + LONGEST_RETRY_S if now_s > (payment.lapses_s or math.inf) else math.inf
        if is_known and dues.refund_due(visit, payment):
            return -math.inf
        if payment.watched_from_s is None:
            return math.inf
        return tries.read_s + min(max(abs(now_s - payment.watched_from_s) / 2, POLL_S), DAY_S)

    def _review(self, visit: Visit, payment: Payment) -> None:
        """Draws what follows from the time and the bill, without asking the provider."""
        now_s, owed = self._wall_s(), dues.owed(visit)
        before = payment.state, payment.is_at_rest, payment.too_small, visit.leaves
        if not visit.is_ending and payment.state == "due" and now_s >= visit.asked_s + PAY_WITHIN_S:
            visit.leaves, visit.ended_because = True, "unpaid"
        is_sought = payment.operation is not None and now_s < payment.operation.at_s + LOST_PAGE_S
        if visit.is_ending and not (payment.reference or is_sought):
            payment.is_void, payment.operation, payment.return_token = True, None, None
        if is_rehearsal := payment.is_test and not self.is_test:
            # The station has gone live, and the real account knows nothing of this payment.
            payment.operation, payment.is_void = None, payment.state != "paid"
        if payment.state == "held" and (amount := dues.chargeable(visit)) and amount < self._provider.least:
            payment.too_small = max(payment.too_small, amount)
        if payment.is_void:
            if not visit.is_ending:
                visit.leaves, visit.ended_because = True, "hold_lost" if payment.hold_id else "unpaid"
            is_lost = bool(dues.chargeable(visit)) and not (dues.is_too_small(visit, payment) or is_rehearsal)
            if is_lost and payment.state != "failed":
                payment.watched_from_s = self._sure_s(visit)
            payment.state = "failed" if is_lost else "released"
        is_watched = payment.state != "released" and now_s < (payment.watched_from_s or -math.inf) + WATCH_S
        has_work = payment.operation or dues.refund_due(visit, payment) or dues.awaits_waiver(visit, payment)
        is_over = payment.state not in ("due", "held") and owed is not None
        payment.is_at_rest = is_over and (is_rehearsal or not (is_watched or has_work))
        if before != (payment.state, payment.is_at_rest, payment.too_small, visit.leaves):
            self._follower.save(visit)

    def _sure_s(self, visit: Visit) -> float:
        """The Unix time. The books never go back to a past month, as the clock may."""
        times = [each.booked_at for each in visit.adjustments.values()]
        times += [visit.receipt.closed_at] if visit.receipt else []
        return max([self._wall_s(), *(each.timestamp() for each in times)])

    def _tell_problems(self) -> None:
        now_s, problems = self._steady_s(), list[PaymentProblem]()
        has_lasted = self._failed_s >= self._failing_since_s + ALERT_AFTER_S or self._failures >= 2 * FAILING
        if self._failures >= FAILING and has_lasted and now_s < self._failed_s + FORGET_AFTER_S:
            problems.append(PaymentProblem("no_provider"))
        for visit in self._follower.store.paying.values():
            assert visit.payment
            is_held_up = self._tries_of(visit).failures >= FAILING or not self._follower.store.is_sound
            if trouble := dues.trouble(visit, visit.payment, self._wall_s(), is_held_up=is_held_up):
                problems.append(PaymentProblem(trouble, visit.id))
        told = tuple(problems[:MOST_PAYMENT_PROBLEMS])
        for problem in set(told) - set(self._follower.payment_problems):
            log.warning("%s", problem)
        self._follower.payment_problems = told

    # One step.

    async def step(self, visit: Visit) -> None:
        payment, tries = visit.payment, self._tries_of(visit)
        assert payment
        try:
            await (self._settle(visit, payment, tries) if payment.reference else self._open(visit, payment))
        except ProviderError as error:
            self._fail(visit, payment, tries, error)
        else:
            tries.failures = tries.refusals = self._failures = 0
        finally:
            tries.is_busy = False
        self._review(visit, payment)

    def _fail(self, visit: Visit, payment: Payment, tries: _Tries, error: ProviderError) -> None:
        now_s, is_refused = self._steady_s(), isinstance(error, Refused)
        tries.failures += 1
        longest_s = LONGEST_REFUSED_S if isinstance(error, Refused | Forbidden) else LONGEST_RETRY_S
        tries.not_before_s = now_s + min(FIRST_RETRY_S * 2 ** min(tries.failures - 1, 20), longest_s)
        if not (is_refused and payment.reference):
            self._failing_since_s = self._failing_since_s if self._failures else now_s
            self._failures, self._failed_s = self._failures + 1, now_s
        if tries.failures == FAILING:
            log.warning("the payment of %r is held up: %s; still trying", visit.id, error)

    async def _open(self, visit: Visit, payment: Payment) -> None:
        words, seller = self._languages.words(payment.language), self._settings.seller
        operation = payment.operation or self._begin(visit, payment, "open", payment.hold)
        order = Order(
            visit.id,
            payment.hold,
            say(words, "pay.title", station=seller.name if seller else self._settings.station.id),
            words["pay.explanation"],
            f"{self._settings.kiosk.url}#{payment.return_token}",
        )
        try:
            payment.reference, payment.url = await self._provider.open(order, operation.key)
        except ProviderError as error:
            self._follow_error(visit, payment, operation, error)
            raise
        return_token, payment.operation, payment.return_token = payment.return_token, None, None
        self._tries_of(visit).read_s = self._steady_s()
        self._follower.save(visit)
        if not self._follower.store.has_written(visit):
            # A page that a restart would forget must not take a hold. The same key fetches it again later.
            payment.reference = payment.url = None
            payment.operation, payment.return_token = operation, return_token

    async def _settle(self, visit: Visit, payment: Payment, tries: _Tries) -> None:
        standing = await self._read(visit, payment, tries)
        if operation := self._operation(visit, payment, standing):
            try:
                await self._carry_out(payment, operation)
            except ProviderError as error:
                self._follow_error(visit, payment, operation, error)
                raise
            standing = await self._read(visit, payment, tries)
        if payment.operation or standing.stage == "busy":
            tries.not_before_s = self._steady_s() + POLL_S  # The provider has yet to show the result.

    async def _read(self, visit: Visit, payment: Payment, tries: _Tries) -> Standing:
        assert payment.reference
        tries.read_s, tries.is_asked_for = self._steady_s(), False
        standing = await self._provider.read(payment.reference, payment.hold_id, payment.currency)
        if standing.stage == "open":
            return standing
        payment.hold_id, payment.url, payment.is_void = standing.hold_id, None, standing.stage == "void"
        payment.captured, payment.refunded = standing.captured, standing.refunded
        payment.unrefundable = sum((each.amount for each in standing.refunds if each.has_failed), Decimal(0))
        if standing.stage == "held":
            payment.state, payment.lapses_s = "held", standing.lapses_s
        elif standing.stage == "captured":
            payment.state = "paid"
        if payment.operation and _is_over(payment.operation, standing):
            if payment.operation.kind == "refund":
                payment.watched_from_s = self._sure_s(visit)
            payment.operation = None
        self._review(visit, payment)
        self._follower.save(visit)
        return standing

    def _operation(self, visit: Visit, payment: Payment, standing: Standing) -> Operation | None:
        """One that may be under way is sent again as it was."""
        if standing.stage == "busy":
            return None
        if payment.operation or not (task := dues.task(visit, payment, standing)):
            return payment.operation
        if task[0] != "expire" and self._follower.series.has_gap and visit.adjustments:
            return None
        return self._begin(visit, payment, *task, len(standing.refunds))

    def _begin(
        self, visit: Visit, payment: Payment, kind: OperationKind, amount: Decimal, refunds: int = 0
    ) -> Operation:
        key = f"{visit.id}-{kind}-{secrets.token_hex(12)}"
        payment.operation = Operation(kind, amount, key, self._wall_s(), refunds)
        self._follower.store.save(visit)
        return payment.operation

    async def _carry_out(self, payment: Payment, operation: Operation) -> None:
        provider, hold_id, key = self._provider, payment.hold_id or "", operation.key
        if operation.kind == "expire":
            await provider.expire(payment.reference or "", key)
        elif operation.kind == "capture":
            await provider.capture(hold_id, operation.amount, payment.currency, key)
        elif operation.kind == "release":
            await provider.release(hold_id, key)
        elif (
            self._follower.store.is_sound
        ):  # The others can happen only once, so they go on with a full disk.
            await provider.refund(hold_id, operation.amount, payment.currency, key)

    def _follow_error(
        self, visit: Visit, payment: Payment, operation: Operation, error: ProviderError
    ) -> None:
        """A key is given up once it is refused, or a second failure shows that its answer is replayed."""
        operation.breaks += isinstance(error, Broken)
        if isinstance(error, TooSmall) and operation.kind == "capture":
            payment.too_small = operation.amount
        if isinstance(error, Refused) or operation.breaks > 1:
            payment.operation = None
        tries = self._tries_of(visit)
        tries.refusals += isinstance(error, Refused)
        if isinstance(error, Refused) and tries.refusals >= MOST_REFUSALS and operation.kind == "refund":
            payment.refused, payment.watched_from_s = payment.refused + operation.amount, self._sure_s(visit)
        self._follower.save(visit)


def _is_over(operation: Operation, standing: Standing) -> bool:
    """Whether it has been carried out, or no longer can be."""
    if operation.kind == "refund":
        return len(standing.refunds) > operation.refunds_before
    return operation.kind == "expire" or standing.stage in ("captured", "void")
