"""The augmented Lagrangian iteration, for dual variables that far outnumber the other coordinates.

Each is one row's own: a constraint's multiplier, or an adversary's weight on a loss. Its best reply is known in closed
form, which leaves a sum over rows in the other coordinates, and a sampled step costs no pass over the duals.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.problem.envelope import Envelope
from hvimodel.problem.linear import LinearMap, products, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.row_sum import RowSum
from hvimodel.solvers.first_order.driver import Driver
from hvimodel.solvers.first_order.metric import Metric, reciprocal
from hvimodel.solvers.first_order.structure import Structure, noise
from hvimodel.solvers.first_order.system import TALL, Point, System
from hvimodel.solvers.first_order.work import Iteration, Work

_FEWEST = 200  # dual variables
_INNER_GAIN = 1e-2
_ROUNDING = 1e-15


def row_duals(system: System, structure: Structure) -> Mask | None:
    """The dual variables that each belong to one row, if there are enough of them."""
    prox, operator, linear = system.prox, system.operator, structure.jacobian
    if system.size < _FEWEST:
        return None
    is_apart = np.ones(system.size, dtype=bool)
    is_apart[prox.beyond_intervals] = False
    readers = [matrix for term in operator.sums for matrix in term.scores]
    readers += [LinearMap(tape.inputs) for tape in operator.tapes if not operator.sums]
    readers += [ridge.matrix for ridge in operator.ridges if not _is_diagonal(ridge, operator)]
    for matrix in readers:
        is_apart[matrix.columns_read] = False
    weights = [term.weights for term in operator.sums if term.weights]
    is_apart &= sum((np.bincount(matrix.sparse.indices, minlength=system.size) for matrix in weights), 0) <= 1
    for matrix in weights:
        is_whole = matrix.has_single_entries and matrix.sparse.nnz == matrix.shape[0]
        is_apart[matrix.columns_read] &= is_whole and is_apart[matrix.columns_read].all()

    is_row = is_apart & (structure.is_dual if system.is_multiplier[structure.is_dual].all() else _larger(structure))
    is_bounded = is_row & (np.isfinite(prox.lower) | np.isfinite(prox.upper))
    if is_row.sum() < max(_FEWEST, TALL * (~is_row).sum()):  # then only equalities are worth it
        is_row &= ~is_bounded & system.is_multiplier
    if is_row.sum() < max(_FEWEST, 3 * (~is_row).sum()):
        return None
    probe = noise(system.size) * is_row
    forward, backward = linear @ probe, linear.T @ probe
    misfit = np.where(is_row, forward - linear.sparse.diagonal() * probe, forward + backward)
    return is_row if np.all(np.abs(misfit) <= 1e-9 * np.abs(forward).max()) else None


def _larger(structure: Structure) -> Mask:
    return structure.is_dual == (2 * structure.is_dual.sum() > len(structure.is_dual))


def _is_diagonal(ridge: Ridge, operator: Operator) -> bool:
    """Any penalty on an adversary's weights counts, as its second-order model."""
    return ridge.matrix.has_single_entries and (ridge.function == "square" or bool(operator.sums))


