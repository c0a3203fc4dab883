"""A start that is given as values by variable name."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Labels, Shape
from hvimodel.data import label_text
from hvimodel.errors import OptionError
from hvimodel.model.declaration import Declaration


def given_start(declaration: Declaration, start: Mapping[str, Any]) -> tuple[dict[str, Floats], dict[str, Labels]]:
    shapes = {unknown.node.name: unknown.node.shape for unknown in declaration.unknowns}
    values, labels = {}, {}
    for name, given in start.items():
        values[name], labels[name] = _fitted(name, given, shapes.get(name))
    return values, labels


def _fitted(name: str, given: Any, shape: Shape | None) -> tuple[Floats, Labels]:
    """A number fills the shape, and a vector may come as the column that `to_frame` gives."""
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise OptionError(f"the start for {name} must be numbers") from None
    if not np.isfinite(values).all():
        raise OptionError(f"the start for {name} holds NaN or infinity", hint="give finite numbers, or leave it out")
    axes = getattr(given, "axes", ())
    labels = tuple(None if type(axis).__name__ == "RangeIndex" else tuple(map(_label, axis)) for axis in axes)
    if shape is None or values.shape == shape:
        return values, labels
    if values.ndim == 0:
        return np.full(shape, values), ()
    if len(shape) == 1 and values.shape == (*shape, 1):
        return values[:, 0], labels[:1]
    raise OptionError(f"the start for {name} has shape {values.shape}, but the variable has {shape}")


def _label(key: Any) -> Any:
    if isinstance(key, tuple):  # from a MultiIndex
        return tuple(map(_label, key))
    return label_text(key) if isinstance(key, Real) else str(key)
