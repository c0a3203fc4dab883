"""Formulas that spell out a named function.

The named one is convex by rule, cannot overflow and is defined on the edge of its domain; the parts are none of these.
"""

from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats, transposed_times
from hvimodel.expr.graph import Graph, combined, simplest, unscaled
from hvimodel.expr.nodes import Add, Apply, Constant, MatMul, Node, Product, Reduce, Take, summands
from hvimodel.expr.norms import root_as_norm

# From this length on, the zeros in a vector of weights are worth leaving out.
_SPARSE_WEIGHTS = 256


def apply(graph: Graph, node: Node, function: str) -> Node:
    """An elementwise function without a parameter."""
    if function == "square":
        return power(graph, node, 2.0)
    return (_log_of_exponentials(graph, node) if function == "log" else None) or graph.apply(node, function)


def power(graph: Graph, node: Node, exponent: float | Floats) -> Node:
    """The exponent is not zero throughout."""
    p = exponent if type(exponent) is float else simplest(exponent)
    if not isinstance(p, float):
        return graph.apply(node, "power", p)
    if p == 1:
        return node
    if isinstance(node, Reduce) and node.reduction in ("norm2", "norm") and p == (node.parameter or 2.0):
        entries = node.args[0] if p == 2 else graph.apply(node.args[0], "abs")
        return graph.reduce(power(graph, entries, p), "sum")
    if p == 2:
        return graph.apply(node.args[0] if _is(node, "abs") else node, "square")
    if 0 < p < 1 and (norm := root_as_norm(graph, node, float(f"{1 / p:.14g}"))):  # 1 / (1 / p) may miss p by a bit
        return norm
    return graph.apply(node, "power", p)


def product(graph: Graph, a: Node, b: Node) -> Node:
    """The elementwise product."""
    if a is b:
        return power(graph, a, 2.0)
    if type(a) is Take and type(b) is Take:
        return graph.product(a, b)
    return (
        _times_own_log(graph, a, b)
        or _times_own_log(graph, b, a)
        or _product_of_powers(graph, a, b)
        or graph.product(a, b)
    )


def total(graph: Graph, node: Node) -> Node:
    """The sum of all the entries. That of a matrix product is one inner product, so the matrix is read only once."""
    if type(node) is Take:
        return graph.reduce(graph.flatten(node), "sum")
    inner, weights = unscaled(node)
    terms = inner.args if isinstance(inner, Add) else (inner,)
    if not all(isinstance(unscaled(term)[0], MatMul | Constant) for term in terms):
        return graph.reduce(graph.flatten(node), "sum")
    parts = []
    for term, factor in map(unscaled, terms):
        with np.errstate(all="ignore"):
            scaled = np.full(node.shape, weights * factor)
            if isinstance(term, MatMul):
                parts.append(_inner(graph, transposed_times(term.matrix, scaled).reshape(-1), term.args[0]))
            elif isinstance(term, Constant):
                parts.append(graph.number(float(np.vdot(scaled, term.value))))
    return parts[0] if len(parts) == 1 else graph.add(*parts)


def dot(graph: Graph, weights: Floats, node: Node) -> Node:
    """`weights @ node`, for two vectors."""
    return _sparse_dot(graph, weights, node) or total(graph, graph.scale(node, weights))


def _inner(graph: Graph, weights: Floats, node: Node) -> Node:
    flat = graph.reshape(node, weights.shape)
    return _sparse_dot(graph, weights, flat) or graph.reduce(graph.scale(flat, weights), "sum")


def _sparse_dot(graph: Graph, weights: Floats, node: Node) -> Node | None:
    """A loop over the rows of a sparse matrix must cost what their entries cost, so long runs of zeros are left out."""
    if len(weights) < _SPARSE_WEIGHTS or not 0 < 4 * len(used := np.flatnonzero(weights)) < len(weights):
        return None
    if graph.has_domain(node):  # which binds the entries of weight zero too
        return None
    if len(used) == 1:
        return graph.scale(graph.entry(node, int(used[0])), float(weights[used[0]]))
    source, positions = graph.positions(node)
    return graph.reduce(graph.scale(graph.take(source, positions[used]), weights[used]), "sum")


