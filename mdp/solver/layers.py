"""Solves with I − P on the chain of a large pool, where an LU would fill in three dimensions.

The number of ready servers m falls only by a release, and that needs a fleet with no setups.
Without the releases the matrix is triangular by m, and without the setups it is a plane. Both
factorise with little fill. One solve with each follows the chain through a whole cycle of growing
and shrinking, and GMRES on the plane needs a dozen such cycles.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..model import Model
from .levels import has_levels
from .linear import BlockSolver

__all__ = ["MOST_FACTORISED", "LayeredSolver", "fleets_if_large"]

# Below this an LU is quicker.
_FEWEST_ROWS = 20_000
_MOST_CYCLES = 150

MOST_FACTORISED = 600_000
"""An LU over more states of a pool can take half an hour and 10 GB."""


def fleets_if_large(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The m and a of some states, if a `LayeredSolver` pays on a chain over them."""
    if len(states) < _FEWEST_ROWS or not has_levels(model):
        return None
    fleets = states // model.space.shape[1]
    return model.space.ready[fleets, 0], model.space.setups[fleets, 0]


class LayeredSolver:
    """Solves to a tolerance, which the caller checks or refines. If GMRES stalls, it factorises."""

    def __init__(self, matrix: sparse.csr_array, ready: np.ndarray, setups: np.ndarray) -> None:
        self._matrix = matrix
        rising = matrix.copy()
        rising.data[ready[matrix.indices] < np.repeat(ready, np.diff(matrix.indptr))] = 0
        rising.eliminate_zeros()
        self._flat = flat = np.flatnonzero(setups == 0)
        plane = matrix[flat][:, flat]
        self._releases = rising[flat][:, flat] - plane
        self._rising, self._plane = BlockSolver(rising), BlockSolver(plane)

    def solve(
        self, right: np.ndarray, transposed: bool = False, tolerance: float = 1e-5
    ) -> np.ndarray:
        """The x with `matrix @ x == right`, or `x @ matrix == right`."""
        if not self._releases.nnz:
            return self._rising.solve(right, transposed)
        if "_direct" not in vars(self):
            plane = self._on_plane(right, transposed, tolerance)
            if plane is not None:
                return self._lifted(plane, right, transposed)
        return self._direct.solve(right, transposed)

    def _on_plane(self, right: np.ndarray, transposed: bool, tolerance: float) -> np.ndarray | None:
        """The fixed point of `_cycle`."""
        n, nothing = len(self._flat), np.zeros(len(right))
        # A chain that hardly leaks is nearly singular, along the constants. They get a column of
        # their own, which the mean of the unknowns multiplies.
        leak = np.zeros(n) if transposed else self._leak
        scale = np.abs(leak).max() or np.inf

        def times(x: np.ndarray) -> np.ndarray:
            return np.asarray(x - self._cycle(x, nothing, transposed) + x.mean() / scale * leak)

        operator = LinearOperator((n, n), times, dtype=float)
        start = self._cycle(np.zeros(n), right, transposed)
        x, failed = gmres(operator, start, rtol=tolerance, restart=_MOST_CYCLES, maxiter=2)
        return None if failed else x + x.mean() / scale

    def _cycle(self, plane: np.ndarray, right: np.ndarray, transposed: bool) -> np.ndarray:
        """Better values on the plane."""
        better = self._lifted(plane, right, transposed)[self._flat]
        return better + self._plane.solve(self._released(better - plane, transposed), transposed)

    def _lifted(self, plane: np.ndarray, right: np.ndarray, transposed: bool) -> np.ndarray:
        """The solution, if `plane` is right at the other end of each release."""
        right = right.copy()
        right[self._flat] += self._released(plane, transposed)
        return self._rising.solve(right, transposed)

    def _released(self, plane: np.ndarray, transposed: bool) -> np.ndarray:
        return np.asarray(plane @ self._releases if transposed else self._releases @ plane)

    @cached_property
    def _leak(self) -> np.ndarray:
        """By state of the plane, the mass lost in one cycle."""
        return self._cycle(np.zeros(len(self._flat)), self._matrix.sum(axis=1), False)

    @cached_property
    def _direct(self) -> BlockSolver:
        if (rows := self._matrix.shape[0]) > MOST_FACTORISED:
            raise ArithmeticError(f"a chain of {rows:,} states mixes too slowly to solve")
        return BlockSolver(self._matrix)
