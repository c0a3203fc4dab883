"""The part of a given operator that is a gradient."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.compiler.forms import STEP, Forms, sum_by
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.tolerances import FARTHEST_KINK, PROPORTIONAL
from hvimodel.expr.functions import CODES, FUNCTIONS
from hvimodel.problem.tape import Op


def split_potential(graph: ScalarGraph, operator: Forms) -> tuple[Forms, Forms]:
    """Splits an operator, one form per variable, into a cost whose gradient is part of it, and the rest.

    `A.T @ f(A @ z)` written as an operator is the gradient of a ridge, for which much more can be proved.
    """
    steps, operator = graph.steps, operator.compact()
    costs, terms = [Forms.of_constant(np.zeros(1))], operator.only(operator.symbols >= STEP)
    index = np.unique(terms.symbols) - STEP
    index = index[(steps.ops[index] >= Op.VALUE) & steps.a.is_affine()[index]]
    if not len(index):
        return costs[0], operator
    # A step's column of the operator must be a multiple of its argument's row. Random vectors tell.
    probes = np.random.default_rng(0).standard_normal((graph.variables, 3))
    rows = graph.linear_map(steps.a.take(index)) @ probes
    columns = np.column_stack(
        [sum_by(terms.symbols - STEP, terms.weights * probe[terms.rows], len(steps))[index] for probe in probes.T]
    )
    weights, matches = multiples(columns, rows)
    for op, code in np.unique(np.column_stack([steps.ops[index], steps.functions[index]])[matches], axis=0):
        chosen = matches & (steps.ops[index] == op) & (steps.functions[index] == code)
        name, p, factor, shift = (
            (FUNCTIONS[code].name, steps.parameters[index], 1.0, 0.0)
            if op == Op.DERIVATIVE
            else FUNCTIONS[code].integral(steps.parameters[index])
        )
        matches[chosen] = np.isfinite(factor * np.ones(len(index)))[chosen]
        kept = np.flatnonzero(chosen & matches)
        if not len(kept):
            continue
        p, factor = (np.broadcast_to(values, len(index))[kept] for values in (p, factor))
        arguments, own = steps.a.take(index[kept]).settled(), weights[kept]
        if name == "pos_power":
            # pos(a)^2 = a^2 - pos(-a)^2, so a kink that bends down is a straight line and a kink that bends up.
            is_near = np.abs(arguments.constant) <= FARTHEST_KINK * np.linalg.norm(rows[kept], axis=1)
            is_turned = (own < 0) & (p == 2) & is_near
            turned = terms.only(np.isin(terms.symbols, STEP + index[kept[is_turned]]))
            lines = graph.take(steps.a, turned.symbols - STEP).scaled(2 * turned.weights)
            operator = operator + lines.summed_into(turned.rows, len(operator))
            arguments, own = arguments.scaled(1 - 2.0 * is_turned), own * (1 - 2.0 * is_turned)
        integral = graph.step(Op.VALUE, arguments, None, CODES[name], p).scaled(factor) + arguments.scaled(shift)
        costs.append(integral.scaled(own).summed_by_rows(1))
    return Forms.add(costs), operator.only(~np.isin(operator.symbols, STEP + index[matches]))


def multiples(these: Floats, those: Floats) -> tuple[Floats, Mask]:
    """For each row, the factor that takes `those` nearest to `these`, and whether it takes it all the way."""
    factors = np.sum(these * those, axis=1) / np.sum(those * those, axis=1)
    misses = np.abs(these - factors[:, None] * those).sum(axis=1)
    return factors, misses <= PROPORTIONAL * np.abs(these).sum(axis=1)
