"""MATLAB's level 5 MAT-files. SciPy reads them once they are checked: it unpacks without limit, and trusts tags."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hvimodel.arrays import Matrix
from hvimodel.data import limits
from hvimodel.data.checks import check_real, checked_dense, checked_sparse, choose_key, reading
from hvimodel.errors import DataError

_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # types of element
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _FLAT, _COMPLEX = 5, range(4, 16), 0x800  # in an array's flags; cells and structs are not flat


def read_mat(path: str | Path, key: str | None) -> Matrix:
    """A numeric variable, or a field such as "Problem.A". A row or column becomes a vector, and 1 x 1 a number."""
    from scipy.io import loadmat, whosmat

    with reading(path, "a MAT-file") as file:
        limits.check_bytes(file.seek(0, 2), limits.TEXT_BYTES, str(path))
        file.seek(0)
        header = file.read(128)
        if (order := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[124:])) is None:
            kind = "a version 7.3 MAT-file" if header[:10] == b"MATLAB 7.3" else "not a MAT-file of version 5 to 7"
            raise DataError(f"{path} is {kind}", hint="in MATLAB or Octave, save it again with the option -v7")
        _check_variables(memoryview(file.read()), order, path)
        wanted = [name for name, _, _ in whosmat(file, chars_as_strings=False) if key and name == key.partition(".")[0]]
        arrays = dict(_numeric(loadmat(file, variable_names=wanted or None, spmatrix=False, chars_as_strings=False)))
        check_real((values := arrays[choose_key(arrays, key, path)]).dtype, path)
        if not isinstance(values, np.ndarray):
            return checked_sparse(values, path)
        return checked_dense(np.array(values.squeeze() if values.ndim == 2 else values, order="C"), path)


def _numeric(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Matrix]]:
    for name, value in fields.items():
        if name.startswith("__") or not (type(value) is np.ndarray or hasattr(value, "tocoo")):
            continue  # functions and objects come as subclasses
        if value.dtype.names and value.size == 1:
            yield from _numeric(dict(zip(value.dtype.names, value.item(), strict=True)), f"{prefix}{name}.")
        elif value.dtype.kind in "biufc":
            yield prefix + name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while data:
        kind, size = struct.unpack_from(f"{order}II", data)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)  # small data shares a tag
        if start + size > len(data) or kind not in (_PLAIN if start == 4 else {*_PLAIN, _MATRIX, _COMPRESSED}):
            raise ValueError("an element has a wrong type or size")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _check_variables(data: memoryview, order: str, path: str | Path) -> None:
    unpacked = 0
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", (stream := zlib.decompressobj()).decompress(content, 8))
            limits.check_bytes(unpacked := unpacked + size, limits.TEXT_BYTES, f"{path}, unpacked,")
            if len(content := memoryview(stream.decompress(stream.unconsumed_tail, size + 1))) != size:
                raise ValueError("a variable has the wrong size")
        _check_array(content, order, path)


def _check_array(content: memoryview, order: str, path: str | Path) -> None:
    """An array is its flags, shape and name, and then just the parts that SciPy will look for."""
    (_, head), (_, shape), *parts = _elements(content, order)
    flags, inner = struct.unpack(f"{order}II", head)[0], [part for kind, part in parts if kind not in _PLAIN]
    if flags & 0xFF in _FLAT and (inner or len(parts) < 2 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)):
        raise ValueError("an array lacks a part")
    if flags & 0xFF < 16 and flags & 0xFF != _SPARSE:  # 16 and 17 are functions and objects
        limits.check_dense(tuple(np.frombuffer(shape, f"{order}u4").tolist()), str(path), 8 * len(content))
    for part in filter(len, inner):
        _check_array(part, order, path)
