"""Products with a matrix's squared entries, which scaling and error bounds ask for again and again."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Matrix
from hvimodel.problem.cores import Applied, as_core
from hvimodel.problem.csr import applied, with_entries

_CHUNK = 1 << 15  # entries of a dense matrix squared at a time
_EXACT = 1 << 18  # entries up to which the squares are simply kept
_EVEN = 100.0  # how far an entry's square may exceed what its row and column suggest


def squares_times(matrix: Matrix, weights: Floats) -> Floats:
    """`(matrix ** 2) @ weights`, without a squared copy of a dense matrix."""
    if sp.issparse(matrix):
        return applied(squared(matrix), weights)
    by_rows = abs(matrix.strides[0]) >= abs(matrix.strides[1])
    stored = matrix if by_rows else matrix.T
    step = max(1, _CHUNK // max(1, stored.shape[1]))
    total = np.zeros(matrix.shape[0])
    for start in range(0, stored.shape[0], step):
        part = slice(start, start + step)
        if by_rows:
            total[part] = np.square(stored[part], dtype=float) @ weights
        else:
            total += weights[part] @ np.square(stored[part], dtype=float)
    return total


def squared(matrix: Matrix) -> Matrix:
    if sp.issparse(matrix):
        return squared(matrix.T).T if matrix.format == "csc" else with_entries(matrix, matrix.data**2)
    return np.square(matrix, dtype=float)


class Squares:
    """Of one matrix. The rows' and columns' sizes stand in for the entries' in one that is matrix-free, or large,
    dense and evenly filled.
    """

    def __init__(self, matrix: Matrix, transpose: "Squares | None" = None) -> None:
        self._matrix, self._transpose = as_core(matrix), transpose

    @property
    def T(self) -> "Squares":
        return self._transpose or Squares(self._matrix.T, self)

    def __matmul__(self, weights: Floats) -> Floats:
        if sp.issparse(self._matrix) or (self._matrix.size <= _EXACT and not isinstance(self._matrix, Applied)):
            return self._entries @ weights
        if self._margins is None:
            return squares_times(self._matrix, weights)
        rows, columns = self._margins
        return rows * (columns @ weights / (rows.sum() or 1.0))

    @cached_property
    def _entries(self) -> Matrix:
        return self._transpose._entries.T if self._transpose else squared(self._matrix)

    @cached_property
    def _margins(self) -> tuple[Floats, Floats] | None:
        if self._transpose:
            margins = self._transpose._margins
            return margins and (margins[1], margins[0])
        if isinstance(self._matrix, Applied):
            return self._matrix.margins()
        by_rows = abs(self._matrix.strides[0]) >= abs(self._matrix.strides[1])
        stored = self._matrix if by_rows else self._matrix.T
        rows, columns, peaks = np.zeros(len(stored)), np.zeros(stored.shape[1]), np.zeros(stored.shape[1])
        step = max(1, _CHUNK // stored.shape[1])
        for start in range(0, len(stored), step):
            slab = np.square(stored[start : start + step], dtype=float)
            rows[start : start + step] = sums = slab @ np.ones(slab.shape[1])
            columns += np.ones(len(slab)) @ slab
            slab /= np.maximum(sums, 1e-300)[:, None]
            np.maximum(peaks, slab.max(axis=0), out=peaks)
        if not rows.any() or np.any(peaks * rows.sum() > _EVEN * columns):
            return None
        return (rows, columns) if by_rows else (columns, rows)
