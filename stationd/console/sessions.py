"""Who is logged in, and how often anyone may guess."""

import secrets
import time
from dataclasses import dataclass, field

from stationd.console.login import Login
from stationd.throttle import Rate

SESSION_S, MOST_SESSIONS = 30 * 86_400, 50
# Each pair is the tries at once, and the seconds to each further one.
FROM_ONE, FROM_ALL = (5, 60.0), (30, 10.0)


@dataclass
class Session:
    who: str
    password_hash: str | None  # The session ends when the password is no longer this one.
    ends_s: float
    form_token: str = field(default_factory=secrets.token_urlsafe)
    notices: list[str] = field(default_factory=list)  # The next page shows these, once.


class Sessions:
    def __init__(self, login: Login) -> None:
        self.login = login
        self._by_token: dict[str, Session] = {}
        self._from_one, self._from_all = Rate(*FROM_ONE), Rate(*FROM_ALL)
        self._owners_addresses: set[str] = set()

    def guess_wait_s(self, address: str) -> int:
        """0 if that address may try now. Strangers' guesses do not lock out one that has logged in before."""
        now_s = time.monotonic()
        if wait_s := self._from_one.wait_s(address, now_s):
            return wait_s
        return 0 if address in self._owners_addresses else self._from_all.wait_s("", now_s)

    def open(self, who: str, address: str) -> str:
        """Gives the session's token."""
        self._from_one.forget(address)
        self._owners_addresses.add(address)
        if len(self._by_token) >= MOST_SESSIONS:
            del self._by_token[next(iter(self._by_token))]
        token = secrets.token_urlsafe()
        self._by_token[token] = Session(who, self.login.password_hash(), time.monotonic() + SESSION_S)
        return token

    def find(self, token: str) -> Session | None:
        session = self._by_token.get(token)
        if session and (
            session.ends_s < time.monotonic() or session.password_hash != self.login.password_hash()
        ):
            self.close(token)
            return None
        return session

    def close(self, token: str) -> None:
        self._by_token.pop(token, None)
