"""Refuses a level that is small as text, but would take the compiler far longer than its size suggests."""

from collections.abc import Iterator

from hvimodel import limits
from hvimodel.errors import ModelError, Position
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.graph import Graph
from hvimodel.expr.nodes import Apply, Node, Product, Reduce, RelativeEntropy, postorder
from hvimodel.model.declaration import Declaration


def check_solvable(declaration: Declaration, graph: Graph) -> None:
    statements = dict(_statements(declaration))
    order = list(postorder(statements))
    if len(order) <= limits.FUNCTION_DEPTH and not graph.only_reported:
        return
    # Tidying may have copied a node, but not its matrix.
    refused = {id(node.matrix): error for node, error in graph.only_reported.items()}
    depths: dict[Node, int] = {}
    for node in order:
        depth = depths[node] = max([depths[arg] for arg in node.args], default=0) + _is_curved(node)
        error = refused.get(id(getattr(node, "matrix", None))) if refused else None
        if error is None and depth <= limits.FUNCTION_DEPTH:
            continue
        seen: set[Node] = set()
        for root, where in statements.items():
            seen.update(list(postorder([root], skip=seen)))
            if node in seen and error is not None:
                raise ModelError(error.cause, where, error.hint)
            if node in seen:
                raise ModelError(
                    f"this nests functions too deeply: the limit is {limits.FUNCTION_DEPTH} inside one another",
                    where,
                    "give each step of a recurrence a variable, as in s[t + 1] >= f(s[t])",
                )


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
