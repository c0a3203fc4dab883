"""Reductions that are straight along rays from the origin: their values and derivatives in the argument.

Each has the second derivative `sum(amount[i] * (d[i] - x[i] * rate @ d)**2)` along a move d, where `rate @ d` is the
relative growth along the ray.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Mask


class Ray(NamedTuple):
    """`value` and `at_edge` have an entry for each row of the argument; the others are shaped like it."""

    value: Floats
    slope: Floats
    x: Floats
    rate: Floats
    amount: Floats
    at_edge: Mask  # there `slope` is only one of many subgradients


def _norm(x: Floats, reach: Floats, p: Any) -> Ray:
    largest = np.abs(x).max(axis=1, keepdims=True, initial=0.0)
    value = largest * np.linalg.norm(x / np.where(largest > 0, largest, 1.0), p, axis=1, keepdims=True)
    inverse = 1 / np.where(value > 0, value, np.inf)
    slope = np.sign(x) * (np.abs(x) * inverse) ** (p - 1)
    shares = np.maximum(np.maximum(np.abs(x), reach / 10) * inverse, 1e-12)  # below p = 2 a zero is infinitely curved
    return Ray(value[:, 0], slope, x, slope * inverse, (p - 1) * shares ** (p - 2) * inverse, np.zeros(len(x), bool))


def _geo_mean(x: Floats, reach: Floats, weights: Any) -> Ray:
    at_edge, inside = np.asarray((x <= reach).any(axis=1)), np.maximum(x, reach + 1e-100)
    value, near = (np.prod(np.maximum(y, 0) ** weights, axis=1, keepdims=True) for y in (x, inside))
    rate = weights / inside
    return Ray(value[:, 0], near * rate, inside, rate, -near * rate / inside * ~at_edge[:, None], at_edge)


def _quad_over_lin(x: Floats, reach: Floats, _: Any) -> Ray:
    at_edge = np.asarray((np.abs(x) <= reach).all(axis=1, keepdims=True))
    top = np.where(at_edge, 0.0, x[:, :-1])
    bottom = np.where(at_edge, 1.0, np.maximum(x[:, -1:], 0) + 1e-100 * ~top.any(axis=1, keepdims=True))
    value = np.sum(top**2, axis=1, keepdims=True) / bottom
    slope, rate = np.hstack([2 * top, -value]) / bottom, np.hstack([0 * top, 1 / bottom])
    amount = np.broadcast_to(2 / bottom * ~at_edge, x.shape)
    return Ray(value[:, 0], slope, np.hstack([top, bottom]), rate, amount, at_edge[:, 0])


RAYS: dict[str, Callable[[Floats, Floats, Any], Ray]] = {
    "norm2": lambda x, reach, _: _norm(x, reach, 2),
    "norm": _norm,
    "geo_mean": _geo_mean,
    "quad_over_lin": _quad_over_lin,
}
NORMS = ("norm2", "norm")
