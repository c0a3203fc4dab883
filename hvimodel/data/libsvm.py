"""The LIBSVM and SVMlight text format: `label index:value ...` on each line."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hvimodel.arrays import Floats, Sparse
from hvimodel.data import limits
from hvimodel.data.checks import checked_sparse
from hvimodel.data.numbers import parse_plain
from hvimodel.data.text import position_of, quoted, read_text
from hvimodel.errors import DataError

_PLAIN_LINE = re.compile(r"[-+.\deE]++(?:[ \t]++\d{1,8}+:[-+.\deE]++)*+", re.ASCII)
_BLOCK_LINES = 2000


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Sparse  # samples by features, CSR
    y: Floats


def read_libsvm(path: str | Path, *, encoding: str | None = None) -> Dataset:
    """The language's `libsvm`: the sparse samples `.X` and their labels `.y`.

    Parameters
    ----------
    path : path
        LIBSVM text. Features count from 1, or from 0 if the file has an index 0. A `qid` is left out.
    encoding : str, optional
        The code page of a file that is not UTF-8 or UTF-16, such as "cp1250".
    """
    from scipy import sparse

    stripped = (line.partition("#")[0].strip() for line in read_text(path, encoding=encoding).split("\n"))
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line]
    lines = [(number, re.sub(r"\sqid:\d+", "", line, count=1) if "q" in line else line) for number, line in lines]
    if not lines:
        raise DataError(f"{path} is empty")
    starts = range(0, len(lines), _BLOCK_LINES)
    numbers = np.concatenate([_block(lines[start : start + _BLOCK_LINES], path) for start in starts])
    counts = np.array([line.count(":") for _, line in lines])
    label_places = np.cumsum(2 * counts + 1) - (2 * counts + 1)
    features, values = np.delete(numbers, label_places).reshape(-1, 2).T
    if not features.size:
        raise DataError(f"{path} has labels but no index:value pairs", hint="for a column of numbers, use load(...)")
    rows, columns = np.repeat(np.arange(len(lines)), counts), features.astype(np.int64) - int(features.min() > 0)
    matrix = checked_sparse(sparse.coo_array((values, (rows, columns)), (len(lines), int(columns.max()) + 1)), path)
    if matrix.nnz < len(values):
        number, line = lines[int(np.argmax(np.diff(matrix.indptr) < counts))]
        raise DataError("this line gives a feature twice", position_of(path, number, line))
    return Dataset(matrix, numbers[label_places])


def _block(lines: list[tuple[int, str]], path: str | Path) -> Floats:
    """Every label, index and value of these lines, in order."""
    if all(_PLAIN_LINE.fullmatch(line) for _, line in lines):
        with suppress(ValueError):
            numbers = np.loadtxt([" ".join(line for _, line in lines).replace(":", " ")], ndmin=1)
            if np.isfinite(numbers).all():
                return numbers
    return np.array([value for number, line in lines for value in _line(number, line, path)])


def _line(number: int, line: str, path: str | Path) -> list[float]:
    def refuse(cause: str, word: str) -> DataError:
        return DataError(cause, position_of(path, number, line, word), "a line reads: label index:value ...")

    def finite(text: str, word: str) -> float:
        value = parse_plain(text)
        if value is None or math.isinf(value):
            raise refuse(f"expected a finite number, but found {quoted(text)}", word)
        return value

    label, *pairs = line.split()
    numbers = [finite(label, label)]
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if not (colon and index.isdecimal()):
            raise refuse(f"expected index:value, but found {quoted(pair)}", pair)
        if float(index) > limits.SPARSE_AXIS:
            raise refuse(f"the index {quoted(index)} is past the limit of {limits.SPARSE_AXIS:,} features", pair)
        numbers += [float(index), finite(value, pair)]
    return numbers
