"""Symbolic reverse-mode differentiation, for all owners at once and each in its own entries."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.compiler.forms import LINK, STEP, TOTAL, VARIABLE, Forms, kind_of, number_of, sorted_pairs
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.ownership import EVERYONE, Edges, Ownership
from hvimodel.expr.functions import CODES
from hvimodel.problem.tape import Op


@dataclass(frozen=True, eq=False)
class Adjoints:
    """Row k of `forms` is the derivative of `owners[k]`'s cost with respect to `symbols[k]`."""

    owners: Ints
    symbols: Ints
    forms: Forms

    def __len__(self) -> int:
        return len(self.owners)

    def where(self, chosen: Mask) -> "Adjoints":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, index: Ints) -> "Adjoints":
        return Adjoints(self.owners[index], self.symbols[index], self.forms.take(index))

    @staticmethod
    def merged(parts: list["Adjoints"]) -> "Adjoints":
        """One row per owner and symbol."""
        owners = np.concatenate([part.owners for part in parts])
        symbols = np.concatenate([part.symbols for part in parts])
        if not len(owners):
            return parts[0]
        order, first = sorted_pairs(symbols, owners)
        targets = np.empty(len(order), dtype=np.int64)
        targets[order] = np.cumsum(first) - 1
        forms = Forms.stack([part.forms for part in parts]).summed_into(targets, int(first.sum())).compact()
        return Adjoints(owners[order[first]], symbols[order[first]], forms)


class Differentiator:
    """Differentiates through the steps that exist when it is made, and adds the steps that derivatives need."""

    def __init__(self, graph: ScalarGraph, ownership: Ownership) -> None:
        self.graph, self.ownership, self.steps = graph, ownership, graph.steps
        self._edges = (Edges(self.steps.a, ownership), Edges(self.steps.b, ownership))
        self._total_edges = Edges(graph.totals, ownership)

    def seeds(self, costs: Forms, owners: Ints, weights: Forms) -> Adjoints:
        """The adjoints of `weights[k] * costs[k]`, spread over the terms that the cost is a plain sum of."""
        found = self._spread(Edges(costs.compact(), self.ownership), np.arange(len(costs)), owners, weights)
        terms = []
        while True:
            is_sum = found.symbols >= STEP
            is_sum[is_sum] = self.steps.ops[found.symbols[is_sum] - STEP] == Op.COPY
            terms.append(found.where(~is_sum))
            if not is_sum.any():
                return Adjoints.merged(terms)
            sums = Adjoints.merged([found.where(is_sum)])
            found = self._spread(self._edges[0], sums.symbols - STEP, sums.owners, sums.forms)

    def backward(self, seeds: Adjoints) -> Adjoints:
        """The adjoints of variables and links."""
        runs = self.steps.runs
        run_of = np.empty(len(self.steps), dtype=np.int64)
        for k, run in enumerate(runs):
            run_of[run] = k
        waiting: defaultdict[int, list[Adjoints]] = defaultdict(list)

        def deliver(adjoints: Adjoints) -> None:
            places = np.full(len(adjoints), -1)
            places[adjoints.symbols >= STEP] = run_of[adjoints.symbols[adjoints.symbols >= STEP] - STEP]
            for place in np.unique(places):
                waiting[int(place)].append(adjoints.where(places == place))

        waiting[-1].append(seeds.where(seeds.symbols < 0))
        deliver(seeds)
        for k in reversed(range(len(runs))):
            if k in waiting:
                arrived = Adjoints.merged(waiting.pop(k))
                index, copies = np.unique(arrived.symbols - STEP, return_inverse=True)
                for edges, partial in zip(self._edges, self._partials(index), strict=False):
                    chained = self.graph.product(arrived.forms, self.graph.take(partial, copies))
                    deliver(self._spread(edges, index[copies], arrived.owners, chained))
        leaves = Adjoints.merged(waiting[-1])
        if not len(totals := leaves.where(kind_of(leaves.symbols) == TOTAL)):
            return leaves
        spread = self._spread(self._total_edges, number_of(totals.symbols), totals.owners, totals.forms)
        return Adjoints.merged([leaves.where(kind_of(leaves.symbols) != TOTAL), spread])

    def gradient(self, leaves: Adjoints) -> Forms:
        """One form per variable. The rows behind any links are copied."""
        links = leaves.where(kind_of(leaves.symbols) == LINK)
        parts = [leaves.where(kind_of(leaves.symbols) == VARIABLE)]
        if len(links):
            symbols, rows = np.unique(links.symbols, return_inverse=True)
            copied = Forms.of_matrix(self.graph.linear_map(Forms.of_symbols(symbols)).to_sparse())
            parts.append(self._spread(Edges(copied, self.ownership), rows, links.owners, links.forms))
        own = [p.where((p.owners == EVERYONE) | (p.owners == self.ownership.of_symbols(p.symbols))) for p in parts]
        return Forms.add([part.forms.summed_into(part.symbols, self.graph.variables) for part in own])

    def _spread(self, edges: Edges, rows: Ints, owners: Ints, adjoints: Forms) -> Adjoints:
        queries, entries = edges.find(rows, owners)
        forms = self.graph.take(adjoints, queries).scaled(edges.weights[entries])
        return Adjoints(owners[queries], edges.symbols[entries], forms)

    def _partials(self, index: Ints) -> list[Forms]:
        """The derivatives of steps of one run in their first argument and, if they have one, their second."""
        graph, steps = self.graph, self.steps
        a, b = steps.a.take(index), steps.b.take(index)
        a.depth = b.depth = int(steps.depths[index[0]]) - 1
        match steps.ops[index[0]]:
            case Op.COPY:
                return [Forms.of_constant(np.ones(len(index)))]
            case Op.PRODUCT:
                return [b, a]
            case Op.LOG_ADD_EXP:
                return [graph.step(Op.DERIVATIVE, gap, None, CODES["logistic"]) for gap in (a - b, b - a)]
            case Op.REL_ENTR:
                log_a, log_b = (graph.step(Op.VALUE, forms, None, CODES["log"]) for forms in (a, b))
                ratio = graph.product(a, graph.step(Op.DERIVATIVE, b, None, CODES["log"]))
                return [(log_a - log_b).shifted(1.0), ratio.scaled(-1.0)]
        function = int(steps.functions[index[0]])
        if function == CODES["square"]:
            return [a.scaled(2.0)]
        return [graph.step(Op.DERIVATIVE, a, None, function, steps.parameters[index])]
