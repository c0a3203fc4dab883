"""Where a level starts when nothing better is known."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hvimodel.analysis.implied import always_tight
from hvimodel.arrays import Floats, Mask, Sparse
from hvimodel.compiler.level import CompiledLevel
from hvimodel.expr.functions import CODES, SMOOTH
from hvimodel.model.declaration import Declaration
from hvimodel.problem.linear import LinearMap, diagonal, widened
from hvimodel.problem.region import Region, Rows, Sense
from hvimodel.problem.tape import Op, Tape
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_ROUNDS = 12
_FAR = 30.0  # an argument at which an exponential is thirteen digits from 1
_STRIDE = 4.0  # how far a step off a bound may move an argument
_MOST_CUTS = 12
_SECONDS_TO_SEARCH = 5.0


def default_start(declaration: Declaration) -> Floats:
    """The declared starts; else the middle of a simplex or ball, or the point of the bounds nearest zero."""
    parts = [np.zeros(0)]
    for unknown in declaration.unknowns:
        start = np.zeros(unknown.node.shape)
        for domain in unknown.sets if unknown.node.size else ():
            if domain.kind == "simplex":
                start += (
                    np.reshape(domain.size, (*start.shape[:-1], 1)[: start.ndim]) * np.size(domain.size) / start.size
                )
            elif domain.center is not None:
                start += domain.center
        parts.append(np.ravel(start if unknown.start is None else unknown.start))
    return np.concatenate(parts)


def start_for(level: CompiledLevel, known: Floats, is_guess: bool = False) -> Floats:
    """Extends a point to the level's epigraph variables, and moves it inside the domains of the level's functions."""
    region = level.region
    point = np.clip(np.concatenate([known, np.zeros(region.size - len(known))]), region.lower, region.upper)
    if level.operator.is_affine and not region.curved:
        return point
    arguments = _Arguments.of(level)
    if is_guess or not np.isfinite(level.operator(point)).all():
        implied, may_move = region.implied_bounds(), region.is_free
        for _ in range(_ROUNDS):  # what a move takes out of its bounds is held there in the next
            moved = arguments.least_near(np.clip(point, *implied), may_move)
            if np.array_equal(point := np.clip(moved, *implied), moved):
                break
            may_move = may_move & (point == moved)
        point = np.clip(point, region.lower, region.upper)
    unit = 1 / np.maximum(LinearMap(arguments.matrix).T.row_norms() / _STRIDE, 1.0)
    room = np.minimum(np.maximum(unit, 1e-9 * np.abs(point)), np.nan_to_num(region.upper - region.lower) / 4)
    point = np.where(point <= region.lower, point + room, np.where(point >= region.upper, point - room, point))
    is_singular = any(
        SMOOTH[ridge.function].is_power and np.any((ridge.parameter < 2) & (ridge.argument(point) == 0))
        for ridge in level.operator.ridges
    )
    if is_singular or any(
        tape.is_singular_at(point) for tape in level.operator.tapes
    ):  # such as a root of a sum of squares at zero
        gaps = np.minimum(point - region.lower, region.upper - point)
        point = point + np.minimum(room, gaps / 2) * np.cos(np.arange(len(point)))
    if level.unguarded is None:
        return point
    point = _stepped_inside(level.unguarded, region, point, room)
    return point if np.all(level.unguarded(point) > 0) else _cut_inside(level.unguarded, region, point)


class _Arguments(NamedTuple):
    """The affine arguments of a level's functions, but for roots and logarithms, whose zero is no place to start."""

    matrix: Sparse
    shift: Floats

    @staticmethod
    def of(level: CompiledLevel) -> "_Arguments":
        region = level.region
        parts = [(sp.csr_array((0, region.size)), np.zeros(0), np.zeros(0, dtype=np.int64), np.zeros(0))]
        for ridge in (ridge for ridge in level.operator.ridges if not ridge.matrix.blocks):
            codes = np.full(len(ridge.shift), CODES[ridge.function])
            parts.append((ridge.matrix.sparse, ridge.shift, codes, np.broadcast_to(ridge.parameter, len(codes))))
        for tape in (*level.operator.tapes, *(tape for group in region.curved for tape in group.operator.tapes)):
            index = np.flatnonzero((tape.ops >= Op.VALUE) & (np.diff(tape.links.indptr)[::2] == 0))
            rows = widened(tape.inputs[2 * index][:, : region.size], region.size)
            parts.append((rows, tape.shift[2 * index], tape.functions[index], tape.parameters[index]))
        matrices, *others = zip(*parts, strict=True)
        shift, codes, parameters = map(np.concatenate, others)
        is_kept = np.zeros(len(codes), dtype=bool)
        for name, function in SMOOTH.items():
            own = parameters[codes == CODES[name]]
            is_kept[codes == CODES[name]] = ~np.logical_or(function.needs_nonnegative(own), function.has_pole(own))
        return _Arguments(sp.vstack(matrices, format="csr")[np.flatnonzero(is_kept)], shift[is_kept])

    def least_near(self, point: Floats, may_move: Mask) -> Floats:
        """Where they are least, if they are far out here: `exp(1000 - x)` has no value at zero."""
        from scipy.sparse.linalg import lsqr

        matrix, values = self.matrix @ diagonal(1.0 * may_move), self.matrix @ point + self.shift
        norms = LinearMap(matrix).row_norms()
        index = np.flatnonzero(norms > 0)
        if not np.any(np.abs(values[index]) > _FAR):
            return point
        rows = diagonal(1 / norms[index]) @ matrix[index]
        units = 1 / np.maximum(LinearMap(rows).T.row_norms(), 1e-12)
        move = lsqr(rows @ diagonal(units), (values / norms)[index], atol=1e-14, btol=1e-14, iter_lim=200)[0]
        return point - units * move


def _stepped_inside(arguments: Tape, region: Region, point: Floats, room: Floats) -> Floats:
    """Polyak steps toward ever smaller margins, which is quick where the domain is roomy."""
    margin = 1.0
    for attempt in range(1, 100):
        values = arguments(point)
        if np.all(values > 1e-3 * margin):
            break
        shortfall = np.nan_to_num(np.maximum(margin - values, 0.0))
        direction = (_gradients(arguments, point).T @ shortfall) * region.is_free
        if direction.any():
            point = point + direction * (shortfall @ shortfall) / (direction @ direction)
        point = np.clip(point, region.lower + 1e-3 * margin * room, region.upper - 1e-3 * margin * room)
        margin /= 1.0 if attempt % 4 else 2.0
    return point


def _cut_inside(arguments: Tape, region: Region, point: Floats) -> Floats:
    """Goes to the middle of the region cut by the arguments' tangents, which is exact for affine ones."""
    monitor = Monitor(Settings(time_limit=_SECONDS_TO_SEARCH))
    for _ in range(_MOST_CUTS):
        values = arguments(point)
        if np.all(values > 0) or monitor.stop_reason:
            break
        known = np.flatnonzero(np.isfinite(values))
        tangents = LinearMap(_gradients(arguments, point)[known])
        region = region.with_rows(Rows.of(tangents * -1.0, values[known] - tangents @ point, Sense.NONNEGATIVE))
        point = always_tight(region, point, None, monitor)[2]
    return point


def _gradients(arguments: Tape, point: Floats) -> Sparse:
    rows = arguments.jacobian(point).to_sparse()
    rows.data = np.nan_to_num(rows.data, posinf=0.0, neginf=0.0)
    return rows
