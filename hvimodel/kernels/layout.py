"""The records through which a model reaches the kernels.

A kernel gets the address of one record, which holds the addresses of arrays and of further records; 0 stands for none,
and `next` chains a list. So one signature serves every model, and data of any strides, read-only or mapped from a
file, is read where it lies.
"""

from typing import Any

import numpy as np


def _record(integers: str, reals: str = "") -> np.dtype:
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in reals.split()])


# Dense if `starts` is 0, with strides counted in entries of `size` bytes. Otherwise CSR, with 32-bit `indices`.
MATRIX = _record("rows columns entries indices starts size row_stride column_stride")
# left @ core @ right, where a missing outer factor is the identity; with `flipped`, the core is stored transposed.
# `moved` and `anchor` have room for the core's input, and `total` for its input or output.
PIECE = _record("next left core right flipped moved anchor total")
SAMPLER = _record("count batch first power mass keep other running picks factors")
COLUMNS = _record("next pieces sampler index")
# A `Term`. `maps` and `shifts` list an address for each input, of which the first `scores` go to the function. An
# `Envelope` has a `gain`. There is room for a chunk of rows, and for four chunks to each input.
ROWS = _record("next sampler count inputs scores maps shifts function weight parameter strength gain low high room")
TAPE = _record("next count ops functions parameters inputs links shift outputs values")
SUM = _record("size offset linear exact columns rows tapes")
PROX = _record(
    "size lower upper entropic simplex_count simplex_index simplex_starts totals cone_count cone_index cone_starts"
    " barrier_count barrier_index is_entropy weight slope shift dense_index inverse centre dense_room"
)
STATE = _record(
    "x x_image anchor anchor_image lower_value upper_value window window_image window_count y_total",
    "y_weight scale excess allowance",
)
RUN = _record(
    "lower upper prox state scratch steps count rates betas refresh uniforms width averaged backtracks",
    "alpha cap growth memory margin",
)
LEAST_LOG = -300.0  # entropic coordinates stay above exp of this, where arithmetic is still fast
ROUNDING = 1e-31  # squared distances below this share of a point's squared size are noise
SOFTMAX = -1  # the code of a log-sum-exp, beside those of the functions of one number
SCRATCH_VECTORS = 9
CHUNK = 8  # rows read together, so that their latencies overlap


class Arena:
    """Gives out addresses, and keeps alive whatever they point to."""

    def __init__(self) -> None:
        self._held: list[np.ndarray] = []

    def address(self, array: np.ndarray) -> int:
        self._held.append(array)
        return array.__array_interface__["data"][0]

    def floats(self, values: Any) -> int:
        return self.address(np.require(values, np.float64, ("C", "A")))

    def integers(self, values: Any) -> int:
        return self.address(np.require(values, np.int64, ("C", "A")))

    def room(self, size: int) -> int:
        return self.address(np.zeros(size))

    def record(self, layout: np.dtype, **fields: float) -> int:
        return self.address(filled(layout, **fields))

    def matrix(self, matrix: Any) -> int:
        """A dense array by reference, or a sparse one by rows."""
        rows, columns = matrix.shape
        if isinstance(matrix, np.ndarray):
            matrix = np.require(matrix, np.float32 if matrix.dtype == np.float32 else np.float64, "A")
            down, across = (stride // matrix.itemsize for stride in matrix.strides)
            shape = {"rows": rows, "columns": columns, "row_stride": down, "column_stride": across}
            return self.record(MATRIX, entries=self.address(matrix), size=matrix.itemsize, **shape)
        matrix = matrix.tocsr()
        return self.record(
            MATRIX,
            rows=rows,
            columns=columns,
            entries=self.floats(matrix.data),
            size=8,
            indices=self.address(np.require(matrix.indices, np.int32, ("C", "A"))),
            starts=self.integers(matrix.indptr),
        )


def filled(layout: np.dtype, **fields: float) -> np.ndarray:
    """One record; fields that are not given are 0."""
    return np.array([tuple(fields.get(name, 0) for name in layout.names or ())], dtype=layout)
