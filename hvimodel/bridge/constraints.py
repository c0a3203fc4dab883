"""CVXPY's constraints, written so that our multipliers are its dual values.

A cone's dual value is a vector, which no multiplier of one inequality tells at the cone's tip. So the cone holds a new
variable, and the multipliers of the equation that ties this to the cone's arguments are the dual value.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate
from math import sqrt
from typing import Any

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.bridge.affine import fitted
from hvimodel.bridge.translation import Translation
from hvimodel.expr.expression import Expression, Relation, lift
from hvimodel.model import vocabulary as hvi


def _equation(left: Expression, right: Expression) -> Relation:
    """We would swap the sides if only the left one is constant, and so the multiplier's sign."""
    return Relation("==", (-right, -left) if left.is_constant and not right.is_constant else (left, right))


RELATIONS: dict[str, Callable[..., Relation]] = {
    "Equality": _equation,
    "Inequality": lambda left, right: Relation("<=", (left, right)),
    "Zero": lambda x: Relation("==", (x, lift(0.0))),
    "NonPos": lambda x: Relation("<=", (x, lift(0.0))),
    "NonNeg": lambda x: Relation(">=", (x, lift(0.0))),
}


def _columns(cone: Any, x: Expression) -> Expression:
    """One column for each cone."""
    return x.reshape(-1, 1) if x.ndim < 2 else x.T if cone.axis == 1 else x


def _second_order(cone: Any, _: Translation, t: Expression, x: Expression) -> Iterator[Any]:
    yield hvi.norm2(_columns(cone, x), axis=0) <= t.ravel()


def _rotated(cone: Any, _: Translation, t: Expression, u: Expression, x: Expression) -> Iterator[Any]:
    columns = _columns(cone, x) if t.size > 1 else x.reshape(-1, 1)
    yield hvi.norm2(hvi.vstack(sqrt(2) * columns, (t.ravel() - u.ravel())), axis=0) <= t.ravel() + u.ravel()


def _exponential(cone: Any, _: Translation, x: Expression, y: Expression, z: Expression) -> Iterator[Any]:
    yield x + hvi.rel_entr(y, z) <= 0


def _relative_entropy(cone: Any, _: Translation, x: Expression, y: Expression, z: Expression) -> Iterator[Any]:
    yield hvi.rel_entr(x, y) <= z


def _power_3d(cone: Any, translate: Translation, x: Expression, y: Expression, z: Expression) -> Iterator[Any]:
    alpha = fitted(translate(cone.alpha).ravel(), (x.size,))
    return _below_means(hvi.vstack(x.ravel(), y.ravel()), hvi.vstack(alpha, 1 - alpha), z.ravel())


def _power_nd(cone: Any, translate: Translation, w: Expression, z: Expression) -> Iterator[Any]:
    return _below_means(_columns(cone, w), _columns(cone, translate(cone.alpha)), z.ravel())


def _below_means(factors: Expression, weights: Expression, z: Expression) -> Iterator[Any]:
    """The columns with the same fixed weights go together."""
    groups: dict[Any, list[int]] = {}
    for k in range(z.size):
        groups.setdefault(weights.value[:, k].tobytes() if weights.graph is None else k, []).append(k)
    for group in groups.values():
        yield abs(z[group]) <= hvi.geo_mean(factors[:, group], weights[:, group[0]], axis=0)


CONES: dict[str, Callable[..., Iterator[Any]]] = {
    "SOC": _second_order,
    "RSOC": _rotated,
    "ExpCone": _exponential,
    "RelEntrConeQuad": _relative_entropy,
    "PowCone3D": _power_3d,
    "PowCone3DApprox": _power_3d,
    "PowConeND": _power_nd,
}


def split(cone: Any, vector: Expression | Floats) -> list[Any]:
    """A vector with an entry for each of the arguments' entries, in the arguments' shapes."""
    ends = accumulate(arg.size for arg in cone.args)
    parts = (vector[end - arg.size : end] for arg, end in zip(cone.args, ends, strict=True))
    return [
        part.reshape(arg.shape) if isinstance(part, np.ndarray) else fitted(part, arg.shape)
        for part, arg in zip(parts, cone.args, strict=True)
    ]
