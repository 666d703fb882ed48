"""The site's own surplus: what it would export if no car charged, and how much of it the cars have taken."""

from msgspec import Struct

from stationd.core.power.building import Draw


class SunCount(Struct, frozen=True, array_like=True):
    """Running totals, over the time for which the site's meter has been heard."""

    heard_s: float = 0
    ports_kwh: float = 0
    own_kwh: float = 0  # This part of the ports' energy was the site's own.


class Sunshine(Struct):
    spare_w: int | None = None  # It is negative while the building imports, and None with no meter.
    ports_w: int = 0
    heard_s: float = 0
    recent: list[tuple[float, int, int]] = []  # The least and the most that the ports drew at each time.
    count: SunCount = SunCount()

    def hear(self, meter_w: int, ports: Draw, late_s: float, now_s: float) -> None:
        """Updates the surplus.

        The meter may show the ports as they were `late_s` ago, so it gives only bounds.
        """
        self.count = self.count_at(now_s)
        bounds_w = ports.least_w, ports.most_w
        recent = [each for each in self.recent if each[0] >= now_s - late_s and each[1:] != bounds_w]
        self.recent = [*recent, (now_s, *bounds_w)]
        low_w, high_w = min(each[1] for each in self.recent), max(each[2] for each in self.recent)
        self.spare_w = min(max(self.spare_w or 0, low_w - meter_w), high_w - meter_w)
        self.ports_w, self.heard_s = ports.likely_w, now_s

    def fall_silent(self) -> None:
        self.spare_w, self.recent = None, []

    def count_at(self, now_s: float) -> SunCount:
        """The running totals at that time, if the powers have stayed as they were last heard."""
        if self.spare_w is None:
            return self.count
        count, passed_s, own_w = self.count, now_s - self.heard_s, min(self.ports_w, max(self.spare_w, 0))
        return SunCount(
            count.heard_s + passed_s,
            count.ports_kwh + self.ports_w * passed_s / 3.6e6,
            count.own_kwh + own_w * passed_s / 3.6e6,
        )

    def share_since(self, then: SunCount, then_s: float, now_s: float) -> float:
        """The share of the ports' energy that was the site's own. Time with no meter counts as bought."""
        count = self.count_at(now_s)
        if (ports_kwh := count.ports_kwh - then.ports_kwh) <= 0 or now_s <= then_s:
            return 0
        heard = min((count.heard_s - then.heard_s) / (now_s - then_s), 1)
        return round(min(max((count.own_kwh - then.own_kwh) / ports_kwh * heard, 0), 1), 4)
