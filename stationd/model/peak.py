"""What one more car adds, on average, to the highest power of the month.

The cars that charge at one time are Poisson, up to the number of ports. A car sets a new peak if it comes on
top of k others, and nothing higher has been or will be seen in the month.
"""

import numpy as np

from stationd.model.erlang import Floats


def _car_count_chances(loads: Floats, ports: int) -> Floats:
    """Returns, for each load, the chances that 0 to `ports` cars charge. The last includes any more."""
    cars = np.arange(ports + 1)
    logs = np.log(np.maximum(loads, 1e-12))[:, None] * cars - loads[:, None]
    chances: Floats = np.exp(logs - np.cumsum(np.log(np.maximum(cars, 1))))
    chances[:, -1] = np.maximum(1 - chances[:, :-1].sum(axis=1), 0)
    return chances


def added_peak_kw(load: float, day_loads: Floats, draws: float, steps_kw: Floats, so_far_kw: float) -> float:
    """Returns the kW by which one more car is expected to raise the month's peak above `so_far_kw`.

    `load` is the mean number of cars that charge now, and `day_loads` is that number through the day. `draws`
    counts the month's remaining spans of independent traffic. `steps_kw[k]` is the power of k cars.
    """
    ports = len(steps_kw) - 1
    at_most = np.minimum(_car_count_chances(day_loads, ports).cumsum(axis=1), 1)[:, :-1]
    never_more = np.exp(draws * np.log(np.maximum(at_most, 1e-300)).mean(axis=0))
    rises_kw = np.diff(np.maximum(steps_kw, so_far_kw))
    return float((_car_count_chances(np.array([load]), ports)[0, :-1] * never_more) @ rises_kw)
