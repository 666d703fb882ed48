"""What a driver can do: join, pay, watch, start, charge now, let the next car go first, and leave."""

import asyncio
import base64
import contextlib
import hmac
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import astuple

from stationd.errors import InputError, StationError
from stationd.kiosk.accounts import Accounts, digest
from stationd.kiosk.deadlines import ready_time
from stationd.kiosk.follower import Follower
from stationd.kiosk.guests import Limits
from stationd.kiosk.ocpi.feed import Feed
from stationd.kiosk.offers import retry_after_s
from stationd.kiosk.payments.cashier import Cashier
from stationd.kiosk.payments.provider import Provider
from stationd.kiosk.plugs import implied_plug, may_defer
from stationd.kiosk.repeater import Repeater
from stationd.kiosk.store import Store
from stationd.kiosk.visits import Ask, Seller, Visit
from stationd.kiosk.words import Languages, read_words
from stationd.messages import MOST_DEFERS
from stationd.settings import Settings

# A request waits this long for the daemon's decision, for a button's effect, and for the payment page.
DECISION_S, EFFECT_S, PAGE_S = 5, 2, 10
MOST_WATCHERS = 8  # Further requests for one visit are answered at once.
UNGUESSABLE_CHARACTERS = 22
VISIT_PREFIX = "phone-"


class Refusal(Exception):
    def __init__(self, status: int, reason: str, retry_after_s: float | None = None, error: str = "") -> None:
        self.status, self.reason, self.retry_after_s, self.error = status, reason, retry_after_s, error


def _unavailable() -> Refusal:
    return Refusal(409, "unavailable", retry_after_s("unavailable"))


class Driver(NamedTuple):
    address: str
    account: str | None
    key: str | None  # This is the secret in the account's personal link.
    language: str = "en"


def _token(salt: str, secret: str) -> str:
    """Derives a visit's token. The same secret gives the same token again, so no token is ever stored."""
    return base64.urlsafe_b64encode(
        hmac.digest(salt.encode(), digest(secret).encode(), "sha256")[:24]
    ).decode()


