"""Compositions that are one smooth function, such as `abs(e)^3`, whose kink cancels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.expr.nodes import Apply, Node, Product, Scale, Take, postorder

SMOOTHED_INSIDE = ("abs", "pos", "power")  # without one of these functions, nothing changes


@dataclass(eq=False, slots=True, repr=False)
class Derivative(Apply):
    """The function's derivative in place of its value. Only an operator may hold it."""


def smoothed(roots: Sequence[Node], keeps_squared_hinges: bool, is_operator: bool) -> dict[Node, Node]:
    """What each node under the roots becomes, if it changes.

    An epigraph variable makes `pos(e)^2` a quadratic program, but serves only one owner.
    """
    new: dict[Node, Node] = {}
    for old in postorder(roots):
        node = old
        if new and not new.keys().isdisjoint(old.args):
            node = replace(old, args=tuple(map(new.get, old.args, old.args)))
        if type(node) is Apply:
            node = _power_of_kink(node, keeps_squared_hinges) or _reciprocal_of_root(node) or node
        elif is_operator and type(node) is Product:
            node = _signed_power(*node.args) or _signed_power(*node.args[::-1]) or node
        if node is not old:
            new[old] = node
    return new


def _power_of_kink(node: Apply, keeps_squared_hinges: bool) -> Node | None:
    if node.function not in ("square", "power", "huber") or (found := _kink_in(node.args[0])) is None:
        return None
    kink, argument = found
    if node.function != "power" and kink == "abs":  # an even function
        return replace(node, args=(argument,))
    exponent = 2.0 if node.function == "square" else node.parameter
    least = 2 if kink == "pos" and keeps_squared_hinges else 1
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


def _unscaled(node: Node) -> tuple[Node, float | Floats]:
    return (node.args[0], node.factor) if isinstance(node, Scale) else (node, 1.0)
