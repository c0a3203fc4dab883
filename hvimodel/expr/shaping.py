"""Rearranging and joining arrays."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Matrix, Shape
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text, node_of, texts, varies
from hvimodel.expr.expression import (
    OPERATIONS,
    Expression,
    dense,
    graph_of,
    matrix_of,
    numbers,
    operation,
    refuse_matrix_free,
    whole,
)
from hvimodel.expr.graph import check_size
from hvimodel.expr.labels import Axes, describe_shape, pair_axes, same_axis
from hvimodel.expr.matrices import check_room, is_sparse
from hvimodel.limits import check_array

# From this many rows on, eye and diag are sparse. Smaller ones are not worth importing SciPy for.
SPARSE_FROM = 64


def axis_number(axis: Any, shape: Shape) -> int:
    number = whole(axis, "axis")
    if not -len(shape) <= number < len(shape):
        raise ModelError(f"{describe_shape(shape)} has no axis {number}", hint="axes count from 0")
    return number % len(shape)


def square_shape(function: str, matrix: Expression) -> Shape:
    shape = matrix.data.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(f"{function} takes a square matrix, not {describe_shape(shape)}")
    return shape


def rearranged(a: Expression, how: Callable[[np.ndarray], np.ndarray], axes: Axes) -> Expression:
    """Applies a NumPy function that only moves or repeats entries."""
    if not varies(a):
        return Expression(np.asarray(how(dense(a))), axes)
    graph = graph_of([a])
    source, positions = graph.positions(a.data)
    picked = how(positions)
    return Expression(graph.take(source, picked) if picked.size else np.zeros(picked.shape), axes, graph)


@operation("transpose")
def transpose(a: Expression) -> Expression:
    order = tuple(reversed(range(len(a.axes))))
    return Expression(graph_of([a]).transpose(a.data, order) if varies(a) else a.data.T, a.axes[::-1])


def lengths(sizes: Sequence[Expression]) -> list[int]:
    """Sizes given one by one, or as one list."""
    listed = numbers(sizes[0]).tolist() if len(sizes) == 1 and len(sizes[0].axes) == 1 and sizes[0].size < 99 else sizes
    return [whole(size, "a size") for size in listed]


@operation("reshape")
def reshape(a: Expression, *sizes: Expression) -> Expression:
    """The same entries in row order, in another shape and without labels. One size may be -1.

    Parameters
    ----------
    a : expression
        Any array.
    *sizes : int
        The length of each axis.
    """
    wanted, size = lengths(sizes), prod(a.data.shape)
    if wanted.count(-1) == 1 and (others := -prod(wanted)) > 0 and size % others == 0:
        wanted[wanted.index(-1)] = size // others
    shape = tuple(wanted)
    if prod(shape) != size or min(shape, default=0) < 0:
        raise ModelError(
            f"{describe_shape(a.data.shape)} cannot be reshaped to {' x '.join(map(str, shape)) or 'a scalar'}"
        )
    axes = (None,) * len(shape)
    if is_sparse(a.data) and len(shape) == 2:
        check_array(shape[:1])
        return Expression(a.data.reshape(shape).tocsr(), axes)
    check_array(shape)
    return Expression(graph_of([a]).reshape(a.data, shape) if varies(a) else dense(a).reshape(shape), axes)


@operation("list")
def stack(*items: Expression) -> Expression:
    """`[a, b, ...]`: the items along a new first axis."""
    first = items[0].data.shape
    for k, item in enumerate(items):
        if item.data.shape != first:
            raise ModelError(
                f"the items of this list differ in shape: item 0 is {describe_shape(first)}, "
                f"but item {k} is {describe_shape(item.data.shape)}",
                hint="the rows of a matrix need one length; concat(a, b) joins vectors end to end",
            )
    shape = (len(items), *first)
    axes = (None, *(reduce(pair_axes, column) for column in zip(*(item.axes for item in items), strict=True)))
    if any(map(varies, items)):
        check_size(shape)
        graph = graph_of(items)
        return Expression(graph.concat([node_of(item, first, graph) for item in items], shape), axes)
    check_array(shape)
    return Expression(np.array(_like_values(items, shape)), axes)


def _like_values(parts: Sequence[Expression], shape: Shape) -> list[np.ndarray]:
    check_room(shape, *(part.data for part in parts))
    return [texts(part) for part in parts] if any(map(is_text, parts)) else [dense(part) for part in parts]


def _with_axes(part: Expression, ndim: int) -> Expression:
    missing = ndim - len(part.axes)
    return part[(None,) * missing] if missing > 0 else part


def _join(parts: Sequence[Expression], axis: Any, ndim: int) -> Expression:
    if not parts:
        raise ModelError("there is nothing to join")
    parts = [_with_axes(part, ndim) for part in parts]
    first = parts[0].data.shape
    k = axis_number(axis, first)
    refuse_matrix_free(*parts)
    for part in parts:
        other = part.data.shape
        if len(other) != len(first) or other[:k] + other[k + 1 :] != first[:k] + first[k + 1 :]:
            raise ModelError(f"{describe_shape(first)} and {describe_shape(other)} cannot be joined along axis {k}")
    shape = (*first[:k], sum(part.data.shape[k] for part in parts), *first[k + 1 :])
    axes = tuple(None if j == k else reduce(pair_axes, [part.axes[j] for part in parts]) for j in range(len(shape)))
    if any(map(varies, parts)):
        check_size(shape)
        graph = graph_of(parts)
        order = (k, *(j for j in range(len(shape)) if j != k))
        nodes = [
            graph.transpose(part.data, order) if varies(part) else graph.constant(numbers(part).transpose(order))
            for part in parts
        ]
        joined = graph.concat(nodes, tuple(shape[j] for j in order))
        return Expression(graph.transpose(joined, tuple(np.argsort(order).tolist())), axes)
    if any(is_sparse(part.data) for part in parts):
        from scipy import sparse

        check_array((sum(part.data.size for part in parts),))
        blocks = [sparse.csr_array(matrix_of(part)) for part in parts]
        return Expression((sparse.hstack if k else sparse.vstack)(blocks, format="csr"), axes)
    check_array(shape)
    return Expression(np.concatenate(_like_values(parts, shape), k), axes)


@operation("concat")
def _concat(*parts: Expression, axis: Any = 0) -> Expression:
    return _join(parts, axis, 1)


@operation("hstack")
def _hstack(*parts: Expression) -> Expression:
    return _join(parts, int(any(len(part.axes) > 1 for part in parts)), 1)


@operation("vstack")
def _vstack(*parts: Expression) -> Expression:
    return _join(parts, 0, 2)


def _unpacked(parts: tuple[Any, ...]) -> Sequence[Any]:
    return parts[0] if len(parts) == 1 and isinstance(parts[0], list | tuple) and parts[0] else parts


def concat(*parts: Any, axis: int = 0) -> Expression:
    """Joins scalars and vectors end to end, or arrays along an axis.

    Parameters
    ----------
    *parts : expression
        The pieces, or one list of them.
    axis : int, optional
        The axis to join along.
    """
    return _concat(*_unpacked(parts), axis=axis)


def hstack(*parts: Any) -> Expression:
    """Joins matrices side by side, or vectors end to end.

    Parameters
    ----------
    *parts : expression
        The pieces, or one list of them.
    """
    return _hstack(*_unpacked(parts))


def vstack(*parts: Any) -> Expression:
    """Joins rows or matrices one below another.

    Parameters
    ----------
    *parts : expression
        The pieces, or one list of them.
    """
    return _vstack(*_unpacked(parts))


def diagonal_matrix(values: np.ndarray) -> Matrix:
    if len(values) < SPARSE_FROM:
        return np.diag(values)
    from scipy import sparse

    steps = np.arange(len(values) + 1)
    return sparse.csr_array((values, steps[:-1], steps), shape=(len(values),) * 2)


@operation("diag")
def diag(a: Expression) -> Expression:
    """The diagonal of a matrix, or the diagonal matrix of a vector.

    Parameters
    ----------
    a : expression
        A vector or a matrix.
    """
    shape = a.data.shape
    if len(shape) == 2:
        axes = (a.axes[0] if same_axis(*a.axes) else None,)
        return Expression(a.data.diagonal(), axes) if is_sparse(a.data) else rearranged(a, np.diagonal, axes)
    if len(shape) != 1:
        raise ModelError(f"diag takes a vector or a matrix, not {describe_shape(shape)}")
    if not varies(a):
        return Expression(diagonal_matrix(numbers(a)), a.axes * 2)
    check_size(shape * 2)
    return rearranged(_concat(0.0, a), lambda at: at[np.diag(np.arange(1, shape[0] + 1))], a.axes * 2)


@operation("outer")
def outer(a: Expression, b: Expression) -> Expression:
    """The matrix of all products `a[i] * b[j]`.

    Parameters
    ----------
    a, b : expression
        Vectors. Other arrays are flattened.
    """
    left, right = (e if len(e.axes) == 1 else reshape(e, -1) for e in (a, b))
    return left[:, None] * right[None, :]


@operation("kron")
def kron(a: Expression, b: Expression) -> Expression:
    """The Kronecker product.

    Parameters
    ----------
    a, b : expression
        The result has a block `a[i, j] * b` for each entry of `a`.
    """
    refuse_matrix_free(a, b)
    ndim = max(len(a.axes), len(b.axes))
    a, b = _with_axes(a, ndim), _with_axes(b, ndim)
    shape = [m * n for m, n in zip(a.data.shape, b.data.shape, strict=True)]
    if not (varies(a) or varies(b)) and ndim == 2 and _mostly_zeros(a, b, shape):
        from scipy import sparse

        left, right = sparse.csr_array(matrix_of(a)), sparse.csr_array(matrix_of(b))
        check_array((max(left.nnz * right.nnz, *shape),))
        return Expression(sparse.csr_array(sparse.kron(left, right, format="csr"), dtype=float), (None, None))
    left = reshape(a, *(n for m in a.data.shape for n in (m, 1)))
    right = reshape(b, *(n for m in b.data.shape for n in (1, m)))
    return reshape(OPERATIONS["*"](left, right), *shape)


def _mostly_zeros(a: Expression, b: Expression, shape: Sequence[int]) -> bool:
    if is_sparse(a.data) or is_sparse(b.data):
        return True
    filled = int(np.count_nonzero(numbers(a))) * int(np.count_nonzero(numbers(b)))
    return min(shape) >= SPARSE_FROM and 10 * filled < prod(shape)
