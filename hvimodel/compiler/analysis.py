"""What can be proved about each step: its range, the signs of its partial derivatives, and its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Matrix
from hvimodel.compiler.forms import LINK, STEP, TOTAL, VARIABLE, Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.monomials import monomial_curvature
from hvimodel.compiler.nonsmooth import NONSMOOTH
from hvimodel.compiler.ownership import Ownership
from hvimodel.expr.functions import EDGE, FUNCTIONS, SmoothFunction
from hvimodel.problem.cores import Applied
from hvimodel.problem.tape import Op

Interval = tuple[Floats, Floats]
_HUGE = 1e300  # stands in for infinity where a formula would give inf - inf


@dataclass(frozen=True, eq=False)
class Signs:
    """For each step, whether it may rise or fall as one of its arguments rises."""

    may_rise: Mask
    may_fall: Mask


class Analysis:
    """Interval arithmetic and the composition rules of convexity, for variables within `bounds()`.

    Covers the steps that exist when it is made. Nothing is computed until asked for.
    """

    def __init__(self, graph: ScalarGraph, bounds: Callable[[], Interval]) -> None:
        self.graph = graph
        self.steps = graph.steps
        self._bounds = bounds

    def interval(self, forms: Forms) -> Interval:
        plain = self.graph.kinks[0].variables[0] if self.graph.kinks else TOTAL  # the symbols that bounds describe
        return forms.interval(self._ranges if np.any(forms.symbols >= plain) else {VARIABLE: self._box})

    @cached_property
    def _box(self) -> Interval:
        self.graph.is_analysed = True
        return self._bounds()

    def own_curvature(self, index: Ints) -> tuple[Mask, Mask]:
        """Whether these VALUE steps' functions are convex, and concave, over their arguments' ranges."""
        convex, concave = np.zeros(len(index), dtype=bool), np.zeros(len(index), dtype=bool)
        for code in np.unique(self.steps.functions[index]):
            chosen = self.steps.functions[index] == code
            function, p = FUNCTIONS[code], self.steps.parameters[index[chosen]]
            left, right = function.curvature(p)
            if np.all((left == right) & (function.needs_nonnegative(p) | np.logical_not(function.has_pole(p)))):
                sign = right
            else:
                low, high = _within_domain(function, p, self.interval(self.steps.a.take(index[chosen])))
                across = np.where((left == right) & np.logical_not(function.has_pole(p)), right, 0)
                sign = np.where(low >= 0, right, np.where(high <= 0, left, across))
            convex[chosen], concave[chosen] = sign > 0, sign < 0
        return convex, concave

    def curvature(self, forms: Forms) -> tuple[Mask, Mask]:
        """Whether each row is proved convex, and proved concave."""
        return _curvature(forms, *self._step_curvature)

    def is_convex_for(self, forms: Forms, ownership: Ownership, owner: int) -> Mask:
        """Whether each row is proved convex in one owner's entries, while the others stand still."""
        moves = [ownership.may_depend_on(arguments, owner) for arguments in (self.steps.a, self.steps.b)]
        return _curvature(forms, *self._composed_curvature(*moves))[0]

    @cached_property
    def signs(self) -> tuple[Signs, Signs]:
        """For the first argument and for the second."""
        steps, count = self.steps, len(self.steps)
        first = Signs(np.ones(count, dtype=bool), np.zeros(count, dtype=bool))
        second = Signs(np.ones(count, dtype=bool), np.zeros(count, dtype=bool))
        a, b = self.interval(steps.a), self.interval(steps.b)
        for run in steps.runs:
            match steps.ops[run[0]]:
                case Op.PRODUCT:
                    first.may_rise[run], first.may_fall[run] = b[1][run] > 0, b[0][run] < 0
                    second.may_rise[run], second.may_fall[run] = a[1][run] > 0, a[0][run] < 0
                case Op.REL_ENTR:
                    first.may_fall[run], second.may_rise[run], second.may_fall[run] = True, False, True
                case Op.VALUE:
                    function, p = FUNCTIONS[steps.functions[run[0]]], steps.parameters[run]
                    slopes = function.derivative(_probes(function, p, (a[0][run], a[1][run])), p)
                    first.may_rise[run], first.may_fall[run] = (slopes > 0).any(axis=0), (slopes < 0).any(axis=0)
        return first, second

    @cached_property
    def _step_curvature(self) -> tuple[Mask, Mask]:
        return self._composed_curvature(*np.ones((2, len(self.steps)), dtype=bool))

    def _composed_curvature(self, a_moves: Mask, b_moves: Mask) -> tuple[Mask, Mask]:
        steps, known = self.steps, monomial_curvature(self.steps, self.interval)
        for index, bends_up in self.graph.shapes:
            known[0 if bends_up else 1][index] = True
        convex, concave = np.zeros(len(steps), dtype=bool), np.zeros(len(steps), dtype=bool)
        for run in steps.runs:
            op = steps.ops[run[0]]
            if op == Op.VALUE:
                is_convex, is_concave = self.own_curvature(run)
            else:
                is_linear = (op == Op.COPY) | ((op == Op.PRODUCT) & ~(a_moves & b_moves)[run])
                is_convex, is_concave = is_linear | (op in (Op.LOG_ADD_EXP, Op.REL_ENTR)), is_linear
            for forms, signs in zip((steps.a, steps.b), self.signs, strict=True):
                up, down = _curvature(forms.take(run), convex, concave)
                never_rises, never_falls = ~signs.may_rise[run], ~signs.may_fall[run]
                is_convex &= (up | never_rises) & (down | never_falls)
                is_concave &= (down | never_rises) & (up | never_falls)
            is_still = ~(a_moves | b_moves)[run]
            convex[run] = is_convex | is_still | known[0][run]
            concave[run] = is_concave | is_still | known[1][run]
        return convex, concave

    @cached_property
    def _ranges(self) -> dict[int, Interval]:
        graph, steps = self.graph, self.steps
        lower, upper = map(np.copy, self._box)
        nested = [(kink, least) for kink in graph.kinks if (least := NONSMOOTH[kink.function].least)]
        for kink in graph.kinks:
            if not NONSMOOTH[kink.function].least:
                lower[kink.variables] = 0.0
        for _ in range(3 if nested else 1):  # each pass settles one more layer of nested maxima
            ranges = {VARIABLE: (lower, upper)}
            ranges[TOTAL] = graph.totals.interval(ranges)
            links = [
                _matrix_interval(group.core, Forms.of_matrix(group.right).interval(ranges))
                for group in graph.link_groups
            ]
            if links:
                ranges[LINK] = np.concatenate([low for low, _ in links]), np.concatenate([high for _, high in links])
            ranges[STEP] = np.full(len(steps), -np.inf), np.full(len(steps), np.inf)
            for run in steps.runs:
                a, b = steps.a.take(run).interval(ranges), steps.b.take(run).interval(ranges)
                ranges[STEP][0][run], ranges[STEP][1][run] = self._step_interval(run, a, b)
            for kink, least in nested:
                low, high = (ends.reshape(-1, kink.width) for ends in kink.arguments.interval(ranges))
                lower[kink.variables] = least(low, high, kink.parameter)
        return ranges

    def _step_interval(self, run: Ints, a: Interval, b: Interval) -> Interval:
        match self.steps.ops[run[0]]:
            case Op.COPY:
                return a
            case Op.LOG_ADD_EXP:
                return np.logaddexp(a[0], b[0]), np.logaddexp(a[1], b[1])
            case Op.PRODUCT:
                values = np.array([np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b])
            case Op.VALUE | Op.DERIVATIVE as op:
                function, p = FUNCTIONS[self.steps.functions[run[0]]], self.steps.parameters[run]
                values = (function.value if op == Op.VALUE else function.derivative)(_probes(function, p, a), p)
            case _:
                values = np.full((1, len(run)), np.nan)
        is_unknown = np.isnan(values).any(axis=0)
        low, high = values.min(axis=0), values.max(axis=0)
        return np.where(is_unknown | (low < -1e100), -np.inf, low), np.where(is_unknown | (high > 1e100), np.inf, high)


