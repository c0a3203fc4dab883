"""Rows of affine forms over symbols: the compiler's working representation of an array expression."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.compiler.tolerances import CANCELLED
from hvimodel.problem.csr import csr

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
    ends = counts.cumsum()
    return (starts - ends + counts).repeat(counts) + np.arange(ends[-1] if len(ends) else 0)


def sorted_pairs(major: Ints, minor: Ints) -> tuple[Ints, Mask]:
    """The order that sorts pairs of numbers, and which in that order differ from the one before."""
    low, span = minor.min(initial=0), int(minor.max(initial=0) - minor.min(initial=0)) + 1
    fits = span * (int(major.max(initial=0)) + 1) < 1 << 63  # one key sorts many times quicker than two
    order = np.argsort(major * span + (minor - low), kind="stable") if fits else np.lexsort((minor, major))
    major, minor, is_first = major[order], minor[order], np.ones(len(order), dtype=bool)
    is_first[1:] = (major[1:] != major[:-1]) | (minor[1:] != minor[:-1])
    return order, is_first


def sum_by(groups: Ints, values: Floats, count: int) -> Floats:
    """Sums by group, where terms that cancel to rounding give exactly zero."""
    total = np.bincount(groups, values, count).astype(float, copy=False)
    total[np.abs(total) < CANCELLED * np.bincount(groups, np.abs(values), count)] = 0.0
    return total


class Forms:
    """Row r is `constant[r]` plus `weights[k] * symbols[k]` for each k with `rows[k] == r`. Never mutated."""

    __slots__ = ("_by_row", "_is_compact", "constant", "depth", "rows", "symbols", "weights")

    def __init__(self, rows: Ints, symbols: Ints, weights: Floats, constant: Floats, depth: int = 0) -> None:
        self.rows = rows
        self.symbols = symbols
        self.weights = weights
        self.constant = constant
        self.depth = depth  # no step in here is nested deeper; zero means affine
        self._by_row: tuple[Ints, Ints] | None = None
        self._is_compact = False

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
        if len(parts := [part for part in parts if len(part.constant)]) < 2:
            return parts[0] if parts else Forms.of_constant(_NO_WEIGHT)
        sizes = np.array([len(part.constant) for part in parts])
        shifts = (sizes.cumsum() - sizes).repeat([len(part.rows) for part in parts])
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
        if entries.all():
            return self
        forms = Forms(self.rows[entries], self.symbols[entries], self.weights[entries], self.constant, self.depth)
        forms._is_compact = self._is_compact
        return forms

    def take(self, index: Ints) -> "Forms":
        if not (len(index) and len(self.rows)):
            return Forms(_NO_INDEX, _NO_INDEX, _NO_WEIGHT, self.constant[index], self.depth)
        if self._by_row is None:
            self._by_row = self.rows.argsort(kind="stable"), np.concatenate([[0], self.widths().cumsum()])
        order, starts = self._by_row
        if len(index) == 1:
            entries = order[starts[index[0]] : starts[index[0] + 1]]
            rows = np.zeros(len(entries), dtype=np.int64)
        else:
            counts = starts[index + 1] - starts[index]
            entries, rows = order[runs_of(starts[index], counts)], np.arange(len(index)).repeat(counts)
        forms = Forms(rows, self.symbols[entries], self.weights[entries], self.constant[index], self.depth)
        forms._is_compact = self._is_compact
        return forms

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
        if self._is_compact or not len(self.rows):
            return self
        rows, symbols, weights = self.rows, self.symbols, self.weights
        if not (rows[1:] > rows[:-1]).all():
            order, is_first = sorted_pairs(rows, symbols)
            weights = weights[order]
            if not is_first.all():
                weights, order = sum_by(is_first.cumsum() - 1, weights, int(is_first.sum())), order[is_first]
            rows, symbols = rows[order], symbols[order]
        forms = Forms(rows, symbols, weights, self.constant, self.depth)
        forms._is_compact = True
        return forms.only(weights != 0)

    def interval(self, ranges: Mapping[int, tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Each row's least and largest value, given those of the symbols of each kind."""
        forms = self.compact()
        low, high = np.empty(len(forms.rows)), np.empty(len(forms.rows))
        kinds, numbers = kind_of(forms.symbols), number_of(forms.symbols)
        for kind, (lows, highs) in ranges.items():
            chosen = kinds == kind
            low[chosen], high[chosen] = lows[numbers[chosen]], highs[numbers[chosen]]
        low, high = low * forms.weights, high * forms.weights
        rows = np.concatenate([forms.rows, np.arange(len(forms))])
        least = sum_by(rows, np.concatenate([np.minimum(low, high), forms.constant]), len(forms))
        most = sum_by(rows, np.concatenate([np.maximum(low, high), forms.constant]), len(forms))
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)

    def matrix(self, kind: int, width: int) -> Sparse:
        """The weights of one kind of symbol."""
        forms = self.only(kind_of(self.symbols) == kind).compact()
        index: type = np.int32 if max(width, len(forms.rows)) < 2**31 else np.int64
        starts: Ints = np.concatenate([[0], np.cumsum(forms.widths())]).astype(index)
        return csr(forms.weights, (forms.symbols - kind).astype(index), starts, (len(self), width))
