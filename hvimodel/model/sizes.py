"""Refuses a level that is small as text, but would take the compiler far longer than its size suggests."""

from collections.abc import Container, Iterator

from hvimodel import limits
from hvimodel.errors import ModelError, Position
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.labels import describe_shape
from hvimodel.expr.nodes import Apply, MatMul, Node, Product, Reduce, RelativeEntropy, postorder
from hvimodel.model.declaration import Declaration

_SHALLOW = 24


def check_solvable(declaration: Declaration, checked: Container[Node]) -> None:
    statements = [(root, where) for root, where in _statements(declaration) if root not in checked]
    if _is_plainly_small({root for root, _ in statements}):
        return
    depths: dict[Node, int] = {}
    for root, where in statements:
        for node in postorder([root], skip=depths):
            depths[node] = max([0, *map(depths.__getitem__, node.args)]) + _is_curved(node)
            if _is_long_cumsum(node):
                raise ModelError(
                    f"the cumsum of {describe_shape(node.shape)} is too large for a level: the limits are an axis of "
                    f"{limits.CUMSUM_LENGTH:,}, and {limits.CUMSUM_TERMS:,} terms in all its totals",
                    where,
                    "declare the totals as a variable s, with s[0] == x[0] and diff(s) == x[1:]",
                )
        if depths[root] > limits.FUNCTION_DEPTH:
            raise ModelError(
                f"this nests functions too deeply: the limit is {limits.FUNCTION_DEPTH} inside one another",
                where,
                "give each step of a recurrence a variable, as in s[t + 1] >= f(s[t])",
            )


def _is_plainly_small(layer: set[Node]) -> bool:
    """Most models are a few nodes deep, which going down layer by layer shows quickly."""
    for _ in range(_SHALLOW):
        if MatMul in map(type, layer) and any(map(_is_long_cumsum, layer)):
            return False
        if not (layer := {arg for node in layer for arg in node.args}):
            return True
    return False


def _is_long_cumsum(node: Node) -> bool:
    return isinstance(node, MatMul) and hasattr(node.matrix, "is_cumsum")


def _is_curved(node: Node) -> bool:
    if isinstance(node, Apply):
        return node.function in SMOOTH
    if isinstance(node, Reduce):
        return node.reduction in ("log_sum_exp", "geo_mean", "quad_over_lin")
    return isinstance(node, Product | RelativeEntropy)


def _statements(declaration: Declaration) -> Iterator[tuple[Node, Position | None]]:
    for level in declaration.levels:
        for owner in level.owners:
            yield owner.cost, owner.where
            yield from ((each.expr, each.where) for each in owner.constraints)
        yield from ((each.expr, each.where) for each in level.operators)
        yield from ((each.expr, each.where) for each in level.constraints)
