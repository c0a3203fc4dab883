"""Functions that act entry by entry."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from hvimodel.errors import ModelError
from hvimodel.expr import idioms, scalars
from hvimodel.expr.arithmetic import common_layout, fold, fold_one, joint_layout, node_of, power, spread, varies
from hvimodel.expr.evaluate import elementwise_value, relative_entropy
from hvimodel.expr.expression import Expression, graph_of, numbers, operation
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Reduction


def _function(name: str, summary: str) -> Callable[[Any], Expression]:
    def rule(x: Expression) -> Expression:
        if varies(x):
            return Expression(idioms.apply(graph_of([x]), x.data, name), x.axes)
        if name in SMOOTH and SMOOTH[name].needs_nonnegative(0.0) and (numbers(x) < 0).any():
            raise ModelError(f"{name} of a negative number is undefined")
        return fold_one(lambda values: elementwise_value(name, values, 0.0), x)

    rule.__name__ = rule.__qualname__ = name
    rule.__doc__ = f"""{summary}

    Parameters
    ----------
    x : expression
        Taken entry by entry.
    """
    return operation(name, shortcut=None if name == "log" else scalars.noting(name))(rule)


square = _function("square", "`x^2`.")
exp = _function("exp", "The exponential.")
log = _function("log", "The natural logarithm.")
logistic = _function("logistic", "`log(1 + exp(x))`.")
entr = _function("entr", "`-x * log(x)`, which is 0 at 0.")
abs = _function("abs", "The absolute value.")
pos = _function("pos", "`maximum(x, 0)`.")


@operation("sqrt")
def sqrt(x: Expression) -> Expression:
    """The square root.

    Parameters
    ----------
    x : expression
        Nonnegative, and taken entry by entry.
    """
    return power(x, 0.5)


@operation("huber")
def _huber(x: Expression, threshold: Expression) -> Expression:
    if varies(threshold) or not (numbers(threshold) > 0).all():
        raise ModelError("the threshold of huber must be a positive constant")
    shape, axes = common_layout(x, threshold)
    if not varies(x):
        return fold(SMOOTH["huber"].value, x, threshold)
    if 0 in shape:
        return Expression(np.zeros(shape), axes)
    graph = graph_of([x])
    return Expression(graph.apply(graph.broadcast(x.data, shape), "huber", spread(threshold, shape)), axes)


def huber(x: Any, M: Any = 1.0) -> Expression:
    """`x^2` where `|x| <= M`, and `2 * M * |x| - M^2` beyond.

    Parameters
    ----------
    x : expression
        Taken entry by entry.
    M : float or array, optional
        The threshold, a positive constant.
    """
    return _huber(x, M)


@operation("rel_entr")
def rel_entr(x: Expression, y: Expression) -> Expression:
    """`x * log(x / y)`.

    Parameters
    ----------
    x, y : expression
        Nonnegative, and broadcast together.
    """
    for side in (x, y):
        if not varies(side) and (numbers(side) < 0).any():
            raise ModelError("rel_entr of a negative number is undefined")
    if not (varies(x) or varies(y)):
        return fold(relative_entropy, x, y)
    shape, axes = common_layout(x, y)
    if 0 in shape:
        return Expression(np.zeros(shape), axes)
    graph = graph_of([x, y])
    return Expression(graph.relative_entropy(node_of(x, shape, graph), node_of(y, shape, graph)), axes)


@operation("kl_div")
def kl_div(x: Expression, y: Expression) -> Expression:
    """`x * log(x / y) - x + y`.

    Parameters
    ----------
    x, y : expression
        Nonnegative, and broadcast together.
    """
    return rel_entr(x, y) - x + y


@operation("inv_pos")
def inv_pos(x: Expression) -> Expression:
    """`1 / x`, for positive `x` only.

    Parameters
    ----------
    x : expression
        Taken entry by entry.
    """
    if varies(x):
        graph = graph_of([x])  # the root carries the domain
        return Expression(graph.apply(graph.apply(x.data, "power", 0.5), "power", -2.0), x.axes)
    if not (numbers(x) > 0).all():
        raise ModelError("inv_pos of a number that is not positive is undefined")
    return 1 / x


def _extreme(operands: tuple[Expression, ...], reduction: Reduction) -> Expression:
    if len(operands) < 2:
        raise ModelError(
            f"{reduction}imum compares two or more arguments", hint=f"{reduction}(x) looks within one array"
        )
    formula = np.maximum if reduction == "max" else np.minimum
    shape, axes = joint_layout(operands)
    parts = [e for e in operands if varies(e)]
    if constants := [e for e in operands if not varies(e)]:
        parts.append(reduce(lambda a, b: fold(formula, a, b), constants))
    if len(constants) == len(operands):
        return parts[0]
    if 0 in shape:
        return Expression(np.zeros(shape), axes)
    graph = graph_of(operands)
    stacked = graph.concat([node_of(part, shape, graph) for part in parts], (len(parts), *shape))
    return Expression(graph.reduce(graph.transpose(stacked, (*range(1, len(shape) + 1), 0)), reduction), axes)


@operation("maximum")
def maximum(*operands: Expression) -> Expression:
    """The largest of the arguments, entry by entry.

    Parameters
    ----------
    *operands : expression
        Two or more, broadcast together.
    """
    return _extreme(operands, "max")


@operation("minimum")
def minimum(*operands: Expression) -> Expression:
    """The smallest of the arguments, entry by entry.

    Parameters
    ----------
    *operands : expression
        Two or more, broadcast together.
    """
    return _extreme(operands, "min")
