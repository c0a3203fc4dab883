"""The last pass over a model's nodes: chains of additions become one sum, and a loop's like terms one vector."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Shape
from hvimodel.expr.graph import Graph, parameter_key
from hvimodel.expr.nodes import (
    Add,
    Apply,
    Concat,
    Constant,
    Node,
    Product,
    Reduce,
    RelativeEntropy,
    Scale,
    Take,
    postorder,
)
from hvimodel.limits import EXPRESSION_ENTRIES

# Fewer like terms than this are left as they are.
BATCH = 16
# A term is compared with others down to this many nodes.
PATTERN_NODES = 48
# A larger term is a vector node already.
TERM_ENTRIES = 256
STACK = EXPRESSION_ENTRIES // TERM_ENTRIES

_ENTRYWISE = (Add, Scale, Apply, Product, RelativeEntropy, Reduce)  # these work as well with one more leading axis


def tidy(roots: Sequence[Node], graph: Graph, known: dict[Node, Node]) -> dict[Node, Node]:
    """A node of equal value for each root. `known` is what an earlier call returned, and saves going over it again."""
    order = list(postorder(roots, skip=known))
    reached = {*roots, *(arg for node in order for arg in node.args)} if known else ()
    new = {node: known[node] for node in reached if node in known}
    uses: Counter[Node] = Counter([arg for node in order for arg in node.args if type(arg) is Add])
    uses.update(roots)
    inner: set[Node] = {
        arg for node in order if type(node) is Add for arg in node.args if type(arg) is Add and uses[arg] == 1
    }
    inner -= new.keys()
    batcher = _Batcher(graph)
    for node in order:
        if not node.args or node in inner:
            continue
        if type(node) is Add:
            terms = [new.get(term, term) for term in _terms(node, inner)]
            if len(terms) >= BATCH or tuple(terms) != node.args:
                new[node] = batcher.total(terms)
            continue
        args = tuple(map(new.get, node.args, node.args))
        if type(node) is Concat and args[0].size <= TERM_ENTRIES and batcher.alike(args):
            new[node] = graph.reshape(batcher.stacked(args), node.shape)
        elif args != node.args:
            new[node] = _with_args(node, args, graph)
    return {root: root for root in roots} | new


def _with_args(node: Node, args: tuple[Node, ...], graph: Graph) -> Node:
    if isinstance(node, Take) and isinstance(args[0], Take):
        return graph.take(args[0].args[0], np.asarray(args[0].index.reshape(-1)[node.index]))
    return replace(node, args=args)


def _terms(node: Node, inner: set[Node]) -> list[Node]:
    terms, stack = [], list(node.args[::-1])
    while stack:
        term = stack.pop()
        if term in inner:
            stack += term.args[::-1]
        else:
            terms.append(term)
    return terms


class _Batcher:
    """Terms are alike if they apply the same operations to entries of the same nodes."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.numbers: dict[Hashable, int] = {}
        self.patterns: dict[Node, tuple[int, int]] = {}  # a number for the pattern, and its count of nodes

    def total(self, terms: list[Node]) -> Node:
        constants = [term.value for term in terms if type(term) is Constant]
        rest = [term for term in terms if type(term) is not Constant]
        if len(rest) >= BATCH:
            groups = defaultdict(list)
            for term in rest:
                groups[self.pattern(term)[0]].append(term)
            rest = [term for group in groups.values() for term in self._summed(group)]
        if constants:
            with np.errstate(all="ignore"):
                rest.append(self.graph.constant(np.asarray(sum(constants[1:], constants[0]))))
        return rest[0] if len(rest) == 1 else self.graph.add(*rest)

    def _summed(self, group: list[Node]) -> list[Node]:
        if len(group) < BATCH or group[0].size > TERM_ENTRIES:
            return group
        order = (*range(1, len(group[0].shape) + 1), 0)
        stacks = [self.stacked(group[k : k + STACK]) for k in range(0, len(group), STACK)]
        return [self.graph.reduce(self.graph.transpose(stack, order), "sum") for stack in stacks]

    def alike(self, terms: Sequence[Node]) -> bool:
        return BATCH <= len(terms) <= STACK and len({self.pattern(term)[0] for term in terms}) == 1

    def pattern(self, node: Node, depth: int = 0) -> tuple[int, int]:
        if (known := self.patterns.get(node)) is not None:
            return known
        kind, shape, size = type(node), node.shape, 1
        key: Hashable = node  # alike only to itself
        if shape and node.size > TERM_ENTRIES:
            pass
        elif kind is Take:
            key = (Take, shape, node.args[0])
        elif kind is Constant:
            key = (Constant, shape)
        elif kind is Reduce and (dot := _dot_product(node)) is not None:
            key = (Reduce, dot[0])
        elif kind in _ENTRYWISE and depth < PATTERN_NODES > len(node.args) and node.args[0].size <= TERM_ENTRIES:
            parts = [self.pattern(arg, depth + 1) for arg in node.args]
            if (total := 1 + sum([count for _, count in parts])) <= PATTERN_NODES:
                variety = _variety(node)
                key, size = (kind, variety, *[number for number, _ in parts]), total
        found = self.patterns[node] = (self.numbers.setdefault(key, len(self.numbers)), size)
        return found

    def stacked(self, terms: Sequence[Any]) -> Node:
        """Terms that are alike, along a new first axis."""
        graph, first = self.graph, terms[0]
        if isinstance(first, Constant):
            return graph.constant(np.array([term.value for term in terms]))
        distinct = dict.fromkeys(terms)
        if len(distinct) == 1:
            return graph.broadcast(first, (len(terms), *first.shape))
        if isinstance(first, Take):
            return graph.take(first.args[0], np.array([term.index for term in terms]))
        if len(distinct) < len(terms):
            source, positions = graph.positions(self.stacked(list(distinct)))
            rows = {term: k for k, term in enumerate(distinct)}
            return graph.take(source, positions[[rows[term] for term in terms]])
        if isinstance(first, Reduce) and _dot_product(first) is not None:
            return self._matrix_product(terms)
        args = [self.stacked(column) for column in zip(*(term.args for term in terms), strict=True)]
        match first:
            case Scale():
                return graph.scale(args[0], _rows([term.factor for term in terms], first.shape))
            case Apply():
                return graph.apply(args[0], first.function, _rows([term.parameter for term in terms], first.shape))
            case Reduce():
                return graph.reduce(args[0], first.reduction, first.parameter)
            case Add():
                return graph.add(*args)
        return graph.product(*args) if isinstance(first, Product) else graph.relative_entropy(*args)

    def _matrix_product(self, terms: Sequence[Node]) -> Node:
        dots: list[Any] = [_dot_product(term) for term in terms]
        source = self.graph.reshape(dots[0][0], (dots[0][0].size,))
        columns = [self.graph.positions(picked)[1] for _, picked, _ in dots]
        weights = [np.broadcast_to(factor, picked.shape) for _, picked, factor in dots]
        if all(picked is source for _, picked, _ in dots):
            return self.graph.matmul(np.array(weights), source)
        from scipy import sparse

        starts = np.cumsum([0, *map(len, columns)])
        shape = (len(terms), source.size)
        matrix = sparse.csr_array((np.concatenate(weights), np.concatenate(columns), starts), shape=shape)
        matrix.sum_duplicates()
        return self.graph.matmul(matrix, source)


def _variety(node: Node) -> Hashable:
    """An elementwise parameter can differ from term to term, but a reduction has one for all its rows."""
    if isinstance(node, Reduce):
        return node.reduction, parameter_key(node.parameter)
    return node.function if isinstance(node, Apply) else None


def _dot_product(node: Any) -> tuple[Node, Node, Any] | None:
    """For `weights @ source[picks]`: the source, the picked vector and the weights."""
    if node.reduction != "sum" or node.shape:
        return None
    picked: Node = node.args[0]
    weights: float | Floats = 1.0
    if isinstance(picked, Scale):
        weights, picked = picked.factor, picked.args[0]
    source = picked.args[0] if isinstance(picked, Take) else picked
    if source.args and isinstance(weights, float) and source is picked:  # such as a sum of squares
        return None
    return source, picked, weights


def _rows(values: list[Any], shape: Shape) -> Floats:
    return np.array([np.full(shape, value) for value in values] if shape else values)
