"""Elementwise operators. Constants fold at once, and sparse ones stay sparse where the zeros stay zero."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Shape, is_dask, is_matrix_free
from hvimodel.errors import ModelError
from hvimodel.expr import idioms, scalars
from hvimodel.expr.expression import (
    OPERATIONS,
    Expression,
    graph_of,
    is_mask,
    matrix_of,
    numbers,
    operation,
)
from hvimodel.expr.foreign import any_label
from hvimodel.expr.graph import Graph, check_size
from hvimodel.expr.labels import Axes, broadcast
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Node
from hvimodel.limits import SET_LABELS, check_array


def common_layout(a: Expression, b: Expression) -> tuple[Shape, Axes]:
    return broadcast(a.data.shape, a.axes, b.data.shape, b.axes)


def joint_layout(operands: Iterable[Expression]) -> tuple[Shape, Axes]:
    shape: Shape = ()
    axes: Axes = ()
    for each in operands:
        shape, axes = broadcast(shape, axes, each.data.shape, each.axes)
    return shape, axes


def varies(a: Expression) -> bool:
    return isinstance(a.data, Node)


def spread(constant: Expression, shape: Shape) -> float | Floats:
    """A constant as one number, or as an array of this shape."""
    values = numbers(constant)
    if values.ndim == 0:
        return float(values)
    check_size(shape)
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def node_of(a: Expression, shape: Shape, graph: Graph) -> Node:
    if isinstance(a.data, Node):
        return graph.broadcast(a.data, shape)
    values = numbers(a)
    if values.shape != shape:
        check_size(shape)
        values = np.broadcast_to(values, shape).copy()
    return graph.constant(values)


def computed(formula: Callable[..., Any], *values: Any) -> Any:
    """Applies a NumPy formula to constants. Infinities may arise, but not NaN."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            result = formula(*values)
    except FloatingPointError:
        raise ModelError(
            "this constant is undefined (NaN)",
            hint="look for 0 / 0, inf - inf, 0 * inf, or a root or logarithm of a negative number",
        ) from None
    if is_sparse(result):
        return result if result.format in ("csr", "csc") else result.tocsr()
    return np.asarray(result)


def fold(formula: Callable[..., Any], a: Expression, b: Expression) -> Expression:
    shape, axes = common_layout(a, b)
    if is_sparse(a.data) and not b.data.shape:
        return fold_one(lambda values: formula(values, numbers(b)), a)
    if is_sparse(b.data) and not a.data.shape:
        return fold_one(lambda values: formula(numbers(a), values), b)
    if shape:
        check_array(shape)
    return Expression(computed(formula, numbers(a), numbers(b)), axes)


def fold_one(formula: Callable[[Any], Any], a: Expression) -> Expression:
    if is_sparse(a.data):
        with np.errstate(all="ignore"):
            keeps_zeros = formula(np.zeros(1))[0] == 0
        if keeps_zeros:
            matrix = a.data.astype(float, copy=True)
            matrix.sum_duplicates()
            matrix.data = computed(formula, matrix.data)
            return Expression(matrix, a.axes)
    return Expression(computed(formula, numbers(a)), a.axes)


def _nothing(shape: Shape, axes: Axes) -> Expression:
    return Expression(np.zeros(shape), axes)


def _sum_of_two(a: Expression, b: Expression, sign: float) -> Expression:
    shape, axes = common_layout(a, b)
    if not (varies(a) or varies(b)):
        if is_sparse(a.data) and is_sparse(b.data) and a.data.shape == b.data.shape:
            return Expression(matrix_of(a) + sign * matrix_of(b), axes)
        return fold(np.add if sign > 0 else np.subtract, a, b)
    if 0 in shape:
        return _nothing(shape, axes)
    graph = a.graph if varies(a) else b.graph
    assert graph is not None
    terms = []
    for term, factor in ((a, 1.0), (b, sign)):
        if varies(term):
            node = graph.broadcast(term.data, shape)
            terms.append(node if factor > 0 else graph.scale(node, factor))
        elif not shape:
            terms += [graph.number(factor * number)] if (number := float(numbers(term))) else []
        elif np.count_nonzero(values := numbers(term)):
            terms.append(node_of(term if factor > 0 else Expression(np.asarray(-values), ()), shape, graph))
    return Expression(terms[0] if len(terms) == 1 else graph.add(*terms), axes)


@operation("+", shortcut=scalars.noting("+"))
def add(a: Expression, b: Expression) -> Expression:
    return _sum_of_two(a, b, 1.0)


@operation("-", shortcut=scalars.noting("-"))
def subtract(a: Expression, b: Expression) -> Expression:
    return _sum_of_two(a, b, -1.0)


