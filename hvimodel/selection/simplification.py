"""Simplifies a solution set: fixes what its equalities determine, and makes the rest of them orthonormal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.linalg.row_space import RowSpace, row_space
from hvimodel.linalg.spectrum import ROUNDING
from hvimodel.presolve.determined import Freedom
from hvimodel.problem.csr import zeros
from hvimodel.problem.jacobian import spanning_sample
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector
from hvimodel.problem.region import SETTLED, Region, Rows, Sense
from hvimodel.selection.restriction import Restriction
from hvimodel.tolerances import ROUGHEST_RANK

_ALWAYS_DENSE = 400  # columns; beyond this a sparse system stays sparse


def simplify(
    restriction: Restriction, units_of: Callable[[], Floats], inherited_tilt: float, may_factor: bool
) -> tuple[Restriction, bool]:
    """Also says whether a singular value was too close to rounding to call."""
    region, point = restriction.region, restriction.unknowns
    tilt = max(restriction.tilt, inherited_tilt)
    region = _with_spanning_rows(_without_singletons(region, point))
    rows = region.rows
    # The rank of rows drawn through a point is in doubt. Redundant rows of the data itself trouble no solver.
    is_drawn = (rows.sense == Sense.ZERO) & (rows.source == SETTLED)
    if not (may_factor and rows.matrix.is_explicit and (is_drawn.any() or rows.matrix.blocks)):
        if may_factor and rows.matrix.is_explicit:
            region = _without_singletons(_fixed(region, Freedom(region).is_determined & region.is_free, point), point)
        return replace(restriction, region=_in_free_unknowns(region, point), tilt=tilt), False
    units, cut = units_of(), float(np.clip(tilt, ROUNDING, ROUGHEST_RANK))
    equalities = np.flatnonzero(rows.sense == Sense.ZERO)
    scaled = rows.matrix.rows(equalities).after(diagonal(units))
    # Sizes count the fixed unknowns too, so that what is left of a row beside them may be rounding.
    scaled = scaled.then(diagonal(1 / scaled.row_norms())).after(diagonal(1.0 * region.is_free))
    probes = np.random.default_rng(0).standard_normal((region.size, 3)) * region.is_free[:, None]
    is_kept, bases, is_doubtful, unsure = np.ones(len(rows), dtype=bool), [], False, cut
    for members, columns in _dense_components(scaled):
        space = row_space(scaled.rows(members).columns(columns), cut)
        if space is None:
            continue
        probes[columns] = space.complement(probes[columns])
        if scaled.blocks or not space.is_clear:  # a basis is dense, and rounds what may be exact data
            is_kept[equalities[members]] = False
            bases.append((columns, space))
        unsure, is_doubtful = max(unsure, space.tilt), is_doubtful or space.is_doubtful
    cut, tilt = min(unsure, ROUGHEST_RANK), max([tilt, *(space.tilt for _, space in bases)])
    is_fixed = region.is_free & (np.abs(probes).max(axis=1) <= cut)
    moves = np.abs(rows.matrix @ (probes * units[:, None])).max(axis=1)
    is_kept &= (rows.sense != Sense.ZERO) | (rows.matrix.squares_times(1.0 * (region.is_free & ~is_fixed)) > 0)
    is_kept &= (rows.sense != Sense.NONNEGATIVE) | (moves > cut * np.sqrt(rows.matrix.squares_times(units**2)))
    parts = [_orthonormal_rows(columns, space, is_fixed, units, point) for columns, space in bases]
    region = replace(_fixed(region, is_fixed, point), rows=Rows.stack([rows.where(is_kept), *parts], region.size))
    return replace(restriction, region=_in_free_unknowns(region, point), tilt=tilt), is_doubtful


def _with_spanning_rows(region: Region) -> Region:
    """Of a great many equalities through the point, a few that span the others."""
    rows = region.rows
    is_drawn = (rows.sense == Sense.ZERO) & (rows.source == SETTLED)
    if not rows.matrix.blocks or not is_drawn.any():
        return region
    free = rows.matrix.columns(np.flatnonzero(region.is_free))
    index, weights = spanning_sample(free, 1.0 * is_drawn)
    is_kept = ~is_drawn
    is_kept[index[weights > 0]] = True
    rows = rows.where(is_kept)
    return replace(region, rows=replace(rows, matrix=rows.matrix.tidied()))


def _fixed(region: Region, chosen: Mask, point: Floats) -> Region:
    return replace(region, lower=np.where(chosen, point, region.lower), upper=np.where(chosen, point, region.upper))


def _in_free_unknowns(region: Region, point: Floats) -> Region:
    """Rounding in the fixed unknowns must not set equalities against each other, or break a curved constraint."""
    if region.is_free.all():
        return region
    rows = region.rows
    is_equality = (rows.sense == Sense.ZERO) & (rows.source == SETTLED)
    if is_equality.any():
        matrix = rows.matrix.rows(np.flatnonzero(is_equality)).after(diagonal(1.0 * region.is_free))
        rows = Rows.stack([Rows.of(matrix, matrix @ point, Sense.ZERO), rows.where(~is_equality)], region.size)
    marked, curved = np.where(region.is_free, np.nan, point), []
    for group in region.curved:
        values = group.operator(np.append(marked[: group.width], np.zeros(len(group.source))))
        in_force = group.in_force & np.isnan(values[group.width :])
        curved += [replace(group, in_force=in_force)] if in_force.any() else []
    return replace(region, rows=rows, curved=tuple(curved))


def _without_singletons(region: Region, point: Floats) -> Region:
    """An equality with one free unknown fixes it, as do two that cross in two. A row with none says nothing."""
    rows, matrix = region.rows, region.rows.matrix.sparse
    owners = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
    blocks = LinearMap(zeros(*matrix.shape), rows.matrix.blocks)
    for _ in range(50):
        in_blocks = blocks.squares_times(1.0 * region.is_free) > 0
        is_live = region.is_free[matrix.indices] & (matrix.data != 0)
        counts = np.bincount(owners[is_live], minlength=len(rows))
        widths = np.where(~in_blocks & (rows.sense == Sense.ZERO), counts, 0)[owners] * is_live
        is_settled = np.zeros(region.size, dtype=bool)
        is_settled[matrix.indices[widths == 1]] = True
        is_settled[_crossings(matrix.indices[widths == 2].reshape(-1, 2), matrix.data[widths == 2].reshape(-1, 2))] = (
            True
        )
        if not is_settled.any():
            break
        region = _fixed(region, is_settled, point)
    return replace(region, rows=rows.where(in_blocks | (counts > 0) | (rows.sense >= Sense.CONE_HEAD)))


def _crossings(columns: Ints, weights: Floats) -> Ints:
    """The pairs of columns on which two rows slope opposite ways, as they do at the kink of an absolute value."""
    columns, slopes = np.sort(columns, axis=1), np.sign(weights).prod(axis=1)
    order = np.lexsort(columns.T)
    first, second = order[:-1], order[1:]
    return columns[first[np.all(columns[first] == columns[second], axis=1) & (slopes[first] != slopes[second])]]


def _dense_components(matrix: LinearMap) -> list[tuple[Ints, Ints]]:
    """The rows and columns of each independent part that is worth factoring."""
    height, width = matrix.shape
    if height < 2:
        return []
    from scipy.sparse.csgraph import connected_components

    # Each block is one more node, joined to its rows and columns.
    rows, columns = matrix.sparse.nonzero()
    tails, heads = [rows], [height + columns]
    for k, block in enumerate(matrix.blocks):
        tails.append(
            np.concatenate([np.flatnonzero(np.diff(block.left.indptr)), height + np.unique(block.right.nonzero()[1])])
        )
        heads.append(np.full(len(tails[-1]), height + width + k))
    nodes, edges = height + width + len(matrix.blocks), (np.concatenate(tails), np.concatenate(heads))
    count, labels = connected_components(sp.csr_array((np.ones(len(edges[0])), edges), (nodes, nodes)), directed=False)
    heights, widths = (
        np.bincount(labels[:height], minlength=count),
        np.bincount(labels[height : height + width], minlength=count),
    )
    stored = np.bincount(labels[rows], minlength=count).astype(float)
    np.add.at(stored, labels[height + width :], [block.stored for block in matrix.blocks])
    area = heights * widths.astype(float)
    is_worth = (heights > 1) & ((widths <= _ALWAYS_DENSE) | (stored > 0.03 * area))
    chosen = np.flatnonzero(is_worth)
    chosen = chosen[np.argsort(-area[chosen], kind="stable")[:200]]  # Newton's method copes with many small ones
    return [
        (np.flatnonzero(labels[:height] == k), np.flatnonzero(labels[height : height + width] == k)) for k in chosen
    ]


def _orthonormal_rows(columns: Ints, space: RowSpace, is_fixed: Mask, units: Floats, point: Floats) -> Rows:
    basis, is_left = space.basis, ~is_fixed[columns]
    if not is_left.any() or not len(basis):
        return Rows.stack([], len(units))
    if not is_left.all():
        basis = (row_space(LinearMap.of(basis[:, is_left]), 1e-3) or replace(space, basis=basis[:, is_left])).basis
    right = selector(columns[is_left], len(units), 1 / units[columns[is_left]])
    if basis.size <= 4096:
        matrix = LinearMap(sp.csr_array(np.where(np.abs(basis) > 1e-14, basis, 0.0)) @ right)
    else:
        matrix = LinearMap(
            sp.csr_array((len(basis), len(units))), (Block(diagonal(np.ones(len(basis))), basis, right),)
        )
    return Rows.of(matrix, matrix @ point, Sense.ZERO)
