"""The array types used throughout, and the product with any kind of matrix."""

import sys
from concurrent.futures import CancelledError
from itertools import accumulate, pairwise
from time import monotonic
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]  # float64; NumPy's stubs lose that through masks and counts
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types
Matrix: TypeAlias = Any  # a 2-D NumPy array (float64 or float32), a sparse array, a LinearOperator or a Dask array
Shape: TypeAlias = tuple[int, ...]
Label: TypeAlias = Any  # a str; on an axis of tuples, a tuple of two or more
Labels: TypeAlias = tuple[tuple[Label, ...] | None, ...]  # one entry per axis

# A float32 matrix is widened this many entries at a time, which stay in the processor's cache.
_BLOCK_ENTRIES = 2**16
WORKERLESS_SECONDS = 20.0  # that a Dask cluster may take to replace its last worker


def is_operator(value: Any) -> bool:
    """Whether this is a SciPy `LinearOperator`. Nobody holds one without having imported its module."""
    return isinstance(value, getattr(sys.modules.get("scipy.sparse.linalg"), "LinearOperator", ()))


def is_dask(value: Any) -> bool:
    """Whether this is a Dask array."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_matrix_free(value: Any) -> bool:
    """Whether this is a matrix whose entries are not at hand, so that it can only be applied."""
    return not isinstance(value, np.ndarray) and (is_operator(value) or is_dask(value))


def times(matrix: Matrix, x: Floats) -> Floats:
    """`matrix @ x`, accumulated in float64, without a copy of the matrix.

    Parameters
    ----------
    matrix : Matrix
        Of shape (m, n), and of any kind.
    x : ndarray
        Of shape (n,) or (n, k).

    Returns
    -------
    ndarray
        Of shape (m,) or (m, k).
    """
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ x) if matrix.dtype == np.float64 else _widened_times(matrix, x)
    if is_dask(matrix):
        return _chunked_times(matrix, x)
    if is_operator(matrix) and x.ndim == 2:  # SciPy would pass n x 1 columns, which many a `matvec` gets wrong
        return np.stack([times(matrix, np.ascontiguousarray(column)) for column in x.T], axis=1)
    return np.asarray(matrix @ x, dtype=np.float64)


def transposed_times(matrix: Matrix, y: Floats) -> Floats:
    """`matrix.T @ y`, accumulated in float64, without a copy of the matrix.

    Parameters
    ----------
    matrix : Matrix
        Of shape (m, n), and of any kind.
    y : ndarray
        Of shape (m,) or (m, k).

    Returns
    -------
    ndarray
        Of shape (n,) or (n, k).
    """
    return times(matrix.T, y)


def _widened_times(matrix: np.ndarray, x: Floats) -> Floats:
    """Reads the matrix in the order in which it is stored."""
    by_rows = abs(matrix.strides[0]) >= abs(matrix.strides[1])
    stored = np.asarray(matrix if by_rows else matrix.T)
    step = max(_BLOCK_ENTRIES // max(stored.shape[1], 1), 1)
    result = np.zeros((matrix.shape[0], *x.shape[1:]))
    for start in range(0, len(stored), step):
        block = stored[start : start + step].astype(np.float64)
        if by_rows:
            result[start : start + step] = block @ x
        else:
            result += block.T @ x[start : start + step]
    return result


def _chunked_times(matrix: Any, x: Floats) -> Floats:
    """Each chunk is multiplied where it lies, and only the products come back."""
    import dask

    rows, columns = ([slice(*ends) for ends in pairwise([0, *accumulate(sizes)])] for sizes in matrix.chunks)
    chunks, pieces = matrix.to_delayed(), [dask.delayed(x[part], traverse=False) for part in columns]
    places = list(np.ndindex(chunks.shape))
    products = gathered([dask.delayed(times)(chunks[i, j], pieces[j]) for i, j in places])
    result = np.zeros((matrix.shape[0], *x.shape[1:]))
    for (i, _), product in zip(places, products, strict=True):
        result[rows[i]] += product
    return result


def gathered(tasks: list[Any]) -> list[Any]:
    """The values of delayed Dask tasks, computed by the current client if there is one.

    Raises
    ------
    ConnectionError
        If the cluster is lost, or stays without workers, for which Dask itself would wait forever.
    """
    import dask

    if (distributed := sys.modules.get("distributed")) is None:
        return list(dask.compute(*tasks))
    try:
        client = distributed.get_client()
    except ValueError:
        if any(distributed.futures_of(task) for task in tasks[:1]):
            raise ConnectionError("the Dask cluster that holds this array is closed") from None
        return list(dask.compute(*tasks))
    failures = distributed.KilledWorker, distributed.comm.CommClosedError, distributed.client.ClosedClientError
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            futures = client.compute(tasks, optimize_graph=False)
        last_seen = monotonic()
        while monotonic() < last_seen + WORKERLESS_SECONDS and client.status == "running":
            try:
                distributed.wait(futures, timeout=0.5)
                return client.gather(futures)
            except TimeoutError:
                last_seen = monotonic() if client.nthreads() else last_seen
        cause = "it has no workers" if client.status == "running" else "its scheduler does not answer"
    except (CancelledError, *failures) as error:
        cause = str(error).partition("\n")[0] or "its tasks were cancelled"
    raise ConnectionError(f"the Dask cluster was lost: {cause}")
