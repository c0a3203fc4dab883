"""Picking entries: by position, slice, mask, label or set."""

from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Ints, Matrix, Shape
from hvimodel.errors import ModelError
from hvimodel.expr import scalars
from hvimodel.expr.expression import (
    Expression,
    FileData,
    Place,
    dense,
    graph_of,
    is_mask,
    lift,
    operation,
    refuse_matrix_free,
    whole,
)
from hvimodel.expr.foreign import is_pandas
from hvimodel.expr.graph import check_size
from hvimodel.expr.keys import Chosen, with_keys_found
from hvimodel.expr.labels import Axes, Axis, describe_axis, describe_shape, pair_axes, shown
from hvimodel.expr.matrices import check_room, is_sparse
from hvimodel.expr.nodes import Node
from hvimodel.limits import check_array


def _chosen(item: Any) -> Any:
    if not (isinstance(item, Expression) and is_mask(item)):
        return item
    if not item.axes:
        raise ModelError("a single true or false cannot be an index", hint="a mask has one entry for each position")
    return Chosen(dense(item).nonzero(), item.data.shape, item.axes)


def _prepare(item: Any) -> Any:
    if isinstance(item, Expression):
        return lift(item)
    if item is None or item is Ellipsis or type(item) in (int, str, Place, Axis, Chosen):
        return item
    if type(item) is tuple and item and all(type(part) is str for part in item):
        return item
    if isinstance(item, np.str_):
        return str(item)
    if isinstance(item, np.integer):
        return int(item)
    if isinstance(item, slice):
        ends = (item.start, item.stop, item.step)
        if any(isinstance(end, str) for end in ends):
            raise ModelError("the ends of a slice are positions, not labels", hint="index by a list of labels")
        if graph_of(ends) is not None:
            raise ModelError("the ends of a slice cannot depend on a variable or an updatable parameter")
        return slice(*(None if end is None else whole(end, "the end of a slice") for end in ends))
    value = lift(
        item.tolist() if is_pandas(item, "MultiIndex") else item.to_numpy() if is_pandas(item, "Index") else item
    )
    return value if value.graph else _chosen(value)


@operation("index", _prepare, scalars.index)
def index(array: Expression, *key: Any) -> Expression:
    data = array.data
    refuse_matrix_free(array)
    if any(axis is not None and axis.parts for axis in array.axes) or tuple in map(type, key):
        key = with_keys_found(key, array.axes)
    if len(key) == len(array.axes) and all(type(item) in (int, str, Place) for item in key):
        place = tuple(map(position, key, data.shape, array.axes))
        if isinstance(data, Node):
            flat = 0
            for i, n in zip(place, data.shape, strict=True):
                flat = flat * n + i
            return Expression(graph_of([array]).entry(data, flat), ())
        return Expression(np.asarray(data[place]), ())
    crossed, rest, axes, shape = _resolve(key, data.shape, array.axes)
    if isinstance(data, Node):
        if 0 in shape:
            return Expression(np.zeros(shape), axes)
        check_size(shape)
        graph = graph_of([array])
        source, positions = graph.positions(data)
        return Expression(graph.take(source, _pick(positions, crossed, rest)), axes)
    if is_sparse(data):
        return Expression(_pick_sparse(data, crossed, rest, shape), axes)
    if crossed or any(isinstance(item, np.ndarray) for item in rest):
        check_array(shape)
        check_room(shape, data)
    return (FileData if isinstance(array, FileData) else Expression)(_pick(data, crossed, rest), axes)


def _pick(values: np.ndarray, crossed: dict[int, Ints], rest: tuple[Any, ...]) -> np.ndarray:
    if not crossed:
        return np.asarray(values[rest])
    # Narrow the other axes first, so that the cost follows the result's size.
    items = [item for item in rest if item is not None and item is not Ellipsis]
    narrow = [slice(item, item + 1) if isinstance(item, int) else slice(None) for item in items]
    values = values[tuple(narrow)]
    for axis, positions in crossed.items():
        check_array((*values.shape[:axis], len(positions), *values.shape[axis + 1 :]))
        values = values.take(positions, axis)
    return np.asarray(values[tuple(0 if isinstance(item, int) else item for item in rest)])


def _pick_sparse(matrix: Matrix, crossed: dict[int, Ints], rest: tuple[Any, ...], shape: Shape) -> Matrix:
    for axis, positions in crossed.items():
        matrix = matrix[:, positions] if axis else matrix[positions, :]
    rows, columns = (item for item in rest if item is not None and item is not Ellipsis)
    if isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray):
        check_array(shape)
        if 0 in shape:
            return np.zeros(shape)
        rows, columns = np.broadcast_arrays(rows, columns)
        return _as_dense(matrix[rows.ravel(), columns.ravel()]).reshape(shape)
    as_block = [
        slice(i, i + 1) if isinstance(i, int) else i if isinstance(i, slice) else i.ravel() for i in (rows, columns)
    ]
    block = matrix[as_block[0], :][:, as_block[1]] if matrix.format == "csr" else matrix[:, as_block[1]][as_block[0], :]
    if block.shape == shape:
        return block
    check_array(shape)
    return block.toarray().reshape(shape)


def _as_dense(values: Matrix) -> np.ndarray:
    return values.toarray() if is_sparse(values) else np.asarray(values)


