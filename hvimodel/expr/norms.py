"""Recognizes a norm that is spelt out as the root of a sum of powers. Written so, it would hide its kink."""

from collections.abc import Callable
from math import isclose

import numpy as np

from hvimodel.arrays import Floats, Matrix, is_matrix_free
from hvimodel.expr.graph import Graph, unscaled
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Add, Apply, Concat, Constant, MatMul, Node, Product, Reduce, Scale, Take, summands
from hvimodel.limits import EXPRESSION_ENTRIES, FACTORED_ROWS

# Sums, weights and picks inside one another; a formula that nests deeper stays as it is written.
_DEEPEST = 12


class _NotANorm(Exception):
    pass


def root_as_norm(graph: Graph, node: Node, p: float) -> Node | None:
    """`node^(1/p)` as a norm, if node adds up p-th powers of absolute values with nonnegative weights."""
    try:
        parts = _Bases(graph, p).of(node, 0)
    except _NotANorm:
        return None
    stacked = graph.concat(parts, (sum(part.size for part in parts) // node.size, *node.shape))
    rows = graph.transpose(stacked, (*range(1, len(node.shape) + 1), 0))
    return graph.reduce(rows, "norm2") if p == 2 else graph.reduce(rows, "norm", p)


class _Bases:
    """Finds what is raised to the power p. The entries of each part are some layers of the node's own shape."""

    def __init__(self, graph: Graph, p: float) -> None:
        self.graph = graph
        self.p = p
        self.found: dict[Node, list[Node]] = {}

    def of(self, node: Node, depth: int) -> list[Node]:
        if node not in self.found:
            if depth > _DEEPEST:
                raise _NotANorm
            self.found[node] = self._find(node, depth + 1)
            _check_entries(sum(part.size for part in self.found[node]))
        return self.found[node]

    def _find(self, node: Node, depth: int) -> list[Node]:
        match node:
            case Apply():
                return [self._base(node)]
            case Constant():
                return [self.graph.constant(self._root(node.value))] if node.value.any() else []
            case Scale():
                weights = self._root(node.factor)
                return [self._weighted(part, weights) for part in self.of(node.args[0], depth)]
            case Add() if (terms := summands(node)) is not None:
                return [part for term in terms for part in self.of(term, depth)]
            case Take():
                return [self._picked(part, node.args[0].size, node.index) for part in self.of(node.args[0], depth)]
            case Concat():
                layers = [[arg] if _is_zero(arg) else self.of(arg, depth) for arg in node.args]
                if all([part.size for part in each] == [arg.size] for each, arg in zip(layers, node.args, strict=True)):
                    return [self.graph.concat([each[0] for each in layers], node.shape)]
            case Reduce(reduction="sum"):
                return self._summed(node, depth)
            case MatMul() if len(node.shape) == 1 and not is_matrix_free(node.matrix):
                parts = self.of(node.args[0], depth)
                columns, entries = _padded_rows(node.matrix)
                weights = self._root(entries)
                return [self._weighted(self._picked(part, node.args[0].size, columns), weights) for part in parts]
        raise _NotANorm

    def _base(self, node: Apply) -> Node:
        base = node.args[0]
        if node.function == "square" and self.p == 2:
            return base
        if (
            node.function == "power"
            and isinstance(node.parameter, float)
            and isclose(node.parameter, self.p, rel_tol=1e-13)
        ):
            if isinstance(base, Apply) and base.function in ("abs", "pos"):
                return base.args[0] if base.function == "abs" else base
            if node.parameter % 2 == 0:
                return base
        raise _NotANorm

    def _summed(self, node: Node, depth: int) -> list[Node]:
        terms = node.args[0]
        if self.p == 2 and not node.shape and (form := _quadratic_form(terms)) is not None:
            return [self.graph.matmul(_gram_factor(form[0]), form[1])]
        if not node.shape:
            return self.of(terms, depth)
        layout = (-1, node.size, terms.shape[-1])
        return [self._moved(part, lambda at: at.reshape(layout).swapaxes(1, 2)) for part in self.of(terms, depth)]

    def _root(self, weights: float | Floats) -> Floats:
        if np.any(weights < 0):
            raise _NotANorm
        return np.asarray(weights ** (1 / self.p))

    def _weighted(self, part: Node, weights: Floats) -> Node:
        factor = np.resize(weights, part.shape) if weights.ndim else float(weights)
        if isinstance(part, Constant):
            return self.graph.constant(np.asarray(factor * part.value))
        return self.graph.scale(part, factor)

    def _picked(self, part: Node, size: int, index: np.ndarray) -> Node:
        _check_entries(part.size // size * index.size)
        return self._moved(part, lambda at: at.reshape(-1, size)[:, index.reshape(-1)])

    def _moved(self, part: Node, how: Callable[[np.ndarray], np.ndarray]) -> Node:
        if isinstance(part, Constant):
            return self.graph.constant(np.ascontiguousarray(how(part.value)))
        source, positions = self.graph.positions(part)
        return self.graph.take(source, how(positions))


def _is_zero(node: Node) -> bool:
    return isinstance(node, Constant) and not node.value.any()


def _check_entries(count: int) -> None:
    if count > EXPRESSION_ENTRIES:
        raise _NotANorm


def _padded_rows(matrix: Matrix) -> tuple[np.ndarray, Floats]:
    """The columns and values of each row's nonzero entries, row i in column i, padded with zeros."""
    from scipy import sparse

    _check_entries(matrix.size)
    rows = sparse.csr_array(matrix, dtype=float)
    counts = np.diff(rows.indptr)
    _check_entries((width := max(int(counts.max()), 1)) * len(counts))
    used = np.arange(width) < counts[:, None]
    columns, values = np.zeros(used.shape, dtype=np.int64), np.zeros(used.shape)
    columns[used], values[used] = rows.indices, rows.data
    return columns.T, values.T


def _quadratic_form(terms: Node) -> tuple[Floats, Node] | None:
    """P and x, if the terms add up to `x @ P @ x`."""
    terms, weights = unscaled(terms)
    if not isinstance(terms, Product):
        return None
    for one, other in (terms.args, terms.args[::-1]):
        (x, a), (image, b) = unscaled(one), unscaled(other)
        if isinstance(image, MatMul) and not is_matrix_free(image.matrix) and x.size <= FACTORED_ROWS:
            inner, c = unscaled(image.args[0])
            if inner is x:
                matrix = image.matrix.toarray() if is_sparse(image.matrix) else image.matrix
                return np.reshape(weights * a * b, (-1, 1)) * matrix * c, x
    return None


def _gram_factor(matrix: Floats) -> Floats:
    """F with as few rows as will do, such that F.T @ F is the matrix's symmetric part."""
    symmetric = (matrix + matrix.T) / 2
    diagonal = symmetric.diagonal()
    if (diagonal < 0).any() or symmetric[diagonal == 0].any():
        raise _NotANorm
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))  # so that the rank does not hang on the entries' units
    values, vectors = np.linalg.eigh(symmetric / units / units[:, None])
    rounding = 8 * len(values) * np.finfo(float).eps * values[-1]
    if values[0] < -rounding:
        raise _NotANorm
    kept = values > rounding
    if not kept.any():
        return np.zeros((1, len(values)))
    return np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept])).T * np.sqrt(diagonal))
