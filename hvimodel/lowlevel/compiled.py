"""A model's operators and prox map."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from hvimodel.arrays import Floats, Sparse
from hvimodel.errors import ModelError, OptionError
from hvimodel.expr.functions import SMOOTH
from hvimodel.lowlevel.checks import vector
from hvimodel.lowlevel.finite_sum import FiniteSum
from hvimodel.lowlevel.gaps import gap_over
from hvimodel.lowlevel.proxes import Projection
from hvimodel.model.builder import ModelBuilder
from hvimodel.problem.linear import selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import Region
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.term import Term
from hvimodel.result.assemble import starting_point
from hvimodel.selection.hierarchy import Climb, wanted_multipliers
from hvimodel.selection.preview import unsolved_stages
from hvimodel.selection.regularized import joint_problem
from hvimodel.selection.start import start_for
from hvimodel.solvers.first_order.system import Reduction
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings


class Compiled:
    """A model of one or two levels in the paper's form.

    A point holds the variables that are not fixed, in the order declared; then any stand-ins for nonsmooth terms; then
    a multiplier for each constraint that `prox` does not enforce.

    Parameters
    ----------
    model : Model
        Its upper level, if any, has no constraints and no `dual`.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: ModelBuilder) -> None:
        if not isinstance(model, ModelBuilder):
            raise OptionError(f"expected a Model, not {type(model).__name__}", hint="read a file with hvimodel.load")
        self._declaration = declaration = model.declaration()
        if len(declaration.levels) > 2 or wanted_multipliers(declaration):
            raise ModelError("the paper's form has one upper level, without `dual`")
        self._stages = stages = unsolved_stages(declaration)
        if any(len(stage.crossed_bounds) for stage in stages):
            raise ModelError("the model is infeasible: a lower bound exceeds its upper bound")
        before, after, size = stages[0].compiled.region, stages[-1].compiled.region, declaration.size
        is_narrowed = (before.lower[:size] < after.lower[:size]) | (before.upper[:size] > after.upper[:size])
        if len(stages) > 1 and (len(stages[1].compiled.statements.entries) or is_narrowed.any()):
            raise ModelError(
                "the paper's form cannot hold an upper level's constraints: they would bind the lower level too",
                hint="a function's domain counts as one, unless the variable's own bounds imply it",
            )
        problem, self._upper = joint_problem(stages)
        if not problem.size:
            raise ModelError("every variable is fixed, so there is no operator")
        self._reduction = Reduction(problem, stages[-1].outcome.point, with_barriers=False)
        self.prox = Projection(self._reduction.system.prox)
        self.start = self._reduction.inward(stages[-1].outcome.point)

    @cached_property
    def lower(self) -> FiniteSum:
        return _finite_sum(self._reduction.system.operator)

    @cached_property
    def upper(self) -> FiniteSum | None:
        return _finite_sum(self._reduction.reduced(self._upper)) if len(self._stages) > 1 else None

    def point(self, values: Mapping[str, ArrayLike]) -> Floats:
        """The point with these variables, projected by `prox`, and zero multipliers.

        Parameters
        ----------
        values : dict
            Arrays by variable name.
        """
        arrays = {name: vector(np.ravel(given), name).reshape(np.shape(given)) for name, given in values.items()}
        stage = self._stages[-1]
        unknowns = start_for(stage.compiled, starting_point(self._declaration, arrays, {}))
        return self._reduction.inward(stage.posed.point(unknowns))

    def values(self, z: ArrayLike) -> dict[str, Floats]:
        """The model's variables at a point.

        Parameters
        ----------
        z : array
            A point.
        """
        flat, nodes = self._unknowns(z), [unknown.node for unknown in self._declaration.unknowns]
        return {node.name: flat[node.offset : node.offset + node.size].reshape(node.shape) for node in nodes}

    def feasibility_gap(self, z: ArrayLike, radius: float = np.inf) -> float:
        """The largest F2(y) . (z - y), over the feasible y with no entry larger than `radius`.

        Parameters
        ----------
        z : array
            A point.
        radius : float, optional
            Needed where that set is unbounded.
        """
        return self._gap(0, self._stages[0].compiled.region, z, radius)

    def optimality_gap(self, z: ArrayLike, radius: float = np.inf) -> float:
        """The largest F1(y) . (z - y), over the lower level's solutions y with no entry larger than `radius`.

        Parameters
        ----------
        z : array
            A point.
        radius : float, optional
            Needed where that set is unbounded.
        """
        if len(self._stages) < 2:
            raise ModelError("a model with no upper level has no optimality gap")
        return self._gap(1, self._solutions, z, radius)

    @cached_property
    @np.errstate(all="ignore")
    def _solutions(self) -> Region:
        climb = Climb(self._declaration, 1, Monitor(Settings()), None, set())
        status, message, _ = climb.ruling()
        if status != "optimal" or not (ground := climb.stages[0].solutions(set())).is_complete:
            raise ModelError("the lower level's solution set was not established", hint=message)
        return ground.region

    def _gap(self, level: int, region: Region, z: ArrayLike, radius: float) -> float:
        if not (isinstance(radius, Real) and radius > 0):
            raise OptionError(f"radius must be a positive number, not {radius!r}")
        operator, size = self._stages[level].compiled.operator, self._declaration.size
        if operator.size > size:
            raise ModelError("the gap is not computed for a model with nonsmooth terms", hint="see lowlevel.gap")
        widened = operator.substituted(selector(np.arange(size), region.size))
        return gap_over(region, widened, self._unknowns(z)[:size], float(radius))

    @np.errstate(all="ignore")
    def _unknowns(self, z: ArrayLike) -> Floats:
        return self._stages[-1].posed.unknowns(self._reduction.outward(vector(z, "the point", len(self.start))))


def _finite_sum(operator: Operator) -> FiniteSum:
    """The components are the linear part's columns, the rows of each sum over data, and the other smooth terms."""
    columns = operator.linear.T.to_sparse().tocsr()
    parts: list[Callable[[Floats], Floats]] = [
        partial(_column, columns, int(j)) for j in np.flatnonzero(np.diff(columns.indptr))
    ]
    for ridge in operator.ridges:
        rows = ridge.matrix.to_sparse().tocsr()
        parts += [partial(_row, ridge, rows, i) for i in range(rows.shape[0])]
    parts += [partial(_one_row, term, i) for term in operator.sums for i in range(term.height)]
    total = replace(operator, offset=np.zeros(operator.size))
    return FiniteSum([*parts, *operator.tapes] or [np.zeros_like], offset=operator.offset, total=total)


def _dense_row(matrix: Sparse, i: int) -> Floats:
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return np.bincount(matrix.indices[span], matrix.data[span], matrix.shape[1]).astype(np.float64)


def _column(columns: Sparse, j: int, z: Floats) -> Floats:
    return z[j] * _dense_row(columns, j)


def _one_row(term: Term, i: int, z: Floats) -> Floats:
    return term.rows(np.array([i]))(z)


def _row(ridge: Ridge, rows: Sparse, i: int, z: Floats) -> Floats:
    row, parameter = _dense_row(rows, i), np.broadcast_to(ridge.parameter, len(ridge.shift))[i : i + 1]
    return ridge.weight[i] * SMOOTH[ridge.function].derivative(row @ z + ridge.shift[i : i + 1], parameter) * row
