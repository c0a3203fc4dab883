"""Matrix Market files. `scipy.io.mmread` would take 1,5 and 1D3 for 1, and double a symmetric matrix given whole."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from hvimodel.arrays import Floats, Matrix
from hvimodel.data import limits
from hvimodel.data.checks import checked_sparse
from hvimodel.data.numbers import parse_plain
from hvimodel.data.text import position_of, quoted, read_text
from hvimodel.errors import DataError

_MIRROR = {"general": 0.0, "symmetric": 1.0, "hermitian": 1.0, "skew-symmetric": -1.0}
_BLOCK_LINES = 50_000


class MatrixMarket:
    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.lines = read_text(path).split("\n")
        self.filled = [index for index, line in enumerate(self.lines) if line.lstrip()[:1] not in ("", "%")]

    def _error(self, cause: str, index: int, word: str = "") -> DataError:
        return DataError(cause, position_of(self.path, index + 1, self.lines[index], word))

    def read(self) -> Matrix:
        match self.lines[0].lower().split():
            case [_, "matrix", _, "complex", _]:
                raise self._error("the matrix holds complex numbers", 0)
            case ["%%matrixmarket", "matrix", "array" | "coordinate" as layout, field, symmetry] if symmetry in _MIRROR:
                mirror = _MIRROR[symmetry]
            case _:
                raise self._error("expected a first line such as %%MatrixMarket matrix coordinate real general", 0)
        sizes = self.lines[self.filled[0]].split() if self.filled else []
        if len(sizes) != 2 + (layout == "coordinate") or not all(size.isdecimal() and len(size) < 19 for size in sizes):
            wanted = "rows and columns" if layout == "array" else "rows, columns and entries"
            raise self._error(f"expected the numbers of {wanted}", self.filled[0] if self.filled else 0)
        height, width, *count = map(int, sizes)
        if not height or not width or (mirror and height != width):
            raise self._error(f"a {symmetry} matrix cannot be {height} x {width}", self.filled[0])
        if layout == "array":
            return self._dense(height, width, mirror)
        return self._sparse(height, width, mirror, self._entries(count[0], 2 if field == "pattern" else 3))

    def _dense(self, height: int, width: int, mirror: float) -> Floats:
        limits.check_dense((height, width), str(self.path))
        if not mirror:
            matrix = np.ascontiguousarray(self._entries(height * width, 1).reshape(width, height).T)
            return matrix.ravel() if 1 in matrix.shape else matrix
        values = self._entries(height * (height + int(mirror)) // 2, 1)[:, 0]
        columns, rows = np.triu_indices(height, int(mirror < 0))  # the lower triangle, column by column
        matrix = np.zeros((height, width))
        matrix[columns, rows], matrix[rows, columns] = mirror * values, values
        return matrix

    def _sparse(self, height: int, width: int, mirror: float, entries: Floats) -> Matrix:
        from scipy import sparse

        places = entries[:, :2]
        outside = ((places < 1) | (places > (height, width)) | (places != np.floor(places))).any(axis=1)
        if outside.any():
            cause = f"this is no row and column of a {height} x {width} matrix, counting from 1"
            raise self._error(cause, self.filled[1 + outside.argmax()])
        rows, columns = places.astype(np.int64).T - 1
        values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
        if mirror:
            if np.any(rows < columns) and np.any(rows > columns):
                cause = "a symmetric matrix lists one triangle, but this file has entries in both"
                raise self._error(cause, self.filled[1 + np.argmax(rows < columns)])
            off = rows != columns
            values = np.r_[values, mirror * values[off]]
            rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        return checked_sparse(sparse.coo_array((values, (rows, columns)), (height, width)), self.path)

    def _entries(self, count: int, fields: int) -> Floats:
        if count != len(self.filled) - 1:
            raise self._error(f"this promises {count:,} entries, but {len(self.filled) - 1:,} follow", self.filled[0])
        starts = range(1, len(self.filled), _BLOCK_LINES)
        blocks = [self._block(self.filled[start : start + _BLOCK_LINES], fields) for start in starts]
        return np.concatenate([np.empty((0, fields)), *blocks])

    def _block(self, indices: list[int], fields: int) -> Floats:
        with suppress(ValueError):
            block = np.loadtxt([self.lines[index] for index in indices], comments=None, ndmin=2)
            if block.shape == (len(indices), fields) and np.isfinite(block).all():
                return block
        return np.array([self._entry(index, fields) for index in indices])

    def _entry(self, index: int, fields: int) -> list[float | None]:
        words = self.lines[index].split()
        if len(words) != fields:
            raise self._error(f"this entry has {len(words)} fields, not {fields}", index)
        values = list(map(parse_plain, words))
        if None in values:
            word = words[values.index(None)]
            raise self._error(f"{quoted(word)} is not a number", index, word)
        return values
