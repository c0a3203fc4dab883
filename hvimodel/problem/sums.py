"""An operator as a finite sum, some of whose terms are sampled."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.linear import LinearMap, transposed_products
from hvimodel.problem.operator import Operator
from hvimodel.problem.sampling import Sampler
from hvimodel.problem.term import Term


@dataclass(frozen=True, eq=False)
class Columns:
    """Part of a linear map. Component k is `z[index[k]]` times a column, which is row k of `transposed`."""

    index: Ints
    transposed: LinearMap
    sampler: Sampler

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        moved = (y - w)[self.index]
        picks, factors = self.sampler.draw(uniforms, moved)
        return self.transposed.T @ (moved * np.bincount(picks, factors, len(moved)))


@dataclass(frozen=True, eq=False)
class SampledRows:
    """A term whose components are its rows; with no sampler, every step reads them all."""

    term: Term
    sampler: Sampler | None = None

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        term = self.term
        change = term.outputs(term.inputs(y)) - term.outputs(term.inputs(w))
        if self.sampler is not None:
            picks, factors = self.sampler.draw(uniforms)
            change *= np.bincount(picks, factors, term.height)
        return transposed_products(term.maps, change)


@dataclass(frozen=True, eq=False)
class FiniteSum:
    """`operator`, with its linear part split into `exact` and `columns`. Its tapes are one component, always read."""

    operator: Operator
    exact: LinearMap
    columns: tuple[Columns, ...]
    rows: tuple[SampledRows, ...]

    @staticmethod
    def unsampled(operator: Operator) -> "FiniteSum":
        return FiniteSum(operator, operator.linear, (), tuple(map(SampledRows, operator.terms)))

    @property
    def samplers(self) -> list[Sampler]:
        samplers = [term.sampler for term in self.columns] + [term.sampler for term in self.rows]
        return [sampler for sampler in samplers if sampler is not None]

    @property
    def uniforms(self) -> int:
        """How many uniform numbers one step uses."""
        return max((sampler.first + sampler.batch for sampler in self.samplers), default=0)

    @property
    def touched(self) -> float:
        """The numbers that one step reads, on average, counted as `Operator.stored` counts them."""
        total: float = self.operator.size + self.exact.stored + sum(tape.stored for tape in self.operator.tapes)
        for columns in self.columns:
            total += columns.transposed.stored * columns.sampler.batch / len(columns.index)
        for rows in self.rows:
            share = rows.sampler.batch / len(rows.sampler.mass) if rows.sampler else 1.0
            total += rows.term.stored * share
        return total

    def __call__(self, z: Floats) -> Floats:
        return self.operator(z)

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        """An unbiased estimate of F(y) - F(w). It says what the kernels do, but reads all the data to do it."""
        total = self.exact @ (y - w)
        for columns in self.columns:
            total += columns.difference(y, w, uniforms)
        for rows in self.rows:
            total += rows.difference(y, w, uniforms)
        for tape in self.operator.tapes:
            total += tape(y) - tape(w)
        return total
