"""Functions of a whole array that take more than the array. Those that CVXPY has mean what they mean there."""

from math import inf, isclose, prod
from typing import Any

import numpy as np

from hvimodel.errors import ModelError
from hvimodel.expr import elementwise, reductions
from hvimodel.expr.arithmetic import varies
from hvimodel.expr.caller import located
from hvimodel.expr.expression import Expression, Ranking, lift, numbers, operation, scalar
from hvimodel.expr.labels import broadcast, describe_shape, pair_axes
from hvimodel.expr.reductions import count_along, reduce_along
from hvimodel.expr.shaping import axis_number, concat, diag, rearranged, reshape, square_shape, stack


@located
def leximin(v: Any) -> Ranking:
    """An objective to maximize: raise the least entry, then the next least, and so on.

    Parameters
    ----------
    v : expression
        Concave in each entry.
    """
    return Ranking("leximin", lift(v))


@located
def leximax(v: Any) -> Ranking:
    """An objective to minimize: lower the largest entry, then the next largest, and so on.

    Parameters
    ----------
    v : expression
        Convex in each entry.
    """
    return Ranking("leximax", lift(v))


def norm(x: Any, p: Any = 2.0, *, axis: int | None = None) -> Expression:
    """`sum(abs(x)^p)^(1 / p)`.

    Parameters
    ----------
    x : expression
        A matrix counts as one long vector, unless `axis` is given.
    p : constant
        At least 1; `inf` gives the largest absolute value.
    axis : int, optional
        The axis to work along.
    """
    return _norm(x, p, axis=axis)


@operation("norm")
def _norm(x: Expression, order: Expression, *, axis: Any) -> Expression:
    if not (p := scalar(order, "the p of norm")) >= 1:
        raise ModelError(f"a norm needs p >= 1, and this is {p:g}", hint="below 1 it would not be convex")
    named = {1.0: reductions.norm1, 2.0: reductions.norm2, inf: reductions.norm_inf}.get(p)
    return named(x, axis=axis) if named else reduce_along(x, axis, "norm", p)


@operation("sum_largest")
def sum_largest(x: Expression, k: Expression, *, axis: Any = None) -> Expression:
    """The sum of the largest entries.

    Parameters
    ----------
    x : expression
        An array, taken as one long vector unless `axis` is given.
    k : constant
        How many. A fraction takes that share of the next entry.
    axis : int, optional
        The axis to work along.
    """
    count = _count(k, "sum_largest")
    if count >= count_along(x, axis):
        return reductions.sum(x, axis=axis)
    return count * reductions.max(x, axis=axis) if count <= 1 else reduce_along(x, axis, "sum_largest", count)


@operation("sum_smallest")
def sum_smallest(x: Expression, k: Expression, *, axis: Any = None) -> Expression:
    """The sum of the smallest entries.

    Parameters
    ----------
    x : expression
        An array, taken as one long vector unless `axis` is given.
    k : constant
        How many. A fraction takes that share of the next entry.
    axis : int, optional
        The axis to work along.
    """
    return -sum_largest(-x, _count(k, "sum_smallest"), axis=axis)


def _count(k: Expression, function: str) -> float:
    if not (count := scalar(k, f"the count of {function}")) > 0:
        raise ModelError(f"the count of {function} must be positive, and it is {count:g}")
    return count


@operation("cvar")
def cvar(x: Expression, beta: Expression, *, axis: Any = None) -> Expression:
    """The conditional value at risk: the mean of the largest share `1 - beta` of the entries.

    Parameters
    ----------
    x : expression
        Losses that are equally likely.
    beta : constant
        At least 0, which gives the mean, and below 1.
    axis : int, optional
        The axis to work along.
    """
    if not 0 <= (level := scalar(beta, "the level of cvar")) < 1:
        raise ModelError(
            f"the level of cvar must be at least 0 and below 1, and it is {level:g}",
            hint="cvar(losses, 0.95) is the mean of the worst 5%",
        )
    if (count := (1 - level) * count_along(x, axis)) == 0:
        raise ModelError("cvar of nothing is undefined, and this is empty")
    if isclose(count, round(count), rel_tol=1e-12):  # (1 - 0.95) * 100 is meant to be 5
        count = round(count)
    return sum_largest(x, count, axis=axis) / count


def geo_mean(x: Any, p: Any = None, *, axis: int | None = None) -> Expression:
    """The geometric mean of nonnegative entries.

    Parameters
    ----------
    x : expression
        An array, taken as one long vector unless `axis` is given.
    p : constant, optional
        A nonnegative weight for each entry. The weights are scaled to add up to 1.
    axis : int, optional
        The axis to work along.
    """
    return _geo_mean(x, axis=axis) if p is None else _geo_mean(x, p, axis=axis)


