"""How far chance alone could move the gain over the flat price."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from stationd.model.erlang import Floats

WEEKS_FROM_DAYS = 42  # Weeks are nearly independent, but fewer than six say little about their spread.
FEWEST_BLOCKS = 4


class Interval(NamedTuple):
    """The half-width of a 95% confidence interval, and the number of "weeks" or "days" behind it."""

    margin_a_day: float
    blocks: int
    block: str


def interval(daily_gains: Floats) -> Interval | None:
    """Student's interval for the mean gain a day, on whole weeks or days."""
    block_days, block = (7, "weeks") if len(daily_gains) >= WEEKS_FROM_DAYS else (1, "days")
    blocks = len(daily_gains) // block_days
    if blocks < FEWEST_BLOCKS:
        return None
    means = daily_gains[: blocks * block_days].reshape(blocks, block_days).mean(axis=1)
    error = float(np.std(means, ddof=1)) / math.sqrt(blocks)
    return Interval(float(stdtrit(blocks - 1, 0.975)) * error, blocks, block)
