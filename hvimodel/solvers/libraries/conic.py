"""Smooth convex terms as exponential, power and second-order cones, each value bounded by a new column."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.expr.functions import FUNCTIONS, SMOOTH
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap, selector, widened
from hvimodel.problem.operator import Operator
from hvimodel.problem.tape import Op, Tape


@dataclass(frozen=True, eq=False)
class Affine:
    """`matrix @ columns + constant`. Later columns than the matrix has do not appear in it."""

    matrix: Sparse
    constant: Floats

    def __add__(self, other: "Affine | float | Floats") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.constant + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(widened(self.matrix, width) + widened(other.matrix, width), self.constant + other.constant)

    def __mul__(self, factor: float | Floats) -> "Affine":
        data = self.matrix.data * (np.repeat(factor, np.diff(self.matrix.indptr)) if np.ndim(factor) else factor)
        return Affine(
            sp.csr_array((data, self.matrix.indices, self.matrix.indptr), self.matrix.shape), self.constant * factor
        )

    def __sub__(self, other: "Affine | float | Floats") -> "Affine":
        return self + other * -1.0

    def __getitem__(self, index: Ints) -> "Affine":
        return Affine(self.matrix[index], self.constant[index])

    def then(self, outer: Sparse) -> "Affine":
        return Affine(sp.csr_array(outer @ self.matrix), outer @ self.constant)

    def filled(self, value: float) -> "Affine":
        return Affine(sp.csr_array((len(self.constant), 0)), np.full(len(self.constant), value))


class Lifting:
    """The new columns, and the cones that tie them to the program's own."""

    def __init__(self, width: int) -> None:
        self.width = width
        # Each entry is a kind, its parameters, and the cones' first, second and third coordinates.
        self.cones: list[tuple[str, Floats | None, tuple[Affine, ...]]] = []

    def columns(self, like: Affine) -> Affine:
        count, self.width = len(like.constant), self.width + len(like.constant)
        return Affine(selector(np.arange(self.width - count, self.width), self.width), np.zeros(count))

    def require(self, kind: str, *coordinates: Affine, parameter: Floats | None = None) -> None:
        if len(coordinates[0].constant):
            self.cones.append((kind, parameter, coordinates))

    def square(self, a: Affine, p: Floats) -> Affine:
        t = self.columns(a)
        self.require("second-order", t + 1.0, t - 1.0, a * 2.0)
        return t

    def power(self, a: Affine, p: Floats) -> Affine:
        t, one = self.columns(a), a.filled(1.0)
        above, within, below = (np.flatnonzero(chosen) for chosen in (p > 1, (p > 0) & (p <= 1), p <= 0))
        self.require("power", t[above], one[above], a[above], parameter=1 / p[above])
        self.require("power", a[within], one[within], t[within], parameter=p[within])
        self.require("power", t[below], a[below], one[below], parameter=1 / (1 - p[below]))
        return t

    def pos_power(self, a: Affine, p: Floats) -> Affine:
        excess = self.columns(a)
        self.require("nonnegative", excess - a)
        return self.power(excess, p)

    def exp(self, a: Affine, p: Floats | None = None) -> Affine:
        t = self.columns(a)
        self.require("exponential", a, a.filled(1.0), t)
        return t

    def log(self, a: Affine, p: Floats) -> Affine:
        t = self.columns(a)
        self.require("exponential", t, a.filled(1.0), a)
        return t

    def relative_entropy(self, a: Affine, b: Affine) -> Affine:
        t = self.columns(a)
        self.require("exponential", t * -1.0, a, b)
        return t

    def log_add_exp(self, a: Affine, b: Affine) -> Affine:
        t = self.columns(a)
        self.require("nonnegative", a.filled(1.0) - self.exp(a - t) - self.exp(b - t))
        return t

    def huber(self, a: Affine, p: Floats) -> Affine:
        inner, excess = self.columns(a), self.columns(a)
        self.require("nonnegative", excess - a + inner)
        self.require("nonnegative", excess + a - inner)
        return self.square(inner, p) + excess * (2 * p)

    def value(self, name: str, a: Affine, p: Floats, at_start: Floats) -> Affine:
        """Above a convex function, or below a concave one. A power is scaled so that its cone's entries are near 1."""
        if name != "square" and not SMOOTH[name].is_power:
            return _FORMS[name](self, a, p)
        p = np.full(len(at_start), 2.0) if name == "square" else p
        size = np.where(p < 1, np.abs(at_start), np.hypot(LinearMap(a.matrix).row_norms(), a.constant))
        size = np.where(size > 0, size, 1.0)
        return _FORMS[name](self, a * (1 / size), p) * size**p


