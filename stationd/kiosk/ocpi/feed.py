"""Keeps the OCPI objects up to date, each with the time of its last change.

The objects are built again only when the settings, the offer or a port's state have changed.
"""

from datetime import UTC, datetime
from typing import NamedTuple

from stationd.kiosk.follower import Follower
from stationd.kiosk.ocpi import objects
from stationd.kiosk.ocpi.connectors import plugs_of
from stationd.kiosk.ocpi.objects import Object
from stationd.messages import PublicState, encode
from stationd.settings import Settings


class Published(NamedTuple):
    document: Object
    body: bytes  # The body is encoded once, so a flood of requests costs little.


class Snapshot(NamedTuple):
    locations: list[Published]
    tariffs: list[Published]


def timestamp(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z"


class Feed:
    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._built_from: object = None
        self._snapshot = Snapshot([], [])
        self._stamped: dict[str, Object] = {}

    def _states(self, settings: Settings) -> list[PublicState]:
        """Each port's state. While the daemon is away, no port may be shown as free."""
        follower, count = self._follower, settings.station.ports
        states = list(follower.port_states)
        states.extend("unknown" for _ in range(len(follower.port_states), count))
        if follower.is_online:
            return states
        return ["removed" if port > count else "unknown" for port in range(1, len(states) + 1)]

    def snapshot(self, settings: Settings) -> Snapshot:
        offer = self._follower.offer
        terms = offer and (offer.price_per_kwh, offer.vat_percent, offer.idle_fee, offer.power_limit_kw == 0)
        sources = settings, terms, self._follower.port_states, self._follower.is_online
        if sources != self._built_from:
            self._built_from, self._snapshot = sources, self._build(settings)
        return self._snapshot

    def _build(self, settings: Settings) -> Snapshot:
        before, self._stamped = self._stamped, {}
        now, offer = timestamp(self._follower.wall_s()), self._follower.offer

        def stamped(key: str, found: Object) -> Object:
            """Adds `last_updated`, which keeps its old value if the object has not changed."""
            is_same = key in before and before[key] == found | {"last_updated": before[key]["last_updated"]}
            return self._stamped.setdefault(key, before[key] if is_same else found | {"last_updated": now})

        evses, tariffs = [], dict[str, Object]()
        for port, state in enumerate(self._states(settings), 1):
            if evse := objects.evse(settings, port, state, offer):
                evse["connectors"] = [stamped(f"{port}/{each['id']}", each) for each in evse["connectors"]]
                evses.append(stamped(f"port {port}", evse))
                prices = filter(
                    None, (objects.tariff(settings, offer, plug) for plug in plugs_of(settings, port))
                )
                named = {name for each in evse["connectors"] for name in each["tariff_ids"]}
                tariffs |= {each["id"]: stamped(each["id"], each) for each in prices if each["id"] in named}
        location = stamped("location", objects.location(settings, evses))
        return Snapshot(
            *([Published(each, encode(each)) for each in found] for found in ([location], tariffs.values()))
        )
