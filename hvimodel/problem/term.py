"""What all sums over the rows of data have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.expr.functions import SMOOTH
from hvimodel.problem.cores import Partitioned
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap, products, transposed_products, trimmed_together


class Term(ABC):
    """The operator `sum(maps[j].T @ outputs[j])`, where row i's outputs depend on row i's inputs alone.

    Input j is `maps[j] @ z + shifts[j]`. Inputs and outputs are arrays with one line for each map.
    """

    function: str
    weight: Floats
    parameter: Floats

    @property
    @abstractmethod
    def maps(self) -> tuple[LinearMap, ...]:
        """The linear maps that it reads, all of one height."""

    @property
    @abstractmethod
    def shifts(self) -> Sequence[Floats]:
        """One for each map."""

    @abstractmethod
    def outputs(self, inputs: Floats) -> Floats:
        """What each row writes back."""

    @abstractmethod
    def output_sizes(self, inputs: Floats, input_sizes: Floats) -> Floats:
        """How far the outputs move, at most, when the inputs move by these amounts."""

    @abstractmethod
    def jacobian(self, z: Floats, for_steps: bool = False) -> Jacobian:
        """Its grams hold the data by reference. `for_steps` gives straight pieces the curvature that steps meet."""

    @abstractmethod
    def rebuilt(self, maps: Sequence[LinearMap], shifts: Sequence[Floats], rows: Ints | slice = slice(None)) -> Self:
        """The same kind of term on other inputs, which stand for these `rows` of the present ones."""

    @abstractmethod
    def __mul__(self, factor: float | Floats) -> Self:
        """By a positive number, or by one for each row."""

    @property
    def is_gradient(self) -> bool:
        return True

    @property
    def grams(self) -> int:
        """How many its Jacobian has."""
        return 1

    @property
    def height(self) -> int:
        return self.maps[0].shape[0]

    @property
    def stored(self) -> int:
        """The numbers that one evaluation reads."""
        return 2 * sum(matrix.stored for matrix in self.maps)

    def inputs(self, z: Floats) -> Floats:
        def compute() -> Floats:
            found = products(self.maps, z)
            for line, shift in zip(found, self.shifts, strict=True):
                line += shift
            return found

        return self._remembered("inputs", z, compute)

    def outputs_at(self, z: Floats) -> Floats:
        return self._remembered("outputs", z, lambda: self.outputs(self.inputs(z)))

    def __call__(self, z: Floats) -> Floats:
        return self._remembered("value", z, lambda: transposed_products(self.maps, self.outputs_at(z)))

    def substituted(self, basis: Sparse, origin: Floats) -> Self:
        shifts = list(self.inputs(origin)) if origin.any() else self.shifts
        return self.rebuilt([matrix.after(basis) for matrix in self.maps], shifts)

    def rows(self, index: Ints) -> Self:
        """The sum over these rows, with a copy of their data."""
        maps = trimmed_together([matrix.rows(index) for matrix in self.maps])
        return self.rebuilt(maps, [shift[index] for shift in self.shifts], index)

    def order(self, index: Ints) -> None:
        """Have the data of these `rows` come back with the next evaluation, where it lies on a cluster."""
        for block in (block for matrix in self.maps[:1] for block in matrix.rows(index).blocks):
            if isinstance(block.core, Partitioned):
                block.core.order(block.used_core()[0])

    def squared_sizes(self, z: Floats, with_inputs: bool) -> Floats:
        """Of the numbers that add up to each entry of its value, and perhaps of their inputs' effect on them."""
        return self._remembered(f"sizes {with_inputs}", z, lambda: self._squared_sizes(z, with_inputs))

    def _squared_sizes(self, z: Floats, with_inputs: bool) -> Floats:
        inputs, sizes = self.inputs(z), np.abs(self.outputs_at(z))
        if with_inputs:
            squares = [m.squares_times(z * z) + shift**2 for m, shift in zip(self.maps, self.shifts, strict=True)]
            sizes += self.output_sizes(inputs, np.sqrt(squares))
        return sum((m.T.squares_times(size**2) for m, size in zip(self.maps, sizes, strict=True)), np.zeros(len(z)))

    def _curvatures(self, argument: Floats, weight: Floats, for_steps: bool) -> Floats:
        """For a function of one number. On a straight piece, a step may meet the slope of the derivative's secant."""
        function = SMOOTH[self.function]
        curvatures = weight * function.second_derivative(argument, self.parameter)
        if not for_steps:
            return curvatures
        if not np.all(function.is_strictly_curved(self.parameter)):
            secants = weight * function.derivative(argument, self.parameter) / argument
            curvatures = np.where(function.is_straight(argument, self.parameter), secants, curvatures)
        return np.fmin(np.abs(curvatures), 1e150, out=np.zeros(len(curvatures)), where=curvatures == curvatures)

    def _remembered(self, name: str, z: Floats, compute: Callable[[], Floats]) -> Floats:
        """Values, sizes and Jacobians are asked for at one point in turn, and each would read all the data again."""
        if not self._has_blocks:
            return compute()
        last = self._last.get(name)
        if last is None or not np.array_equal(last[0], z):
            last = self._last[name] = z.copy(), compute()
            last[1].flags.writeable = False
        return last[1]

    @cached_property
    def _has_blocks(self) -> bool:
        return any(matrix.blocks for matrix in self.maps)

    @cached_property
    def _last(self) -> dict[str, tuple[Floats, Floats]]:
        return {}


def of_rows(values: Floats, rows: Ints | slice) -> Floats:
    """Of an array with an entry for each row, or a single one for all."""
    return values if len(values) == 1 else values[rows]
