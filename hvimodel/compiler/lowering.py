"""Expression nodes to forms. The like nodes that a loop makes are lowered together, as one array."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import chain, repeat
from math import prod
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.forms import STEP, Forms, runs_of
from hvimodel.compiler.graph import MANY, WIDE, ScalarGraph
from hvimodel.compiler.matrices import is_referred_to, linked_product, product_entries
from hvimodel.compiler.nonsmooth import NONSMOOTH, in_convex_form
from hvimodel.compiler.smoothing import SMOOTHED_INSIDE, Derivative, smoothed
from hvimodel.errors import ModelError
from hvimodel.expr import nodes
from hvimodel.expr.functions import CODES, SMOOTH
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Constraint, OperatorBlock, Owner
from hvimodel.problem.tape import Op

_BATCH = 4  # fewer like nodes are quicker one by one
_LARGEST_BATCHED = 4096  # entries; a larger node is an array of its own


def lower(graph: ScalarGraph, roots: Sequence[Node], duals: Mapping[str, Forms]) -> list[Forms]:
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
    statements : sequence
        One for each root, to tell where a refused node was written.
    """

    def __init__(
        self,
        graph: ScalarGraph,
        roots: Sequence[Node],
        duals: Mapping[str, Forms],
        is_operator: bool = False,
        prefers_smooth: bool = False,
        stop: Callable[[], None] = lambda: None,
        statements: Sequence[Owner | Constraint | OperatorBlock] = (),
    ) -> None:
        self._graph, self._duals, self._is_operator = graph, duals, is_operator
        self._prefers_smooth = prefers_smooth
        alike, self._reuses = _survey(roots)
        self._smoothed: dict[Node, Node] = {}
        if is_operator or any(key[1] is nodes.Apply and key[3] in SMOOTHED_INSIDE for key in alike):
            self._smoothed = smoothed(roots, not (prefers_smooth or is_operator), is_operator)
        if self._smoothed:
            alike, self._reuses = _survey(roots := list(map(self._smoothed.get, roots, roots)))
        self._blocks: list[Forms] = []
        self._starts = [0]
        self._whole: dict[Node, Forms] = {}  # of the nodes that are a block by themselves
        self._first_row: dict[Node, int] = {}
        for key in sorted(alike, key=itemgetter(0)):
            like = alike[key]
            for batch in [like] if len(like) >= _BATCH and like[0].size <= _LARGEST_BATCHED else zip(like):
                stop()
                try:
                    self._keep(batch, self._lowered(batch))
                except ModelError as error:
                    place = next(k for k, root in enumerate(roots) if batch[0] in nodes.postorder([root]))
                    raise ModelError(error.cause, statements[place].where if statements else None, error.hint) from None

    def stacked(self, roots: Sequence[Node], sizes: Ints | None = None) -> Forms:
        """The forms of these roots, one root after another."""
        return self._gathered(list(map(self._smoothed.get, roots, roots)) if self._smoothed else roots, sizes)

    def _keep(self, batch: Sequence[Node], forms: Forms) -> None:
        size, start = len(forms) // len(batch), self._starts[-1]
        if len(forms.rows) > WIDE + len(forms):
            uses = 1 + np.array([self._reuses.get(node, 0) for node in batch])
            if uses.max() > 1:
                forms = self._graph.share(forms.compact(), np.repeat(uses > MANY, size))
        if len(batch) == 1:
            self._whole[batch[0]] = forms
        self._first_row.update(
            zip(batch, range(start, start + len(forms) + 1, size) if size else repeat(start), strict=False)
        )
        self._blocks.append(forms)
        self._starts.append(start + len(forms))

    def _gathered(self, wanted: Sequence[Node], sizes: int | Ints | None = None) -> Forms:
        """The nodes' forms, one node after another. `sizes` are theirs, if they are known."""
        if len(wanted) < _BATCH * _BATCH and all(node in self._whole for node in wanted):
            return Forms.stack([self._whole[node] for node in wanted])
        sizes = np.full(len(wanted), sizes_of(wanted) if sizes is None else sizes)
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

    def _lowered(self, batch: Sequence[Any]) -> Forms:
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
                terms = [node.args for node in batch]
                if len(terms[0]) < _BATCH * _BATCH:
                    return Forms.add([self._gathered(column, size) for column in zip(*terms, strict=True)])
                targets = np.repeat(np.arange(len(batch) * size).reshape(len(batch), size), len(terms[0]), axis=0)
                return self._gathered(list(chain(*terms)), size).summed_into(targets.ravel(), len(batch) * size)
            case nodes.Apply() if first.function in NONSMOOTH:
                return self._nonsmooth(first.function, argument(), len(batch) * size, 0.0)
            case nodes.Apply():
                op, parameters = Op.DERIVATIVE if type(first) is Derivative else Op.VALUE, [n.parameter for n in batch]
                forms = graph.step(op, argument(), None, CODES[first.function], _entries(parameters, size))
                if first.function == "square" and size > 1:
                    graph.fits.append((forms.symbols - STEP, size))
                return forms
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
        if not self._is_operator:
            return in_convex_form(self._graph, name, forms, count, parameter, self._prefers_smooth)
        if (formula := NONSMOOTH[name].formula) is None:
            raise ModelError(
                f"{name}, or a function made from it, cannot stand in an operator",
                hint="write it with max, min and pos",
            )
        return formula(self._graph, forms, count, parameter)

    def _multiplied(self, matrices: list[Any], forms: Forms) -> Forms:
        height, inner = matrices[0].shape
        if len(matrices) == 1 and (linked := linked_product(self._graph, matrices[0], forms)) is not None:
            return linked
        columns = len(forms) // max(1, inner * len(matrices))
        rows, sources, weights = product_entries(matrices, columns)
        product = self._graph.take(forms, sources).scaled(weights).summed_into(rows, len(matrices) * height * columns)
        return product.compact() if len(product.rows) > len(sources) else product


