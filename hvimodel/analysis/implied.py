"""Inequalities and bounds that a whole region holds tight, although nothing says so."""

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.presolve.scaling import equilibrate
from hvimodel.problem.operator import Operator
from hvimodel.problem.posing import pose
from hvimodel.problem.region import Region, Sense
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.strategy import solve_plainly

_PRICED = 1e-6  # in scaled units


def always_tight(region: Region, start: Floats, error: Floats | None, monitor: Monitor) -> tuple[Ints, Ints, Floats]:
    """The rows and unknowns that have a price when nothing is at stake, and a point of the region."""
    idle, nothing = pose(Operator.zero(region.size), region, error=error), np.zeros(0, dtype=np.int64)
    problem, first, count = idle.problem, idle.point(start), len(idle.free)
    outcome = solve_plainly(problem, first, monitor, central=True) if problem.size > count else None
    if outcome is None or not outcome.converged:
        return nothing, nothing, start
    scaling = equilibrate(problem, first)
    is_priced = (outcome.point / scaling.units > _PRICED)[count : count + len(region.rows)]
    is_pushed = (np.abs(problem.operator(outcome.point)) * scaling.units * scaling.gain > _PRICED)[:count]
    rows = np.flatnonzero(is_priced & (region.rows.sense == Sense.NONNEGATIVE))
    return rows, idle.free[is_pushed], idle.unknowns(outcome.point)
