"""A variable that the model only ever measures from one origin, as `x - origin`, is solved from that origin.

Compiling would multiply the origin out into the constants, and round away a price or a slack that the data states
exactly. The substitution itself rounds nothing.
"""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.refill import with_roots
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Add, Concat, Constant, Node, Scale, Take, Variable, postorder
from hvimodel.model.declaration import Declaration, Level, Unknown, nodes_of

_Differences = dict[Node, tuple[Node, Floats]]  # each is some entries of variables, or their negatives, plus a constant


def from_origins(declaration: Declaration) -> Declaration:
    """The same model in `x - origin`. Its named expressions are left out."""
    roots = [
        node for level in declaration.levels for node in (*nodes_of(level), level.objective, level.leximax) if node
    ]
    order = list(postorder(roots))
    differences, undiminished = _uses(order, roots)
    is_direct = {node.offset for node in undiminished if type(node) is Variable}
    if not differences or all(unknown.node.offset in is_direct for unknown in declaration.unknowns):
        return declaration
    numbers = np.arange(1.0, declaration.size + 1)  # a view of these says which entries it picks, and their signs
    picks = dict(zip(differences, evaluate([view for view, _ in differences.values()], numbers), strict=True))
    uses = [(picked, -np.sign(picked) * differences[node][1]) for node, picked in picks.items()]
    uses += [(picked, 0.0 * picked) for picked in evaluate(undiminished, numbers)]
    for unknown in declaration.unknowns:
        picked = _own(unknown, numbers)
        uses += [(picked, 0.0 * picked if each.center is None else each.center) for each in unknown.sets]
    origin = _common_origin(declaration, uses)
    if not origin.any():
        return declaration

    new: dict[Node, Node] = {}
    for node in order:
        if node in differences:
            view, constant = differences[node]
            constant = np.asarray(constant + np.sign(picks[node]) * origin[_entries(picks[node])])
            new[node] = Add(node.shape, (view, Constant(node.shape, (), constant))) if constant.any() else view
        else:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else replace(node, args=args)
    unknowns = tuple(_moved(unknown, _own(unknown, origin)) for unknown in declaration.unknowns)
    levels = tuple(_rewritten(level, new) for level in declaration.levels)
    return replace(declaration, unknowns=unknowns, levels=levels, expressions={}, origin=origin)


def _uses(order: list[Node], roots: list[Node]) -> tuple[_Differences, set[Node]]:
    """The views of variables that have a constant added, and those that are used as they are."""
    views, used, differences = set[Node](), set(roots), _Differences()
    for node in order:
        kind, args = type(node), node.args
        is_negation = isinstance(node, Scale) and isinstance(node.factor, float) and node.factor == -1
        if kind is Variable or ((kind is Take or kind is Concat or is_negation) and views.issuperset(args)):
            views.add(node)
        elif kind is Add and len(args) == 2 and args[0] in views and isinstance(args[1], Constant):
            differences[node] = args[0], args[1].value
        elif kind is Add and len(args) == 2 and args[1] in views and isinstance(args[0], Constant):
            differences[node] = args[1], args[0].value
        else:
            used.update(args)
    return differences, used & views


def _entries(picked: Floats) -> Ints:
    return np.abs(picked).astype(np.int64) - 1


def _own(unknown: Unknown, values: Floats) -> Floats:
    node = unknown.node
    return values[node.offset : node.offset + node.size].reshape(node.shape)


def _common_origin(declaration: Declaration, uses: list[tuple[Floats, Floats]]) -> Floats:
    """Zero where the uses disagree, the bounds keep an entry nearer to zero, or a bound would be rounded."""
    entries, centers = (np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*uses, strict=True))
    entries, origin, box = _entries(entries), np.zeros(declaration.size), bounding_box(declaration)
    origin[entries] = centers
    origin[entries[origin[entries] != centers]] = 0.0
    nearest = np.clip(origin, box.lower, box.upper)
    is_kept = np.abs(nearest - origin) < np.abs(nearest)
    for bound in (box.lower, box.upper):
        is_kept &= np.isinf(bound) | (((bound - origin) + origin == bound) & (bound - (bound - origin) == origin))
    return np.where(is_kept, origin, 0.0)


def _moved(unknown: Unknown, origin: Floats) -> Unknown:
    return replace(
        unknown,
        lower=np.asarray(unknown.lower - origin),
        upper=np.asarray(unknown.upper - origin),
        sets=tuple(
            each if each.center is None else replace(each, center=each.center - origin) for each in unknown.sets
        ),
        start=None if unknown.start is None else np.asarray(unknown.start - origin),
    )


def _rewritten(level: Level, new: dict[Node, Node]) -> Level:
    level = with_roots(level, [new[node] for node in nodes_of(level)])
    return replace(
        level, objective=level.objective and new[level.objective], leximax=level.leximax and new[level.leximax]
    )
