"""Sums and means by key: one sparse matrix product, whose cost follows the number of entries."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text, varies
from hvimodel.expr.expression import Expression, lift, numbers, operation, whole
from hvimodel.expr.labels import Axis, describe_axis, describe_shape, pair_axes, same_axis, shown, suggestion
from hvimodel.expr.products import matmul
from hvimodel.expr.sets import keys_of
from hvimodel.expr.shaping import axis_number, rearranged


@operation("sum by")
def sum_by(x: Expression, by: Expression, *, over: Axis | None, axis: Any) -> Expression:
    k, groups, codes = _grouping(x, by, over, axis)
    return _added_up(x, k, groups, codes, np.ones(len(codes)))


@operation("mean by")
def mean_by(x: Expression, by: Expression, *, over: Axis | None, axis: Any) -> Expression:
    k, groups, codes = _grouping(x, by, over, axis)
    counts = np.bincount(codes, minlength=len(groups))
    if not counts.all():
        raise ModelError(f"mean of nothing is undefined, and no entry has the key {shown(groups[np.argmin(counts)])}")
    return _added_up(x, k, groups, codes, 1 / counts[codes])


def _grouping(x: Expression, by: Expression, over: Axis | None, axis: Any) -> tuple[int, Axis, Ints]:
    """The axis to add up along, the groups, and the group of each entry."""
    if not x.axes:
        raise ModelError("by= groups the entries of an array, and this is a scalar")
    if varies(by):
        raise ModelError("by= must be a constant, but this depends on a variable")
    k = _grouped_axis(x, by) if axis is None else axis_number(axis, x.data.shape)
    keys = _keys(by, x.data.shape[k], x.axes[k])
    groups = Axis(dict.fromkeys(keys)) if over is None else over
    try:
        return k, groups, np.fromiter(map(groups.positions.__getitem__, keys), dtype=np.int64, count=len(keys))
    except KeyError as error:
        raise ModelError(
            f"the key {shown(error.args[0])} is not in the set after over=, which is {describe_axis(groups)}",
            hint=suggestion(error.args[0], groups, quote='"') or "to keep some groups, index: sum(f, by=0)[SOME]",
        ) from None


def _grouped_axis(x: Expression, by: Expression) -> int:
    if by.axes and by.axes[0] is not None:
        fitting = [k for k, axis in enumerate(x.axes) if same_axis(axis, by.axes[0])]
    else:
        fitting = [k for k, axis in enumerate(x.axes) if axis is not None and axis.parts]
    if len(fitting) > 1 or (not fitting and len(x.axes) > 1 and by.axes and by.data.shape[0] in x.data.shape[1:]):
        raise ModelError(f"by= on {describe_shape(x.data.shape)} needs an axis here", hint="add axis=0 or axis=1")
    return fitting[0] if fitting else 0


def _keys(by: Expression, length: int, axis: Axis | None) -> Sequence[Any]:
    if not length:
        return []
    parts, shape = 0 if axis is None else axis.parts, by.data.shape
    names_parts = not is_text(by) and (not shape or (len(shape) == 1 and 0 < shape[0] <= parts and shape[0] != length))
    if not names_parts:
        if len(shape) not in (1, 2) or shape[0] != length:
            raise ModelError(
                f"by= needs a key for each of {length} entries, but it is {describe_shape(shape) if shape else 'text'}",
                hint="give a column, as in by=roads.tail; on a set of tuples, by=0 is the first part",
            )
        pair_axes(axis, by.axes[0])
        return keys_of(by)
    if axis is None or not parts:
        raise ModelError(
            "a number after by= names a part of each tuple, but this axis is not a set of tuples",
            hint="give a column of keys, as in by=roads.tail; to add up along an axis, write axis=",
        )
    places = [whole(float(number), "a part after by=") for number in numbers(by).reshape(-1)]
    if not all(-parts <= place < parts for place in places):
        raise ModelError(f"by= names a part that these tuples lack: they have {parts}", hint="parts count from 0")
    columns = [[label[place] for label in axis] for place in places]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


def _added_up(x: Expression, k: int, groups: Axis, codes: Ints, weights: Floats) -> Expression:
    from scipy import sparse

    matrix = lift(sparse.csr_array((weights, (codes, np.arange(len(codes)))), shape=(len(groups), len(codes))))
    axes = (*x.axes[:k], groups, *x.axes[k + 1 :])
    if k == 0 and len(axes) <= 2:
        return Expression(matmul(matrix, x).data, axes)
    others = x.data.shape[:k] + x.data.shape[k + 1 :]
    rows = rearranged(x, lambda at: np.moveaxis(at, k, 0).reshape(len(codes), prod(others)), (None, None))
    return rearranged(matmul(matrix, rows), lambda at: np.moveaxis(at.reshape(len(groups), *others), 0, k), axes)
