"""A finite sum's value, and a sampled difference of its values: the compiled `problem.sums`.

Constant arguments are given NumPy types, or numba would compile their callee once more for each constant.
"""

import math

import numpy as np

from hvimodel.kernels.jit import as_columns, as_rows, as_sampler, as_sum, as_tape, floats, inner, integers, prefetch
from hvimodel.kernels.layout import CHUNK, SOFTMAX
from hvimodel.kernels.matrices import (
    add_linear,
    add_product,
    clear,
    close_rows,
    copy,
    fetch_rows,
    open_rows,
    read_rows,
    row_dot,
    write_rows,
)
from hvimodel.kernels.scalars import LOGISTIC, SQUARE, derivative, tape_step, value


@inner
def _draw_fixed(address: int, uniforms: int) -> None:
    sampler = as_sampler(address)
    picks, factors = integers(sampler.picks), floats(sampler.factors)
    for k in range(sampler.batch):
        position = floats(uniforms)[sampler.first + k] * sampler.count
        picks[k], factors[k] = int(position), sampler.count / sampler.batch
        if sampler.keep and position - picks[k] >= floats(sampler.keep)[picks[k]]:
            picks[k] = integers(sampler.other)[picks[k]]
    for k in range(sampler.batch if sampler.keep else 0):
        factors[k] = 1 / (sampler.batch * floats(sampler.mass)[picks[k]])


@inner
def _draw_by_difference(address: int, uniforms: int, index: int, moved: int) -> int:
    """Returns the number drawn, which is 0 if nothing has moved."""
    sampler = as_sampler(address)
    running, total = floats(sampler.running), 0.0
    for i in range(sampler.count):
        size = abs(floats(moved)[integers(index)[i]])
        total += floats(sampler.mass)[i] * (size if sampler.power == 1 else size * size)
        running[i] = total
    if not 0 < total < math.inf:
        return 0
    for k in range(sampler.batch):
        target, low, high = (1 - floats(uniforms)[sampler.first + k]) * total, 0, sampler.count - 1
        while low < high:
            middle = (low + high) // 2
            if running[middle] < target:
                low = middle + 1
            else:
                high = middle
        size = abs(floats(moved)[integers(index)[low]])
        mass = floats(sampler.mass)[low] * (size if sampler.power == 1 else size * size)
        integers(sampler.picks)[k] = low
        floats(sampler.factors)[k] = total / (sampler.batch * mass)
    return sampler.batch


@inner
def _add_columns(address: int, moved: int, uniforms: int, factor: float, out: int) -> None:
    columns = as_columns(address)
    sampler = as_sampler(columns.sampler)
    count = sampler.batch
    if sampler.power:
        count = _draw_by_difference(columns.sampler, uniforms, columns.index, moved)
    else:
        _draw_fixed(columns.sampler, uniforms)
    for k in range(count):
        floats(sampler.factors)[k] *= factor * floats(moved)[integers(columns.index)[integers(sampler.picks)[k]]]
    open_rows(columns.pieces, np.int64(0), np.int64(0))
    write_rows(columns.pieces, sampler.picks, count, sampler.factors, out)
    close_rows(columns.pieces, out)


@inner
def _add_outputs(address: int, picks: int, count: int, inputs: int, sign: float, outputs: int) -> None:
    """For a chunk of rows. Input j of its row k is entry `j * CHUNK + k`, and so is output j."""
    rows = as_rows(address)
    last = CHUNK * rows.scores
    for k in range(count):
        row, u, out = integers(picks)[k], floats(inputs + 8 * k), floats(outputs + 8 * k)
        gradient, has_weights = floats(outputs + 8 * CHUNK * rows.inputs), rows.inputs > rows.scores
        loss, total = 0.0, 1.0
        if rows.function == SOFTMAX:
            loss, total = -math.inf, 0.0
            for j in range(rows.scores):
                loss = max(loss, u[CHUNK * j])
            for j in range(rows.scores):
                gradient[j] = math.exp(u[CHUNK * j] - loss)
                total += gradient[j]
            loss += math.log(total) if has_weights else 0.0
        elif rows.function == LOGISTIC:  # one exponential serves both
            small = math.exp(-abs(u[0]))
            gradient[0], total = 1.0 if u[0] >= 0 else small, 1 + small
            loss = max(u[0], 0.0) + math.log1p(small) if has_weights else 0.0
        elif rows.scores:
            parameter = floats(rows.parameter)[row] if rows.parameter else 0.0
            gradient[0] = derivative(rows.function, u[0], parameter)
            loss = value(rows.function, u[0], parameter) if has_weights else 0.0
        if rows.gain:
            reply = floats(rows.gain)[row] * (u[last] + floats(rows.strength)[row] * loss)
            reply = min(max(reply, floats(rows.low)[row]), floats(rows.high)[row])
            weight = floats(rows.weight)[row] + floats(rows.strength)[row] * reply
            out[last] += sign * reply
        elif has_weights:
            weight = u[last]
            out[last] -= sign * loss
        else:
            weight = floats(rows.weight)[row]
        for j in range(rows.scores):
            out[CHUNK * j] += sign * weight / total * gradient[j]


