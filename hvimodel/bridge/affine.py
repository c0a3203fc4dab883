"""CVXPY's affine atoms that take more than one of our operations. Each gets the atom, then its translated operands."""

from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Shape
from hvimodel.expr.expression import Expression
from hvimodel.model import vocabulary as hvi


def fitted(x: Expression, shape: Shape) -> Expression:
    """With axes of length 1 added or dropped, or else broadcast."""
    if x.shape == shape:
        return x
    return x.reshape(*shape) if x.size == prod(shape) else x + np.zeros(shape)


def aligned(operands: list[Expression]) -> list[Expression]:
    """With equally many axes, but for scalars. We would take a vector that meets a column for a slip."""
    ndim = max(len(each.axes) for each in operands)
    return [each[(None,) * (ndim - len(each.axes))] if 0 < len(each.axes) < ndim else each for each in operands]


def permuted(x: Expression, order: Any) -> Expression:
    order = [axis % x.ndim for axis in order]
    if order == sorted(order):
        return x
    if order == sorted(order, reverse=True):
        return x.T
    return x.ravel()[np.arange(x.size).reshape(x.shape).transpose(order)]


def along(atom: Any, x: Expression) -> tuple[Expression, int | None]:
    """The operand of a reduction and its one axis. Several axes become one, in column order."""
    axis = getattr(atom, "axis", None)
    if axis is None or not x.ndim:
        return x, None
    if not np.ndim(axis):
        return x, int(axis)
    axes = [k % x.ndim for k in axis]
    kept = [k for k in range(x.ndim) if k not in axes]
    return permuted(x, kept + axes[::-1]).reshape(*(x.shape[k] for k in kept), prod(x.shape[k] for k in axes)), -1


def reshape(atom: Any, x: Expression) -> Expression:
    if atom.order == "C" or [n for n in x.shape if n != 1] == [n for n in atom.shape if n != 1]:
        return fitted(x, atom.shape)
    return x.T.reshape(*atom.shape[::-1]).T


def transpose(atom: Any, x: Expression) -> Expression:
    return x.T if atom.axes is None else permuted(x, atom.axes)


def index(atom: Any, x: Expression) -> Expression:
    key = atom.get_data()[-1]
    items = key if isinstance(key, tuple) else (key,)
    items = tuple(np.asarray(item) if isinstance(item, list | tuple | range | bool) else item for item in items)
    if any(getattr(item, "dtype", None) == np.bool_ and not item.ndim for item in items):  # our indexing refuses it
        return x.ravel()[np.arange(x.size).reshape(x.shape)[items]]
    return x[items]


def matmul(atom: Any, a: Expression, b: Expression) -> Expression:
    if not a.ndim or not b.ndim:
        return a * b
    if b.ndim <= 2:
        return a @ b
    return (a[..., None] * b[..., None, :, :] if a.ndim > 1 else a[:, None] * b).sum(axis=-2)


def concatenate(atom: Any, *parts: Expression) -> Expression:
    if atom.axis is None:
        return hvi.concat([part.ravel() for part in parts])
    return hvi.concat(parts, axis=atom.axis)


def diagonal_matrix(atom: Any, x: Expression) -> Expression:
    return hvi.concat(0.0, x)[np.diag(np.arange(1, x.size + 1), atom.k)] if atom.k else hvi.diag(x)


def diagonal(atom: Any, x: Expression) -> Expression:
    steps = np.arange(x.shape[-1] - abs(atom.k))
    return x[steps + max(-atom.k, 0), steps + max(atom.k, 0)]


def trace(atom: Any, x: Expression) -> Expression:
    steps = np.arange(x.shape[-1])
    return x[..., steps, steps].sum(axis=-1)


def upper_triangle(atom: Any, x: Expression) -> Expression:
    return x[(..., *np.triu_indices(x.shape[-1], 1))]


def cumsum(atom: Any, x: Expression) -> Expression:
    return hvi.cumsum(x.ravel()) if atom.axis is None or not x.ndim else hvi.cumsum(x, axis=atom.axis)


def convolve(atom: Any, a: Expression, b: Expression) -> Expression:
    kernel, signal = (a.ravel(), b.ravel()) if a.is_constant else (b.ravel(), a.ravel())
    if kernel.graph is None and signal.graph is None:
        return Expression(np.convolve(kernel.value, signal.value), (None,))
    taps, columns = np.divmod(np.arange(kernel.size * signal.size), signal.size)
    return hvi.sparse(kernel[taps], taps + columns, columns, atom.size, signal.size) @ signal
