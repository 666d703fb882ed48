"""What one admission rule will do: the share admitted and the mean wait, to about one percent.

Long simulations are made at the nodes of a small cell around the question, and kept. Any later question in
that cell is an interpolation. Cells lie on a fixed lattice, so no answer depends on what was asked before.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from stationd.model.erlang import Floats, admit_probability
from stationd.model.simulation import Outcome, Run, simulate, simulate_greedy
from stationd.model.spread import NO_SPREAD

PARKING_BINDS = 1e-3  # the share of arrivals from which a full car park is counted
NO_WAIT = 1e-3  # added to waits, in service times, so that they have a logarithm
NO_LIMIT = 1e6
_LONGEST_GATE = 2000


class Rule(NamedTuple):
    """A gate, whose `setting` is tau; or without sub-processes a wait limit, in mean service times."""

    sub_processes: int
    setting: float
    varies: bool = False  # the setting is not from a short list, so it is interpolated too
    greedy_changeover: float | None = None  # the limit grows with the request; changeover's share of service


class Prediction(NamedTuple):
    admitted: float
    wait: float  # in mean service times
    size: float = 1  # mean request of the admitted over that of all


def simulated_room(ports: int, places: int) -> int:
    """A longer queue than this is met only in overload, where each further place just adds to the wait."""
    return min(places - ports, 256 + 2 * ports)


def _measure(ports: int, room: int, rule: Rule, points: Floats, cars_log2: int) -> Outcome:
    """Simulates rows of (load, cv, setting), in longer lanes if the queue proves slow to settle."""
    load, cv, setting = points.T
    gate = min(rule.sub_processes, _LONGEST_GATE)
    lane_log2 = max(9, math.ceil(math.log2(24 * ports + 4 * gate)))
    while True:
        run = Run(ports, room, cars_log2, lane_log2)
        if rule.greedy_changeover is None:
            outcome = simulate(run, load, cv, gate, setting)
        else:
            outcome = simulate_greedy(run, load, cv, setting, rule.greedy_changeover)
        queue = float(np.max(outcome.wait * ports / (1 + cv)))
        needed_log2 = min(math.ceil(math.log2(1 + 64 * queue**2)), 13)
        if needed_log2 <= lane_log2:
            return outcome
        lane_log2 = needed_log2


@lru_cache(maxsize=4096)
def _cell(ports: int, room: int, rule: Rule, axes: tuple[tuple[float, ...], ...]) -> tuple[Floats, bool]:
    """The outcomes at a cell's nodes, and whether they bend little enough to be interpolated."""
    points = np.array([(math.exp(x), cv, rule.setting * math.exp(y)) for x, cv, y in product(*axes)])
    cars_log2 = 16 if rule.greedy_changeover is not None else 18 if ports <= 8 else 19
    outcome = _measure(ports, room, rule, points, cars_log2)
    log_wait = np.log(outcome.wait + NO_WAIT)
    cube = log_wait.reshape([len(nodes) for nodes in axes])
    bend = max(np.abs(np.diff(cube, 2, axis)).max(initial=0) for axis in range(3))
    return np.array([np.log(outcome.admitted), log_wait, outcome.full, outcome.size]), bool(bend < 0.35)


def _axis(value: float, width: float | None) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The three nodes of the cell that holds `value`, and their weights in a parabola through them."""
    if width is None:
        return (0.0,), (1.0,)
    cell, x = divmod(value / width, 1)
    nodes = (cell * width, (cell + 0.5) * width, (cell + 1) * width)
    return nodes, ((1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1))


def _interpolate(ports: int, room: int, rule: Rule, load: float, cv: float) -> list[float]:
    log_setting = math.log(rule.setting) if rule.varies else 0
    key = rule._replace(setting=1.0) if rule.varies else rule
    width = 0.3 / ports**0.25
    for shrink in (1, 2, 4, 8):
        axes, weights = zip(
            _axis(math.log(load), width / shrink),
            _axis(cv, 0.25 / shrink if cv >= NO_SPREAD else None),
            _axis(log_setting, width / shrink * (1 if rule.sub_processes else 4) if rule.varies else None),
            strict=True,
        )
        outcomes, smooth = _cell(ports, room, key, axes)
        if smooth:
            break
    values: list[float] = (outcomes @ [a * b * c for a, b, c in product(*weights)]).tolist()
    return values


@lru_cache(maxsize=256)
def _at_point(ports: int, room: int, rule: Rule, load: float, cv: float) -> list[float]:
    outcome = _measure(ports, room, rule, np.array([(load, cv, rule.setting)]), 21)
    admitted, wait, full, size = (float(values[0]) for values in outcome)
    return [math.log(admitted), math.log(wait + NO_WAIT), full, size]


def predict(
    ports: int, places: int, rule: Rule, load: float, cv: float, *, direct: bool = False
) -> Prediction:
    """`load` is the work that arrives over what the ports can do; `cv` is the spread of service times.

    `direct` spends one longer simulation on just this point, which no nearby question can use.
    """
    gate = admit_probability(rule.sub_processes, load * rule.setting * rule.sub_processes) if rule[0] else 1.0
    if load < 1e-9:
        return Prediction(gate, 0.0)
    near = min(max(load, 0.01), 1000)
    if rule.sub_processes and admit_probability(rule[0], near * rule.setting * rule[0]) > 1 - 1e-7:
        rule = Rule(0, NO_LIMIT)
    elif rule.varies:
        rule = rule._replace(setting=min(max(rule.setting, 1e-4), 1e3))
    room = simulated_room(ports, places)
    log_admitted, log_wait, full, size = (_at_point if direct else _interpolate)(ports, room, rule, near, cv)
    admitted = min(math.exp(log_admitted) * min(near / load, 1), gate)
    wait = math.exp(log_wait) - NO_WAIT
    wait = wait * min(load / near, 1) ** ports if wait > 1e-9 else 0.0
    if rule.sub_processes or rule.setting == NO_LIMIT:
        admitted = admitted if full > PARKING_BINDS else gate
    if load * gate > 1 and wait * ports > room / 2:
        unseen = (places - ports - room) / ports
        wait = wait + unseen if rule.sub_processes else min(wait + unseen, max(rule.setting, wait))
    return Prediction(min(admitted, (1 - 1e-6) / load), wait, size)


def mean_wait_s(
    ports: int,
    sub_processes: int,
    spacing_s: float,
    arrivals_per_hour: float,
    service_s: float,
    cv: float = 0,
) -> float:
    """The mean wait behind a gate, with Gamma service times and 10,000 parking places."""
    rule = Rule(sub_processes, spacing_s * ports / (sub_processes * service_s))
    load = arrivals_per_hour / 3600 * service_s / ports
    return predict(ports, 10_000, rule, load, cv, direct=True).wait * service_s