@inner
def _add_rows(address: int, moved: int, anchor: int, uniforms: int, factor: float, out: int) -> None:
    """Add a term's change from `anchor` to `anchor + moved` or, without `moved`, its value at `anchor`."""
    rows = as_rows(address)
    sampled, maps, width = moved != 0 and rows.sampler != 0, integers(rows.maps), 8 * CHUNK
    is_linear = moved != 0 and rows.function == SQUARE and rows.inputs == rows.scores
    count, picks, here = rows.count, rows.room, rows.room + width
    there, outputs = here + width * rows.inputs, here + 2 * width * rows.inputs
    if sampled:
        _draw_fixed(rows.sampler, uniforms)
        count = as_sampler(rows.sampler).batch
    for j in range(rows.inputs):
        open_rows(maps[j], moved, 0 if is_linear else anchor)
    for first in range(0, count, CHUNK):
        size = min(CHUNK, count - first)
        if sampled:
            picks = as_sampler(rows.sampler).picks + 8 * first
            fetch_rows(maps[0], picks + 8 * size, min(CHUNK, count - first - size))
            for k in range(size):
                prefetch(rows.weight + 8 * integers(picks)[k])
        else:
            for k in range(size):
                integers(picks)[k], integers(outputs)[k] = first + k, min(first + CHUNK + k, count - 1)
            fetch_rows(maps[0], outputs, size)
        for j in range(rows.inputs):
            at_anchor, at_moved, shift = here + j * width, there + j * width, integers(rows.shifts)[j]
            if moved:
                read_rows(maps[j], picks, size, moved, np.bool_(False), at_moved)
            if not is_linear:
                read_rows(maps[j], picks, size, anchor, np.bool_(True), at_anchor)
                for k in range(size):
                    floats(at_anchor)[k] += floats(shift)[integers(picks)[k]] if shift else 0.0
                    floats(at_moved)[k] += floats(at_anchor)[k] if moved else 0.0
        clear(outputs, CHUNK * rows.inputs)
        if not is_linear:
            _add_outputs(address, picks, size, here, -factor if moved else factor, outputs)
        if moved:
            _add_outputs(address, picks, size, there, factor, outputs)
        for j in range(rows.inputs):
            for k in range(size if sampled else 0):
                floats(outputs + j * width)[k] *= floats(as_sampler(rows.sampler).factors)[first + k]
            write_rows(maps[j], picks, size, outputs + j * width, out)
    for j in range(rows.inputs):
        close_rows(maps[j], out)


@inner
def _add_tapes(tapes: int, z: int, factor: float, out: int) -> None:
    while tapes:
        tape = as_tape(tapes)
        for i in range(tape.count):
            a, b = _argument(tapes, 2 * i, z), _argument(tapes, 2 * i + 1, z)
            op, function = integers(tape.ops)[i], integers(tape.functions)[i]
            floats(tape.values)[i] = tape_step(op, function, floats(tape.parameters)[i], a, b)
        add_product(tape.outputs, tape.values, factor, out)
        tapes = tape.next


@inner
def _argument(address: int, row: int, z: int) -> float:
    tape = as_tape(address)
    return row_dot(tape.inputs, row, z) + floats(tape.shift)[row] + row_dot(tape.links, row, tape.values)


@inner
def evaluate(address: int, z: int, out: int) -> None:
    whole = as_sum(address)
    copy(whole.offset, out, whole.size)
    add_linear(whole.linear, z, 1.0, out)
    rows = whole.rows
    while rows:
        _add_rows(rows, np.int64(0), z, np.int64(0), 1.0, out)
        rows = as_rows(rows).next
    _add_tapes(whole.tapes, z, 1.0, out)


@inner
def add_difference(address: int, y: int, anchor: int, moved: int, uniforms: int, factor: float, out: int) -> None:
    """Add `factor` times an estimate of F(y) - F(anchor), where `moved` is their difference."""
    whole = as_sum(address)
    # The tapes come first: their two values cancel exactly only while `out` holds nothing else.
    _add_tapes(whole.tapes, y, factor, out)
    _add_tapes(whole.tapes, anchor, -factor, out)
    add_linear(whole.exact, moved, factor, out)
    columns, rows = whole.columns, whole.rows
    while columns:
        _add_columns(columns, moved, uniforms, factor, out)
        columns = as_columns(columns).next
    while rows:
        _add_rows(rows, moved, anchor, uniforms, factor, out)
        rows = as_rows(rows).next
