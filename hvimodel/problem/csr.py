"""CSR arithmetic by SciPy's own kernels, without the checks that take SciPy ten times as long as a small product.

Results are ordinary `csr_array`s, equal to SciPy's in every digit. Nothing else touches SciPy's private names.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
import scipy.sparse as sp
from scipy.sparse import _sparsetools as kernels

from hvimodel.arrays import Floats, Ints, Mask, Sparse

_BLANK = vars(sp.csr_array((1, 1)))
_NARROW = 2**31 - 1


def csr(data: Floats, indices: Ints, starts: Ints, shape: tuple[int, int]) -> Sparse:
    """Shares the arrays, which must be consistent."""
    if indices.dtype != starts.dtype:
        indices, starts = indices.astype(np.int64, copy=False), starts.astype(np.int64, copy=False)
    matrix = sp.csr_array.__new__(sp.csr_array)
    matrix.__dict__ = {**_BLANK, "data": data, "indices": indices, "indptr": starts}
    matrix._shape = int(shape[0]), int(shape[1])
    return matrix


def zeros(rows: int, columns: int) -> Sparse:
    return csr(*_room(rows, 0, np.int32 if max(rows, columns) < _NARROW else np.int64), (rows, columns))


def applied(matrix: Sparse, x: Floats) -> Floats:
    """`matrix @ x` for a vector or a dense matrix."""
    rows, columns = matrix._shape
    if type(matrix) is not sp.csr_array or type(x) is not np.ndarray or x.ndim > 2 or len(x) != columns:
        return matrix @ x
    result = np.zeros((rows, *x.shape[1:]))
    if x.ndim == 1:
        kernels.csr_matvec(rows, columns, matrix.indptr, matrix.indices, matrix.data, x, result)
    else:
        kernels.csr_matvecs(rows, columns, x.shape[1], *_parts(matrix), x.ravel(), result.ravel())
    return result


def transposed(matrix: Sparse) -> Sparse:
    if matrix.format != "csr":
        return matrix.T.tocsr()
    rows, columns = matrix.shape
    data, indices, starts = _room(columns, len(matrix.data), matrix.indices.dtype)
    kernels.csr_tocsc(rows, columns, *_parts(matrix), starts, indices, data)
    return csr(data, indices, starts, (columns, rows))


def product(a: Sparse, b: Sparse) -> Sparse:
    a, b, shape = a.tocsr(), b.tocsr(), (a.shape[0], b.shape[1])
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"cannot multiply shapes {a.shape} and {b.shape}")
    if not (len(a.data) and len(b.data)):
        return zeros(*shape)
    count = kernels.csr_matmat_maxnnz(*shape, a.indptr, a.indices, b.indptr, b.indices)
    return _combined(kernels.csr_matmat, a, b, shape, count)


def added(a: Sparse, b: Sparse) -> Sparse:
    if a.shape != b.shape:
        raise ValueError(f"cannot add shapes {a.shape} and {b.shape}")
    a, b = a.tocsr(), b.tocsr()
    return _combined(kernels.csr_plus_csr, a, b, a.shape, len(a.data) + len(b.data))


def with_entries(matrix: Sparse, data: Floats) -> Sparse:
    """SciPy puts a matrix in canonical order in place, which would scramble another that shared its indices."""
    if kernels.csr_has_canonical_format(matrix.shape[0], matrix.indptr, matrix.indices):
        return csr(data, matrix.indices, matrix.indptr, matrix.shape)
    return csr(data, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)


def part(matrix: Sparse, rows: Mask, columns: Mask | None = None) -> Sparse:
    """The chosen rows and columns."""
    is_kept, indices, width = np.repeat(rows, np.diff(matrix.indptr)), matrix.indices, matrix.shape[1]
    if columns is not None:
        is_kept &= columns[indices]
        indices, width = (np.cumsum(columns, dtype=indices.dtype) - 1)[indices], int(np.count_nonzero(columns))
    before = np.zeros(len(is_kept) + 1, indices.dtype)
    np.cumsum(is_kept, out=before[1:])
    starts = before[matrix.indptr[np.append(rows, True)]]
    return csr(matrix.data[is_kept], indices[is_kept], starts, (len(starts) - 1, width))


def stacked(parts: Sequence[Sparse]) -> Sparse:
    """One above another."""
    parts = [each.tocsr() for each in parts]
    (width,), counts = {each.shape[1] for each in parts}, [0, *accumulate(len(each.data) for each in parts)]
    kind = _index_type(parts, counts[-1])
    ends = [np.add(each.indptr[1:], count, dtype=kind) for each, count in zip(parts, counts, strict=False)]
    starts, indices = np.concatenate([np.zeros(1, kind), *ends]), np.concatenate([each.indices for each in parts])
    return csr(np.concatenate([each.data for each in parts]), indices, starts, (len(starts) - 1, width))


def _parts(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr, matrix.indices, matrix.data


def _room(rows: int, count: int, kind: type | np.dtype) -> tuple[Floats, Ints, Ints]:
    return np.empty(count), np.empty(count, kind), np.zeros(rows + 1, kind)


def _index_type(parts: Sequence[Sparse], count: int) -> type:
    return np.int32 if count < _NARROW and all(each.indices.itemsize == 4 for each in parts) else np.int64


def _combined(kernel: Callable[..., None], a: Sparse, b: Sparse, shape: tuple[int, int], most: int) -> Sparse:
    data, indices, starts = _room(shape[0], most, _index_type((a, b), most))
    kernel(*shape, *_parts(a), *_parts(b), starts, indices, data)
    if (count := starts[-1]) < most:  # zeros are left out
        data, indices = (each[:count].copy() if 2 * count < most else each[:count] for each in (data, indices))
    return csr(data, indices, starts, shape)
