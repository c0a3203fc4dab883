"""What every array from a binary file must pass."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hvimodel.arrays import Floats, Sparse
from hvimodel.data import limits
from hvimodel.data.labelled import nearest_hint
from hvimodel.data.text import opened, quoted
from hvimodel.errors import DataError, HviError


@contextmanager
def reading(path: str | Path, kind: str) -> Iterator[IO[bytes]]:
    """The open file, for a library that has no exception of its own for damage."""
    with opened(path) as file, warnings.catch_warnings(action="ignore"):  # about styles and old headers
        try:
            yield file
        except (HviError, MemoryError):
            raise
        except Exception as error:
            raise DataError(f"{path} is damaged or cut short, or is not {kind}: {str(error)[:200]}") from None


def choose_key(names: Collection[str], key: str | None, path: str | Path) -> str:
    if not names:
        raise DataError(f"{path} holds no array of numbers")
    if key is None and len(names) > 1:
        listed = ", ".join(map(quoted, list(names)[:12]))
        hint = f'choose one, as in load("{Path(path).name}", {quoted(next(iter(names)))})'
        raise DataError(f"{path} holds several arrays: {listed}", hint=hint)
    if key is not None and key not in names:
        raise DataError(f"{path} has no array {quoted(str(key))}", hint=nearest_hint(str(key), names, "arrays"))
    return next(iter(names)) if key is None else key


def check_real(dtype: np.dtype[Any], path: str | Path) -> None:
    if dtype.kind not in "biuf":
        content = {"O": "pickled Python objects, which are never loaded", "c": "complex numbers", "U": "text"}
        raise DataError(f"{path} holds {content.get(dtype.kind, f'values of type {dtype}')}", hint="save real numbers")


def checked_dense(values: np.ndarray, path: str | Path, dtype: Any = np.float64) -> Floats:
    """The values as `dtype`, which copies nothing if they are already."""
    if not values.size:
        raise DataError(f"{path} holds an empty array, of shape {values.shape}")
    with np.errstate(all="ignore"):
        values = values.astype(dtype, copy=False)
        if np.isnan(values.min()):  # unlike isnan of every entry, this takes no memory
            index, part = [], values
            while part.ndim:
                index.append(int(np.isnan(part.min(axis=tuple(range(1, part.ndim)))).argmax()))
                part = part[index[-1]]
            raise _not_a_number(index, path)
    return values


def checked_sparse(stored: Sparse, path: str | Path) -> Sparse:
    """Canonical float64 CSR, in which repeated entries add up. SciPy's conversions trust the indices."""
    from scipy import sparse

    limits.check_sparse(stored.shape, str(path))
    if stored.ndim != 2 or not min(stored.shape):
        raise DataError(f"{path} holds a sparse array of shape {stored.shape}, not a matrix with entries")
    if hasattr(stored, "indptr"):
        stored.check_format(full_check=True)
        if np.any(stored.indptr[1:] < stored.indptr[:-1]):  # which that overlooks if the last is 0
            raise ValueError("its index pointers decrease")
    entries = stored.tocoo()
    places = tuple(index.astype(np.int32) for index in entries.coords)
    matrix = sparse.csr_array((entries.data.astype(np.float64), places), stored.shape)
    if (faults := np.flatnonzero(np.isnan(matrix.data))).size:
        raise _not_a_number([matrix.indptr.searchsorted(faults[0], "right") - 1, matrix.indices[faults[0]]], path)
    return matrix


def _not_a_number(index: list[int], path: str | Path) -> DataError:
    place = ", ".join(f"{axis} {i + 1}" for axis, i in zip(("row", "column"), index, strict=False))
    entry = f"[{', '.join(map(str, index))}]" + (f" ({place})" if 0 < len(index) < 3 else "")
    return DataError(f"{path} holds NaN at {entry}", hint="fill the gap")
