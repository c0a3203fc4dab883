"""One entry per function that has a kink or an edge: its epigraph, its monotonicity and its formula.

In a cost or a constraint such a function becomes an epigraph variable, bounded below by it. A concave one becomes minus
the epigraph variable of its negative. An operator needs the value itself, so there it becomes its formula.
So does a function whose exponents no few cones can express; it is then exact everywhere but at its kink.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.epigraphs import EpigraphRows, whole_numbers
from hvimodel.compiler.forms import STEP, Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.tolerances import LARGEST_CONIC_NORM
from hvimodel.expr.functions import CODES
from hvimodel.problem.tape import Op

RISES, FALLS, WITH_SIZE = 1, -1, 0  # as an argument rises; the last rises with the argument's absolute value


@dataclass(frozen=True)
class NonsmoothFunction:
    """`x` holds the same number of arguments for each result, one result after another; `p` is the parameter."""

    epigraph: Callable[[EpigraphRows, Ints, Forms, Any], None]  # (rows, t, x, p) writes t >= f(x)
    formula: Callable[[ScalarGraph, Forms, int, Any], Forms] | None  # (graph, x, count of results, p)
    direction: int
    last_direction: int | None = None  # where the last argument differs from the others
    least: Callable[[Floats, Floats, Any], Floats] | None = None  # of t, from x's lows and highs; if None, zero
    is_concave: bool = False  # then `epigraph`, the directions and `least` are those of its negative
    is_conic: bool = False  # its epigraph takes only affine arguments
    has_epigraph: Callable[[Any], bool] = lambda p: True
    slopes: tuple[float, float] | None = None  # left and right of zero, if it is entrywise and straight on each side

    def is_smooth_at(self, graph: ScalarGraph, x: Forms, count: int) -> bool:
        """Whether the arguments stay off its kink: a norm's by a constant entry, and any other's by their bounds."""
        must_be_positive = self.directions(count, len(x) // count) == FALLS
        if self.is_conic and must_be_positive.any():
            ends = graph.ends_of(x.take(np.flatnonzero(must_be_positive)))
            return ends is not None and bool(np.all(ends[0] > 0))
        is_offset = (x.widths() == 0) & (x.constant != 0)
        return self.direction == WITH_SIZE and bool(is_offset.reshape(count, -1).any(axis=1).all())

    def directions(self, count: int, width: int) -> Ints:
        directions = np.full((count, width), self.direction)
        directions[:, -1] = self.direction if self.last_direction is None else self.last_direction
        return directions.ravel()


def in_convex_form(
    graph: ScalarGraph, name: str, x: Forms, count: int, parameter: float | Floats = 0.0, prefers_smooth: bool = False
) -> Forms:
    """The function's `count` results, for a cost or a constraint. New variables get their rows later."""
    function = NONSMOOTH[name]
    if function.slopes and (ends := graph.ends_of(x)):  # the bounds may keep it off its kink
        low, high = ends
        slopes, kinked = np.select([low >= 0, high <= 0], function.slopes[::-1]), np.flatnonzero((low < 0) & (high > 0))
        if len(kinked) < count:
            return x.scaled(slopes) + graph.kink(name, x.take(kinked), len(kinked)).summed_into(kinked, count)
    if function.formula and (
        not function.has_epigraph(parameter) or (prefers_smooth and function.is_smooth_at(graph, x, count))
    ):
        results = function.formula(graph, x, count, parameter)
        is_plain = x.summed_by_rows(count).is_affine()
        graph.shapes.append((results.symbols[is_plain[results.rows]] - STEP, not function.is_concave))
        return results
    if function.is_conic and x.depth:
        directions, is_curved = function.directions(count, len(x) // count), ~x.is_affine()
        parts = [x.scaled(1.0 * ~is_curved).compact()]
        for direction, bound in ((WITH_SIZE, "abs"), (RISES, "max"), (FALLS, "min")):
            index = np.flatnonzero(is_curved & (directions == direction))
            parts.append(in_convex_form(graph, bound, x.take(index), len(index)).summed_into(index, len(x)))
        x = Forms.add(parts).settled()
    variables = graph.kink(name, x, count, parameter)
    return variables.scaled(-1.0) if function.is_concave else variables


def _norm_weights(p: float) -> Ints | None:
    return whole_numbers(np.array([1 / p, 1 - 1 / p])) if p <= LARGEST_CONIC_NORM else None


def _each(t: Ints, x: Forms) -> Ints:
    """For each argument, its result's variable."""
    return np.repeat(t, len(x) // len(t))


def _last_apart(x: Forms, count: int) -> tuple[Forms, Forms]:
    index = np.arange(len(x)).reshape(count, -1)
    return x.take(index[:, :-1].ravel()), x.take(index[:, -1])


def _abs_epigraph(rows: EpigraphRows, t: Ints, x: Forms, _: Any) -> None:
    low, high = rows.interval(x)
    needed = np.flatnonzero(np.concatenate([(high > 0) | (low >= 0), low < 0]))  # of a known sign, one side is enough
    rows.at_most(Forms.stack([x, x.scaled(-1.0)]).take(needed), Forms.of_symbols(np.tile(t, 2)[needed]))


def _pos_epigraph(rows: EpigraphRows, t: Ints, x: Forms, _: Any) -> None:
    rows.nonnegative.append(t)
    rows.at_most(x, Forms.of_symbols(t))


def _max_epigraph(rows: EpigraphRows, t: Ints, x: Forms, _: Any) -> None:
    rows.at_most(x, Forms.of_symbols(_each(t, x)))


def _norm_epigraph(rows: EpigraphRows, t: Ints, x: Forms, p: float) -> None:
    """Some shares r of t have |x| <= r^(1/p) * t^(1 - 1/p)."""
    parents = _each(t, x)
    sizes, shares = rows.variables(parents), rows.variables(parents)
    _abs_epigraph(rows, sizes, x, None)
    rows.at_most(Forms.of_symbols(shares).summed_by_rows(len(t)), Forms.of_symbols(t))
    factors = Forms.of_symbols(np.column_stack([shares, parents]).ravel())
    rows.below_geometric_mean(Forms.of_symbols(sizes), factors, cast(Ints, _norm_weights(p)), parents)


def _sum_largest_epigraph(rows: EpigraphRows, t: Ints, x: Forms, k: float) -> None:
    """The least, over a threshold, of k times it plus all that exceeds it."""
    thresholds, excess = rows.variables(t), rows.variables(_each(t, x))
    _pos_epigraph(rows, excess, x - Forms.of_symbols(_each(thresholds, x)), None)
    total = Forms.of_symbols(thresholds).scaled(k) + Forms.of_symbols(excess).summed_by_rows(len(t))
    rows.at_most(total, Forms.of_symbols(t))


def _geo_mean_epigraph(rows: EpigraphRows, t: Ints, x: Forms, weights: Floats) -> None:
    """Where an entry can only be zero, so is the mean. Its cones would have no interior, and no multipliers."""
    index = np.arange(len(x)).reshape(len(t), -1)
    is_zero = (rows.interval(x)[1][index] <= 0).any(axis=1)
    rows.nonpositive.append(t)
    rows.nonnegative.append(t[is_zero])
    rows.at_most(Forms.of_constant(np.zeros(index[is_zero].size)), x.take(index[is_zero].ravel()))
    if len(t := t[~is_zero]):
        means = Forms.of_symbols(t).scaled(-1.0)
        rows.below_geometric_mean(
            means, x.take(index[~is_zero].ravel()), cast(Ints, whole_numbers(np.ravel(weights))), t
        )


def _pos(graph: ScalarGraph, x: Forms, *_: Any) -> Forms:
    return graph.step(Op.DERIVATIVE, x, None, CODES["pos_power"], 2.0).scaled(0.5)


def _abs(graph: ScalarGraph, x: Forms, *_: Any) -> Forms:
    return _pos(graph, x) + _pos(graph, x.scaled(-1.0))


def _max(graph: ScalarGraph, x: Forms, count: int, _: Any) -> Forms:
    def larger(a: Forms, b: Forms) -> Forms:
        is_far = 1.0 * (np.abs(a.constant) > np.abs(b.constant))  # a large constant would round the other one away
        a, b = a.scaled(1 - is_far) + b.scaled(is_far), a.scaled(is_far) + b.scaled(1 - is_far)
        return a.compact() + _pos(graph, (b - a).compact())

    return x.reduced_by_pairs(count, larger)


def _power(graph: ScalarGraph, x: Forms, p: float | Floats, function: str = "power") -> Forms:
    return graph.step(Op.VALUE, x, None, CODES[function], p)


def _norm(graph: ScalarGraph, x: Forms, count: int, p: float) -> Forms:
    return _power(graph, _power(graph, x, p, "abs_power").summed_by_rows(count), 1 / p)


def _geo_mean(graph: ScalarGraph, x: Forms, count: int, weights: Floats) -> Forms:
    logarithm = _power(graph, x, 0.0, "log").scaled(np.resize(weights, len(x))).summed_by_rows(count)
    return _power(graph, logarithm, 0.0, "exp")


def _quad_over_lin(graph: ScalarGraph, x: Forms, count: int, _: Any) -> Forms:
    top, bottom = _last_apart(x, count)
    return graph.product(_power(graph, top, 0.0, "square").summed_by_rows(count), _power(graph, bottom, -1.0))


NONSMOOTH = {
    "abs": NonsmoothFunction(_abs_epigraph, _abs, WITH_SIZE, slopes=(-1.0, 1.0)),
    "pos": NonsmoothFunction(_pos_epigraph, _pos, RISES, slopes=(0.0, 1.0)),
    "max": NonsmoothFunction(_max_epigraph, _max, RISES, least=lambda low, high, p: low.max(axis=1)),
    "min": NonsmoothFunction(
        lambda rows, t, x, p: _max_epigraph(rows, t, x.scaled(-1.0), p),
        lambda graph, x, count, p: _max(graph, x.scaled(-1.0), count, p).scaled(-1.0),
        FALLS,
        least=lambda low, high, p: -high.min(axis=1),
        is_concave=True,
    ),
    "norm2": NonsmoothFunction(
        lambda rows, t, x, p: rows.in_cone(x, Forms.of_symbols(t)),
        lambda graph, x, count, p: _power(graph, _power(graph, x, 0.0, "square").summed_by_rows(count), 0.5),
        WITH_SIZE,
        is_conic=True,
    ),
    "norm": NonsmoothFunction(_norm_epigraph, _norm, WITH_SIZE, has_epigraph=lambda p: _norm_weights(p) is not None),
    "sum_largest": NonsmoothFunction(
        _sum_largest_epigraph, None, RISES, least=lambda low, high, k: k * low.mean(axis=1)
    ),
    "geo_mean": NonsmoothFunction(
        _geo_mean_epigraph,
        _geo_mean,
        FALLS,
        least=lambda low, high, p: -high.max(axis=1),
        is_concave=True,
        is_conic=True,
        has_epigraph=lambda weights: whole_numbers(np.ravel(weights)) is not None,
    ),
    "quad_over_lin": NonsmoothFunction(
        lambda rows, t, x, p: rows.in_rotated_cone(*_last_apart(x, len(t)), Forms.of_symbols(t)),
        _quad_over_lin,
        WITH_SIZE,
        last_direction=FALLS,
        is_conic=True,
    ),
}
