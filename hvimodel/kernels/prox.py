"""The compiled `problem.prox`."""

import math

from hvimodel.kernels.jit import as_matrix, as_prox, floats, inner, integers
from hvimodel.kernels.layout import LEAST_LOG
from hvimodel.kernels.matrices import copy, row_dot


@inner
def _project_simplex(members: int, count: int, total: float, target: int, steps: int, out: int) -> None:
    """On entry `out` holds a point of the simplex, whose support is the first guess."""
    index, v, t, z = integers(members), floats(target), floats(steps), floats(out)
    above, weight = 0.0, 0.0
    for k in range(count):
        inside = z[index[k]] > 0
        above += v[index[k]] if inside else 0.0
        weight += t[index[k]] if inside else 0.0
    threshold = (above - total) / weight if weight > 0 else -math.inf
    while True:
        above, weight, kept = 0.0, 0.0, 0.0
        for k in range(count):
            i = index[k]
            left = v[i] - threshold * t[i]
            inside = left > 0
            above += v[i] if inside else 0.0
            weight += t[i] if inside else 0.0
            z[i] = left if inside else 0.0
            kept += z[i]
        higher = (above - total) / weight
        if not higher > threshold:
            break
        threshold = higher
    if kept == 0:  # the total was lost in rounding
        best = index[0]
        for k in range(count):
            if v[index[k]] / t[index[k]] > v[best] / t[best]:
                best = index[k]
        z[best], kept = 1.0, 1.0
    factor = total / kept
    for k in range(count):
        z[index[k]] *= factor


@inner
def _normalize_logs(members: int, count: int, total: float, target: int, out: int, image: int) -> None:
    index, v, z = integers(members), floats(target), floats(out)
    largest, kept = -math.inf, 0.0
    for k in range(count):
        largest = max(largest, v[index[k]])
    for k in range(count):
        z[index[k]] = math.exp(max(v[index[k]] - largest, 2 * LEAST_LOG))
        kept += z[index[k]]
    factor = total / kept
    shift = math.log(factor)
    for k in range(count):
        floats(image)[index[k]] = max(v[index[k]] - largest + shift, LEAST_LOG)
        z[index[k]] = max(z[index[k]] * factor, math.exp(LEAST_LOG))


@inner
def _project_cone(members: int, count: int, target: int, out: int) -> None:
    index, v = integers(members), floats(target)
    head, tail = v[index[0]], 0.0
    for k in range(1, count):
        tail += v[index[k]] * v[index[k]]
    tail = math.sqrt(tail)
    factor = 1.0
    if tail > head:
        head = max(0.0, (head + tail) / 2)
        factor = head / tail if tail > 0 else 0.0
    for k in range(1, count):
        floats(out)[index[k]] = factor * v[index[k]]
    floats(out)[index[0]] = head


@inner
def _barrier_prox(is_entropy: int, start: float, pull: float) -> float:
    if not is_entropy:
        larger_root = (abs(start) + math.sqrt(start * start + 4 * pull)) / 2
        return larger_root if start > 0 else pull / larger_root
    # Newton's method falls to the root of u + exp(u) = level.
    level = start / pull - 1 - math.log(pull)
    u = level if level < 1 else math.log(level)
    while True:
        grown = math.exp(u)
        step = (u + grown - level) / (1 + grown)
        if not step > 1e-9:
            return pull * grown * (1 - step)
        u -= step


@inner
def from_mirror(address: int, target: int, steps: int, free: int, out: int, image: int) -> None:
    """Set `out`, which must hold a point of the set, and its `image`. `free` is room for a vector."""
    prox = as_prox(address)
    v, z, lower, upper = floats(target), floats(free), floats(prox.lower), floats(prox.upper)
    for i in range(prox.size):
        z[i] = lower[i] if v[i] < lower[i] else (upper[i] if v[i] > upper[i] else v[i])
    for k in range(prox.barrier_count):
        i, slope, shift = integers(prox.barrier_index)[k], floats(prox.slope)[k], floats(prox.shift)[k]
        pull = floats(prox.weight)[k] * floats(steps)[i] * slope * slope
        inside = (_barrier_prox(integers(prox.is_entropy)[k], slope * v[i] + shift, pull) - shift) / slope
        z[i] = min(max(inside, lower[i]), upper[i])
    starts = integers(prox.cone_starts)
    for k in range(prox.cone_count):
        _project_cone(prox.cone_index + 8 * starts[k], starts[k + 1] - starts[k], target, free)
    if prox.entropic:
        copy(free, image, prox.size)
    starts = integers(prox.simplex_starts)
    for k in range(prox.simplex_count):
        members, count, total = prox.simplex_index + 8 * starts[k], starts[k + 1] - starts[k], floats(prox.totals)[k]
        if prox.entropic:
            _normalize_logs(members, count, total, target, free, image)
        else:
            for j in range(count):
                z[integers(members)[j]] = floats(out)[integers(members)[j]]
            _project_simplex(members, count, total, target, steps, free)
    copy(free, out, prox.size)
    if not prox.entropic:
        copy(free, image, prox.size)
    if prox.inverse:
        index, count = integers(prox.dense_index), as_matrix(prox.inverse).rows
        for k in range(count):
            floats(prox.dense_room)[k] = v[index[k]]
        for k in range(count):
            floats(out)[index[k]] = floats(prox.centre)[k] + row_dot(prox.inverse, k, prox.dense_room)
