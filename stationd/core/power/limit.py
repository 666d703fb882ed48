"""The limit in force: the settings', or a lower one from the topic `power_limit` or the site's meter."""

import math

from msgspec import Struct

from stationd.core.power.room import UNLIMITED_W
from stationd.messages import PowerLimit
from stationd.settings.rules import Site
from stationd.settings.supply import watts

CALM_S = 60  # A limit that rose and fell again within this time does not rise for as long.
RENEWAL_S = 30  # After an outage, a sender has this long to renew its limit.
MOST_SOURCES = 16


class Order(Struct):
    """One sender's limit, from the topic `power_limit`."""

    limit_kw: float
    valid_for_s: float | None
    heard_s: float
    has_expired: bool = False

    def until_s(self, link_since_s: float) -> float:
        if self.valid_for_s is None or self.has_expired:
            return math.inf
        return max(self.heard_s + self.valid_for_s, link_since_s + min(self.valid_for_s, RENEWAL_S))

    def in_force_kw(self, site: Site) -> float:
        after = site.after_power_limit if self.has_expired else "hold"
        return self.limit_kw if after == "hold" else math.inf if after == "lift" else after


class Limit(Struct):
    orders: dict[str, Order] = {}  # by source
    in_force_w: int | None = None
    lost_w: int = 0  # This much is kept for ports that have long been offline.
    rose_s: float | None = None
    rises_from_s: float = 0
    # These are the start and the end of the last time below the settings' limit. The end is None until then.
    lowered_s: tuple[float, float | None] | None = None

    def take(self, message: PowerLimit, site: Site, now_s: float, *, retained: bool) -> None:
        """Records or lifts a sender's order.

        A retained copy does not renew it, since the sender may be dead.
        """
        known = self.orders.get(message.source)
        is_same = known and (known.limit_kw, known.valid_for_s) == (message.limit_kw, message.valid_for_s)
        if message.limit_kw is None:
            self.orders.pop(message.source, None)
        elif not (retained and is_same):
            self.orders[message.source] = Order(message.limit_kw, message.valid_for_s, now_s)
        if len(self.orders) > MOST_SOURCES:
            loosest = max(self.orders, key=lambda source: (self.orders[source].in_force_kw(site), source))
            del self.orders[loosest]

    def ordered_kw(self, site: Site) -> float | None:
        """The lowest limit from the topic, if it is below that of the settings."""
        limit_kw = min((each.in_force_kw(site) for each in self.orders.values()), default=math.inf)
        return limit_kw if self.orders and limit_kw < (site.whole_kw or 0) else None

    def review(self, site: Site, now_s: float, link_since_s: float, grid_w: int) -> float:
        """Sets the limit in force, and returns when to do so again. `grid_w` is what the building leaves."""
        assert site.whole_kw
        for order in self.orders.values():
            order.has_expired |= order.until_s(link_since_s) <= now_s
        due_s = min((order.until_s(link_since_s) for order in self.orders.values()), default=math.inf)
        own_kw = site.max_power_kw or UNLIMITED_W / 1000
        limit_w = min(
            watts(min([own_kw, *(each.in_force_kw(site) for each in self.orders.values())])), grid_w
        )
        if self.in_force_w is None:
            self.in_force_w = limit_w
        elif limit_w < self.in_force_w:
            if self.rose_s is not None and now_s < self.rose_s + CALM_S:
                self.rises_from_s = now_s + CALM_S
            self.in_force_w = limit_w
        elif limit_w > self.in_force_w and now_s >= self.rises_from_s:
            self.in_force_w, self.rose_s = limit_w, now_s
        elif limit_w > self.in_force_w:
            due_s = min(due_s, self.rises_from_s)
        if (self.in_force_w < watts(site.whole_kw)) != (self.lowered_since_s is not None):
            self.lowered_s = (now_s, None) if self.lowered_since_s is None else (self.lowered_since_s, now_s)
        return due_s

    @property
    def lowered_since_s(self) -> float | None:
        return self.lowered_s[0] if self.lowered_s and self.lowered_s[1] is None else None

    def usable_kw(self, site: Site) -> float | None:
        """The limit in force, less what is kept for ports that have long been offline."""
        if self.in_force_w is None or site.whole_kw is None:
            return None
        return max(min(self.in_force_w, watts(site.whole_kw)) - self.lost_w, 0) / 1000

    def was_lowered_since(self, time_s: float) -> bool:
        return self.lowered_s is not None and (self.lowered_s[1] is None or self.lowered_s[1] > time_s)

    def ends_s(self, site: Site, now_s: float) -> float:
        """Until when the limit is known to stay lowered."""
        lowering = [each for each in self.orders.values() if each.in_force_kw(site) < (site.whole_kw or 0)]
        lowest = min(lowering, key=lambda order: order.in_force_kw(site), default=None)
        if lowest and site.after_power_limit == "hold":
            return math.inf
        return max(lowest.until_s(0) if lowest else self.rises_from_s, now_s)

    def lasts_s(self, site: Site, now_s: float) -> float:
        """The time from when the limit was lowered until its known end."""
        return 0 if self.lowered_since_s is None else self.ends_s(site, now_s) - self.lowered_since_s

    def mean_kw(self, site: Site, now_s: float, energy_kwh: float) -> float | None:
        """The mean limit while that energy flows. A limit that is being renewed may last as long again."""
        if (low_kw := self.usable_kw(site)) is None or self.lowered_since_s is None or not site.whole_kw:
            return site.whole_kw if low_kw is None else low_kw
        low_h = (
            min(max(self.ends_s(site, now_s) - now_s, now_s - self.lowered_since_s), site.give_up_s) / 3600
        )
        if (rest_kwh := energy_kwh - low_kw * low_h) <= 0:
            return low_kw
        return energy_kwh / (low_h + rest_kwh / max(site.whole_kw - self.lost_w / 1000, 0.1))
