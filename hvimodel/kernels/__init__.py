"""The only numba code. This module and `layout` import no numba; every other one here does."""

from functools import cache
from importlib import import_module
from time import perf_counter
from types import ModuleType

loading_seconds = 0.0  # spent on importing numba and compiling, which no time limit counts


@cache
def load(name: str) -> ModuleType:
    """A module of kernels, which are compiled, or read from the cache, as it is imported."""
    global loading_seconds
    started = perf_counter()
    module = import_module(f"{__name__}.{name}")
    loading_seconds += perf_counter() - started
    return module
