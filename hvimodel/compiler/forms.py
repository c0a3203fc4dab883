"""Rows of affine forms over symbols: the compiler's working representation of an array expression."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.compiler.tolerances import CANCELLED

# A symbol is its kind plus its number within that kind.
VARIABLE = 0
TOTAL = 1 << 40  # a long sum of variables that many forms share
LINK = 2 << 40  # one row of a large matrix, held by reference, times variables
STEP = 3 << 40  # a nonlinear function of forms
_NUMBER = (1 << 40) - 1

_NO_INDEX = np.zeros(0, dtype=np.int64)
_NO_WEIGHT = np.zeros(0)


def kind_of(symbols: Ints) -> Ints:
    return symbols & ~_NUMBER


def number_of(symbols: Ints) -> Ints:
    return symbols & _NUMBER


def runs_of(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start, ..., start + count - 1`, one after another."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def sum_by(groups: Ints, values: Floats, count: int) -> Floats:
    """Sums by group, where terms that cancel to rounding give exactly zero."""
    total = np.bincount(groups, values, count).astype(float)
    total[np.abs(total) < CANCELLED * np.bincount(groups, np.abs(values), count)] = 0.0
    return total


class Forms:
    """Row r is `constant[r]` plus `weights[k] * symbols[k]` for each k with `rows[k] == r`. Never mutated."""

    __slots__ = ("_by_row", "constant", "depth", "rows", "symbols", "weights")

    def __init__(self, rows: Ints, symbols: Ints, weights: Floats, constant: Floats, depth: int = 0) -> None:
        self.rows = rows
        self.symbols = symbols
        self.weights = weights
        self.constant = constant
        self.depth = depth  # no step in here is nested deeper; zero means affine
        self._by_row: tuple[Ints, Ints] | None = None

    @staticmethod
    def of_constant(values: Floats) -> "Forms":
        return Forms(_NO_INDEX, _NO_INDEX, _NO_WEIGHT, values)

    @staticmethod
    def of_symbols(symbols: Ints, depth: int = 0) -> "Forms":
        count = len(symbols)
        return Forms(np.arange(count), symbols, np.ones(count), np.zeros(count), depth)

    @staticmethod
    def of_matrix(matrix: Sparse, constant: Floats | None = None) -> "Forms":
        """`matrix @ variables + constant`."""
        entries = sp.coo_array(matrix)
        constant = np.zeros(matrix.shape[0]) if constant is None else constant
        return Forms(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data, constant)

    @staticmethod
    def add(parts: Sequence["Forms"]) -> "Forms":
        constants = np.array([part.constant for part in parts])
        constant = constants.sum(axis=0)
        if len(parts) > 2:
            constant[np.abs(constant) < CANCELLED * np.abs(constants).sum(axis=0)] = 0.0
        return Forms._joined(parts, np.concatenate([part.rows for part in parts]), constant)

    @staticmethod
    def stack(parts: Sequence["Forms"]) -> "Forms":
        if len(parts) < 2:
            return parts[0] if parts else Forms.of_constant(_NO_WEIGHT)
        sizes = np.array([len(part.constant) for part in parts])
        shifts = np.repeat(np.cumsum(sizes) - sizes, [len(part.rows) for part in parts])
        rows = np.concatenate([part.rows for part in parts]) + shifts
        return Forms._joined(parts, rows, np.concatenate([part.constant for part in parts]))

    @staticmethod
    def side_by_side(parts: Sequence["Forms"], count: int) -> "Forms":
        """Each part is `count` runs of rows. The result has all their first runs, then all their second ones."""
        ends = np.cumsum([len(part) for part in parts])
        index = [np.arange(end - len(part), end).reshape(count, -1) for part, end in zip(parts, ends, strict=True)]
        return Forms.stack(parts).take(np.hstack(index).ravel())

    @staticmethod
    def _joined(parts: Sequence["Forms"], rows: Ints, constant: Floats) -> "Forms":
        symbols = np.concatenate([part.symbols for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return Forms(rows, symbols, weights, constant, max(part.depth for part in parts))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Forms") -> "Forms":
        return Forms.add([self, other])

    def __sub__(self, other: "Forms") -> "Forms":
        return Forms.add([self, other.scaled(-1.0)])

    def widths(self) -> Ints:
        return np.bincount(self.rows, minlength=len(self))

    def rows_with(self, entries: Mask) -> Mask:
        return np.bincount(self.rows[entries], minlength=len(self)) > 0

    def is_affine(self) -> Mask:
        return ~self.rows_with(self.symbols >= STEP)

    def settled(self) -> "Forms":
        """With a depth of zero, if the steps that it was drawn from beside are gone."""
        if not self.depth or self.symbols.max(initial=0) >= STEP:
            return self
        return Forms(self.rows, self.symbols, self.weights, self.constant)

    def scaled(self, factor: float | Floats) -> "Forms":
        per_entry = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Forms(self.rows, self.symbols, self.weights * per_entry, self.constant * factor, self.depth)

    def shifted(self, amount: float | Floats) -> "Forms":
        return Forms(self.rows, self.symbols, self.weights, self.constant + amount, self.depth)

    def only(self, entries: Mask) -> "Forms":
        return Forms(self.rows[entries], self.symbols[entries], self.weights[entries], self.constant, self.depth)

    def take(self, index: Ints) -> "Forms":
        if self._by_row is None:
            self._by_row = np.argsort(self.rows, kind="stable"), np.concatenate([[0], np.cumsum(self.widths())])
        order, starts = self._by_row
        if len(index) == 1:
            entries = order[starts[index[0]] : starts[index[0] + 1]]
            rows = np.zeros(len(entries), dtype=np.int64)
        else:
            counts = starts[index + 1] - starts[index]
            entries, rows = order[runs_of(starts[index], counts)], np.repeat(np.arange(len(index)), counts)
        return Forms(rows, self.symbols[entries], self.weights[entries], self.constant[index], self.depth)

    def summed_into(self, targets: Ints, count: int) -> "Forms":
        """Row r is added to row `targets[r]` of `count` new rows."""
        return Forms(targets[self.rows], self.symbols, self.weights, sum_by(targets, self.constant, count), self.depth)

    def summed_by_rows(self, count: int) -> "Forms":
        """The sums of `count` equal runs of rows."""
        return self.summed_into(np.repeat(np.arange(count), len(self) // max(1, count)), count)

    def reduced_by_pairs(self, count: int, join: Callable[["Forms", "Forms"], "Forms"]) -> "Forms":
        """Joins each of `count` equal runs of rows into one row, as a balanced tree."""
        forms, width = self, len(self) // count
        while width > 1:
            index, half = np.arange(count * width).reshape(count, width), width // 2
            pairs = join(forms.take(index[:, :half].ravel()), forms.take(index[:, -half:].ravel()))
            forms = Forms.side_by_side([pairs, forms.take(index[:, half : width - half].ravel())], count)
            width -= half
        return forms

    def compact(self) -> "Forms":
        """One entry per row and symbol, sorted, none of them zero."""
        rows, symbols, weights = self.rows, self.symbols, self.weights
        if not np.all((rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (symbols[1:] > symbols[:-1]))):
            order = np.lexsort((symbols, rows))
            rows, symbols = rows[order], symbols[order]
            first = np.concatenate([[True], (rows[1:] != rows[:-1]) | (symbols[1:] != symbols[:-1])])
            weights = sum_by(np.cumsum(first) - 1, weights[order], int(first.sum()))
            rows, symbols = rows[first], symbols[first]
        kept = weights != 0
        return Forms(rows[kept], symbols[kept], weights[kept], self.constant, self.depth)

    def matrix(self, kind: int, width: int) -> Sparse:
        """The weights of one kind of symbol."""
        forms = self.only(kind_of(self.symbols) == kind).compact()
        index = np.int32 if max(width, len(forms.rows)) < 2**31 else np.int64
        starts = np.concatenate([[0], np.cumsum(forms.widths())]).astype(index)
        return sp.csr_array((forms.weights, (forms.symbols - kind).astype(index), starts), shape=(len(self), width))
