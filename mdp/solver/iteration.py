"""Relative value iteration to two-sided bounds, for chains whose sparse LU would fill in.

For any v, the least and the greatest entry of T(v) − v bound the average cost, where T is a Bellman
operator. So v may be extrapolated freely. Anderson's method does that over blocks of sweeps, which
removes the few slow modes: the change of phase, and the drift of a long queue.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .linear import BlockSolver

__all__ = ["Bounds", "Tail", "iterate_values"]

_BLOCK, _MEMORY = 30, 12

Bounds = tuple[np.ndarray, float, float]
"""The values, and the least and the greatest residual."""


class Tail:
    """States that take very many sweeps to leave, but whose own LU is sparse.

    `time` is a rough share of time in each state. Its errors only slow the iteration.
    """

    def __init__(self, chain: sparse.csr_array, is_tail: np.ndarray, time: np.ndarray) -> None:
        self._rows, self._weights = np.flatnonzero(is_tail), np.where(is_tail, 0, time + 1e-300)
        self._weights /= self._weights.sum()
        identity = sparse.eye_array(len(self._rows), format="csr")
        self._solver = BlockSolver((1 + 1e-10) * identity - chain[self._rows][:, self._rows])
        self._inflow = (self._weights @ chain)[self._rows]
        self._ticks = self._solver.solve(np.ones(len(self._rows)))

    def settle(self, values: np.ndarray, residuals: np.ndarray) -> None:
        """Change its values so that its residuals all equal the mean of the other states'."""
        sums = self._solver.solve(residuals[self._rows])
        gain = (self._weights @ residuals + self._inflow @ sums) / (1 + self._inflow @ self._ticks)
        values[self._rows] += sums - gain * self._ticks


def iterate_values(
    sweep: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    tolerance: float,
    most: int,
    tail: Tail | None,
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

        if tail:
            values = before.copy()
            tail.settle(values, residuals)
        row, kept = block % _MEMORY, min(kept + 1, _MEMORY)
        values = values - (values - start).mean()
        ends[row], moves[row] = values, values - start
        products[row] = products[:, row] = moves @ moves[row]
        scale = np.sqrt(products.diagonal()[:kept])
        scaled = products[:kept, :kept] / np.outer(scale, scale) + 1e-12 * np.eye(kept)
        weights = np.linalg.solve(scaled, 1 / scale) / scale
        # By differences, since the weights and the values of long queues can both be large.
        values = values + weights / weights.sum() @ (ends[:kept] - values)
    return best
