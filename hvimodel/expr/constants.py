"""Functions that make constant arrays."""

from typing import Any

import numpy as np

from hvimodel import data
from hvimodel.arrays import Shape
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import computed, require_constants, texts
from hvimodel.expr.caller import locate
from hvimodel.expr.expression import Expression, dense, lift, numbers, operation, whole
from hvimodel.expr.labels import describe_shape
from hvimodel.expr.matrices import check_finite
from hvimodel.expr.shaping import diagonal_matrix, lengths, square_shape
from hvimodel.limits import EXPRESSION_ENTRIES, FACTORED_ROWS, SET_LABELS, check_array


def _shape(sizes: tuple[Expression, ...]) -> Shape:
    shape = tuple(lengths(sizes))
    if min(shape, default=0) < 0:
        raise ModelError(f"a size cannot be negative, and this is {min(shape)}")
    check_array(shape)
    return shape


def _unlabelled(values: Any) -> Expression:
    return Expression(values, (None,) * values.ndim)


@operation("zeros")
def zeros(*sizes: Expression) -> Expression:
    """An array of zeros.

    Parameters
    ----------
    *sizes : int
        The length of each axis.
    """
    return _unlabelled(np.zeros(_shape(sizes)))


@operation("ones")
def ones(*sizes: Expression) -> Expression:
    """An array of ones.

    Parameters
    ----------
    *sizes : int
        The length of each axis.
    """
    return _unlabelled(np.ones(_shape(sizes)))


@operation("eye")
def eye(n: Expression) -> Expression:
    """The identity matrix; sparse unless it is small.

    Parameters
    ----------
    n : int
        Its number of rows.
    """
    check_array(shape := _shape((lift(whole(n, "a size")),)), limit=EXPRESSION_ENTRIES)
    return _unlabelled(diagonal_matrix(np.ones(shape)))


@operation("linspace")
def linspace(first: Expression, last: Expression, count: Expression) -> Expression:
    """`count` evenly spaced numbers, with both ends.

    Parameters
    ----------
    first, last : float
        The ends.
    count : int
        How many.
    """
    if first.axes or last.axes:
        raise ModelError("the ends of linspace must be scalars")
    (n,) = _shape((lift(whole(count, "the count of linspace")),))
    return _unlabelled(computed(np.linspace, numbers(first), numbers(last), n))


def _generator(name: str, seed: Any) -> "np.random.Generator":
    if seed is None:
        raise ModelError(
            f"{name} needs a seed, so that the model is the same each time", hint=f"write {name}(n, seed=0)"
        )
    if (start := whole(seed, "a seed")) < 0:
        raise ModelError("a seed cannot be negative")
    return np.random.default_rng(start)


@operation("rand")
def rand(*sizes: Expression, seed: Any = None) -> Expression:
    """Uniform draws from [0, 1).

    Parameters
    ----------
    *sizes : int
        The length of each axis.
    seed : int
        Required. It seeds NumPy's `default_rng`.
    """
    return _unlabelled(_generator("rand", seed).random(_shape(sizes)))


@operation("randn")
def randn(*sizes: Expression, seed: Any = None) -> Expression:
    """Standard normal draws.

    Parameters
    ----------
    *sizes : int
        The length of each axis.
    seed : int
        Required. It seeds NumPy's `default_rng`.
    """
    return _unlabelled(_generator("randn", seed).standard_normal(_shape(sizes)))


@operation("sparse")
def sparse(values: Expression, rows: Expression, columns: Expression, m: Expression, n: Expression) -> Expression:
    """The m x n matrix with `values[k]` at `rows[k], columns[k]`. Repeated places add up.

    Parameters
    ----------
    values : float or vector
        The nonzero entries.
    rows, columns : vector of int
        Their positions, from 0.
    m, n : int
        The numbers of rows and columns.
    """
    from scipy.sparse import csr_array

    shape = (whole(m, "a size"), whole(n, "a size"))
    entries, places = numbers(values), [numbers(rows), numbers(columns)]
    for size, place in zip(shape, places, strict=True):
        check_array(_shape((lift(size),)), limit=EXPRESSION_ENTRIES)
        if place.ndim != 1 or place.shape != places[0].shape or entries.shape not in ((), place.shape):
            raise ModelError("sparse(values, rows, columns, m, n) needs three lists of one length")
        if not ((place == np.floor(place)) & (place >= 0) & (place < size)).all():
            raise ModelError(f"the rows and columns of sparse must be positions within {describe_shape(shape)}")
    at = tuple(place.astype(np.int64) for place in places)
    return _unlabelled(csr_array((np.broadcast_to(entries, at[0].shape).copy(), at), shape=shape))


