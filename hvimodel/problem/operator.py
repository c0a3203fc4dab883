"""The operator of one level."""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.csr import applied, transposed
from hvimodel.problem.jacobian import Jacobian, gram
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.row_sum import RowSum
from hvimodel.problem.squares import squares_times
from hvimodel.problem.tape import Tape
from hvimodel.problem.term import Term

__all__ = ["Jacobian", "Operator", "gram"]


@dataclass(frozen=True, eq=False)
class Operator:
    """F(z) = offset + linear @ z + the ridges, tapes and sums. Outside a function's domain it gives NaN."""

    offset: Floats
    linear: LinearMap
    ridges: tuple[Ridge, ...] = ()
    tapes: tuple[Tape, ...] = ()
    sums: tuple[RowSum, ...] = ()

    @staticmethod
    def zero(size: int) -> "Operator":
        return Operator(np.zeros(size), LinearMap.zero(size, size))

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def terms(self) -> tuple[Term, ...]:
        """All its sums over rows."""
        return (*self.ridges, *self.sums)

    @property
    def is_explicit(self) -> bool:
        """Whether the entries of all its matrices are at hand."""
        return self.linear.is_explicit and all(matrix.is_explicit for term in self.terms for matrix in term.maps)

    @property
    def is_affine(self) -> bool:
        return not (self.tapes or self.sums) and all(ridge.function == "square" for ridge in self.ridges)

    @property
    def stored(self) -> int:
        """The numbers that one evaluation reads."""
        return self.size + self.linear.stored + sum(t.stored for t in self.terms) + sum(t.stored for t in self.tapes)

    def __call__(self, z: Floats) -> Floats:
        total = self.offset + self.linear @ z
        for term in self.terms:
            total += term(z)
        for tape in self.tapes:
            total += tape(z)
        return total

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(
            self.offset + other.offset,
            self.linear + other.linear,
            self.ridges + other.ridges,
            self.tapes + other.tapes,
            self.sums + other.sums,
        )

    def __mul__(self, factor: float) -> "Operator":
        return Operator(
            self.offset * factor,
            self.linear * factor,
            tuple(ridge * factor for ridge in self.ridges),
            tuple(replace(tape, outputs=tape.outputs * factor) for tape in self.tapes),
            tuple(term * factor for term in self.sums),
        )

    def jacobian(self, z: Floats) -> Jacobian:
        linear = self.linear
        for tape in self.tapes:
            linear = linear + tape.jacobian(z)
        return sum((term.jacobian(z) for term in self.terms), Jacobian(linear))

    def term_sizes(self, z: Floats) -> Floats:
        """How large the terms are that add up to each entry of F(z): what rounding errors are relative to."""
        total = self.offset**2 + self.linear.squares_times(z * z)
        for term in self.terms:
            total += term.squared_sizes(z, with_inputs=True)
        for tape in self.tapes:
            total += tape.term_sizes(z) ** 2
        return np.sqrt(total)

    def addend_sizes(self, z: Floats) -> Floats:
        """The part of `term_sizes` that is rounded after any nonlinear function, and so in every direction."""
        total = self.offset**2
        for term in self.terms:
            total += term.squared_sizes(z, with_inputs=False)
        for tape in self.tapes:
            total += squares_times(tape.outputs, squares_times(tape.links[::2], tape.run(z)[0] ** 2))
        return np.sqrt(total)

    def tidied(self) -> "Operator":
        """The same operator, which reads each large matrix as seldom as it can."""
        ridges, sums = (
            tuple(term.rebuilt([matrix.tidied() for matrix in term.maps], term.shifts) for term in terms if term.height)
            for terms in (self.ridges, self.sums)
        )
        return replace(self, linear=self.linear.tidied(), ridges=ridges, sums=sums)  # type: ignore[arg-type]

    def substituted(self, basis: Sparse, origin: Floats | None = None, linear: LinearMap | None = None) -> "Operator":
        """u -> basis.T @ F(origin + basis @ u). It scales, fixes or appends unknowns, and keeps monotonicity.

        `linear` is the result's linear part, if that is at hand.
        """
        basis, back = basis.tocsr(), transposed(basis)
        origin = np.zeros(self.size) if origin is None else origin
        offset = self.offset + self.linear @ origin if origin.any() else self.offset
        return Operator(
            applied(back, offset),
            linear or self.linear.after(basis).then(back),
            tuple(ridge.substituted(basis, origin) for ridge in self.ridges),
            tuple(tape.substituted(basis, origin) for tape in self.tapes),
            tuple(term.substituted(basis, origin) for term in self.sums),
        )