class Service:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        accounts: Accounts,
        provider: Provider | None = None,
        wall_s: Callable[[], float] = time.time,
        steady_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self.settings, self.store, self.accounts, self.limits = settings, store, accounts, Limits(settings)
        self.follower, self._steady_s = Follower(store, wall_s, self._wake), steady_s
        self.languages = Languages(read_words(settings.kiosk.words_file))
        self.cashier = (
            Cashier(settings, self.follower, provider, self.languages, steady_s) if provider else None
        )
        self.repeater, self.feed = Repeater(self.follower), Feed(self.follower)
        self.follower.takes_payment = provider is not None
        # These wake the task that talks to the daemon, and the cashier's task.
        self.has_news, self.has_payments = asyncio.Event(), asyncio.Event()
        self._watchers: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    def configure(self, settings: Settings) -> None:
        """Applies new settings. If this raises SettingsError, the old ones stay."""
        languages = Languages(read_words(settings.kiosk.words_file))
        self.settings, self.languages = settings, languages
        self.limits.configure(settings)
        if self.cashier:
            self.cashier.configure(settings, languages)

    def review(self) -> None:
        """Updates what changes with the time alone. Call this about once a second."""
        for visit in list(self.store.open.values()):
            self._end_if_revoked(visit)
            if visit.port:
                self.follower.flow(visit)
                self._wake(visit.id)

    def _end_if_revoked(self, visit: Visit) -> None:
        with contextlib.suppress(StationError):  # Requests report an unreadable accounts file.
            if (
                visit.account
                and not (visit.legs_kwh or visit.is_ending)
                and self.accounts.is_revoked(visit.account)
            ):
                visit.leaves, visit.ended_because, visit.starts_leg = True, "revoked", None
                self.follower.save(visit)

    def _wake(self, visit_id: str) -> None:
        if visit_id in self.store.paying:
            self.has_payments.set()
        for watcher in self._watchers.get(visit_id, ()):
            watcher.set()

    async def until(self, visit: Visit, condition: Callable[[Visit], object], timeout_s: float) -> Visit:
        """Gives the visit as it is once the condition holds, or the time is up."""
        self.has_news.set()
        watchers, woken = self._watchers[visit.id], asyncio.Event()
        watchers.add(woken)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s if len(watchers) <= MOST_WATCHERS else 0):
                    while not condition(visit):
                        await woken.wait()
                        woken.clear()
                        visit = self.store.open.get(visit.id) or self.store.find("id", visit.id) or visit
        finally:
            watchers.remove(woken)
            if not watchers:
                del self._watchers[visit.id]
        return visit

    def visit(self, token: str) -> Visit:
        """Finds the visit that a token opens, or refuses with 404."""
        visit = self.store.find("token_sha256", digest(token)) or self._visit_of_return_token(token)
        if not visit or visit.state in ("asked", "refused"):
            raise Refusal(404, "unknown")
        self.repeater.ask_about(visit)
        return visit

    def _visit_of_return_token(self, token: str) -> Visit | None:
        """The provider's page leads back with a token of its own, which begins with the visit's id."""
        visit = self.store.find("id", token.partition(".")[0]) if token.isascii() else None
        return visit if visit and visit.payment and visit.payment.return_sha256 == digest(token) else None

    def look_for_payment(self, visit: Visit) -> None:
        if self.cashier:
            self.cashier.look_soon(visit)
            self.has_payments.set()

    def _open_visit(self, account: str | None) -> Visit | None:
        """The account's open visit, if a phone has been given its token."""
        visits = (each for each in self.store.open.values() if account and each.account == account)
        return next((each for each in visits if each.is_told), None)

    def token_of(self, driver: Driver) -> str | None:
        """The token of the account's open visit, so that the visit shows on each of its phones."""
        if not (driver.key and (visit := self._open_visit(driver.account))):
            return None
        if digest(token := _token(visit.salt, driver.key)) != visit.token_sha256:
            # The account has a new link, so the old phone loses the visit.
            visit.token_sha256 = digest(token)
            self.store.save(visit)
        return token

    async def join(self, driver: Driver, ask: Ask, repeat_key: str | None) -> tuple[str, Visit]:
        """Asks the daemon for a place, and gives the token and the visit.

        A repeated key gives the same visit.
        """
        if not (driver.account or self.settings.kiosk.guests):
            raise Refusal(403, "account")
        # A key that others could guess counts only from the same address.
        is_unguessable = len(repeat_key or "") >= UNGUESSABLE_CHARACTERS
        repeat = repeat_key and f"{driver.key or ('' if is_unguessable else driver.address)} {repeat_key}"
        secret = driver.key or repeat or secrets.token_hex()
        repeat_sha256 = digest(f"repeat {repeat}") if repeat else None
        visit = self.store.find("repeat_sha256", repeat_sha256) if repeat_sha256 else None
        if visit and visit.ask != ask:
            raise Refusal(422, "invalid", error="this Idempotency-Key was used for another request")
        visit = visit or self.add(VISIT_PREFIX + secrets.token_hex(6), driver, ask, secret, repeat_sha256)
        try:
            visit = await self.until(visit, lambda each: each.state != "asked", DECISION_S)
            if visit.payment and visit.state != "asked" and not (visit.refusal or visit.is_told):
                visit = await self.until(visit, lambda each: each.has_page or each.is_ending, PAGE_S)
                if not visit.has_page:
                    visit.leaves, visit.refusal = True, ("payment_unavailable", None)
            if visit.refusal:
                raise Refusal(409, visit.refusal[0], retry_after_s(*visit.refusal))
            if visit.state == "asked":
                raise _unavailable()
            visit.is_told = True
        finally:
            # With no key to repeat, nobody can fetch the token.
            visit.leaves |= not (visit.is_told or repeat)
            self.store.save(visit)
        return _token(visit.salt, secret), await self.until(visit, self._is_ready_to_show, EFFECT_S)

    def _is_ready_to_show(self, visit: Visit) -> bool:
        """Whether the visit's code and its place in the queue have been heard."""
        follower = self.follower
        has_code = visit.id in follower.codes or not (follower.hears_codes and visit.is_open)
        return has_code and (visit.state != "waiting" or visit.id in follower.queue)

    def add(self, visit_id: str, driver: Driver, ask: Ask, secret: str, repeat_sha256: str | None) -> Visit:
        """Stores a visit for the daemon to decide on. Raises Refusal."""
        follower, offer = self.follower, self.follower.offer
        cashier = None if driver.account else self.cashier
        if not (follower.is_online and offer):
            raise _unavailable()
        if cashier and cashier.is_down:
            raise Refusal(409, "payment_unavailable", retry_after_s("payment_unavailable"))
        if ask.port and ask.port > offer.ports:
            raise Refusal(400, "invalid", error=f"port: the ports are numbered 1 to {offer.ports}")
        plug = ask.plug or implied_plug(offer, ask.port)
        if not plug and any(each.offset_per_kwh > 0 for each in offer.plugs):
            raise Refusal(400, "invalid", error="plug: name one, since some plugs cost more here")
        try:
            ready_s, is_cut = ready_time(self.settings, ask.ready_by, driver.account, follower.wall_s())
        except InputError as error:
            raise Refusal(400, "invalid", error=str(error)) from None
        if self._open_visit(driver.account):
            raise Refusal(409, "open_visit")
        # No phone has the token of these earlier joins. They are given up, unless a request still awaits one.
        unfetched = [
            each for each in self.store.open.values() if driver.account and each.account == driver.account
        ]
        if any(each.id in self._watchers for each in unfetched):
            raise Refusal(409, "open_visit")
        if wait_s := self.limits.wait_s(driver.account, driver.address, self._steady_s()):
            raise Refusal(429, "too_often", wait_s)
        if not (driver.account or self.limits.has_room(driver.address, self.store.open.values())):
            raise Refusal(409, "too_many", retry_after_s("too_many"))
        for each in unfetched:
            each.leaves = True
            self.store.save(each)
        salt, address = secrets.token_hex(16), None if driver.account else driver.address
        hashes = digest(_token(salt, secret)), repeat_sha256
        visit = Visit(visit_id, ask, follower.wall_s(), salt, *hashes, driver.account, address)
        visit.seller = Seller(*astuple(self.settings.seller)) if self.settings.seller else None
        visit.payment = cashier.new_payment(visit_id, driver.language) if cashier else None
        visit.plug = plug
        visit.ready_s, visit.is_stay_cut = ready_s, is_cut
        if not self.store.add(visit):
            raise _unavailable()
        return visit

    async def start(self, visit: Visit) -> Visit:
        if visit.is_unpaid and not visit.is_ending:
            self.look_for_payment(visit)
            visit = await self.until(visit, lambda each: not each.is_unpaid, EFFECT_S)
        if visit.is_unpaid and visit.is_open:
            raise Refusal(409, "unpaid")
        self._end_if_revoked(visit)
        if visit.state not in ("called", "charging") or visit.ended_because:
            raise Refusal(409, "not_called")
        assignment = self.follower.assignment(visit)
        if visit.starts_leg != visit.leg and (assignment is None or assignment.hold):
            self.repeater.start(visit)
        return await self.until(visit, self._is_released, EFFECT_S)

    def _is_released(self, visit: Visit) -> bool:
        assignment = self.follower.assignment(visit)
        return not (assignment and assignment.hold)

    async def hurry(self, visit: Visit) -> Visit:
        """Asks to charge now. A visit with no deadline is never put off, so nothing is sent for it."""
        if visit.is_open and visit.promise and not visit.hurries:
            visit.hurries = True
            self.follower.save(visit)
        return await self.until(visit, self._is_hurried, EFFECT_S)

    def _is_hurried(self, visit: Visit) -> bool:
        return not (car := self.follower.schedule.get(visit.id)) or car.hurried

    async def defer(self, visit: Visit) -> Visit:
        if visit.state != "waiting":
            raise Refusal(409, "not_waiting")
        if not may_defer(self.follower, visit):
            raise Refusal(409, "deferred_twice" if visit.defers >= MOST_DEFERS else "last_in_line")
        before = visit.defers
        self.repeater.defer(visit)
        visit = await self.until(
            visit, lambda each: each.defers > before or each.state != "waiting", EFFECT_S
        )
        if visit.defers == before:
            raise _unavailable() if visit.state == "waiting" else Refusal(409, "not_waiting")
        return visit

    async def leave(self, visit: Visit) -> Visit:
        if visit.is_open and not visit.leaves:
            visit.leaves = True
            self.follower.save(visit)
        return await self.until(visit, lambda each: each.state in ("charging", "closed"), EFFECT_S)