def _labels_to_be(values: Any) -> Expression:
    """A range is judged before it becomes an array."""
    if isinstance(values, range):
        check_array((len(values[: 2**62]),), "this array of labels", SET_LABELS)
    return lift(values)


@operation("unique", _labels_to_be)
def unique(column: Expression) -> Expression:
    """The distinct values of a column, in order of first appearance.

    Parameters
    ----------
    column : vector
        Text or numbers.
    """
    return lift(data.unique(dense(column)))


@operation("label", _labels_to_be)
def label(values: Expression) -> Expression:
    """Numbers as labels, so that a column of node numbers can index an axis declared over their set.

    Parameters
    ----------
    values : array
        Constant numbers: 2030 becomes "2030".
    """
    return Expression(texts(values), values.axes)


@operation("number")
def number(labels: Expression) -> Expression:
    """Labels as the numbers that they spell.

    Parameters
    ----------
    labels : set or array of text
        Such as "2030".
    """
    try:
        return Expression(dense(labels).astype(float), labels.axes)
    except ValueError:
        raise ModelError('number takes labels that spell numbers, such as "2020"') from None


@operation("pivot")
def pivot(values: Expression, *keys: Expression, fill: Any = None) -> Expression:
    """A long table as an array with one labelled axis for each key.

    Parameters
    ----------
    values : vector
        A number for each row of the table.
    *keys : vector
        Columns whose combinations are distinct.
    fill : float, optional
        The value of an absent combination, which is otherwise an error.
    """
    check_array([len(np.unique(dense(key))) for key in keys], "this pivot table")
    if fill is not None and lift(fill).axes:
        raise ModelError("the fill of pivot must be a scalar")
    return lift(data.pivot(dense(values), *map(dense, keys), fill=None if fill is None else float(numbers(lift(fill)))))


@operation("incidence")
def incidence(nodes: Expression, tails: Expression, heads: Expression) -> Expression:
    """The sparse nodes-by-arcs matrix with -1 at each arc's tail and +1 at its head.

    Parameters
    ----------
    nodes : set or vector
        The labels of the rows.
    tails, heads : vector
        The node at which each arc starts, and ends.
    """
    return lift(data.incidence(dense(nodes), dense(tails), dense(heads)))


def rows(matrix: Any) -> int:
    """The length of the first axis.

    Parameters
    ----------
    matrix : expression or array
        With at least one axis.
    """
    return _length(matrix, 0, "rows")


def cols(matrix: Any) -> int:
    """The length of the second axis.

    Parameters
    ----------
    matrix : expression or array
        With at least two axes.
    """
    return _length(matrix, 1, "columns")


def _length(matrix: Any, axis: int, what: str) -> int:
    shape = lift(matrix).shape
    if axis >= len(shape):
        hint = "a file with one row or one column gives a vector; len(v) is its length" if shape else None
        raise locate(ModelError(f"{describe_shape(shape)} has no {what}", hint=hint))
    return shape[axis]


@operation("nearest_psd")
def nearest_psd(matrix: Expression) -> Expression:
    """The nearest positive semidefinite matrix: the symmetric part, with its negative eigenvalues set to zero.

    Parameters
    ----------
    matrix : array
        Constant and square.
    """
    require_constants("nearest_psd", matrix)
    shape = square_shape("nearest_psd", matrix)
    check_array(shape, "the matrix of nearest_psd", FACTORED_ROWS**2)
    check_finite(entries := numbers(matrix))
    values, vectors = np.linalg.eigh(symmetric := (entries + entries.T) / 2)
    factor = vectors * np.sqrt(np.maximum(values, 0.0))
    return Expression(symmetric if (values >= 0).all() else factor @ factor.T, matrix.axes)