@operation("geo_mean")
def _geo_mean(x: Expression, p: Expression | None = None, *, axis: Any) -> Expression:
    if (n := count_along(x, axis)) == 0:
        raise ModelError("geo_mean of nothing is undefined, and this is empty")
    k = 0 if axis is None else axis_number(axis, x.data.shape)
    weights = np.ones(n)
    if p is not None:
        if varies(p):
            raise ModelError("the weights of geo_mean must be constant", hint="for two values, write geo_mean([a, b])")
        if p.data.shape not in ((n,), x.data.shape if axis is None else (n,)):
            raise ModelError(
                f"geo_mean needs {n} weights, but its second argument is {describe_shape(p.data.shape)}",
                hint="the mean of two values is geo_mean([a, b])",
            )
        if len(p.axes) == len(x.axes) or axis is not None:
            for ours, theirs in zip(x.axes[k:], p.axes, strict=False):
                pair_axes(ours, theirs)
        weights = numbers(p).reshape(-1)
        if not ((weights >= 0).all() and 0 < weights.sum() < inf):
            raise ModelError("the weights of geo_mean must be nonnegative and finite, and not all zero")
    if not varies(x) and (numbers(x) < 0).any():
        raise ModelError("geo_mean of a negative number is undefined")
    entries, used = reshape(x, -1) if axis is None else x, np.flatnonzero(weights)
    if len(used) < n:
        entries = rearranged(entries, lambda values: values.take(used, k), entries.axes)
    return reduce_along(entries, k, "geo_mean", weights[used] / weights.sum())


@operation("quad_over_lin")
def quad_over_lin(x: Expression, y: Expression, *, axis: Any = None) -> Expression:
    """`sum_squares(x) / y`, for positive `y`.

    Parameters
    ----------
    x : expression
        An array, taken as one long vector unless `axis` is given.
    y : expression
        A scalar; with `axis`, it may have an entry for each sum.
    axis : int, optional
        The axis to work along.
    """
    squares = reductions.sum_squares(x, axis=axis)
    shape = squares.data.shape
    y = reshape(y) if prod(y.data.shape) == 1 else y
    if y.data.shape not in ((), shape):
        raise ModelError(
            f"the denominator of quad_over_lin must be {describe_shape(shape)}, not {describe_shape(y.data.shape)}",
            hint="for a ratio in each entry, write quad_over_lin(x[:, None], y, axis=1)",
        )
    if not varies(y) and not (numbers(y) > 0).all():
        raise ModelError("the denominator of quad_over_lin must be positive")
    if not (varies(x) and varies(y)):
        return squares * elementwise.inv_pos(y)
    _, axes = broadcast(shape, squares.axes, y.data.shape, y.axes)
    k, unlabelled = -1 if axis is None else axis_number(axis, x.data.shape), (None,) * (len(shape) + 1)
    tops = rearranged(x, lambda at: at.reshape(-1) if axis is None else np.moveaxis(at, k, -1), unlabelled)
    bottoms = rearranged(y, lambda at: np.broadcast_to(at, shape)[..., None], unlabelled)
    return Expression(reduce_along(concat(tops, bottoms, axis=-1), -1, "quad_over_lin").data, axes)


@operation("tv")
def tv(x: Expression, *channels: Expression) -> Expression:
    """The total variation: `norm1(diff(x))` of a vector, and the sum of the gradients' lengths of a matrix.

    Parameters
    ----------
    x : expression
        A vector or a matrix.
    *channels : expression
        Further matrices of the same shape, such as an image's other colours.
    """
    shape = x.data.shape
    if len(shape) == 1 and not channels:
        return reductions.norm1(reductions.diff(x))
    if len(shape) != 2 or any(each.data.shape != shape for each in channels):
        raise ModelError(f"tv takes one vector, or matrices of one shape, and this starts with {describe_shape(shape)}")
    if min(shape) < 2:
        raise ModelError(f"tv of {describe_shape(shape)} has no gradients", hint="pass it as a vector: reshape(x, -1)")
    steps = [moved - each[:-1, :-1] for each in (x, *channels) for moved in (each[:-1, 1:], each[1:, :-1])]
    return reductions.sum(reductions.norm2(stack(*steps), axis=0))


@operation("trace")
def trace(matrix: Expression) -> Expression:
    """The sum of the diagonal.

    Parameters
    ----------
    matrix : expression
        A square matrix.
    """
    square_shape("trace", matrix)
    return reductions.sum(diag(matrix))
