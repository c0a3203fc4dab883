"""A level's nonsmooth terms as rows, and what makes that exact.

An epigraph variable is only bounded below by its function. That changes nothing as long as whoever uses it wants it
small.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.epigraphs import EpigraphRows
from hvimodel.compiler.forms import STEP, TOTAL, Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.nonsmooth import NONSMOOTH
from hvimodel.compiler.ownership import Ownership
from hvimodel.problem.tape import Op

# How a form depends on an epigraph variable: it may rise or fall with it, or hold it in a nonlinear term together with
# another owner's entries.
MAY_RISE, MAY_FALL, ENTANGLED = range(3)


def epigraphs_of(graph: ScalarGraph, analysis: Analysis) -> EpigraphRows:
    epigraphs = EpigraphRows(graph, lambda forms: graph.ends_of(forms) or analysis.interval(forms))
    alike = defaultdict(list)
    for kink in graph.kinks:
        alike[kink.function, kink.width, np.asarray(kink.parameter).tobytes()].append(kink)
    for kinks in alike.values():
        variables = np.concatenate([kink.variables for kink in kinks])
        arguments = Forms.stack([kink.arguments for kink in kinks])
        NONSMOOTH[kinks[0].function].epigraph(epigraphs, variables, arguments, kinks[0].parameter)
    return epigraphs


@dataclass(frozen=True, eq=False)
class Influences:
    """Row `rows[k]` of some forms depends in the way `ways[k]` on an epigraph variable that `holders[k]` holds."""

    rows: Ints
    holders: Ints
    ways: Ints


class KinkInfluence:
    """How any form moves with the epigraph variables."""

    def __init__(self, graph: ScalarGraph, analysis: Analysis, ownership: Ownership) -> None:
        self._graph, self._ownership, steps = graph, ownership, graph.steps
        self._is_epigraph: Mask = np.zeros(graph.variables, dtype=bool)
        self._is_epigraph[np.concatenate([kink.variables for kink in graph.kinks])] = True
        self._of_steps = Forms.of_constant(np.zeros(len(steps)))  # its symbols are 4 * holder + way
        is_mixed = (ownership.of_symbols(STEP + np.arange(len(steps))) == ownership.several) & (steps.ops != Op.COPY)
        for _ in range(steps.depths.max(initial=0)):
            inners = [self.of(steps.a), self.of(steps.b)]
            if not any(len(inner.rows) for inner in inners):
                break
            parts = []
            for inner, signs in zip(inners, analysis.signs, strict=True):
                for kept, ways in (
                    (signs.may_rise, inner.ways),
                    (signs.may_fall, _reversed(inner.ways)),
                    (is_mixed, ENTANGLED),
                ):
                    codes = Forms(inner.rows, 4 * inner.holders + ways, 1.0 * kept[inner.rows], np.zeros(len(steps)))
                    parts.append(codes)
            self._of_steps = Forms.add(parts).compact()

    def of(self, forms: Forms) -> Influences:
        forms = forms.compact()
        direct, nested = self._direct(forms), forms.only(forms.symbols >= STEP)
        inner = self._of_steps.take(nested.symbols - STEP)
        ways = np.where(nested.weights[inner.rows] > 0, inner.symbols % 4, _reversed(inner.symbols % 4))
        return Influences(
            np.concatenate([direct.rows, nested.rows[inner.rows]]),
            np.concatenate([self._ownership.of_symbols(direct.symbols), inner.symbols // 4]),
            np.concatenate([np.where(direct.weights > 0, MAY_RISE, MAY_FALL), ways]),
        )

    def _direct(self, forms: Forms) -> Forms:
        """The forms' own entries in the epigraph variables."""
        forms = forms.only(forms.symbols < STEP)
        if np.any(forms.symbols >= TOTAL):
            linear, variables = self._graph.linear_map(forms), np.flatnonzero(self._is_epigraph)
            forms = Forms.of_matrix(linear.columns(variables).to_sparse()).compact()
            return Forms(forms.rows, variables[forms.symbols], forms.weights, forms.constant)
        return forms.only(self._is_epigraph[forms.symbols])


def _reversed(ways: Ints) -> Ints:
    return np.where(ways == ENTANGLED, ways, MAY_RISE + MAY_FALL - ways)
