"""The steady state of the queue, simulated for many candidate rules at once.

Time is counted in mean service times, so a result holds for any price, power and arrival rate with the same
load. Each candidate runs as several lanes side by side, and one NumPy call advances every lane by one car.

Arrivals have no memory, so refused cars need no simulating. The next admitted car comes an exponential time
after the first moment at which it would be let in, and that moment is the latest of: the last admission,
the n-th last admission plus the spacing, a parking place coming free, and the wait falling to its limit.

The draws are one whole period of a small Lehmer generator, cut into lanes. A whole period holds each value
once and has no chance correlations, so it errs less than as many independent draws. All candidates get the
same draws, which makes the differences between them more exact than their levels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationd.model.erlang import Floats, admit_probability
from stationd.model.spread import SLICES, Shape, slices

Times = NDArray[np.float32]

# A prime near 2**key, a primitive root of it, and the factor that turns an arrival's draw into its request's.
# Some factors tie the two draws together, so each was picked from many for agreeing with known results.
GENERATORS = {
    12: (4093, 3333, 1463),
    13: (8191, 884, 4918),
    14: (16381, 572, 10685),
    15: (32749, 219, 669),
    16: (65521, 17364, 53018),
    18: (262139, 191149, 19696),
    19: (524287, 283741, 351133),
    20: (1048573, 380985, 636279),
    21: (2097143, 360889, 2086289),
}
_BLOCK = 32  # The clock is reset after this many cars, which keeps float32 exact enough.


class Run(NamedTuple):
    """The station to simulate, and the size of the simulation: 2**cars_log2 cars for each candidate."""

    ports: int
    room: int  # This counts the places to wait in.
    shape: Shape
    cars_log2: int
    lane_log2: int  # A lane has 2**lane_log2 cars, after an uncounted warm-up of a quarter as many.

    @property
    def lanes(self) -> int:
        return 1 << (self.cars_log2 - self.lane_log2)


class Outcome(NamedTuple):
    """What a simulation found. Each array has one entry for each candidate."""

    admitted: Floats  # This share of the arrivals is admitted.
    wait: Floats  # The admitted cars wait this many mean service times.
    full: Floats  # This share of the arrivals is refused only for want of a parking place.
    size: Floats  # This is the admitted cars' mean request over that of all cars.


def _draws(run: Run, load: Floats, charging: Floats) -> Iterator[tuple[bool, Times, Times, Times]]:
    """Yields blocks of cars as (is past the warm-up, gaps between arrivals, service times, requests).

    Each array has a row for each car and a column for each lane. Requests have a mean of 1.
    """
    prime, root, apart = GENERATORS[run.cars_log2]
    length = 2**run.lane_log2
    warm_up = length // 4
    firsts = np.array([pow(root, car - warm_up, prime) for car in range(0, prime, length)])
    powers = np.array([pow(root, car, prime) for car in range(_BLOCK)])[:, None]
    exponential, requests = (slices(shape).astype(np.float32) for shape in (Shape(1), run.shape))
    mean_gap = np.repeat(1 / (load * run.ports), run.lanes).astype(np.float32)
    share = np.repeat(charging, run.lanes).astype(np.float32)
    for car in range(-warm_up, length, _BLOCK):
        states = powers * firsts % prime
        gaps = np.tile(exponential[states * SLICES // prime], len(load))
        gaps *= mean_gap
        sizes = np.tile(requests[states * apart % prime * SLICES // prime], len(load))
        services = sizes * share
        services += 1 - share
        yield car >= 0, gaps, services, sizes
        firsts = firsts * pow(root, _BLOCK, prime) % prime


class _Ports:
    """When each port comes free, soonest first, for every lane.

    One block of cars can reach only that many ports, so the others are sorted in once a block.
    """

    def __init__(self, ports: int, lanes: int) -> None:
        self._free = np.zeros((ports, lanes), np.float32)
        self.soonest: Times = self._free[0]
        near = self._free[:_BLOCK]
        self._head, self._tail, self._last = near[:-1], near[1:], near[-1]
        self._later = np.empty_like(self._tail)

    def hold_soonest(self, until: Times) -> None:
        """Occupies the port that comes free first until `until`, and keeps the ports sorted."""
        # These three calls insert into a sorted list without a branch.
        np.minimum(self._tail, until, out=self._later)
        np.maximum(self._last, until, out=self._last)
        np.maximum(self._head, self._later, out=self._head)

    def end_block(self, now: Times) -> None:
        """Moves the clock's zero to `now`, and sorts in the ports that the block could not reach."""
        self._free -= now
        if len(self._free) > _BLOCK:
            self._free.sort(axis=0)


