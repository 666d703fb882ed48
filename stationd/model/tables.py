"""Short simulations of every candidate rule at every load: rough in level, but good enough to choose by."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationd.model.erlang import Floats, admit_probability
from stationd.model.simulation import Run, simulate
from stationd.model.waits import NO_WAIT, PARKING_BINDS, Rule

_TAUS = (0.1, 0.4, 0.55, 0.65, 0.72, 0.78, 0.83, 0.87, 0.9, 0.925, 0.95, 0.975, 1, 1.04, 1.1, 1.2, 1.35, 1.55,
         1.8, 2.2, 3, 5)  # fmt: skip
_SPREADS = (0, 0.08, 0.17, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.7, 2.2, 3)
_ROWS = np.arange(33.0)


class Table(NamedTuple):
    rules: list[Rule]
    log_loads: Floats
    logs: Floats  # by load: the share admitted and the wait, for each rule

    def at(self, load: Floats) -> tuple[Floats, Floats]:
        """The share admitted and the wait, by load and rule."""
        log_load = np.log(load)
        position = np.interp(log_load, self.log_loads, _ROWS)
        row = np.minimum(position.astype(int), len(_ROWS) - 2)
        below = self.logs[row]
        values = np.exp(below + (self.logs[row + 1] - below) * (position - row)[:, None, None])
        beyond = np.exp(np.minimum(self.log_loads[-1] - log_load, 0))
        return values[:, 0] * beyond[:, None], values[:, 1] - NO_WAIT


def nearest_spread(cv: float) -> float:
    return min(_SPREADS, key=lambda node: abs(node - cv))


def _log_loads(ports: int) -> Floats:
    """From 1/55 to 55, and closest around 1, where waits change fastest."""
    scale = 0.2 / ports**0.35
    return scale * np.sinh(np.linspace(-1, 1, len(_ROWS)) * math.asinh(4 / scale))


def _columns(ports: int, room: int, cv: float, n: int, loads: Floats, settings: Floats) -> Floats:
    """`settings` is by load and rule."""
    load, setting = np.repeat(loads, settings.shape[1]), settings.ravel()
    lane_log2 = max(9, math.ceil(math.log2(16 * ports)))
    run = Run(ports, room, max(12, lane_log2 + 2), lane_log2)
    admitted, wait, full, _ = simulate(run, load, np.full(len(load), cv), n, setting)
    if n:
        gate = admit_probability(n, load * setting * n)
        admitted = np.where(full > PARKING_BINDS, np.minimum(admitted, gate), gate)
    admitted = np.minimum(admitted, 1 / load)
    return np.log([admitted, wait + NO_WAIT]).reshape(2, len(loads), -1).swapaxes(0, 1)


def _table(ports: int, room: int, cv: float, counts: list[int], settings: list[float]) -> Table:
    log_loads = _log_loads(ports)
    grid = np.tile(settings, (len(log_loads), 1))
    logs = np.concatenate([_columns(ports, room, cv, n, np.exp(log_loads), grid) for n in counts], axis=2)
    return Table([Rule(n, setting) for n in counts for setting in settings], log_loads, logs)


@lru_cache(maxsize=32)
def gates(ports: int, room: int, cv: float, tau: float | None) -> Table:
    counts = {round(ports * share) for share in (0.25, 0.5, 0.75)} | {
        2 * ports,
        3 * ports + 3,
        4 * ports + 20,
    }
    counts |= {ports + round(steps * math.sqrt(ports) / 2) for steps in (-1, 0, 1, 2, 4, 6)}
    return _table(ports, room, cv, sorted(counts - {0}), [tau] if tau else list(_TAUS))


@lru_cache(maxsize=64)
def wait_limits(ports: int, room: int, cv: float) -> Table:
    return _table(ports, room, cv, [0], [0, *np.geomspace(0.02 / ports**0.5, 30, 35).tolist()])


@lru_cache(maxsize=256)
def pinned_gate(ports: int, room: int, cv: float, sub_processes: int, offered: float) -> Table:
    """One gate, with `offered` arrivals in a spacing. Its tau depends on the load."""
    log_loads = _log_loads(ports) - math.log(admit_probability(sub_processes, offered))
    loads = np.exp(log_loads)
    taus = offered / (sub_processes * loads[:, None])
    return Table(
        [Rule(sub_processes, 1)], log_loads, _columns(ports, room, cv, min(sub_processes, 2000), loads, taus)
    )
