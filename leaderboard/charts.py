"""The page's chart of learning curves, in the coordinates that its template draws."""

import math
from typing import Any

import numpy as np

from .curves import common_steps, curves_of, gaps_at
from .formatting import short_count
from .rows import Row

# The plot area, and the powers of ten on its axis of gaps.
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 416, 10, 260
_LOWEST, _HIGHEST = -5, 1


def band_of(row: Row) -> np.ndarray | None:
    """Rows of log10 of (steps, least gap, median gap, greatest gap), over the runs' true curves."""
    if not (curves := [curve for curve in curves_of(row) if curve]):
        return None
    # From where every run has begun, so that each point is the median of them all.
    first, last = max(curve[0][0] for curve in curves), max(curve[-1][0] for curve in curves)
    steps = sorted({first, last, *(x for x in common_steps(curves) if first < x < last)})
    # A run that stopped earlier keeps its last gap.
    gaps = np.array([gaps_at([*x, (last + 1, x[-1][1])], steps) for x in curves], dtype=float)
    band = np.column_stack([steps, *np.quantile(gaps, [0, 0.5, 1], axis=0)])
    return np.log10(np.maximum(band, 10.0**_LOWEST))


def chart_of(rows: list[Row]) -> dict[str, Any] | None:
    """The axes, and by each row's place in `rows` the points of its median and of its band."""
    bands = {i: band for i, row in enumerate(rows) if (band := band_of(row)) is not None}
    if not bands:
        return None
    first = math.floor(min(band[0, 0] for band in bands.values()))
    last = max(first + 1, math.ceil(max(band[-1, 0] for band in bands.values())))

    def x(power: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (power - first) / (last - first), 1)

    def y(power: float) -> float:
        height = (min(power, _HIGHEST) - _LOWEST) / (_HIGHEST - _LOWEST)
        return round(_BOTTOM - (_BOTTOM - _TOP) * height, 1)

    def line(band: np.ndarray, column: int) -> list[str]:
        return [f"{x(point[0])},{y(point[column])}" for point in band.tolist()]

    return {
        "area": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(x(power), short_count(10**power)) for power in range(first, last + 1)],
        "y_ticks": [(y(p), f"{10.0 ** (p + 2):g}%") for p in range(_LOWEST, _HIGHEST + 1)],
        "lines": {
            i: (line(band, 2), line(band, 1) + line(band[::-1], 3)) for i, band in bands.items()
        },
    }
