"""Turns the values of NumPy, SciPy and pandas into plain data with labels, without importing the last two."""

import sys
from collections import deque
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Matrix
from hvimodel.data import label_text
from hvimodel.errors import ModelError
from hvimodel.expr.graph import SMALL, is_sparse
from hvimodel.expr.labels import Axes, Axis

# The masks and columns of one data frame share its index, whose labels are then read once.
_recent_indexes: deque[tuple[Any, Axis]] = deque(maxlen=4)


def is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def refuse_cvxpy(value: Any) -> None:
    if any(kind.__module__.startswith("cvxpy.") for kind in type(value).__mro__):
        raise ModelError(
            f"this is a CVXPY {type(value).__name__}, which cannot be mixed into a model",
            hint="convert the whole problem with hvi.from_cvxpy(problem), or declare the unknowns with model.var",
        )


def plain(value: Any) -> tuple[Matrix, Axes]:
    """Floats, truth values or text. Small arrays are copied, so that the caller may go on to change them."""
    refuse_cvxpy(value)
    if is_sparse(value):
        matrix = _sparse_matrix(value)
        return matrix, (None,) * matrix.ndim
    if is_pandas(value, "Series") or is_pandas(value, "DataFrame"):
        return _dense_array(value.to_numpy()), tuple(map(_index_labels, value.axes))
    if isinstance(value, range):
        length = max(0, -((value.start - value.stop) // value.step))
        limits.check_array((length,), "this range")
        return value.start + value.step * np.arange(length, dtype=float), (None,)
    array = _dense_array(value)
    return array, (None,) * array.ndim


def _sparse_matrix(value: Any) -> Matrix:
    from scipy import sparse

    if value.ndim != 2:
        limits.check_array(value.shape)
        return _dense_array(value.toarray())
    if value.dtype.kind == "c":
        raise ModelError("complex numbers cannot be used in a model")
    kind = sparse.csc_array if value.format == "csc" else sparse.csr_array
    return kind(value, dtype=bool if value.dtype == bool else float, copy=value.nnz <= SMALL)


def _dense_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "OT":
        array = _from_objects(array.astype(object))
    if array.dtype.kind not in "biufU":
        what = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ModelError(f"{what} cannot be used in a model")
    if array.dtype.kind in "iuf" and array.dtype != np.float64:
        limits.check_array(array.shape)
        return array.astype(np.float64)
    return array.copy() if array.size <= SMALL else array


def _from_objects(array: np.ndarray) -> np.ndarray:
    texts = sum(isinstance(item, str) for item in array.flat)
    if texts and texts == array.size:
        return array.astype(str)
    if texts:
        raise ModelError("this array mixes text with numbers or gaps", hint="select the columns that hold numbers")
    try:
        return np.array([float(item) for item in array.flat]).reshape(array.shape)
    except OverflowError:
        raise ModelError("this number is too large") from None
    except (TypeError, ValueError):
        first = next((item for item in array.flat if not hasattr(item, "__float__")), array.flat[0])
        what = "None" if first is None else f"a value of type {type(first).__name__}"
        raise ModelError(f"{what} cannot be used as a number") from None


def _index_labels(index: Any) -> Axis | None:
    """Pandas numbers the rows when nobody has labelled them."""
    if is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1:
        return None
    for known, axis in tuple(_recent_indexes):
        if index.is_(known):
            return axis
    _recent_indexes.append((index, axis := Axis(map(any_label, index.tolist()))))
    return axis


def any_label(item: Any) -> str:
    if isinstance(item, str | int | float | np.number):
        return label_text(item)
    return str(item).removesuffix(" 00:00:00")


def teach_pandas_to_defer() -> None:
    """Pandas honours `__pandas_priority__` in every operator but `@`, where it would lose the labels or fail."""
    for kind in ("Series", "DataFrame"):
        owner: Any = getattr(sys.modules.get("pandas"), kind, None)
        if owner is not None and not hasattr(owner.__matmul__, "defers"):
            owner.__matmul__ = _deferring(owner.__matmul__)


def _deferring(matmul: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @wraps(matmul)
    def deferring(self: Any, other: Any) -> Any:
        return NotImplemented if type(other).__module__.startswith("hvimodel.") else matmul(self, other)

    deferring.defers = True  # type: ignore[attr-defined]
    return deferring
