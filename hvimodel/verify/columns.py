"""The point under judgement, which grows a column for each helper variable and multiplier."""

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.expr.nodes import Dual, Variable

# A point counts as right within this many units. It is twice what `optimal` promises.
TOLERANCE = 2e-6
SHARP = 1e-10  # and one this near to solving a level solves it, but for rounding


class ScaledPoint:
    """Values, and the unit in which each one's error is measured. Every matrix here acts on moves in those units."""

    def __init__(self, point: Floats, duals: dict[str, Floats], units: Floats) -> None:
        self.values = np.zeros(0)
        self.units = np.zeros(0)
        self.add(point, units)
        self.duals = {name: self.add(dual, 5 * np.abs(dual).max(initial=1.0)) for name, dual in duals.items()}
        self.given = len(self)  # later columns are the verifier's own

    def __len__(self) -> int:
        return len(self.values)

    def add(self, values: Floats, units: Floats | float) -> Variable:
        node = Variable(values.shape, (), "", len(self))
        self.values = np.append(self.values, values)
        self.units = np.append(self.units, np.broadcast_to(units, values.size))
        return node

    def entries(self, node: Variable | Dual) -> Ints:
        offset = self.duals[node.name].offset if isinstance(node, Dual) else node.offset
        return np.arange(offset, offset + node.size)
