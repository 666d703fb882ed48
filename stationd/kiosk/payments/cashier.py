"""Brings each payment at the provider into line with its visit.

A payment begins as `due`, and is `held` once the guest has given a card. It ends as `paid` when the final
bill is captured, as `released` if nothing is to be charged, or as `failed` if the hold was lost first. A paid
bill that is corrected downwards is refunded. dues.py has the rules for the amounts.

`take_due` picks the payments that need a step. A step reads the payment from the provider, and then makes the
one write that is due. So it does not matter what became of an earlier step. Only a refund could be made
twice, so its idempotency key is stored first, and used until the refund is seen or has failed.
"""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from stationd.kiosk.accounts import digest
from stationd.kiosk.follower import Follower
from stationd.kiosk.payments import dues
from stationd.kiosk.payments.dues import PAY_WITHIN_S, WATCH_S
from stationd.kiosk.payments.provider import (
    Broken,
    Forbidden,
    Order,
    Provider,
    ProviderError,
    Refused,
    RemotePayment,
    TooSmall,
)
from stationd.kiosk.store import log
from stationd.kiosk.visits import Operation, OperationKind, Payment, Visit
from stationd.kiosk.words import Languages, say
from stationd.messages import MOST_PAYMENT_PROBLEMS, PaymentProblem
from stationd.settings import Settings

# A due payment is polled every POLL_S for the first EAGER_S, and then every SLOW_POLL_S.
POLL_S, EAGER_S, SLOW_POLL_S, SOONEST_POLL_S = 3, 90, 10, 1
LONGEST_WATCH_POLL_S = 86_400
FIRST_RETRY_S, LONGEST_RETRY_S, LONGEST_REFUSED_S = 0.5, 120, 3600
MOST_ASKS = 30  # The provider limits reads, so a phone can cause only this many extra polls.
MOST_REFUSALS = 12  # A refund that is refused so often, which takes half an hour, is given up.
FAILING = 3  # After so many failures in a row, the provider or a payment counts as failing.
DOWN_S, ALERT_AFTER_S, FORGET_AFTER_S = 10, 60, 3600
LOST_PAGE_S = 3600  # A payment page whose address never arrived is asked for again for this long.


