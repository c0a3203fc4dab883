"""CVXPY's variables and parameters, and what their attributes mean."""

from functools import reduce
from typing import Any

import numpy as np

from hvimodel.bridge.translation import Translation
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text
from hvimodel.expr.expression import Expression, lift, numbers
from hvimodel.expr.matrices import is_sparse
from hvimodel.model import vocabulary as hvi
from hvimodel.model.builder import ModelBuilder

_REFUSED = {
    "integer": "integer",
    "boolean": "boolean, and so integer",
    "complex": "complex",
    "imag": "imaginary, and so complex",
    "hermitian": "hermitian, and so complex",
    "PSD": "positive semidefinite (PSD)",
    "NSD": "negative semidefinite (NSD)",
}
_SIGNS = ("nonneg", "nonpos", "pos", "neg")
_PROMISES = (*_SIGNS, "symmetric", "PSD", "NSD")


def _has(leaf: Any, attribute: str) -> bool:
    """Some attributes may be lists of entries."""
    value = leaf.attributes.get(attribute)
    return bool(len(value) if hasattr(value, "__len__") else value)


def declare_variable(model: ModelBuilder, variable: Any, name: str, translate: Translation) -> Expression:
    for attribute, what in _REFUSED.items():
        if _has(variable, attribute):
            hint = "only real, continuous variables are solved for, and no semidefinite programs"
            raise ModelError(f"the variable {variable.name()} is {what}", hint=hint)
    shape, (lower, upper) = variable.shape, _bounds(variable, translate)
    entries = _entries(variable)
    if not variable.size or (entries is not None and not len(entries)):
        return model.let(name, np.zeros(shape))
    if entries is None:
        x = model.var(name, shape, lower=lower, upper=upper)
        if _has(variable, "symmetric") and shape[-1] > 1:
            rows, columns = np.triu_indices(shape[-1], 1)
            model.lower.subject_to(x[..., rows, columns] == x[..., columns, rows])
        return x
    places = np.unravel_index(entries, shape)
    lower, upper = (bound[places] if bound is not None and bound.ndim else bound for bound in (lower, upper))
    stored = f"{name}_entries"
    while stored in model:
        stored += "_"
    positions = np.zeros(shape, dtype=int)
    positions[places] = np.arange(1, len(entries) + 1)
    return model.let(name, hvi.concat(0.0, model.var(stored, len(entries), lower=lower, upper=upper))[positions])


def _entries(variable: Any) -> np.ndarray | None:
    """The flat positions of the entries that need not be zero, if some must be."""
    if _has(variable, "diag"):
        return np.flatnonzero(np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape))
    if _has(variable, "sparsity"):
        return np.ravel_multi_index(tuple(variable.sparse_idx), variable.shape)
    return None


def _bounds(variable: Any, translate: Translation) -> list[Expression | None]:
    ends: list[Expression | None] = []
    for bound, signs, tighter in zip(
        variable.bounds or (None, None), (("nonneg", "pos"), ("nonpos", "neg")), (hvi.maximum, hvi.minimum), strict=True
    ):
        given = [] if bound is None else [translate(bound) if hasattr(bound, "args") else lift(bound)]
        given = [each.reshape() if each.size == 1 else each for each in given]
        given += [lift(0.0) for sign in signs if _has(variable, sign)]
        ends.append(reduce(tighter, given) if given else None)
    return ends


def present_value(parameter: Any) -> Expression:
    if parameter.is_complex():
        raise ModelError(f"the parameter {parameter.name()} is complex")
    value = parameter.value_sparse if _has(parameter, "sparsity") else parameter.value
    if value is None:
        hint = "set its .value first; model.update can change it later"
        raise ModelError(f"the parameter {parameter.name()} has no value", hint=hint)
    return lift(value)


def promises(parameter: Any) -> tuple[str, ...]:
    """The attributes that its values must have."""
    return tuple(attribute for attribute in _PROMISES if _has(parameter, attribute))


def check_promises(name: str, value: Expression, shape: tuple[int, ...], attributes: tuple[str, ...]) -> None:
    import cvxpy

    if not value.is_constant or value.shape not in ((), shape) or is_text(value):
        return  # the model has its own words for these
    for attribute in attributes:
        is_stored_only = attribute in _SIGNS and is_sparse(value.value)
        entries = value.value.data.astype(float) if is_stored_only else np.broadcast_to(numbers(value), shape)
        declared: dict[str, Any] = {attribute: True}
        try:
            cvxpy.Parameter(entries.shape, value=entries, **declared)
        except ValueError:
            raise ModelError(f"the parameter {name} was declared {attribute}, and this value is not") from None
