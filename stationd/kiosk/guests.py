"""Keeps one phone from filling the queue, or from using up the gate by joining and leaving."""

from collections.abc import Iterable

from stationd.kiosk.visits import Visit
from stationd.settings import Settings
from stationd.throttle import Rate

# Each pair is the number of tries allowed at once, and the seconds until each further try.
FROM_ONE, FROM_ALL = (15, 30.0), (300, 0.5)


class Limits:
    def __init__(self, settings: Settings) -> None:
        self._one, self._all = Rate(*FROM_ONE), Rate(*FROM_ALL)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._most_from_one, self._most = settings.kiosk.most_guests(settings.station.places)

    def wait_s(self, account: str | None, address: str, now_s: float) -> int:
        """Counts a try to join. Gives 0 if it is allowed, and otherwise the seconds to wait."""
        if account:
            return self._one.wait_s(f"account {account}", now_s)
        return self._one.wait_s(address, now_s) or self._all.wait_s("", now_s)

    def has_room(self, address: str, visits: Iterable[Visit]) -> bool:
        """Whether another guest may join. A car that charges is really there, so it does not count."""
        addresses = [each.address for each in visits if each.address and each.state != "charging"]
        return addresses.count(address) < self._most_from_one and len(addresses) < self._most
