"""Sparse solves with I − P, for a matrix P of transition probabilities that loses some mass."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

__all__ = ["BlockSolver", "Solver", "factorise"]

# Small components share a block of about this many rows: fewer calls, for a little fill.
_BLOCK = 2000
# Or more rows, in a huge matrix. Thousands of small factors leave the heap in pieces.
_MOST_BLOCKS = 16
# A component of more rows than this gets a block, and an ordering, of its own.
_SMALL = 500


class Solver(Protocol):
    """A matrix, ready for solves."""

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x with `matrix @ x == right`, or `x @ matrix == right`."""


def factorise(matrix: sparse.csc_array, reorder: bool = True) -> Any:
    """The LU factors. I − P is an M-matrix, which needs no pivoting, so the ordering survives."""
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
        diag_pivot_thresh=0,
        relax=1,
        # Panels pay only where the factors have large dense parts.
        panel_size=16 if reorder and matrix.shape[0] >= 10_000 else 1,
        options={"SymmetricMode": True, "Equil": False},
    )


class _Factors:
    """The LU factors of a matrix whose rows SuperLU reads as columns."""

    def __init__(self, transpose: sparse.csc_array, reorder: bool) -> None:
        self._factors = factorise(transpose, reorder)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.asarray(self._factors.solve(right, trans="N" if transposed else "T"))


class BlockSolver:
    """Solves by strongly connected component.

    Under any one policy most states are transient, and the matrix is block triangular. Factorising
    the diagonal blocks alone avoids nearly all fill.

    Args:
        matrix: It has no stored zeros.
        other: Given the block of a large component and its rows, another solver for it, or None.

    Attributes:
        is_direct: Whether every block was factorised.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        other: Callable[[sparse.csr_array, np.ndarray], Solver | None] | None = None,
    ) -> None:
        self.is_direct = True
        self._order: np.ndarray | slice = slice(None)
        self._place: np.ndarray | slice = slice(None)
        self._blocks: list[tuple[slice, sparse.csr_array | None, Solver]] = []
        labels = _components(matrix)
        if labels is None:
            self._blocks.append((slice(None), None, _Factors(matrix.T, reorder=True)))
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
            earlier, transpose = _split(ordered, low, high)
            is_large = bool(large[labels[order[low]]])
            solver = other(transpose.T, order[low:high]) if other and is_large else None
            self.is_direct &= solver is None
            self._blocks.append(
                (slice(low, high), earlier, solver or _Factors(transpose, reorder=is_large))
            )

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
) -> tuple[sparse.csr_array | None, sparse.csc_array]:
    """Some rows of a block-triangular matrix: left of their block, and the block's transpose."""
    entries = slice(matrix.indptr[low], matrix.indptr[high])
    data, columns = matrix.data[entries], matrix.indices[entries]
    starts, size = matrix.indptr[low : high + 1] - matrix.indptr[low], high - low
    is_inside = columns >= low
    inside, outside = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
    counts = np.zeros(len(columns) + 1, dtype=np.int32)
    np.cumsum(is_inside, out=counts[1:])
    block = sparse.csc_array((data[inside], columns[inside] - low, counts[starts]), (size, size))
    if not len(outside):
        return None, block
    left = data[outside], columns[outside], starts - counts[starts]
    return sparse.csr_array(left, (size, matrix.shape[1])), block
