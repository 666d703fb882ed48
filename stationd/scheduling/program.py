"""The linear program: one variable for each car's grant in each slot of time.

Energy is counted as granted, which is the true energy over the car's uptake. Every demand on a car can be
missed at a penalty, so the program always has a solution.
"""

from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from stationd.model.erlang import Floats
from stationd.scheduling.capacity import SHARED
from stationd.scheduling.problem import HOUR_S, Problem, Steps, values_at

# A kWh that is missed costs these multiples of the most that any kWh could cost.
PROMISED, HURRIED, WANTED, EARLY, EXPECTED = 12, 5, 3, 1.5, 1
SHORTEST_SLOT_S = 60
SOONER_PER_HOUR = 1e-5  # This breaks ties towards sooner.
STAY_ON_PER_KWH = 5e-4  # No car is paused for less gain than this.
SPREAD_PER_KWH = 0.002  # See `_prefer_spread`.
# The simplex method is the faster, but large penalties beside tiny tie-breaks can stall it by rounding.
METHODS = ("simplex", "ipm")
LONGEST_RUN_S = 30.0

Indices = NDArray[Any]


def _pieces(steps: Steps, edges_s: Floats) -> tuple[Floats, Floats, Indices]:
    """The pieces into which the steps cut the slots: their values, their lengths, and each slot's first."""
    cuts_s = np.union1d(edges_s, np.clip([at_s for at_s, _ in steps], edges_s[0], edges_s[-1]))
    return values_at(steps, cuts_s[:-1]), np.diff(cuts_s), cuts_s.searchsorted(edges_s[:-1])


def _means(steps: Steps, edges_s: Floats) -> Floats:
    values, lengths_s, firsts = _pieces(steps, edges_s)
    return np.asarray(np.add.reduceat(values * lengths_s, firsts) / np.diff(edges_s))


def _lowest(steps: Steps, edges_s: Floats) -> Floats:
    values, _, firsts = _pieces(steps, edges_s)
    return np.asarray(np.minimum.reduceat(values, firsts))


def binding_limits(problem: Problem) -> dict[str, Floats]:
    """The limits that the cars together could pass, each with the part of every car's power that counts."""
    parts = {name: np.zeros(len(problem.stays)) for name in problem.limits_kw}
    for index, stay in enumerate(problem.stays):
        for name, part in stay.load:
            parts[name][index] = part
    most_kw = np.array([stay.most_kw for stay in problem.stays])
    lowest_kw = {name: min(kw for _, kw in steps) for name, steps in problem.limits_kw.items()}
    return {name: each for name, each in parts.items() if each @ most_kw > lowest_kw[name]}


