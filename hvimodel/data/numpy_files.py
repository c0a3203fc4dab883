"""NumPy's .npy and .npz files, SciPy's sparse ones among them. Nothing is ever unpickled."""

import os
import zipfile
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from hvimodel.arrays import Floats, Matrix, Shape
from hvimodel.data import limits
from hvimodel.data.checks import check_real, checked_dense, checked_sparse, choose_key, reading
from hvimodel.errors import DataError

MAPPED_FROM = 2**23  # bytes; a smaller file is read, so that its owner may overwrite it


def read_npy(path: str | Path) -> Floats:
    with reading(path, "a NumPy file") as file:
        size = os.fstat(file.fileno()).st_size
        shape, dtype = _header(file, size, path)
        check_real(dtype, path)
        if size >= MAPPED_FROM and (dtype == np.float64 or (dtype == np.float32 and len(shape) == 2)):
            return checked_dense(np.load(path, mmap_mode="r", allow_pickle=False), path, dtype)
        limits.check_dense(shape, str(path))
        file.seek(0)
        return checked_dense(npy.read_array(file, allow_pickle=False), path)


def read_npz(path: str | Path, key: str | None) -> Matrix:
    from scipy import sparse

    with reading(path, "a NumPy file") as file, zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if key is None and {"format", "shape", "data"} <= set(names):
            for name in names:
                _check_member(archive, name, path)
            return checked_sparse(sparse.load_npz(path), path)
        _check_member(archive, name := choose_key(names, key, path), path)
        return checked_dense(npy.read_array(archive.open(f"{name}.npy"), allow_pickle=False), path)


def _header(file: IO[bytes], size: int, path: str | Path) -> tuple[Shape, np.dtype[Any]]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not dtype.hasobject and prod(shape) * dtype.itemsize > size - file.tell():
        raise DataError(f"{path} is cut short: it declares an array of shape {shape}, and holds less")
    return shape, dtype


def _check_member(archive: zipfile.ZipFile, name: str, path: str | Path) -> None:
    with archive.open(f"{name}.npy") as file:
        shape, dtype = _header(file, archive.getinfo(f"{name}.npy").file_size, path)
    if not (name == "format" and dtype.kind in "SU" and dtype.itemsize < 100 and not shape):
        check_real(dtype, path)
    limits.check_dense(shape, str(path))
