"""The sparse part of a Newton system, and its Schur complement on the dense part."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.linalg.refinement import Solve
from hvimodel.linalg.sparse_system import SparseSystem
from hvimodel.problem.linear import Block, LinearMap

_TINY = 24  # components up to this size are inverted outright
_NARROW = 16  # a border up to this width is cheapest to solve for column by column
_COLUMNS_AT_ONCE = 64
_WORTH_A_KERNEL = 1e6  # entries of the solved columns; Numba takes half a second to load


class SchurComplement:
    """The sparse `matrix` in `[[matrix, right], [left, corner]]`.

    Under a wide border, its tiny connected components get an explicit inverse, so that whole blocks multiply at once.
    """

    def __init__(
        self, matrix: Sparse, left: LinearMap, right: LinearMap, last: "SchurComplement | None" = None
    ) -> None:
        size = matrix.shape[0]
        self._left, self._right = left, right
        self._tiny: _TinyComponents | None = None
        self._rest = np.arange(size)
        if size and left.shape[0] > _NARROW:
            labels = connected_components(matrix, directed=False)[1]
            is_tiny = np.bincount(labels)[labels] <= _TINY
            if is_tiny.any():
                self._tiny, self._rest = _TinyComponents(matrix, labels, is_tiny), np.flatnonzero(~is_tiny)
                matrix, left, right = (
                    matrix[self._rest][:, self._rest],
                    left.columns(self._rest),
                    right.rows(self._rest),
                )
        self._rest_left, self._rest_right = left, right
        self._system: SparseSystem = SparseSystem(matrix, last._system if last else None)

    def factor(self, shift: Floats) -> tuple[Solve, Floats]:
        """Solves with `matrix + diag(shift)`, and `left @ inverse @ right`."""
        rest, solve_rest = self._rest, self._system.factor(shift[self._rest])
        total = np.zeros((self._left.shape[0],) * 2)
        if len(rest) and len(total):
            self._add_rest(total, solve_rest)
        if self._tiny is None:
            return solve_rest, total
        inverse = self._tiny.inverse(shift)
        _add_sandwich(total, self._left, inverse, self._right)

        def solve(b: Floats) -> Floats:
            x = inverse @ b
            x[rest] = solve_rest(b[rest])
            return x

        return solve, total

    def _add_rest(self, total: Floats, solve: Solve) -> None:
        left, right = self._rest_left, self._rest_right
        if len(total) <= _NARROW:
            total += left @ solve(right.to_dense())
            return
        touched = np.flatnonzero(right.T.row_norms())
        if not left.blocks and not right.blocks and len(touched) * right.shape[0] > _WORTH_A_KERNEL:
            self._system.add_sandwich(total, left.sparse, right.sparse)
            return
        for start in range(0, len(touched), _COLUMNS_AT_ONCE):
            columns = touched[start : start + _COLUMNS_AT_ONCE]
            total[:, columns] += left @ solve(right.columns(columns).to_dense())


class _TinyComponents:
    """Stacked by size, as dense blocks."""

    def __init__(self, matrix: Sparse, labels: Ints, is_tiny: Mask) -> None:
        self._size, sizes, entries = len(labels), np.bincount(labels)[labels], matrix.tocoo()
        self._stacks: list[tuple[Ints, Floats]] = []
        place = np.zeros(len(labels), dtype=np.int64)
        for width in np.unique(sizes[is_tiny]):
            members, own = np.flatnonzero(sizes == width), sizes[entries.row] == width
            members = members[np.argsort(labels[members], kind="stable")]
            place[members] = np.arange(len(members))
            flat = place[entries.row[own]] * width + place[entries.col[own]] % width
            blocks = np.bincount(flat, entries.data[own], len(members) * width).reshape(-1, width, width)
            self._stacks.append((members.reshape(-1, width), blocks))
        rows = np.concatenate([np.repeat(members, members.shape[1]) for members, _ in self._stacks])
        columns = np.concatenate([np.tile(members, members.shape[1]).ravel() for members, _ in self._stacks])
        self._order = np.argsort(rows, kind="stable")
        self._pattern = columns[self._order], np.concatenate([[0], np.cumsum(sizes * is_tiny)])

    def inverse(self, shift: Floats) -> Sparse:
        """Of the matrix plus `diag(shift)` on these components, and zero elsewhere."""
        parts = [
            _inverses(blocks + shift[members][:, None] * np.eye(members.shape[1])) for members, blocks in self._stacks
        ]
        data = np.concatenate([part.ravel() for part in parts])[self._order]
        return sp.csr_array((data, *self._pattern), shape=(self._size, self._size))


def _inverses(blocks: Floats) -> Floats:
    try:
        return 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return blocks * np.nan


def _add_sandwich(total: Floats, left: LinearMap, middle: Sparse, right: LinearMap) -> None:
    """Adds `left @ middle @ right`."""
    near = left.sparse @ middle
    total += (near @ right.sparse).toarray()
    for block in right.blocks:
        total += _expand(near @ block.left, block.core, block.right)
    for outer in left.blocks:
        near = outer.right @ middle
        total += _expand(outer.left, outer.core, near @ right.sparse)
        for block in right.blocks:
            link = near @ block.left
            if link.nnz:
                total += _expand(outer.left, _weighted_product(outer.core, link, block.core), block.right)


def _expand(left: Sparse, core: Floats, right: Sparse) -> Floats | float:
    return Block(left, core, right).to_dense() if left.nnz and right.nnz else 0.0


def _weighted_product(left: Floats, link: Sparse, right: Floats) -> Floats:
    """`left @ link @ right`, in half the time where it is a Gram matrix."""
    weights = link.diagonal()
    sign = np.sign(weights.sum())
    if link.nnz == np.count_nonzero(sign * weights > 0) and np.array_equal(left.T, right):
        scaled = np.sqrt(sign * weights)[:, None] * right
        return sign * (scaled.T @ scaled)
    return left @ (link @ right)
