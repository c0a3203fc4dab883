"""Reading each large matrix as seldom as possible."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.problem.linear import Block, LinearMap, is_same_matrix
from hvimodel.problem.operator import Operator

_LARGEST_COPY = 1 << 21  # entries
_LEAST_FUSED = 1 << 23  # entries; smaller matrices stay in the cache, and do not repay loading a kernel


def tidied_operator(operator: Operator) -> Operator:
    ridges = tuple(replace(ridge, matrix=tidied(ridge.matrix)) for ridge in operator.ridges if len(ridge.shift))
    return replace(operator, linear=tidied(operator.linear), ridges=ridges)


def tidied(matrix: LinearMap) -> LinearMap:
    """The same map, with blocks that repeat a product joined, and small parts of large cores copied out."""
    blocks = list(matrix.joined().blocks)
    for k, block in enumerate(blocks):
        rows, columns = block.used_core()
        if len(rows) * len(columns) <= min(_LARGEST_COPY, block.core.shape[0] * block.core.shape[1] // 2):
            blocks[k] = block.trimmed()
    return LinearMap(matrix.sparse, tuple(block for block in blocks if block.stored))


class Evaluator:
    """Calls an operator. A large dense matrix that appears with its transpose, as in a game, is read once for both."""

    def __init__(self, operator: Operator) -> None:
        self._pairs: list[tuple[Block, Block]] = []
        rest = list(operator.linear.blocks)
        for block in operator.linear.blocks:
            core = block.core
            if sp.issparse(core) or core.size < _LEAST_FUSED or core.strides[1] != 8 or core.dtype != np.float64:
                continue
            twins = [other for other in rest if other is not block and is_same_matrix(other.core.T, core)]
            if twins and block in rest:
                self._pairs.append((block, twins[0]))
                rest.remove(block)
                rest.remove(twins[0])
        self._rest = replace(operator, linear=LinearMap(operator.linear.sparse, tuple(rest)))

    def __call__(self, z: Floats) -> Floats:
        total = self._rest(z)
        for block, twin in self._pairs:
            from hvimodel.kernels.dense import both_products

            forward, backward = both_products(block.core, block.right @ z, twin.right @ z)
            total += block.left @ forward + twin.left @ backward
        return total
