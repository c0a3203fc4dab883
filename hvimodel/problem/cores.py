"""Matrices whose entries are not at hand: a `LinearOperator`, which is only applied, and a Dask array."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Ints, Matrix, gathered, is_dask, is_matrix_free, times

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
    """A Dask array, chunked along one axis. Products run where the chunks lie, and only some rows are ever fetched.

    The chunks' results are added up here, in order, so it does not matter which worker made them.
    """

    def __init__(self, matrix: Matrix, transpose: "Applied | None" = None) -> None:
        super().__init__(matrix, transpose)
        self._is_flipped: bool = (
            not transpose._is_flipped if isinstance(transpose, Partitioned) else matrix.numblocks[1] > 1
        )
        self._ordered: Ints | None = None
        self._fetched: tuple[Ints, Floats] | None = None

    @cached_property
    def T(self) -> "Partitioned":
        return self._transpose or Partitioned(self.matrix.T, self)  # type: ignore[return-value]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def order(self, rows: Ints) -> None:
        """Have these rows come back with the next product, so that `part` needs no trip of its own."""
        self._ordered = None if self._is_flipped else rows

    def __matmul__(self, x: Floats) -> Floats:
        if self._is_flipped:
            return np.sum(self.T._each(_transposed_times, np.split(x, self.T._starts[1:])), axis=0)
        rows, self._ordered = self._ordered, None
        if rows is None:
            return np.concatenate(self._each(times, [x] * len(self._starts)))
        images, parts = zip(*self._each(_times_and_rows, [(x, own) for own in self._by_chunk(rows)]), strict=True)
        self._fetched = rows, np.concatenate(parts)
        return np.concatenate(images)

    def part(self, rows: Ints, columns: Ints) -> Floats:
        """`rows` must be in order."""
        if self._is_flipped:
            return self.T.part(columns, rows).T
        fetched, self._fetched = self._fetched, None
        if fetched is None or not np.array_equal(fetched[0], rows):
            fetched = rows, np.concatenate(self._each(_rows, self._by_chunk(rows)))
        return fetched[1] if len(columns) == self.shape[1] else fetched[1][:, columns]

    def margins(self) -> tuple[Floats, Floats]:
        if self._is_flipped:
            return self.T.margins()[::-1]
        rows, columns = zip(*self._each(_margins, [None] * len(self._starts)), strict=True)
        return np.concatenate(rows), np.sum(columns, axis=0)

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum([0, *self.matrix.chunks[0][:-1]])

    @cached_property
    def _chunks(self) -> list[Any]:
        return list(self.matrix.to_delayed().ravel())

    def _by_chunk(self, rows: Ints) -> list[Ints]:
        parts = np.split(rows, np.searchsorted(rows, self._starts[1:]))
        return [part - start for part, start in zip(parts, self._starts, strict=True)]

    def _each(self, function: Callable[[Floats, Any], Any], arguments: Iterable[Any]) -> list[Any]:
        import dask

        task = dask.delayed(function)
        return gathered([task(chunk, given) for chunk, given in zip(self._chunks, arguments, strict=True)])


def _transposed_times(chunk: Floats, y: Floats) -> Floats:
    return times(chunk.T, y)


def _rows(chunk: Floats, rows: Ints) -> Floats:
    return chunk[rows].astype(float, copy=False)


def _times_and_rows(chunk: Floats, given: tuple[Floats, Ints]) -> tuple[Floats, Floats]:
    return times(chunk, given[0]), _rows(chunk, given[1])


def _margins(chunk: Floats, _: None) -> tuple[Floats, Floats]:
    return np.einsum("ij,ij->i", chunk, chunk, dtype=float), np.einsum("ij,ij->j", chunk, chunk, dtype=float)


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
