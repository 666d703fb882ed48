"""What one admission rule will do: the share admitted and the mean wait.

Long simulations are made at the nodes of a small cell around the question, and kept. Any later question in
that cell is an interpolation. Cells lie on a fixed lattice, so no answer depends on what was asked before.

A cell has up to three axes: the logarithm of the load, the share of the service time that is charging, and
the logarithm of the rule's setting. Each axis has three nodes. A gate's tau is its spacing over sub_processes
* service time / ports, so at tau 1 it passes at most what the ports can serve.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from stationd.model.erlang import Floats, admit_probability
from stationd.model.simulation import Run, simulate, simulate_greedy
from stationd.model.spread import NO_SPREAD, Shape, cv_after_cut

PARKING_BINDS = 1e-3  # A full car park is ignored if it refuses at most this share of the arrivals.
NO_WAIT = 1e-3  # This many service times are added to each wait, so that it has a logarithm.
LONGEST_GATE = 2000  # A gate with more sub-processes is simulated with this many, at the same tau.

Nodes = tuple[float, ...]


class Rule(NamedTuple):
    """A gate, whose `setting` is tau; or without sub-processes a wait limit, in mean service times."""

    sub_processes: int
    setting: float
    varies: bool = False  # If set, the setting may be any number, so it is interpolated too.
    greedy: bool = False  # If set, the wait limit is in proportion to the car's own request.

    def passes(self, load: float) -> float:
        """The share that the gate alone lets through."""
        n = self.sub_processes
        return admit_probability(n, load * self.setting * n) if n else 1.0


ADMIT_ALL = Rule(0, 1e6)


class Traffic(NamedTuple):
    load: float  # The load is the work that arrives, over what the ports can do.
    cv: float  # This is the service time's standard deviation over its mean.
    shape: Shape  # This is the distribution of the requested energy.


class Prediction(NamedTuple):
    admitted: float
    wait: float  # The wait is counted in mean service times.
    size: float = 1  # This is the admitted cars' mean request over that of all cars.


def idle_load(ports: int) -> float:
    """Below this load a large station finds all its ports busy for under one arrival in 100,000."""
    return 1 - 4.5 / math.sqrt(ports)


def _simulated_room(ports: int, places: int) -> int:
    """Caps the waiting places. Only overload fills more, and `predict` adds their wait afterwards."""
    return min(places - ports, 256 + 2 * ports)


def _measure(ports: int, room: int, rule: Rule, shape: Shape, points: Floats, cars_log2: int) -> Floats:
    """Simulates each (load, charging share, setting), in longer lanes if the queue is slow to settle.

    The result's rows are log(admitted), log(wait), full and size, as in `simulation.Outcome`.
    """
    load, charging, setting = points.T
    n = min(rule.sub_processes, LONGEST_GATE)
    passes = admit_probability(n, load * setting * n) if n else 1
    lane_log2 = max(9, math.ceil(math.log2(24 * ports + 4 * n)))
    while True:
        run = Run(ports, room, shape, cars_log2, lane_log2)
        admitted, wait, full, size = (
            simulate_greedy(run, load, charging, setting)
            if rule.greedy
            else simulate(run, load, charging, n, setting)
        )
        # Idle ports and refusals pull the queue back. It forgets its start in about (length / pull) cars.
        pull = np.maximum(2 - admitted * (load + 1 / passes), 1e-3)
        needed_log2 = min(math.ceil(math.log2(1 + 32 * np.max(wait * ports / pull))), 13)
        if needed_log2 <= lane_log2:
            return np.array([np.log(admitted), np.log(wait + NO_WAIT), full, size])
        lane_log2 = needed_log2


@lru_cache(maxsize=2048)
def _cell(ports: int, room: int, rule: Rule, shape: Shape, axes: tuple[Nodes, ...]) -> tuple[Floats, bool]:
    """The outcomes at a cell's nodes, and whether the waits bend little enough to be interpolated."""
    points = np.array([(math.exp(x), 1 + y, rule.setting * math.exp(z)) for x, y, z in product(*axes)])
    cars_log2 = 18 + (ports > 8) + (ports > 64)
    if rule.greedy:  # Greedy has three times the nodes and slower steps, so it gets fewer cars.
        cars_log2 = 16 if ports <= 8 else 18
    outcomes = _measure(ports, room, rule, shape, points, cars_log2)
    cube = outcomes[1].reshape([len(nodes) for nodes in axes])
    bend = max(np.abs(np.diff(cube, 2, axis)).max(initial=0) for axis in range(len(axes)))
    return outcomes, bool(bend < 0.35)