def _resolve(key: tuple[Any, ...], shape: Shape, labels: Axes) -> tuple[dict[int, Ints], tuple[Any, ...], Axes, Shape]:
    """The positions of sets by axis, a NumPy index for after those are taken, and the result's labels and shape."""
    crossed: dict[int, Ints] = {}
    rest: list[Any] = []
    kept: list[tuple[int, Axis | None] | None] = []  # per item; None where NumPy pairs it with the other lists
    axis = 0
    for item in _filled(key, shape):
        if item is None or item is Ellipsis:  # even where ... stands for no axis, it separates index lists
            rest.append(item)
            kept.append((1 if item is None else -1, None))
            continue
        length, names = shape[axis], labels[axis]
        if isinstance(item, slice):
            if item.step == 0:
                raise ModelError("the step of a slice cannot be zero")
            picked = range(length)[item]
            rest.append(item)
            kept.append((len(picked), names if picked == range(length) else None))
        elif isinstance(item, Axis):
            if item is not names:
                crossed[axis] = _label_positions(item, names)
            rest.append(slice(None))
            kept.append((len(item), item))
        elif isinstance(item, Chosen):
            width = len(item.axes)
            rest += _mask_positions(item, shape[axis : axis + width], labels[axis : axis + width])
            kept += [None] * width
            axis += width - 1
        else:
            rest.append(
                _positions(item, length, names) if isinstance(item, Expression) else position(item, length, names)
            )
            kept.append(None)
        axis += 1
    layout = [entry for entry in kept if entry is not None]
    if paired := [k for k, entry in enumerate(kept) if entry is None]:
        shapes = [rest[k].shape for k in paired if isinstance(rest[k], np.ndarray)]
        try:
            joint = shapes[0] if len(shapes) == 1 else np.broadcast_shapes(*shapes) if shapes else ()
        except ValueError:
            raise ModelError(
                "index lists in several positions are paired entry by entry, and these differ in length",
                hint="for all their combinations, index twice, as in M[rows, :][:, columns]",
            ) from None
        start = paired[0] if paired[-1] - paired[0] == len(paired) - 1 else 0
        layout[start:start] = [(n, None) for n in joint]
    layout = [entry for entry in layout if entry[0] >= 0]
    return crossed, tuple(rest), tuple(names for _, names in layout), tuple(n for n, _ in layout)


def _filled(key: tuple[Any, ...], shape: Shape) -> list[Any]:
    """The key with whole slices for the axes that it leaves out."""
    items = list(map(_chosen, key))
    used = sum(len(i.axes) if isinstance(i, Chosen) else i is not None and i is not Ellipsis for i in items)
    if used > len(shape):
        count = "an index" if used == 1 else f"{used} indices"
        raise ModelError(f"{describe_shape(shape)} cannot take {count}")
    gap = next((k for k, item in enumerate(items) if item is Ellipsis), len(items))
    if any(item is Ellipsis for item in items[gap + 1 :]):
        raise ModelError("an index can hold only one ...")
    if used == len(shape):
        return items
    return [*items[:gap], *[slice(None)] * (len(shape) - used), *items[gap + 1 :]]


def _mask_positions(mask: Chosen, shape: Shape, labels: Axes) -> tuple[Ints, ...]:
    if mask.shape != shape:
        raise ModelError(f"the mask is {describe_shape(mask.shape)}, but it indexes {describe_shape(shape)}")
    for ours, theirs in zip(labels, mask.axes, strict=True):
        pair_axes(ours, theirs)
    return mask.places


def _label_positions(wanted: Any, names: Axis | None) -> Ints:
    if names is None:
        if not len(wanted):
            return np.zeros(0, dtype=np.int64)
        raise ModelError(
            f"{shown(wanted[0])} is a label, but this axis has none",
            hint="declare it over a set, as in var q[FIRMS] or param cost[FIRMS] = ...",
        )
    return np.array([names.position(label) for label in wanted], dtype=np.int64)


def position(item: int | str, length: int, names: Axis | None) -> int:
    if isinstance(item, str):
        return int(_label_positions([item], None)[0]) if names is None else names.position(item)
    if names is not None and type(item) is not Place and names.looks_numeric:
        raise ModelError(
            f"{item} is a position, but the labels of this axis look like numbers: {describe_axis(names)}",
            hint=f"write {shown(str(item) if str(item) in names else names[0])} in quotes; "
            "label(...) turns numbers into labels",
        )
    if not -length <= item < length:
        hint = f"positions count from 0, so the last is {length - 1}" if item == length > 0 else None
        raise ModelError(f"index {item:.15g} is out of range for an axis of length {length}", hint=hint)
    return item + length if item < 0 else int(item)


def _positions(item: Expression, length: int, names: Axis | None) -> Ints | int:
    if isinstance(item.data, Node):
        raise ModelError("an index must be a constant, but this depends on a variable")
    values = dense(item)
    if values.dtype.kind == "U":
        found = _label_positions(values.ravel().tolist(), names).reshape(values.shape)
        return found if values.ndim else int(found)
    if values.ndim == 0:
        return position(whole(item, "an index"), length, names)
    if not prod(values.shape):
        return values.astype(np.int64)
    if isinstance(item, FileData) and values.shape == (length,) and np.isin(values, (0, 1)).all():
        raise ModelError(
            "this index holds only zeros and ones from a file, which would pick entries 0 and 1 over and over",
            hint="to use it as a mask, write == 1 after it",
        )
    for number in (values.min(), values.max(), *values[values != np.floor(values)][:1]):
        position(whole(float(number), "an index"), length, names)
    positions = values.astype(np.int64)
    return np.where(positions < 0, positions + length, positions)
