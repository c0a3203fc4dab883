"""The least and greatest values of expressions over a level's solutions."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.judge import rule_on
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.lowering import lower
from hvimodel.errors import ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node, Scale, Take
from hvimodel.model.declaration import Declaration, Level, Owner
from hvimodel.selection.answer import Status
from hvimodel.selection.hierarchy import Climb, multipliers_in, wanted_multipliers
from hvimodel.selection.stage import SolutionSet, Stage
from hvimodel.solvers.monitor import Monitor, Stopped


@dataclass(frozen=True, eq=False)
class Ranges:
    bounds: dict[str, tuple[Floats, Floats]]  # infinite where there is none, NaN where none was established
    status: Status
    message: str
    warnings: tuple[str, ...] = ()


def ranges(declaration: Declaration, nodes: dict[str, Node], level: int, monitor: Monitor) -> Ranges:
    wanted = wanted_multipliers(declaration) | multipliers_in(nodes.values())
    climb = Climb(declaration, level + 1, monitor, None, wanted)
    stages, (status, message, _) = climb.stages, climb.ruling()
    bounds = {name: (np.full(node.shape, np.nan), np.full(node.shape, np.nan)) for name, node in nodes.items()}
    if status not in ("optimal", "local"):
        return Ranges(bounds, status, message)
    if stages[-1].monotonicity.verdict == "violated":
        status = "local"
    search, warnings = _Search(stages, climb.choices(), monitor), []
    for name, node in nodes.items():
        if not multipliers_in([node]) <= set(search.among.duals):
            warnings.append(f"{name} has no range here, as it holds a multiplier of a later level.")
            continue
        least, greatest, is_refused = search.over(node)
        bounds[name] = least.reshape(node.shape), greatest.reshape(node.shape)
        if is_refused:
            warnings.append(f"An end of the range of {name} is unknown, as finding it is not a convex problem.")
    if search.failures:
        stop = f" because {monitor.stop_reason}" if monitor.stop_reason else ""
        return Ranges(
            bounds, "inaccurate", f"Not every bound was established{stop}: {search.failures} missing.", tuple(warnings)
        )
    scope = "the solutions" if status == "optimal" else "the solutions connected to the one found"
    scope = "the points within the allowance" if stages[-1].is_relaxed else scope
    return Ranges(bounds, status, f"The ranges hold over {scope} of {stages[-1].title}.", tuple(warnings))


class _Search:
    """Each end of a range is one more level, unless the solution set already shows it."""

    def __init__(self, stages: list[Stage], among: SolutionSet, monitor: Monitor) -> None:
        self.stages, self.among, self.monitor = stages, among, monitor
        self.failures = 0
        self._seen = [among.unknowns]

    def over(self, node: Node) -> tuple[Floats, Floats, bool]:
        region = self.among.region
        graph = ScalarGraph(region.size)
        forms = lower(graph, [node], self.among.duals)[0]
        is_free = np.append(region.is_free, np.ones(graph.variables - region.size, dtype=bool))
        matrix = graph.linear_map(forms)
        is_constant = (matrix.squares_times(1.0 * is_free) == 0) & forms.is_affine()
        if not graph.kinks and not np.any(graph.reach(forms)[0] & is_free):
            is_constant[:] = True
        is_plain = forms.is_affine() & (not matrix.blocks and not graph.kinks)
        ends, is_refused = np.tile(self._value(node, self.among.unknowns), (2, 1)), False
        for entry in np.flatnonzero(~is_constant).tolist():
            row = matrix.sparse[[entry]] if is_plain[entry] else None
            for end, sign in zip(ends, (1.0, -1.0), strict=True):
                if row is not None:  # a point seen earlier may already have every term at its best bound
                    best = np.where(sign * row.data > 0, region.lower[row.indices], region.upper[row.indices])
                    if any(np.array_equal(point[row.indices], best) for point in self._seen):
                        end[entry] = forms.constant[entry] + row.data @ best
                        continue
                try:
                    end[entry] = self._extreme(node, entry, sign)
                except Stopped:
                    end[entry], self.failures = np.nan, self.failures + 1
                except ModelError:
                    end[entry], is_refused = np.nan, True
        return ends[0], ends[1], is_refused

    def _extreme(self, node: Node, entry: int, sign: float) -> float:
        if not self.monitor.stop_reason:
            cost = Scale((), (Take((), (node,), np.array(entry)),), sign)
            level = Level(owners=(Owner("objective", "", None, cost),))
            stage = Stage(self.stages[0].declaration, level, "the range", self.among, None, self.monitor)
            if not len(stage.crossed_bounds):
                stage.solve()
            status = rule_on([*self.stages, stage], True, self.monitor, selects=False)[0]
            if status == "unbounded":
                return -sign * np.inf
            if status in ("optimal", "local"):
                self._seen = [*self._seen[-200:], stage.unknowns]
                return float(self._value(node, stage.unknowns)[entry])
        self.failures += 1
        return np.nan

    def _value(self, node: Node, unknowns: Floats) -> Floats:
        duals = {name: value for stage in self.stages for name, value in stage.duals_at(unknowns).items()}
        return np.ravel(evaluate([node], unknowns[: self.stages[0].declaration.size], duals)[0]).astype(float)
