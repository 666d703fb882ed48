"""Compares two columns of numbers row by row, to tell what they hold where their headings do not."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from statistics import correlation

Values = Sequence[float | None]  # One for each row, and None where the row has none.


def as_floats(numbers: Iterable[Decimal | None]) -> Values:
    return [None if number is None or abs(number) > 1e30 else float(number) for number in numbers]


def positive_pairs(first: Values, second: Values) -> list[tuple[float, float]]:
    return [(a, b) for a, b in zip(first, second, strict=True) if a and b and a > 0 and b > 0]


def differences(first: Values, last: Values) -> Values:
    return [None if a is None or b is None else b - a for a, b in zip(first, last, strict=True)]


def nearly_all(results: Iterable[bool]) -> bool:
    """True for nine in ten, since real logs have some faulty rows. False if there are no results."""
    listed = list(results)
    return bool(listed) and sum(listed) >= 0.9 * len(listed)


def share_equal(first: Values, second: Values) -> float:
    """The share of the rows with both values in which they differ by no more than 2%."""
    pairs = positive_pairs(first, second)
    return sum(math.isclose(a, b, rel_tol=0.02) for a, b in pairs) / max(len(pairs), 1)


def rise_together(reference: Values, values: Values, least_rows: int = 4) -> bool | None:
    """Whether `values` are larger where `reference` is. None if the rows are too few or too alike to tell."""
    logs = [(math.log(a), math.log(b)) for a, b in positive_pairs(reference, values)]
    if len(logs) < least_rows or len({a for a, _ in logs}) == 1:
        return None
    references, others = zip(*logs, strict=True)
    return len(set(others)) > 1 and correlation(references, others) > 0.4
