"""Whether one move within the tolerance solves every level at once.

The other checks each excuse an error by a move of their own. Where one variable magnifies another, those moves can
contradict each other, and a point far from any solution passes them all. Here the linearized optimality conditions of
all the levels share one move. They are linear but for complementarity, which is settled by branching.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.verify.columns import TOLERANCE
from hvimodel.verify.expansion import diagonal
from hvimodel.verify.multipliers import ROUNDING, ZOOM
from hvimodel.verify.programs import minimize
from hvimodel.verify.verdict import CannotCheck

_SLOP = ZOOM * ROUNDING
_MOST_BRANCHES = 60


@dataclass(frozen=True)
class Conditions:
    """One level's `value + jacobian @ move + pushes @ prices == 0`, relative to its terms, and its own constraints."""

    value: Floats
    jacobian: Sparse
    pushes: Sparse
    rows: Ints  # the region's row for each price; -1 for one of either sign
    prices: Floats  # as the level's own check found them
    declared: Ints  # the region's rows for this level's constraints
    normals: Sparse
    slack: Floats  # negative where broken
    equal: Mask


def is_near_a_solution(levels: list[Conditions], given: int) -> bool:
    """Only the first `given` columns are held within the tolerance."""
    system = _System(levels, given)
    if system.least_squares_suffice():
        return True
    none = np.zeros(len(system.pairs), bool)
    if system.solve(system.guess, ~system.guess, guided=False) is not None:
        return True
    pending = [(none, none)]
    for _ in range(_MOST_BRANCHES):
        if not pending:
            return False
        tight, unpriced = pending.pop()
        clashes = system.solve(tight, unpriced, guided=True)
        if clashes is None:
            clashes = system.solve(tight, unpriced, guided=False)
        if clashes is None:
            continue
        if clashes.max(initial=0) <= 2 * _SLOP:
            return True
        worst = np.arange(len(none)) == clashes.argmax()
        pending += [(tight, unpriced | worst), (tight | worst, unpriced)]
    raise CannotCheck("too many constraints are nearly tight to tell which of them are")


class _System:
    """Everything is multiplied by ZOOM."""

    def __init__(self, levels: list[Conditions], given: int) -> None:
        width = max(level.jacobian.shape[1] for level in levels)
        self.value = ZOOM * np.concatenate([level.value for level in levels])
        self.jacobian = sp.vstack([_widened(level.jacobian, width) for level in levels], format="csr")
        pushes = sp.csr_array(sp.block_diag([level.pushes for level in levels]))
        largest = np.zeros(pushes.shape[1])
        np.maximum.at(largest, pushes.indices, np.abs(pushes.data))
        self.pushes = pushes @ diagonal(1 / np.where(largest > 0, largest, 1.0))
        self.prices = ZOOM * largest * np.concatenate([level.prices for level in levels])
        self.normals = sp.vstack([_widened(level.normals, width) for level in levels], format="csr")
        self.slack = ZOOM * np.concatenate([level.slack for level in levels])
        self.equal = np.concatenate([level.equal for level in levels])
        rows, declared = (np.concatenate([getattr(level, name) for level in levels]) for name in ("rows", "declared"))
        self.signed = rows >= 0
        self.pairs = np.flatnonzero(np.isin(rows, declared))  # prices, each paired with a slack
        self.partners = np.searchsorted(declared, rows[self.pairs])
        self.guess = self.prices[self.pairs] > 0
        self.bound = np.where(np.arange(width) < given, ZOOM * TOLERANCE, np.inf)

    def least_squares_suffice(self) -> bool:
        """Whether a least-squares correction of the guess is a solution, which spares a dense linear program."""
        held, used = self.equal.copy(), ~self.signed | (self.prices > 0)
        held[self.partners[self.guess]] = True
        matrix = sp.block_array([[self.jacobian, self.pushes[:, used]], [self.normals[held], None]], format="csr")
        target = np.append(-self.value - self.pushes @ self.prices, self.slack[held])
        correction = lsqr(matrix, target, atol=1e-15, btol=1e-8, conlim=1e15, iter_lim=500)[0]
        move, prices = correction[: len(self.bound)], self.prices.copy()
        prices[used] += correction[len(self.bound) :]
        prices[self.signed] = np.maximum(prices[self.signed], 0.0)
        slack = self.slack - self.normals @ move
        errors = np.concatenate([np.abs(self.value + self.jacobian @ move + self.pushes @ prices), -slack, slack[held]])
        return bool(errors.max(initial=0) <= _SLOP and np.all(np.abs(move) <= self.bound))

    def solve(self, tight: Mask, unpriced: Mask, guided: bool) -> Floats | None:
        """For each pair, the smaller of price and slack at some solution; None if none was found."""
        upper = np.full(len(self.signed) + 1, np.inf)  # the spare price keeps the variable from being empty
        upper[self.pairs[unpriced]] = 0.0
        prices = cp.Variable(len(upper), bounds=[np.append(np.where(self.signed, 0.0, -np.inf), 0.0), upper])
        move = cp.Variable(len(self.bound), bounds=[-self.bound, self.bound])
        error = cp.Variable(bounds=[_SLOP / 2, np.inf])
        held = self.equal.copy()
        held[self.partners[tight]] = True
        imbalance = self.value + self.jacobian @ move + _widened(self.pushes, len(upper)) @ prices
        constraints = [imbalance <= error, -imbalance <= error]
        for sign, chosen in ((1, np.ones(len(held), bool)), (-1, held)):
            if chosen.any():
                constraints.append(sign * (self.normals[chosen] @ move - self.slack[chosen]) <= error)
        weights = np.zeros(len(upper))
        weights[self.pairs[~self.guess]] = 1.0
        guide = weights @ prices - self.normals[self.partners[self.guess]].sum(axis=0) @ move
        minimize(error / _SLOP + guide if guided else error / _SLOP, constraints, ["HIGHS"])
        if float(np.asarray(error.value)) > _SLOP:
            return None
        slack = self.slack - self.normals @ move.value
        return np.minimum(np.asarray(prices.value)[self.pairs], slack[self.partners])


def _widened(matrix: Sparse, width: int) -> Sparse:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize((matrix.shape[0], width))
    return matrix
