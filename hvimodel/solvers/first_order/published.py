"""The paper's sampled operators and their Lipschitz constants.

Each step draws one column from each player's block, the same for both levels: in a matrix game, a row and a column of
the payoffs. The constants are derived afresh, for any such operator; docs/methods.md lists them for the games.
"""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator, gram
from hvimodel.problem.prox import Prox
from hvimodel.problem.row_sum import RowSum
from hvimodel.problem.sampling import Sampler
from hvimodel.problem.sums import Columns, FiniteSum, SampledRows
from hvimodel.problem.term import Term
from hvimodel.solvers.first_order.metric import radius
from hvimodel.solvers.first_order.structure import Structure, noise
from hvimodel.solvers.first_order.system import System

_MOST_BLOCKS = 64
_LARGEST_DENSE = 2000  # coordinates, for which a square matrix is affordable


@dataclass(frozen=True, eq=False)
class Oracles:
    lower: FiniteSum
    upper: FiniteSum
    squares: tuple[float, float]  # the squared constant is `squares[0] + beta ** 2 * squares[1]`

    def lipschitz(self, beta: Floats) -> Floats:
        return np.sqrt(self.squares[0] + beta**2 * self.squares[1]) if any(self.squares) else np.ones(len(beta))


def oracles(system: System, upper: Operator, z: Floats, method: str, uniform: bool) -> Oracles:
    if method == "eg":
        lower_norm, upper_norm = _spectral_norm(system.operator, z), _spectral_norm(upper, z)
        whole = FiniteSum.unsampled(system.operator), FiniteSum.unsampled(upper)
        return Oracles(*whole, (2 * lower_norm**2, 2 * upper_norm**2))

    prox, operators = system.prox, [_expanded(system.operator), _expanded(upper)]
    norms = [_column_squares(operator.linear, prox) for operator in operators]
    blocks: list[tuple[Ints, Sampler, float]] = []
    for index, total in _blocks(system, z):
        lower, combined = norms[0][index], norms[0][index] + norms[1][index]
        if not combined.any():
            continue
        mass, power = np.ones(len(index)), 0
        if method == "vr-mirror-prox":
            power = 1 if prox.entropic and total else 2
        elif not uniform:
            mass = lower if ((lower > 0) == (combined > 0)).all() else combined
        blocks.append((index, Sampler(mass, 1, len(blocks), power), total))

    sums, squares, terms, first = [], [], 0, len(blocks)
    widest = max(1.0, prox.simplices.totals.max(initial=0.0)) if prox.entropic else 1.0
    for operator, column_squares in zip(operators, norms, strict=True):
        columns = tuple(Columns(index, operator.linear.T.rows(index), sampler) for index, sampler, _ in blocks)
        each = [_mean_square(column_squares[index], sampler, total, widest) for index, sampler, total in blocks]
        square = max(each, default=0.0)
        rows = []
        for term in operator.terms:
            constants, mass = row_constants(term, z, np.ones(system.size))
            sampler = Sampler(np.ones(len(mass)) if uniform or not mass.any() else mass, 1, first)
            first += 1
            rows.append(SampledRows(term, sampler))
            square += widest**2 * float(np.nansum(constants**2 / sampler.probabilities))
        square += widest**2 * sum(float((tape.jacobian(z).row_norms() ** 2).sum()) for tape in operator.tapes)
        # The square of a sum of k terms is at most k times the sum of their squares. Blocks that write to different
        # coordinates make one term.
        writers = sum((term.transposed.T @ noise(len(term.index)) != 0 for term in columns), np.zeros(system.size))
        terms += int(writers.max()) + len(rows) + len(operator.tapes)
        sums.append(FiniteSum(operator, LinearMap.zero(system.size, system.size), columns, tuple(rows)))
        squares.append(square)
    return Oracles(sums[0], sums[1], (terms * squares[0], terms * squares[1]))


def row_constants(term: Term, z: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Each row's Lipschitz constant at a point, and a size of the row that does not depend on the point."""
    constants = np.sum(
        [curvatures * rows.squares_times(steps) for rows, curvatures in term.jacobian(z, True).grams], axis=0
    )
    sizes = np.sum([matrix.squares_times(steps) for matrix in term.maps], axis=0)
    if isinstance(term, RowSum) and term.weights:
        losses = term.loss_derivatives(term.inputs(z)[:-1])
        return constants + np.sqrt(losses.squares_times(steps) * term.weights.squares_times(steps)), sizes
    return constants, np.abs(term.weight) * sizes


def _expanded(operator: Operator) -> Operator:
    """Short sums of squares multiplied out, so that their columns can be drawn."""
    offset, linear, ridges = operator.offset, operator.linear, []
    for ridge in operator.ridges:
        is_short = ridge.matrix.shape[0] <= operator.size <= _LARGEST_DENSE
        if ridge.function == "square" and (is_short or ridge.matrix.has_single_entries):
            offset = offset + ridge(np.zeros(operator.size))
            linear = linear + LinearMap.of(gram(ridge.matrix, 2 * ridge.weight))
        else:
            ridges.append(ridge)
    return replace(operator, offset=offset, linear=linear, ridges=tuple(ridges))


def _blocks(system: System, z: Floats) -> list[tuple[Ints, float]]:
    """Each simplex with its total, and the rest of each side with 0."""
    simplices, blocks = system.prox.simplices, []
    is_left = np.ones(system.size, dtype=bool)
    if 0 < len(simplices) <= _MOST_BLOCKS:
        blocks = list(zip(np.split(simplices.index, simplices.starts[1:-1]), simplices.totals.tolist(), strict=True))
        is_left[simplices.index] = False
    is_dual = Structure.of(system, z).is_dual
    return [*blocks, (np.flatnonzero(is_left & is_dual), 0.0), (np.flatnonzero(is_left & ~is_dual), 0.0)]


def _column_squares(linear: LinearMap, prox: Prox) -> Floats:
    """In the dual norm, which on an entropic simplex is the largest entry; the 2-norm bounds that."""
    size, simplices = linear.shape[0], prox.simplices
    if not prox.entropic:
        return linear.T.squares_times(np.ones(size))
    weights = np.ones(size)
    weights[simplices.index] = simplices.spread(simplices.totals)
    if size > 2 * _LARGEST_DENSE:
        return linear.T.squares_times(weights)
    squares = weights[:, None] * linear.to_dense() ** 2
    return simplices.maxima(squares[simplices.index]).sum(axis=0) + np.delete(squares, simplices.index, 0).sum(axis=0)


def _mean_square(squares: Floats, sampler: Sampler, total: float, widest: float) -> float:
    """The largest mean square of a sampled column times a move of unit length, given the columns' squared norms."""
    if sampler.power == 1:
        return float(total * squares.max())
    if sampler.power == 2:
        return float(widest * squares.sum())
    drawn = sampler.probabilities > 0
    return float((squares[drawn] / sampler.probabilities[drawn]).max())


def _spectral_norm(operator: Operator, z: Floats) -> float:
    jacobian = operator.jacobian(z)
    transposed = replace(jacobian, linear=jacobian.linear.T)
    return float(np.sqrt(radius(lambda v: transposed @ (jacobian @ v), operator.size, 1e-3)))
