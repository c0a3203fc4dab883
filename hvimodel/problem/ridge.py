"""Sums of a smooth function over the rows of a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.expr.functions import SMOOTH
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.term import Term, of_rows


@dataclass(frozen=True, eq=False)
class Ridge(Term):
    """The gradient of `sum(weight * f(matrix @ z + shift))`. Each row is one component of the finite sum."""

    function: str  # a key of `SMOOTH`
    matrix: LinearMap
    shift: Floats
    weight: Floats
    parameter: Floats

    @property
    def maps(self) -> tuple[LinearMap, ...]:
        return (self.matrix,)

    @property
    def shifts(self) -> Sequence[Floats]:
        return (self.shift,)

    def argument(self, z: Floats) -> Floats:
        return self.inputs(z)[0]

    def slopes(self, argument: Floats) -> Floats:
        return self.weight * SMOOTH[self.function].derivative(argument, self.parameter)

    def curvatures(self, argument: Floats) -> Floats:
        return self.weight * SMOOTH[self.function].second_derivative(argument, self.parameter)

    def value(self, z: Floats) -> float:
        return float(np.dot(self.weight, SMOOTH[self.function].value(self.argument(z), self.parameter)))

    def outputs(self, inputs: Floats) -> Floats:
        return self.slopes(inputs)

    def output_sizes(self, inputs: Floats, input_sizes: Floats) -> Floats:
        return np.abs(self.curvatures(inputs)) * input_sizes

    def jacobian(self, z: Floats, for_steps: bool = False) -> Jacobian:
        curvatures = self._curvatures(
            self.shift if self.function == "square" else self.argument(z), self.weight, for_steps
        )
        return Jacobian(LinearMap.zero(len(z), len(z)), ((self.matrix, curvatures),))

    def rebuilt(self, maps: Sequence[LinearMap], shifts: Sequence[Floats], rows: Ints | slice = slice(None)) -> "Ridge":
        return Ridge(self.function, maps[0], shifts[0], self.weight[rows], of_rows(self.parameter, rows))

    def __mul__(self, factor: float | Floats) -> "Ridge":
        return replace(self, weight=self.weight * factor)
