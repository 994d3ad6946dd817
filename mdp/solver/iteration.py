"""Relative value iteration to two-sided bounds, for chains whose sparse LU would fill in.

For any v, the least and the greatest entry of T(v) − v bound the average cost, where T is a Bellman
operator. So v may be extrapolated freely. Anderson's method does that over blocks of sweeps, which
removes the few slow modes: the change of phase, and the drift of a long queue.
"""

from collections.abc import Callable

import numpy as np

__all__ = ["Bounds", "iterate_values"]

_BLOCK, _MEMORY = 30, 12

Bounds = tuple[np.ndarray, float, float]
"""The values, and the least and the greatest residual."""


def iterate_values(
    sweep: Callable[[np.ndarray], np.ndarray], values: np.ndarray, tolerance: float, most: int
) -> Bounds:
    """Sweep until the residuals lie within `tolerance` of one another, or `most` times."""
    ends, moves = np.zeros((2, _MEMORY, len(values)))
    products, kept = np.zeros((_MEMORY, _MEMORY)), 0
    best: Bounds = values, -np.inf, np.inf
    for block in range(max(1, most // _BLOCK)):
        start = values
        for _ in range(_BLOCK):
            before, values = values, sweep(values)
        residuals = values - before
        low, high = float(residuals.min()), float(residuals.max())
        if high - low < best[2] - best[1]:
            best = before, low, high
        if high - low <= tolerance:
            break

        row, kept = block % _MEMORY, min(kept + 1, _MEMORY)
        values = values - (values - start).mean()
        ends[row], moves[row] = values, values - start
        products[row] = products[:, row] = moves @ moves[row]
        scale = np.sqrt(products.diagonal()[:kept])
        scaled = products[:kept, :kept] / np.outer(scale, scale) + 1e-12 * np.eye(kept)
        weights = np.linalg.solve(scaled, 1 / scale) / scale
        values = weights / weights.sum() @ ends[:kept]
    return best
