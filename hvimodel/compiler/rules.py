"""Rules by which a level's nonlinear terms are monotone. Quadratic terms are left to the test of the linear part."""

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.emit import ridges_of
from hvimodel.compiler.forms import STEP, TOTAL, Forms, sum_by
from hvimodel.compiler.gradient import Adjoints, Differentiator
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.compiler.potential import multiples
from hvimodel.compiler.terms import with_common_terms_joined
from hvimodel.expr.functions import CODES
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator
from hvimodel.problem.tape import Op


def sum_of_ridges(graph: ScalarGraph, analysis: Analysis, cost: Forms) -> Operator | None:
    """The gradient of a bare objective that is linear but for convex ridges. It needs no chain rule and no test."""
    steps, cost, size = graph.steps, cost.compact(), graph.variables
    linear, terms = cost.only(cost.symbols < STEP), cost.only(cost.symbols >= STEP)
    index, ridges = terms.symbols - STEP, []
    if np.any(linear.symbols >= TOTAL):
        return None
    if len(index):
        arguments = steps.a.take(index)
        if np.any(steps.ops[index] != Op.VALUE) or np.any(arguments.symbols >= STEP):
            return None
        if not np.where(terms.weights > 0, *analysis.own_curvature(index)).all():
            return None
        ridges = ridges_of(graph, arguments, steps.functions[index], steps.parameters[index], terms.weights)
    return Operator(sum_by(linear.symbols, linear.weights, size), LinearMap.zero(size, size), tuple(ridges))


def judge_terms(
    graph: ScalarGraph, analysis: Analysis, ownership: Ownership, costs: Forms, owners: Ints
) -> tuple[bool, bool]:
    """Whether the terms beyond the quadratic ones are proved monotone, and whether they are gradients."""
    steps = graph.steps
    is_quadratic = (steps.ops == Op.PRODUCT) | ((steps.ops == Op.VALUE) & (steps.functions == CODES["square"]))
    is_quadratic &= steps.a.is_affine() & steps.b.is_affine()
    terms = Differentiator(graph, ownership).seeds(costs, owners, Forms.of_constant(np.ones(len(costs))))
    terms = terms.where((terms.symbols >= STEP) & (terms.forms.constant != 0))
    terms = with_common_terms_joined(terms.where(~is_quadratic[terms.symbols - STEP]), ownership)
    is_gradient = (terms.owners == EVERYONE) | (terms.owners == ownership.of_symbols(terms.symbols))
    is_monotone = bool(analysis.curvature(_paid(terms.where(is_gradient)))[0].all())
    rest = terms.where(~is_gradient)
    if is_monotone and len(rest):
        rest = rest.where(~_is_zero_sum(analysis, ownership, rest))
        is_monotone = not len(rest) or _are_aggregative(graph, analysis, ownership, rest)
    return is_monotone, bool(is_gradient.all())


def _paid(terms: Adjoints) -> Forms:
    return Forms.of_symbols(terms.symbols).scaled(terms.forms.constant)


def _is_zero_sum(analysis: Analysis, ownership: Ownership, terms: Adjoints) -> Mask:
    """Terms that one of two owners pays to the other, and that are convex for each while the other stands still."""
    if ownership.nobody != 2:
        return np.zeros(len(terms), dtype=bool)
    symbols, which = np.unique(terms.symbols, return_inverse=True)
    is_convex = np.zeros(len(terms), dtype=bool)
    for owner in range(2):
        is_own = terms.owners == owner
        is_convex[is_own] = analysis.is_convex_for(_paid(terms.where(is_own)), ownership, owner)
    is_saddle = (np.bincount(which, is_convex) == 2) & (sum_by(which, terms.forms.constant, len(symbols)) == 0)
    return (is_saddle & ~ownership.reaches_uncontrolled(symbols))[which]


def _are_aggregative(graph: ScalarGraph, analysis: Analysis, ownership: Ownership, terms: Adjoints) -> bool:
    """Whether the terms make each owner pay `x * price(s)` for its own share `x >= 0` of some totals `s`.

    The Jacobian is `price' * (I + 1 1') + price'' * x 1'`. As `|x| <= s`, it is monotone where `|price''| * s` is at
    most `2 * price'`: for a rising power of degree -1 to 3, and for the logarithm.
    """
    steps, index = graph.steps, terms.symbols - STEP
    if np.any(steps.ops[index] != Op.PRODUCT):
        return False
    both, is_first = Forms.stack([steps.a, steps.b]), steps.a.is_affine()[index]
    shares, prices = both.take(index + len(steps) * ~is_first), both.take(index + len(steps) * is_first)
    if not np.all(shares.is_affine() & (shares.constant == 0) & (ownership.of_rows(shares) == terms.owners)):
        return False
    powers = prices.only(prices.symbols >= STEP)
    rows, parts, weights = powers.rows, powers.symbols - STEP, powers.weights
    known = [steps.functions[parts] == CODES[name] for name in ("power", "square", "log")]
    degrees = np.select(known, [steps.parameters[parts], 2.0, 0.0], np.nan)
    is_power = (steps.ops[parts] == Op.VALUE) & steps.a.is_affine()[parts] & (steps.a.constant[parts] >= 0)
    if not np.all(is_power & (degrees >= -1) & (degrees <= 3)):
        return False

    # Linear forms are compared by their values at random vectors. A price's linear part is a power of degree one.
    probes = np.random.default_rng(0).standard_normal((graph.variables, 3))
    totals, straight = graph.linear_map(steps.a) @ probes, graph.linear_map(prices) @ probes
    first = np.unique(rows, return_index=True)[1]
    first = first[straight[rows[first]].any(axis=1)]
    slopes, is_straight = multiples(straight[rows[first]], totals[parts[first]])
    rises = np.concatenate([np.where(degrees < 0, -weights, weights), slopes])
    keys, which = np.unique(np.concatenate([2 * parts, 2 * parts[first] + 1]), return_inverse=True)
    rows = np.concatenate([rows, rows[first]])
    paid = shares.take(rows).scaled(terms.forms.constant[rows] * rises)
    factors, is_whole = multiples(graph.linear_map(paid.summed_into(which, len(keys))) @ probes, totals[keys // 2])
    return bool(is_straight.all() and np.all(is_whole & (factors > 0)) and np.all(analysis.interval(paid)[0] >= 0))
