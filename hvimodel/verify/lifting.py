"""A level with its kinks replaced by helper variables, so that costs are smooth and corners are constraints."""

from dataclasses import dataclass, field, replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.expr import nodes
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, postorder
from hvimodel.model.declaration import Constraint, Level, OperatorBlock, Unknown
from hvimodel.model.domains import as_constraint
from hvimodel.verify.columns import TOLERANCE, ScaledPoint
from hvimodel.verify.differences import needs_nonnegative
from hvimodel.verify.expansion import Expansion, is_kink
from hvimodel.verify.homogeneous import NORMS

KINK_TITLE = "a nonsmooth term"


@dataclass(frozen=True)
class Cost:
    name: str
    node: Node
    own: Ints | None  # columns; None for all

    def mask(self, width: int) -> Floats:
        """One for each column it owns, and zero for the rest."""
        return np.ones(width) if self.own is None else np.sign(np.bincount(self.own, minlength=width)).astype(float)


@dataclass
class SmoothLevel:
    operators: tuple[OperatorBlock, ...]
    costs: list[Cost] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    cones: list[Node] = field(default_factory=list)  # the first entry bounds the length of the rest; all are zero now
    entangled: bool = False  # some owner's kink moves with a rival's entries
    understated: bool = False  # some function stands for fewer subgradients than it has, so only a pass is sure

    def roots(self) -> list[Node]:
        return [*(c.node for c in self.costs), *(c.expr for c in self.constraints), *(b.expr for b in self.operators)]


def constraints_of(level: Level) -> list[Constraint]:
    return [*level.constraints, *(c for owner in level.owners for c in owner.constraints)]


def roots_of(level: Level) -> list[Node]:
    costs, operators = (owner.cost for owner in level.owners), (block.expr for block in level.operators)
    return [*costs, *operators, *(c.expr for c in constraints_of(level))]


def lift(level: Level, columns: ScaledPoint) -> SmoothLevel:
    constraints = constraints_of(level)
    roots = [*(owner.cost for owner in level.owners), *(c.expr for c in constraints)]
    lifter = _Lifter(SmoothLevel(level.operators), roots, columns)
    smooth = lifter.level
    for owner in level.owners:
        first = len(columns)
        (cost,) = lifter.rewrite([owner.cost], owner.entries)
        own = None if owner.entries is None else np.append(owner.entries, np.arange(first, len(columns)))
        smooth.costs.append(Cost(owner.name, cost, own))
    rewritten = lifter.rewrite([c.expr for c in constraints], None)
    smooth.constraints += [replace(c, expr=expr) for c, expr in zip(constraints, rewritten, strict=True)]
    smooth.constraints += [limit for node in postorder(smooth.roots()) for limit in _function_domain(node)]
    return smooth


