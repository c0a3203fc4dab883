"""The matrix product."""

from math import prod

import numpy as np

from hvimodel.arrays import Matrix, is_matrix_free, times, transposed_times
from hvimodel.errors import ModelError
from hvimodel.expr import idioms
from hvimodel.expr.arithmetic import computed, varies
from hvimodel.expr.expression import Expression, graph_of, linear_map, operation
from hvimodel.expr.graph import Graph
from hvimodel.expr.labels import describe_shape, pair_axes
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Node
from hvimodel.limits import check_array


@operation("@")
def matmul(a: Expression, b: Expression) -> Expression:
    left, right = a.data.shape, b.data.shape
    if len(left) == 1 and left == right and varies(a) and varies(b):
        pair_axes(a.axes[0], b.axes[0])
        graph = graph_of([a, b])
        return Expression(graph.reduce(idioms.product(graph, a.data, b.data), "sum"), ())
    if not left or not right:
        raise ModelError("@ cannot take a scalar", hint="write * to multiply by a number")
    if len(right) > 2:
        raise ModelError(f"the right side of @ must be a vector or a matrix, not {describe_shape(right)}")
    if left[-1] != right[0]:
        transposable = left[0] == right[0] or left[-1] == right[-1]
        raise ModelError(
            f"shapes do not match in @: {describe_shape(left)} times {describe_shape(right)}",
            hint="is a transpose (.T) missing?"
            if transposable
            else "the last axis on the left pairs with the first on the right",
        )
    pair_axes(a.axes[-1], b.axes[0])
    shape, axes = left[:-1] + right[1:], a.axes[:-1] + b.axes[1:]
    if not (varies(a) or varies(b)):
        return Expression(_constant_product(linear_map(a), linear_map(b), shape), axes)
    if 0 in left or 0 in right:
        check_array(shape)
        return Expression(np.zeros(shape), axes)
    graph = graph_of([a, b])
    if not varies(a):
        return Expression(graph.reshape(_from_left(graph, linear_map(a), b.data), shape), axes)
    rows = a.data if len(left) == 1 else graph.reshape(a.data, (prod(left[:-1]), left[-1]))
    if not varies(b):
        product = _from_left(graph, linear_map(b).T, _transposed(graph, rows))
        return Expression(graph.reshape(_transposed(graph, product), shape), axes)
    pairs = (*shape, right[0])
    padded = graph.reshape(a.data, (*left[:-1], *[1] * (len(right) - 1), right[0]))
    terms = idioms.product(graph, graph.broadcast(padded, pairs), graph.broadcast(_transposed(graph, b.data), pairs))
    return Expression(graph.reduce(terms, "sum"), axes)


def _transposed(graph: Graph, node: Node) -> Node:
    return graph.transpose(node, (1, 0)) if len(node.shape) == 2 else node


def _from_left(graph: Graph, matrix: Matrix, node: Node) -> Node:
    if matrix.ndim == 1 and len(node.shape) == 1:
        return idioms.dot(graph, matrix, node)
    if matrix.ndim == 1:
        return graph.reshape(graph.matmul(matrix[None, :], node), node.shape[1:])
    return graph.matmul(matrix if matrix.ndim == 2 else matrix.reshape(-1, matrix.shape[-1]), node)


def _constant_product(a: Matrix, b: Matrix, shape: tuple[int, ...]) -> Matrix:
    if _is_held(a) or _is_held(b):
        return _applied(a, b, shape)
    if is_sparse(a) and is_sparse(b):
        pairs = np.diff(a.tocsc().indptr).astype(float) @ np.diff(b.tocsr().indptr)
        check_array((int(min(pairs, prod(shape))),))
    else:
        check_array(shape)
    if a.ndim > 2:
        return computed(lambda: a.reshape(-1, a.shape[-1]) @ b if a.size else np.zeros(shape)).reshape(shape)
    return computed(lambda: a @ b)


def _is_held(matrix: Matrix) -> bool:
    return is_matrix_free(matrix) or matrix.dtype == np.float32


def _applied(a: Matrix, b: Matrix, shape: tuple[int, ...]) -> Matrix:
    """The product of two constants, of which one at least must not be converted."""
    check_array(shape)
    if is_matrix_free(a) or is_matrix_free(b):
        if not isinstance(b if is_matrix_free(a) else a, np.ndarray):
            raise ModelError(
                "this product would be formed, but a LinearOperator or Dask array can only be applied",
                hint="put brackets from the right, as in A.T @ (A @ x)",
            )
    elif is_sparse(a) or is_sparse(b):
        return computed(lambda: a @ b)
    if is_matrix_free(a) or (not is_matrix_free(b) and _is_held(a) and (not _is_held(b) or a.size >= b.size)):
        return computed(times, a, np.asarray(b, dtype=float))
    rows = np.asarray(a, dtype=float) if a.ndim == 1 else np.asarray(a, dtype=float).reshape(-1, a.shape[-1])
    return computed(transposed_times, b, rows.T).T.reshape(shape)


@operation("quad_form")
def quad_form(x: Expression, matrix: Expression) -> Expression:
    """`x @ P @ x`.

    Parameters
    ----------
    x : expression
        A vector.
    matrix : array
        The square matrix P.
    """
    if len(x.axes) > 1:
        raise ModelError(f"quad_form(x, P) takes a vector first, not {describe_shape(x.data.shape)}")
    if not x.axes and not matrix.axes:
        return matrix * x**2
    if len(matrix.axes) != 2:
        raise ModelError(f"quad_form(x, P) takes a square matrix second, not {describe_shape(matrix.data.shape)}")
    return matmul(x, matmul(matrix, x))
