"""Plans the cars' power for the least cost of energy and peak, within all limits.

Only the first slot of a schedule is carried out, and then the next schedule is made. So later slots are
coarser, and only the first respects each car's least power.
"""

import math
from collections.abc import Sequence

import numpy as np

from stationd.model.erlang import Floats
from stationd.scheduling.hindsight import past_curve
from stationd.scheduling.problem import HOUR_S, CarPlan, Problem, Run, Schedule, Stay
from stationd.scheduling.program import SHORTEST_SLOT_S, Program, binding_limits

QUARTER_S = 900
# Until each time from now, slots are this long.
SLOTS_S = ((HOUR_S / 2, QUARTER_S), (24 * HOUR_S, HOUR_S), (48 * HOUR_S, 3 * HOUR_S), (math.inf, 12 * HOUR_S))
EXACT_S = 3 * HOUR_S  # For this long, each change of the cost or of a limit begins a slot.
EXACT_DEADLINES = 8  # The first few deadlines begin slots too, if cars compete for power.
LITTLE_KWH = 0.2  # No car is switched for so little energy that was never promised.
NOTHING_KW = 0.01


def plan(problem: Problem) -> Schedule:
    """The cheapest schedule for the problem. It holds until the end of its first slot."""
    curve = past_curve(problem.past) if problem.past else None
    binding = binding_limits(problem)
    edges_s = _edges_s(problem, is_tight=bool(binding))
    if not problem.stays:
        return Schedule(problem.now_s, float(edges_s[1]), {}, curve)
    program = Program(problem, edges_s, binding)
    program.solve()
    _respect_least_power(program, problem.stays)
    return Schedule(problem.now_s, float(edges_s[1]), _car_plans(program, problem.stays, edges_s), curve)


