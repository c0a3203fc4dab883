"""Sorts a level's costs into sums over rows, quadratic terms and the rest, and differentiates each its own way."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Ints
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.emit import affine_operator, ridges_of, tape_of
from hvimodel.compiler.forms import STEP, Forms
from hvimodel.compiler.gradient import Adjoints, Differentiator
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.compiler.row_sums import row_sums_in_costs, weighted_losses
from hvimodel.expr.functions import CODES
from hvimodel.problem.operator import Operator
from hvimodel.problem.tape import Op


def differentiate(
    graph: ScalarGraph, analysis: Analysis, ownership: Ownership, costs: Forms, owners: Ints
) -> tuple[Operator, bool]:
    """Each owner's gradient in its own entries, and whether its tape is proved monotone by itself."""
    differentiator, steps = Differentiator(graph, ownership), graph.steps
    seeds = differentiator.seeds(costs, owners, Forms.of_constant(np.ones(len(costs))))
    seeds = seeds.where(seeds.forms.constant != 0)
    terms = with_common_terms_joined(seeds.where(seeds.symbols >= STEP), ownership)
    is_sum, sums = row_sums_in_costs(graph, analysis, ownership, terms)
    terms = terms.where(~is_sum)
    index, weights = terms.symbols - STEP, terms.forms.constant
    is_own = (terms.owners == EVERYONE) | (terms.owners == ownership.of_symbols(terms.symbols))
    is_shallow = (steps.a.is_affine() & steps.b.is_affine())[index]
    is_value = steps.ops[index] == Op.VALUE

    is_ridge = is_own & is_shallow & is_value
    convex, concave = analysis.own_curvature(index[is_ridge])
    is_ridge[is_ridge] = np.where(weights[is_ridge] > 0, convex, concave)
    rows = index[is_ridge]
    ridges = ridges_of(graph, steps.a.take(rows), steps.functions[rows], steps.parameters[rows], weights[is_ridge])

    is_square = is_value & (steps.functions[index] == CODES["square"])
    is_quadratic = is_shallow & ~is_ridge & (is_square | (steps.ops[index] == Op.PRODUCT))
    affine_seeds = Adjoints.merged([seeds.where(seeds.symbols < STEP), terms.where(is_quadratic)])
    affine = affine_operator(differentiator, differentiator.backward(affine_seeds))
    operator = replace(affine + sums if sums.sums else affine, ridges=tuple(ridges))

    is_general = ~is_ridge & ~is_quadratic
    if not is_general.any():
        return operator, True
    general = terms.where(is_general)
    is_convex = analysis.curvature(Forms.of_symbols(general.symbols).scaled(general.forms.constant))[0]
    tape = tape_of(graph, differentiator.gradient(differentiator.backward(general)))
    return replace(operator, tapes=(tape,)), bool(np.all(is_convex & is_own[is_general]))


def with_common_terms_joined(terms: Adjoints, ownership: Ownership) -> Adjoints:
    """A term that every player pays alike is a potential, and can be treated as one bare objective."""
    players = ownership.nobody
    if players < 2 or len(terms) < players:
        return terms
    symbols, firsts, groups = np.unique(terms.symbols, return_index=True, return_inverse=True)
    is_alike = (terms.forms.constant == terms.forms.constant[firsts][groups]) & (terms.owners != EVERYONE)
    is_common = (np.bincount(groups, is_alike) == players) & (np.bincount(groups) == players)
    is_common &= ~ownership.reaches_uncontrolled(symbols)
    joined = terms.take(firsts[is_common])
    return Adjoints.merged([terms.where(~is_common[groups]), replace(joined, owners=np.full(len(joined), EVERYONE))])


def constraint_operator(graph: ScalarGraph, constraints: Forms) -> Operator:
    """The operator of `Curved`. It appends the multipliers to the graph's variables."""
    multipliers, operator = graph.new_variables(len(constraints)), Operator.zero(graph.variables)
    if graph.link_groups:
        is_sum, operator = weighted_losses(graph, Forms.of_symbols(multipliers), np.ones(len(multipliers)), constraints)
        constraints, multipliers = constraints.take(np.flatnonzero(~is_sum)), multipliers[~is_sum]
    if not (count := len(constraints)):
        return operator
    differentiator = Differentiator(graph, Ownership(graph, multipliers, 0))
    seeds = differentiator.seeds(constraints, np.full(count, EVERYONE), Forms.of_symbols(multipliers))
    gradient = differentiator.gradient(differentiator.backward(seeds))
    tape = tape_of(graph, gradient - constraints.summed_into(multipliers, graph.variables))
    return replace(operator, tapes=(tape,))
