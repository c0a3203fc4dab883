"""Expression nodes to forms. The like nodes that a loop makes are lowered together, as one array."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.forms import Forms, runs_of
from hvimodel.compiler.graph import MANY, WIDE, Graph
from hvimodel.compiler.matrices import is_referred_to, linked_product, product_entries, without_rounding
from hvimodel.compiler.nonsmooth import NONSMOOTH, epigraph_variables
from hvimodel.compiler.smoothing import Derivative, smoothed
from hvimodel.errors import ModelError
from hvimodel.expr import nodes
from hvimodel.expr.functions import CODES
from hvimodel.expr.nodes import Node
from hvimodel.problem.tape import Op

_BATCH = 4  # fewer like nodes are quicker one by one
_LARGEST_BATCHED = 4096  # entries; a larger node is an array of its own


def lower(graph: Graph, roots: Sequence[Node], duals: Mapping[str, Forms]) -> list[Forms]:
    """One flat array of forms per root. A nonsmooth function becomes a new variable, recorded as a kink."""
    lowering = Lowering(graph, roots, duals)
    return [lowering.stacked([root]) for root in roots]


class Lowering:
    """The forms of some roots. Each batch of nodes fills one block of rows, and all rows are numbered through.

    Parameters
    ----------
    is_operator : bool
        Whether a nonsmooth function becomes its formula, rather than an epigraph variable.
    prefers_smooth : bool
        Whether `pos(e)^2` and `sqrt(e^2 + 1)` become smooth steps, although an epigraph would be easier to solve.
    stop : callable
        Called between batches. It may raise.
    """

    def __init__(
        self,
        graph: Graph,
        roots: Sequence[Node],
        duals: Mapping[str, Forms],
        is_operator: bool = False,
        prefers_smooth: bool = False,
        stop: Callable[[], None] = lambda: None,
    ) -> None:
        self._graph, self._duals, self._is_operator = graph, duals, is_operator
        self._prefers_smooth = prefers_smooth
        order = list(nodes.postorder(roots))
        self._smoothed = smoothed(order, not (prefers_smooth or is_operator), is_operator)
        if self._smoothed:
            roots = list(map(self._smoothed.get, roots, roots))
            order = list(nodes.postorder(roots))
        self._uses = Counter(chain(roots, *[node.args for node in order]))
        self._terms = _joined_sums(order, self._uses)
        self._blocks: list[Forms] = []
        self._starts = [0]
        self._whole: dict[Node, Forms] = {}  # of the nodes that are a block by themselves
        self._first_row: dict[Node, int] = {}
        for batch in self._batches(order):
            stop()
            self._keep(batch, self._lowered(batch))

    def stacked(self, roots: Sequence[Node]) -> Forms:
        """The forms of these roots, one root after another."""
        return self._gathered(list(map(self._smoothed.get, roots, roots)))

    def _batches(self, order: list[Node]) -> Iterator[list[Node]]:
        """Nodes of one kind, shape and height, the lowest first."""
        heights: dict[Node, int] = {}
        alike: defaultdict[tuple[Any, ...], list[Node]] = defaultdict(list)
        height_of = heights.__getitem__
        node: Any
        for node in order:
            kind, args = type(node), node.args
            variety: Hashable = None
            if kind is nodes.Add:
                if not (args := self._terms.get(node, args)):
                    continue
                variety = len(args)
            elif kind is nodes.Reduce:
                is_number = isinstance(node.parameter, float)
                variety = node.reduction, args[0].shape, node.parameter if is_number else node.parameter.tobytes()
            elif kind is nodes.MatMul:
                variety = node if is_referred_to(node.matrix) else args[0].shape
            elif kind is nodes.Apply or kind is Derivative:
                variety = node.function
            height = heights[node] = 1 + (heights[args[0]] if len(args) == 1 else max(map(height_of, args), default=0))
            alike[height, kind, node.shape, variety].append(node)
        for key in sorted(alike, key=lambda key: key[0]):
            batch = alike[key]
            if len(batch) >= _BATCH and batch[0].size <= _LARGEST_BATCHED:
                yield batch
            else:
                yield from ([node] for node in batch)

    def _keep(self, batch: list[Node], forms: Forms) -> None:
        size, start = len(forms) // len(batch), self._starts[-1]
        if len(forms.rows) > WIDE + len(forms):
            uses = np.array([self._uses[node] for node in batch])
            if uses.max() > 1:
                forms = self._graph.share(forms.compact(), np.repeat(uses > MANY, size))
        if len(batch) == 1:
            self._whole[batch[0]] = forms
        self._first_row.update(zip(batch, [start + k * size for k in range(len(batch))], strict=True))
        self._blocks.append(forms)
        self._starts.append(start + len(forms))

    def _gathered(self, wanted: Sequence[Node], size: int | None = None) -> Forms:
        """The nodes' forms, one node after another. `size` is that of each, if they are all alike."""
        if len(wanted) < _BATCH * _BATCH and all(node in self._whole for node in wanted):
            return Forms.stack([self._whole[node] for node in wanted])
        sizes = np.array([node.size for node in wanted]) if size is None else np.full(len(wanted), size)
        return self._rows(runs_of(self._first_rows(wanted), sizes))

    def _first_rows(self, wanted: Sequence[Node]) -> Ints:
        return np.fromiter(map(self._first_row.__getitem__, wanted), np.int64, len(wanted))

    def _rows(self, index: Ints) -> Forms:
        if not len(index):
            return Forms.stack([])
        order, parts, done = np.argsort(index, kind="stable"), [], 0
        ascending = index[order]
        while done < len(index):
            block = bisect_right(self._starts, ascending[done]) - 1
            end = int(ascending.searchsorted(self._starts[block + 1]))
            if end - done == len(index):
                return self._graph.take(self._blocks[block], index - self._starts[block]).settled()
            parts.append(self._graph.take(self._blocks[block], ascending[done:end] - self._starts[block]))
            done = end
        return Forms.stack(parts).summed_into(order, len(index)).settled()

    def _lowered(self, batch: list[Any]) -> Forms:
        graph, first, size = self._graph, batch[0], batch[0].size

        def argument(k: int = 0) -> Forms:
            return self._gathered([node.args[k] for node in batch], first.args[k].size)

        match first:
            case nodes.Take():
                if len(batch) == 1 and first.args[0] in self._whole:
                    return graph.take(argument(), first.index.ravel())
                index = np.array([node.index for node in batch]).reshape(len(batch), size)
                return self._rows((self._first_rows([node.args[0] for node in batch])[:, None] + index).ravel())
            case nodes.Scale():
                return argument().scaled(_entries([node.factor for node in batch], size))
            case nodes.Constant():
                values = first.value if len(batch) == 1 else [node.value for node in batch]
                return Forms.of_constant(np.asarray(values, dtype=float).ravel())
            case nodes.Add():
                terms = [self._terms.get(node, node.args) for node in batch]
                if len(terms[0]) < _BATCH * _BATCH:
                    return Forms.add([self._gathered(column, size) for column in zip(*terms, strict=True)])
                targets = np.repeat(np.arange(len(batch) * size).reshape(len(batch), size), len(terms[0]), axis=0)
                return self._gathered(list(chain(*terms)), size).summed_into(targets.ravel(), len(batch) * size)
            case nodes.Apply() if first.function in NONSMOOTH:
                return self._nonsmooth(first.function, argument(), len(batch) * size, 0.0)
            case nodes.Apply():
                forms = without_rounding(graph, argument(), size) if first.function == "square" else argument()
                op = Op.SLOPE if type(first) is Derivative else Op.VALUE
                return graph.step(op, forms, None, CODES[first.function], _entries([n.parameter for n in batch], size))
            case nodes.Product():
                return graph.product(argument(0), argument(1))
            case nodes.Reduce():
                return self._reduced(first, argument(), len(batch) * size)
            case nodes.MatMul():
                return self._multiplied([node.matrix for node in batch], argument())
            case nodes.Concat():
                return self._gathered([arg for node in batch for arg in node.args])
            case nodes.RelativeEntropy():
                return _relative_entropy(graph, argument(0), argument(1))
            case nodes.Variable():
                return Forms.of_symbols(np.add.outer([node.offset for node in batch], np.arange(size)).ravel())
            case nodes.Dual():
                return Forms.stack([self._duals[node.name] for node in batch])
        raise TypeError(f"unknown node {type(first).__name__}")

    def _reduced(self, node: nodes.Reduce, forms: Forms, count: int) -> Forms:
        if node.reduction == "sum" or not len(forms):
            return forms.summed_by_rows(count)
        if node.reduction == "log_sum_exp":  # by pairs, it cannot overflow
            return forms.reduced_by_pairs(count, lambda a, b: self._graph.step(Op.LOG_ADD_EXP, a, b))
        return self._nonsmooth(node.reduction, forms, count, node.parameter)

    def _nonsmooth(self, name: str, forms: Forms, count: int, parameter: float | Floats) -> Forms:
        function = NONSMOOTH[name]
        if not (self._is_operator or (self._prefers_smooth and function.is_smooth_at(forms, count))):
            return epigraph_variables(self._graph, name, forms, count, parameter)
        if function.formula is None:
            raise ModelError(f"{name} cannot stand in an operator", hint="write it with max, min and pos")
        return function.formula(self._graph, forms, count, parameter)

    def _multiplied(self, matrices: list[Any], forms: Forms) -> Forms:
        height, inner = matrices[0].shape
        if len(matrices) == 1 and (linked := linked_product(self._graph, matrices[0], forms)) is not None:
            return linked
        columns = len(forms) // max(1, inner * len(matrices))
        rows, sources, weights = product_entries(matrices, columns)
        product = self._graph.take(forms, sources).scaled(weights).summed_into(rows, len(matrices) * height * columns)
        return product.compact() if len(product.rows) > len(sources) else product


