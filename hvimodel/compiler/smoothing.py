"""Compositions that are one smooth function, such as `abs(e)^3`, whose kink cancels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.compiler.tolerances import FARTHEST_KINK
from hvimodel.expr.nodes import Add, Apply, Concat, Constant, Node, Product, Reduce, Scale, Take, postorder

SMOOTHED_INSIDE = ("abs", "pos", "power")  # without one of these, no cost or constraint changes


@dataclass(eq=False, slots=True, repr=False)
class Derivative(Apply):
    """The function's derivative in place of its value. Only an operator may hold it."""


def smoothed(roots: Sequence[Node], prefers_epigraphs: bool, is_operator: bool) -> dict[Node, Node]:
    """What each node under the roots becomes, if it changes.

    An epigraph variable makes `pos(e)^2` a quadratic program, and keeps a solver off the infinite curvature of
    `abs(e)^1.5`, but it serves only one owner.
    """
    new: dict[Node, Node] = {}
    for old in postorder(roots):
        node = old
        if new and not new.keys().isdisjoint(old.args):
            node = replace(old, args=tuple(map(new.get, old.args, old.args)))
        if type(node) is Product:
            node = _hinge_times_argument(*node.args) or _hinge_times_argument(*node.args[::-1]) or node
        if type(node) is Apply:
            node = _power_of_kink(node, prefers_epigraphs) or _reciprocal_of_root(node) or node
        elif is_operator and type(node) is Product:
            node = _signed_power(*node.args) or _signed_power(*node.args[::-1]) or node
        elif is_operator and type(node) is Reduce:
            node = _saturation(node) or node
        if node is not old:
            new[old] = node
    return new


def _power_of_kink(node: Apply, prefers_epigraphs: bool) -> Node | None:
    if node.function not in ("square", "power", "huber") or (found := _kink_in(node.args[0])) is None:
        return None
    kink, argument = found
    if node.function != "power" and kink == "abs":  # an even function
        return replace(node, args=(argument,))
    exponent = 2.0 if node.function == "square" else node.parameter
    least = 2 if prefers_epigraphs else 1
    if node.function == "huber" or not np.all(exponent > least):
        return None
    return Apply(node.shape, (argument,), f"{kink}_power", exponent)


def _reciprocal_of_root(node: Apply) -> Node | None:
    """(e^a)^b as one power, for a fractional a > 0 > b. A whole exponent moves by its last bit, to keep e >= 0."""
    root = node.args[0]
    if not (type(root) is Apply and root.function == node.function == "power"):
        return None
    if not np.all((root.parameter > 0) & (root.parameter % 1 != 0) & (node.parameter < 0)):
        return None
    exponent = np.asarray(root.parameter * node.parameter)
    return Apply(node.shape, root.args, "power", np.where(exponent % 1, exponent, np.nextafter(exponent, 0))[()])


def _kink_in(node: Node) -> tuple[str, Node] | None:
    """The name and e, if the node is abs(e) or pos(e). Picking and positive factors go inside."""
    outer = []
    while type(node) is Take or (type(node) is Scale and np.all(node.factor >= 0)):
        outer.append(node)
        node = node.args[0]
    if not (type(node) is Apply and node.function in ("abs", "pos")):
        return None
    argument = node.args[0]
    for wrapper in reversed(outer):
        argument = replace(wrapper, args=(argument,))
    return node.function, argument


def _hinge_times_argument(plain: Node, hinge: Node) -> Node | None:
    """(a e) * (b pos(e)) as a multiple of pos(e)^2."""
    (e, a), (hinge, b) = _unscaled(plain), _unscaled(hinge)
    if not (type(hinge) is Apply and hinge.function == "pos" and hinge.args[0] is e):
        return None
    return Scale(e.shape, (Apply(e.shape, (e,), "pos_power", 2.0),), a * b)


def _signed_power(plain: Node, size: Node) -> Node | None:
    """(a e) * (b abs(e)^k), for k > -1, as a multiple of the derivative of abs(e)^(k + 2)."""
    (e, a), (size, b) = _unscaled(plain), _unscaled(size)
    exponent: float | Floats = 1.0
    if not isinstance(size, Apply):
        return None
    if size.function in ("power", "abs_power"):
        exponent = size.parameter
    inner = size.args[0] if size.function == "power" else size
    if not (isinstance(inner, Apply) and inner.function in ("abs", "abs_power") and np.all(exponent > -1)):
        return None
    if inner.args[0] not in (e, plain) or (inner is not size and inner.function != "abs"):
        return None
    a = a if inner.args[0] is e else 1.0
    return Scale(e.shape, (Derivative(e.shape, inner.args, "abs_power", exponent + 2),), a * b / (exponent + 2))


def _saturation(node: Node) -> Node | None:
    """minimum(maximum(e, low), high), in either order, through the derivative of Huber's function."""
    if (outer := _clipped(node)) is None or (inner := _clipped(outer[1])) is None or outer[0] == inner[0]:
        return None
    low, high = (inner[2], outer[2]) if outer[0] == "min" else (outer[2], inner[2])
    if not np.all((low > -FARTHEST_KINK) & (low < high) & (high < FARTHEST_KINK)):
        return None
    shape, middle = node.shape, np.asarray((low + high) / 2)
    centred = Add(shape, (inner[1], Constant(shape, (), -middle)))
    slope = Derivative(shape, (centred,), "huber", np.asarray((high - low) / 2))
    return Add(shape, (Scale(shape, (slope,), 0.5), Constant(shape, (), middle)))


def _clipped(node: Node) -> tuple[str, Node, Floats] | None:
    """The reduction, e and c, if the node is maximum(e, c) or minimum(e, c) for a constant c."""
    if type(node) is Apply and node.function == "pos":
        return "max", node.args[0], np.zeros(node.shape)
    if not (isinstance(node, Reduce) and node.reduction in ("max", "min")):
        return None
    pairs, side_by_side = node.args[0], np.arange(2 * node.size).reshape(2, -1).T.ravel()
    if isinstance(pairs, Take) and np.array_equal(pairs.index.ravel(), side_by_side):
        pairs = pairs.args[0]
    elif node.shape:
        return None
    if not (type(pairs) is Concat and [arg.shape for arg in pairs.args] == [node.shape] * 2):
        return None
    return (node.reduction, pairs.args[0], limit.value) if isinstance(limit := pairs.args[1], Constant) else None


def _unscaled(node: Node) -> tuple[Node, float | Floats]:
    return (node.args[0], node.factor) if isinstance(node, Scale) else (node, 1.0)