class AugmentedLagrangian:
    name = "augmented-lagrangian"
    keeps_momentum = True
    needs_norms = False

    def __init__(
        self, system: System, is_row: Mask, work: Work, iteration_for: Callable[[System, Structure], Iteration]
    ) -> None:
        self.system, self.work, self._iteration_for = system, work, iteration_for
        self._is_row, self._kept, self._duals = is_row, np.flatnonzero(~is_row), np.flatnonzero(is_row)
        self._basis, self._prox = selector(self._kept, system.size).T.tocsr(), system.prox.restricted(~is_row)
        self._is_bounded = np.isfinite(system.prox.lower) | np.isfinite(system.prox.upper)
        self._tapes = [tape for tape in system.operator.tapes if is_row[tape.inputs.indices].any()]
        self._is_modelled = np.zeros(system.size, dtype=bool)
        for ridge in system.operator.ridges:
            self._is_modelled[ridge.matrix.columns_read] |= ridge.function != "square"
        self._is_modelled &= is_row
        self._is_linearized, self._penalty = bool(self._tapes) or self._is_modelled.any(), 0.0

    def _split(self, z: Floats) -> None:
        """Into the duals' own curvature, their rows, and the rest. A tape on them, such as a ball, is linearized."""
        operator, is_left = self.system.operator, self._is_row.copy()
        linear = sum((tape.jacobian(z) for tape in self._tapes), operator.linear)
        squares = (ridge.jacobian(z) @ np.ones(len(z)) for ridge in operator.ridges if _is_diagonal(ridge, operator))
        self._curvature, coupling = sum(squares, linear.sparse.diagonal()), linear.after(self._basis) * -1.0
        # Groups of duals: those that weigh the rows of one sum, and then the others. F falls as their rows rise.
        self._groups: list[tuple[Ints, LinearMap, RowSum | None]] = []
        sums = []
        for term in operator.sums:
            if term.weights and is_left[index := term.weights.sparse.indices.astype(np.int64)].all():
                self._groups.append((index, coupling.rows(index), term))
                is_left[index] = False
            else:
                sums.append(term)
        if is_left.any():
            self._groups.append((np.flatnonzero(is_left), coupling.rows(np.flatnonzero(is_left)), None))
        tapes = tuple(tape for tape in operator.tapes if tape not in self._tapes)
        rest = replace(operator, linear=linear, tapes=tapes, sums=tuple(sums)).substituted(self._basis).tidied()
        self._rest = replace(rest, ridges=tuple(ridge for ridge in rest.ridges if ridge.stored))

    def restart(self, at: Point, metric: Metric) -> None:
        self._at = at
        if self._penalty:
            return
        # The duals' last move: how far F was from zero, the move's push on the others, and its energy where bounded.
        self._shortfall, self._push, self._energy = np.inf, at.value[self._kept], 0.0
        self._left, self._penalty = self._push, 1.0
        self._split(at.z)
        self._gains = self._first_gains(at, metric)

    def _first_gains(self, at: Point, metric: Metric) -> Floats:
        """How far each dual moves for each unit of its F, so that the rows add a multiple of the others' curvature."""
        prox, z, own = self.system.prox, at.z[self._kept], metric.own[self._kept]
        squares, gains = np.zeros((2, self.system.size))
        typical = float(np.median(own[own > 0])) if own.any() else 1.0
        steps = 1 / np.where(own > 0, own, typical)
        for index, rows, term in self._groups:
            squares[index] = rows.squares_times(steps)
            if term:
                losses = term.loss_derivatives(term.inputs(at.z)[:-1]).squares_times(self._basis @ steps)
                squares[index] += np.mean(losses) * term.weights.sparse.data**2  # type: ignore[union-attr]
        self._row_weights = gains = reciprocal(squares) * len(z) / len(self._duals)
        if not own.any():
            extent = np.sqrt(z @ z + gains @ at.value**2) or np.sqrt(len(z))
            gains = gains * (np.linalg.norm(at.value[self._kept]) / extent or 1.0)
        # Sampling makes a condition number as large as the number of rows nearly free, but not a thin band of them.
        widths = prox.upper - prox.lower
        gains = gains * np.where(self._is_bounded, 10.0, max(100.0, len(self._duals) / len(z)))
        values = at.value[self._duals]
        return np.where(np.isfinite(widths), widths / (np.abs(values).mean() or 1.0), gains)

    def advance(self, effort: float) -> list[Point]:
        (point, value), prox, kept = self._at, self._prox, self._kept
        if self._is_linearized:
            self._split(point)
        # The inner problem is posed in the move from here, so that its rounding errors shrink with its solution.
        origin = point[kept]
        origin[prox.beyond_intervals] = 0.0
        start = point[kept] - origin
        gains = 1 / np.maximum(self._curvature, 1 / (self._penalty * self._gains))
        terms = [self._envelope(*group, gains, start) for group in self._groups]
        operator = self._rest.substituted(selector(np.arange(len(kept)), len(kept)), origin)
        offset = operator.offset + value[kept] - operator(start)
        for term in (term for term in terms if term.scores):
            offset -= RowSum(term.function, term.scores, term.score_shifts, None, term.weight, term.parameter)(start)
        ridges = [Ridge("square", t.weights, t.offset, t.gain / 2, t.parameter) for t in terms if _is_quadratic(t)]
        sums = [term for term in terms if not _is_quadratic(term)]
        operator = replace(operator, offset=offset, ridges=(*operator.ridges, *ridges), sums=(*operator.sums, *sums))
        moved = replace(prox, lower=prox.lower - origin, upper=prox.upper - origin)
        inner = System(operator, moved, self.system.is_multiplier[kept])

        structure = Structure.of(inner, start)
        iteration = self._iteration_for(inner, structure)
        driver = Driver(inner, structure, Point(start, inner.evaluate(start)), iteration, self.work, is_inner=True)

        def length(vector: Floats) -> float:
            return float(np.sqrt(driver.metric.steps @ vector**2))

        def progress() -> float:
            return float(np.sqrt(length(self._push) ** 2 + self._energy))

        first = length(driver.termination.residual(driver.best))
        is_exact = not self._is_linearized and np.all(self._curvature[self._duals] * gains[self._duals] > 1 - 1e-9)
        gain = _INNER_GAIN * (1e-5 if is_exact else np.clip(progress() / first, 1e-4, 1.0)) if first else 1.0
        # The rounding of a loss or on a simplex does not shrink with the move, and the penalty multiplies it.
        is_late = first and self.work.residual < 1e-6
        floor = _ROUNDING * length(operator.term_sizes(start)) / first if is_late else 0.0
        driver.run(max(gain, floor))

        z, moves, self._push = point.copy(), np.zeros(len(point)), np.zeros(len(kept))
        for (index, _, _), term in zip(self._groups, terms, strict=True):
            inputs = term.inputs(driver.best.z)
            moves[index] = np.clip(term.replies(inputs), term.low, term.high)
            self._push += term.row_derivatives(inputs).T @ moves[index]
        z[kept] = origin + driver.best.z
        z = np.clip(z + moves, self.system.prox.lower, self.system.prox.upper)
        self._at = Point(z, self.system.evaluate(z))
        self.work.add(3 * self.system.stored, overhead=1e-2)
        before, self._shortfall = self._shortfall, float(np.sqrt(self._row_weights @ (moves * reciprocal(gains)) ** 2))
        self._energy = float((moves**2 * reciprocal(gains))[self._is_bounded].sum())
        # The penalty is to blame for slow progress only if the inner solves' errors are not.
        left = driver.termination.residual(driver.best)
        is_to_blame = progress() > 3 * (length(left) + length(self._left))
        if floor > 0.1 or driver.residual > max(gain, floor):  # the inner problem was too badly conditioned
            self._penalty /= 10 if floor > 0.1 else 100
        elif is_to_blame and self._shortfall > max(0.1 * before, 1e-14 * float(np.linalg.norm(z[kept]))):
            self._penalty = min(10 * self._penalty, 1e10)
        self._left = left
        return [self._at]

    def _envelope(self, index: Ints, rows: LinearMap, term: RowSum | None, gains: Floats, start: Floats) -> Envelope:
        (point, value), prox, zeros = self._at, self.system.prox, np.zeros(len(index))
        offset = -value[index] - rows @ start if start.any() else -value[index]
        reach = np.where(self._is_modelled[index], 0.9, 1.0)  # a penalty may be infinitely steep on a bound
        bounds = gains[index], reach * (prox.lower - point)[index], reach * (prox.upper - point)[index]
        if term is None or term.weights is None:
            return Envelope("square", (), (), rows, zeros, np.zeros(1), offset, zeros, *bounds)
        inputs, coupling = term.inputs(point), term.weights.sparse.data
        scores = tuple(matrix.after(self._basis) for matrix in term.scores)
        shifts = tuple(inputs[:-1] - products(scores, start) if start.any() else inputs[:-1])
        offset -= coupling * term.losses(inputs[:-1])
        return Envelope(term.function, scores, shifts, rows, inputs[-1], term.parameter, offset, coupling, *bounds)


def _is_quadratic(term: Envelope) -> bool:
    return not term.scores and bool(np.isinf(term.low).all() and np.isinf(term.high).all())
