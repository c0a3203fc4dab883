"""An operator on a region, posed as a problem over simple sets by giving each constraint a multiplier."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.problem.cones import Cones
from hvimodel.problem.csr import transposed
from hvimodel.problem.inequality import NOISE_SAMPLES, Problem, SimplexRow
from hvimodel.problem.linear import LinearMap, placer, selector
from hvimodel.problem.memory import remembered
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import SETTLED, Region, Sense
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import EPSILON

_CANCELLED = 8 * EPSILON


@dataclass(frozen=True, eq=False)
class Posed:
    """The problem's coordinates are the region's free unknowns, a multiplier per row, then one per curved row."""

    problem: Problem
    region: Region
    free: Ints
    own: Operator  # the given operator, on the free unknowns

    @property
    def sources(self) -> Ints:
        """One per multiplier."""
        return np.concatenate([self.region.rows.source, *(c.source[c.in_force] for c in self.region.curved)])

    @property
    def constraints(self) -> LinearMap:
        return self.region.rows.matrix.columns(self.free)

    def unknowns(self, point: Floats) -> Floats:
        z = self.region.lower.copy()
        z[self.free] = point[: len(self.free)]
        return z

    def point(self, unknowns: Floats) -> Floats:
        """With zero multipliers."""
        multipliers = np.zeros(self.problem.size - len(self.free))
        return self.problem.project(np.concatenate([unknowns[self.free], multipliers]))


def pose(operator: Operator, region: Region, is_steep: Mask | None = None, error: Floats | None = None) -> Posed:
    """Each row of `error` is a sample of the error of the point that the fixed values and settled rows came from."""
    free, rows = np.flatnonzero(region.is_free), region.rows
    origin = np.where(region.is_free, 0.0, region.lower)
    count, first_curved = len(free), len(free) + len(rows)
    size = first_curved + sum(int(curved.in_force.sum()) for curved in region.curved)
    basis, primal, own_linear, coupling, linear = _matrices(operator.linear, rows.matrix, free, size)
    own = operator.substituted(basis, origin, own_linear)
    total = own.substituted(primal, None, linear)
    total.offset[count:first_curved] = rows.bound - rows.matrix @ origin
    for curved in region.curved:
        kept = np.flatnonzero(curved.in_force)
        index = np.concatenate([np.flatnonzero(free < curved.width), first_curved + np.arange(len(kept))])
        inner = np.concatenate([free[free < curved.width], curved.width + kept])
        embedding = selector(inner, curved.operator.size).T @ selector(index, size)
        total += curved.operator.substituted(embedding, np.append(origin[: curved.width], 0.0 * curved.in_force))
        first_curved += len(kept)

    noise = np.zeros((NOISE_SAMPLES, size))
    if origin.any():  # what the fixed unknowns cancel must not come back as a tiny force or violation
        squares = [operator.linear.squares_times(origin**2)[free], rows.matrix.squares_times(origin**2)]
        terms = np.sqrt(np.concatenate(squares))
        offset = total.offset[: len(terms)]
        offset[np.abs(offset) <= _CANCELLED * terms] = 0.0
        noise[:, : len(terms)] = EPSILON * terms * shakes(NOISE_SAMPLES, len(terms))
    if error is not None and error.any():  # the settled rows move together, as they were drawn through one point
        moves = error.T
        of_fixed = moves * ~region.is_free[:, None]
        noise[:, :count] += (operator.linear @ of_fixed)[free].T
        moved = (rows.source == SETTLED)[:, None] * (rows.matrix @ moves) - rows.matrix @ of_fixed
        noise[:, count : count + len(rows)] += moved.T

    lower = np.concatenate([region.lower[free], np.where(rows.sense == Sense.NONNEGATIVE, 0.0, -np.inf)])
    lower = np.concatenate([lower, np.zeros(size - len(lower))])
    upper = np.concatenate([region.upper[free], np.full(size - count, np.inf)])
    in_cone = np.flatnonzero(rows.sense >= Sense.CONE_HEAD)
    cones = Cones(count + in_cone, np.append(np.flatnonzero(rows.sense[in_cone] == Sense.CONE_HEAD), len(in_cone)))
    simplices = _simplices(coupling, total.offset, lower, upper, count + np.flatnonzero(rows.sense == Sense.ZERO))
    steep = np.flatnonzero(is_steep[free]) if is_steep is not None else np.zeros(0, dtype=np.int64)
    problem = Problem(total, lower, upper, np.arange(size) >= count, cones, simplices, steep=steep, noise=noise)
    return Posed(problem, region, free, own)


@remembered
def _matrices(
    linear: LinearMap, rows: LinearMap, free: Ints, size: int
) -> tuple[Sparse, Sparse, LinearMap, LinearMap, LinearMap]:
    """The free unknowns in the region and in the problem; the linear part on them, the rows in place, and the whole."""
    count = len(free)
    basis, primal = placer(free, linear.shape[0]), selector(np.arange(count), size)
    own = linear.after(basis).then(transposed(basis))
    coupling = rows.after(basis).widened(size).then(placer(count + np.arange(rows.shape[0]), size))
    return basis, primal, own, coupling, own.after(primal).then(transposed(primal)) + (coupling.T + coupling * -1.0)


def _simplices(
    rows: LinearMap, totals: Floats, lower: Floats, upper: Floats, equalities: Ints
) -> tuple[SimplexRow, ...]:
    if not len(equalities := equalities[totals[equalities] > 0]):
        return ()
    matrix = rows.sparse
    widths = np.diff(matrix.indptr)
    is_plain = (matrix.data == 1) & ((lower == 0) & np.isinf(upper))[matrix.indices]
    fits = np.bincount(np.repeat(np.arange(len(widths)), widths), is_plain, len(widths)) == widths
    for block in rows.blocks:
        fits &= np.diff(block.left.indptr) == 0
    found, is_taken = [], np.zeros(len(lower), dtype=bool)
    for row in equalities[(fits & (widths > 1))[equalities]]:
        members = np.sort(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]).astype(np.int64)
        if not is_taken[members].any():
            is_taken[members] = True
            found.append(SimplexRow(int(row), members, float(totals[row])))
    return tuple(found)
