"""Whose entries each symbol depends on."""

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.compiler.forms import LINK, STEP, TOTAL, VARIABLE, Forms, kind_of, number_of, runs_of
from hvimodel.compiler.graph import ScalarGraph

EVERYONE = -1  # a bare objective, or a constraint's multiplier: differentiated in every variable
_NONE = np.iinfo(np.int64).max // 2


class Ownership:
    """Owners are numbered from 0. `nobody` holds uncontrolled entries, and `several` marks mixed dependence."""

    def __init__(self, graph: ScalarGraph, owner_of: Ints, count: int, slots: slice = slice(0)) -> None:
        """`owner_of` covers the variables that came before the kinks, which follow their arguments.

        The variables in `slots` stand for constants, and so count for nothing.
        """
        self.nobody, self.several = count, count + 1
        self._is_trivial = count == 0
        if self._is_trivial:
            return
        least = np.concatenate([owner_of, np.full(graph.variables - len(owner_of), _NONE)])
        least[slots] = _NONE
        most = np.where(least == _NONE, -1, least)
        self._spans = {VARIABLE: (least, most)}
        arguments = Forms.stack([kink.arguments for kink in graph.kinks])
        targets = [np.repeat(kink.variables, kink.width) for kink in graph.kinks]
        while True:  # once for each layer of nested kinks
            self._spread(graph)
            if not targets:
                return
            before = (least.copy(), most.copy())
            low, high = self._span(arguments)
            np.minimum.at(least, np.concatenate(targets), low)
            np.maximum.at(most, np.concatenate(targets), high)
            if np.array_equal(before, (least, most)):
                return

    def of_symbols(self, symbols: Ints) -> Ints:
        if self._is_trivial:
            return np.full(len(symbols), self.nobody)
        return self._classes(*self._symbol_span(symbols))

    def reaches_uncontrolled(self, symbols: Ints) -> Mask:
        return self._symbol_span(symbols)[1] == self.nobody

    def may_depend_on(self, forms: Forms, owner: int) -> Mask:
        least, most = self._span(forms)
        return (least <= owner) & (owner <= most)

    def of_rows(self, forms: Forms) -> Ints:
        return np.full(len(forms), self.nobody) if self._is_trivial else self._classes(*self._span(forms))

    def _classes(self, least: Ints, most: Ints) -> Ints:
        return np.where(least == most, least, np.where(least > most, self.nobody, self.several))

    def _spread(self, graph: ScalarGraph) -> None:
        self._spans[TOTAL] = self._span(graph.totals)
        least, most = np.empty(graph.link_count, dtype=np.int64), np.empty(graph.link_count, dtype=np.int64)
        for group in graph.link_groups:
            low, high = self._symbol_span(group.right.indices.astype(np.int64))
            least[group.start : group.end], most[group.start : group.end] = low.min(initial=_NONE), high.max(initial=-1)
        self._spans[LINK] = least, most
        steps = graph.steps
        least, most = np.empty(len(steps), dtype=np.int64), np.empty(len(steps), dtype=np.int64)
        self._spans[STEP] = least, most
        for run in steps.runs:
            least[run], most[run] = self._span(steps.a.take(run) + steps.b.take(run))

    def _symbol_span(self, symbols: Ints) -> tuple[Ints, Ints]:
        least, most = np.empty(len(symbols), dtype=np.int64), np.empty(len(symbols), dtype=np.int64)
        kinds, numbers = kind_of(symbols), number_of(symbols)
        for kind, (low, high) in self._spans.items():
            chosen = kinds == kind
            least[chosen], most[chosen] = low[numbers[chosen]], high[numbers[chosen]]
        return least, most

    def _span(self, forms: Forms) -> tuple[Ints, Ints]:
        forms = forms.only(forms.weights != 0)
        low, high = self._symbol_span(forms.symbols)
        least, most = np.full(len(forms), _NONE), np.full(len(forms), -1)
        np.minimum.at(least, forms.rows, low)
        np.maximum.at(most, forms.rows, high)
        return least, most


class Edges:
    """The entries of some forms, indexed so that an owner finds its own without reading its rivals'."""

    def __init__(self, forms: Forms, ownership: Ownership) -> None:
        self._several, self._stride = ownership.several, ownership.several + 1
        keys = forms.rows * self._stride + ownership.of_symbols(forms.symbols)
        order = np.argsort(keys, kind="stable")
        self._keys, self.symbols, self.weights = keys[order], forms.symbols[order], forms.weights[order]

    def find(self, rows: Ints, owners: Ints) -> tuple[Ints, Ints]:
        """Pairs of a query's position and an entry of its row that may depend on its owner."""
        base, is_everyone = rows * self._stride, owners == EVERYONE
        firsts = np.concatenate([base + np.maximum(owners, 0), base + self._several])
        lasts = np.concatenate([base + np.where(is_everyone, self._several - 1, owners), base + self._several])
        starts = np.searchsorted(self._keys, firsts)
        counts = np.searchsorted(self._keys, lasts, side="right") - starts
        return np.repeat(np.tile(np.arange(len(rows)), 2), counts), runs_of(starts, counts)
