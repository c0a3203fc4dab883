"""Keeps NumPy's and SciPy's BLAS threads from fighting.

Their wheels each bring a BLAS whose idle threads spin for a while. A Newton step alternates between the two, so a
threaded factorization of moderate size waits on the other library's spinning threads, and loses to a plain one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

_WORTH_THREADS = 2000  # rows
_alone = Lock()


@cache
def _scipy_blas() -> Any:
    from threadpoolctl import ThreadpoolController

    everything = ThreadpoolController()
    return everything.select(
        filepath=[found["filepath"] for found in everything.info() if "scipy.libs" in found["filepath"]]
    )


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """For factoring a matrix of this many rows with SciPy."""
    if not 64 <= size < _WORTH_THREADS or not _alone.acquire(blocking=False):
        yield
        return
    try:
        with _scipy_blas().limit(limits=1):
            yield
    finally:
        _alone.release()
