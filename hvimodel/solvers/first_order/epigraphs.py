"""Changes of variables that turn the epigraphs of absolute values and hinges into bounds.

Projected steps then give exact zeros, an l1 penalty leaves a gradient problem, and a hinge loss leaves one bounded
multiplier for each row.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.problem.inequality import Problem, SimplexRow
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.solvers.outcome import Outcome

_ROUNDING = 1e-15


class Epigraphs:
    """`problem` is the given one in new coordinates u, which stand for `origin + basis @ u`.

    The multipliers and epigraph variables that became bounds are left out. Each is the push on its bound.
    """

    def __init__(self, original: Problem) -> None:
        self.problem = self._original = original
        size = original.size
        self._basis = self._inverse = diagonal(np.ones(size))
        self._origin, self._lower, self._upper = np.zeros(size), original.lower.copy(), original.upper.copy()
        self._is_kept, self._simplices = np.ones(size, dtype=bool), list(original.simplices)
        # Each coordinate that is left out is the largest of `pushes @ F` over its rows, or zero off its bound.
        self._removed: list[tuple[Ints, Sparse, Ints | None, Floats | None]] = []
        self.basis, self._has_fixed = self._basis, False
        self._further: Epigraphs | None = None
        if original.hull is not None:
            return
        is_linear = _is_linear(original)
        self._split_signs(is_linear)
        self._bound_members(is_linear)
        self.problem = replace(original, simplices=tuple(self._simplices))
        if not self._is_kept.all():
            operator = original.operator.substituted(self._basis, self._origin)
            changed = replace(self.problem, operator=operator, lower=self._lower, upper=self._upper)
            self.problem = changed.within(self._is_kept, np.zeros(size))
            self.basis = self._basis = self._basis[:, np.flatnonzero(self._is_kept)]
        if self._has_fixed:  # a multiplier that was fixed is now a plain cost on the epigraphs in its row
            self._further = Epigraphs(self.problem)
            self.problem, self.basis = self._further.problem, self._basis @ self._further.basis

    def inward(self, point: Floats) -> Floats:
        if not self._removed:
            return point
        point = (self._inverse @ point)[self._is_kept]
        return self.problem.project(self._further.inward(point) if self._further else point)

    def outward(self, outcome: Outcome) -> Outcome:
        if not self._removed:
            return outcome
        outcome = self._further.outward(outcome) if self._further else outcome
        operator, found = self._original.operator, np.zeros(self._original.size)
        found[self._is_kept] = outcome.point
        point = self._origin + self._basis @ outcome.point
        error = abs(self._basis) @ (
            (0.0 if outcome.error is None else outcome.error) + _ROUNDING * np.abs(outcome.point)
        )
        value, value_error = operator(point), operator.jacobian(point).spread(error)
        value_error = np.nan_to_num(value_error + _ROUNDING * operator.term_sizes(point), nan=np.inf, posinf=np.inf)
        for index, pushes, bounded, bounds in self._removed:
            push = pushes @ value if bounded is None else np.where(found[bounded] == bounds, pushes @ value, 0.0)
            point[index] = self._original.lower[index]
            np.maximum.at(point, index, push)
            np.maximum.at(error, index, abs(pushes) @ value_error)
        return replace(outcome, point=point, error=error)

    def _split_signs(self, is_linear: Mask) -> None:
        """`|x| <= t` in free unknowns: its two slacks, the positive and negative parts, replace x and t."""
        problem, matrix = self._original, self._original.operator.linear.sparse
        is_free = np.isinf(problem.lower) & np.isinf(problem.upper) & ~problem.is_multiplier
        is_free[problem.cones.index] = False
        is_short = problem.is_multiplier & (problem.lower == 0) & (problem.operator.offset == 0)
        rows = np.flatnonzero(is_short & is_linear & (np.diff(matrix.indptr) == 2))
        columns, weights = _entries(matrix, rows, 2)
        order = np.lexsort(columns.T)
        pairs = np.column_stack([order[:-1], order[1:]])
        products, first = weights[pairs[:, 0]] * weights[pairs[:, 1], ::-1], columns[pairs[:, 0]]
        is_mirrored = (products[:, 0] == -products[:, 1]) & (products[:, 0] != 0)
        pairs = pairs[is_mirrored & np.all((first == columns[pairs[:, 1]]) & is_free[first], axis=1)]
        pairs = pairs[_are_disjoint(columns[pairs[:, 0]])]
        if not len(pairs):
            return
        columns, others = columns[pairs[:, 0]], np.ones(problem.size)
        others[columns] = self._lower[columns] = 0.0
        places = np.repeat(columns, 2), np.tile(columns, 2).ravel()
        self._inverse, self._basis = (
            diagonal(others) + sp.csr_array((blocks.ravel(), places), shape=matrix.shape)
            for blocks in (weights[pairs], np.linalg.inv(weights[pairs]))
        )
        self._remove(rows[pairs].ravel(), self._basis.T.tocsr()[columns.ravel()], columns.ravel(), np.zeros(1))
        is_linear[columns] = False

    def _bound_members(self, is_linear: Mask) -> None:
        """A coordinate m whose F is `c - b . y`, and which adds `b * m` to F[y], only confines its members y."""
        problem, lower, upper = self._original, self._lower, self._upper
        matrix, totals, size = problem.operator.linear.sparse, problem.operator.offset, problem.size
        widths, is_epigraph = np.diff(matrix.indptr), np.isinf(lower) & ~problem.is_multiplier & (totals > 0)
        found = np.flatnonzero(
            is_linear & self._is_kept & np.isinf(upper) & ((widths == 1) & (lower == 0) | is_epigraph & (widths > 0))
        )
        if not len(found):
            return
        found = found[abs(matrix[found] + matrix[:, found].T).sum(axis=1) == 0]
        is_mutual = (widths[found] == 1) & (widths[matrix.indices[matrix.indptr[found]]] == 1)
        found = found[~(is_mutual & is_epigraph[found])]
        is_open = self._is_kept & (np.diff(self._basis.indptr) == 1)
        is_open[problem.cones.index] = is_open[found] = False

        single = found[widths[found] == 1]
        members, b = (part[:, 0] for part in _entries(matrix, single, 1))
        limits = -totals[single] / b
        fits = (
            is_open[members] & _are_disjoint(members[:, None]) & (lower[members] < limits) & (limits < upper[members])
        )
        is_capped = np.bincount(members[fits], minlength=size) > 0
        self._simplices = [row for row in self._simplices if not is_capped[row.members].all()]
        for row in self._simplices:
            is_open[row.members] = False
        single, members, b, limits = (part[fits & is_open[members]] for part in (single, members, b, limits))
        is_cap, is_fixed = (lower[single] == 0) & (b < 0), is_epigraph[single]
        upper[members[is_cap]], lower[members[b > 0]] = limits[is_cap], limits[b > 0]
        self._remove(
            single[~is_fixed], selector(members, size, 1 / b)[~is_fixed], members[~is_fixed], limits[~is_fixed]
        )
        self._remove(single[is_fixed], selector(members, size, 1 / b)[is_fixed], None, None)
        self._origin[members[is_fixed]], self._is_kept[members[is_fixed]] = limits[is_fixed], False
        self._has_fixed = bool(is_fixed.any())

        # What is left is the largest of several terms: for two, an interval, and for more, a simplex.
        rows, is_open = matrix[found], is_open & (lower == 0) & np.isinf(upper)
        is_open &= np.bincount(rows.indices, minlength=size) == 1
        misfits = sp.csr_array(
            (1.0 * ((rows.data != -1) | ~is_open[rows.indices]), rows.indices, rows.indptr), rows.shape
        )
        found = found[(misfits.sum(axis=1) == 0) & is_epigraph[found]]
        for m in found[widths[found] > 2]:
            members = np.sort(matrix.indices[matrix.indptr[m] : matrix.indptr[m + 1]]).astype(np.int64)
            self._simplices.append(SimplexRow(int(m), members, float(totals[m])))
        found = found[widths[found] == 2]
        kept, other = _entries(matrix, found, 2)[0].T
        upper[kept] = self._origin[other] = totals[found]
        self._basis = self._basis - sp.csr_array((np.ones(len(kept)), (other, kept)), shape=matrix.shape)
        self._remove(np.tile(found, 2), -selector(np.concatenate([kept, other]), size), None, None)
        self._is_kept[other] = False

    def _remove(self, index: Ints, pushes: Sparse, bounded: Ints | None, bounds: Floats | None) -> None:
        if len(index):
            self._is_kept[index] = False
            self._removed.append((index, pushes, bounded, bounds))


def _is_linear(problem: Problem) -> Mask:
    """The coordinates that only the sparse part of the operator reads or writes."""
    operator, is_linear = problem.operator, np.ones(problem.size, dtype=bool)
    blocks = LinearMap(sp.csr_array(operator.linear.shape), operator.linear.blocks)
    tapes = [LinearMap(side) for tape in operator.tapes for side in (tape.inputs, tape.outputs.T.tocsr())]
    for matrix in (blocks, blocks.T, *tapes, *(matrix for term in operator.terms for matrix in term.maps)):
        is_linear[matrix.columns_read] = False
    is_linear[problem.cones.index] = False
    return is_linear


def _entries(matrix: Sparse, rows: Ints, width: int) -> tuple[Ints, Floats]:
    """The columns and values of rows that hold this many entries, in order."""
    entries = matrix.indptr[rows][:, None] + np.arange(width)
    entries = np.take_along_axis(entries, np.argsort(matrix.indices[entries]), axis=1)
    return matrix.indices[entries].astype(np.int64), matrix.data[entries]


def _are_disjoint(groups: Ints) -> Mask:
    return np.all(np.bincount(groups.ravel())[groups] == 1, axis=1)