def _joined_sums(order: list[Node], uses: Mapping[Node, int]) -> dict[Node, list[Node]]:
    """A chain of sums is joined once, at its end, so that it costs linear time. Its inner sums have no terms."""
    terms: dict[Node, list[Node]] = {}
    for node in order:
        if type(node) is nodes.Add and (inner := [a for a in node.args if type(a) is nodes.Add and uses[a] == 1]):
            lists = sorted((terms.get(arg) or list(arg.args) for arg in inner), key=len)
            terms.update((arg, []) for arg in inner)
            terms[node] = lists.pop()
            terms[node] += chain(*lists, (arg for arg in node.args if terms.get(arg, True)))
    return terms


def _entries(values: list[Any], size: int) -> float | Floats:
    """One for each entry of a batch, from a number or an array for each node."""
    if len(values) == 1:
        return values[0].ravel() if np.ndim(values[0]) else float(values[0])
    if all(isinstance(value, float) for value in values):
        return np.repeat(values, size)
    return np.concatenate([np.full(size, value) if isinstance(value, float) else value.ravel() for value in values])


def _relative_entropy(graph: Graph, a: Forms, b: Forms) -> Forms:
    is_plain = (b.widths() == 0) & (b.constant > 0)
    plain, rest = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
    parts = []
    if len(plain):
        entropy = graph.step(Op.VALUE, a.take(plain), None, CODES["entr"])
        parts.append(
            (entropy.scaled(-1.0) - a.take(plain).scaled(np.log(b.constant[plain]))).summed_into(plain, len(a))
        )
    if len(rest) or not parts:
        parts.append(graph.step(Op.REL_ENTR, a.take(rest), b.take(rest)).summed_into(rest, len(a)))
    return Forms.add(parts)
