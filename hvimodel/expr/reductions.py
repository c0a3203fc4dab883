"""Functions that work along an axis."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Matrix, is_matrix_free
from hvimodel.errors import ModelError
from hvimodel.expr import elementwise, groups, idioms, scalars
from hvimodel.expr.arithmetic import add, computed, node_of, varies
from hvimodel.expr.caller import locate, located
from hvimodel.expr.evaluate import reduced_value
from hvimodel.expr.expression import Expression, graph_of, matrix_of, numbers, operation
from hvimodel.expr.labels import describe_shape, pair_axes
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Reduction
from hvimodel.expr.products import matmul
from hvimodel.expr.sets import make_set
from hvimodel.expr.shaping import axis_number, stack
from hvimodel.limits import CUMSUM_LENGTH, CUMSUM_TERMS


def reduce_along(x: Expression, axis: Any, reduction: Reduction, parameter: float | Floats = 0.0) -> Expression:
    shape = x.data.shape
    k = None if axis is None else axis_number(axis, shape)
    axes = () if k is None else x.axes[:k] + x.axes[k + 1 :]
    if varies(x):
        graph = graph_of([x])
        if reduction == "sum" and not axes:
            return Expression(idioms.total(graph, x.data), axes)
        if k is None:
            return Expression(graph.reduce(graph.flatten(x.data), reduction, parameter), axes)
        order = (*range(k), *range(k + 1, len(shape)), k)
        return Expression(graph.reduce(graph.transpose(x.data, order), reduction, parameter), axes)
    if reduction not in ("sum", "norm2", "norm") and (prod(shape) if k is None else shape[k]) == 0:
        raise ModelError(f"{reduction} of nothing is undefined, and this is empty")
    if reduction == "sum" and len(shape) == 2 and (is_matrix_free(x.data) or x.data.dtype == np.float32):
        totals = matmul(np.ones(shape[0]), x) if k == 0 else matmul(x, np.ones(shape[1]))
        return totals if axes else reduce_along(totals, None, "sum")
    if is_sparse(x.data) and reduction in ("sum", "max", "min", "norm2") and 0 not in shape:
        return Expression(_reduce_sparse(matrix_of(x), k, reduction), axes)
    return Expression(computed(reduced_value, reduction, numbers(x), k, parameter), axes)


def count_along(x: Expression, axis: Any) -> int:
    """How many entries go into each entry of a reduction."""
    return prod(x.data.shape) if axis is None else x.data.shape[axis_number(axis, x.data.shape)]


def _reduce_sparse(matrix: Matrix, axis: int | None, reduction: Reduction) -> np.ndarray:
    if reduction == "norm2":
        return np.asarray(np.sqrt(_reduce_sparse(matrix.multiply(matrix), axis, "sum")))
    result = getattr(matrix, reduction)(axis=axis)
    values = result.toarray() if is_sparse(result) else np.asarray(result, dtype=float)
    return values.reshape(() if axis is None else -1)


@operation("terms", shortcut=scalars.noting("terms"))
def _total(*terms: Expression) -> Expression:
    """`a + b + ...` in one step."""
    if not terms:
        return Expression(np.array(0.0), ())
    shape = terms[0].data.shape
    if len(terms) < 3 or not any(map(varies, terms)) or any(term.data.shape != shape for term in terms):
        return reduce(add, terms[1:], terms[0] if len(terms) > 1 else terms[0] * 1.0)
    axes = (
        tuple(reduce(pair_axes, column) for column in zip(*(term.axes for term in terms), strict=True)) if shape else ()
    )
    graph = graph_of(terms)
    return Expression(graph.add(*(node_of(term, shape, graph) for term in terms)), axes)


def across(name: str, items: Sequence[Any]) -> Expression:
    """A reduction over the items of a comprehension, which keeps each item's own axes."""
    if name == "sum":
        return _total(*items)
    if not items:
        raise locate(ModelError(f"{name} of nothing is undefined, and this has no items"))
    if name == "mean":
        return _total(*items) / len(items)
    if name in ("max", "min") and len(items) > 1:
        return (elementwise.maximum if name == "max" else elementwise.minimum)(*items)
    return REDUCTIONS[name](stack(*items), axis=0)


REDUCTIONS: dict[str, Callable[..., Expression]] = {}


def _reduction(rule: Callable[[Expression, Any], Expression]) -> Callable[..., Expression]:
    """Makes the public function, which also takes a generator, and `axis` by keyword only."""
    name = rule.__name__
    perform = operation(name)(rule)

    def function(x: Any, *extra: Any, axis: int | None = None) -> Expression:
        if extra:
            hint = f"write {name}(x, axis=0) to work along an axis"
            if name in ("max", "min"):
                hint = f"write {name}imum(a, b) to compare entry by entry, or {name}(x, axis=0) to work along an axis"
            raise locate(ModelError(f"{name} takes one argument; an axis is given by name", hint=hint))
        if isinstance(x, Iterator) and axis is None and name not in ("cumsum", "diff"):
            return across(name, list(x))
        return perform(x, axis=axis)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"""{rule.__doc__}

    Parameters
    ----------
    x : expression
        An array. A function that reduces it also takes a generator, and then works across the items.
    axis : int, optional
        The axis to work along. By default, all the entries; `cumsum` and `diff` need it for a matrix.
    """
    REDUCTIONS[name] = function
    return function


