"""Making a set: of labels, or of tuples of labels."""

from collections import Counter
from collections.abc import Iterator, Sequence, Set
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import texts, varies
from hvimodel.expr.expression import Expression, lift
from hvimodel.expr.foreign import any_label, is_pandas
from hvimodel.expr.labels import Axis, shown

_HOW = 'as in set FIRMS = ["north", "south"], or set ARCS = [("a", "b"), ("b", "c")]'


def make_set(labels: Any) -> Axis:
    if isinstance(labels, Axis):
        return labels
    if isinstance(labels, set | frozenset):
        raise ModelError("a Python set has no order", hint="pass sorted(labels)")
    axis = Axis(keys_of(labels))
    if len(axis.positions) < len(axis):
        repeated = Counter(axis).most_common(1)[0][0]
        hint = "leave the repeat out, or add a part that tells the two apart" if axis.parts else None
        raise ModelError(
            f"the label {shown(repeated)} occurs more than once in this set", hint=hint or "unique(...) removes repeats"
        )
    return axis


def keys_of(labels: Any) -> Sequence[Any]:
    """A list or column as labels, and rows as tuples of labels. They may repeat."""
    if isinstance(labels, range):
        limits.check_array((max((labels.stop - labels.start) // labels.step, 0),), "this set", limits.SET_LABELS)
    if is_pandas(labels, "DataFrame"):
        labels = labels.itertuples(index=False)
    if is_pandas(labels, "Index") or is_pandas(labels, "Series") or isinstance(labels, Iterator | Set):
        labels = [item if isinstance(item, list | tuple | Expression) else any_label(item) for item in labels]
    if isinstance(labels, list | tuple):
        if all(isinstance(label, str) for label in labels):
            return list(map(str, labels))
        if any(isinstance(label, list | tuple) for label in labels):
            return _tuples(labels)
    column = lift(labels)
    if len(column.axes) not in (1, 2) or varies(column):
        raise ModelError("a set is made from a list or column of labels", hint=_HOW)
    limits.check_array(column.shape, "this set", limits.SET_LABELS)
    keys = texts(column).tolist()
    return keys if len(column.axes) == 1 else _tuples(keys)


def _tuples(rows: Sequence[Any]) -> Sequence[Any]:
    """Works by columns, in which a network's few node numbers come again and again."""
    if not all(isinstance(row, list | tuple) for row in rows) or len(set(map(len, rows))) > 1 or not all(rows):
        raise ModelError("the tuples of a set must all have the same number of parts", hint=_HOW)
    limits.check_array((len(rows), len(rows[0]) if rows else 1), "this set", limits.SET_LABELS)
    parts: list[Sequence[str]] = []
    for column in zip(*rows, strict=True):
        if set(map(type, column)) <= {str, float, int}:
            spelt = {part: any_label(part) for part in set(column)}
            parts.append([spelt[part] for part in column])
        elif isinstance(column[0], list | tuple):  # as in (a, t) for a in ARCS
            inner = _tuples(column)
            parts += zip(*inner, strict=True) if isinstance(inner[0], tuple) else [inner]
        else:
            parts.append(list(map(_part, column)))
    return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


def _part(item: Any) -> str:
    if not isinstance(item, Expression | np.ndarray | list | tuple | range):
        return any_label(item)
    if (value := lift(item)).axes or varies(value):
        raise ModelError("each part of a tuple in a set is one label or number", hint=_HOW)
    return str(texts(value))
