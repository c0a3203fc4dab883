"""Reading each large matrix as seldom as possible."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.kernels import load
from hvimodel.problem.linear import Block, LinearMap, is_same_matrix
from hvimodel.problem.operator import Operator

_LEAST_FUSED = 1 << 23  # entries; smaller matrices stay in the cache, and do not repay loading a kernel


class Evaluator:
    """Calls an operator. A large dense matrix that appears with its transpose, as in a game, is read once for both."""

    def __init__(self, operator: Operator) -> None:
        self._pairs: list[tuple[Block, Block]] = []
        rest = list(operator.linear.blocks)
        for block in operator.linear.blocks:
            core = block.core
            if (
                not isinstance(core, np.ndarray)
                or core.size < _LEAST_FUSED
                or core.strides[1] != 8
                or core.dtype != np.float64
            ):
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
            forward, backward = load("dense").both_products(block.core, block.right @ z, twin.right @ z)
            total += block.left @ forward + twin.left @ backward
        return total