def _axis(value: float, width: float, highest_cell: float = math.inf) -> tuple[Nodes, Nodes]:
    """The three nodes of the cell that holds `value`, and their weights in a parabola through them."""
    if not width:
        return (0.0,), (1.0,)
    cell = min(value // width, highest_cell)
    x = value / width - cell
    nodes = (cell * width, (cell + 0.5) * width, (cell + 1) * width)
    return nodes, ((1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1))


def _charging(cv: float, shape: Shape) -> float:
    """The share of the service time that must follow `shape`, for the whole to have this cv."""
    return min(cv / max(cv_after_cut(shape), NO_SPREAD), 1.2)


def _interpolate(ports: int, room: int, rule: Rule, traffic: Traffic) -> Floats:
    """Returns the four values of `_measure` from the cell around this traffic.

    The cell is halved, up to three times, while its waits bend too much to be interpolated.
    """
    shape = traffic.shape.rounded()
    log_setting = math.log(rule.setting) if rule.varies else 0
    key = rule._replace(setting=1.0) if rule.varies else rule
    width = 0.4 / ports**0.25
    for zoom in (1, 0.5, 0.25, 0.125):
        axes, weights = zip(
            _axis(math.log(traffic.load), zoom * width),
            _axis(_charging(traffic.cv, shape) - 1, zoom / 2 if shape.cv else 0, highest_cell=-1),
            _axis(log_setting, zoom * (1 if rule.greedy else width) if rule.varies else 0),
            strict=True,
        )
        outcomes, smooth = _cell(ports, room, key, shape, axes)
        if smooth:
            break
    values: Floats = outcomes @ [a * b * c for a, b, c in product(*weights)]
    return values


@lru_cache(maxsize=256)
def _at_point(ports: int, room: int, rule: Rule, traffic: Traffic) -> Floats:
    """Returns the four values of `_measure` from one long simulation of exactly this traffic."""
    point = (traffic.load, min(_charging(traffic.cv, traffic.shape), 1), rule.setting)
    return _measure(ports, room, rule, traffic.shape, np.array([point]), 21)[:, 0]


@lru_cache(maxsize=512)  # A new cost mostly leads to a price and a rule that were met before.
def predict(ports: int, places: int, rule: Rule, traffic: Traffic, *, direct: bool = False) -> Prediction:
    """Returns the share admitted and the mean wait under this rule and traffic.

    With `direct`, one longer simulation of exactly this point replaces the interpolation. Extreme loads and
    very large car parks are simulated at a bound, and the result is scaled from there.
    """
    passes = rule.passes(traffic.load)
    if traffic.load < 1e-9 or traffic.load * passes < idle_load(ports):
        return Prediction(passes, 0.0)
    if rule.sub_processes and passes > 1 - 1e-7:
        rule = ADMIT_ALL
    elif rule.varies:
        rule = rule._replace(setting=min(max(rule.setting, 1e-4), 1e3))
    load = min(max(traffic.load, 0.01), 1000)
    room = _simulated_room(ports, places)
    method = _at_point if direct else _interpolate
    log_admitted, log_wait, full, size = method(ports, room, rule, traffic._replace(load=load)).tolist()

    admitted = min(math.exp(log_admitted) * min(load / traffic.load, 1), passes)
    if (rule.sub_processes or rule == ADMIT_ALL) and full <= PARKING_BINDS:
        admitted = passes
    wait = math.exp(log_wait) - NO_WAIT
    wait = wait * min(traffic.load / load, 1) ** ports if wait > 1e-9 else 0.0
    if traffic.load * passes > 1 and wait * ports > room / 2:
        unseen = (places - ports - room) / ports
        wait = wait + unseen if rule.sub_processes else min(wait + unseen, max(rule.setting, wait))
    return Prediction(min(admitted, (1 - 1e-6) / traffic.load), wait, size)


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
    traffic = Traffic(arrivals_per_hour / 3600 * service_s / ports, cv, Shape(cv))
    return predict(ports, 10_000, rule, traffic, direct=True).wait * service_s
