"""Where a level starts when nothing better is known."""

import numpy as np

from hvimodel.analysis.implied import always_tight
from hvimodel.arrays import Floats, Sparse
from hvimodel.compiler.level import CompiledLevel
from hvimodel.model.declaration import Declaration
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.region import Region, Rows, Sense
from hvimodel.problem.tape import Tape
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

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


def start_for(level: CompiledLevel, known: Floats) -> Floats:
    """Extends a point to the level's stand-ins, and moves it inside the domains of the level's functions."""
    region = level.region
    point = np.clip(np.concatenate([known, np.zeros(region.size - len(known))]), region.lower, region.upper)
    if level.operator.is_affine and not region.curved:
        return point
    room = np.minimum(np.maximum(1.0, 0.1 * np.abs(point)), np.nan_to_num(region.upper - region.lower) / 4)
    point = np.where(point <= region.lower, point + room, np.where(point >= region.upper, point - room, point))
    if any(tape.is_singular_at(point) for tape in level.operator.tapes):  # such as a root of a sum of squares at zero
        gaps = np.minimum(point - region.lower, region.upper - point)
        point = point + np.minimum(room, gaps / 2) * np.cos(np.arange(len(point)))
    if level.unguarded is None:
        return point
    point = _stepped_inside(level.unguarded, region, point, room)
    return point if np.all(level.unguarded(point) > 0) else _cut_inside(level.unguarded, region, point)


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
