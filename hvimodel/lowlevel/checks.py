"""What users hand over, and what their functions return, checked."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.errors import ModelError


def vector(given: Any, title: str, size: int | None = None, hint: str | None = None) -> Floats:
    """A copy of `given`, which must be a vector of finite real numbers."""
    try:
        array = np.asarray(given)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        found = f"an array of {array.dtype}" if array.ndim else "None" if given is None else type(given).__name__
        raise ModelError(f"{title} must be a vector of real numbers, not {found}")
    if array.ndim != 1 or not array.size or size not in (None, array.size):
        wanted = "a vector with at least one entry" if size is None else f"shape ({size},)"
        raise ModelError(f"{title} has shape {array.shape}, where {wanted} is needed")
    if not np.isfinite(array).all():
        entry = int(np.argmin(np.isfinite(array)))
        raise ModelError(f"{title} is {array[entry]} in entry {entry}", hint=hint)
    return array.astype(np.float64)


def require_call(function: Any, title: str, count: int, wanted: str) -> None:
    """That it is a function which takes `count` arguments."""
    if not callable(function):
        raise ModelError(f"{title} must be {wanted}, not {type(function).__name__}")
    try:
        parameters = signature(function)
    except (TypeError, ValueError):  # compiled functions may not tell
        return
    try:
        parameters.bind(*[None] * count)
    except TypeError:
        raise ModelError(f"{title} must be {wanted}, but it takes {parameters}") from None


def value_of(function: Callable[..., Any], title: str, z: Floats, *arguments: Any) -> Floats:
    """The function gets a copy and its answer is copied, so it may work in place or reuse a buffer."""
    hint = "it must be finite wherever the prox map can lead; if the iterates blew up, shorten the steps"
    return vector(function(z.copy(), *arguments), f"the value of {title}", len(z), hint)