@dataclass
class _Tries:
    """The polls and failures of one payment. The times are steady ones, and nothing outlasts a restart."""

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
        """Whether new guests are refused.

        That lasts a moment after each failure; then a guest may try again.
        """
        return self._failures >= FAILING and self._steady_s() < self._failed_s + DOWN_S

    def look_soon(self, visit: Visit) -> None:
        """Brings the next poll forward, since the driver may just have paid."""
        if visit.payment and visit.payment.state == "due":
            tries = self._tries_of(visit)
            if not tries.is_asked_for:
                tries.asks += 1
            tries.is_asked_for = tries.asks <= MOST_ASKS

    def _tries_of(self, visit: Visit) -> _Tries:
        return self._tries.setdefault(visit.id, _Tries())

    # When to act.

    def take_due(self, most: int) -> list[Visit]:
        """Gives the visits that need a step now. The caller must call `step` for each.

        Visits that are still going on come first and are not limited by `most`, since their drivers are
        waiting.
        """
        due, paying = list[Visit](), self._follower.store.paying
        for visit in sorted(paying.values(), key=lambda each: each.is_ending):
            assert visit.payment
            if (tries := self._tries_of(visit)).is_busy:
                continue
            self._update_locally(visit, visit.payment)
            is_due = max(self._due_s(visit, visit.payment, tries), tries.not_before_s) <= self._steady_s()
            if visit.is_paying and is_due and (len(due) < most or not visit.is_ending):
                tries.is_busy = True
                due.append(visit)
        self._tries = {key: tries for key, tries in self._tries.items() if key in paying}
        self._update_problems()
        return due

    def _due_s(self, visit: Visit, payment: Payment, tries: _Tries) -> float:
        """The steady time of the payment's next step: -inf for at once, and inf for none."""
        now_s = self._wall_s()
        if visit.state == "asked" or payment.is_void:
            return math.inf
        if payment.state == "paid" and not self._follower.store.has_written_all:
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
        has_all_bills = not (self._follower.series.has_gap and visit.adjustments)
        if payment.state == "held":
            if has_all_bills and dues.owed(visit) is not None:
                return tries.read_s + SOONEST_POLL_S if tries.failures else -math.inf
            return tries.read_s + LONGEST_RETRY_S if now_s > (payment.lapses_s or math.inf) else math.inf
        if has_all_bills and dues.refund_due(visit, payment):
            return -math.inf
        if payment.watched_from_s is None:
            return math.inf
        # A refund can still fail, so it is read again at growing intervals.
        return tries.read_s + min(max(abs(now_s - payment.watched_from_s) / 2, POLL_S), LONGEST_WATCH_POLL_S)

    def _update_locally(self, visit: Visit, payment: Payment) -> None:
        """Updates the payment from the time and the bill alone, without asking the provider."""
        now_s, owed = self._wall_s(), dues.owed(visit)
        before = payment.state, payment.is_at_rest, payment.too_small, visit.leaves
        if not visit.is_ending and payment.state == "due" and now_s >= visit.asked_s + PAY_WITHIN_S:
            visit.leaves, visit.ended_because = True, "unpaid"
        is_sought = payment.operation is not None and now_s < payment.operation.at_s + LOST_PAGE_S
        if visit.is_ending and not (payment.reference or is_sought):
            payment.is_void, payment.operation, payment.return_token = True, None, None
        if is_old_test := payment.is_test and not self.is_test:
            # The station has gone live, and the real account knows nothing of this payment.
            payment.operation, payment.is_void = None, payment.state != "paid"
        if payment.state == "held" and (amount := dues.chargeable(visit)) and amount < self._provider.least:
            payment.too_small = max(payment.too_small, amount)
        if payment.is_void:
            if not visit.is_ending:
                visit.leaves, visit.ended_because = True, "hold_lost" if payment.hold_id else "unpaid"
            is_lost = bool(dues.chargeable(visit)) and not (dues.is_too_small(visit, payment) or is_old_test)
            if is_lost and payment.state != "failed":
                payment.watched_from_s = self._latest_known_s(visit)
            payment.state = "failed" if is_lost else "released"
        is_watched = payment.state != "released" and now_s < (payment.watched_from_s or -math.inf) + WATCH_S
        has_work = payment.operation or dues.refund_due(visit, payment) or dues.awaits_waiver(visit, payment)
        is_over = payment.state not in ("due", "held") and owed is not None
        payment.is_at_rest = is_over and (is_old_test or not (is_watched or has_work))
        if before != (payment.state, payment.is_at_rest, payment.too_small, visit.leaves):
            self._follower.save(visit)

    def _latest_known_s(self, visit: Visit) -> float:
        """The Unix time now, or that of the visit's latest bill if the clock has been set back since."""
        times = [each.booked_at for each in visit.adjustments.values()]
        times += [visit.receipt.closed_at] if visit.receipt else []
        return max([self._wall_s(), *(each.timestamp() for each in times)])

    def _update_problems(self) -> None:
        now_s, problems = self._steady_s(), list[PaymentProblem]()
        has_lasted = self._failed_s >= self._failing_since_s + ALERT_AFTER_S or self._failures >= 2 * FAILING
        if self._failures >= FAILING and has_lasted and now_s < self._failed_s + FORGET_AFTER_S:
            problems.append(PaymentProblem("no_provider"))
        for visit in self._follower.store.paying.values():
            assert visit.payment
            is_held_up = self._tries_of(visit).failures >= FAILING or not self._follower.store.has_written_all
            if trouble := dues.trouble(visit, visit.payment, self._wall_s(), is_held_up=is_held_up):
                problems.append(PaymentProblem(trouble, visit.id))
        told = tuple(problems[:MOST_PAYMENT_PROBLEMS])
        for problem in set(told) - set(self._follower.payment_problems):
            log.warning("%s", problem)
        self._follower.payment_problems = told

    # One step.

    async def step(self, visit: Visit) -> None:
        """Takes one payment a step further. A failure is noted, and the step is tried again later."""
        payment, tries = visit.payment, self._tries_of(visit)
        assert payment
        try:
            if payment.reference:
                await self._settle(visit, payment, tries)
            else:
                await self._open_page(visit, payment)
        except ProviderError as error:
            self._back_off(visit, payment, tries, error)
        else:
            tries.failures = tries.refusals = self._failures = 0
        finally:
            tries.is_busy = False
        self._update_locally(visit, payment)

    def _back_off(self, visit: Visit, payment: Payment, tries: _Tries, error: ProviderError) -> None:
        """Delays the payment's next try, and counts the failure towards the provider being down."""
        now_s, is_refused = self._steady_s(), isinstance(error, Refused)
        tries.failures += 1
        longest_s = LONGEST_REFUSED_S if isinstance(error, Refused | Forbidden) else LONGEST_RETRY_S
        tries.not_before_s = now_s + min(FIRST_RETRY_S * 2 ** min(tries.failures - 1, 20), longest_s)
        if not (is_refused and payment.reference):
            self._failing_since_s = self._failing_since_s if self._failures else now_s
            self._failures, self._failed_s = self._failures + 1, now_s
        if tries.failures == FAILING:
            log.warning("the payment of %r is held up: %s; still trying", visit.id, error)

    async def _open_page(self, visit: Visit, payment: Payment) -> None:
        """Has the provider make the page on which the guest gives a card."""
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
            self._note_write_error(visit, payment, operation, error)
            raise
        return_token, payment.operation, payment.return_token = payment.return_token, None, None
        self._tries_of(visit).read_s = self._steady_s()
        self._follower.save(visit)
        if not self._follower.store.has_written(visit):
            # A page that a restart would forget must not take a hold. The same key fetches it again later.
            payment.reference = payment.url = None
            payment.operation, payment.return_token = operation, return_token

    async def _settle(self, visit: Visit, payment: Payment, tries: _Tries) -> None:
        """Reads the payment, makes the write that is due if there is one, and reads the result."""
        remote = await self._read(visit, payment, tries)
        if operation := self._next_operation(visit, payment, remote):
            try:
                await self._carry_out(payment, operation)
            except ProviderError as error:
                self._note_write_error(visit, payment, operation, error)
                raise
            remote = await self._read(visit, payment, tries)
        if payment.operation or remote.stage == "busy":
            tries.not_before_s = self._steady_s() + POLL_S  # The provider has yet to show the result.

    async def _read(self, visit: Visit, payment: Payment, tries: _Tries) -> RemotePayment:
        """Reads the payment from the provider, and copies its figures into ours."""
        assert payment.reference
        tries.read_s, tries.is_asked_for = self._steady_s(), False
        remote = await self._provider.read(payment.reference, payment.hold_id, payment.currency)
        if remote.stage == "open":
            return remote
        payment.hold_id, payment.url, payment.is_void = remote.hold_id, None, remote.stage == "void"
        payment.captured, payment.refunded = remote.captured, remote.refunded
        payment.unrefundable = sum((each.amount for each in remote.refunds if each.has_failed), Decimal(0))
        if remote.stage == "held":
            payment.state, payment.lapses_s = "held", remote.lapses_s
        elif remote.stage == "captured":
            payment.state = "paid"
        if payment.operation and _is_over(payment.operation, remote):
            if payment.operation.kind == "refund":
                payment.watched_from_s = self._latest_known_s(visit)
            payment.operation = None
        self._update_locally(visit, payment)
        self._follower.save(visit)
        return remote

    def _next_operation(self, visit: Visit, payment: Payment, remote: RemotePayment) -> Operation | None:
        """The write to send now, if any. A write that may be under way is sent again unchanged."""
        if remote.stage == "busy":
            return None
        if payment.operation or not (task := dues.task(visit, payment, remote)):
            return payment.operation
        if task[0] != "expire" and self._follower.series.has_gap and visit.adjustments:
            return None
        return self._begin(visit, payment, *task, len(remote.refunds))

    def _begin(
        self, visit: Visit, payment: Payment, kind: OperationKind, amount: Decimal, refunds: int = 0
    ) -> Operation:
        """Stores a new write with its idempotency key, before it is sent."""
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
        elif self._follower.store.has_written_all:  # Only a refund could be doubled, so only it must wait.
            await provider.refund(hold_id, operation.amount, payment.currency, key)

    def _note_write_error(
        self, visit: Visit, payment: Payment, operation: Operation, error: ProviderError
    ) -> None:
        """Drops a write's key if it was refused, or if a second internal error shows a replayed answer."""
        operation.breaks += isinstance(error, Broken)
        if isinstance(error, TooSmall) and operation.kind == "capture":
            payment.too_small = operation.amount
        if isinstance(error, Refused) or operation.breaks > 1:
            payment.operation = None
        tries = self._tries_of(visit)
        tries.refusals += isinstance(error, Refused)
        if isinstance(error, Refused) and tries.refusals >= MOST_REFUSALS and operation.kind == "refund":
            payment.refused += operation.amount
            payment.watched_from_s = self._latest_known_s(visit)
        self._follower.save(visit)


def _is_over(operation: Operation, remote: RemotePayment) -> bool:
    """Whether the write has been carried out, or no longer can be."""
    if operation.kind == "refund":
        return len(remote.refunds) > operation.refunds_before
    return operation.kind == "expire" or remote.stage in ("captured", "void")
