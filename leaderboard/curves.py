"""Learning curves on common steps, for the records of runs and for the page's charts."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .rows import Row

_POINTS_A_DECADE = 4
# A curve is scored at the end of a rollout, so its points miss a round number of steps by a little.
_REACH = 1.05

Curve = list[tuple[int, float]]


def curves_of(row: Row) -> list[Curve]:
    """Each run's points that fit on a logarithmic axis, in order. A false curve has none."""
    return [
        [] if i in row.false_curves else sorted(x for x in dict(entry.curve).items() if x[0] > 0)
        for i, entry in enumerate(row.entries)
    ]


def common_steps(curves: Iterable[Curve]) -> list[int]:
    """Those of ..., 1000, 1778, 3162, 5623, 10000, ... from the first point to the last."""
    if not (steps := [point[0] for curve in curves for point in curve]):
        return []
    first = math.ceil(_POINTS_A_DECADE * math.log10(min(steps) / _REACH))
    last = math.floor(_POINTS_A_DECADE * math.log10(max(steps) * _REACH))
    return sorted({round(10 ** (k / _POINTS_A_DECADE)) for k in range(first, last + 1)})


def gaps_at(curve: Curve, steps: Sequence[int]) -> list[float | None]:
    """The gap of the point within 5% of each step, or else one interpolated in the logarithm of
    the steps. It is None outside the curve.
    """
    if not curve:
        return [None] * len(steps)
    known, gaps = np.array(curve, dtype=float).T
    known, wanted = np.log(known), np.log(steps)
    distances = np.abs(known - wanted[:, None])
    between = np.interp(wanted, known, gaps, left=np.nan, right=np.nan)
    is_near = distances.min(axis=1) <= math.log(_REACH)
    values = np.where(is_near, gaps[distances.argmin(axis=1)], between)
    return [None if math.isnan(gap) else gap for gap in values.tolist()]
