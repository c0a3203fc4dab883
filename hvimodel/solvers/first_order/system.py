"""A problem as first-order methods see it: an operator and a prox, with the way back to the problem's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.expr.functions import CODES
from hvimodel.problem.cones import Cones
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.prox import Barriers, Prox, Simplices
from hvimodel.problem.tape import Op, Tape
from hvimodel.solvers.first_order.products import Evaluator

TALL = 10  # rows per unknown


class Point(NamedTuple):
    z: Floats
    value: Floats  # the operator's


@dataclass(frozen=True, eq=False)
class System:
    operator: Operator
    prox: Prox
    is_multiplier: Mask

    @property
    def size(self) -> int:
        return self.operator.size

    @cached_property
    def stored(self) -> int:
        return self.operator.stored

    @cached_property
    def evaluate(self) -> Evaluator:
        return Evaluator(self.operator)

    def centred(self, vectors: Floats) -> Floats:
        """With the mean taken off on each simplex, where a constant has no effect."""
        simplices = self.prox.simplices
        if not len(simplices):
            return vectors
        centred = vectors.copy()
        means = (simplices.sums(vectors[simplices.index]).T / simplices.counts).T
        centred[simplices.index] -= simplices.spread(means)
        return centred

    def project(self, z: Floats, steps: Floats) -> Floats:
        return self.prox(z, 1e-20 * steps)  # so short a step only keeps barriers in their domains


class Reduction:
    """Simplices replace their multipliers, the hull correction is applied, and barriers move into the prox."""

    def __init__(
        self,
        problem: Problem,
        start: Floats,
        *,
        entropic: bool = False,
        with_barriers: bool = True,
        by_rows: bool = False,
    ) -> None:
        """`by_rows` keeps many rows' weights out of simplices and barriers, so that each is its own row's."""
        self.problem = problem
        operator = replace(
            problem.operator, tapes=tuple(_without_poles(tape, start) for tape in problem.operator.tapes)
        )
        taken = np.zeros(problem.size, dtype=bool)
        taken[problem.cones.index] = True
        if entropic:
            for row in problem.simplices:
                taken[row.members] = True
        is_weight = np.zeros(problem.size, dtype=bool)
        for term in operator.sums if by_rows and not entropic else ():
            if term.weights and len(term.weights.columns_read) >= TALL * term.scores[0].rank_bound:
                is_weight[term.weights.columns_read] = True
        barriers = Barriers()
        if with_barriers:
            operator, barriers = _split_barriers(operator, taken | is_weight)
        taken = is_weight
        taken[barriers.index] = True
        self._rows = [row for row in problem.simplices if row.total > 0 and not taken[row.members].any()]
        self._rows = [row for row in self._rows if len(row.members)]

        is_kept = np.ones(problem.size, dtype=bool)
        is_kept[[row.multiplier for row in self._rows]] = False
        self.kept, place = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        self._hull: tuple[Ints, Floats] | None = None
        if problem.hull is not None and (stays := is_kept[problem.hull.multipliers]).any():
            self._hull = problem.hull.multipliers[stays], problem.hull.G[stays]
            operator = _corrected(operator, *self._hull)

        self.members = np.concatenate([np.zeros(0, dtype=np.int64), *(row.members for row in self._rows)])
        simplices = Simplices(
            place[self.members],
            np.cumsum([0, *(len(row.members) for row in self._rows)]),
            np.array([row.total for row in self._rows], dtype=float),
        )
        cones = Cones(place[problem.cones.index], problem.cones.starts)
        barriers = replace(barriers, index=place[barriers.index])
        prox = Prox(
            problem.lower[is_kept], problem.upper[is_kept], simplices, cones, barriers, entropic and bool(self._rows)
        )
        self.system = System(self.reduced(operator), prox, problem.is_multiplier[is_kept])

    def reduced(self, operator: Operator) -> Operator:
        """An operator on the problem's coordinates, in the system's."""
        if self._rows:
            operator = operator.substituted(selector(self.kept, self.problem.size).T)
        return operator.tidied()

    def inward(self, start: Floats, inset: float = 1e-6) -> Floats:
        z = np.array(start, dtype=float)
        if self._hull:
            z[self._hull[0]] += self._hull[1] @ start
        prox = self.system.prox
        z = replace(prox, barriers=Barriers())(z[self.kept], np.ones(len(self.kept)))
        if prox.entropic:  # multiplicative steps are slow to leave a face
            simplices = prox.simplices
            z[simplices.index] += inset * (simplices.spread(simplices.totals / simplices.counts) - z[simplices.index])
        return z

    def outward(self, z: Floats) -> Floats:
        point = np.zeros(self.problem.size)
        point[self.kept] = z
        if self._hull:
            point[self._hull[0]] -= self._hull[1] @ point
        if self._rows:
            simplices = self.system.prox.simplices
            costs = (point * self.problem.operator(point))[self.members]
            point[[row.multiplier for row in self._rows]] = -simplices.sums(costs) / simplices.totals
        return point

    def outward_error(self, z: Floats, error: Floats, value_error: Floats) -> Floats:
        """`value_error` is the error of the operator's value, which the simplices' multipliers inherit."""
        outward = np.zeros(self.problem.size)
        outward[self.kept] = error
        if self._hull:
            outward[self._hull[0]] += np.abs(self._hull[1]) @ outward
        if self._rows:
            simplices = self.system.prox.simplices
            means = simplices.sums((z * value_error)[simplices.index]) / simplices.totals
            outward[[row.multiplier for row in self._rows]] = means
        return np.where(np.isnan(outward), np.inf, outward)


def _corrected(operator: Operator, multipliers: Ints, G: Floats) -> Operator:
    minus_e_matrix = operator.linear.rows(multipliers).to_sparse()
    term = Block(minus_e_matrix.T.tocsr(), G, diagonal(np.ones(operator.size)))
    linear = operator.linear + LinearMap(sp.csr_array((operator.size, operator.size)), (term, term.T))
    return replace(operator, offset=operator.offset + G.T @ operator.offset[multipliers], linear=linear)


def _without_poles(tape: Tape, start: Floats) -> Tape:
    """Put a zero denominator outside the domain: there 0 / 0 reads as 0, and could pass for a solution."""
    divides = (tape.ops == Op.VALUE) & (tape.functions == CODES["power"]) & (tape.parameters < 0)
    shift = tape.shift.copy()
    shift[::2][divides & (shift[::2] == 0) & (tape.run(start)[1][::2] > 0)] = -np.finfo(float).smallest_subnormal
    return replace(tape, shift=shift)


def _split_barriers(operator: Operator, taken: Mask) -> tuple[Operator, Barriers]:
    """Take out the entropy and log terms that read a single coordinate: one for each coordinate not `taken`."""
    taken, ridges, parts = taken.copy(), [], []
    for ridge in operator.ridges:
        matrix = ridge.matrix.sparse
        if ridge.function not in ("entr", "log") or ridge.matrix.blocks:
            ridges.append(ridge)
            continue
        rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (ridge.weight < 0))
        rows = rows[(matrix.data[matrix.indptr[rows]] != 0) & ~taken[matrix.indices[matrix.indptr[rows]]]]
        index, first = np.unique(matrix.indices[matrix.indptr[rows]].astype(np.int64), return_index=True)
        rows = rows[first]
        taken[index] = True
        is_entropy = np.full(len(rows), ridge.function == "entr")
        parts.append((index, is_entropy, -ridge.weight[rows], matrix.data[matrix.indptr[rows]], ridge.shift[rows]))
        rest = np.setdiff1d(np.arange(matrix.shape[0]), rows)
        if len(rest):
            parameter = np.broadcast_to(ridge.parameter, matrix.shape[0])[rest]
            fields = {"shift": ridge.shift[rest], "weight": ridge.weight[rest], "parameter": parameter}
            ridges.append(replace(ridge, matrix=ridge.matrix.rows(rest), **fields))
    barriers = Barriers(*map(np.concatenate, zip(*parts, strict=True))) if parts else Barriers()
    return replace(operator, ridges=tuple(ridges)), barriers