class _Monomial(NamedTuple):
    """`base^signed * |base|^absolute`."""

    base: Node
    signed: float
    absolute: float


def _monomial(node: Node) -> _Monomial:
    if isinstance(node, Product) and not isinstance(node.args[1], Product):
        other = _monomial(node.args[1])
        if other.base is node.args[0] and other.signed == 0 < other.absolute:
            return _Monomial(other.base, 1.0, other.absolute)
    p = 1.0
    if isinstance(node, Apply) and node.function in ("square", "power") and isinstance(node.parameter, float):
        p = 2.0 if node.function == "square" else node.parameter
        node = node.args[0]
    return _Monomial(node.args[0], 0.0, p) if _is(node, "abs") else _Monomial(node, p, 0.0)


def _product_of_powers(graph: Graph, a: Node, b: Node) -> Node | None:
    """One power for two of the same argument, unless that would have a wider domain."""
    (left, weight), (right, other_weight) = unscaled(a), unscaled(b)
    one, other = _monomial(left), _monomial(right)
    if one.base is not other.base or (one.signed + one.absolute) * (other.signed + other.absolute) < 0:
        return None
    base, signed, absolute = one.base, one.signed + other.signed, one.absolute + other.absolute
    degree = signed + absolute
    if one.signed % 1 or other.signed % 1:  # defined only where the base is its own absolute value
        if degree % 1 == 0:
            return None
        folded = graph.apply(base, "power", degree)
    elif absolute % 2 == 0:
        folded = power(graph, base, degree)
    elif signed % 2 == 0:
        folded = power(graph, graph.apply(base, "abs"), degree)
    else:
        folded = graph.product(base, power(graph, graph.apply(base, "abs"), degree - 1))
    return graph.scale(folded, combined(weight, other_weight))


def _log_of_exponentials(graph: Graph, node: Node) -> Node | None:
    """log(node) as `logistic` or `log_sum_exp`, if node adds up exponentials and positive constants."""
    if isinstance(node, Reduce) and node.reduction == "sum":
        exponents = _logarithm(graph, node.args[0])
        return None if exponents is None else graph.reduce(exponents, "log_sum_exp")
    if not isinstance(node, Add) or (terms := summands(node)) is None:
        return None
    parts: list[Node] = []
    for term in terms:
        if (exponent := _logarithm(graph, term)) is None:
            return None
        parts.append(exponent)
    varying = [part for part in parts if not (isinstance(part, Constant) and not part.value.any())]
    if len(parts) == 2 and len(varying) == 1:
        return graph.apply(varying[0], "logistic")
    stacked = graph.concat(parts, (len(parts), *node.shape))
    return graph.reduce(graph.transpose(stacked, (*range(1, len(node.shape) + 1), 0)), "log_sum_exp")


def _times_own_log(graph: Graph, factor: Node, logarithm: Node) -> Node | None:
    """factor * logarithm through `entr`, if it has the form (a x) * (b log(c x))."""
    (x, a), (log, b) = unscaled(factor), unscaled(logarithm)
    if not (isinstance(log, Apply) and log.function == "log"):
        return None
    inner, c = unscaled(log.args[0])
    if inner is not x or not np.all(c):
        return None
    return graph.scale(graph.apply(log.args[0], "entr"), -a * b / c)


def _logarithm(graph: Graph, term: Node) -> Node | None:
    """The log of a positive constant, or of a positive multiple of an exponential or of an array's sum of them."""
    if isinstance(term, Constant):
        return graph.constant(np.asarray(np.log(term.value))) if (term.value > 0).all() else None
    term, weight = unscaled(term)
    source = term.args[0] if isinstance(term, Take) else term
    if not np.all(weight > 0):
        return None
    if _is(source, "exp"):
        exponent = source.args[0]
    elif isinstance(source, Reduce) and (total := _log_of_exponentials(graph, source)):
        exponent = total
    else:
        return None
    if isinstance(term, Take):
        origin, positions = graph.positions(exponent)
        exponent = graph.take(origin, np.asarray(positions.reshape(-1)[term.index]))
    if np.all(weight == 1):
        return exponent
    return graph.add(exponent, graph.constant(np.full(term.shape, np.log(weight))))


def _is(node: Node, function: str) -> bool:
    return isinstance(node, Apply) and node.function == function
