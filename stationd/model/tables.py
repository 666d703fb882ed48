"""Short simulations of every candidate rule at every load: rough in level, but good enough to choose by.

A table serves one size of station and one spread of the service time. It has a row for each of 33 loads and a
column for each rule, and holds logarithms, which interpolate well. Tables are cached, so solving again for a
new cost needs no simulation.
"""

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
_MOST_NUMBERS = 400_000  # One simulation's state holds at most this many numbers.


class Table:
    def __init__(self, cv: float, rules: list[Rule], log_loads: Floats, logs: Times) -> None:
        """`logs` holds the logarithms of the three quantities that `at` returns, by load and rule."""
        self.cv, self.rules, self.log_loads, self.logs = cv, rules, log_loads, logs
        # Row 0 has each rule's sub-processes, and row 1 its setting.
        self.grid = np.array(rules, float).T[:2]
        self.slopes = np.diff(logs, axis=1)

    def at(self, load: Floats, cv: Floats) -> tuple[Times, Times, Times]:
        """Interpolates the share admitted, the wait and the load that passes the gate, by load and rule."""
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
    """Returns the waiting places to simulate. No good rule uses more, so large sites share a table."""
    return min(places - ports, 48 + 3 * ports)


def _column(values: Floats) -> Times:
    return values.astype(np.float32)[:, None]


@lru_cache(maxsize=256)
def nearest_spread(cv: float) -> float:
    return min(_SPREADS, key=lambda node: abs(node - cv))


def _log_loads(ports: int) -> Floats:
    """Returns the logarithms of loads from 1/55 to 55, closest around 1, where waits change fastest."""
    scale = 0.2 / ports**0.35
    reach = math.asinh(4 / scale)
    return np.array([scale * math.sinh(x) for x in np.linspace(-reach, reach, len(_ROWS))])


def _simulate_columns(ports: int, room: int, cv: float, n: int, loads: Floats, settings: Floats) -> Times:
    """Returns `Table.logs` for the gates with `n` sub-processes, or for wait limits if `n` is 0.

    `settings` has a row for each load and a column for each rule.
    """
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
    """Builds a table with a rule for each pair of a number of sub-processes and a setting."""
    log_loads = _log_loads(ports)
    grid = np.tile(settings, (len(log_loads), 1))
    logs = np.concatenate(
        [_simulate_columns(ports, room, cv, n, np.exp(log_loads), grid) for n in counts], axis=2
    )
    rules = [Rule(n, float(setting)) for n in counts for setting in settings]
    return Table(cv, rules, log_loads, logs)


@lru_cache(maxsize=32)
def gates(ports: int, room: int, cv: float, tau: float | None) -> Table:
    """Returns the table of candidate gates, all with this tau if one is given."""
    counts = {1, 2 * ports, 3 * ports + 3, 4 * ports + 20}
    counts |= {round(ports * share) for share in (0.25, 0.5, 0.75)}
    counts |= {ports + round(steps * math.sqrt(ports) / 2) for steps in (-1, 0, 1, 2, 4, 6)}
    return _table(ports, room, cv, sorted(counts - {0}), [tau] if tau else list(_TAUS))


@lru_cache(maxsize=64)
def wait_limits(ports: int, room: int, cv: float) -> Table:
    """Returns the table of candidate wait limits, from 0 to 40 service times."""
    return _table(ports, room, cv, [0], [0, *np.geomspace(0.02 / ports**0.5, 40, 35).tolist()])


@lru_cache(maxsize=256)
def pinned_gate(ports: int, room: int, cv: float, sub_processes: int, offered: float) -> Table:
    """Returns the table of one gate with `offered` arrivals in a spacing. Its tau varies with the load."""
    log_loads = _log_loads(ports) - math.log(admit_probability(sub_processes, offered))
    loads = np.exp(log_loads)
    taus = offered / (sub_processes * loads[:, None])
    logs = _simulate_columns(ports, room, cv, min(sub_processes, LONGEST_GATE), loads, taus)
    return Table(cv, [Rule(sub_processes, 1)], log_loads, logs)
