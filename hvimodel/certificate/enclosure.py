"""How far an expression's value can move when its unknowns move a little: interval arithmetic, rounding included.

A derivative would not do. Beside a pole it is so large that any violation looks like a short step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Matrix
from hvimodel.expr import nodes as kinds
from hvimodel.expr.evaluate import evaluate, matrix_product
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, postorder
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import EPSILON, NOISE_MARGIN

_HUGE = 1e200  # for an infinite deviation, which a zero coefficient must be able to cancel
_SLAB = 1 << 18  # entries of a dense matrix taken at a time
_ROUNDING = NOISE_MARGIN * EPSILON


class Enclosure(NamedTuple):
    value: Floats
    down: Floats  # how far below `value` it may be
    up: Floats  # the same object as `down` where the two are equal


def enclose(roots: Sequence[Node], point: Floats, radius: Floats, duals: Mapping[str, Floats]) -> list[Enclosure]:
    """For unknowns within `radius` of the point, and within what rounding it can explain."""
    radius, found = radius + _ROUNDING * np.abs(point), dict[Node, Enclosure]()
    for node in postorder(roots):
        args = [found[arg] for arg in node.args]
        match node:
            case kinds.Variable():
                own = slice(node.offset, node.offset + node.size)
                found[node] = _even(point[own].reshape(node.shape), radius[own].reshape(node.shape))
            case kinds.Constant() | kinds.Dual():
                value = node.value if isinstance(node, kinds.Constant) else evaluate([node], point, duals)[0]
                found[node] = _even(value, _ROUNDING * np.abs(value))
            case kinds.Take() | kinds.Concat() | kinds.Add() | kinds.Reduce(reduction="sum"):
                parts = zip(*args, strict=True)
                value, down = _gathered(node, next(parts)), _gathered(node, next(parts))
                is_even = all(arg.down is arg.up for arg in args)
                found[node] = Enclosure(value, down, down if is_even else _gathered(node, next(parts)))
            case kinds.Scale():
                found[node] = _scaled(node.factor, args[0])
            case kinds.MatMul():
                found[node] = _multiplied(node, args[0])
            case _:
                found[node] = _nonlinear(node, args)
    return [found[root] for root in roots]


def _even(value: Floats, deviation: Floats) -> Enclosure:
    return Enclosure(value, deviation, deviation)


def _gathered(node: Node, args: Sequence[Floats]) -> Floats:
    """A node that only picks and adds entries, which does the same to their deviations."""
    match node:
        case kinds.Take():
            return args[0].reshape(-1)[node.index]
        case kinds.Concat():
            return np.concatenate([arg.reshape(-1) for arg in args]).reshape(node.shape)
        case kinds.Add():
            return sum(args[1:], args[0])
    return args[0].sum(axis=-1)


def _scaled(factor: float | Floats, arg: Enclosure) -> Enclosure:
    value = factor * arg.value
    if arg.down is arg.up:
        return _even(value, abs(factor) * arg.down)
    down, up = np.where(factor > 0, arg.down, arg.up), np.where(factor > 0, arg.up, arg.down)
    return Enclosure(np.where(factor == 0, 0.0, value), abs(factor) * down, abs(factor) * up)


def _multiplied(node: kinds.MatMul, arg: Enclosure) -> Enclosure:
    value, matrix = matrix_product(node.matrix, arg.value), node.matrix
    if not (isinstance(matrix, np.ndarray) or sp.issparse(matrix)):  # it can only be applied
        probes = shakes(3, arg.value.size).reshape(3, *arg.value.shape) * np.maximum(arg.down, arg.up)
        return _even(value, np.sum([np.abs(_value_at(node, probe)) for probe in probes], axis=0))
    if arg.down is arg.up:
        return _even(value, np.concatenate([abs(slab) @ arg.down for slab in _slabs(matrix)]))
    down, up = [], []
    for slab in _slabs(matrix):
        plus, minus = (abs(slab) + slab) / 2, (abs(slab) - slab) / 2
        down.append(plus @ arg.down + minus @ arg.up)
        up.append(plus @ arg.up + minus @ arg.down)
    return Enclosure(value, np.concatenate(down), np.concatenate(up))


def _slabs(matrix: Matrix) -> list[Matrix]:
    step = max(1, _SLAB // max(1, matrix.shape[1]))
    return [matrix] if sp.issparse(matrix) else [matrix[k : k + step] for k in range(0, max(1, len(matrix)), step)]


def _nonlinear(node: Node, args: list[Enclosure]) -> Enclosure:
    value = _value_at(node, *(arg.value for arg in args))
    ends = [(arg.value - arg.down, arg.value + arg.up) for arg in args]
    values = np.array([value, *(_value_at(node, *corner) for corner in _corners(node, ends))])
    rounding = _ROUNDING * np.abs(value)
    down, up = value - np.fmin.reduce(values) + rounding, np.fmax.reduce(values) - value + rounding
    return Enclosure(value, np.fmin(down, _HUGE), np.fmin(up, _HUGE))


def _corners(node: Node, ends: list[tuple[Floats, Floats]]) -> list[tuple[Floats, ...]]:
    """Arguments at which the node takes its least and its greatest value. Some may be outside its domain."""
    low, high = ends[0]
    least = np.clip(0.0, low, high)
    match node:
        case kinds.Apply():
            turning = SMOOTH[node.function].turning_point if node.function in SMOOTH else 0.0
            return [(low,), (high,), (least,), (np.clip(turning, low, high),)]
        case kinds.Reduce(reduction="norm2" | "norm" | "quad_over_lin"):
            most = np.maximum(-low, high)
            if node.reduction == "quad_over_lin":
                least[..., -1], most[..., -1] = high[..., -1], np.maximum(low[..., -1], 0.0)
            return [(least,), (most,)]
        case kinds.Reduce():  # the others rise in every entry
            return [(low,), (high,), (np.minimum(np.maximum(low, 0.0), high),)]
    return [(a, b) for a in (low, least, high) for b in ends[1]]


def _value_at(node: Node, *args: Floats) -> Floats:
    given = tuple(kinds.Constant(np.shape(arg), (), np.asarray(arg)) for arg in args)
    return evaluate([replace(node, args=given)], np.zeros(0))[0]
