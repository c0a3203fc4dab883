"""Units that bring the logarithms of a problem's numbers nearest zero.

Unlike sweeps that equalize norms, this gives the same scaled problem whatever units the user chose.
"""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap

_TAME = np.log(1e5)  # a spread of sizes that sweeps deal with by themselves
_DUST = np.log(1e-2)
_REFITS = 4
_HINT = 0.3  # the weight of bounds and offsets, which are often mere stand-ins for infinity


def geometric_units(problem: Problem, linear: LinearMap, curvature: Floats, pull: Floats) -> Floats | None:
    """For a Jacobian `linear + diag(curvature)` and an offset `pull`. None where the sizes are already alike."""
    size = problem.size
    gain, count = size, size + 1 + len(linear.blocks)  # the unknowns: the units, the gain, and one per block
    equations: list[tuple[Floats, float, list[tuple[Ints, float]]]] = []

    def require(values: Floats, weight: float, *terms: tuple[Ints | int, float]) -> None:
        """log |values| + the terms = 0, wherever there is a value."""
        kept = np.isfinite(values) & (values != 0)
        picked = [(np.broadcast_to(index, len(values))[kept], factor) for index, factor in terms]
        equations.append((np.log(np.abs(values[kept])), weight, picked))

    sizes = np.abs(np.concatenate([linear.sparse.data, curvature]))
    if not linear.blocks and sizes.max(initial=0.0) < np.exp(_TAME) / 2 * sizes.min(where=sizes > 0, initial=np.inf):
        return None
    entries, each = linear.sparse.tocoo(), np.arange(size)
    require(entries.data, 1.0, (entries.row, 1.0), (entries.col, 1.0), (gain, 1.0))
    if not problem.operator.is_affine and np.any(curvature > 0):  # one that vanishes here says nothing about units
        curvature = np.where(curvature > 1e-2 * np.quantile(curvature[curvature > 0], 0.75), curvature, 0.0)
    require(curvature, 1.0, (each, 2.0), (gain, 1.0))
    for k, block in enumerate(linear.blocks):  # as if its sizes had rank one
        alone = LinearMap(sp.csr_array(linear.shape), (block,))
        rows, columns = alone.row_norms(), alone.T.row_norms()
        require(rows, 1.0, (each, 1.0), (gain + 1 + k, 1.0))
        require(columns / np.linalg.norm(rows), 1.0, (each, 1.0), (gain, 1.0), (gain + 1 + k, -1.0))
    logs = np.concatenate([values for values, _, _ in equations])
    if not len(logs) or np.ptp(np.quantile(logs, [0.02, 0.98])) < _TAME:
        return None
    require(pull, _HINT, (each, 1.0), (gain, 1.0))
    require(problem.upper - problem.lower, _HINT, (each, -1.0))

    parts = []
    for values, weight, terms in equations:
        rows = np.tile(np.arange(len(values)), len(terms))
        data = np.repeat([weight * factor for _, factor in terms], len(values))
        columns = np.concatenate([index for index, _ in terms])
        parts.append(sp.csr_array((data, (rows, columns)), shape=(len(values), count)))
    matrix = sp.vstack(parts, format="csr")
    target = np.concatenate([-weight * values for values, weight, _ in equations])
    is_entry, is_kept = np.arange(len(target)) < len(equations[0][0]), np.ones(len(target), dtype=bool)
    for _ in range(_REFITS):  # entries far below the rest even when scaled are dust, and are left out
        kept = matrix[np.flatnonzero(is_kept)]
        solution = _conjugate_gradients((kept.T @ kept).tocsr(), kept.T @ target[is_kept])
        is_data = ~is_entry | (matrix @ solution - target > _DUST)
        if np.array_equal(is_data, is_kept):
            break
        is_kept = is_data
    return np.exp(solution[:size])


def _conjugate_gradients(matrix: sp.csr_array, target: Floats) -> Floats:
    from scipy.sparse.linalg import cg

    scale = sp.diags_array(1 / np.maximum(matrix.diagonal(), 1e-3))
    return cg(matrix, target, rtol=1e-6, maxiter=200, M=scale)[0]
