"""Takes out the numbers that rounding left where the user's data meant zero, such as `cos(pi / 2)`.

Scaling would blow them up into data. What is taken out counts as noise, so that the error bound covers it, and the
judge still checks the constraints as they were written.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.linalg.equilibration import swept
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import Posed, pose
from hvimodel.problem.region import SETTLED, Region, Rows
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import DUST, DUST_IN_COSTS, DUST_IN_LIMITS, NEGLIGIBLE

_STRONG = 1e-2  # of its row and its column: such an entry shows both to have units like their neighbours
_REACH = 1e9  # an unknown is seldom larger


def pose_without_dust(operator: Operator, region: Region, is_steep: Mask | None, error: Floats) -> Posed:
    """As `pose` does."""
    operator = replace(operator, linear=_without_dust(operator.linear))
    region = replace(region, rows=replace(region.rows, matrix=_without_dust(region.rows.matrix, region.rows)))
    posed = pose(operator, region, is_steep, error)
    problem, offset = posed.problem, posed.problem.operator.offset
    limits = np.array([offset * problem.is_multiplier, problem.lower, problem.upper])
    costs = offset * ~problem.is_multiplier
    is_limit, is_cost = _is_tiny(limits, DUST_IN_LIMITS), _is_tiny(costs, DUST_IN_COSTS)
    if not (is_limit.any() or is_cost.any()):
        return posed
    # Other units make a number small together with its coefficients.
    norms = problem.operator.linear.row_norms()
    is_limit[0] &= (np.abs(offset) < DUST_IN_LIMITS * norms) | (norms == 0)
    is_limit[1:] &= np.abs(limits[1:]) * np.maximum(norms, 1.0) < DUST_IN_LIMITS
    widths = problem.upper - problem.lower  # an unknown in no row has only these
    is_cost &= _is_tiny(costs * np.where(norms > 0, 1 / norms, widths), DUST_IN_COSTS)
    lower, upper = np.where(is_limit[1:], 0.0, limits[1:])
    moved = np.abs(np.where(is_limit[1:], limits[1:], 0.0)).sum(axis=0)
    dust = offset * (is_limit[0] | is_cost)
    noise = np.abs(dust) + problem.operator.jacobian(problem.project(np.ones(problem.size))).spread(moved)
    problem = replace(
        problem,
        operator=replace(problem.operator, offset=offset - dust),
        lower=lower,
        upper=upper,
        noise=problem.noise + np.nan_to_num(noise) * shakes(*problem.noise.shape),
    )
    return replace(posed, problem=problem)


def _without_dust(matrix: LinearMap, constraints: Rows | None = None) -> LinearMap:
    """Other units make a row or a column small, but not one entry beside both, nor a written constraint below `DUST`.

    A row drawn from an earlier operator has that operator's units, and may be tiny as a whole.
    """
    sparse = matrix.sparse
    sizes = np.abs(sparse.data)
    if not np.any((sizes < NEGLIGIBLE * sizes.max(initial=0.0)) & (sizes > 0)):
        return matrix
    rows = np.repeat(np.arange(sparse.shape[0]), np.diff(sparse.indptr))
    least = DUST * (constraints.source != SETTLED)[rows] if constraints else 0.0
    of_row, of_column = matrix.row_norms()[rows], matrix.T.row_norms()[sparse.indices]
    smaller, larger = np.minimum(of_row, of_column), np.maximum(of_row, of_column)
    is_dust = sizes < DUST * np.minimum(np.maximum(of_row, of_row < least), np.maximum(of_column, of_column < least))
    is_dust &= larger > np.sqrt(DUST)
    if constraints:
        if np.any(is_faint := ~is_dust & (sizes < NEGLIGIBLE * smaller)):  # as a linear solve leaves
            is_dust |= is_faint & _are_joined(rows, sparse.indices, sizes > _STRONG * larger)
        limits = np.abs(constraints.bound)[rows]  # one that is tiny too shows a row in small units
        is_dust &= (limits < DUST_IN_LIMITS * of_row) | (limits > _REACH * sizes)
    elif is_dust.any():  # an unknown's unit is squared in its own curvature, which is then tiny beside its couplings
        units = swept(lambda units: units * np.sqrt(matrix.squares_times(units**2)), np.ones(sparse.shape[0]))
        is_dust &= sizes * units[rows] * units[sparse.indices] < np.sqrt(DUST)
    entries = sparse.data[~is_dust], (rows[~is_dust], sparse.indices[~is_dust])
    return LinearMap(sp.csr_array(entries, shape=sparse.shape), matrix.blocks)


def _are_joined(rows: Ints, columns: Ints, is_link: Mask) -> Mask:
    """The entries whose row and column a chain of links joins. No units then make them small."""
    from scipy.sparse.csgraph import connected_components

    columns = columns + rows.max() + 1
    graph = sp.csr_array((np.ones(is_link.sum()), (rows[is_link], columns[is_link])), shape=(columns.max() + 1,) * 2)
    parts = connected_components(graph, directed=False)[1]
    return parts[rows] == parts[columns]


def _is_tiny(values: Floats, share: float) -> Mask:
    """A huge number that stands for infinity, or for a last resort, does not make the ordinary ones dust."""
    sizes = np.abs(values)
    return (sizes > 0) & (sizes < share * min(1.0, sizes[sizes < np.inf].max(initial=0.0)))
