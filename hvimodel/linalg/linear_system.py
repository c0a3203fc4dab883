"""Solves `(jacobian + diag(shift)) @ x = b`, by dense, sparse or block elimination as the structure suggests."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.linalg.refinement import Solve, refined
from hvimodel.linalg.schur import SchurComplement
from hvimodel.linalg.sparse_system import SparseSystem
from hvimodel.linalg.threads import threads_for
from hvimodel.problem.linear import Block, LinearMap, dense, diagonal, selector
from hvimodel.problem.operator import Jacobian, gram

_ALWAYS_DENSE = 200
_WIDEST_BORDER = 6000
_SPARSE_BORDER = 200
_LONG_ROW = 8
# Shifts for multipliers and unknowns that make elimination stable, which needs their product above rounding.
# Refinement takes them out again, and does so far more easily for the multipliers.
_BOOSTS = ((0.0, 0.0), (1e-5, 0.0), (1e-3, 1e-11), (1e-3, 1e-9), (1e-3, 1e-7), (1e-3, 1e-5))


class LinearSystem:
    """The matrix must have a positive semidefinite symmetric part, so that a positive shift gives usable pivots."""

    def __init__(self, jacobian: Jacobian, is_multiplier: Mask, last: "LinearSystem | None" = None) -> None:
        """`last` is a like system that is done with, and hands over what it has learnt."""
        self.jacobian, self._is_multiplier = jacobian, is_multiplier
        self.size = jacobian.linear.shape[0]
        self.boost: int = last.boost if last else 0  # which of `_BOOSTS` elimination has needed
        self._whole: SparseSystem | None = last._whole if last else None
        self._interior: SchurComplement | None = last._interior if last else None

    def factor(self, shift: Floats, accuracy: float = 1e-9) -> Solve:
        """Solves are refined until their residual is this share of the right-hand side."""
        if self.is_dense:
            matrix = self._dense.copy()
            matrix.flat[:: self.size + 1] += shift
            return dense_solver(matrix)

        def times(x: Floats) -> Floats:
            return self.jacobian @ x + shift * x

        weights = 1 / np.sqrt(np.maximum(shift, 1.0))
        probe = np.cos(np.arange(self.size)) / weights
        while True:
            extra = np.where(self._is_multiplier, *_BOOSTS[self.boost])
            rough = self._eliminate(shift + extra)
            x = rough(probe)
            if np.abs(weights * (probe - times(x) - extra * x)).max() < 0.1 or self.boost == len(_BOOSTS) - 1:
                return refined(times, rough, weights, accuracy)
            self.boost += 1

    @cached_property
    def is_dense(self) -> bool:
        return self.size <= _ALWAYS_DENSE or (self.size <= 3000 and self._lifted.sparse.nnz > 0.1 * self.size**2)

    @cached_property
    def _dense(self) -> Floats:
        return self.jacobian.to_dense()

    @cached_property
    def _lifted(self) -> LinearMap:
        """The matrix with an extra unknown for each row of a factor that would be costly to multiply out."""
        n, linear = self.size, self.jacobian.linear
        sparse, blocks, pairs = linear.sparse, [], []
        for block in map(Block.trimmed, linear.blocks):
            if not sp.issparse(block.core):
                blocks.append(block)
                continue
            if block.core.shape[0] <= block.core.shape[1]:
                left, right = block.left, sp.csr_array(block.core @ block.right)
            else:
                left, right = sp.csr_array(block.left @ block.core), block.right
            if np.diff(right.indptr)[left.indices].sum() <= 4 * (right.nnz + left.nnz):
                sparse = sparse + left @ right
            else:
                # With factors of equal size, a symmetric product stays symmetric when it is lifted.
                ratios = np.sqrt(LinearMap(left).T.row_norms() / LinearMap(right).row_norms())
                ratios = np.where((ratios > 0) & (ratios < np.inf), ratios, 1.0)
                pairs.append((LinearMap(left @ diagonal(1 / ratios)), LinearMap(diagonal(ratios) @ right)))
        for matrix, curvatures in self.jacobian.grams:
            used = np.flatnonzero(matrix.T.row_norms())
            if any(not sp.issparse(block.core) for block in matrix.blocks):
                if matrix.shape[0] >= len(used):
                    pick = selector(used, n)
                    blocks.append(Block(pick.T.tocsr(), dense(gram(matrix.columns(used), curvatures)), pick))
                    continue
                is_long = np.ones(len(curvatures), dtype=bool)
            else:
                matrix = LinearMap(matrix.to_sparse())
                is_long = (np.diff(matrix.sparse.indptr) > _LONG_ROW) & (curvatures != 0)
                is_long &= is_long.sum() < len(used)
                if is_long.any() and len(curvatures) <= min(_WIDEST_BORDER, n // 8):
                    # The few short rows would join parts that are otherwise apart.
                    is_long = (np.diff(matrix.sparse.indptr) > 1) & (curvatures != 0)
                sparse = sparse + gram(matrix.rows(np.flatnonzero(~is_long)), curvatures[~is_long])
            if is_long.any():
                index, roots = np.flatnonzero(is_long), np.sqrt(np.abs(curvatures[is_long]))
                pairs.append((matrix.rows(index, roots * np.sign(curvatures[index])).T, matrix.rows(index, roots)))
        main = LinearMap(sparse, tuple(blocks))
        if not pairs:
            return main
        outer = LinearMap.stack([left.T for left, _ in pairs])
        inner_rows = LinearMap.stack([right for _, right in pairs])
        total = n + outer.shape[0]
        extra = selector(np.arange(n, total), total)
        top = main.widened(total) + outer.T.after(extra)
        return LinearMap.stack([top, inner_rows.widened(total) * -1.0 + LinearMap(extra)])

    @cached_property
    def _border(self) -> Mask:
        """The unknowns left for a dense factorization: one side of each dense block, and the crowded ones."""
        lifted = self._lifted
        total = lifted.shape[0]
        border = np.zeros(total, dtype=bool)
        for block in sorted(lifted.blocks, key=lambda block: -block.stored):
            rows, columns = np.flatnonzero(np.diff(block.left.indptr)), np.unique(block.right.indices)
            rows, columns = rows[~border[rows]], columns[~border[columns]]
            if len(rows) and len(columns):
                border[min(rows, columns, key=lambda side: (len(side), -side[0]))] = True
        degrees = np.maximum(np.diff(lifted.sparse.indptr), np.diff(lifted.T.sparse.indptr))
        is_crowded = degrees > max(60, 3 * np.sqrt(total))
        if is_crowded.sum() <= min(_WIDEST_BORDER, total // 4):
            border |= is_crowded
        if total - self.size <= min(_WIDEST_BORDER, self.size // 8):
            border[self.size :] = True
        return border

    @cached_property
    def _undivided(self) -> SparseSystem:
        self._whole = SparseSystem(self._lifted.sparse, self._whole)
        return self._whole

    @cached_property
    def _partition(self) -> tuple[Ints, Ints, SchurComplement, LinearMap, LinearMap, Floats]:
        inside, border = np.flatnonzero(~self._border), np.flatnonzero(self._border)
        inside_rows, border_rows = self._lifted.rows(inside), self._lifted.rows(border)
        to_inside, to_border = _trimmed(inside_rows.columns(border)), _trimmed(border_rows.columns(inside))
        self._interior = SchurComplement(inside_rows.sparse[:, inside], to_border, to_inside, self._interior)
        return inside, border, self._interior, to_inside, to_border, border_rows.columns(border).to_dense()

    def _eliminate(self, shift: Floats) -> Solve:
        padding, width = np.zeros(len(self._border) - self.size), self._border.sum()
        shift = np.concatenate([shift, padding])
        # The symmetric factorization's own ordering puts crowded unknowns last, but it has no dense kernels for them.
        is_narrow = width <= _SPARSE_BORDER and not self._lifted.blocks
        is_narrow &= not self._whole or self._whole.matrix.shape[0] == len(shift)  # or it would be ordered at each step
        if not width or (is_narrow and self._undivided.is_mirrored):
            solve = self._undivided.factor(shift)
        else:
            solve = self._by_border(shift)
        return (lambda b: solve(np.concatenate([b, padding]))[: self.size]) if len(padding) else solve

    def _by_border(self, shift: Floats) -> Solve:
        inside, border, interior, to_inside, to_border, corner = self._partition
        solve_inside, sandwich = interior.factor(shift[inside])
        solve_border = dense_solver(corner + np.diag(shift[border]) - sandwich)

        def solve(b: Floats) -> Floats:
            x = np.empty(len(b))
            x[border] = solve_border(b[border] - to_border @ solve_inside(b[inside]))
            x[inside] = solve_inside(b[inside] - to_inside @ x[border])
            return x

        return solve


def _trimmed(matrix: LinearMap) -> LinearMap:
    return LinearMap(matrix.sparse, tuple(map(Block.trimmed, matrix.blocks)))


def dense_solver(matrix: Floats) -> Solve:
    if not len(matrix):
        return lambda b: b
    # Without this, partial pivoting would favour the rows that a barrier has made huge.
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1.0))
    matrix *= scale
    matrix *= scale[:, None]
    with threads_for(len(matrix)):
        factors, pivots, _ = dgetrf(matrix.T, overwrite_a=True)  # a singular matrix shows as NaN in the solution
    return lambda b: scale * dgetrs(factors, pivots, scale * b, trans=1)[0]
