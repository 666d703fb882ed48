"""What a driver can do: join, watch, start, charge now, let the next car go first, and leave."""

import asyncio
import base64
import contextlib
import hmac
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from stationd.errors import InputError
from stationd.kiosk.accounts import digest
from stationd.kiosk.deadlines import ready_time
from stationd.kiosk.follower import Follower
from stationd.kiosk.guests import Limits
from stationd.kiosk.plugs import implied_plug
from stationd.kiosk.store import Store
from stationd.kiosk.views import may_defer, retry_after_s
from stationd.kiosk.visits import Ask, Visit
from stationd.messages import MOST_DEFERS
from stationd.settings import Settings

DECISION_S, EFFECT_S = 5, 2
MOST_WATCHERS = 8  # of one visit
UNGUESSABLE_CHARACTERS = 22


class Refusal(Exception):
    def __init__(self, status: int, reason: str, retry_after_s: float | None = None, error: str = "") -> None:
        self.status, self.reason, self.retry_after_s, self.error = status, reason, retry_after_s, error


def _unavailable() -> Refusal:
    return Refusal(409, "unavailable", retry_after_s("unavailable"))


class Driver(NamedTuple):
    address: str
    account: str | None
    key: str | None  # the account's


def _token(salt: str, secret: str) -> str:
    return base64.urlsafe_b64encode(
        hmac.digest(salt.encode(), digest(secret).encode(), "sha256")[:24]
    ).decode()


class Service:
    def __init__(self, settings: Settings, store: Store, wall_s: Callable[[], float] = time.time) -> None:
        self.settings, self.store, self.limits = settings, store, Limits(settings)
        self.follower = Follower(store, wall_s, self._wake)
        self.has_news = asyncio.Event()  # for the daemon
        self._watchers: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    def _wake(self, visit_id: str) -> None:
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
        visit = self.store.find("token_sha256", digest(token))
        if not visit or visit.state in ("asked", "refused"):
            raise Refusal(404, "unknown")
        self.follower.ask_about(visit)
        return visit

    def _open_visit(self, account: str | None) -> Visit | None:
        visits = (each for each in self.store.open.values() if account and each.account == account)
        return next((each for each in visits if each.is_told), None)

    def token_of(self, driver: Driver) -> str | None:
        """An account's open visit, for its holder on any phone."""
        if not (driver.key and (visit := self._open_visit(driver.account))):
            return None
        if digest(token := _token(visit.salt, driver.key)) != visit.token_sha256:
            visit.token_sha256 = digest(token)  # it has a new link, so the old phone loses the visit
            self.store.save(visit)
        return token

    async def join(self, driver: Driver, ask: Ask, repeat_key: str | None) -> tuple[str, Visit]:
        if not (driver.account or self.settings.kiosk.guests):
            raise Refusal(403, "account")
        # A key that others could guess counts only from the same address.
        is_own = len(repeat_key or "") >= UNGUESSABLE_CHARACTERS
        repeat = repeat_key and f"{driver.key or ('' if is_own else driver.address)} {repeat_key}"
        secret = driver.key or repeat or secrets.token_hex()
        repeat_sha256 = digest(f"repeat {repeat}") if repeat else None
        visit = self.store.find("repeat_sha256", repeat_sha256) if repeat_sha256 else None
        if visit and visit.ask != ask:
            raise Refusal(422, "invalid", error="this Idempotency-Key was used for another request")
        visit = visit or self._add(driver, ask, secret, repeat_sha256)
        try:
            visit = await self.until(visit, lambda each: each.state != "asked", DECISION_S)
            if visit.refusal:
                raise Refusal(409, visit.refusal[0], retry_after_s(*visit.refusal))
            if visit.state == "asked":
                raise _unavailable()
            visit.is_told = True
        finally:
            visit.leaves |= not (visit.is_told or repeat)  # nobody can ask for its token again
            self.store.save(visit)
        return _token(visit.salt, secret), await self.until(visit, self._is_placed, EFFECT_S)

    def _is_placed(self, visit: Visit) -> bool:
        return visit.state != "waiting" or visit.id in self.follower.queue

    def _add(self, driver: Driver, ask: Ask, secret: str, repeat_sha256: str | None) -> Visit:
        follower, offer = self.follower, self.follower.offer
        if not (follower.is_online and offer):
            raise _unavailable()
        if ask.port and ask.port > offer.ports:
            raise Refusal(400, "invalid", error=f"port: the ports are numbered 1 to {offer.ports}")
        try:
            ready_s, is_cut = ready_time(self.settings, ask.ready_by, driver.account, follower.wall_s())
        except InputError as error:
            raise Refusal(400, "invalid", error=str(error)) from None
        if self._open_visit(driver.account):
            raise Refusal(409, "open_visit")
        untold = [
            each for each in self.store.open.values() if driver.account and each.account == driver.account
        ]
        if any(each.id in self._watchers for each in untold):
            raise Refusal(409, "open_visit")
        if wait_s := self.limits.wait_s(driver.account, driver.address, time.monotonic()):
            raise Refusal(429, "too_often", wait_s)
        if not (driver.account or self.limits.has_room(driver.address, self.store.open.values())):
            raise Refusal(409, "too_many", retry_after_s("too_many"))
        for each in untold:
            each.leaves = True
            self.store.save(each)
        salt, address = secrets.token_hex(16), None if driver.account else driver.address
        hashes = digest(_token(salt, secret)), repeat_sha256
        visit = Visit(
            f"phone-{secrets.token_hex(6)}", ask, follower.wall_s(), salt, *hashes, driver.account, address
        )
        visit.plug = ask.plug or implied_plug(offer, ask.port)
        visit.ready_s, visit.is_stay_cut = ready_s, is_cut
        if not self.store.add(visit):
            raise _unavailable()
        return visit

    async def start(self, visit: Visit) -> Visit:
        if visit.state not in ("called", "charging"):
            raise Refusal(409, "not_called")
        assignment = self.follower.assignment(visit)
        if visit.starts_leg != visit.leg and (assignment is None or assignment.hold):
            self.follower.start(visit)
        return await self.until(
            visit, lambda each: not ((a := self.follower.assignment(each)) and a.hold), EFFECT_S
        )

    async def hurry(self, visit: Visit) -> Visit:
        """A visit with no deadline is not put off, so it needs nothing."""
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
        self.follower.defer(visit)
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