def _within_domain(function: SmoothFunction, p: Floats, interval: Interval) -> Interval:
    return np.where(function.needs_nonnegative(p), np.maximum(interval[0], 0.0), interval[0]), interval[1]


def _probes(function: SmoothFunction, p: Floats, interval: Interval) -> Floats:
    """Points of each interval at which the function and its slope take their extremes and both their signs."""
    low, high = _within_domain(function, p, interval)
    low, high = np.maximum(low, -_HUGE), np.minimum(high, _HUGE)
    at_pole = function.has_pole(p)
    low, high = np.where(at_pole & (low == 0), EDGE, low), np.where(at_pole & (high == 0), -EDGE, high)
    inner = (function.turning_point, -EDGE, EDGE, -1.0, 1.0)
    return np.array([low, high, *(np.clip(point, low, high) for point in inner)])


def _matrix_interval(matrix: Matrix, interval: Interval) -> Interval:
    height = matrix.shape[0]
    low, high = np.full(height, -np.inf), np.full(height, np.inf)
    if isinstance(matrix, Applied) or np.isinf(interval).all():
        return low, high
    ends = np.clip(np.column_stack(interval), -1e200, 1e200)
    step = height if sp.issparse(matrix) else max(1, (1 << 18) // matrix.shape[1])
    for start in range(0, height, step):
        slab = matrix[start : start + step]
        positive = slab.maximum(0) if sp.issparse(slab) else np.maximum(slab, 0)
        low[start : start + step], high[start : start + step] = (positive @ ends + (slab - positive) @ ends[:, ::-1]).T
    return np.where(low < -1e100, -np.inf, low), np.where(high > 1e100, np.inf, high)


def _curvature(forms: Forms, convex: Mask, concave: Mask) -> tuple[Mask, Mask]:
    forms = forms.only(forms.symbols >= STEP).compact()
    up, down, positive = convex[forms.symbols - STEP], concave[forms.symbols - STEP], forms.weights > 0
    return ~forms.rows_with(~np.where(positive, up, down)), ~forms.rows_with(~np.where(positive, down, up))
