"""A solved model, some of its quantities, and the parameter that is to move."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.enclosure import enclose
from hvimodel.compiler.domains import bounding_box
from hvimodel.compiler.level import compile_level
from hvimodel.errors import HviError, ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration
from hvimodel.problem.shakes import shakes
from hvimodel.selection.answer import Answer
from hvimodel.selection.stage import Stage

_FELT = 1e-3  # of the change that would double a cost: as a scale, its smallest step still breaks a tie
_POLISHED = 1e-13  # of a variable's largest entry or 1: how exact a polished solution usually is


class Variant(NamedTuple):
    """The model at some value of the parameter."""

    declaration: Declaration
    nodes: Sequence[Node]  # the quantities

    def values(self, unknowns: Floats, duals: Mapping[str, Floats]) -> Floats:
        """All the quantities' entries, in a row."""
        return np.concatenate([np.ravel(part) for part in evaluate(self.nodes, unknowns, duals)])

    @property
    def layout(self) -> list[object]:
        unknowns = self.declaration.unknowns
        return [*((each.node.shape, each.labels) for each in unknowns), *(node.shape for node in self.nodes)]


class Study:
    def __init__(
        self, base: Variant, parameter: Floats, vary: Callable[[Floats], Variant], stages: list[Stage], answer: Answer
    ) -> None:
        """`parameter` is flat, as is what `vary` takes."""
        self.base, self.parameter, self._vary, self.stages, self.answer = base, parameter, vary, stages, answer
        self.values = base.values(answer.point, answer.duals)
        self.scales = np.maximum(np.abs(parameter), 1.0)
        self.least_scales = self._scales_of_ties()
        self.scales = np.maximum(self.scales, self.least_scales)

    def moved(self, change: Floats) -> Variant:
        """Raises `HviError` if the model cannot take the changed parameter."""
        variant = self._vary(self.parameter + change)
        if variant.layout != self.base.layout:
            raise ModelError("the parameter decides a shape")
        return variant

    def _scales_of_ties(self) -> Floats:
        """Where the parameter only adds a little to large costs that may tie, steps of its own size break no tie."""
        none, stages = np.zeros(len(self.parameter)), self.stages
        chosen = [stage for stage, after in pairwise(stages) if after.among.region.is_free.any()]
        largest = max((np.abs(stage.compiled.operator.offset).max(initial=0.0) for stage in chosen), default=0.0)
        if self.answer.status != "optimal" or _FELT * largest <= self.scales.min(initial=np.inf):
            return none
        change = np.where(np.isfinite(self.parameter), np.maximum(1e-3 * self.scales, 1e-12 * largest), 0.0)
        share, change = 0.0, change * np.abs(shakes(1, len(change))[0])
        try:
            declarations = self.base.declaration, self.moved(change).declaration
            for stage in stages:
                (costs, rest), (new_costs, new_rest) = (_numbers(each, stage) for each in declarations)
                if not np.array_equal(rest, new_rest):
                    return none
                share = np.fmax.reduce(np.abs((new_costs - costs) / costs), initial=share)
        except HviError:
            return none
        return _FELT * change / share if share else none

    @cached_property
    def noise(self) -> Floats:
        """How far rounding may move each value, also one whose terms cancel."""
        point, radius = self.answer.point, np.zeros(len(self.answer.point))
        for unknown in self.base.declaration.unknowns:
            own = slice(unknown.node.offset, unknown.node.offset + unknown.node.size)
            radius[own] = _POLISHED * np.abs(point[own]).max(initial=1.0)
        parts = []
        for value, down, up in enclose(self.base.nodes, point, radius, self.answer.duals):
            least = _POLISHED * np.abs(value).max(initial=1.0, where=np.isfinite(value))
            spread = np.nan_to_num(np.minimum(down, up), posinf=0.0)  # one side may end at a domain's edge
            parts.append(np.ravel(np.maximum(spread, least)))
        return np.concatenate(parts)


def _numbers(declaration: Declaration, stage: Stage) -> tuple[Floats, Floats]:
    """A level's linear costs, and a sample of all its other data."""
    region = bounding_box(declaration) if stage.is_first else stage.among.region
    level = compile_level(declaration, declaration.levels[stage.index], region, stage.among.duals, stage.is_first)
    operator, region, rows = level.operator, level.region, level.region.rows
    point = np.clip(shakes(1, region.size)[0], region.lower, region.upper)
    parts = [replace(operator, offset=0 * operator.offset)(point), rows.bound, rows.matrix @ point]
    parts += [each.operator(shakes(1, each.operator.size)[0]) for each in region.curved]
    return operator.offset, np.nan_to_num(np.concatenate([*parts, region.lower, region.upper]))
