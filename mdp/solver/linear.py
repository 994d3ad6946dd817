"""Sparse solves with I − P, for a matrix P of transition probabilities that loses some mass."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

__all__ = ["BlockSolver", "factorise"]

# Small components share a block of about this many rows: fewer calls, for a little fill.
_BLOCK = 2000


def factorise(matrix: sparse.csc_array) -> Any:
    """The LU factors. I − P is an M-matrix, which needs no pivoting, so the ordering survives."""
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        # Panels pay only where the factors have large dense parts.
        panel_size=1 if matrix.shape[0] < 10_000 else 16,
        options={"SymmetricMode": True, "Equil": False},
    )


class BlockSolver:
    """Solves by strongly connected component.

    Under any one policy most states are transient, and the matrix is block triangular. Factorising
    the diagonal blocks alone avoids nearly all fill.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        n = matrix.shape[0]
        labels = np.zeros(n, dtype=np.int32)
        if n > _BLOCK:
            _, components = connected_components(matrix, connection="strong")
            # SciPy numbers components from the sinks up, but does not promise to.
            sources = np.repeat(components, np.diff(matrix.indptr))
            if (sources >= components[matrix.indices]).all():
                labels = components

        self._order = np.argsort(labels, kind="stable")
        self._place = np.empty(n, dtype=np.int32)
        self._place[self._order] = np.arange(n)
        rows = matrix[self._order]
        ordered = sparse.csr_array((rows.data, self._place[rows.indices], rows.indptr), (n, n))

        sizes = np.bincount(labels)
        ends, large = np.cumsum(sizes), sizes > _BLOCK // 4
        regular = ends[np.searchsorted(ends, np.arange(_BLOCK, n, _BLOCK))]
        cuts = np.unique(np.concatenate([[0, n], regular, ends[large], (ends - sizes)[large]]))
        self._blocks = []
        for low, high in pairwise(cuts):
            rows = ordered[low:high]
            self._blocks.append((slice(low, high), rows, factorise(rows[:, low:high].T)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The x with `matrix @ x == right`."""
        right = right[self._order]
        x = np.zeros_like(right)
        for block, rows, factors in self._blocks:
            x[block] = factors.solve(right[block] - rows @ x, trans="T")
        return x[self._place]
