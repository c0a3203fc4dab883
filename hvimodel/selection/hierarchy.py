"""The loop over levels: solve one, restrict the set to its solutions, and go on."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.judge import Ruling, rule_on
from hvimodel.compiler.domains import bounding_box
from hvimodel.expr.nodes import Dual, Node, postorder
from hvimodel.model.declaration import Declaration, Level, level_name, nodes_of
from hvimodel.selection.allowance import leeway_of, nearly_optimal, price_name
from hvimodel.selection.answer import Answer, LevelReport
from hvimodel.selection.leximax import leximax_stages
from hvimodel.selection.multipliers import regrets
from hvimodel.selection.stage import SolutionSet, Stage
from hvimodel.selection.start import default_start
from hvimodel.selection.warm import Trace, Traces
from hvimodel.solvers.monitor import Monitor, Stopped
from hvimodel.tolerances import WORTH_BUILDING_ON

_ORDER = ("proved", "sampled", "violated")


def multipliers_in(nodes: Iterable[Node]) -> set[str]:
    return {node.name for node in postorder(nodes) if isinstance(node, Dual)}


def wanted_multipliers(declaration: Declaration) -> set[str]:
    if not any(level.multipliers for level in declaration.levels[:-1]):
        return set()
    return multipliers_in(node for level in declaration.levels[1:] for node in nodes_of(level))


class Climb:
    """Solves the first `count` levels, or as many as can be. `wanted` names the multipliers to keep open."""

    def __init__(
        self,
        declaration: Declaration,
        count: int,
        monitor: Monitor,
        warm: Floats | None,
        wanted: set[str],
        traces: Traces = (),
    ) -> None:
        self._traces = iter(traces)
        self.declaration, self.monitor, self._warm, self._wanted = declaration, monitor, warm, wanted
        self.stages: list[Stage] = []
        self.best: dict[int, float] = {}  # the optimal values of the levels that have an allowance
        self.is_whole = False
        with monitor.viewing(lambda unknowns: by_name(declaration, unknowns)), suppress(Stopped):
            self.is_whole = all(self._solve_level(k, k + 1 == count) for k in range(count))

    def ruling(self) -> Ruling:
        return rule_on(self.stages, self.is_whole, self.monitor)

    def choices(self) -> SolutionSet:
        """What a further level would choose from."""
        if not self.stages:
            return SolutionSet.first(self.declaration)
        last = self.stages[-1]
        if not (last.level.allowance and (leeway := leeway_of(last)).amount):
            return last.solutions(self._wanted)
        among, last.is_relaxed = nearly_optimal(last, leeway, self._wanted), True
        return among

    def _solve_level(self, index: int, is_last: bool) -> bool:
        level, among = self.declaration.levels[index], self.choices()
        self.monitor.level = index
        several = leximax_stages(level, among, self._wanted, self._solved) if level.leximax else None
        for stage in several or [self._solved(level, among)]:
            self.stages.append(stage)
            if (several or not is_last) and not self._can_build_on(stage):
                return False
            if level.allowance:
                self.best[index] = leeway_of(stage).best
        return True

    def _solved(self, level: Level, among: SolutionSet) -> Stage:
        title = level_name(self.monitor.level, len(self.declaration.levels))
        stage = Stage(self.declaration, level, title, among, self._warm, self.monitor)
        if not len(stage.crossed_bounds):
            stage.solve(next(self._traces, None))
        return stage

    def _can_build_on(self, stage: Stage) -> bool:
        if self.monitor.stop_reason or len(stage.crossed_bounds) or stage.conflict or stage.ray:
            return False
        evidence, tol = stage.evidence, self.monitor.settings.tol
        return bool(np.isfinite(evidence.error).all()) or evidence.conditions.residual(tol) <= WORTH_BUILDING_ON


def by_name(declaration: Declaration, unknowns: Floats) -> dict[str, Floats]:
    nodes, point = (unknown.node for unknown in declaration.unknowns), unknowns[: declaration.size] + declaration.origin
    return {node.name: point[node.offset : node.offset + node.size].reshape(node.shape) for node in nodes}


def solve_exactly(declaration: Declaration, monitor: Monitor, start: Floats | None, traces: Traces = ()) -> Answer:
    climb = Climb(declaration, len(declaration.levels), monitor, start, wanted_multipliers(declaration), traces)
    stages, (status, message, residuals) = climb.stages, climb.ruling()
    # The levels are in order of priority, so a point that solves fewer of them can be the better one.
    while status == "inaccurate" and max(residuals[:-1], default=0.0) > WORTH_BUILDING_ON:
        stages.pop()
        residuals = climb.ruling().residuals
        message = message.replace("at the selected point", "where a later level would move, so no choice was made")
    unknowns = stages[-1].unknowns if stages else default_start(declaration) if start is None else start
    return answer_at(declaration, stages, unknowns, Ruling(status, message, residuals), climb.best)


def answer_at(
    declaration: Declaration, stages: list[Stage], unknowns: Floats, ruling: Ruling, best: dict[int, float]
) -> Answer:
    duals = {name: np.zeros(layout.shape) for level in declaration.levels for name, layout in level.multipliers.items()}
    found = {name: value for stage in stages for name, value in stage.duals_at(unknowns).items()}
    reports = [LevelReport(np.inf, "sampled")] * len(declaration.levels)
    for k, group in groupby(zip(stages, ruling.residuals, strict=True), lambda pair: pair[0].index):
        own, residuals = zip(*group, strict=True)
        price = float(found[price_name(k)]) if price_name(k) in found else None
        residual = np.inf if len(own[-1].crossed_bounds) else max(residuals)
        reports[k] = LevelReport(residual, max((each.monotone for each in own), key=_ORDER.index), best.get(k), price)
    gains = {
        (stage.index, name): gain
        for stage in stages
        for name, gain in regrets(stage.compiled, stage.posed, stage.point_at(unknowns)).items()
    }
    box = bounding_box(declaration)
    point = np.nan_to_num(np.clip(unknowns[: declaration.size], box.lower, box.upper), posinf=0.0, neginf=0.0)
    duals |= {name: value for name, value in found.items() if name in duals}
    warnings = tuple(dict.fromkeys(_warnings(stages)))
    traces = tuple(Trace.of(stage.posed, stage.evidence) for stage in stages) if ruling.status == "optimal" else ()
    return Answer(ruling.status, ruling.message, point, duals, tuple(reports), gains, warnings, traces)


def _warnings(stages: list[Stage]) -> Iterator[str]:
    for stage in stages:
        yield from stage.compiled.warnings
        if stage.monotone == "violated":
            yield f"{stage.title.capitalize()} is not monotone everywhere, so it may have other solutions."
        if stage.among.is_doubtful:
            yield "The data is within 1e-8 of a lower rank, so a tiny change in it may change the selection."
