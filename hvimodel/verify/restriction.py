"""From one solution of a monotone level to all of them.

Every solution agrees with this one on the arguments of strictly convex terms and on the symmetric part of the rest,
keeps tight each constraint that has a price here, and puts no price on a constraint that is slack here. What then
remains of the optimality conditions is linear. No objective is capped, so no tolerance widens the set.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hvimodel.arrays import Floats, Mask, Sparse
from hvimodel.expr import nodes
from hvimodel.verify.columns import ScaledPoint
from hvimodel.verify.differences import is_square
from hvimodel.verify.expansion import diagonal, is_kink, picker
from hvimodel.verify.multipliers import Balance, term_sizes
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.region import MoveRegion, row_lengths
from hvimodel.verify.verdict import MOST_ENTRIES, CannotCheck, check_size

_RANK = 1e-10  # singular values and eigenvalues below this share of the largest count as zero
_NEGATIVE = 1e-7  # and eigenvalues count as negative beyond this share


class NotMonotone(CannotCheck):
    pass


def price_noise(operator: LocalOperator, error: float) -> float:
    """The largest multiplier that an error of this size in the point, or rounding, could make out of nothing."""
    return float(error * abs(operator.jacobian()).sum(axis=1).max() + 1e-9 * operator.gross.max())


def curves_down(operator: LocalOperator, region: MoveRegion, priced: Mask) -> bool:
    """Whether some cost is concave along a move that no price opposes."""
    if not operator.sum_of(operator.mixed).nnz:
        return False
    own = operator.sum_of(operator.convex, operator.mixed)
    return _symmetric_range(own, region.matrix[region.equal | priced], _norm(own)) is None


def restrict(
    region: MoveRegion,
    operator: LocalOperator,
    found: Balance,
    error: float,
    noise: float,
    selected: tuple[Sparse, Sparse] | None,
) -> None:
    """Cut `region` down to the level's solutions, supposing that the point is within `error` of one.

    Prices up to `noise` count as zero.
    `selected` pairs the columns of the multipliers that later levels use with their link to the rows' multipliers.
    """
    size = _norm(operator.jacobian())
    priced = ~region.equal & (found.rows > noise)
    rest = operator.sum_of(operator.mixed, operator.rivals)
    hull = region.matrix[region.equal]
    pinned, fixed = operator.pinned, None if operator.opposed else _symmetric_range(rest, hull, size, operator.rounding)
    if fixed is None:  # the convex terms are needed to make the rest monotone, so they have no rule of their own
        pinned, rest = [], operator.jacobian()
        fixed = _symmetric_range(rest, hull, size, operator.rounding)
        if fixed is None:
            raise NotMonotone("the level before it is not monotone, so its other solutions are unknown")
        unruled = operator.unruled + [(n, np.ones(n.size, bool)) for n in operator.at.bend if not is_square(n)]
        unruled += [(n, operator.at.is_at_corner(n)) for n, _ in operator.unruled if is_kink(n)]
    else:
        unruled = operator.unruled
    stationary = None
    if selected is not None or _norm(rest - rest.T) > _RANK * size:
        stationary = _stationarity(region, operator, rest, found, error, selected)
    region.equal |= priced
    region.slack[priced] = 0.0
    at = operator.at
    junctions = [(n, chosen & at.is_at_corner(n)) for n, chosen in unruled]
    if any(chosen.any() for _, chosen in junctions):  # there `fixed` is true of moves to one side only
        _pin(region, [fixed[:0], *pinned])
        _pin_unruled(region, operator, junctions)
    _pin(region, [*pinned, fixed])
    region.is_local |= operator.is_local
    for rows, slack in operator.limits:
        region.add(rows, slack, equal=False)
    _expose_faces(region, found, noise)
    _pin_unruled(region, operator, unruled)
    for addition in stationary or ():
        region.add(*addition)


def _stationarity(
    region: MoveRegion,
    operator: LocalOperator,
    jacobian: Sparse,
    found: Balance,
    error: float,
    selected: tuple[Sparse, Sparse] | None,
) -> list[tuple[Sparse, Floats | float, bool]]:
    """Rows that let the prices move with the point, in new columns, so that the balance is kept."""
    if region.cones:
        raise CannotCheck("the level before it has a 2-norm at zero in a game, or under a selection of prices")
    columns: ScaledPoint = operator.at.columns
    top = term_sizes(operator).max()
    touching = np.flatnonzero((region.slack <= error) | (found.rows > 0))
    prices = columns.entries(columns.add(found.rows[touching], top))
    moves, signed = picker(prices, len(columns)), ~region.equal[touching]
    kept = sp.hstack([jacobian / top, region.matrix[touching].T], format="csr")
    kept.data[np.abs(kept.data) < 1e-14] = 0.0  # or a row of rounding errors would be scaled up into a constraint
    rows: list[tuple[Sparse, Floats | float, bool]] = [
        (kept[row_lengths(kept) > _RANK], 0.0, True),
        (-moves[signed], found.rows[touching][signed] / top, False),
    ]
    if selected is not None:
        rows.append((sp.hstack([selected[0], -top * selected[1][:, touching]]), 0.0, True))
    return rows


def _expose_faces(region: MoveRegion, found: Balance, noise: float) -> None:
    """A cone with a price shrinks to its apex, or to the ray that the price exposes."""
    cones, region.cones = region.cones, []
    for cone, price in zip(cones, found.cones, strict=True):
        length = np.linalg.norm(price[1:])
        cone.resize((cone.shape[0], region.matrix.shape[1]))
        if price[0] <= noise:
            region.cones.append(cone)
        elif length < price[0] - max(noise, 1e-6 * price[0]):
            region.add(cone)
        else:
            region.add(cone[1:] + sp.csr_array(price[1:, None] / length) @ cone[:1])
            region.add(-cone[:1], equal=False)
            region.blur = max(region.blur, 1e-7)


def _pin_unruled(region: MoveRegion, operator: LocalOperator, unruled: list[tuple[nodes.Node, Mask]]) -> None:
    """Hold still whatever keeps the operator from being affine. That may lose solutions, so it leaves a doubt."""
    unruled = [(node, chosen) for node, chosen in unruled if chosen.any()]
    if not unruled:
        return
    at = operator.at
    move = _free_move(region)
    for node, chosen in unruled:
        parts = [at.jacobian[arg][np.repeat(chosen, arg.size // node.size)] for arg in node.args]
        moving = np.array([_moves(rows, move) for rows in parts])
        loose = moving.all(axis=0) if isinstance(node, nodes.Product) else moving.any(axis=0)
        if loose.any():
            _pin(region, [rows[loose] for rows in parts])
            region.doubt = "no rule describes all the solutions of an earlier, nonlinear level; only some were tried"


def can_move(region: MoveRegion, rows: Sparse) -> Mask:
    """Which rows the region's equalities leave free."""
    return _moves(rows, _free_move(region))


