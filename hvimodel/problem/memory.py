"""What one solve of a model leaves for the next: the results of pure functions, filed under their arguments' contents.

A result is reused only for arguments that are equal in every bit, so nothing can go out of date. Only a few results
for small arguments are kept: on large ones the arithmetic outweighs the setting up, and memory matters more.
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
        self.levels: dict[int, Any] = {}  # the compiler's, in the order of its calls
        self.compiled = 0  # levels so far in this solve

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self.compiled, token = 0, current.set(self)
        try:
            yield
        finally:
            current.reset(token)


current: ContextVar[Memory | None] = ContextVar("memory", default=None)


class _TooLarge(Exception):
    pass


def remembered(function: Function) -> Function:
    """For a pure function of maps, arrays and numbers, whose result nobody changes."""

    @wraps(function)
    def recall(*arguments: Any) -> Any:
        if (memory := current.get()) is None:
            return function(*arguments)
        try:
            key = _key(arguments)
        except _TooLarge:
            key = None
        if key is None:
            return function(*arguments)
        known = memory.results[function]
        result = known[key] = known.pop(key) if key in known else function(*arguments)
        if len(known) > _KEPT:
            del known[next(iter(known))]
        return result

    return cast(Function, recall)


def _key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        if value.size > _LARGEST:
            raise _TooLarge
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, LinearMap):
        if "key" not in (cache := vars(value)):
            if value.stored > _LARGEST or not value.is_explicit:
                raise _TooLarge
            cache["key"] = _key((value.sparse, *((block.left, block.core, block.right) for block in value.blocks)))
        return cache["key"]
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if isinstance(value, Jacobian):
        return _key((value.linear, value.grams))
    if isinstance(value, int | float):
        return value
    return value.format, value.shape, _key(value.data), _key(value.indices), _key(value.indptr)
