"""The learning curves of the page: for each agent a median and a band, on logarithmic axes."""

import math
from typing import Any

import numpy as np

from .numbers import short_count
from .rows import Row

__all__ = ["band_of", "chart_of"]

# The plot area, and the powers of ten on its axis of gaps.
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 416, 10, 260
_LOWEST, _HIGHEST = -5, 1
_POINTS_A_DECADE = 4


def band_of(row: Row) -> np.ndarray | None:
    """Rows of log10 of (steps, least gap, median gap, greatest gap), over the runs' true curves."""
    curves = [
        np.log10(
            sorted((steps, max(gap, 10.0**_LOWEST)) for steps, gap in entry.curve if steps > 0)
        )
        for i, entry in enumerate(row.entries)
        if i not in row.false_curves
    ]
    curves = [curve for curve in curves if len(curve)]
    if not curves:
        return None
    # From where every run has begun, so that each point is the median of them all.
    first, last = max(curve[0, 0] for curve in curves), max(curve[-1, 0] for curve in curves)
    steps = np.linspace(first, last, round(_POINTS_A_DECADE * (last - first)) + 2)
    gaps = [np.interp(steps, *curve.T) for curve in curves]
    return np.column_stack([steps, *np.quantile(gaps, [0, 0.5, 1], axis=0)])


def chart_of(rows: list[Row], colours: dict[str, str]) -> dict[str, Any] | None:
    """What the template draws, in the coordinates of its picture."""
    bands = [(row, band) for row in rows if (band := band_of(row)) is not None]
    if not bands:
        return None
    first = math.floor(min(band[0, 0] for _, band in bands))
    last = max(first + 1, math.ceil(max(band[-1, 0] for _, band in bands)))

    def x(power: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (power - first) / (last - first), 1)

    def y(power: float) -> float:
        height = (min(power, _HIGHEST) - _LOWEST) / (_HIGHEST - _LOWEST)
        return round(_BOTTOM - (_BOTTOM - _TOP) * height, 1)

    def line(band: np.ndarray, column: int) -> list[tuple[float, float]]:
        return [(x(point[0]), y(point[column])) for point in band.tolist()]

    return {
        "area": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(x(power), short_count(10**power)) for power in range(first, last + 1)],
        "y_ticks": [(y(p), f"{10.0 ** (p + 2):g}%") for p in range(_LOWEST, _HIGHEST + 1)],
        "lines": [
            (colours[row.label], line(band, 2), line(band, 1) + line(band[::-1], 3))
            for row, band in bands
        ],
        "legend": {row.label: colours[row.label] for row, _ in bands},
    }