def _free_move(region: MoveRegion) -> Floats:
    basis = _row_basis(region.matrix[region.equal])[0]
    move = np.random.default_rng(0).standard_normal(region.matrix.shape[1])
    return move - basis.T @ (basis @ move)


def _moves(rows: Sparse, move: Floats) -> Mask:
    return np.abs(rows @ move[: rows.shape[1]]) > 1e-7 * row_lengths(rows)


def _pin(region: MoveRegion, parts: list[Sparse]) -> None:
    """Fix these rows, replacing them by an orthonormal basis where that is affordable."""
    rows = sp.vstack(parts, format="csr")
    rows.eliminate_zeros()
    counts = np.diff(rows.indptr)
    region.add(picker(np.unique(rows[counts == 1].indices), rows.shape[1]))
    rows = rows[counts > 1]
    if rows.shape[0] * np.unique(rows.indices).size > MOST_ENTRIES:
        region.add(rows)
    elif rows.shape[0]:
        basis, condition = _row_basis(rows)
        region.add(basis)
        region.blur = max(region.blur, 1e-15 * condition)


def _row_basis(rows: Sparse) -> tuple[Sparse, float]:
    """Orthonormal rows with the same span, and the condition number of those given."""
    used = np.unique(rows.indices)
    if not rows.count_nonzero():
        return sp.csr_array((0, rows.shape[1])), 1.0
    lengths = row_lengths(rows)
    dense = _dense((diagonal(1 / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf)) @ rows)[:, used])
    _, values, basis = scipy.linalg.svd(dense, full_matrices=False, lapack_driver="gesvd")
    kept = values > _RANK * values[0]
    return _cleaned(basis[kept]) @ picker(used, rows.shape[1]), float(values[0] / values[kept][-1])


def _symmetric_range(matrix: Sparse, equalities: Sparse, size: float, rounding: Floats | float = 0.0) -> Sparse | None:
    """Rows that span the symmetric part of `matrix` along the equalities; None if it has a negative direction."""
    symmetric = sp.csr_array(matrix + matrix.T) / 2
    if _norm(symmetric) <= _RANK * size:
        return sp.csr_array((0, matrix.shape[1]))
    used = np.unique(np.append(symmetric.indices, equalities.indices))
    normals = _dense(_row_basis(equalities)[0][:, used])
    dense = _dense(symmetric[used][:, used])
    dense -= normals.T @ (normals @ dense)
    dense -= (dense @ normals.T) @ normals
    values, vectors = np.linalg.eigh(dense)
    if values[0] < -_NEGATIVE * size:
        return None
    feigned = np.broadcast_to(rounding, matrix.shape[1])[used] @ vectors**2
    return _cleaned(vectors[:, values > _RANK * size + feigned].T) @ picker(used, matrix.shape[1])


def _cleaned(dense: Floats) -> Sparse:
    return sp.csr_array(np.where(np.abs(dense) > 1e-15, dense, 0.0))


def _dense(matrix: Sparse) -> Floats:
    check_size(matrix.shape[0] * matrix.shape[1])
    return matrix.toarray()


def _norm(matrix: Sparse) -> float:
    return float(abs(matrix).sum(axis=1).max(initial=0))
