"""Arrays with labelled axes, and the functions that make them from columns."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from math import prod
from typing import Any

import numpy as np

from hvimodel.arrays import Ints, Labels, Matrix
from hvimodel.data import limits
from hvimodel.errors import DataError


@dataclass(frozen=True, eq=False)
class LabelledArray:
    values: Matrix  # a float64 array or SciPy sparse array; or a read-only memory map, which may be float32
    labels: Labels
    fill: float | None = None  # the value at labels that a declared set has and these lack


def label_text(value: Any) -> str:
    """The label that a number or text stands for: 2024.0 is "2024"."""
    if isinstance(value, str):
        return str(value)
    number = float(value)
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def unique(column: Any) -> np.ndarray:
    """The distinct values of a column, in order of first appearance. Numbers stay numbers."""
    values = _column(column, "the argument of unique")
    return values[np.sort(np.unique(values, return_index=True)[1])]


def pivot(values: Any, *keys: Any, fill: float | None = None) -> LabelledArray:
    """A long table as an array with one axis per key, labelled in order of first appearance."""
    numbers = _column(values, "the first argument of pivot")
    if numbers.dtype.kind == "U":
        raise DataError("the first argument of pivot holds text", hint="write pivot(values, key, ...), numbers first")
    if not keys:
        raise DataError("pivot needs at least one key column", hint="write pivot(values, key, ...)")
    axes, positions = [], []
    for key in keys:
        column = _column(key, "a key of pivot")
        if len(column) != len(numbers):
            raise DataError(f"pivot has {len(numbers)} values, but a key has {len(column)} entries")
        axes.append(tuple(map(label_text, unique(column))))
        positions.append(_positions(axes[-1], column))
    shape = tuple(map(len, axes))
    limits.check_dense(shape, "the result of pivot")
    slots = np.ravel_multi_index(positions, shape)

    def combination(slot: int) -> str:
        return ", ".join(f'"{axis[i]}"' for axis, i in zip(axes, np.unravel_index(slot, shape), strict=True))

    ordered = np.sort(slots)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeats.size:
        hint = "remove the repeated row, or add the key that tells the rows apart"
        raise DataError(f"pivot has more than one value for {combination(repeats[0])}", hint=hint)
    if fill is None and len(slots) < prod(shape):
        missing = int(np.count_nonzero(ordered == np.arange(len(ordered))))
        raise DataError(f"pivot has no value for {combination(missing)}", hint="add fill=0 if a missing row means 0")
    array = np.full(shape, fill or 0.0, dtype=float)
    array.flat[slots] = numbers
    return LabelledArray(array, tuple(axes), fill)


def incidence(nodes: Iterable[Any], tails: Any, heads: Any) -> LabelledArray:
    """The sparse nodes-by-arcs matrix with -1 at each arc's tail and +1 at its head."""
    from scipy import sparse

    labels = tuple(map(label_text, _column(nodes, "the first argument of incidence")))
    if (repeated := first_repeat(labels)) is not None:
        raise DataError(f'the node "{repeated}" is listed twice', hint="unique(...) removes repeats")
    tails, heads = _column(tails, "the tails of incidence"), _column(heads, "the heads of incidence")
    if len(tails) != len(heads):
        raise DataError(f"incidence has {len(tails)} tails but {len(heads)} heads")
    rows = np.concatenate([_positions(labels, tails), _positions(labels, heads)])
    arcs = np.tile(np.arange(len(tails)), 2)
    matrix = sparse.csr_array((np.repeat([-1.0, 1.0], len(tails)), (rows, arcs)), shape=(len(labels), len(tails)))
    matrix.eliminate_zeros()
    return LabelledArray(matrix, (labels, None))


def first_repeat(names: Iterable[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)


def nearest_hint(name: str, known: Iterable[str], plural: str) -> str:
    """A hint for a name that is not among the known ones."""
    names = list(known)
    if close := get_close_matches(name[:100], names[:10_000], n=1):
        return f'did you mean "{close[0]}"?'
    return f"the {plural} are " + ", ".join(f'"{each}"' for each in names[:12]) + (", ..." if len(names) > 12 else "")


def _column(values: Any, role: str) -> np.ndarray:
    items = values if isinstance(values, np.ndarray) or not isinstance(values, Iterable) else list(values)
    column = np.asarray(items, dtype=object) if isinstance(items, list) else np.asarray(items)
    if column.ndim != 1 or isinstance(values, str):
        raise DataError(f"{role} must be a column or a list")
    try:
        if column.dtype.kind == "O" and any(isinstance(item, str) for item in column):
            return np.array([label_text(item) for item in column])
        return column if column.dtype.kind == "U" else column.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"{role} must hold numbers or text") from None


def _positions(labels: tuple[str, ...], column: np.ndarray) -> Ints:
    position = {label: i for i, label in enumerate(labels)}
    distinct, inverse = np.unique(column, return_inverse=True)
    names = [label_text(value) for value in distinct]
    if (name := next((name for name in names if name not in position), None)) is not None:
        raise DataError(f'"{name}" is not one of the nodes', hint=nearest_hint(name, labels, "nodes"))
    return np.array([position[name] for name in names], dtype=np.int64)[inverse]
