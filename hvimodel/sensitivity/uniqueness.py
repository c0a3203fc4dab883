"""Which quantities the levels leave open. Such a one has no selected value, and so no derivative."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hvimodel import selection
from hvimodel.arrays import Floats, Mask
from hvimodel.expr import nodes
from hvimodel.linalg.face import Face
from hvimodel.selection.hierarchy import multipliers_in
from hvimodel.selection.multipliers import NamedMultipliers
from hvimodel.selection.stage import Stage
from hvimodel.sensitivity.study import Study
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_PROBE = 1e-3  # of the point
_SUSPECT = 1e5  # times a value's noise: what a probe must change
_APART = 1e7  # likewise, for the end of a range: the distance that `optimal` promises


def left_open(study: Study) -> Mask:
    """Null directions of the faces name the suspects. If a bound might block one, their ranges decide."""
    is_open, is_suspect = np.zeros((2, len(study.values)), dtype=bool)
    for values, is_sure in _probes(study):
        (is_open if is_sure else is_suspect)[np.abs(values - study.values) > _SUSPECT * study.noise] = True
    if len(index := np.flatnonzero(is_suspect & ~is_open)):
        declaration, whole = study.base.declaration, nodes.Concat(study.values.shape, tuple(study.base.nodes))
        exact = replace(declaration, levels=(*declaration.levels[:-1], replace(declaration.levels[-1], allowance=None)))
        chosen = {"": nodes.Take(index.shape, (whole,), index)}
        ends = selection.ranges(exact, dict(chosen), len(exact.levels) - 1, Monitor(Settings())).bounds[""]
        is_open[index] = np.any(np.abs(ends - study.values[index]) > _APART * study.noise[index], axis=0)
    return is_open


def _probes(study: Study) -> Iterator[tuple[Floats, bool]]:
    """The values a little way along each null direction, and whether that is surely another solution."""
    last, answer, names = study.stages[-1], study.answer, multipliers_in(study.base.nodes)
    move, is_sure = _null_move(last, of_multipliers=False)
    if move.any():
        unknowns = last.posed.unknowns(last.outcome.point + move)
        duals = {name: value for stage in study.stages for name, value in stage.duals_at(unknowns).items()}
        yield study.base.values(unknowns, duals), is_sure
    for stage in study.stages:
        if not names.isdisjoint(stage.level.multipliers):
            move, is_sure = _null_move(stage, of_multipliers=True)
            changes = NamedMultipliers(stage.compiled, stage.posed.sources).values(move[len(stage.posed.free) :])
            duals = {name: value + changes.get(name, 0.0) for name, value in answer.duals.items()}
            yield study.base.values(answer.point, duals), is_sure and stage is last


def _null_move(stage: Stage, of_multipliers: bool) -> tuple[Floats, bool]:
    """A tight constraint without a price may come loose, which frees unknowns, or gain one, which frees multipliers."""
    evidence, face = stage.evidence, stage.evidence.face
    here, problem = evidence.conditions, stage.posed.problem
    if face is None:
        return np.zeros(problem.size), False
    is_at_bound, is_degenerate = here.gaps <= evidence.point_slack, evidence.is_degenerate
    is_held = is_at_bound & (~is_degenerate | (problem.is_multiplier != of_multipliers))
    if not (len(problem.cones) or np.array_equal(is_held, face.is_held)):
        face = Face(problem, here.point, here.value, here.jacobian, is_held, np.ones(problem.size))
        face.resolve()
    move = face.null_move()
    move *= (np.abs(move) > 1e-8 * face.units) & (problem.is_multiplier == of_multipliers)
    length = np.abs(move / np.maximum(np.abs(here.point), 1.0)).max(initial=0.0)
    is_sure = problem.operator.is_affine and not (is_degenerate.any() or len(problem.cones))
    return move * (_PROBE / (length or 1.0)), is_sure
