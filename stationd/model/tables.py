"""Short simulations of every candidate rule at every load: rough in level, but good enough to choose by."""

import math
from functools import lru_cache

import numpy as np

from stationd.model.erlang import Floats, admit_probability
from stationd.model.simulation import Run, Times, simulate
from stationd.model.spread import Shape
from stationd.model.waits import LONGEST_GATE, NO_WAIT, PARKING_BINDS, Rule, idle_load

_TAUS = (
    0.1, 0.4, 0.55, 0.65, 0.72, 0.78, 0.83, 0.87, 0.9, 0.925, 0.95, 0.975,
    1, 1.03, 1.07, 1.12, 1.19, 1.28, 1.4, 1.55, 1.75, 2, 2.4, 3, 4, 7,
)  # fmt: skip
_SPREADS = (0, 0.08, 0.17, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.7, 2.2, 3)
_ROWS = np.arange(33.0)
_MOST_NUMBERS = 400_000  # in one simulation's state


class Table:
    def __init__(self, cv: float, rules: list[Rule], log_loads: Floats, logs: Times) -> None:
        """`logs` is by quantity, load and rule."""
        self.cv, self.rules, self.log_loads, self.logs = cv, rules, log_loads, logs
        self.grid = np.array(rules, float).T[:2]  # a row of sub-processes, and one of settings
        self.slopes = np.diff(logs, axis=1)

    def at(self, load: Floats, cv: Floats) -> tuple[Times, Times, Times]:
        """By case and rule: the share admitted, the wait, and the load that the gate lets through."""
        log_load = np.log(load)
        position = np.interp(log_load, self.log_loads, _ROWS)
        row = np.minimum(position.astype(int), len(_ROWS) - 2)
        logs = self.slopes.take(row, axis=1)
        logs *= _column(position - row)
        logs += self.logs.take(row, axis=1)
        admitted, wait, gated_load = np.exp(logs, out=logs)
        beyond = np.exp(np.minimum(self.log_loads[-1] - log_load, 0))
        # Waits grow with the variance of service plus that of gated arrivals, which is roughly 0.3.
        spread = (cv**2 + 0.3) / (self.cv**2 + 0.3)
        wait = np.maximum(wait - NO_WAIT * 1.00001, 0)
        return admitted * _column(beyond), wait * _column(spread), gated_load


def relevant_room(ports: int, places: int) -> int:
    """No good rule lets the queue grow beyond this, so larger car parks share a table."""
    return min(places - ports, 48 + 3 * ports)


def _column(values: Floats) -> Times:
    return values.astype(np.float32)[:, None]


def nearest_spread(cv: float) -> float:
    return min(_SPREADS, key=lambda node: abs(node - cv))


def _log_loads(ports: int) -> Floats:
    """From 1/55 to 55, and closest around 1, where waits change fastest."""
    scale = 0.2 / ports**0.35
    reach = math.asinh(4 / scale)
    return np.array([scale * math.sinh(x) for x in np.linspace(-reach, reach, len(_ROWS))])


def _columns(ports: int, room: int, cv: float, n: int, loads: Floats, settings: Floats) -> Times:
    """`settings` is by load and rule."""
    load, setting = np.repeat(loads, settings.shape[1]), settings.ravel()
    passes = admit_probability(n, load * setting * n) if n else np.ones(len(load))
    # Two kinds of case need no simulation: ports to spare at all times, and a long queue that is always full.
    idle = load * passes < idle_load(ports)
    swamped = (load * passes > 1.15) & (n > 0 and room >= max(3 * ports, 24))
    admitted, wait = passes.copy(), swamped * room / ports

    lane_log2 = max(10, math.ceil(math.log2(16 * ports)))
    run = Run(ports, room, Shape(cv), lane_log2 + (2 if n else 3), lane_log2)
    cases = np.flatnonzero(~idle & ~swamped)
    batch = _MOST_NUMBERS // (run.lanes * (ports + room + n + 160))
    for first in range(0, len(cases), batch):
        part = cases[first : first + batch]
        outcome = simulate(run, load[part], np.ones(len(part)), n, setting[part])
        exact = (outcome.full <= PARKING_BINDS) & (n > 0)
        admitted[part] = np.where(exact, passes[part], np.minimum(outcome.admitted, passes[part]))
        wait[part] = outcome.wait
    logs = np.log([np.minimum(admitted, 1 / load), wait + NO_WAIT, load * passes]).astype(np.float32)
    return logs.reshape(3, len(loads), -1)


def _table(ports: int, room: int, cv: float, counts: list[int], settings: list[float]) -> Table:
    log_loads = _log_loads(ports)
    grid = np.tile(settings, (len(log_loads), 1))
    logs = np.concatenate([_columns(ports, room, cv, n, np.exp(log_loads), grid) for n in counts], axis=2)
    rules = [Rule(n, float(setting)) for n in counts for setting in settings]
    return Table(cv, rules, log_loads, logs)


@lru_cache(maxsize=32)
def gates(ports: int, room: int, cv: float, tau: float | None) -> Table:
    counts = {1, 2 * ports, 3 * ports + 3, 4 * ports + 20}
    counts |= {round(ports * share) for share in (0.25, 0.5, 0.75)}
    counts |= {ports + round(steps * math.sqrt(ports) / 2) for steps in (-1, 0, 1, 2, 4, 6)}
    return _table(ports, room, cv, sorted(counts - {0}), [tau] if tau else list(_TAUS))


@lru_cache(maxsize=64)
def wait_limits(ports: int, room: int, cv: float) -> Table:
    return _table(ports, room, cv, [0], [0, *np.geomspace(0.02 / ports**0.5, 40, 35).tolist()])


@lru_cache(maxsize=256)
def pinned_gate(ports: int, room: int, cv: float, sub_processes: int, offered: float) -> Table:
    """One gate, with `offered` arrivals in a spacing. Its tau depends on the load."""
    log_loads = _log_loads(ports) - math.log(admit_probability(sub_processes, offered))
    loads = np.exp(log_loads)
    taus = offered / (sub_processes * loads[:, None])
    logs = _columns(ports, room, cv, min(sub_processes, LONGEST_GATE), loads, taus)
    return Table(cv, [Rule(sub_processes, 1)], log_loads, logs)
