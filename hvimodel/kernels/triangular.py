"""A Schur complement from sparse triangular factors, a panel of columns at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hvimodel.arrays import Floats, Sparse
from hvimodel.kernels.jit import entry, floats, inlined, integers, short_integers

_WIDTH = 32  # columns: enough to spread the cost of an index, and few enough for a run of rows to stay in the cache
_ROW = 8 * _WIDTH


def _combination(_: Any, target: Any, own: Any, factor: Any, source: Any) -> Any:
    """The row at `target` becomes `own` times itself plus `factor` times that at `source`.

    It is written in vectors, as Numba does not vectorize so short a loop.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        row, lanes = ir.VectorType(ir.DoubleType(), _WIDTH), ir.Constant(ir.VectorType(ir.IntType(32), _WIDTH), None)

        def scaled(number: Any, address: Any) -> Any:
            first = builder.insert_element(ir.Constant(row, None), number, ir.IntType(32)(0))
            entries = builder.load(builder.inttoptr(address, row.as_pointer()), align=8)
            return builder.fmul(builder.shuffle_vector(first, first, lanes), entries, flags=["contract"])

        total = builder.fadd(scaled(arguments[1], arguments[0]), scaled(*arguments[2:]), flags=["contract"])
        builder.store(total, builder.inttoptr(arguments[0], row.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(types.int64, types.float64, types.float64, types.int64), generate


_combine: Any = intrinsic(_combination)


@inlined
def _parts(matrix: int) -> Any:
    return short_integers(integers(matrix)[0]), short_integers(integers(matrix)[1]), floats(integers(matrix)[2])


@entry(7)
def _panel(addresses: int, ends: int, count: int, column: int, work: int, marks: int, out: int) -> None:
    """`addresses` has three arrays for each of the four matrices, and then the pivots."""
    start, is_reached, pivots = 0, integers(marks), floats(integers(addresses)[12])
    for run in range(count):
        end, rows = integers(ends)[run], work - _ROW * start
        for k in range((end - start) * _WIDTH):
            floats(work)[k] = 0.0
        starts, indices, data = _parts(addresses)
        for i in range(start, end):
            is_reached[i] = 0
            for k in range(starts[i], starts[i + 1]):
                if column <= indices[k] < column + _WIDTH:
                    floats(rows + _ROW * i)[indices[k] - column] += data[k]
                    is_reached[i] = 1
        starts, indices, data = _parts(addresses + 24)
        for i in range(start, end):
            if is_reached[i]:
                for k in range(starts[i], starts[i + 1]):
                    _combine(rows + _ROW * indices[k], 1.0, -data[k], rows + _ROW * i)
                    is_reached[indices[k]] = 1
                _combine(rows + _ROW * i, 1 / pivots[i], 0.0, rows + _ROW * i)
        starts, indices, data = _parts(addresses + 48)
        out_starts, out_indices, out_data = _parts(addresses + 72)
        for i in range(end - 1, start - 1, -1):
            for k in range(starts[i], starts[i + 1]):
                _combine(rows + _ROW * i, 1.0, -data[k], rows + _ROW * indices[k])
            for k in range(out_starts[i], out_starts[i + 1]):
                _combine(out + _ROW * out_indices[k], 1.0, out_data[k], rows + _ROW * i)
        start = end


def add_sandwich(total: Floats, left: Sparse, lower: Sparse, pivots: Floats, upper: Sparse, right: Sparse) -> None:
    """Adds `left @ inverse((I + lower) @ diag(pivots) @ (I + upper)) @ right`, for strictly triangular factors."""
    parts = right.tocsr(), lower.tocsc(), upper.tocsr(), left.tocsc()
    arrays = [(p.indptr.astype(np.int32), p.indices.astype(np.int32), np.ascontiguousarray(p.data)) for p in parts]
    addresses = np.array([array.ctypes.data for triple in arrays for array in triple] + [pivots.ctypes.data])
    reach = np.arange(len(pivots))
    for starts, indices, _ in arrays[1:3]:
        filled = np.flatnonzero(np.diff(starts))
        reach[filled] = np.maximum(reach[filled], np.maximum.reduceat(indices, starts[filled]))
    ends = 1 + np.flatnonzero(np.maximum.accumulate(reach) == np.arange(len(reach)))  # of independent runs of rows
    work, marks = _aligned(np.diff(ends, prepend=0).max()), np.empty(len(pivots), dtype=np.int64)
    for column in range(0, total.shape[1], _WIDTH):
        out = _aligned(len(total))
        scratch = work.ctypes.data, marks.ctypes.data, out.ctypes.data
        _panel(addresses.ctypes.data, ends.ctypes.data, len(ends), column, *scratch)
        total[:, column : column + _WIDTH] += out[:, : total.shape[1] - column]


def _aligned(height: int) -> Floats:
    """Rows of zeros that start on cache lines."""
    room = np.zeros(height * _WIDTH + 8)
    return room[-room.ctypes.data % 64 // 8 :][: height * _WIDTH].reshape(height, _WIDTH)