def _settled_gate(sub_processes: int, spacing: Floats, rate: Floats, lanes: int) -> Times:
    """Returns when each sub-process reopens, as in the steady state.

    A simulation must start from there, since a busy gate forgets its starting state very slowly.
    """
    span = sub_processes / (rate * admit_probability(sub_processes, rate * spacing))
    # These numbers are scattered evenly enough, and numpy.random would cost the daemon megabytes.
    ages = (np.arange(sub_processes * lanes) ** 2 * np.euler_gamma % 1).astype(np.float32)
    ages = np.sort(ages.reshape(sub_processes, 1, lanes), axis=0)[::-1]
    ages = ages - ages[-1]
    reopens: Times = spacing.astype(np.float32)[:, None] - ages * span.astype(np.float32)[:, None]
    return reopens.reshape(sub_processes, -1)


def simulate(run: Run, load: Floats, charging: Floats, sub_processes: int, setting: Floats) -> Outcome:
    """Simulates one gate or wait limit for each entry of `load`, `charging` and `setting`.

    `charging` is the share of the mean service time that varies with the request. `setting` is the gate's tau
    or, with no sub-processes, the wait limit. Cars arrive at a steady rate, so the share admitted is the
    share of the time in which a car would have been let in.
    """
    lanes = run.lanes
    width = len(load) * lanes
    ports = _Ports(run.ports, width)
    if sub_processes:
        setting = setting * sub_processes / run.ports
    reopens = _settled_gate(sub_processes, setting, load * run.ports, lanes) if sub_processes else None
    delay = np.repeat(setting, lanes).astype(np.float32)
    # `starts` is a ring of the latest cars' starts. A parking place comes free when the oldest has started.
    starts = np.zeros((run.room, width), np.float32)
    totals = np.zeros((4, width))
    car = 0
    for counts, gaps, services, _ in _draws(run, load, charging):
        now, waited, full_time = np.zeros((3, width), np.float32)
        for gap, service in zip(gaps, services, strict=True):
            gate = ports.soonest - delay if reopens is None else reopens[car % sub_processes]
            place = starts[car % run.room] if run.room else ports.soonest
            ready = np.maximum(now, gate)
            now = np.maximum(ready, place)
            full_time += now - ready
            now += gap
            np.add(now, delay, out=gate)
            start = np.maximum(now, ports.soonest, out=place)
            waited += start - now
            ports.hold_soonest(start + service)
            car += 1
        ports.end_block(now)
        starts -= now
        if reopens is not None:
            reopens -= now
        if counts:
            totals += (now, gaps.sum(axis=0), waited, full_time)
    elapsed, open_time, wait, full = totals.reshape(4, -1, lanes).sum(axis=2)
    return Outcome(open_time / elapsed, wait / 2**run.cars_log2, full / elapsed, np.ones(len(load)))


def simulate_greedy(run: Run, load: Floats, charging: Floats, worth: Floats) -> Outcome:
    """Simulates the greedy policy, which admits a car whose wait is at most `worth` times its size.

    Admission depends on the car's own request, so refused cars must be simulated too.
    """
    lanes = run.lanes
    width = len(load) * lanes
    ports = _Ports(run.ports, width)
    patience = np.repeat(worth, lanes).astype(np.float32)
    starts = np.zeros(max(run.room, 1) * width, np.float32)
    oldest = np.arange(width)
    totals = np.zeros((3, width))
    for counts, gaps, services, sizes in _draws(run, load, charging):
        now, admitted, waited, sold = np.zeros((4, width), np.float32)
        for gap, service, size in zip(gaps, services, sizes, strict=True):
            now += gap
            start = np.maximum(now, ports.soonest)
            place = starts.take(oldest) if run.room else start
            wait = start - now
            enters = (wait <= patience * size) & (place <= now)
            starts[oldest] = place + enters * (start - place)
            oldest += enters * width
            oldest -= (oldest >= len(starts)) * len(starts)
            admitted += enters
            waited += wait * enters
            sold += size * enters
            ports.hold_soonest(start + enters * service)
        ports.end_block(now)
        starts.reshape(-1, width)[:] -= now
        if counts:
            totals += (admitted, waited, sold)
    cars, waits, energy = totals.reshape(3, -1, lanes).sum(axis=2)
    cars = np.maximum(cars, 1)
    return Outcome(cars / 2**run.cars_log2, waits / cars, np.zeros(len(load)), energy / cars)
