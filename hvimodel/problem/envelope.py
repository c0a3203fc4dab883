"""The sum over rows that is left when each row's own dual variable takes its best value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap, diagonal
from hvimodel.problem.row_sum import RowSum
from hvimodel.problem.term import of_rows


@dataclass(frozen=True, eq=False)
class Envelope(RowSum):
    """The gradient of `sum(weight * f(u) + max(y * g - y ** 2 / (2 * gain)))`, the maximum over `low <= y <= high`.

    Here `g = strength * f(u) + weights @ z + offset`, and y is how far a row's dual variable moves. With no scores,
    f is zero, and the rows are those of linear constraints.
    """

    weights: LinearMap
    offset: Floats
    strength: Floats
    gain: Floats
    low: Floats
    high: Floats

    @property
    def is_gradient(self) -> bool:
        return True

    @property
    def grams(self) -> int:
        return super().grams + 1

    @property
    def shifts(self) -> Sequence[Floats]:
        return (*self.score_shifts, self.offset)

    def replies(self, inputs: Floats) -> Floats:
        """Each row's y, were it not bounded."""
        return self.gain * (inputs[-1] + self.strength * self.losses(inputs[:-1]) if self.scores else inputs[-1])

    def row_derivatives(self, inputs: Floats) -> LinearMap:
        """Of g."""
        if not self.scores:
            return self.weights
        return self.weights + self.loss_derivatives(inputs[:-1]).then(diagonal(self.strength))

    def outputs(self, inputs: Floats) -> Floats:
        found = np.empty_like(inputs)
        np.clip(self.replies(inputs), self.low, self.high, out=found[-1])
        if self.scores:
            found[:-1] = (self.weight + self.strength * found[-1]) * self.gradients(inputs[:-1])
        return found

    def output_sizes(self, inputs: Floats, input_sizes: Floats) -> Floats:
        replies, scores, sizes = self.replies(inputs), inputs[:-1], input_sizes[-1]
        gains = self.gain * ((self.low <= replies) & (replies <= self.high))
        if not self.scores:
            return gains * input_sizes
        gradients = np.abs(self.strength * self.gradients(scores))
        moves = gains * (sizes + (gradients * input_sizes[:-1]).sum(axis=0))
        return np.vstack([gradients * moves, moves])

    def jacobian(self, z: Floats, for_steps: bool = False) -> Jacobian:
        """For steps, a row whose y is on a bound counts too, by how near it is to leaving it."""
        inputs = self.inputs(z)
        replies = self.replies(inputs)
        moves = np.clip(replies, self.low, self.high)
        beyond = np.abs(replies - moves)
        shares = 1.0 * (beyond == 0)
        if for_steps and beyond.any():
            rooms = np.minimum(moves - self.low, self.high - moves)
            inside = rooms[(rooms > 0) & (rooms < np.inf)]
            near = inside.mean() if len(inside) else beyond[beyond > 0].min()
            shares = (near / (near + beyond)) ** 2
        grams = self._grams(inputs[:-1], self.weight + self.strength * moves, for_steps) if self.scores else ()
        return Jacobian(LinearMap.zero(len(z), len(z)), (*grams, (self.row_derivatives(inputs), self.gain * shares)))

    def rebuilt(
        self, maps: Sequence[LinearMap], shifts: Sequence[Floats], rows: Ints | slice = slice(None)
    ) -> "Envelope":
        names = ("weight", "parameter", "strength", "gain", "low", "high")
        taken = replace(self, scores=tuple(maps[:-1]), score_shifts=tuple(shifts[:-1]), weights=maps[-1])
        each: dict[str, Any] = {name: of_rows(getattr(self, name), rows) for name in names}
        return replace(taken, offset=shifts[-1], **each)

    def __mul__(self, factor: float | Floats) -> "Envelope":
        return replace(self, **{name: getattr(self, name) * factor for name in ("weight", "gain", "low", "high")})