@operation("negate", shortcut=scalars.noting("negate"))
def negate(a: Expression) -> Expression:
    if varies(a):
        return Expression(graph_of([a]).scale(a.data, -1.0), a.axes)
    return _scaled_lazily(a, -1.0) if is_matrix_free(a.data) else fold_one(np.negative, a)


def _scaled_lazily(matrix: Expression, factor: float) -> Expression:
    return Expression((matrix.data.astype(float) if is_dask(matrix.data) else matrix.data) * factor, matrix.axes)


@operation("*", shortcut=scalars.times)
def multiply(a: Expression, b: Expression) -> Expression:
    shape, axes = common_layout(a, b) if a.axes or b.axes else ((), ())
    if not isinstance(a.data, Node):
        if not isinstance(b.data, Node):
            return _constant_product(a, b, shape, axes)
        a, b = b, a
    if 0 in shape:
        return _nothing(shape, axes)
    graph = a.graph
    assert graph is not None
    node = graph.broadcast(a.data, shape)
    if isinstance(b.data, Node):
        return Expression(idioms.product(graph, node, graph.broadcast(b.data, shape)), axes)
    return Expression(graph.scale(node, spread(b, shape)), axes)


def _constant_product(a: Expression, b: Expression, shape: Shape, axes: Axes) -> Expression:
    matrix, other = (a, b) if is_sparse(a.data) or is_matrix_free(a.data) else (b, a)
    if is_matrix_free(matrix.data) and not other.axes:
        return _scaled_lazily(matrix, float(numbers(other)))
    if is_sparse(matrix.data) and matrix.data.shape == shape and other.data.shape:
        product = Expression(computed(matrix_of(matrix).multiply, matrix_of(other)), axes)
    else:
        product = fold(np.multiply, a, b)
    return Expression(product.data.astype(bool), axes) if is_mask(a) and is_mask(b) else product


@operation("/", shortcut=scalars.divided)
def divide(a: Expression, b: Expression) -> Expression:
    if varies(b):
        return multiply(a, power(b, -1.0))
    if varies(a) and not numbers(b).all():
        raise ModelError("this divides by zero")
    if varies(a) or is_matrix_free(a.data) or (is_sparse(a.data) and b.data.shape and numbers(b).all()):
        return multiply(a, Expression(computed(np.reciprocal, numbers(b)), b.axes))
    return fold(np.divide, a, b)


@operation("^", shortcut=scalars.power)
def power(base: Expression, exponent: Expression) -> Expression:
    if not (varies(base) or varies(exponent)):
        return fold(np.power, base, exponent)
    if varies(exponent):
        if not varies(base) and not (numbers(base) > 0).all():
            raise ModelError("the base must be positive where the exponent depends on a variable")
        return OPERATIONS["exp"](multiply(exponent, OPERATIONS["log"](base)))
    shape, axes = common_layout(base, exponent)
    p = spread(exponent, shape)
    if not (p if isinstance(p, float) else p.any()) or 0 in shape:
        return Expression(np.ones(shape), axes)
    graph = base.graph
    assert graph is not None
    return Expression(idioms.power(graph, graph.broadcast(base.data, shape), p), axes)


def require_constants(symbol: str, *operands: Expression) -> None:
    if any(map(varies, operands)):
        raise ModelError(f"`{symbol}` works on constants only, and this depends on a variable")


def _constant_operator(symbol: str, formula: Callable[..., Any]) -> Callable[..., Expression]:
    @operation(symbol)
    def rule(a: Expression, b: Expression) -> Expression:
        require_constants(symbol, a, b)
        return fold(formula, a, b)

    return rule


remainder = _constant_operator("%", np.remainder)
floor_divide = _constant_operator("//", np.floor_divide)
both = _constant_operator("and", np.logical_and)
either = _constant_operator("or", np.logical_or)


@operation("not")
def logical_not(a: Expression) -> Expression:
    require_constants("not", a)
    return fold_one(np.logical_not, a)


def is_text(a: Expression) -> bool:
    return isinstance(a.data, np.ndarray) and a.data.dtype.kind == "U"


def texts(a: Expression) -> np.ndarray:
    """A constant's entries as labels."""
    if is_text(a):
        return a.data
    check_array(a.data.shape, "this array of labels", SET_LABELS)
    values = numbers(a)
    largest = np.abs(values).max(initial=0.0)
    if largest < 1e15 and (values == (integers := values.astype(np.int64))).all():
        return integers.astype(f"U{len(str(int(largest))) + int(values.min(initial=0.0) < 0)}")
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array([any_label(number) for number in distinct], dtype=str)[inverse].reshape(a.data.shape)
