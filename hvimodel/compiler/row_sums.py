"""Recognizes weights times convex losses of a large matrix's rows, which a tape would copy the matrix for."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.compiler.analysis import FUNCTIONS, Analysis
from hvimodel.compiler.emit import link_groups_of
from hvimodel.compiler.forms import STEP, TOTAL, Forms
from hvimodel.compiler.gradient import Adjoints
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.problem.operator import Operator
from hvimodel.problem.row_sum import LOG_SUM_EXP, RowSum
from hvimodel.problem.tape import Op

_MOST_SCORES = 64  # of a log-sum-exp, whose Jacobian has a part for each pair of them


def row_sums_in_costs(
    graph: ScalarGraph, analysis: Analysis, ownership: Ownership, terms: Adjoints
) -> tuple[Mask, Operator]:
    """Which of the owners' terms are sums over rows, and their operator.

    They are an owner's log-sum-exp of its own entries, and a weight that one owner sets on a loss that another pays
    to it.
    """
    is_found, operator = np.zeros(len(terms), dtype=bool), Operator.zero(graph.variables)
    if not graph.link_groups:
        return is_found, operator
    steps, index, costs = graph.steps, terms.symbols - STEP, terms.forms.constant
    is_own = (terms.owners == EVERYONE) | (terms.owners == ownership.of_symbols(terms.symbols))
    own = np.flatnonzero(is_own & (steps.ops[index] == Op.LOG_ADD_EXP))
    if len(own):
        losses, ones = Forms.of_symbols(terms.symbols[own]).scaled(costs[own]), np.ones(len(own))
        is_found[own], operator = weighted_losses(graph, Forms.of_constant(ones), ones, losses)

    # Terms are sorted by symbol, so the two owners of one product are neighbours.
    is_pair = (steps.ops[index] == Op.PRODUCT) & (np.bincount(index)[index] == 2)
    pairs = np.flatnonzero(is_pair).reshape(-1, 2)
    pairs = pairs[costs[pairs[:, 0]] == -costs[pairs[:, 1]]]
    for weights, losses in ((steps.a, steps.b), (steps.b, steps.a)):
        is_plain, is_curved = ~weights.rows_with(weights.symbols >= TOTAL), ~losses.is_affine()
        chosen = pairs[(is_plain & is_curved)[index[pairs[:, 0]]]]
        if not len(chosen):
            continue
        weights, losses = weights.take(index[chosen[:, 0]]), losses.take(index[chosen[:, 0]])
        setter, payer = ownership.of_rows(weights), ownership.of_rows(losses)
        chosen = np.where((terms.owners[chosen[:, 0]] == payer)[:, None], chosen, chosen[:, ::-1])
        low, high = analysis.interval(weights)
        signs = np.where(low >= 0, 1.0, -1.0 * (high <= 0))
        signs *= (terms.owners[chosen[:, 0]] == payer) & (terms.owners[chosen[:, 1]] == setter)
        fits, found = weighted_losses(graph, weights, signs, losses.scaled(costs[chosen[:, 0]]))
        is_found[chosen[fits]], operator = True, operator + found
    return is_found, operator


def weighted_losses(graph: ScalarGraph, weights: Forms, signs: Floats, losses: Forms) -> tuple[Mask, Operator]:
    """Which products `weights[k] * losses[k]` are convex sums over data, and the operator of their sum.

    Parameters
    ----------
    graph : ScalarGraph
    weights : Forms
        In variables alone. The sum is maximized in these, and minimized in the losses' variables.
    signs : ndarray
        Of each weight, all over the feasible set: 1, -1, or 0 for a row that is to be left alone.
    losses : Forms
    """
    losses = _without_copies(graph, losses)
    entries = losses.only(losses.symbols >= STEP)
    rows, kinds = entries.rows, _kinds(graph, entries.symbols - STEP)
    curvature, is_linked = np.zeros(len(rows)), np.zeros(len(rows), dtype=bool)
    for kind in kinds:
        curvature[kind.entries], is_linked[kind.entries] = kind.curvature, kind.is_linked
    fits = entries.rows_with(is_linked) & ~entries.rows_with(signs[rows] * entries.weights * curvature <= 0)
    if not fits.any():
        return fits, Operator.zero(graph.variables)

    sums, weight_map = [], graph.linear_map(weights)
    for kind in kinds:
        kept = np.flatnonzero(fits[rows[kind.entries]])
        if len(kept):
            scores = [forms if len(kept) == len(forms) else forms.take(kept) for forms in kind.scores]
            chosen = kind.entries[kept]
            own, factors = rows[chosen], entries.weights[chosen]
            sums.append(
                RowSum(
                    kind.function,
                    tuple(graph.linear_map(forms) for forms in scores),
                    tuple(forms.constant for forms in scores),
                    weight_map.rows(own, factors) if weight_map.stored else None,
                    weights.constant[own] * factors,
                    graph.steps.parameters[entries.symbols[chosen] - STEP],
                )
            )
    # The losses' affine parts make a bilinear term.
    rest, weights = losses.only(losses.symbols < STEP).scaled(1.0 * fits), weights.scaled(1.0 * fits)
    affine, setting = graph.linear_map(rest), weight_map.sparse.T
    through = affine.then(setting).folded()
    offset = affine.T @ weights.constant - setting @ rest.constant
    return fits, Operator(offset, through.T + through * -1.0, sums=tuple(sums))


@dataclass(frozen=True, eq=False)
class _Kind:
    """Some entries, which apply one function to affine scores from one matrix."""

    entries: Ints
    function: str
    scores: list[Forms]
    curvature: Floats | int  # 1 convex, -1 concave, 0 neither, or not defined everywhere
    is_linked: bool


def _kinds(graph: ScalarGraph, index: Ints) -> list[_Kind]:
    steps, kinds = graph.steps, []
    scalars = np.flatnonzero(((steps.ops == Op.VALUE) & steps.a.is_affine())[index])
    arguments = steps.a.take(index[scalars])
    keys = (link_groups_of(graph, arguments) + 1) * len(FUNCTIONS) + steps.functions[index[scalars]]
    for key in np.flatnonzero(np.bincount(keys)):
        chosen, function = np.flatnonzero(keys == key), FUNCTIONS[key % len(FUNCTIONS)]
        p = steps.parameters[index[scalars[chosen]]]
        left, right = function.curvature(p)
        curvature = np.where((left != right) | function.needs_nonnegative(p) | function.has_pole(p), 0, right)
        scores = [arguments if len(chosen) == len(arguments) else arguments.take(chosen)]
        kinds.append(_Kind(scalars[chosen], function.name, scores, curvature, bool(key >= len(FUNCTIONS))))

    roots = np.flatnonzero(steps.ops[index] == Op.LOG_ADD_EXP)
    if len(roots):
        leaves, order, counts = _leaves(graph, index[roots])
        starts, groups = np.cumsum(counts) - counts, link_groups_of(graph, leaves)[order]
        has_leaves = np.flatnonzero(counts)
        keys = np.zeros(len(roots), dtype=np.int64)
        keys[has_leaves] = np.maximum.reduceat(groups + 1, starts[has_leaves]) if len(has_leaves) else 0
        keys = np.where(counts <= _MOST_SCORES, keys * (_MOST_SCORES + 1) + counts, 0)
        for key in np.unique(keys[keys > 0]):
            chosen = np.flatnonzero(keys == key)
            scores = [leaves.take(order[starts[chosen] + j]) for j in range(counts[chosen[0]])]
            kinds.append(_Kind(roots[chosen], LOG_SUM_EXP, scores, 1, key > _MOST_SCORES))
    return kinds


def _leaves(graph: ScalarGraph, index: Ints) -> tuple[Forms, Ints, Ints]:
    """The leaves of trees of log-sum-exps, their order by tree, and each tree's count if all are affine."""
    steps, count = graph.steps, len(index)
    parts, owners, trees, is_affine = [], [], np.arange(count), np.ones(count, dtype=bool)
    while len(index):
        both, trees = Forms.stack([steps.a.take(index), steps.b.take(index)]), np.tile(trees, 2)
        is_branch = (
            (both.symbols >= STEP) & (both.weights == 1) & ((both.widths() == 1) & (both.constant == 0))[both.rows]
        )
        is_branch[is_branch] = steps.ops[both.symbols[is_branch] - STEP] == Op.LOG_ADD_EXP
        is_affine[trees[both.rows[(both.symbols >= STEP) & ~is_branch]]] = False
        ends = np.flatnonzero(both.is_affine())
        parts.append(both if len(ends) == len(both) else both.take(ends))
        owners.append(trees[ends])
        index, trees = both.symbols[is_branch] - STEP, trees[both.rows[is_branch]]
    tree_of = np.concatenate(owners)
    order = np.argsort(tree_of, kind="stable")
    return Forms.stack(parts), order[is_affine[tree_of[order]]], np.bincount(tree_of, minlength=count) * is_affine


def _without_copies(graph: ScalarGraph, forms: Forms) -> Forms:
    """With the sums that stand behind one symbol written out."""
    steps = graph.steps
    while True:
        is_copy = forms.symbols >= STEP
        is_copy[is_copy] = steps.ops[forms.symbols[is_copy] - STEP] == Op.COPY
        if not is_copy.any():
            return forms
        written = steps.a.take(forms.symbols[is_copy] - STEP).scaled(forms.weights[is_copy])
        forms = (forms.only(~is_copy) + written.summed_into(forms.rows[is_copy], len(forms))).compact()
