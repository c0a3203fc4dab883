"""What kind of operator a system has: a gradient, a saddle's, or neither."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse, times
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.problem.operator import Operator
from hvimodel.problem.row_sum import RowSum
from hvimodel.solvers.first_order.system import System


@dataclass(frozen=True, eq=False)
class Structure:
    """The coordinates have two sides, whose steps are traded against each other."""

    is_dual: Mask
    is_saddle: bool  # the Jacobian is symmetric within the sides, and skew across them
    jacobian: LinearMap  # of the linear part and the tapes, at some point
    own: LinearMap  # the linear part within the sides
    cross: LinearMap  # and across them

    @property
    def is_gradient(self) -> bool:
        return self.is_saddle and not self.cross.stored and not self.is_dual.any()

    @staticmethod
    def of(system: System, z: Floats) -> "Structure":
        operator = system.operator
        jacobian = operator.linear
        if operator.tapes:  # a symmetric start can have a symmetric Jacobian by accident
            nearby = system.project(z + 0.01 * (np.abs(z) + 0.01) * noise(system.size) ** 2, np.ones(system.size))
            for tape in operator.tapes:
                jacobian = jacobian + tape.jacobian(nearby)
        is_dual = system.is_multiplier
        is_saddle = _is_saddle(system, jacobian, is_dual)
        if not is_saddle and (operator.sums or not operator.tapes):
            coloured = _two_colours(system, jacobian)
            if is_saddle := _is_saddle(system, jacobian, coloured):
                is_dual = coloured
        return Structure(is_dual, is_saddle, jacobian, *split(operator.linear, is_dual))


def noise(*shape: int) -> Floats:
    """Probes for the operator. They are the same in every solve."""
    return np.random.default_rng(1).standard_normal(shape)


def entry_rows(matrix: Sparse) -> Ints:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def kept_entries(matrix: Sparse, kept: Mask) -> Sparse:
    if kept.all():
        return matrix
    if 2 * np.count_nonzero(kept) < len(kept):
        starts = np.searchsorted(np.flatnonzero(kept), matrix.indptr)
    else:
        starts = matrix.indptr - np.searchsorted(np.flatnonzero(~kept), matrix.indptr)
    starts = starts.astype(matrix.indices.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)


def is_diagonal(matrix: LinearMap) -> bool:
    is_short = not matrix.blocks and matrix.sparse.nnz <= matrix.shape[0]
    return is_short and np.array_equal(entry_rows(matrix.sparse), matrix.sparse.indices)


def own_diagonal(system: System, structure: Structure) -> tuple[Floats, Floats] | None:
    """The slopes and offsets of an affine operator without its cross terms, if that is diagonal."""
    operator = system.operator
    if not (is_diagonal(structure.own) and all(term.maps[0].has_single_entries for term in operator.terms)):
        return None
    own = Operator(operator.offset, structure.own, operator.ridges)
    zero = np.zeros(system.size)
    return own.jacobian(zero) @ np.ones(system.size), own(zero)


def split(linear: LinearMap, is_dual: Mask) -> tuple[LinearMap, LinearMap]:
    """The entries within the sides, and those across them."""
    empty = LinearMap.zero(*linear.shape)
    if not is_dual.any():
        return linear, empty
    crosses = np.repeat(is_dual, np.diff(linear.sparse.indptr)) != is_dual[linear.sparse.indices]
    parts = [LinearMap(kept_entries(linear.sparse, ~crosses)), LinearMap(kept_entries(linear.sparse, crosses))]
    blocks: list[list] = [[], []]
    for block in linear.blocks:
        writes, reads = _sides(is_dual[np.diff(block.left.indptr) > 0]), _sides(is_dual[block.right.indices])
        for to in writes:
            for source in reads:
                piece = LinearMap(empty.sparse, (block,))
                if len(writes) + len(reads) > 2:
                    piece = piece.then(_only(is_dual == to)).after(_only(is_dual == source))
                blocks[int(to != source)] += piece.blocks
    return LinearMap(parts[0].sparse, tuple(blocks[0])), LinearMap(parts[1].sparse, tuple(blocks[1]))


def _only(kept: Mask) -> Sparse:
    return kept_entries(diagonal(np.ones(len(kept))), kept)


def _sides(is_dual: Mask) -> list[bool]:
    return [False] * (not is_dual.all()) + [True] * bool(is_dual.any())


def _by_side(term: RowSum) -> tuple[Ints, Ints]:
    """The coordinates in which the term is minimized, and those in which it is maximized."""
    read = [matrix.columns_read for matrix in term.maps] + [np.zeros(0, dtype=np.int64)] * term.is_gradient
    return np.concatenate(read[:-1]), read[-1]


def _is_saddle(system: System, jacobian: LinearMap, is_dual: Mask) -> bool:
    prox = system.prox
    for groups in (prox.simplices, prox.cones):
        sides = is_dual[groups.index]
        if (sides != np.repeat(sides[groups.starts[:-1]], np.diff(groups.starts))).any():
            return False
    probe, sign = system.centred(noise(system.size)), np.where(is_dual, -1.0, 1.0)
    if is_dual.any():
        for ridge in system.operator.ridges:
            if ((ridge.matrix @ (probe * is_dual) != 0) & (ridge.matrix @ (probe * ~is_dual) != 0)).any():
                return False
    for falling, rising in map(_by_side, system.operator.sums):
        if len(_sides(np.concatenate([is_dual[falling], ~is_dual[rising]]))) > 1:
            return False
    forward, backward = sign * (jacobian @ probe), jacobian.sparse.T @ (sign * probe)  # `jacobian.T` would be a copy
    backward += sum(block.right.T @ times(block.core.T, block.left.T @ (sign * probe)) for block in jacobian.blocks)
    sizes = np.abs(forward) + np.abs(backward)
    return bool((np.abs(system.centred(forward - backward)) <= 1e-9 * sizes + 1e-13 * sizes.max(initial=0.0)).all())


def _two_colours(system: System, jacobian: LinearMap) -> Mask:
    """A guess at the sides: skew entries join opposite sides, and everything else joins the same side."""
    from scipy.sparse.csgraph import connected_components

    size, sparse = system.size, jacobian.sparse
    products = sparse.multiply(sparse.T).tocoo()
    links = [
        (products.row[kept], products.col[kept], flips)
        for flips, kept in enumerate([products.data > 0, products.data < 0])
    ]

    def join(members: Ints) -> None:
        links.append((members[:-1], members[1:], 0))

    for block in jacobian.blocks:
        writes, reads = np.flatnonzero(np.diff(block.left.indptr)), np.flatnonzero(np.bincount(block.right.indices))
        if len(writes) and len(reads) and not np.isin(writes, reads).any():
            join(writes)
            join(reads)
            links.append((writes[:1], reads[:1], 1))
    for ridge in system.operator.ridges:
        if ridge.matrix.blocks or np.diff(ridge.matrix.sparse.indptr).max(initial=0) > 1:
            join(ridge.matrix.columns_read)
    for falling, rising in map(_by_side, system.operator.sums):
        join(falling)
        join(rising)
        links.append((falling[: len(rising[:1])], rising[: len(falling[:1])], 1))
    for groups in (system.prox.simplices, system.prox.cones):
        links.append((groups.index, np.repeat(groups.index[groups.starts[:-1]], np.diff(groups.starts)), 0))

    # Node i stands for "i is primal", and node size + i for "i is dual".
    tails = np.concatenate([a + size * side for a, _, _ in links for side in (0, 1)])
    heads = np.concatenate([b + size * (side ^ flips) for _, b, flips in links for side in (0, 1)])
    graph = sp.csr_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(2 * size, 2 * size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:size] > labels[size:]
