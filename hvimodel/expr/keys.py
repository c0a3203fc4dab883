"""The items of an index that name entries of an axis of tuples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hvimodel.arrays import Ints, Shape
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text, joint_layout, texts, varies
from hvimodel.expr.expression import Expression, Place, is_mask, lift
from hvimodel.expr.labels import Axes, Axis, shown
from hvimodel.expr.matrices import check_room
from hvimodel.limits import SET_LABELS, check_array


class Chosen(NamedTuple):
    """A mask by its true places. A formula keeps this, so many players' masks take no more room than their entries."""

    places: tuple[Ints, ...]
    shape: Shape
    axes: Axes


def with_keys_found(key: Sequence[Any], axes: Axes) -> tuple[Any, ...]:
    """The index with positions in place of each tuple, or run of labels, that meets an axis of tuples."""
    # Numbers can only be a key's parts where there are too many of them to be positions.
    crowded = sum(map(_axes_taken, key)) > len(axes)
    gap = next((k for k, item in enumerate(key) if item is Ellipsis), len(key))
    before = _found(key[:gap], axes, crowded, 1)
    after = _found(key[:gap:-1], axes[::-1], crowded, -1)
    return (*before, *key[gap : gap + 1], *after[::-1])


def _axes_taken(item: Any) -> int:
    if isinstance(item, Chosen) or (isinstance(item, Expression) and is_mask(item)):
        return len(item.axes)
    return item is not None and item is not Ellipsis


def _found(items: Sequence[Any], axes: Axes, crowded: bool, direction: int) -> list[Any]:
    found, k, at = [], 0, 0
    while k < len(items):
        item, used = items[k], 1
        axis = axes[at] if at < len(axes) else None
        if axis is None or not axis.parts:
            item = lift(item) if type(item) is tuple else item
        elif type(item) is tuple:
            item = Place(axis.position(item))
        elif _holds_whole_keys(item, items[k + 1 : k + axis.parts], axis, crowded):
            item = _positions(texts(item), axis)
        elif _is_label(item) or (crowded and _is_part(item)):
            used = axis.parts
            item = _run(items[k : k + used][::direction], axis)
        found.append(item)
        k, at = k + used, at + _axes_taken(item)
    return found


def _is_label(item: Any) -> bool:
    return isinstance(item, str) or (isinstance(item, Expression) and is_text(item))


def _is_part(item: Any) -> bool:
    return type(item) in (str, int) or (isinstance(item, Expression) and not varies(item) and not is_mask(item))


def _holds_whole_keys(item: Any, following: Sequence[Any], axis: Axis, crowded: bool) -> bool:
    """A vector is one key, unless it is the first of a column for each part. A matrix has a key in each row."""
    if not (isinstance(item, Expression) and item.axes and _is_part(item) and (is_text(item) or axis.looks_numeric)):
        return False
    shape = item.data.shape
    columns = [each for each in following if isinstance(each, Expression) and each.data.shape == shape]
    return shape[-1] == axis.parts and not (crowded and len(columns) == axis.parts - 1)


def _run(items: Sequence[Any], axis: Axis) -> Any:
    if len(items) < axis.parts or not all(map(_is_part, items)):
        raise ModelError(
            f"the labels of this axis are tuples such as {shown(axis[0])}, so a key needs all {axis.parts} parts",
            hint='to add up by one part, write sum(f, by=0); to pick by it, a mask such as f[ARCS[:, 0] == "a"]',
        )
    if all(type(item) is str for item in items):
        return Place(axis.position(tuple(items)))
    parts = list(map(lift, items))
    check_array(shape := (*joint_layout(parts)[0], len(parts)), "this list of keys", SET_LABELS)
    check_room(shape, *(part.data for part in parts))
    return _positions(np.stack(np.broadcast_arrays(*map(texts, parts)), axis=-1), axis)


def _positions(keys: np.ndarray, axis: Axis) -> Place | Chosen:
    places = [axis.position(tuple(row)) for row in keys.reshape(-1, axis.parts).tolist()]
    if keys.ndim == 1:
        return Place(places[0])
    return Chosen((np.array(places, dtype=np.int64).reshape(keys.shape[:-1]),), (len(axis),), (None,))