def sizes_of(wanted: Sequence[Node]) -> Ints:
    return np.fromiter(map(prod, map(attrgetter("shape"), wanted)), np.int64, len(wanted))


def _survey(roots: Sequence[Node]) -> tuple[dict[tuple[Any, ...], list[Node]], dict[Node, int]]:
    """The nodes by height, kind, shape and variety, and how often each is used beyond once. One pass finds both."""
    alike: defaultdict[tuple[Any, ...], list[Node]] = defaultdict(list)
    reuses: defaultdict[Node, int] = defaultdict(int)
    heights: dict[Node, int] = {}
    stack: list[tuple[Any, Iterator[Node], int]] = []
    node: Any = None
    remaining, below = iter(roots), 0  # the node's arguments that are yet to be seen, and the highest of the others
    while True:
        for arg in remaining:
            if (height := heights.get(arg)) is None:
                stack.append((node, remaining, below))
                node, remaining, below = arg, iter(arg.args), 0
                break
            reuses[arg] += 1
            below = height if height > below else below
        else:
            if node is None:
                return alike, reuses
            height = heights[node] = below + 1
            variety = _VARIETIES.get(kind := type(node))
            alike[height, kind, node.shape, variety and variety(node)].append(node)
            node, remaining, below = stack.pop()
            below = height if height > below else below


def _variety_of_reduction(node: nodes.Reduce) -> Hashable:
    parameter = node.parameter
    return node.reduction, node.args[0].shape, parameter.tobytes() if isinstance(parameter, np.ndarray) else parameter


# What nodes of one kind and shape must have in common besides, to be lowered together.
_VARIETIES: dict[type, Callable[[Any], Hashable]] = {
    nodes.Add: lambda node: len(node.args),
    nodes.Apply: attrgetter("function"),
    Derivative: attrgetter("function"),
    nodes.Reduce: _variety_of_reduction,
    nodes.MatMul: lambda node: node if is_referred_to(node.matrix) else node.args[0].shape,
}


def _entries(values: list[Any], size: int) -> float | Floats:
    """One for each entry of a batch, from a number or an array for each node."""
    if len(values) == 1:
        return values[0].ravel() if np.ndim(values[0]) else float(values[0])
    if np.ndarray not in set(map(type, values)):
        return np.repeat(values, size)
    return np.concatenate([np.full(size, np.ravel(value)) for value in values])


def _relative_entropy(graph: ScalarGraph, a: Forms, b: Forms) -> Forms:
    """With one side constant, it is a function of the other alone."""
    has_fixed_b = (b.widths() == 0) & (b.constant > 0)
    has_fixed_a = (a.widths() == 0) & (a.constant >= 0) & ~has_fixed_b
    parts = [Forms.of_constant(np.zeros(len(a)))]
    for chosen in (has_fixed_b, has_fixed_a, ~has_fixed_a & ~has_fixed_b):
        if len(index := np.flatnonzero(chosen)):
            x, y = a.take(index).settled(), b.take(index).settled()
            if chosen is has_fixed_b:
                part = graph.step(Op.VALUE, x, None, CODES["entr"]).scaled(-1.0) - x.scaled(np.log(y.constant))
            elif chosen is has_fixed_a:
                part = graph.step(Op.VALUE, y, None, CODES["log"]).scaled(-x.constant)
                part = part.shifted(-SMOOTH["entr"].value(x.constant, 0.0))
            else:
                part = graph.step(Op.REL_ENTR, x, y)
            parts.append(part.summed_into(index, len(a)))
    return Forms.add(parts)
