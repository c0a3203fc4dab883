"""How large a file may be. Each limit is checked before the memory is taken."""

from math import prod

from hvimodel.arrays import Shape
from hvimodel.errors import DataError

TEXT_BYTES = 2**31
UNPACKED_TEXT_BYTES = 2**28  # a stream hides its size, so this much must unpack within the time to refuse
UNPACKED_FIELDS, FIELDS_PER_PACKED_BYTE = 4_000_000, 20  # whichever allows more
FIELD_BYTES = 16  # a longer field counts as several
TABLE_BYTES = 2**28  # files whose every field becomes a Python object
ENTRIES = 500_000_000  # of an array held in memory
SPARSE_AXIS = 100_000_000


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        hint = "a float64 .npy file is mapped, not read, and may have any size"
        raise DataError(f"{what} is larger than the limit of {limit // 2**20:,} MiB", hint=hint)


def check_dense(shape: Shape, what: str, limit: int = ENTRIES) -> None:
    if prod(max(length, 1) for length in shape) > limit:
        raise DataError(f"{what} has shape {_spelt(shape)}, past the limit of {limit:,} entries")


def check_sparse(shape: Shape, what: str) -> None:
    if max(shape) > SPARSE_AXIS:
        raise DataError(f"{what} has shape {_spelt(shape)}, past the limit of {SPARSE_AXIS:,} rows or columns")


def _spelt(shape: Shape) -> str:
    return " x ".join(f"{length:,}" for length in shape[:8])
