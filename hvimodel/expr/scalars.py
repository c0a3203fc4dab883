"""The operations on scalars that long loops repeat.

They only note their formula, and the nodes are made when first asked for. By then a sum knows all its terms, so those
that are alike become one vector without ever having had nodes of their own. Each shortcut takes the operands as they
were given, and returns None for any that the general rule has to judge.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from math import fsum
from typing import Any

import numpy as np

from hvimodel.expr import idioms
from hvimodel.expr.expression import NO_OPTIONS, Expression, Place, Shortcut, lift
from hvimodel.expr.graph import Graph
from hvimodel.expr.nodes import Node, Take
from hvimodel.expr.tidy import BATCH

_NUMBERS = frozenset((float, int, np.float64, np.int64))
_LARGEST = 1e150  # so that nothing overflows later, away from the line that wrote it
_SUMS = ("+", "-", "terms")
_PATTERN_DEPTH = 6
_blank = object.__new__


class Pending(Expression):
    """A scalar that depends on an unknown and has no node yet. Once it has, it is a plain `Expression`."""

    __slots__ = ()

    @property
    def data(self) -> Any:
        if type(lift(self)) is Pending:
            _make_nodes(self)
        return self.data

    @data.setter
    def data(self, node: Any) -> None:
        self.__class__ = Expression  # type: ignore[assignment]
        self.data = node

    @property
    def is_constant(self) -> bool:
        return type(lift(self)) is not Pending and self.is_constant

    def _hand_to(self, stale: Expression) -> None:
        for operand in self._operands:
            if type(operand) is Pending:
                operand.users -= 1  # the older expression has been counted already
        stale.data, stale.axes, stale.uses = None, (), self.uses
        stale.users, stale.summed = getattr(stale, "users", 0), -1
        stale.__class__ = Pending


def _note(symbol: str, operands: tuple[Any, ...]) -> Expression | None:
    """The formula, if its operands are up-to-date scalars of one model, and one at least depends on an unknown."""
    graph, uses, varies = None, 0, False
    for each in operands:
        kind = type(each)
        if kind in _NUMBERS:
            if not -_LARGEST < each < _LARGEST:
                return None
            continue
        if kind is Pending:
            each.users += 1
            varies = True
        elif kind is not Expression or each.axes:
            return None
        elif isinstance(each.data, Node):
            varies = True
        elif each.data is None or each.data.dtype != float or not -_LARGEST < float(each.data) < _LARGEST:
            return None
        if (own := each.graph) is not None:
            if each.version != own.version or not (graph is None or graph is own):
                return None
            graph = own
            uses |= each.uses
    if graph is None or not varies:
        return None
    made = _blank(Pending)
    made._symbol, made._operands, made._options = symbol, operands, NO_OPTIONS
    made.axes, made.graph, made.version = (), graph, graph.version
    made.uses, made.users, made.summed = uses, 0, -1
    return made


def _is_number(operand: Any) -> bool:
    kind = type(operand)
    return kind in _NUMBERS or (kind is Expression and not operand.axes and isinstance(operand.data, np.ndarray))


def _number(operand: Any) -> float:
    return float(operand if type(operand) in _NUMBERS else operand.data)


def noting(symbol: str) -> Shortcut:
    """For sums, and for functions whose node does not hang on the numbers inside their argument."""
    return lambda *operands: _note(symbol, operands)


def times(a: Any, b: Any) -> Expression | None:
    return _note("*", (a, b)) if type(a) is float or _is_number(a) or _is_number(b) else None


def divided(a: Any, b: Any) -> Expression | None:
    return _note("/", (a, b)) if type(b) in _NUMBERS and abs(b) > 1 / _LARGEST else None


def power(a: Any, p: Any) -> Expression | None:
    return _note("^", (a, p)) if type(p) in _NUMBERS and p >= 1 else None


def _make_nodes(root: Expression) -> None:
    """Formulas may be deep, so what one waits for goes on a stack, and it is taken up again afterwards."""
    graph: Any = root.graph
    stack: list[tuple[Any, Any]] = [(root, None)]
    while stack:
        each, terms = stack.pop()
        if type(each) is not Pending:
            continue
        if terms is None:
            terms = _terms(each, graph.version) if each._symbol in _SUMS else ()
        if len(terms) >= BATCH:
            groups, waiting = _grouped(terms)
        else:
            groups, waiting = {}, [operand for operand in each._operands if type(operand) is Pending]
        if waiting:
            stack += [(each, terms), *((operand, None) for operand in reversed(waiting))]
            continue
        if groups:
            each.data = _sum(graph, [part for key, group in groups.items() for part in _totals(graph, key, group)])
        else:
            operands = [_number(operand) if _is_number(operand) else operand.data for operand in each._operands]
            each.data = _node(graph, each._symbol, operands)
        if not graph.keeps_formulas:
            each._symbol, each._operands = "", ()


def _terms(root: Expression, version: int) -> list[tuple[float, Any]]:
    """The signed terms of a sum of sums. A partial sum that has another use keeps a node of its own."""
    terms: list[tuple[float, Any]] = []
    stack: list[tuple[float, Any]] = [(1.0, root)]
    while stack:
        signed = sign, each = stack.pop()
        if each is not root and (
            type(each) is not Pending or each._symbol not in _SUMS or each.users > 1 or each.summed == version
        ):
            terms.append(signed)
            continue
        each.summed = version  # or asking for each partial sum in turn would go over all the terms each time
        if each._symbol == "terms":
            stack += [(sign, operand) for operand in each._operands]
        else:
            a, b = each._operands
            stack += (sign, a), (sign if each._symbol == "+" else -sign, b)
    return terms[::-1]


def _grouped(terms: Sequence[tuple[float, Any]]) -> tuple[dict[Any, list[Any]], list[Any]]:
    """The terms by sign and pattern, and what needs a node of its own before the grouping is final."""
    groups = defaultdict(list)
    waiting: list[Any] = []
    for sign, term in terms:
        groups[sign, _pattern(term, _PATTERN_DEPTH, waiting)].append(term)
    few = (term for group in groups.values() if len(group) < BATCH for term in group)
    return groups, waiting or [term for term in few if type(term) is Pending]


def _pattern(each: Any, depth: int, waiting: list[Any]) -> Hashable:
    """Equal for terms that do the same to entries of the same nodes. None for a number."""
    kind = type(each)
    if kind is Pending:
        operands = each._operands
        if each.users > 1 or not depth or len(operands) > 2:
            waiting.append(each)
            return None
        a, b = operands[0], operands[-1]
        first = None if type(a) is float else _pattern(a, depth - 1, waiting)
        if len(operands) == 1:
            return each._symbol, first
        if each._symbol == "^":
            return "^", first, b
        return each._symbol, first, None if type(b) is float else _pattern(b, depth - 1, waiting)
    if kind is not Expression or not isinstance(node := each.data, Node):
        return None
    return (node.args[0],) if type(node) is Take else node


def _totals(graph: Graph, key: tuple[float, Hashable], group: list[Any]) -> list[Any]:
    sign, pattern = key
    if pattern is None:
        return [sign * fsum(map(_number, group))]
    if len(group) < BATCH:
        return [_signed(graph, sign, term.data) for term in group]
    return [_signed(graph, sign, graph.reduce(_stacked(graph, group), "sum"))]


def _stacked(graph: Graph, column: Sequence[Any]) -> Any:
    """Operands of one pattern, as a vector."""
    first = column[0]
    if _is_number(first):
        return np.array([each if type(each) is float else _number(each) for each in column])
    if type(first) is not Pending:
        if type(first.data) is not Take:
            return graph.broadcast(first.data, (len(column),))
        return graph.take(first.data.args[0], np.array([each.data.index for each in column]))
    if first._symbol == "^":
        return _node(graph, "^", [_stacked(graph, [each._operands[0] for each in column]), float(first._operands[1])])
    columns = [[each._operands[k] for each in column] for k in range(len(first._operands))]
    return _node(graph, first._symbol, [_stacked(graph, operands) for operands in columns])


def _node(graph: Graph, symbol: str, operands: list[Any]) -> Node:
    """The operands are nodes and numbers, all scalars or all vectors."""
    a, b = operands[0], operands[-1]
    match symbol:
        case "+" | "terms":
            return _sum(graph, operands)
        case "-":
            return _sum(graph, [a, _signed(graph, -1.0, b)])
        case "*":
            return graph.scale(a, b) if isinstance(a, Node) else graph.scale(b, a)
        case "/":
            return graph.scale(a, 1 / b)
        case "negate":
            return graph.scale(a, -1.0)
        case "^":
            return idioms.power(graph, a, b)
    return idioms.apply(graph, a, symbol)


def _signed(graph: Graph, sign: float, term: Any) -> Any:
    return term if sign > 0 else graph.scale(term, sign) if isinstance(term, Node) else -term


def _sum(graph: Graph, terms: list[Any]) -> Node:
    nodes = []
    for term in terms:
        if isinstance(term, Node):
            nodes.append(term)
        elif term if type(term) is float else term.any():
            nodes.append(graph.number(term) if type(term) is float else graph.constant(term))
    return nodes[0] if len(nodes) == 1 else graph.add(*nodes)


def index(a: Any, *key: Any) -> Expression | None:
    """One entry, or one row of unknowns, by positions and labels."""
    if not isinstance(a, Expression) or not 0 < len(key) <= len(a.axes):
        return None
    graph, data, axes = a.graph, a.data, a.axes
    if graph is not None and a.version != graph.version:
        return None
    shape, flat, k = data.shape, 0, 0
    for item in key:
        kind, axis, length = type(item), axes[k], shape[k]
        if kind is str and axis is not None and len(axis.positions) == length:
            item = axis.positions.get(item, -1)
        elif not ((axis is None and (kind is int or kind is np.int64)) or kind is Place):
            return None
        if not 0 <= item < length:
            return None
        flat = flat * length + int(item)
        k += 1
    axes = axes[k:]
    if isinstance(data, Node):
        assert graph is not None
        picked: Any = graph.row(data, k, flat) if axes else graph.entry(data, flat)
    elif axes or not isinstance(data, np.ndarray):
        return None
    else:
        picked = np.asarray(data.flat[flat])
    if graph is None:
        return Expression(picked, ())
    return Expression(picked, axes, graph, ("index" if graph.keeps_formulas else "", (a, *key), NO_OPTIONS), a.uses)
