"""Sparse solves with I − P, for a matrix P of transition probabilities that loses some mass."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ..model import Model
from .pool_bellman import is_large_pool

# Small components share a block of about this many rows: fewer calls, for a little fill.
_BLOCK = 2000
# Or more rows, in a huge matrix. Thousands of small factors leave the heap in pieces.
_MOST_BLOCKS = 16
# A component of more rows than this gets a block, and an ordering, of its own.
_SMALL = 500
# Below this an LU is quicker than GMRES.
_FEWEST_ROWS = 20_000
_MOST_CYCLES, _TOLERANCE = 150, 1e-5
# An LU over more states of a pool can take half an hour and 10 GB.
_MOST_FACTORISED = 600_000


def fleets_if_large(model: Model, states: np.ndarray) -> np.ndarray | None:
    """Rows of (m, a) for some states, if a `PoolSolver` pays on a chain over them."""
    if len(states) < _FEWEST_ROWS or not is_large_pool(model):
        return None
    return np.hstack([model.space.ready, model.space.setups])[states // model.space.shape[1]]


class SparseLU:
    """The LU factors. I − P is an M-matrix, which needs no pivoting, so the ordering survives."""

    def __init__(self, matrix: sparse.csr_array, reorder: bool = True) -> None:
        # SuperLU reads the rows as columns.
        self._factors: Any = splu(
            matrix.T,
            permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            # Panels pay only where the factors have large dense parts.
            panel_size=16 if reorder and matrix.shape[0] >= 10_000 else 1,
            options={"SymmetricMode": True, "Equil": False},
        )

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x with `matrix @ x == right`, or `x @ matrix == right`."""
        return np.asarray(self._factors.solve(right, trans="N" if transposed else "T"))