# A function that is missing here is left to our own interior-point method.
_FORMS: dict[str, Callable[[Lifting, Affine, Floats], Affine]] = {
    "square": Lifting.square,
    "power": Lifting.power,
    "abs_power": Lifting.power,
    "pos_power": Lifting.pos_power,
    "exp": Lifting.exp,
    "log": Lifting.log,
    "entr": lambda lifting, a, p: lifting.relative_entropy(a, a.filled(1.0)) * -1.0,
    "logistic": lambda lifting, a, p: lifting.log_add_exp(a, a.filled(0.0)),
    "huber": Lifting.huber,
}


def affine_part(problem: Problem) -> Problem:
    operator = problem.operator
    squares = tuple(ridge for ridge in operator.ridges if ridge.function == "square")
    return replace(problem, operator=Operator(operator.offset, operator.linear, squares))


def fits(problem: Problem) -> bool:
    """Whether all the rest is ridges in the objective and constraints that nest functions without multiplying them."""
    if problem.operator.sums or any(ridge.function not in _FORMS for ridge in problem.operator.ridges):
        return False
    for tape in problem.operator.tapes:
        is_read = _in_constraints(tape, problem.is_multiplier)
        ops, functions = tape.ops[is_read], np.unique(tape.functions[is_read & (tape.ops == Op.VALUE)])
        if not len(ops) or np.isin(ops, (Op.PRODUCT, Op.DERIVATIVE)).any():
            return False
        if any(FUNCTIONS[code].name not in _FORMS for code in functions):
            return False
    return True


def lift(problem: Problem, start: Floats, lifting: Lifting) -> tuple[Affine, Affine]:
    """What the smooth terms add to the cost, and to the slack of each constraint."""
    primal, dual = np.flatnonzero(~problem.is_multiplier), np.flatnonzero(problem.is_multiplier)
    cost, slack = (Affine(sp.csr_array((count, 0)), np.zeros(count)) for count in (1, len(dual)))
    for ridge in problem.operator.ridges:
        if ridge.function != "square":
            argument = Affine(ridge.matrix.columns(primal).to_sparse(), ridge.shift)
            parameter = np.broadcast_to(ridge.parameter, len(ridge.shift))
            value = lifting.value(ridge.function, argument, parameter, ridge.argument(start))
            cost += value.then(sp.csr_array(ridge.weight[None, :]))
    for tape in problem.operator.tapes:
        slack += _steps(tape, _in_constraints(tape, problem.is_multiplier), primal, start, lifting).then(
            tape.outputs[dual]
        )
    return cost, slack


def _in_constraints(tape: Tape, is_multiplier: Mask) -> Mask:
    """The steps that the constraints' values read, at any depth. The others make gradients."""
    is_read = np.bincount(tape.outputs[np.flatnonzero(is_multiplier)].indices, minlength=len(tape.ops)) > 0
    readers = np.repeat(np.arange(2 * len(tape.ops)) // 2, np.diff(tape.links.indptr))
    for _ in tape.runs:
        is_read[tape.links.indices[is_read[readers]]] = True
    return is_read


def _steps(tape: Tape, is_read: Mask, primal: Ints, start: Floats, lifting: Lifting) -> Affine:
    inputs, at_start = Affine(tape.inputs[:, primal], tape.shift), tape.run(start)[1]
    steps = Affine(sp.csr_array((len(tape.ops), 0)), np.zeros(len(tape.ops)))
    for first, end in zip(tape.runs[:-1], tape.runs[1:], strict=True):
        if len(index := first + np.flatnonzero(is_read[first:end])):
            op, a = tape.ops[first], inputs[2 * index] + steps.then(tape.links[2 * index])
            if op == Op.VALUE:
                a = lifting.value(FUNCTIONS[tape.functions[first]].name, a, tape.parameters[index], at_start[2 * index])
            elif op != Op.COPY:
                b = inputs[2 * index + 1] + steps.then(tape.links[2 * index + 1])
                a = lifting.log_add_exp(a, b) if op == Op.LOG_ADD_EXP else lifting.relative_entropy(a, b)
            steps += a.then(selector(index, len(tape.ops)).T)
    return steps
