"""Level by level: solve, certify, and restrict the set to the solutions.

Infinite and undefined values are part of the arithmetic here and are tested for, so NumPy's warnings are off.
"""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration
from hvimodel.selection import extremes, preview
from hvimodel.selection.answer import Answer, Monotone
from hvimodel.selection.extremes import Ranges
from hvimodel.selection.hierarchy import solve_exactly
from hvimodel.selection.origins import from_origins
from hvimodel.selection.regularized import solve_as_published
from hvimodel.selection.warm import Traces
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings


def solve(declaration: Declaration, monitor: Monitor, start: Floats | None = None, traces: Traces = ()) -> Answer:
    with np.errstate(all="ignore"):
        if monitor.settings.schedule == "paper":
            return solve_as_published(declaration, monitor, start)
        moved = from_origins(declaration)
        answer = solve_exactly(moved, monitor, None if start is None else start - moved.origin, traces)
        return replace(answer, point=answer.point + moved.origin)


def check(declaration: Declaration) -> tuple[list[Monotone], list[str]]:
    """Each level's monotonicity, and warnings."""
    with np.errstate(all="ignore"):
        return preview.check(declaration)


def explain(declaration: Declaration, settings: Settings) -> str:
    with np.errstate(all="ignore"):
        return preview.explain(declaration, settings)


def ranges(declaration: Declaration, nodes: dict[str, Node], level: int, monitor: Monitor) -> Ranges:
    with np.errstate(all="ignore"):
        return extremes.ranges(declaration, nodes, level, monitor)
