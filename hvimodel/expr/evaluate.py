"""The values of nodes at a point."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Matrix, is_matrix_free, times
from hvimodel.expr import nodes as kinds
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, Reduction, postorder

_ROUNDING = 1e-12
_VANISHED = 1e-40  # solvers stop this side of an entropy's edge


def evaluate(nodes: Iterable[Node], point: Floats, duals: Mapping[str, Floats] | None = None) -> list[Floats]:
    """NaN stands for a value outside a function's domain, or for a multiplier that `duals` lacks."""
    roots = list(nodes)
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in postorder(roots):
            values[node] = _value(node, [values[arg] for arg in node.args], point, duals or {})
    return [np.array(values[root], dtype=float) for root in roots]


def _value(node: Node, args: list[Any], point: Floats, duals: Mapping[str, Floats]) -> Any:
    match node:
        case kinds.Take():
            return args[0].reshape(-1)[node.index]
        case kinds.Constant():
            return node.value
        case kinds.Add():
            return sum(args[1:], args[0])
        case kinds.Scale():
            return _weighted(node.factor, args[0])
        case kinds.Product():
            return args[0] * args[1]
        case kinds.Reduce():
            return reduced_value(node.reduction, args[0], -1, node.parameter)
        case kinds.Apply():
            is_one_sided = node.function in SMOOTH and SMOOTH[node.function].needs_nonnegative(node.parameter)
            argument = np.where(is_one_sided, _onto_edge(args[0]), args[0]) if np.any(is_one_sided) else args[0]
            return np.asarray(elementwise_value(node.function, argument, node.parameter))
        case kinds.MatMul():
            return matrix_product(node.matrix, args[0])
        case kinds.Concat():
            return np.concatenate([arg.reshape(-1) for arg in args]).reshape(node.shape)
        case kinds.RelativeEntropy():
            return relative_entropy(*map(_onto_edge, args))
        case kinds.Variable():
            return point[node.offset : node.offset + node.size].reshape(node.shape)
        case kinds.Dual():
            return np.reshape(duals[node.name], node.shape) if node.name in duals else np.full(node.shape, np.nan)
    raise TypeError(f"unknown kind of node: {type(node).__name__}")


def _weighted(factor: float | Floats, x: Floats) -> Floats:
    """A zero weight silences a pole, as in 0 * log(0), but not the NaN outside a domain."""
    if isinstance(factor, float) and factor:
        return factor * x
    poles = np.isinf(x)
    return factor * (np.where(poles & (factor == 0), 0.0, x) if poles.any() else x)


def matrix_product(matrix: Matrix, x: Floats) -> Floats:
    """The matrix's zeros are weights like any other."""
    poles = np.isinf(x)
    if not poles.any() or is_matrix_free(matrix):
        return times(matrix, x)
    result = times(matrix, np.where(poles, 0.0, x))
    used = np.flatnonzero(poles.reshape(len(x), -1).any(axis=1))
    positive, negative = ((sign * matrix[:, used] > 0).astype(float) for sign in (1, -1))
    for pole in (np.inf, -np.inf):
        result[positive @ (x[used] == pole) + negative @ (x[used] == -pole) > 0] += pole
    return result


def _onto_edge(x: Floats) -> Floats:
    """A sum that is zero at a solution may round to just below it, where a root or an entropy has no value."""
    return np.where((x < 0) & (x > -_ROUNDING), 0.0, x)


def elementwise_value(function: str, x: Floats, parameter: float | Floats) -> Floats:
    if function == "abs":
        return np.abs(x)
    return np.maximum(x, 0.0) if function == "pos" else SMOOTH[function].value(x, parameter)


def reduced_value(reduction: Reduction, x: Floats, axis: int | None, parameter: float | Floats = 0.0) -> Floats:
    if reduction in _ALONG_LAST_AXIS:
        return _ALONG_LAST_AXIS[reduction](x.reshape(-1) if axis is None else np.moveaxis(x, axis, -1), parameter)
    if reduction == "norm2":
        return np.sqrt(np.sum(x * x, axis=axis))
    if reduction == "log_sum_exp":
        return np.logaddexp.reduce(x.reshape(-1) if axis is None else x, axis=axis or 0)
    return getattr(x, reduction)(axis=axis)


def _norm(x: Floats, p: Any) -> Floats:
    """The largest entry is taken out first, since its power could overflow."""
    largest = np.abs(x).max(axis=-1, keepdims=True, initial=0.0)
    unit = np.where((largest > 0) & (largest < np.inf), largest, 1.0)
    return unit[..., 0] * np.sum(np.abs(x / unit) ** p, axis=-1) ** (1 / p)


def _sum_largest(x: Floats, k: Any) -> Floats:
    count = min(int(np.ceil(k)), x.shape[-1])
    largest = np.sort(x, axis=-1)[..., ::-1][..., :count]
    return np.sum(largest * np.minimum(k - np.arange(count), 1.0), axis=-1)


def _geo_mean(x: Floats, weights: Any) -> Floats:
    return np.exp(np.sum(weights * np.log(_onto_edge(x)), axis=-1))


def _quad_over_lin(x: Floats, _: Any) -> Floats:
    """Closed at the origin, where it is 0."""
    top, bottom = np.sum(x[..., :-1] ** 2, axis=-1), _onto_edge(x[..., -1])
    return np.where(bottom < 0, np.nan, top / np.where((top == 0) & (bottom == 0), 1.0, np.abs(bottom)))


_ALONG_LAST_AXIS = {"norm": _norm, "sum_largest": _sum_largest, "geo_mean": _geo_mean, "quad_over_lin": _quad_over_lin}


def relative_entropy(a: Floats, b: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where((a == 0) & (b >= 0) | (a > 0) & (a < _VANISHED) & (b == 0), 0.0, a * (np.log(a) - np.log(b)))
