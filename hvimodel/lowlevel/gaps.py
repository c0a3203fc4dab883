"""The paper's gap function, sup over y in U of F(y) . (z - y) + g(z) - g(y), for an affine monotone F.

With F(y) = A y + b, what is maximized is concave, and its maximizers solve the inequality of (A + A') y + b - A' z.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hvimodel.arrays import Floats
from hvimodel.errors import ModelError
from hvimodel.lowlevel.checks import vector
from hvimodel.lowlevel.finite_sum import FiniteSum, as_sum
from hvimodel.lowlevel.iteration import solve
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import pose
from hvimodel.problem.region import Region
from hvimodel.solvers import first_order
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_MOST_UNKNOWNS = 3000  # for which the operator's matrix is formed


def gap(
    operator: Any,
    z: ArrayLike,
    prox: Callable[[Floats, float], ArrayLike],
    g: Callable[[Floats], float] | None = None,
) -> float:
    """The supremum of F(y) . (z - y) + g(z) - g(y), over the y of a compact set U.

    Parameters
    ----------
    operator : FiniteSum, function or matrix
        F, which must be affine.
    z : array
        A point.
    prox : callable
        The prox map of `g` restricted to U; with no `g`, the projection onto U.
    g : callable, optional
        A convex function.
    """
    terms, point = as_sum(operator, "the operator"), vector(z, "the point")
    if len(point) > _MOST_UNKNOWNS:
        raise ModelError(f"gap takes at most {_MOST_UNKNOWNS:,} unknowns, not {len(point):,}")
    offset = terms(np.zeros(len(point)))
    matrix = np.column_stack([terms(unit) - offset for unit in np.eye(len(point))])
    noise = 1e-9 * len(point) * (np.abs(matrix).max() + 1e-4 * np.abs(offset).max())
    for probe in (point, np.random.default_rng(0).standard_normal(len(point))):
        if np.abs(terms(probe) - offset - matrix @ probe).max() > noise * max(1.0, np.abs(probe).max()):
            raise _not_affine()
    symmetric = matrix + matrix.T
    if np.linalg.eigvalsh(symmetric)[0] < -noise:
        raise ModelError("the operator is not monotone, so its gap is not a concave maximization")
    slope = offset - point @ matrix
    scale = max(np.abs(symmetric).max(), np.abs(slope).max()) or 1.0
    ascent = FiniteSum(symmetric / scale, offset=slope / scale)
    scaled_prox = (lambda v, step: prox(v, step / scale)) if callable(prox) else prox
    run = solve(ascent, point, prox=scaled_prox, tol=1e-12 * max(1.0, np.abs(point).max()), max_epochs=100_000)
    if not run.converged:
        raise _not_found("the prox map must lead into a compact set")
    return float(terms(run.point) @ (point - run.point) + (g(point) - g(run.point) if g else 0.0))


@np.errstate(all="ignore")
def gap_over(region: Region, operator: Operator, z: Floats, radius: float) -> float:
    """U is the part of the region where the first `len(z)` unknowns are within `radius`. F reads no others."""
    if not operator.is_affine:
        raise _not_affine()
    reach = np.pad(np.full(len(z), float(radius)), (0, region.size - len(z)), constant_values=np.inf)
    region = replace(region, lower=np.maximum(region.lower, -reach), upper=np.minimum(region.upper, reach))
    z = np.pad(z, (0, region.size - len(z)))
    transposed = replace(operator, linear=operator.linear.T)
    ascent = operator + replace(transposed, offset=transposed.offset - transposed(z))
    if (region.lower <= region.upper).all():
        posed = pose(ascent, region)
        outcome = first_order.solve(posed.problem, posed.point(z), Monitor(Settings()), method="auto")
        if outcome.converged:
            y = posed.unknowns(outcome.point)
            return float(operator(y) @ (z - y))
    raise _not_found("an unbounded set needs a radius, large enough to reach it")


def _not_affine() -> ModelError:
    return ModelError("the gap is computed only for an affine operator: for others its maximization is not concave")


def _not_found(hint: str) -> ModelError:
    return ModelError("the gap's supremum was not found", hint=hint)
