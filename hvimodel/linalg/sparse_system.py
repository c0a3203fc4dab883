"""Factors a sparse matrix plus a diagonal, again and again as the diagonal changes."""

from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.kernels import load
from hvimodel.linalg.refinement import Solve
from hvimodel.problem.csr import applied
from hvimodel.problem.linear import diagonal, widened
from hvimodel.problem.shakes import shakes

_ORDERED_AT_ONCE = 4000  # unknowns, below which no ordering takes long
_MOST_CROWDED = 100
_ASYMMETRY = 1e-13  # rounding, which refinement makes up for


class SparseSystem:
    """Programs and zero-sum games are symmetric once some rows change sign, and then one ordering serves every step."""

    def __init__(self, matrix: Sparse, last: "SparseSystem | None" = None) -> None:
        """`last` is a like system that is done with. It hands over its ordering, if that fits."""
        self.matrix = matrix
        self._latest: _Symmetric | None = last._latest if last else None
        self._lu: SuperLU | None = None

    @property
    def is_mirrored(self) -> bool:
        return self._mirrored is not None

    def factor(self, shift: Floats) -> Solve:
        """Its solves hold until the next call. A singular matrix shows as NaN in them."""
        if not len(shift):
            return lambda b: b
        self._lu = None
        if self._mirrored:
            return self._mirrored.factor(shift)
        try:
            self._lu = splu(  # diagonal pivots keep the ordering, and so the sparsity
                (self.matrix + diagonal(shift)).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return _undefined
        return self._lu.solve

    def add_sandwich(self, total: Floats, left: Sparse, right: Sparse) -> None:
        """Adds `left @ inverse @ right`, for the last factorization."""
        if lu := self._lu:
            rows, columns, pivots = np.argsort(lu.perm_r), np.argsort(lu.perm_c), lu.U.diagonal()
            lower, upper = sp.tril(lu.L, -1), diagonal(1 / pivots) @ sp.triu(lu.U, 1)
        elif self._mirrored and self._mirrored.solver:
            lower, pivots, rows = self._mirrored.solver.factors()
            upper, columns, right = lower.T, rows, diagonal(self._mirrored.signs) @ right
        else:
            total += np.nan
            return
        left, right = widened(left, len(rows)).tocsc(), widened(right.T.tocsr(), len(rows)).T.tocsr()
        load("triangular").add_sandwich(total, left[:, columns], lower, pivots, upper, right[rows])

    @cached_property
    def _mirrored(self) -> "_Symmetric | None":
        signs = self._latest.signs if self._latest else None
        if signs is None or len(signs) != self.matrix.shape[0] or not is_symmetric_under(self.matrix, signs):
            signs = row_signs(self.matrix)
            if not is_symmetric_under(self.matrix, signs):
                return None
        self._latest = _Symmetric(self.matrix, signs, self._latest)
        return self._latest


class _Symmetric:
    """LDL' of a matrix whose rows, times `signs`, are symmetric."""

    def __init__(self, matrix: Sparse, signs: Floats, last: "_Symmetric | None") -> None:
        size, rows = len(signs), np.repeat(np.arange(len(signs)), np.diff(matrix.indptr))
        is_below = matrix.indices < rows
        # The lower triangle by rows is the upper one by columns. Each diagonal entry comes last, zero or not.
        keys, values = (rows * size + matrix.indices)[is_below], (signs[rows] * matrix.data)[is_below]
        self.signs, self._diagonal = signs, matrix.diagonal()
        self._keys: Ints = last._keys if last and len(last.signs) == size else np.arange(size) * (size + 1)
        self.solver: _Ldl | None = None
        self._upper: sp.csc_matrix
        places = self._keys.searchsorted(keys)
        # Sums drop the entries that happen to cancel. Keeping their places spares a new ordering.
        if last and self._keys is last._keys and np.array_equal(self._keys[places], keys):
            self.solver, self._upper = last.solver, last._upper
        else:
            self._keys = np.sort(np.concatenate([self._keys, keys[self._keys[places] != keys]]), kind="stable")
            places, starts = self._keys.searchsorted(keys), self._keys.searchsorted(np.arange(size + 1) * size)
            self._upper = sp.csc_matrix((np.zeros(len(self._keys)), self._keys % size, starts), shape=(size, size))
        self._upper.data = np.bincount(places, values, len(self._keys)).astype(float, copy=False)

    def factor(self, shift: Floats) -> Solve:
        self._upper.data[self._upper.indptr[1:] - 1] = self.signs * (self._diagonal + shift)
        try:
            if self.solver:  # an update does not report a zero pivot, but the caller probes every factorization
                self.solver.update(self._upper)
            else:
                self.solver = _Ldl(self._upper)
        except RuntimeError:
            return _undefined
        signs, solve = self.signs, self.solver.solve
        return lambda b: solve(signs * b) if b.ndim == 1 else np.column_stack([solve(signs * side) for side in b.T])


class _Ldl:
    """QDLDL's ordering takes quadratic time over a crowded row, unless it has 10 sqrt(n) entries and is put last.

    So a few crowded rows are filled up to that with zeros, in extra columns that hold nothing else.
    """

    def __init__(self, upper: Sparse) -> None:
        size = self._size = upper.shape[0]
        degrees, enough = np.diff(upper.indptr) + np.bincount(upper.indices), int(11 * np.sqrt(size))
        crowded = np.flatnonzero((degrees > enough / 10) & (degrees < enough))
        self._extra = None
        if size >= _ORDERED_AT_ONCE and 0 < len(crowded) <= _MOST_CROWDED:
            is_padded = np.arange(enough - degrees[crowded].min())[:, None] < enough - degrees[crowded]
            count, (columns, rows) = len(is_padded), np.nonzero(is_padded)
            places = np.append(crowded[rows], size + np.arange(count)), np.append(columns, np.arange(count))
            self._extra = sp.csc_matrix((1.0 * (places[0] >= size), places), shape=(size + count, count))
        self._solver = qdldl.Solver(self._padded(upper), upper=True)
        self.factors = self._solver.factors

    def update(self, upper: Sparse) -> None:
        self._solver.update(self._padded(upper), upper=True)

    def solve(self, b: Floats) -> Floats:
        if self._extra is None:
            return self._solver.solve(b)
        return self._solver.solve(np.append(b, np.zeros(self._extra.shape[1])))[: self._size]

    def _padded(self, upper: Sparse) -> Sparse:
        if (extra := self._extra) is None:
            return upper
        entries = np.append(upper.data, extra.data), np.append(upper.indices, extra.indices)
        starts = np.append(upper.indptr, upper.nnz + extra.indptr[1:])
        return sp.csc_matrix((*entries, starts), shape=(extra.shape[0],) * 2)


def _undefined(b: Floats) -> Floats:
    return b * np.nan


def row_signs(matrix: Sparse) -> Floats:
    """Signs that agree across symmetric pairs of entries and differ across skew ones, if there are such signs."""
    size, pairs = matrix.shape[0], matrix.multiply(matrix.T).tocoo()
    # Node i says that row i keeps its sign, and node size + i that it changes.
    tails, heads = pairs.row.astype(np.int64), pairs.col + size * (pairs.data < 0)
    edges = np.concatenate([tails, tails + size]), np.concatenate([heads, (heads + size) % (2 * size)])
    labels = connected_components(sp.csr_array((np.ones(len(edges[0])), edges), (2 * size, 2 * size)), False)[1]
    return np.where(labels[:size] <= labels[size:], 1.0, -1.0)


def is_symmetric_under(matrix: Sparse, signs: Floats) -> bool:
    """By products with a fixed vector, each row against its own terms."""
    probe = 1.5 + shakes(1, len(signs))[0]
    rows = np.repeat(np.arange(len(signs)), np.diff(matrix.indptr))
    miss = signs * applied(matrix, probe) - np.bincount(matrix.indices, (signs * probe)[rows] * matrix.data, len(signs))
    return bool(np.all(np.abs(miss) <= _ASYMMETRY * np.bincount(rows, np.abs(matrix.data), len(signs))))
