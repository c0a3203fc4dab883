"""Sums over rows that each read a short vector: a loss of several scores, a weight times a loss, or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints
from hvimodel.expr.functions import SMOOTH
from hvimodel.problem.jacobian import Jacobian, spanning_sample
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.term import Term, of_rows

if TYPE_CHECKING:
    from hvimodel.problem.region import Rows

LOG_SUM_EXP = "log_sum_exp"
_FEW_WEIGHTS = 16
_ROUNDING = 1e-12  # of an input's terms
_SAFETY = 30.0  # times an input's error


@dataclass(frozen=True, eq=False)
class RowSum(Term):
    """The operator of the saddle function `sum(s * f(u))`, minimized through u and maximized through s.

    Row i has scores `u[j] = (scores[j] @ z + score_shifts[j])[i]` and a weight `s = (weights @ z + weight)[i]`. It is
    monotone by rule: `s * f` is convex in u all over the feasible set, and f is defined everywhere.
    """

    function: str  # a key of `SMOOTH` for one score, or `LOG_SUM_EXP` for several
    scores: tuple[LinearMap, ...]
    score_shifts: tuple[Floats, ...]
    weights: LinearMap | None  # None where they are constant, which leaves a gradient
    weight: Floats
    parameter: Floats

    @property
    def is_gradient(self) -> bool:
        return self.weights is None

    @property
    def grams(self) -> int:
        return len(self._differences) if self.function == LOG_SUM_EXP else len(self.scores)

    @property
    def maps(self) -> tuple[LinearMap, ...]:
        return self.scores if self.weights is None else (*self.scores, self.weights)

    @property
    def shifts(self) -> Sequence[Floats]:
        return self.score_shifts if self.weights is None else (*self.score_shifts, self.weight)

    def outputs(self, inputs: Floats) -> Floats:
        scores, weights = self._split(inputs)
        if self.weights is None:
            return weights * self.gradients(scores)
        return np.vstack([weights * self.gradients(scores), -self.losses(scores)])

    def output_sizes(self, inputs: Floats, input_sizes: Floats) -> Floats:
        (scores, weights), sizes = self._split(inputs), input_sizes[: len(self.scores)]
        gradients = np.abs(self.gradients(scores))
        of_losses = (gradients * sizes).sum(axis=0)
        if self.function == LOG_SUM_EXP:
            moves = np.abs(weights) * gradients * (sizes + of_losses)
        else:
            moves = np.abs(weights * SMOOTH[self.function].second_derivative(scores, self.parameter)) * sizes
        return moves if self.weights is None else np.vstack([moves + gradients * input_sizes[-1], of_losses])

    def jacobian(self, z: Floats, for_steps: bool = False) -> Jacobian:
        return Jacobian(self.coupling(z), self._grams(*self._split(self.inputs(z)), for_steps))

    def coupling(self, point: Floats) -> LinearMap:
        """The skew part of the Jacobian, which is all that is left of it on `solution_rows`."""
        if self.weights is None or self.is_gradient:
            return LinearMap.zero(len(point), len(point))
        scores, read = self._split(self.inputs(point))[0], self.weights.columns_read
        if len(read) > _FEW_WEIGHTS:
            through = self.loss_derivatives(scores).then(self.weights.to_sparse().T)
        else:  # the gradient of each group's loss
            lines = self._remembered("groups", point, lambda: self._group_gradients(scores, read))
            through = LinearMap(selector(read, len(point)).T.tocsr() @ sp.csr_array(lines))
        return through.T + through * -1.0

    def solution_rows(self, point: Floats, error: Floats) -> "list[Rows]":
        """The linear rows that this term makes all solutions of a monotone level share.

        Where a row's weight is not zero, its loss is affine between any two solutions. So its score is fixed, or stays
        on a straight piece, or its scores all move alike.

        Parameters
        ----------
        point : ndarray
            One solution.
        error : ndarray
            A bound on the error of each of its coordinates.
        """
        from hvimodel.problem.region import Rows, Sense

        def fixed(matrix: LinearMap, chosen: Floats) -> Rows:
            index, weights = spanning_sample(matrix, 1.0 * chosen)
            matrix = matrix.rows(index[weights > 0]).tidied()
            return Rows.of(matrix, matrix @ point, Sense.ZERO)

        def doubt(matrix: LinearMap, shift: Floats) -> Floats:
            rounding = _ROUNDING * (np.sqrt(matrix.squares_times(point**2)) + np.abs(shift))
            return rounding + _SAFETY * np.sqrt(matrix.squares_times(error**2))

        scores, weights = self._split(self.inputs(point))
        counts = np.abs(weights) > (0.0 if self.weights is None else doubt(self.weights, self.weight))
        if self.function == LOG_SUM_EXP:
            return [fixed(matrix, counts) for matrix in self._differences[: len(self.scores) - 1]]
        matrix, function = self.scores[0], SMOOTH[self.function]
        if np.all(function.is_strictly_curved(self.parameter)):
            return [fixed(matrix, counts)]
        low, high = function.curved_between(self.parameter)
        room = np.maximum(low - scores[0], scores[0] - high)
        is_straight = room >= -doubt(matrix, self.score_shifts[0])
        index = np.flatnonzero(counts & is_straight)
        inward = matrix.rows(index, np.where(low - scores[0] >= scores[0] - high, 1.0, -1.0)[index])
        staying = Rows.of(inward, inward @ point + np.maximum(room[index], 0.0), Sense.NONNEGATIVE)
        return [fixed(matrix, counts & ~is_straight), staying]

    def rebuilt(
        self, maps: Sequence[LinearMap], shifts: Sequence[Floats], rows: Ints | slice = slice(None)
    ) -> "RowSum":
        count = len(self.scores)
        weights, weight = (None, self.weight[rows]) if self.weights is None else (maps[count], shifts[count])
        return replace(
            self,
            scores=tuple(maps[:count]),
            score_shifts=tuple(shifts[:count]),
            weights=weights if weights and weights.stored else None,
            weight=weight,
            parameter=of_rows(self.parameter, rows),
        )

    def __mul__(self, factor: float | Floats) -> "RowSum":
        weights = self.weights and self.weights.then(diagonal(factor * np.ones(self.height)))
        return replace(self, weights=weights, weight=self.weight * factor)

    def _split(self, inputs: Floats) -> tuple[Floats, Floats]:
        return inputs[: len(self.scores)], self.weight if self.weights is None else inputs[-1]

    def losses(self, scores: Floats) -> Floats:
        if self.function != LOG_SUM_EXP:
            return SMOOTH[self.function].value(scores[0], self.parameter)
        largest = scores.max(axis=0)
        return largest + np.log(np.exp(scores - largest).sum(axis=0))

    def gradients(self, scores: Floats) -> Floats:
        if self.function != LOG_SUM_EXP:
            return SMOOTH[self.function].derivative(scores, self.parameter)
        shares = np.exp(scores - scores.max(axis=0))
        return np.divide(shares, shares.sum(axis=0), out=shares)

    def loss_derivatives(self, scores: Floats) -> LinearMap:
        """Each row's loss, differentiated in z."""
        parts = [matrix.then(diagonal(line)) for matrix, line in zip(self.scores, self.gradients(scores), strict=True)]
        return sum(parts[1:], parts[0])

    def _group_gradients(self, scores: Floats, read: Ints) -> Floats:
        shares, total = self.maps[-1].columns(read).to_dense(), np.zeros((self.maps[0].shape[1], len(read)))
        for matrix, line in zip(self.scores, self.gradients(scores), strict=True):
            total += matrix.T @ (line[:, None] * shares)
        return total.T

    def _grams(self, scores: Floats, weights: Floats, for_steps: bool) -> tuple[tuple[LinearMap, Floats], ...]:
        if self.function != LOG_SUM_EXP:
            return ((self.scores[0], self._curvatures(scores[0], weights, for_steps)),)
        # diag(p) - p p' is the sum over pairs of p[j] p[k] (e[j] - e[k]) (e[j] - e[k])', in which nothing cancels.
        pairs = combinations(self.gradients(scores), 2)
        return tuple((matrix, weights * p * q) for matrix, (p, q) in zip(self._differences, pairs, strict=True))

    @cached_property
    def _differences(self) -> list[LinearMap]:
        return [first - second for first, second in combinations(self.scores, 2)]
