"""The values of the language. Scalars and lists stay plain Python until an array operation needs them."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.data import Dataset, Table
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import varies
from hvimodel.expr.expression import Expression, FileData, Place, Relation, lift
from hvimodel.expr.foreign import is_pandas
from hvimodel.expr.labels import describe_shape, shown, suggestion
from hvimodel.expr.matrices import is_sparse


class Columns:
    """A table: from a file, a data frame or a dict."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._read: dict[str, Expression] = {}
        if isinstance(source, Dataset):
            self._source = {"X": source.X, "y": source.y}
        elif is_pandas(source, "DataFrame"):
            labelled = all(isinstance(label, str) for label in source.index)
            self._source = {str(name): column if labelled else column.to_numpy() for name, column in source.items()}
            if source.index.name is not None:
                self._source.setdefault(str(source.index.name), source.index.to_numpy())

    def __len__(self) -> int:
        if isinstance(self._source, Table):
            return len(self._source)
        return len(self.column(next(iter(self._source)))) if self._source else 0

    def column(self, name: str) -> Expression:
        if name not in self._read:
            if isinstance(self._source, Table):
                values = self._source.column(name)
            elif name in self._source:
                values = self._source[name]
            else:
                names = list(map(str, self._source))
                hint = suggestion(name, names, quote='"') or "the columns are " + ", ".join(
                    shown(each, "") for each in names[:12]
                )
                raise ModelError(f"there is no column {shown(name)}", hint=hint)
            column = lift(values)
            if not column.axes:
                raise ModelError(f"the column {shown(name)} is a single value", hint="a table's columns are lists")
            self._read[name] = FileData(column.data, column.axes)
        return self._read[name]


class Listed(list[Any]):
    """A list that knows how large an array it would be. Lists may hold one another many times over."""

    __slots__ = ("depth", "entries", "members")

    def __init__(self) -> None:
        self.depth, self.entries, self.members = 1, 0, 0

    def add(self, item: Any, copies: int = 1) -> None:
        """`copies` is how many items like this one the list is expected to hold."""
        self.append(item)
        members = entries = 1
        if isinstance(item, Listed):
            self.depth, entries, members = max(self.depth, item.depth + 1), item.entries, item.members + 1
        elif isinstance(item, Expression):
            entries = 1 if not item.axes else item.data.nnz if is_sparse(item.data) else prod(item.data.shape)
        elif isinstance(item, list | range | tuple):
            entries = length(item)
            members = entries if isinstance(item, list) else 1
        self.entries += entries
        self.members += members
        if entries > 1 or self.depth > 1:
            limits.check_array((max(self.entries, entries * copies),), "this list")
            limits.check_array((self.members, *[1] * (self.depth - 1)), "this list", 2 * limits.LOOP_STEPS)


def is_table(value: Any) -> bool:
    return isinstance(value, Table | Dataset | Mapping)


def simple(value: Any) -> Any:
    """A constant scalar as a float, a truth value or text."""
    if isinstance(value, Expression) and not value.axes and value.graph is None:
        return value.data.item()
    return value


def operand(value: Any) -> Any:
    if isinstance(value, Columns):
        raise ModelError(
            "a table cannot be used as a number", hint='pick a column, as in plants.cost or plants["unit cost"]'
        )
    return value


def describe(value: Any) -> str:
    if isinstance(value, Columns | Relation | str) or value is None:
        return {Columns: "a table", Relation: "a constraint", str: "text"}.get(type(value), "None")
    return describe_shape(lift(value).shape)


def length(value: Any) -> int:
    if isinstance(value, range):
        return max(0, -((value.start - value.stop) // value.step))
    if isinstance(value, list | tuple | Columns) or (isinstance(value, Expression) and value.axes):
        return len(value)
    raise ModelError(f"{describe(value)} has no length")


def items(value: Any) -> Sequence[Any]:
    """What a loop runs over. The caller has checked the length."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, range):
        return [float(i) for i in value]
    if isinstance(value.data, np.ndarray) and len(value.axes) == 1 and value.graph is None:
        return value.data.tolist()
    return [simple(value[Place(i)]) for i in range(len(value))]


def check_iterable(value: Any) -> None:
    if isinstance(value, Columns):
        raise ModelError("a loop cannot run over a table", hint="loop over a column, or over zip(t.a, t.b)")
    if not (isinstance(value, list | tuple | range) or (isinstance(value, Expression) and value.axes)):
        raise ModelError(
            f"a loop cannot run over {describe(value)}", hint="write range(n) for the positions 0 to n - 1"
        )


def is_ragged(value: Any) -> bool:
    """Whether a list cannot be an array: its items differ in length, or mix text with numbers."""
    if not isinstance(value, list):
        return False
    rows = [i for i in value if isinstance(i, list | range | tuple) or (isinstance(i, Expression) and i.axes)]
    if not rows:
        return len({isinstance(item, str) for item in value}) > 1
    return len(rows) < len(value) or len(set(map(length, rows))) > 1 or any(map(is_ragged, rows))


def depends_on_unknowns(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(depends_on_unknowns, value))
    return isinstance(value, Expression) and varies(value)
