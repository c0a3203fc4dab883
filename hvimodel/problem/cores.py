"""Matrices whose entries are not at hand: a `LinearOperator`, which is only applied, and a Dask array."""

from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Ints, Matrix, is_dask, is_matrix_free, times

_PROBES = 16
_PER_ENTRY = 20  # numbers read in one product, for each row and column: about what a fast transform costs


class Applied:
    """A matrix known by its products."""

    ndim = 2

    def __init__(self, matrix: Matrix, transpose: "Applied | None" = None) -> None:
        self.matrix, self.shape = matrix, (int(matrix.shape[0]), int(matrix.shape[1]))
        self._transpose = transpose

    @cached_property
    def T(self) -> "Applied":
        return self._transpose or type(self)(self.matrix.T, self)

    @property
    def size(self) -> int:
        """What one product costs, in numbers read."""
        return _PER_ENTRY * sum(self.shape)

    def __matmul__(self, x: Floats) -> Floats:
        return times(self.matrix, x)

    def part(self, rows: Ints, columns: Ints) -> Floats:
        """Some entries, at the cost of a product for each row or each column."""
        if len(rows) < len(columns):
            return self.T.part(columns, rows).T
        return (self @ (1.0 * (np.arange(self.shape[1])[:, None] == columns)))[rows]

    def margins(self) -> tuple[Floats, Floats]:
        """The sums of the squared entries, of each row and of each column."""
        rows, columns = _probed(self), _probed(self.T)
        return rows, columns * (rows.sum() / (columns.sum() or 1.0))


class Partitioned(Applied):
    """A Dask array. Products run where its chunks lie, and only some rows are ever fetched."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def part(self, rows: Ints, columns: Ints) -> Floats:
        if self._transpose:
            return self._transpose.part(columns, rows).T
        return np.asarray(self.matrix[rows].compute(), dtype=float)[:, columns]

    def margins(self) -> tuple[Floats, Floats]:
        import dask

        squares = self.matrix.astype(float) ** 2
        return dask.compute(squares.sum(axis=1), squares.sum(axis=0))


def as_core(matrix: Matrix) -> Matrix:
    """The matrix as a `Block` holds it: itself, if its entries are at hand."""
    if not is_matrix_free(matrix):
        return matrix
    return Partitioned(matrix) if is_dask(matrix) else Applied(matrix)


def _probed(matrix: Applied) -> Floats:
    """The rows' squared norms by random signs, drawn together as far as the probes' own scatter explains them."""
    random, total = np.random.default_rng(0), np.zeros(matrix.shape[0])
    for _ in range(_PROBES):
        total += (matrix @ random.standard_normal(matrix.shape[1])) ** 2 / _PROBES
    is_used = total > 0
    if is_used.sum() > _PROBES:
        logs = np.log(total[is_used])
        kept = max(0.0, 1 - 1.5 * (2 / _PROBES) / (logs.var() or 1.0))
        drawn = np.exp(kept * (logs - logs.mean()))
        total[is_used] = drawn * (total.sum() / drawn.sum())
    return total
