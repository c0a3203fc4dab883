"""What one solve of a model leaves for the next: the results of pure functions, filed under their arguments' contents.

A result is reused only for arguments that are equal in every bit, so nothing can go out of date. A few results for
small arguments are kept. Of those for large ones only the latest is, and only until the solve ends.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap

_LARGEST = 30_000  # numbers in one argument
_KEPT = 8  # results of one function

Function = TypeVar("Function", bound=Callable[..., Any])


class Memory:
    """For one solve at a time."""

    def __init__(self) -> None:
        self.results: defaultdict[Callable[..., Any], dict[Hashable, Any]] = defaultdict(dict)
        self.latest: dict[Hashable, Any] = {}
        self.levels: dict[int, Any] = {}  # the compiler's, in the order of its calls
        self.compiled = 0  # levels so far in this solve

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self.compiled, token = 0, current.set(self)
        try:
            yield
        finally:
            current.reset(token)
            self.latest.clear()


current: ContextVar[Memory | None] = ContextVar("memory", default=None)


def remembered(function: Function) -> Function:
    """For a pure function of maps, arrays and numbers, whose result nobody changes."""

    @wraps(function)
    def recall(*arguments: Any) -> Any:
        if (memory := current.get()) is None:
            return function(*arguments)
        large: list[Any] = []
        key = function, _key(arguments, large)
        known, most = (memory.latest, 1) if large else (memory.results[function], _KEPT)
        if key in known:
            result = known.pop(key)
        else:
            if len(known) >= most:
                del known[next(iter(known))]
            result = function(*arguments)
        while len(known) >= most:  # the function may have called another
            known.popitem()
        known[key] = result
        return result

    return cast(Function, recall)


def _key(value: Any, large: list[Any]) -> Hashable:
    """A large map stands for itself, and is listed in `large`."""
    if isinstance(value, np.ndarray):
        large += [value] * (value.size > _LARGEST)
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, LinearMap):
        if "key" not in (cache := vars(value)):
            if value.stored + value.shape[0] > _LARGEST or not value.is_explicit:
                large.append(value)
                return value
            cache["key"] = _key((value.sparse, *((b.left, b.core, b.right) for b in value.blocks)), [])
        return cache["key"]
    if isinstance(value, tuple):
        return tuple([_key(each, large) for each in value])
    if isinstance(value, Jacobian):
        return _key((value.linear, value.grams), large)
    if isinstance(value, int | float):
        return value
    return value.format, value.shape, _key((value.data, value.indices, value.indptr), large)
