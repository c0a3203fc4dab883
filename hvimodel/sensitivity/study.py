"""A solved model, some of its quantities, and the parameter that is to move."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.enclosure import enclose
from hvimodel.errors import ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration
from hvimodel.selection.answer import Answer
from hvimodel.selection.stage import Stage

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

    def moved(self, change: Floats) -> Variant:
        """Raises `HviError` if the model cannot take the changed parameter."""
        variant = self._vary(self.parameter + change)
        if variant.layout != self.base.layout:
            raise ModelError("the parameter decides a shape")
        return variant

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