class _Matrix:
    """Gathers columns and rows, and hands them to HiGHS."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Indices, Indices, Floats]] = []
        self._column_count = self._row_count = 0

    def columns(self, costs: Floats, most: Floats | float = np.inf) -> Indices:
        """Adds a variable from 0 to `most` for each cost, and returns their indices."""
        self._columns.append(np.array([costs, np.full(len(costs), most)]))
        self._column_count += len(costs)
        return np.arange(self._column_count - len(costs), self._column_count)

    def rows(self, count: int, least: Floats | float = -np.inf, most: Floats | float = np.inf) -> Indices:
        """Adds that many constraints with these bounds, and returns their indices."""
        self._rows.append(np.array([np.full(count, least), np.full(count, most)]))
        self._row_count += count
        return np.arange(self._row_count - count, self._row_count)

    def put(self, rows: Indices, columns: Indices, values: Floats | float = 1.0) -> None:
        """Sets the coefficient of each of those columns in the row at the same position."""
        self._entries.append((rows, columns, np.full(len(rows), values)))

    def solver(self) -> Any:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(columns, kind="stable")
        order = order[values[order] != 0]
        starts = columns[order].searchsorted(np.arange(self._column_count)).astype(np.int32)
        (costs, most), none = np.hstack(self._columns), np.zeros(0, np.int32)
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
            highs.setOptionValue(option, value)
        highs.addRows(self._row_count, *np.hstack(self._rows), 0, none, none, np.zeros(0))
        entries = len(order), starts, rows[order].astype(np.int32), values[order]
        highs.addCols(self._column_count, costs, np.zeros(self._column_count), most, *entries)
        return highs


class Program:
    def __init__(self, problem: Problem, edges_s: Floats, binding: dict[str, Floats]) -> None:
        self._problem, self._edges_s, self._matrix = problem, edges_s, _Matrix()
        self.uptake, self._most_kw = self._per_car("uptake"), self._per_car("most_kw")
        self.costs_per_kwh, self.hours = _means(problem.costs_per_kwh, edges_s), self._hours_until("ready_s")
        self._cars, self._slots = cars, slots = np.nonzero(self.hours)
        # Earlier cars get the earlier hours, or each schedule would tell the drivers another order.
        sooner_per_hour = SOONER_PER_HOUR * np.linspace(2, 1, len(problem.stays))
        tie_per_hour = np.where(self._per_car("awaits_sun"), -sooner_per_hour, sooner_per_hour)[cars]
        costs = self.costs_per_kwh[slots] + tie_per_hour * (edges_s[slots] - edges_s[0]) / HOUR_S
        span_per_kwh = 1 + 2 * abs(self.costs_per_kwh).max()
        self._kwh_a_kw = self.hours[cars, slots] * self.uptake[cars]
        costs -= STAY_ON_PER_KWH * (slots == 0) * self._per_car("is_on")[cars]
        # A car that will finish late should still finish as soon as it can, whatever the prices.
        late_h = (
            np.maximum(edges_s[slots] - np.maximum(self._per_car("finish_s"), edges_s[0])[cars], 0) / HOUR_S
        )
        costs -= 2 * span_per_kwh * np.expm1(-late_h)
        self._grants = self._matrix.columns(costs * self._kwh_a_kw, self._most_kw[cars])
        # A kWh in the shortest slot could raise the peak by the most.
        self._penalty = span_per_kwh + problem.peak_per_kw * HOUR_S / SHORTEST_SLOT_S
        self._want_energy()
        self._want_it_early()
        self._keep_limits(binding)
        if problem.peak_per_kw:
            self._pay_for_peak()
        self._highs = self._matrix.solver()

    def _per_car(self, name: str) -> Floats:
        """That field of every stay, as an array."""
        return np.array([getattr(stay, name) for stay in self._problem.stays], float)

    def _hours_until(self, end: str) -> Floats:
        """For each car and slot, the hours that the car is there before `end`, a field of Stay."""
        from_s = np.maximum(self._edges_s[:-1], self._per_car("from_s")[:, None])
        overlap_s = np.minimum(self._edges_s[1:], self._per_car(end)[:, None]) - from_s
        return np.where(overlap_s >= 1, overlap_s / HOUR_S, 0)

    def _want_energy(self) -> None:
        """Requires each car's energy, with a penalty for a shortfall and more for a broken promise."""
        matrix, stays, cars = self._matrix, self._problem.stays, self._cars
        self._wanted_kwh = wanted_kwh = self._per_car("wanted_kwh") / self.uptake
        promised_kwh = self._per_car("promised_kwh") / self.uptake
        rows = matrix.rows(len(stays), wanted_kwh, wanted_kwh)
        matrix.put(rows[cars], self._grants, self.hours[cars, self._slots])
        weights = np.array([EXPECTED if stay.id is None else WANTED for stay in stays])
        self._unmet = matrix.columns(weights * self._penalty, np.maximum(wanted_kwh - promised_kwh, 0))
        # Where promises must break, the latest one does.
        self._broken = matrix.columns(
            (PROMISED + np.linspace(1, 0, len(stays))) * self._penalty, promised_kwh
        )
        matrix.put(rows, self._unmet)
        matrix.put(rows, self._broken)
        # A car that is held at its least power may be done before its slot ends.
        matrix.put(rows, matrix.columns(np.full(len(stays), self._penalty)), -1.0)

    def _want_it_early(self) -> None:
        """Adds a penalty for the energy that a car still lacks at its `finish_s`."""
        matrix, is_early = self._matrix, self._per_car("finish_s") < self._per_car("ready_s")
        rows = np.zeros(len(is_early), int)
        rows[is_early] = matrix.rows(is_early.sum(), self._wanted_kwh[is_early])
        chosen = is_early[self._cars]
        cars, slots = self._cars[chosen], self._slots[chosen]
        matrix.put(rows[cars], self._grants[chosen], self._hours_until("finish_s")[cars, slots])
        weights = np.where(self._per_car("is_hurried")[is_early], HURRIED, EARLY)
        matrix.put(rows[is_early], matrix.columns(weights * self._penalty))

    def _keep_limits(self, binding: dict[str, Floats]) -> None:
        """Keeps the cars' summed power within each limit, in every slot."""
        matrix, cars = self._matrix, self._cars
        self.room_kw: dict[str, float] = {}  # This is each limit in the first slot.
        present, reserves = self._prefer_spread() if binding else (cars, cars)
        for name, parts in binding.items():
            limits_kw = np.maximum(_lowest(self._problem.limits_kw[name], self._edges_s), 0)
            if np.count_nonzero(parts * self._per_car("promised_kwh")) > 1:
                limits_kw[1:] *= SHARED
            rows, inside = matrix.rows(len(limits_kw), most=limits_kw), parts[cars] > 0
            matrix.put(rows[self._slots[inside]], self._grants[inside], parts[cars[inside]])
            matrix.put(np.full(len(present), rows[0]), reserves, parts[present])
            self.room_kw[name] = limits_kw[0]

    def _prefer_spread(self) -> tuple[Indices, Indices]:
        """Where it costs next to nothing, each car has, or is left room for, the steady power that it needs.

        If the daemon then dies, every charger can finish by itself. Gives the cars, and their reserves.
        """
        matrix, is_first = self._matrix, self._slots == 0
        cars = self._cars[is_first]
        steady_kw = np.minimum(self._wanted_kwh[cars] / self.hours[cars].sum(axis=1), self._most_kw[cars])
        rows, reserves = matrix.rows(len(cars), steady_kw), matrix.columns(np.zeros(len(cars)))
        matrix.put(rows, self._grants[is_first])
        matrix.put(rows, reserves)
        matrix.put(rows, matrix.columns(SPREAD_PER_KWH * self.hours[cars, 0]))
        return cars, reserves

    def _pay_for_peak(self) -> None:
        """Adds the cost of raising the month's peak above what is paid for.

        A car that is there for part of a long slot may draw its power in the same period as all others.
        """
        matrix = self._matrix
        period_h = np.minimum(np.diff(self._edges_s), self._problem.peak_period_s) / HOUR_S
        rows, uptake = matrix.rows(len(period_h), most=self._problem.paid_peak_kw), self.uptake[self._cars]
        matrix.put(
            rows[self._slots], self._grants, np.minimum(self._kwh_a_kw / period_h[self._slots], uptake)
        )
        (self._rise,) = matrix.columns(np.array([self._problem.peak_per_kw]))
        matrix.put(rows, np.full(len(rows), self._rise), -1.0)

    def price_peak(self, per_kw: float) -> None:
        self._highs.changeColCost(int(self._rise), per_kw)

    def bound_first_slot(self, least_kw: Floats, most_kw: Floats) -> None:
        is_first = self._slots == 0
        columns, cars = self._grants[is_first].astype(np.int32), self._cars[is_first]
        self._highs.changeColsBounds(len(cars), columns, least_kw[cars], most_kw[cars])

    def solve(self) -> None:
        """Sets `grants_kw` for each car and slot, and for each car what it will lack."""
        for method in METHODS:
            self._highs.setOptionValue("solver", method)
            # HiGHS counts its time over all runs.
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + LONGEST_RUN_S)
            self._highs.run()
            if (status := self._highs.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
                break
            self._highs.clearSolver()
        else:
            raise ArithmeticError(f"the schedule has no solution: {status.name}")
        values = np.array(self._highs.getSolution().col_value)
        self.grants_kw = np.zeros(self.hours.shape)
        self.grants_kw[self._cars, self._slots] = values[self._grants]
        self.cost: float = self._highs.getObjectiveValue()
        self.broken_kwh = values[self._broken] * self.uptake
        self.unmet_kwh = values[self._unmet] * self.uptake + self.broken_kwh

    @property
    def broken_kw(self) -> float:
        """The power that the promises lack. A later one weighs less, as it has time to make up for that."""
        return float(self.broken_kwh @ (1 / np.maximum(self.hours.sum(axis=1), SHORTEST_SLOT_S / HOUR_S)))

    @property
    def energies_kwh(self) -> Floats:
        return np.asarray(self.grants_kw * self.hours * self.uptake[:, None])
