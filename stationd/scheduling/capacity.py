"""How much energy one more car can be promised. It needs no solver, so a decision does not wait for one.

By each moment, a car must have what it could no longer get afterwards. The promises can all be kept if, by
every deadline, each limit has let through what the cars under it must have by then.
"""

from collections.abc import Sequence

import numpy as np

from stationd.model.erlang import Floats
from stationd.scheduling.problem import HOUR_S, Stay, Steps, values_at

SHARED = 0.97  # Several cars use this share of a limit, since power passes between them in steps.
BISECTIONS = 14


def promisable_kwh(promised: Sequence[Stay], new: Stay, limits_kw: dict[str, Steps], now_s: float) -> float:
    """The most that the new car can be promised, with no earlier promise nearer to being broken."""
    capacity = _Capacity([*promised, new], limits_kw, now_s)
    allowed_kwh = np.maximum(capacity.excess_kwh(0), 0) + 1e-9

    def fits(energy_kwh: float) -> bool:
        return bool((capacity.excess_kwh(energy_kwh / new.uptake) <= allowed_kwh).all())

    low_kwh, high_kwh = 0.0, min(new.wanted_kwh, capacity.reach_kwh[-1] * new.uptake)
    if fits(high_kwh):
        return float(high_kwh)
    for _ in range(BISECTIONS):
        middle_kwh = (low_kwh + high_kwh) / 2
        low_kwh, high_kwh = (middle_kwh, high_kwh) if fits(middle_kwh) else (low_kwh, middle_kwh)
    return float(low_kwh)


class _Capacity:
    """Arrays have a row for each car, and a column for each moment. Energies are as granted."""

    def __init__(self, stays: Sequence[Stay], limits_kw: dict[str, Steps], now_s: float) -> None:
        from_s, ready_s, self._most_kw, self._least_kw = np.array(
            [(each.from_s, each.ready_s, each.most_kw, each.least_kw) for each in stays]
        ).T
        changes_s = [at_s for steps in limits_kw.values() for at_s, _ in steps]
        times_s = np.unique(np.clip([now_s, *from_s, *ready_s, *changes_s], now_s, max(ready_s.max(), now_s)))
        starts_s, hours = times_s[:-1], np.diff(times_s) / HOUR_S
        self._parts: dict[str, Floats] = {}
        for index, stay in enumerate(stays):
            for name, part in stay.load:
                self._parts.setdefault(name, np.zeros(len(stays)))[index] = part
        rates_kw = np.where(starts_s < ready_s[:, None], self._most_kw[:, None], 0)
        self._through_kwh: dict[str, Floats] = {}
        for name, parts in self._parts.items():
            limit_kw, inside = np.maximum(values_at(limits_kw[name], starts_s), 0), parts > 0
            rates_kw[inside] = np.minimum(rates_kw[inside], limit_kw / parts[inside, None])
            if inside.sum() > 1 and parts @ self._most_kw > limit_kw.min(initial=np.inf):
                self._through_kwh[name] = np.append(0, np.cumsum(self._usable_kw(limit_kw, parts) * hours))
        slots_kwh = np.where(rates_kw >= self._least_kw[:, None] - 1e-9, rates_kw, 0) * hours
        self._later_kwh = np.cumsum(np.pad(slots_kwh, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
        # A car that is still in the queue counts as if it took its full power until it has a port.
        self._queued_kwh = (slots_kwh * (starts_s < from_s[:, None])).sum(axis=1)
        self.reach_kwh = self._later_kwh[:, 0] - self._queued_kwh
        self._needs_kwh = np.minimum([each.promised_kwh / each.uptake for each in stays], self.reach_kwh)

    def _usable_kw(self, limit_kw: Floats, parts: Floats) -> Floats:
        """What the cars can use of a limit.

        If only a few fit at their least power, the slowest few are assumed.
        """
        slowest_kw = np.append(0, np.cumsum(np.sort((parts * self._most_kw)[parts > 0])))
        fitting = limit_kw / max((parts * self._least_kw).max(), 1e-6) + 1e-9
        count = np.minimum(fitting, len(slowest_kw) - 1).astype(int)
        return np.asarray(np.minimum(SHARED * limit_kw, slowest_kw[count]))

    def excess_kwh(self, new_kwh: float) -> Floats:
        """For each limit and moment, the energy that must have passed by then, less what can."""
        needs_kwh = np.append(self._needs_kwh[:-1], new_kwh)
        needs_kwh = np.where(needs_kwh > 0, needs_kwh + self._queued_kwh, 0)
        must_kwh = np.maximum(needs_kwh[:, None] - self._later_kwh, 0)
        excesses = []
        for name in sorted(self._through_kwh, key=lambda each: np.count_nonzero(self._parts[each])):
            parts = self._parts[name]
            excesses.append(excess_kwh := parts @ must_kwh - self._through_kwh[name])
            # What this limit cannot let through later must also pass the limits outside it sooner.
            sooner_kwh = np.maximum.accumulate(excess_kwh[::-1])[::-1] - excess_kwh
            lacking_kwh = (needs_kwh[:, None] - must_kwh) * (parts > 0)[:, None]
            must_kwh = must_kwh + lacking_kwh * np.minimum(sooner_kwh / (parts @ lacking_kwh + 1e-9), 1)
        return np.array(excesses)
