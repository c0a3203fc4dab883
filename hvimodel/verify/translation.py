"""Nodes as CVXPY expressions of the move from the point."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from hvimodel.arrays import Floats
from hvimodel.expr import nodes
from hvimodel.expr.nodes import Node, postorder
from hvimodel.verify.differences import needs_nonnegative, parameters
from hvimodel.verify.expansion import Expansion, diagonal, is_linear, picker

# One line for each smooth function. The parameter is a single number.
ATOMS: dict[str, Callable[[Any, Any], Any]] = {
    "square": lambda x, p: cp.square(x),
    "power": lambda x, p: cp.power(x, p),
    "exp": lambda x, p: cp.exp(x),
    "log": lambda x, p: cp.log(x),
    "logistic": lambda x, p: cp.logistic(x),
    "entr": lambda x, p: cp.entr(x),
    "huber": lambda x, p: cp.huber(x, p),
}
# And for each reduction that lifting leaves, of a table's rows.
REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "norm2": lambda x, p: cp.norm(x, 2, axis=1),
    "log_sum_exp": lambda x, p: cp.log_sum_exp(x, axis=1),
    "norm": lambda x, p: cp.hstack([cp.pnorm(row, p) for row in x]),
    "geo_mean": lambda x, p: cp.hstack([cp.geo_mean(row, list(p)) if row.size > 1 else row[0] for row in x]),
    "quad_over_lin": lambda x, p: cp.hstack([cp.quad_over_lin(row[:-1], row[-1]) for row in x]),
}


def translate(root: Node, at: Expansion, move: cp.Variable, own: Floats) -> Any:
    """`root` as a flat expression in which only the columns that `own` marks move; None where CVXPY cannot say it."""
    moves, free = at.spread([root], own), diagonal(own)
    curved: dict[Node, Any] = {}  # the nodes that are not affine in those columns

    def expression(node: Node, least: Floats | float = -np.inf) -> Any:
        if node in curved:
            return curved[node]
        value = np.maximum(at.value[node], least)  # the point may be outside a function's domain by rounding
        return value + (at.jacobian[node] @ free) @ move if moves[node].any() else cp.Constant(value)

    for node in postorder([root]):
        if not moves[node].any():
            continue
        still = [not moves[arg].any() for arg in node.args]
        if is_linear(node) or (isinstance(node, nodes.Product) and any(still)):
            bent = [(arg, link) for arg, link in zip(node.args, at.links[node], strict=True) if arg in curved]
            if bent:
                value = at.value[node] - sum(link @ at.value[arg] for arg, link in bent)
                straight = [pair for pair in zip(node.args, at.links[node], strict=True) if pair[0] not in curved]
                slope = sum((link @ at.jacobian[arg] for arg, link in straight), 0 * at.jacobian[node])
                curved[node] = cp.sum([value + (slope @ free) @ move, *(link @ curved[arg] for arg, link in bent)])
        elif isinstance(node, nodes.RelativeEntropy):
            curved[node] = cp.rel_entr(*(expression(arg, 0.0) for arg in node.args))
        elif isinstance(node, nodes.Reduce) and node.reduction in REDUCTIONS:
            argument = expression(node.args[0], 0.0 if node.reduction == "geo_mean" else -np.inf)
            table = cp.reshape(argument, (node.size, node.args[0].shape[-1]), order="C")
            curved[node] = REDUCTIONS[node.reduction](table, node.parameter)
        elif isinstance(node, nodes.Apply) and node.function in ATOMS and _same_domain(node, at):
            argument = expression(node.args[0], np.where(needs_nonnegative(node), 0.0, -np.inf))
            curved[node] = _apply(node, argument)
        else:
            return None
    return expression(root)


def _same_domain(node: nodes.Apply, at: Expansion) -> bool:
    """CVXPY confines odd and negative powers to nonnegative arguments, and ours are not confined."""
    if node.function != "power":
        return True
    p = parameters(node)
    return not np.any((at.value[node.args[0]] < -at.reach(node.args[0])) & ((p % 2 == 1) | (p < 0)))


def _apply(node: nodes.Apply, argument: Any) -> Any:
    p = parameters(node)
    groups = [np.flatnonzero(p == value) for value in np.unique(p)]
    if len(groups) == 1:
        return ATOMS[node.function](argument, float(p[0]))
    return cp.sum([picker(g, node.size).T @ ATOMS[node.function](argument[g], float(p[g[0]])) for g in groups])
