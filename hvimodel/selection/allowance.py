"""`within`: the set of a level's nearly optimal points, for later levels to choose from."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.certificate.objectives import Leeway
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.level import compile_level
from hvimodel.errors import ModelError
from hvimodel.expr import nodes
from hvimodel.linalg.spectrum import flattened
from hvimodel.model.declaration import Constraint, Level, constraints_of
from hvimodel.problem.linear import LinearMap, selector
from hvimodel.problem.region import EARLIER, SETTLED, Region, Rows, Sense
from hvimodel.selection.stage import SolutionSet, Stage
from hvimodel.tolerances import NEGLIGIBLE


def price_name(index: int) -> str:
    """Of the multiplier of a level's allowance. No constraint of a user's can have it."""
    return f"within {index}"


def leeway_of(stage: Stage) -> Leeway:
    return Leeway.of(stage.level, stage.unknowns, stage.among.duals_at(stage.unknowns))


def nearly_optimal(stage: Stage, leeway: Leeway, wanted: set[str]) -> SolutionSet:
    among, level, best, amount = stage.among, stage.level, leeway.best, leeway.amount
    if level.owners[0].kind == "saddle":
        region, excess = _with_duality_gap(stage)
        unknowns = np.concatenate([stage.unknowns, stage.outcome.point[len(stage.posed.free) :]])
    else:
        constraints = Level(constraints=tuple(constraints_of(level)), where=level.where)
        region = compile_level(stage.declaration, constraints, among.region, among.duals, among.is_first).region
        excess = _plus(level.owners[0].cost, best if level.owners[0].maximizes else -best)
        unknowns = stage.unknowns[: among.region.size]
    assert level.allowance
    title = f"the allowance of {stage.title}"
    bound = Constraint(_plus(excess, -amount), False, title, price_name(stage.index), np.zeros(1, dtype=np.int64))
    exact = {name: Forms.of_constant(value.ravel()) for name, value in stage.duals_at(stage.unknowns).items()}
    return replace(
        among,
        region=as_earlier(region),
        unknowns=np.pad(unknowns, (0, region.size - len(unknowns))),
        errors=np.pad(among.errors, ((0, 0), (0, region.size - among.region.size))),
        duals=among.duals | {name: value for name, value in exact.items() if name in wanted},
        pending=(replace(bound, where=level.allowance.where),),
        pending_error=leeway.error,
        is_first=False,
    )


def as_earlier(region: Region) -> Region:
    """With no row numbered as a constraint of the level to come."""
    rows = replace(region.rows, source=np.where(region.rows.source >= 0, EARLIER, region.rows.source))
    curved = tuple(replace(group, source=np.full(len(group.source), EARLIER)) for group in region.curved)
    return replace(region, rows=rows, curved=curved)


def _with_duality_gap(stage: Stage) -> tuple[Region, nodes.Node]:
    """Each side's best response is written by its dual, so that the gap is convex.

    Let F(z) = (W + S) z + c over K, with W skew and S symmetric, and z measured from a corner of K. The gap is the
    least, over multipliers and u, of z.S.z / 2 + u.S.u / 2 + c.z - min(v.g for v in K), where g = W z + S u + c.
    """
    posed, problem = stage.posed, stage.posed.problem
    if not problem.operator.is_affine:
        assert stage.level.allowance
        raise ModelError(
            "an allowance on a saddle needs its function to be bilinear or quadratic, apart from norms and kinks",
            stage.level.allowance.where,
            "write its constraints with linear functions and norms, or leave out `within`",
        )
    size, count, old = problem.size, len(posed.free), posed.region
    whole = flattened(problem.operator.jacobian(np.zeros(size)))
    probe = np.cos(np.arange(size))
    is_skew = np.all(np.abs(whole @ probe + whole.T @ probe) <= NEGLIGIBLE * whole.row_norms())
    symmetric = sp.csr_array((size, size)) if is_skew else ((whole + whole.T) * 0.5).to_sparse()
    has_lower, has_upper = np.isfinite(problem.lower), np.isfinite(problem.upper)
    boxed, curved = np.flatnonzero(has_lower & has_upper), np.flatnonzero(abs(symmetric).sum(axis=1))
    extra = len(boxed) + len(curved)
    region = replace(old, rows=Rows.stack([], old.size)).with_unknowns(
        np.concatenate([problem.lower[count:], np.zeros(len(boxed)), np.full(len(curved), -np.inf)]),
        np.concatenate([problem.upper[count:], np.full(extra, np.inf)]),
    )
    first = region.size - extra
    z = selector(np.concatenate([posed.free, np.arange(old.size, first)]), region.size)
    shortfall = selector(boxed, size).T @ selector(first + np.arange(len(boxed)), region.size)
    u = selector(curved, size).T @ selector(np.arange(region.size - len(curved), region.size), region.size)
    g = whole.after(z) + LinearMap(sp.csr_array(symmetric @ (u - z)))

    corner = np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, stage.outcome.point))
    corner[problem.cones.index] = 0.0
    constant = problem.operator(np.zeros(size)) + symmetric @ corner
    signs = np.where(has_upper & ~has_lower, -1.0, 1.0)
    senses = np.where(has_lower | has_upper, Sense.NONNEGATIVE, Sense.ZERO)
    senses[problem.cones.index] = cone_senses = np.where(problem.cones.is_tail, Sense.CONE_TAIL, Sense.CONE_HEAD)
    sources = np.where(np.abs(problem.noise).max(axis=0) > 0, SETTLED, EARLIER)
    matrix = (g + LinearMap(sp.csr_array(shortfall))).rows(np.arange(size), -signs)
    region = region.with_rows(
        Rows.of(matrix, signs * constant, senses, sources),
        Rows.of(LinearMap(-z[problem.cones.index]), np.zeros(len(cone_senses)), cone_senses, EARLIER),
    )
    widths, shape = np.where(has_lower & has_upper, problem.upper - problem.lower, 0.0), (region.size,)
    moved = nodes.Add(shape, (nodes.Variable(shape, (), "the gap", 0), nodes.Constant(shape, (), -(z.T @ corner))))
    gap = _total(moved, z.T @ problem.operator(corner) + shortfall.T @ widths)
    if len(curved):
        gap = nodes.Add((), (gap, _quadratic(moved, z.T @ symmetric @ z + u.T @ symmetric @ u)))
    return region, gap


def _plus(node: nodes.Node, number: float) -> nodes.Node:
    return nodes.Add((), (node, nodes.Constant((), (), np.array(number))))


def _total(node: nodes.Node, weights: float | Floats) -> nodes.Node:
    return nodes.Reduce((), (nodes.Scale(node.shape, (node,), weights),), "sum")


def _quadratic(x: nodes.Node, matrix: Sparse) -> nodes.Node:
    image = nodes.MatMul(x.shape, (x,), sp.csr_array(matrix))
    return _total(nodes.Product(x.shape, (x, image)), 0.5)
