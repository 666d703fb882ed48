"""The peak that a month will reach anyway: that which the last weeks needed, had they been planned well.

Last month's real peak would not do, since one bad peak would then be repeated for ever. Each day leaves a
curve of its least cost under each peak, so the weeks' stays need not be kept or solved together.
"""

from collections.abc import Sequence

import numpy as np

from stationd.scheduling.problem import HOUR_S, Curve, Problem

MONTH_DAYS = 30.4
PAST_DAYS = 2  # These are judged together, so that the night between them is whole.
PEAK_PRICES = (4, 1 / 2, 1 / 5, 1 / 10, 1 / 20, 1 / 40, 1 / 100, 1 / 10_000)  # as shares of a month's price


def past_curve(past: Problem) -> Curve:
    """A day's least cost under each peak, found by planning the past stays at several prices of the peak."""
    from stationd.scheduling.program import Program, binding_limits  # The controller needs no solver.

    if not past.stays:
        return ((0.0, 0.0),)
    end_s = max(stay.ready_s for stay in past.stays)
    edges_s = np.arange(past.now_s, end_s + HOUR_S / 2, HOUR_S / 2)
    program, curve = Program(past, edges_s, binding_limits(past)), dict[float, float]()
    for share in PEAK_PRICES:
        program.price_peak(share * past.peak_per_kw)
        program.solve()
        slots_kwh = program.energies_kwh.sum(axis=0)
        cost = float(slots_kwh @ program.costs_per_kwh)
        curve[round(2 * float(slots_kwh.max()), 2)] = round(cost / PAST_DAYS, 3)
    return tuple(sorted(curve.items()))


def needed_peak_kw(curves: Sequence[Curve], peak_per_kw: float) -> float:
    """The peak under which a month of such days would cost the least."""
    if not curves:
        return 0
    least_kw = max(curve[0][0] for curve in curves)
    peaks_kw = np.unique([max(peak_kw, least_kw) for curve in curves for peak_kw, _ in curve])
    day_costs = np.mean([np.interp(peaks_kw, *np.array(curve).T) for curve in curves], axis=0)
    return float(peaks_kw[np.argmin(MONTH_DAYS * day_costs + peak_per_kw * peaks_kw)])
