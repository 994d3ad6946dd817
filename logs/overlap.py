"""Files of one log that cover the same stretch of time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .report import Report

__all__ = ["overlap", "warn_of_copies"]

_Floats = NDArray[np.float64]
# Two servers may well agree on a few times.
_FEWEST_COPIED = 9


def overlap(seconds: _Floats, counts: list[int]) -> bool:
    """Whether a file begins before another ends, given the times and each file's number of them."""
    return any(later.min() < earlier.max() for earlier, later in _neighbours(seconds, counts))


def warn_of_copies(seconds: _Floats, counts: list[int], report: Report) -> None:
    """Warn if two files have the very same times for as long as they overlap."""
    for earlier, later in _neighbours(seconds, counts):
        # Either file may hold only a part of the first and the last second.
        start, end = later.min(), min(earlier.max(), later.max())
        one, other = (np.sort(x[(x > start) & (x < end)]) for x in (earlier, later))
        if one.size >= _FEWEST_COPIED and np.array_equal(one, other):
            report.warn("Two of the files have the same times, so one may be a copy, or partly so.")


def _neighbours(seconds: _Floats, counts: list[int]) -> Iterator[tuple[_Floats, _Floats]]:
    return pairwise(sorted(np.split(seconds, np.cumsum(counts)[:-1]), key=np.min))
