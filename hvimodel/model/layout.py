"""Declared shapes: making sets, and fitting a value to the axes that it is declared over."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Shape
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text
from hvimodel.expr.expression import Expression, FileData, dense, graph_of, lift, refuse_matrix_free, whole
from hvimodel.expr.foreign import is_pandas
from hvimodel.expr.labels import Axes, Axis, describe_axis, describe_shape, same_axis, shown, suggestion
from hvimodel.expr.matrices import check_room, is_sparse
from hvimodel.expr.sets import make_set
from hvimodel.expr.shaping import rearranged, reshape

RESERVED = frozenset(
    "param set var let import lower upper minimize maximize saddle player controls operator subject "  # noqa: SIM905
    "for in if else and or not".split()
)
# The same as NAME in the grammar: letters, digits and accents, but no superscripts, which people mean as powers.
NAME = re.compile(r"[^\W\d²³¹⁰-ⁿ](?:[^\W²³¹⁰-ⁿ]++|[\u0300-\u036f\u0900-\u0e4e])*+")


def checked_name(name: Any) -> str:
    if isinstance(name, str):
        limits.check_name(name)
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise ModelError(f"{name!r} cannot be a name", hint="a name is a letter or _, then letters, digits and _")
    if name in RESERVED:
        raise ModelError(f"`{name}` is a reserved word, so it cannot be a name")
    return unicodedata.normalize("NFC", name)


def declared_layout(shape: Any) -> tuple[Shape, Axes]:
    """From a size, a set, or a tuple of those."""
    if not isinstance(shape, list | tuple) or isinstance(shape, Axis) or (shape and isinstance(shape[0], str)):
        shape = (shape,)
    axes = tuple(_declared_axis(item) for item in shape)
    sizes = tuple(whole(item, "a size") if axis is None else len(axis) for item, axis in zip(shape, axes, strict=True))
    if min(sizes, default=0) < 0:
        raise ModelError(f"a size cannot be negative, and this is {min(sizes)}")
    return sizes, axes


def _declared_axis(item: Any) -> Axis | None:
    if isinstance(item, Axis) or is_pandas(item, "Index"):
        return make_set(item)
    if isinstance(item, list | tuple):
        if not all(isinstance(label, str | list | tuple) for label in item):
            raise ModelError(
                "an axis is a size or a set, not a list of numbers", hint="declare the list as a set first"
            )
        return make_set(item)
    if isinstance(item, range):
        raise ModelError("an axis is a size or a set, not a range", hint="write the size itself, as in x[n]")
    value = lift(item)
    return make_set(value) if is_text(value) and value.axes else None


def conformed(value: Expression, name: str, shape: Shape, axes: Axes) -> Expression:
    """The value on the declared axes: a scalar fills them, and labelled axes are aligned by label."""
    given = value.data.shape
    if given == shape and value.axes == axes:
        return _like(value, value.data, axes)
    if not given:
        limits.check_array(shape, name)
        check_room(shape, value.data)
        return rearranged(value, lambda entry: np.full(shape, entry), axes)
    if len(shape) == 1 and len(given) == 2 and 1 in given:
        long = int(given[0] == 1 and (given[1] != 1 or value.axes[0] is None))
        flat = reshape(value, -1)
        value = Expression(flat.data, (value.axes[long],), flat.graph)
    elif len(shape) == 2 and len(given) == 1 and 1 in shape and shape[0] * shape[1] == given[0]:
        value = value[None, :] if shape[0] == 1 else value[:, None]  # one row or column of a file reads as a vector
    if len(value.axes) == len(shape):
        for k, (wanted, found) in enumerate(zip(axes, value.axes, strict=True)):
            if wanted is not None and found is not None and not same_axis(wanted, found):
                value = _aligned(value, name, k, wanted, found)
    if value.data.shape != shape:
        hint = "is a transpose (.T) missing?" if given == shape[::-1] else None
        raise ModelError(
            f"{name} is declared as {describe_shape(shape)}, but its value is {describe_shape(given)}", hint=hint
        )
    return _like(
        value, value.data, [found if wanted is None else wanted for wanted, found in zip(axes, value.axes, strict=True)]
    )


def _like(value: Expression, data: Any, axes: Iterable[Axis | None]) -> Expression:
    if isinstance(value, FileData):
        return FileData(data, tuple(axes), value.fill)
    return Expression(data, tuple(axes), graph_of([value]))


def _aligned(value: Expression, name: str, k: int, wanted: Axis, found: Axis) -> Expression:
    refuse_matrix_free(value)
    fill = value.fill if isinstance(value, FileData) else None
    if len(found.positions) < len(found):
        raise ModelError(
            f"the value of {name} has the label {shown(Counter(found).most_common(1)[0][0])} more than once"
        )
    if extra := [label for label in found if label not in wanted.positions]:
        transposed = any(axis is not None and set(axis) == set(wanted) for axis in value.axes)
        hint = suggestion(extra[0], [label for label in wanted if label not in found.positions], quote='"')
        raise ModelError(
            f"the value of {name} has the label {shown(extra[0])}, "
            f"which is not in the declared set {describe_axis(wanted)}",
            hint="is a transpose (.T) missing?" if transposed else hint or "to keep only some labels, index by the set",
        )
    positions = np.array([found.positions.get(label, -1) for label in wanted], dtype=np.int64)
    axes = (*value.axes[:k], wanted, *value.axes[k + 1 :])
    before: tuple[Any, ...] = (slice(None),) * k
    if len(found) < len(wanted):
        if fill is None:
            missing = wanted[int(np.argmin(positions))]
            raise ModelError(
                f"the value of {name} lacks the label {shown(missing)}", hint="pivot(..., fill=0) fills such gaps"
            )
        shape = (*value.data.shape[:k], len(wanted), *value.data.shape[k + 1 :])
        limits.check_array(shape, name)
        filled = np.full(shape, fill)
        np.moveaxis(filled, k, 0)[positions >= 0] = np.moveaxis(dense(value), k, 0)[positions[positions >= 0]]
        return _like(value, filled, axes)
    if is_sparse(value.data):
        return _like(value, value.data[(*before, positions)], axes)
    return _like(value, rearranged(value, lambda entries: entries.take(positions, k), axes).data, axes)
