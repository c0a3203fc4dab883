"""One level's KKT conditions at the selected point, to first order.

The coordinates are all the level's unknowns, the fixed ones too, and then its multipliers. A motion is an array with a
row for each coordinate and a column for each entry of the parameter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.level import CompiledLevel, compile_level
from hvimodel.errors import ModelError
from hvimodel.linalg.equilibration import units_of
from hvimodel.linalg.face import Face
from hvimodel.model.declaration import Declaration, nodes_of
from hvimodel.problem.inequality import Problem
from hvimodel.problem.posing import pose
from hvimodel.problem.region import Region
from hvimodel.problem.shakes import shakes
from hvimodel.selection.stage import Stage
from hvimodel.tolerances import EPSILON, NOISE_MARGIN

_HOLDS = 1e-7  # of a column's largest entry, in equilibrated units: the data's slopes are differences, and so inexact
_CURVATURE = 1e-4  # likewise: what second-order terms may add in a trial step


class Push(NamedTuple):
    """How the data moves: F at a fixed point, and the bounds."""

    force: Floats
    lower: Floats
    upper: Floats


class Linearization:
    def __init__(self, stage: Stage, last: Stage, leaves_a_choice: bool) -> None:
        self.stage, self._leaves_a_choice = stage, leaves_a_choice
        posed, own, count = stage.posed, stage.point_at(last.unknowns), len(stage.posed.free)
        self.size, self.problem = posed.region.size, _whole(stage.compiled)
        self.point = point = np.concatenate([posed.unknowns(own), own[count:]])
        self.value, self.jacobian = self.problem.operator(point), self.problem.operator.jacobian(point)
        self.terms = self.problem.operator.term_sizes(point)
        self.units = units_of(self.jacobian, self.problem.is_multiplier)

        places = np.concatenate([posed.free, np.arange(self.size, len(point))])
        point_slack, value_slack = np.zeros((2, len(point)))
        later = NOISE_MARGIN * stage.point_at(last.error, np.zeros(len(own))) * (stage is not last)
        point_slack[places], value_slack[places] = stage.evidence.point_slack + later, stage.evidence.value_slack
        if stage is not last:
            value_slack += self.jacobian.spread(point_slack) + NOISE_MARGIN * EPSILON * self.terms
        self.at_lower = point - self.problem.lower <= point_slack
        self.at_upper = self.problem.upper - point <= point_slack
        self.is_pressed = self.at_lower & (self.at_upper | (self.value > value_slack))
        self.is_pressed |= self.at_upper & (self.value < -value_slack)
        # A constraint that is tight but has no price is left out, and `holds` then checks that it stays so.
        is_held = self.is_pressed | (self.at_lower & self.problem.is_multiplier)
        self.face = Face(self.problem, point, self.value, self.jacobian, is_held, np.ones(len(point)))
        self.data = self._data(stage.compiled, self.problem)

    def data_of(self, declaration: Declaration) -> Floats:
        """Like `data`, for another value of the parameter, on the same earlier solutions."""
        stage = self.stage
        now, before = (nodes_of(each.levels[stage.index]) for each in (declaration, stage.declaration))
        if now == before and (not stage.is_first or declaration.unknowns == stage.declaration.unknowns):
            return self.data
        return self._data(*self._compiled(declaration, stage.among.region))

    def push_of(self, slopes: Floats) -> tuple[Push, Mask]:
        """From the slopes of `data`. The mask marks the columns that do more to the solution set than shift it."""
        *push, shape = np.split(slopes, len(self.point) * np.arange(1, 4))
        return Push(*push), np.asarray(shape.any(axis=0))

    def motion(self, push: Push) -> Floats:
        """The least that keeps the face's equations, as far as any does."""
        motion = np.where(self.at_lower[:, None], push.lower, push.upper) * self.face.is_held[:, None]
        reach = self._reach(push, motion)
        for _ in range(3):
            left = (push.force + self.jacobian @ motion) * ~self.face.is_held[:, None]
            columns = np.flatnonzero(np.abs(left * self.units[:, None]).max(axis=0) > 1e-3 * _HOLDS * reach)
            if not len(columns):
                break
            for column in columns:
                motion[:, column] += self.face.response(left[:, column])
        return motion

    def holds(self, push: Push, motion: Floats) -> Mask:
        """The columns in which the moved point solves the moved level, whichever way the parameter goes."""
        units = self.units[:, None]
        misses = (
            ((push.force + self.jacobian @ motion) * units)[~self.is_pressed],
            ((motion - push.lower) / units)[self.at_lower],
            ((motion - push.upper) / units)[self.at_upper],
        )
        return np.abs(np.vstack(misses)).max(axis=0, initial=0.0) <= _HOLDS * self._reach(push, motion)

    def predicts(self, declaration: Declaration, push: Push, step: Floats) -> bool:
        """Whether the level, compiled again after one small step, is as linearized. At a kink it is not."""
        among, old = self.stage.among.region, self.stage.among.region.size
        bound = among.rows.bound + push.force[self.size : self.size + len(among.rows)]
        lower, upper = (
            np.where(own[:old] == inherited, inherited + change[:old], inherited)
            for own, inherited, change in (
                (self.problem.lower, among.lower, push.lower),
                (self.problem.upper, among.upper, push.upper),
            )
        )
        problem = self._compiled(declaration, Region(lower, upper, replace(among.rows, bound=bound)))[1]
        found = np.nan_to_num([problem.lower - self.problem.lower, problem.upper - self.problem.upper])
        misses = np.abs(found - [push.lower, push.upper]) - NOISE_MARGIN * EPSILON * np.abs(self.point)
        force = problem.operator(self.point + step) - self.value - self.jacobian @ step - push.force
        misses = np.vstack([misses / self.units, (np.abs(force) - NOISE_MARGIN * EPSILON * self.terms) * self.units])
        matters = np.array([self.at_lower, self.at_upper, ~self.is_pressed])
        return bool(np.all(misses[matters] <= _CURVATURE * self._reach(push, step)))

    def _reach(self, push: Push, motion: Floats) -> Floats:
        forces = np.abs(push.force.T * self.units * ~self.is_pressed).max(axis=-1)
        return np.maximum(forces, np.abs(motion.T / self.units).max(axis=-1))

    def _compiled(self, declaration: Declaration, among: Region) -> tuple[CompiledLevel, Problem]:
        stage = self.stage
        region = bounding_box(declaration) if stage.is_first else among
        compiled = compile_level(
            declaration, declaration.levels[stage.index], region, stage.among.duals, stage.is_first
        )
        problem = _whole(compiled)
        is_alike = compiled.region.size == self.size and np.array_equal(_kinds(problem), _kinds(self.problem))
        if not (is_alike and np.array_equal(compiled.region.rows.source, stage.compiled.region.rows.source)):
            raise ModelError("the level compiles to another form")
        return compiled, problem

    def _data(self, compiled: CompiledLevel, problem: Problem) -> Floats:
        """F, the bounds, and what must stay as it is: the multipliers' units, and the matrices of a solution set."""
        parts = [problem.operator(self.point), *np.nan_to_num([problem.lower, problem.upper], posinf=0.0, neginf=0.0)]
        if self._leaves_a_choice:
            parts.append(problem.operator.jacobian(self.point) @ shakes(1, problem.size)[0])
        return np.concatenate([*parts, compiled.constraint_weights])


def _whole(compiled: CompiledLevel) -> Problem:
    region, everywhere = compiled.region, np.full(compiled.region.size, np.inf)
    problem = pose(compiled.operator, replace(region, lower=-everywhere, upper=everywhere)).problem
    problem.lower[: region.size], problem.upper[: region.size] = region.lower, region.upper
    return problem


def _kinds(problem: Problem) -> Mask:
    return np.isfinite([problem.lower, problem.upper])