class BlockSolver:
    """Solves by strongly connected component.

    Under any one policy most states are transient, and the matrix is block triangular. Factorising
    the diagonal blocks alone avoids nearly all fill.

    Args:
        matrix: It has no stored zeros.
        fleets: Those of `fleets_if_large`, with which a large component is solved by GMRES.

    Attributes:
        is_direct: Whether every block was factorised.
    """

    def __init__(self, matrix: sparse.csr_array, fleets: np.ndarray | None = None) -> None:
        self.is_direct = True
        self._order: np.ndarray | slice = slice(None)
        self._place: np.ndarray | slice = slice(None)
        self._blocks: list[tuple[slice, sparse.csr_array | None, SparseLU | PoolSolver]] = []
        labels = _components(matrix)
        if labels is None:
            self._blocks.append((slice(None), None, SparseLU(matrix)))
            return

        n = matrix.shape[0]
        self._order = order = np.argsort(labels, kind="stable")
        self._place = place = np.empty(n, dtype=np.int32)
        place[order] = np.arange(n)
        ordered = matrix[order]
        ordered.indices = place[ordered.indices]

        sizes = np.bincount(labels)
        ends, large = np.cumsum(sizes), sizes > _SMALL
        step = max(_BLOCK, n // _MOST_BLOCKS)
        regular = ends[np.searchsorted(ends, np.arange(step, n, step))]
        cuts = np.unique(np.concatenate([[0, n], regular, ends[large], (ends - sizes)[large]]))
        for low, high in pairwise(cuts.tolist()):
            earlier, block = _split(ordered, low, high)
            is_large = bool(large[labels[order[low]]])
            solver: SparseLU | PoolSolver
            if fleets is not None and is_large and high - low >= _FEWEST_ROWS:
                solver, self.is_direct = PoolSolver(block, fleets[order[low:high]]), False
            else:
                solver = SparseLU(block, reorder=is_large)
            self._blocks.append((slice(low, high), earlier, solver))

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x with `matrix @ x == right`, or `x @ matrix == right`."""
        x = np.array(right[self._order])
        if transposed:
            for block, earlier, solver in reversed(self._blocks):
                if x[block].any():
                    x[block] = solver.solve(x[block], transposed=True)
                    if earlier is not None:
                        touched, flows = earlier.indices, np.diff(earlier.indptr)
                        np.subtract.at(x, touched, earlier.data * np.repeat(x[block], flows))
        else:
            for block, earlier, solver in self._blocks:
                x[block] = solver.solve(x[block] if earlier is None else x[block] - earlier @ x)
        return x[self._place]


class PoolSolver:
    """GMRES for the chain of a large pool, where an LU would fill in three dimensions.

    The number of ready servers m falls only by a release, and that needs a fleet with no setups.
    Without the releases the matrix is triangular by m, and the states with no setups form a plane.
    Both factorise with little fill. One solve with each follows the chain through a whole cycle of
    growing and shrinking, and GMRES on the plane needs a dozen such cycles.

    It solves to a tolerance, which the caller refines. If GMRES stalls, it factorises.
    """

    def __init__(self, matrix: sparse.csr_array, fleets: np.ndarray) -> None:
        self._matrix, (ready, setups) = matrix, fleets.T
        without_releases = matrix.copy()
        without_releases.data[ready[matrix.indices] < np.repeat(ready, np.diff(matrix.indptr))] = 0
        without_releases.eliminate_zeros()
        self._no_setups = no_setups = np.flatnonzero(setups == 0)
        plane = matrix[no_setups][:, no_setups]
        self._releases = without_releases[no_setups][:, no_setups] - plane
        self._without_releases, self._plane = BlockSolver(without_releases), BlockSolver(plane)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x with `matrix @ x == right`. Only an LU solves with the transpose."""
        assert not transposed
        if not self._releases.nnz:
            return self._without_releases.solve(right)
        if "_direct" not in vars(self):
            plane = self._on_plane(right)
            if plane is not None:
                return self._extended(plane, right)
        return self._direct.solve(right)

    def _on_plane(self, right: np.ndarray) -> np.ndarray | None:
        """The fixed point of `_cycle`."""
        n, nothing = len(self._no_setups), np.zeros(len(right))
        # A chain that hardly leaks is nearly singular, along the constants. They get a column of
        # their own, which the mean of the unknowns multiplies.
        leak = self._leak
        scale = np.abs(leak).max() or np.inf

        def times(x: np.ndarray) -> np.ndarray:
            return np.asarray(x - self._cycle(x, nothing) + x.mean() / scale * leak)

        operator = LinearOperator((n, n), times, dtype=float)
        start = self._cycle(np.zeros(n), right)
        x, failed = gmres(operator, start, rtol=_TOLERANCE, restart=_MOST_CYCLES, maxiter=2)
        return None if failed else x + x.mean() / scale

    def _cycle(self, plane: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Better values on the plane."""
        better = self._extended(plane, right)[self._no_setups]
        return better + self._plane.solve(self._releases @ (better - plane))

    def _extended(self, plane: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The solution, if `plane` is right at the other end of each release."""
        right = right.copy()
        right[self._no_setups] += self._releases @ plane
        return self._without_releases.solve(right)

    @cached_property
    def _leak(self) -> np.ndarray:
        """By state of the plane, the mass lost in one cycle."""
        return self._cycle(np.zeros(len(self._no_setups)), self._matrix.sum(axis=1))

    @cached_property
    def _direct(self) -> BlockSolver:
        if (rows := self._matrix.shape[0]) > _MOST_FACTORISED:
            raise ArithmeticError(
                f"the solver met a Markov chain of {rows:,} states that mixes too slowly for its "
                "iterative method, and is too large to factorise; lower max_servers or max_setups"
            )
        return BlockSolver(self._matrix)


def _components(matrix: sparse.csr_array) -> np.ndarray | None:
    """Each row's component, numbered from the sinks up, or None where one block will do."""
    if matrix.shape[0] <= _BLOCK:
        return None
    _, labels = connected_components(matrix, connection="strong")
    # SciPy numbers them so, but does not promise to.
    sources = np.repeat(labels, np.diff(matrix.indptr))
    return np.asarray(labels) if (sources >= labels[matrix.indices]).all() else None


def _split(
    matrix: sparse.csr_array, low: int, high: int
) -> tuple[sparse.csr_array | None, sparse.csr_array]:
    """Some rows of a block-triangular matrix: left of their block, and the block."""
    entries = slice(matrix.indptr[low], matrix.indptr[high])
    data, columns = matrix.data[entries], matrix.indices[entries]
    starts, size = matrix.indptr[low : high + 1] - matrix.indptr[low], high - low
    is_inside = columns >= low
    inside, outside = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
    counts = np.zeros(len(columns) + 1, dtype=np.int32)
    np.cumsum(is_inside, out=counts[1:])
    block = sparse.csr_array((data[inside], columns[inside] - low, counts[starts]), (size, size))
    if not len(outside):
        return None, block
    left = data[outside], columns[outside], starts - counts[starts]
    return sparse.csr_array(left, (size, matrix.shape[1])), block
