"""The power that a run drew, by the world's own meters."""

from typing import NamedTuple

import numpy as np

from sim_harness.world.site import Record
from stationd.model.erlang import Floats


class Load(NamedTuple):
    """Each power holds from its time to the next. Before the first, it is 0."""

    at_s: Floats
    power_kw: Floats
    could_kw: Floats  # The cars at the ports would have taken this with no limit.

    def means_kw(self, edges_s: Floats) -> Floats:
        """The mean power drawn between each two edges."""
        if not len(self.at_s):
            return np.zeros(len(edges_s) - 1)
        drawn_kj = np.append(0, np.cumsum(np.diff(self.at_s) * self.power_kw[:-1]))
        return np.asarray(np.diff(np.interp(edges_s, self.at_s, drawn_kj)) / np.diff(edges_s))


def site_load(record: Record) -> Load:
    """Sums all ports' power: from `record.draws` where it can vary, and else from the deliveries."""
    if record.draws:
        at_s, ports, *powers_kw = np.array(record.draws, float).T
        levels_kw = np.array(powers_kw)
        changes_kw = np.empty_like(levels_kw)
        for port in np.unique(ports):
            changes_kw[:, ports == port] = np.diff(levels_kw[:, ports == port], prepend=0)
    else:
        rows = [(job.start_s, job.end_s, job.energy_kwh) for job in record.deliveries]
        starts_s, ends_s, energies_kwh = np.array(rows, float).reshape(-1, 3).T
        steady_kw = energies_kwh * 3600 / np.maximum(ends_s - starts_s, 1e-9)
        at_s, changes_kw = np.append(starts_s, ends_s), np.array([np.append(steady_kw, -steady_kw)] * 2)
    order = np.argsort(at_s, kind="stable")
    is_last = np.diff(at_s[order], append=np.inf) > 0
    power_kw, could_kw = changes_kw[:, order].cumsum(axis=1)[:, is_last].round(6) + 0.0
    return Load(at_s[order][is_last], power_kw, could_kw)