def _or_by_key(plain: Callable[..., Expression]) -> Callable[..., Expression]:
    """Gives `sum` and `mean` their `by` and `over`."""
    name = plain.__name__

    def function(x: Any, *extra: Any, axis: int | None = None, by: Any = None, over: Any = None) -> Expression:
        if by is None and over is not None:
            raise ModelError("over= labels the groups, so it needs by=", hint=f"write {name}(f, by=0, over=NODES)")
        if by is None or extra:
            return plain(x, *extra, axis=axis)
        if graph_of([over]) is not None:
            raise ModelError("the set after over= cannot depend on a variable or a param")
        grouped = groups.sum_by if name == "sum" else groups.mean_by
        return grouped(x, by, over=None if over is None else make_set(over), axis=axis)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"""{str(plain.__doc__).splitlines()[0]}

    Parameters
    ----------
    x : expression or generator
        An array, or items to work across.
    axis : int, optional
        The axis to work along.
    by : int, list of int, or column, optional
        Works on each group of entries with one key: these parts of an axis of tuples, or the column's entries.
        The groups are labelled by key, in order of first appearance.
    over : set, optional
        The groups' labels, where they are known.
    """
    return located(function)


@_or_by_key
@_reduction
def sum(x: Expression, axis: Any) -> Expression:
    """The sum of the entries, or of a generator's items."""
    return reduce_along(x, axis, "sum")


@_or_by_key
@_reduction
def mean(x: Expression, axis: Any) -> Expression:
    """The average of the entries, or of a generator's items."""
    if (count := count_along(x, axis)) == 0:
        raise ModelError("mean of nothing is undefined, and this is empty")
    return sum(x, axis=axis) / count


@_reduction
def max(x: Expression, axis: Any) -> Expression:
    """The largest entry, or the largest of a generator's items."""
    return reduce_along(x, axis, "max")


@_reduction
def min(x: Expression, axis: Any) -> Expression:
    """The smallest entry, or the smallest of a generator's items."""
    return reduce_along(x, axis, "min")


@_reduction
def log_sum_exp(x: Expression, axis: Any) -> Expression:
    """`log(sum(exp(x)))`."""
    return reduce_along(x, axis, "log_sum_exp")


@_reduction
def sum_squares(x: Expression, axis: Any) -> Expression:
    """`sum(x^2)`."""
    return reduce_along(elementwise.square(x), axis, "sum")


@_reduction
def norm1(x: Expression, axis: Any) -> Expression:
    """`sum(abs(x))`."""
    return reduce_along(elementwise.abs(x), axis, "sum")


@_reduction
def norm2(x: Expression, axis: Any) -> Expression:
    """The Euclidean norm of all the entries, or along an axis."""
    return reduce_along(x, axis, "norm2")


@_reduction
def norm_inf(x: Expression, axis: Any) -> Expression:
    """`max(abs(x))`."""
    return reduce_along(elementwise.abs(x), axis, "max" if prod(x.data.shape) else "sum")


def _running_axis(name: str, x: Expression, axis: Any) -> int:
    shape = x.data.shape
    if not shape or (axis is None and len(shape) > 1):
        hint = f"write {name}(x, axis=0) to go down the rows, or axis=1 to go along them" if shape else None
        raise ModelError(f"{name} of {describe_shape(shape)} needs an axis", hint=hint)
    return axis_number(0 if axis is None else axis, shape)


@_reduction
def diff(x: Expression, axis: Any) -> Expression:
    """The differences of neighbouring entries."""
    before = (slice(None),) * _running_axis("diff", x, axis)
    return x[(*before, slice(1, None))] - x[(*before, slice(None, -1))]


@_reduction
def cumsum(x: Expression, axis: Any) -> Expression:
    """The running totals."""
    k, shape = _running_axis("cumsum", x, axis), x.data.shape
    if not varies(x):
        return Expression(computed(np.cumsum, numbers(x), k), x.axes)
    n, graph = shape[k], graph_of([x])
    order = (k, *range(k), *range(k + 1, len(shape)))
    moved = graph.transpose(x.data, order)
    columns = moved if len(shape) <= 2 else graph.reshape(moved, (n, moved.size // n))
    fits = n <= CUMSUM_LENGTH and n * moved.size <= 2 * CUMSUM_TERMS
    totals = graph.matmul(np.tri(n) if fits else _running_totals(n), columns)
    return Expression(graph.transpose(graph.reshape(totals, moved.shape), tuple(np.argsort(order).tolist())), x.axes)


def _running_totals(n: int) -> Matrix:
    """The triangle of ones, without its entries. That serves to report the totals, but no solver could factorize it."""
    from scipy.sparse.linalg import LinearOperator

    operator = LinearOperator((n, n), np.cumsum, _remaining_totals, dtype=float)
    operator.is_cumsum = True
    return operator


def _remaining_totals(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]
