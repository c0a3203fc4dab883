"""Turns the values of NumPy, SciPy and pandas into plain data with labels, without importing the last two."""

import sys
from collections import deque
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Matrix, is_dask, is_matrix_free
from hvimodel.data import label_text
from hvimodel.errors import ModelError
from hvimodel.expr.graph import SMALL
from hvimodel.expr.labels import Axes, Axis
from hvimodel.expr.matrices import is_sparse

# The masks and columns of one data frame share its index, whose labels are then read once.
_recent_indexes: deque[tuple[Any, Axis]] = deque(maxlen=4)
BRIDGE_HINT = "convert the whole problem with hvi.from_cvxpy(problem), or declare the unknowns with model.var"
_DEAF_PRODUCTS = (
    ("pandas", "Series", "__matmul__"),
    ("pandas", "DataFrame", "__matmul__"),
    ("scipy.sparse.linalg", "LinearOperator", "__matmul__"),
    ("scipy.sparse.linalg", "LinearOperator", "dot"),
)


def is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def is_large_float32(array: Matrix) -> bool:
    return array.dtype == np.float32 and array.ndim == 2 and array.size > SMALL


def refuse_cvxpy(value: Any) -> None:
    if any(kind.__module__.startswith("cvxpy.") for kind in type(value).__mro__):
        raise ModelError(
            f"this is a CVXPY {type(value).__name__}, which cannot be mixed into a model",
            hint=BRIDGE_HINT,
        )


def plain(value: Any) -> tuple[Matrix, Axes]:
    """Floats, truth values or text. Small arrays are copied, so that the caller may go on to change them."""
    refuse_cvxpy(value)
    if is_matrix_free(value):
        matrix = _matrix_free(value)
        return matrix, (None,) * matrix.ndim
    if is_sparse(value):
        matrix = _sparse_matrix(value)
        return matrix, (None,) * matrix.ndim
    if is_pandas(value, "Series") or is_pandas(value, "DataFrame"):
        return _dense_array(value.to_numpy()), tuple(map(_index_labels, value.axes))
    if isinstance(value, range):
        length = max(0, -((value.start - value.stop) // value.step))
        limits.check_array((length,), "this range")
        steps = np.arange(length, dtype=float)
        steps *= value.step
        steps += value.start
        return steps, (None,)
    array = _dense_array(value)
    return array, (None,) * array.ndim


def _matrix_free(value: Any) -> Matrix:
    if np.isnan(value.shape).any():
        raise ModelError("the size of this Dask array is not known", hint="call its compute_chunk_sizes() first")
    if len(value.shape) != 2:  # such as the labels that go with a matrix
        limits.check_array(value.shape)
        return _dense_array(value)
    if np.dtype(value.dtype).kind not in "biuf":
        raise ModelError(f"a matrix of type {value.dtype} cannot be used in a model", hint="it must hold real numbers")
    return value.rechunk({0: "auto", 1: -1}) if is_dask(value) and min(value.numblocks) > 1 else value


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
    if is_large_float32(array):
        return array
    if array.dtype.kind in "iuf" and array.dtype != np.float64:
        limits.check_array(array.shape)
        return array.astype(np.float64)
    return array.copy() if array.size <= SMALL else array


def text_array(words: Sequence[str]) -> np.ndarray:
    limits.check_text(len(words), max(map(len, words), default=0))
    return np.array(words, dtype=str)


def _from_objects(array: np.ndarray) -> np.ndarray:
    texts = sum(isinstance(item, str) for item in array.flat)
    if texts and texts == array.size:
        return text_array(array.ravel().tolist()).reshape(array.shape)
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
    parts = [map(any_label, index.get_level_values(k).tolist()) for k in range(index.nlevels)]
    _recent_indexes.append((index, axis := Axis(parts[0] if len(parts) == 1 else zip(*parts, strict=True))))
    return axis


def any_label(item: Any) -> str:
    if isinstance(item, str | int | float | np.number):
        return label_text(item)
    return str(item).removesuffix(" 00:00:00")


def teach_libraries_to_defer() -> None:
    """Pandas' `@` and a LinearOperator's product ignore every protocol by which an operand takes over."""
    for module, kind, method in _DEAF_PRODUCTS:
        owner: Any = getattr(sys.modules.get(module), kind, None)
        if owner is not None and not hasattr(getattr(owner, method), "defers"):
            setattr(owner, method, _deferring(getattr(owner, method)))


def _deferring(product: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(product)
    def deferring(self: Any, *operands: Any, **options: Any) -> Any:
        if operands and type(operands[0]).__module__ == "hvimodel.expr.expression":
            return operands[0].__rmatmul__(self)
        return product(self, *operands, **options)

    deferring.defers = True  # type: ignore[attr-defined]
    return deferring
