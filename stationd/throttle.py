"""Limits how often one address may try something, for the kiosk and the console."""

import math
from collections.abc import Iterable
from ipaddress import IPv6Address, ip_address, ip_network

MOST_SOURCES = 10_000


class Rate:
    """Allows each source `burst` tries at once, and then one try in `every_s`.

    Each try moves the source's "spent until" time on by `every_s`. The source must wait while that time is
    more than a burst ahead.
    """

    def __init__(self, burst: int, every_s: float) -> None:
        self._burst_s, self._every_s = (burst - 1) * every_s, every_s
        self._spent_until_s: dict[str, float] = {}

    def wait_s(self, source: str, now_s: float) -> int:
        """Returns the seconds that the source must wait. If that is 0, the try is counted."""
        spent = self._spent_until_s
        until_s = max(spent.get(source, now_s), now_s)
        if until_s - now_s > self._burst_s:
            return math.ceil(until_s - now_s - self._burst_s)
        spent.pop(source, None)
        if len(spent) >= MOST_SOURCES:
            del spent[next(iter(spent))]
        spent[source] = until_s + self._every_s
        return 0

    def forget(self, source: str) -> None:
        self._spent_until_s.pop(source, None)


def throttle_key(peer: str, forwarded_for: list[str], proxies: Iterable[str]) -> str:
    """Returns the address or network by which a client is limited.

    X-Forwarded-For counts only from a trusted proxy, and only its last entry, since the client may have made
    up the earlier ones.
    """
    found = ip_address(peer)
    if forwarded_for and any(found in ip_network(each, strict=False) for each in proxies):
        try:
            found = ip_address(forwarded_for[-1].rpartition(",")[2].strip())
        except ValueError:
            return peer  # All whom the proxy names wrongly share its own limit.
    if isinstance(found, IPv6Address):  # A phone has a whole /64 network of IPv6 addresses.
        return str(found.ipv4_mapped or ip_network((int(found), 64), strict=False))
    return str(found)
