"""What a region's equalities determine, by one sparse factorization."""

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.linalg.singular import SingularSystem
from hvimodel.problem.csr import csr, zeros
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap, selector
from hvimodel.problem.memory import remembered
from hvimodel.problem.region import Region, Sense
from hvimodel.tolerances import NULL_STRENGTH


class Freedom:
    """A random direction that keeps the equalities. What it does not move, none does."""

    def __init__(self, region: Region) -> None:
        self._units, self._direction = _free_move(region.rows.matrix, region.rows.sense == Sense.ZERO, region.is_free)

    @property
    def is_determined(self) -> Mask:
        return np.abs(self._direction) <= NULL_STRENGTH * self._units

    def moves(self, matrix: LinearMap) -> Mask:
        """Which rows of `matrix @ unknowns` are not determined."""
        return np.abs(matrix @ self._direction) > NULL_STRENGTH * np.sqrt(matrix.squares_times(self._units**2))


@remembered
def _free_move(matrix: LinearMap, is_equality: Mask, is_free: Mask) -> tuple[Floats, Floats]:
    """Units, and the direction."""
    size, units = len(is_free), 1.0 * is_free
    direction = units * np.random.default_rng(0).standard_normal(size)
    if not (is_equality.any() and is_free.any() and matrix.is_explicit):
        return units, direction
    is_multiplier = np.arange(size + len(is_equality)) >= size
    system_of = np.flatnonzero(np.concatenate([is_free, is_equality]))
    system = SingularSystem(Jacobian(skew(matrix)), system_of, is_multiplier)
    if system.resolve():
        count, start = np.sum(is_free), np.zeros(len(system_of))
        units[is_free] = system.units[:count]
        start[:count] = (units * direction)[is_free]
        direction[is_free] = system.null_part(start, exactly=True)[:count]
    return units, direction


def skew(matrix: LinearMap) -> LinearMap:
    """[[0, matrix.T], [-matrix, 0]]."""
    height, width = matrix.shape
    starts = np.concatenate([np.zeros(width, dtype=matrix.sparse.indptr.dtype), matrix.sparse.indptr])
    below = LinearMap(csr(matrix.sparse.data, matrix.sparse.indices, starts, (height + width, height + width)))
    total = below.T + below * -1.0
    if matrix.blocks:
        blocks = LinearMap(zeros(*matrix.shape), matrix.blocks).widened(height + width)
        blocks = blocks.then(selector(np.arange(width, width + height), height + width).T)
        total = total + blocks.T + blocks * -1.0
    return total