def _edges_s(problem: Problem, *, is_tight: bool) -> Floats:
    """The times at which the slots begin and end. `is_tight` says that some limit could be reached."""
    now_s = problem.now_s
    end_s = max([now_s + QUARTER_S, *(stay.ready_s for stay in problem.stays)])
    found_s = [now_s]
    while found_s[-1] < end_s + SHORTEST_SLOT_S:
        length_s = next(length_s for until_s, length_s in SLOTS_S if found_s[-1] - now_s < until_s)
        found_s.append((found_s[-1] // length_s + 1) * length_s)
    changes = (at_s for steps in (problem.costs_per_kwh, *problem.limits_kw.values()) for at_s, _ in steps)
    found_s += [at_s for at_s in changes if at_s < min(now_s + EXACT_S, end_s)]
    if is_tight:
        found_s += sorted({stay.ready_s for stay in problem.stays if stay.promised_kwh})[:EXACT_DEADLINES]
    edges_s = [now_s]
    for at_s in sorted(found_s):
        if at_s >= edges_s[-1] + SHORTEST_SLOT_S:
            edges_s.append(at_s)
    return np.array(edges_s)


def _respect_least_power(program: Program, stays: Sequence[Stay]) -> None:
    """Solves again so that each car is either off, or at its least power or more, in the first slot.

    A linear program cannot say that, so a few sets of cars to switch on are tried. The first spares the cars'
    switches and the peak. The others are tried only if it costs a car energy.
    """
    grants_kw = program.grants_kw[:, 0].tolist()
    broken_kw, unmet_kwh = program.broken_kw, program.unmet_kwh.sum()
    here = {index: stays[index] for index in np.flatnonzero(program.hours[:, 0]).tolist()}
    drawing = {index for index in here if grants_kw[index] > NOTHING_KW}
    partial = {index for index in drawing if grants_kw[index] < stays[index].least_kw - NOTHING_KW}
    locked = {index for index, stay in here.items() if not stay.may_switch}
    if not partial and all(stays[index].is_on == (index in drawing) for index in locked):
        return
    preferred = {index for index in locked if stays[index].is_on} | (drawing - partial - locked)
    left_kw = sum(grants_kw[index] for index in partial - preferred)
    for index in sorted(partial - locked, key=lambda each: (not stays[each].is_on, stays[each].spare_s)):
        is_last = not (program.grants_kw[index, 1:] > NOTHING_KW).any()
        if is_last or left_kw >= stays[index].least_kw / 2 or stays[index].spare_s < QUARTER_S:
            preferred.add(index)
            left_kw -= stays[index].least_kw
    unpromised = {index for index in partial if not stays[index].promised_kwh}
    tried: dict[frozenset[int], tuple[float, float]] = {}
    for chosen in dict.fromkeys(
        map(frozenset, (preferred, drawing, drawing - unpromised, drawing - partial))
    ):
        _solve_with(program, stays, chosen)
        if (
            program.broken_kw <= broken_kw + NOTHING_KW / 10
            and program.unmet_kwh.sum() <= unmet_kwh + LITTLE_KWH
        ):
            return
        tried[chosen] = round(program.broken_kw, 2), program.cost
    _solve_with(program, stays, min(tried, key=tried.__getitem__))


def _solve_with(program: Program, stays: Sequence[Stay], chosen: frozenset[int]) -> None:
    """Solves with those of the chosen cars that fit switched on in the first slot, and all others off."""
    is_on = _fitting(stays, chosen, program.room_kw)
    least_kw, most_kw = np.array([(stay.least_kw, stay.most_kw) for stay in stays]).T
    program.bound_first_slot(is_on * least_kw, is_on * most_kw)
    program.solve()


def _fitting(stays: Sequence[Stay], chosen: frozenset[int], room_kw: dict[str, float]) -> Floats:
    """Gives 1 for each of the chosen cars whose least power fits. The most pressed promise goes first."""
    is_on, left_kw = np.zeros(len(stays)), room_kw.copy()
    for index in sorted(chosen, key=lambda each: (_pressure(stays[each]), each)):
        needs_kw = {name: part * stays[index].least_kw for name, part in stays[index].load if name in left_kw}
        if all(need_kw <= left_kw[name] + 1e-9 for name, need_kw in needs_kw.items()):
            is_on[index] = 1
            left_kw |= {name: left_kw[name] - need_kw for name, need_kw in needs_kw.items()}
    return is_on


def _pressure(stay: Stay) -> tuple[bool, float]:
    """A key that sorts first the car which must start soonest to keep its promise."""
    if not stay.promised_kwh:
        return True, stay.spare_s
    # A nearer deadline also goes first, since it leaves less time to make up for a pause.
    return False, 2 * stay.ready_s - HOUR_S * stay.promised_kwh / (stay.most_kw * stay.uptake)


def _car_plans(program: Program, stays: Sequence[Stay], edges_s: Floats) -> dict[str, CarPlan]:
    plans, costs, edges = {}, program.costs_per_kwh.tolist(), edges_s.tolist()
    rows = [each.tolist() for each in (program.grants_kw, program.energies_kwh, program.broken_kwh)]
    for stay, grants_kw, energies_kwh, broken_kwh in zip(stays, *rows, strict=True):
        if stay.id is not None:
            slots = [slot for slot, grant_kw in enumerate(grants_kw) if grant_kw > NOTHING_KW]
            plans[stay.id] = CarPlan(
                round(grants_kw[0], 3) if grants_kw[0] > NOTHING_KW else 0.0,
                _runs(stay, [(edges[slot], edges[slot + 1], energies_kwh[slot]) for slot in slots]),
                round(max((costs[slot] for slot in slots), default=0.0), 6),
                round(broken_kwh, 3),
            )
    return plans


def _runs(stay: Stay, slots: list[tuple[float, float, float]]) -> tuple[Run, ...]:
    """Joins slots that follow each other into runs. Each slot is a start, an end and its kWh."""
    joined: list[tuple[float, float, float]] = []
    for from_s, to_s, energy_kwh in slots:
        if joined and joined[-1][1] == from_s:
            joined[-1] = joined[-1][0], to_s, joined[-1][2] + energy_kwh
        else:
            joined.append((max(from_s, stay.from_s), to_s, energy_kwh))
    spans = ((from_s, min(to_s, stay.ready_s), kwh) for from_s, to_s, kwh in joined)
    return tuple(Run(round(a), round(b), round(HOUR_S * kwh / (b - a), 2)) for a, b, kwh in spans)
