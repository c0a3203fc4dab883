"""Slopes and second derivatives of the smooth functions, by finite differences of their values alone."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.expr.functions import SMOOTH, Formula
from hvimodel.expr.nodes import Apply, Node

_CENTRAL = np.arange(-3.0, 4.0)
_ONE_SIDED = np.arange(7.0)
_STEP = 5e-3  # balances a seven-point rule's truncation against rounding, at about 1e-12


def is_square(node: Node) -> bool:
    if not isinstance(node, Apply):
        return False
    return node.function == "square" or (node.function == "power" and bool(np.all(node.parameter == 2)))


def parameters(node: Apply) -> Floats:
    return np.broadcast_to(node.parameter, node.shape).ravel()


def needs_nonnegative(node: Apply) -> Mask:
    return np.broadcast_to(SMOOTH[node.function].needs_nonnegative(parameters(node)), node.size)


def differentiate(node: Apply, x: Floats, reach: Floats) -> tuple[Floats, Floats, Floats]:
    """The value, slope and second derivative at `x`, each entry of which is known only to within `reach`."""
    function, p = SMOOTH[node.function], parameters(node)
    if is_square(node):
        return x * x, 2 * x, np.full(x.size, 2.0)
    edged = needs_nonnegative(node)
    x = np.where(edged, np.maximum(x, 0), x)
    value = function.value(x, p)
    # A slope may be infinite on a domain's edge, and a point that near the edge stands for all that are.
    x = np.where(edged, np.maximum(x, reach), x)
    junction = np.broadcast_to(function.straight_beyond(p), x.shape)
    if np.isfinite(junction).all():  # keep the stencil on the curved piece, whose last slope the straight ones keep
        inward = np.where(x < 0, junction, -junction) / 8
        slope, bend = _fit(function.value, np.clip(x, -junction, junction), p, _ONE_SIDED, inward)
        return value, slope, np.where(np.abs(x) > junction + reach, 0.0, bend)
    return value, *_fit(function.value, x, p, _CENTRAL, _step(node, x, reach))


def bend_error(node: Apply, x: Floats, reach: Floats, value: Floats) -> Floats:
    """How much rounding in the values may add to the second derivative."""
    if is_square(node) or np.isfinite(SMOOTH[node.function].straight_beyond(parameters(node))).all():
        return np.zeros(x.size)
    return np.nan_to_num(1e-14 * np.abs(value) / _step(node, x, reach) ** 2, posinf=0.0)


def slope_error(node: Apply, x: Floats, reach: Floats, value: Floats) -> Floats:
    """How much rounding in the values may add to the slope. It does not vanish where the slope does."""
    if is_square(node):
        return np.zeros(x.size)
    junction = np.broadcast_to(SMOOTH[node.function].straight_beyond(parameters(node)), x.shape)
    if np.isfinite(junction).all():
        return 1e-14 * junction
    return np.nan_to_num(1e-15 * np.abs(value) / _step(node, x, reach), posinf=0.0)


def is_at_junction(node: Node, x: Floats, reach: Floats) -> Mask:
    """Where a curved piece meets a straight one, so that the second derivative has two values."""
    if not isinstance(node, Apply) or node.function not in SMOOTH:
        return np.zeros(node.size, bool)
    return np.abs(np.abs(x) - SMOOTH[node.function].straight_beyond(parameters(node))) <= reach


def _step(node: Apply, x: Floats, reach: Floats) -> Floats:
    relative = node.function == "power" or needs_nonnegative(node).any()
    return _STEP * (np.maximum(np.abs(x), reach) if relative else np.maximum(1, np.abs(x) / 100))


def _fit(formula: Formula, x: Floats, p: Floats, offsets: Floats, step: Floats) -> tuple[Floats, Floats]:
    step = np.where(step == 0, _STEP, step)
    samples = np.array([formula(x + offset * step, p) for offset in offsets]) - formula(x, p)
    taylor = np.linalg.solve(np.vander(offsets, increasing=True), samples)
    return taylor[1] / step, 2 * taylor[2] / step**2
