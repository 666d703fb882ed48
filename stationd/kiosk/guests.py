"""Keeps one phone from filling the queue, or from using up the gate by joining and leaving."""

import math
from collections.abc import Iterable
from ipaddress import IPv6Address, ip_address, ip_network

from stationd.kiosk.visits import Visit
from stationd.settings import Settings

# Tries at once, and the seconds to each further one.
FROM_ONE, FROM_ALL = (15, 30.0), (300, 0.5)
MOST_SOURCES = 10_000


class Rate:
    """Each source has the time up to which it has spent its tries."""

    def __init__(self, burst: int, every_s: float) -> None:
        self._burst_s, self._every_s = (burst - 1) * every_s, every_s
        self._spent_until_s: dict[str, float] = {}

    def wait_s(self, source: str, now_s: float) -> int:
        """0 if it may try now, which then counts."""
        spent = self._spent_until_s
        until_s = max(spent.get(source, now_s), now_s)
        if until_s - now_s > self._burst_s:
            return math.ceil(until_s - now_s - self._burst_s)
        spent.pop(source, None)
        if len(spent) >= MOST_SOURCES:
            del spent[next(iter(spent))]
        spent[source] = until_s + self._every_s
        return 0


class Limits:
    def __init__(self, settings: Settings) -> None:
        self._proxies = [ip_network(each, strict=False) for each in settings.kiosk.proxies]
        self._most_from_one, self._most = settings.kiosk.most_guests(settings.station.places)
        self._one, self._all = Rate(*FROM_ONE), Rate(*FROM_ALL)

    def address(self, peer: str, forwarded_for: list[str]) -> str:
        """A proxy adds its client at the end. Whatever stands before that, the client may have made up."""
        found = ip_address(peer)
        if forwarded_for and any(found in each for each in self._proxies):
            try:
                found = ip_address(forwarded_for[-1].rpartition(",")[2].strip())
            except ValueError:
                return peer
        if isinstance(found, IPv6Address):  # a phone has a whole network of them
            return str(found.ipv4_mapped or ip_network((int(found), 64), strict=False))
        return str(found)

    def wait_s(self, account: str | None, address: str, now_s: float) -> int:
        if account:
            return self._one.wait_s(f"account {account}", now_s)
        return self._one.wait_s(address, now_s) or self._all.wait_s("", now_s)

    def has_room(self, address: str, visits: Iterable[Visit]) -> bool:
        """A car that charges is really there, so it does not count."""
        addresses = [each.address for each in visits if each.address and each.state != "charging"]
        return addresses.count(address) < self._most_from_one and len(addresses) < self._most