def domain_constraints(unknown: Unknown) -> list[Constraint]:
    x, title = unknown.node, f"the domain of {unknown.node.name}"
    lower, upper = np.ravel(unknown.lower), np.ravel(unknown.upper)
    found = []
    for sign, bound, chosen, is_equality in (
        (1.0, upper, lower == upper, True),
        (1.0, upper, (lower != upper) & np.isfinite(upper), False),
        (-1.0, lower, (lower != upper) & np.isfinite(lower), False),
    ):
        if chosen.any():
            found.append(Constraint(_times(_shift(_take(x, chosen), -bound[chosen]), sign), is_equality, title))
    for part in unknown.sets:
        term: Node = x if part.center is None else _shift(x, -part.center)
        size = np.broadcast_to(part.size, x.shape[:-1]).ravel()
        if part.kind != "simplex" and (size == 0).any():  # a point, where no tangent describes the set
            found.append(Constraint(_take(term, np.repeat(size == 0, x.size // size.size)), True, title))
        if part.kind == "ball":  # squared, it has no kink
            squares = nodes.Reduce(x.shape[:-1], (nodes.Apply(x.shape, (term,), "square"),), "sum")
            found.append(Constraint(_shift(squares, -(size**2)), False, title))
        else:
            found.append(replace(as_constraint(x, part), title=title))
    return found


class _Lifter:
    def __init__(self, level: SmoothLevel, roots: list[Node], columns: ScaledPoint) -> None:
        self.level, self.columns = level, columns
        kinks = [node for node in postorder(roots) if is_kink(node)]
        self.at = Expansion(kinks, columns)
        self.units = self.at.spread(kinks, np.ones(len(columns)))

    def rewrite(self, roots: list[Node], entries: Ints | None) -> list[Node]:
        """`roots` without the kinks that depend on `entries`."""
        order = list(postorder(roots))
        kinks = [node for node in order if is_kink(node)]
        if not kinks:
            return roots
        own = Cost("", roots[0], entries).mask(self.at.width)
        mine, theirs = self.at.spread(kinks, own), self.at.spread(kinks, 1 - own)
        new: dict[Node, Node] = {}
        for node in order:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else replace(node, args=args)
            if is_kink(node) and (chosen := mine[node] > 0).any():
                arg = args[0]
                if theirs[node][chosen].any():
                    self.level.entangled = True
                    arg = self._with_rivals_fixed(arg, own)
                bound = self._bound(node, arg, chosen)
                new[node] = bound if chosen.all() else _choose(chosen.astype(float), bound, node)
        return [new[root] for root in roots]

    def _bound(self, kink: Node, arg: Node, chosen: Mask) -> Node:
        """A new variable, held on the convex side of the kink."""
        value, unit = self.at.value[kink], np.where(self.units[kink] > 0, self.units[kink], 1.0)
        group = np.repeat(np.arange(kink.size), arg.size // kink.size)
        if isinstance(kink, nodes.Reduce) and kink.reduction == "sum_largest":
            return self._sum_largest(kink, arg, chosen[group], unit)
        t = self.columns.add(value.reshape(kink.shape), unit)
        wide = nodes.Take(arg.shape, (t,), group.reshape(arg.shape))
        if isinstance(kink, nodes.Apply):
            sides = [_minus(arg, t), _times(_add(arg, t) if kink.function == "abs" else t, -1.0)]
        elif isinstance(kink, nodes.Reduce) and kink.reduction not in NORMS:
            sides = [_minus(arg, wide) if kink.reduction == "max" else _minus(wide, arg)]
        else:
            at_apex = value <= TOLERANCE * unit
            for index in np.flatnonzero(at_apex & chosen):
                parts = _take(t, np.arange(kink.size) == index), _take(arg, group == index)
                if isinstance(kink, nodes.Reduce) and kink.reduction == "norm":  # the largest 2-norm below it
                    parts = parts[0], _times(parts[1], min(1.0, parts[1].size ** (1 / float(kink.parameter) - 0.5)))
                    self.level.understated = True
                self.level.cones.append(nodes.Concat((1 + parts[1].size,), parts))
            sides, chosen = [_minus(replace(kink, args=(arg,)), t)], chosen & ~at_apex
        for side in sides if chosen.any() else ():
            rows = np.repeat(chosen, side.size // kink.size)
            self.level.constraints.append(Constraint(_take(side, rows), False, KINK_TITLE))
        return t

    def _sum_largest(self, kink: nodes.Reduce, arg: Node, chosen: Mask, unit: Floats) -> Node:
        """The least of `k * cut + sum(pos(arg - cut))` over all cuts."""
        x, k = self.at.value[kink.args[0]].reshape(kink.size, -1), float(kink.parameter)
        place = np.sort(x, axis=1)[:, -int(np.ceil(k))]
        cut = self.columns.add(place.reshape(kink.shape), unit)
        excess = self.columns.add(np.maximum(x - place[:, None], 0).reshape(arg.shape), np.repeat(unit, x.shape[1]))
        wide = nodes.Take(arg.shape, (cut,), np.repeat(np.arange(kink.size), x.shape[1]).reshape(arg.shape))
        for side in (_minus(arg, _add(wide, excess)), _times(excess, -1.0)):
            self.level.constraints.append(Constraint(_take(side, chosen), False, KINK_TITLE))
        return _add(_times(cut, k), nodes.Reduce(kink.shape, (excess,), "sum"))

    def _with_rivals_fixed(self, root: Node, own: Floats) -> Node:
        new: dict[Node, Node] = {}
        for node in postorder([root]):
            new[node] = replace(node, args=tuple(new[arg] for arg in node.args))
            if isinstance(node, nodes.Variable | nodes.Dual) and node in self.at.value:
                free = own[self.columns.entries(node)]
                new[node] = _shift(_times(node, free), (1 - free) * self.at.value[node])
        return new[root]


def _function_domain(node: Node) -> list[Constraint]:
    if isinstance(node, nodes.RelativeEntropy):
        name, chosen = "rel_entr", np.ones(node.size, bool)
    elif isinstance(node, nodes.Apply) and node.function in SMOOTH:
        name, chosen = node.function, needs_nonnegative(node)
    elif isinstance(node, nodes.Reduce) and node.reduction in ("geo_mean", "quad_over_lin"):
        arg, name = node.args[0], node.reduction
        chosen = (np.arange(1, arg.size + 1) % arg.shape[-1] == 0) | (name == "geo_mean")
    else:
        return []
    args = [arg for arg in node.args if chosen.any() and not isinstance(arg, nodes.Constant)]
    return [Constraint(_times(_take(arg, chosen), -1.0), False, f"the domain of {name}") for arg in args]


def _take(node: Node, chosen: Mask) -> Node:
    index = np.flatnonzero(chosen)
    return nodes.Take(index.shape, (node,), index)


def _times(node: Node, factor: Floats | float) -> Node:
    return nodes.Scale(node.shape, (node,), factor if isinstance(factor, float) else factor.reshape(node.shape))


def _add(first: Node, second: Node) -> Node:
    return nodes.Add(first.shape, (first, second))


def _minus(first: Node, second: Node) -> Node:
    return _add(first, _times(second, -1.0))


def _choose(share: Floats, first: Node, second: Node) -> Node:
    return _add(_times(first, share), _times(second, 1 - share))


def _shift(node: Node, amount: Floats) -> Node:
    return _add(node, nodes.Constant(node.shape, (), np.reshape(amount, node.shape)))
