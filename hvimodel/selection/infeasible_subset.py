"""Whether a region is empty, and if so, an irreducible infeasible subset of its constraints, or nearly one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.certificate.no_solution import Conflict
from hvimodel.presolve.dust import pose_without_dust
from hvimodel.presolve.scaling import equilibrate
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import Region
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.strategy import solve_plainly
from hvimodel.tolerances import NEGLIGIBLE

_MOST_TRIALS = 80
_SECONDS_TO_THIN = 3.0


def least_violation(region: Region, start: Floats, known: Floats, error: Floats, monitor: Monitor) -> Conflict:
    """The multipliers of the least violation are a Farkas certificate, unless they are zero.

    Linear constraints pay for their violations' sum, whose multipliers are few. The others pay for their squares.
    """
    posed = pose_without_dust(Operator.zero(region.size), region, None, error)
    point = posed.point(start)
    if len(posed.free) == posed.problem.size:
        return Conflict(posed, point, known)
    scaling = equilibrate(posed.problem, point)
    exact = scaling.apply(posed.problem)
    if exact.operator.is_affine and not len(exact.cones):
        limit = np.where(exact.is_multiplier, 1.0, np.inf)
        elastic = replace(exact, lower=np.maximum(exact.lower, -limit), upper=np.minimum(exact.upper, limit))
    else:
        damping = Operator(np.zeros(exact.size), LinearMap(diagonal(1.0 * exact.is_multiplier)))
        elastic = replace(exact, operator=exact.operator + damping)
    found = solve_plainly(elastic, scaling.inward(point), monitor)
    prices = np.abs(found.point) * exact.is_multiplier
    kept = np.where(exact.is_multiplier & (prices <= NEGLIGIBLE * prices.max()), 0.0, found.point)
    return Conflict(posed, posed.problem.project(scaling.outward(kept)), known)


def thinned(conflict: Conflict, error: Floats, is_proved: Callable[[Conflict], bool], monitor: Monitor) -> Conflict:
    """A deletion filter, which drops constraints by ever smaller groups while the rest still conflict."""
    region, start = conflict.posed.region, conflict.posed.unknowns(conflict.point)
    aside, trials = monitor.aside(_SECONDS_TO_THIN), 0
    width = len(_named(conflict))
    while width > 1:
        width = (width + 1) // 2
        named = _named(conflict)
        for dropped in np.split(named, range(width, len(named), width)):
            kept = np.setdiff1d(_named(conflict), dropped)
            if aside.stop_reason or trials >= _MOST_TRIALS:
                return conflict
            if 0 < len(kept) < len(_named(conflict)):
                smaller, trials = (
                    least_violation(_keeping(region, kept), start, conflict.known, error, aside),
                    trials + 1,
                )
                conflict = smaller if is_proved(smaller) else conflict
    return conflict


def _named(conflict: Conflict) -> Ints:
    return conflict.sources[conflict.sources >= 0]


def _keeping(region: Region, sources: Ints) -> Region:
    def is_kept(source: Ints) -> Mask:
        return (source < 0) | np.isin(source, sources)

    curved = tuple(replace(group, in_force=group.in_force & is_kept(group.source)) for group in region.curved)
    return replace(region, rows=region.rows.where(is_kept(region.rows.source)), curved=curved)
