"""What a later level did to an earlier one's objective, as the user wrote it. No compiled number takes part."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.certificate.enclosure import enclose
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Level
from hvimodel.tolerances import NEGLIGIBLE, NOISE_MARGIN


class Leeway(NamedTuple):
    """A level's optimal value, its allowance in those units, and how far rounding may move that value."""

    best: float
    allowed: float
    rounding: float

    @staticmethod
    def of(level: Level, unknowns: Floats, duals: Mapping[str, Floats]) -> "Leeway":
        assert level.allowance and level.objective
        best = enclose([level.objective], unknowns, np.zeros(len(unknowns)), duals)[0]
        size, rounding = abs(float(best.value)), float(best.down + best.up)
        share = size / 100 if size > rounding else 0.0
        allowed = level.allowance.amount * (share if level.allowance.is_percent else 1.0)
        return Leeway(float(best.value), allowed if allowed > NEGLIGIBLE * min(size, 1.0) else 0.0, rounding)

    @property
    def amount(self) -> float:
        """What later levels get: nothing, if rounding would swallow it."""
        return self.allowed if self.allowed > self.rounding else 0.0

    @property
    def error(self) -> float:
        """Of the optimal value, and so of the limit that later levels get."""
        return self.rounding / (2 * NOISE_MARGIN)


def has_risen(cost: Node, own: Floats, selected: Floats, error: Floats, duals: Mapping[str, Floats]) -> bool:
    """Whether the cost is higher at the selected point than at the level's own, by more than their errors explain."""
    before, after = (float(evaluate([cost], point, duals)[0]) for point in (own, selected))
    if not after - before > NEGLIGIBLE * abs(before):
        return False
    radius = NOISE_MARGIN * (error + NEGLIGIBLE * np.abs(selected - own))
    first, last = (enclose([cost], point, radius, duals)[0] for point in (own, selected))
    return bool(after - last.down > before + first.up)
