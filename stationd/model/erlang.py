"""The share of drivers that the gate admits."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Offered = TypeVar("Offered", float, Floats)


def admit_probability(sub_processes: int, offered: Offered) -> Offered:
    """1 - ErlangB(n, offered), where `offered` is the mean number of arrivals in one spacing.

    The recursion holds only probabilities, so it neither overflows nor cancels.

    The gate has n sub-processes. Each admits one car and then stays shut for the spacing, so at most n cars
    get in within any spacing.
    """
    blocked = offered * 0 + 1
    for servers in range(1, sub_processes):
        lost = offered * blocked
        blocked = lost / (servers + lost)
    return sub_processes / (sub_processes + offered * blocked)
