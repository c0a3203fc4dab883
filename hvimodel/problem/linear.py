"""Linear maps that hold large matrices by reference."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Matrix, Sparse, times
from hvimodel.problem.cores import Applied, Partitioned, as_core
from hvimodel.problem.csr import added, applied, csr, product, stacked, transposed, with_entries, zeros
from hvimodel.problem.squares import Squares, squared

_THIN = 32  # rows or columns of a block that are worth multiplying out
_LARGEST_COPY = 1 << 21  # entries
_LONG = 2000  # rows, beyond which a factor's shape is worth knowing
_FEW_ENTRIES = 1 << 16


def selector(index: Ints, width: int, weights: Floats | None = None) -> Sparse:
    """The matrix S with `S @ x == weights * x[index]`."""
    data = np.ones(len(index)) if weights is None else weights
    return csr(data, index, np.arange(len(index) + 1), (len(index), width))


def placer(index: Ints, height: int, weights: Floats | None = None) -> Sparse:
    """The transpose of `selector`, which puts a vector's entries at `index`."""
    return transposed(selector(index, height, weights))


def diagonal(weights: Floats) -> Sparse:
    return selector(np.arange(len(weights)), len(weights), weights)


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else matrix


@dataclass(frozen=True, eq=False)
class Block:
    """`left @ core @ right`. The outer factors are CSR and mostly just pick and scale entries."""

    left: Sparse
    core: Matrix  # dense with any strides, CSR, CSC or `Applied`; never copied or written
    right: Sparse
    squares: Squares = field(default=None)  # type: ignore[assignment]  # of the core; blocks of one core share it

    def __post_init__(self) -> None:
        object.__setattr__(self, "core", as_core(self.core))
        if self.squares is None:
            object.__setattr__(self, "squares", Squares(self.core))

    @property
    def T(self) -> "Block":
        return Block(_transposed(self.right), self.core.T, _transposed(self.left), self.squares.T)

    @property
    def stored(self) -> int:
        return int(self.core.nnz if sp.issparse(self.core) else self.core.size)

    @property
    def has_rows(self) -> bool:
        """Whether some rows of the core cost less than all."""
        return isinstance(self.core, Partitioned) or not isinstance(self.core, Applied)

    def to_dense(self) -> Floats:
        if sp.issparse(self.core):
            return (self.left @ self.core @ self.right).toarray()
        if isinstance(self.core, Applied):
            return self._cut(*self.used_core()).to_dense()
        if not self.left.nnz or not self.right.nnz:
            return np.zeros((self.left.shape[0], self.right.shape[1]))
        if self.left.shape[0] * self.core.shape[1] <= self.core.shape[0] * self.right.shape[1]:
            return _times_sparse(self.left @ self.core, self.right)
        return self.left @ _times_sparse(self.core, self.right)

    def used_core(self) -> tuple[Ints, Ints]:
        """The core's rows and columns that the outer factors reach."""
        reached = np.bincount(self.left.indices, minlength=self.core.shape[0])
        return np.flatnonzero(reached), np.flatnonzero(np.diff(self.right.indptr))

    def trimmed(self) -> "Block":
        """The same map; the core is a copy of the reached part, unless all of it is reached."""
        rows, columns = self.used_core()
        return self if (len(rows), len(columns)) == self.core.shape or not self.has_rows else self._cut(rows, columns)

    def _cut(self, rows: Ints, columns: Ints) -> "Block":
        if isinstance(self.core, Applied):
            core = self.core.part(rows, columns)
        elif sp.issparse(self.core):
            core = self.core[rows][:, columns]
        elif len(columns) == self.core.shape[1]:
            core = self.core[rows].astype(float, copy=False)
        else:
            core = self.core[np.ix_(rows, columns)].astype(float, copy=False)
        return Block(self.left[:, rows], core, self.right[columns])

    def folded(self) -> "Block":
        """The same map. If it only gives or takes a few sums over the core, those sums become the core."""
        written = np.flatnonzero(np.diff(self.left.indptr))
        if len(written) <= _THIN and self.left.nnz > 4 * len(written):
            core = np.ascontiguousarray(times(self.core.T, self.left[written].toarray().T).T)
            return Block(placer(written, self.left.shape[0]), core, self.right)
        read = np.flatnonzero(np.bincount(self.right.indices))
        if len(read) <= _THIN and self.right.nnz > 4 * len(read):
            return Block(
                self.left, times(self.core, self.right[:, read].toarray()), selector(read, self.right.shape[1])
            )
        return self


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A CSR matrix plus any number of blocks."""

    sparse: Sparse
    blocks: tuple[Block, ...] = ()

    @staticmethod
    def zero(rows: int, columns: int) -> "LinearMap":
        return LinearMap(zeros(rows, columns))

    @staticmethod
    def of(matrix: Matrix) -> "LinearMap":
        if sp.issparse(matrix):
            return LinearMap(sp.csr_array(matrix))
        rows, columns = matrix.shape
        block = Block(diagonal(np.ones(rows)), matrix, diagonal(np.ones(columns)))
        return LinearMap(zeros(rows, columns), (block,) if matrix.size else ())

    @staticmethod
    def stack(maps: Sequence["LinearMap"]) -> "LinearMap":
        """The maps' rows, one map after another."""
        total, start = sum(part.shape[0] for part in maps), 0
        blocks = []
        for part in maps:
            if part.blocks:
                place = placer(np.arange(start, start + part.shape[0]), total)
                blocks += [replace(block, left=product(place, block.left)) for block in part.blocks]
            start += part.shape[0]
        return LinearMap(stacked([part.sparse for part in maps]), tuple(blocks))

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def stored(self) -> int:
        """The numbers that one product reads."""
        return len(self.sparse.data) + sum(block.stored for block in self.blocks)

    @property
    def is_explicit(self) -> bool:
        """Whether its entries are at hand. Otherwise it can be applied, but not formed or factorized."""
        return not any(isinstance(block.core, Applied) for block in self.blocks)

    @property
    def has_rows(self) -> bool:
        return all(block.has_rows for block in self.blocks)

    @cached_property
    def columns_read(self) -> Ints:
        is_read = np.zeros(self.shape[1], dtype=bool)
        for factor in (self.sparse, *(block.right for block in self.blocks)):
            is_read[factor.indices] = True
        return np.flatnonzero(is_read)

    @property
    def rank_bound(self) -> int:
        of_blocks = sum(min(block.core.shape) for block in self.blocks)
        return min(len(self.columns_read), of_blocks + len(np.flatnonzero(np.bincount(self.sparse.indices))))

    @property
    def has_single_entries(self) -> bool:
        """At most one in each row."""
        return not self.blocks and np.diff(self.sparse.indptr).max(initial=0) <= 1

    @cached_property
    def T(self) -> "LinearMap":
        return LinearMap(_transposed(self.sparse), tuple(block.T for block in self.blocks))

    def __matmul__(self, x: Floats) -> Floats:
        total = _times(self.sparse, x)
        for block in self.blocks:
            total += _times(block.left, times(block.core, _times(block.right, x)))
        return total

    def __add__(self, other: "LinearMap") -> "LinearMap":
        return LinearMap(added(self.sparse, other.sparse), self.blocks + other.blocks)

    def __sub__(self, other: "LinearMap") -> "LinearMap":
        negated = tuple(replace(block, right=-block.right) for block in other.blocks)
        return LinearMap(self.sparse - other.sparse, self.blocks + negated).joined()

    def __mul__(self, factor: float) -> "LinearMap":
        blocks = tuple(replace(block, left=_scaled(block.left, factor)) for block in self.blocks)
        return LinearMap(_scaled(self.sparse, factor), blocks)

    def then(self, outer: Sparse) -> "LinearMap":
        """`outer @ self`."""
        outer = outer.tocsr()
        blocks = (replace(block, left=product(outer, block.left)) for block in self.blocks)
        return LinearMap(product(outer, self.sparse), tuple(block for block in blocks if block.left.nnz))

    def after(self, inner: Sparse) -> "LinearMap":
        """`self @ inner`."""
        inner = inner.tocsr()
        blocks = (replace(block, right=product(block.right, inner)) for block in self.blocks)
        return LinearMap(product(self.sparse, inner), tuple(block for block in blocks if block.right.nnz))

    def rows(self, index: Ints, weights: Floats | None = None) -> "LinearMap":
        return self.then(selector(index, self.shape[0], weights))

    def columns(self, index: Ints) -> "LinearMap":
        return self.after(placer(index, self.shape[1]))

    def widened(self, width: int) -> "LinearMap":
        """With zero columns appended."""
        if width == self.shape[1]:
            return self
        blocks = tuple(replace(block, right=widened(block.right, width)) for block in self.blocks)
        return LinearMap(widened(self.sparse, width), blocks)

    def trimmed(self) -> "LinearMap":
        return LinearMap(self.sparse, tuple(map(Block.trimmed, self.blocks)))

    def folded(self) -> "LinearMap":
        """The same map, with a few sums over many rows, such as `sum(A @ x)`, multiplied out."""
        sparse, blocks = self.sparse, []
        for block in self.blocks:
            short = block.folded()
            if short is not block and short.left.nnz * short.right.nnz <= _FEW_ENTRIES:
                sparse = sparse + short.left @ sp.csr_array(short.core) @ short.right
            else:
                blocks.append(short)
        return LinearMap(sparse, tuple(blocks))

    def joined(self) -> "LinearMap":
        """The same map, with one block for those that repeat a product."""
        blocks: list[Block] = []
        for block in self.blocks:
            for k, other in enumerate(blocks):
                if not is_same_matrix(block.core, other.core):
                    continue
                if _are_equal(block.right, other.right):
                    blocks[k] = replace(other, left=other.left + block.left)
                    break
                if _are_equal(block.left, other.left):
                    blocks[k] = replace(other, right=other.right + block.right)
                    break
            else:
                blocks.append(block)
        return LinearMap(self.sparse, tuple(blocks))

    def tidied(self) -> "LinearMap":
        """The same map, `joined`, and with small parts of large cores copied out."""
        blocks = []
        for block in self.joined().blocks:
            rows, columns = block.used_core()
            is_small = len(rows) * len(columns) <= min(_LARGEST_COPY, block.core.shape[0] * block.core.shape[1] // 2)
            blocks.append(block.trimmed() if is_small else block)
        return LinearMap(self.sparse, tuple(block for block in blocks if block.stored))

    def squares_times(self, weights: Floats) -> Floats:
        """The sum of the squared terms behind each entry of a product: a size, blind to cancellation."""
        sparse, outer = self._squared
        total = _times(sparse, weights)
        for block, left, right in outer:
            total += _times(left, block.squares @ _times(right, weights))
        return total

    @cached_property
    def _squared(self) -> tuple[Sparse, list[tuple[Block, Sparse, Sparse]]]:
        return squared(self.sparse), [(block, squared(block.left), squared(block.right)) for block in self.blocks]

    def row_norms(self) -> Floats:
        return np.sqrt(self.squares_times(np.ones(self.shape[1])))

    def to_dense(self) -> Floats:
        total = self.sparse.toarray()
        for block in map(Block.trimmed, self.blocks):
            total += block.to_dense()
        return total

    def to_sparse(self) -> Sparse:
        total = self.sparse
        for block in map(Block.trimmed, self.blocks):
            core = block.to_dense() if isinstance(block.core, Applied) else block.core
            total = total + (
                block.left @ sp.csr_array(core) @ block.right if core is block.core else sp.csr_array(core)
            )
        return total


def products(maps: Sequence[LinearMap], x: Floats) -> Floats:
    """`matrix @ x` for maps of one height, a line for each. A core that several hold is read once."""
    found = np.array([_times(matrix.sparse, x) for matrix in maps])
    for group in _by_core(maps):
        images = times(group[0][1].core, np.column_stack([block.right @ x for _, block in group]))
        for (line, block), image in zip(group, images.T, strict=True):
            found[line] += _times(block.left, image)
    return found


def transposed_products(maps: Sequence[LinearMap], lines: Floats) -> Floats:
    """The sum of `matrix.T @ line`."""
    maps = [matrix.T for matrix in maps]
    total = _times(maps[0].sparse, lines[0])
    for matrix, line in zip(maps[1:], lines[1:], strict=True):
        total += _times(matrix.sparse, line)
    for group in _by_core(maps):
        images = times(group[0][1].core, np.array([_times(block.right, lines[line]) for line, block in group]).T)
        for (_, block), image in zip(group, images.T, strict=True):
            total += block.left @ image
    return total


def trimmed_together(maps: Sequence[LinearMap]) -> list[LinearMap]:
    """The same maps, on one copy of the rows that any of them reaches in each core."""
    blocks: list[list[Block]] = [[] for _ in maps]
    for group in _by_core(maps):
        first = group[0][1]
        rows = np.unique(np.concatenate([block.left.indices for _, block in group])).astype(np.int64)
        is_cut = first.has_rows and len(rows) < first.core.shape[0]
        cut = first._cut(rows, np.arange(first.core.shape[1])) if is_cut else first
        for line, block in group:
            blocks[line].append(replace(cut, left=block.left[:, rows], right=block.right) if is_cut else block)
    return [LinearMap(matrix.sparse, tuple(own)) for matrix, own in zip(maps, blocks, strict=True)]


def _by_core(maps: Sequence[LinearMap]) -> list[list[tuple[int, Block]]]:
    groups: list[list[tuple[int, Block]]] = []
    for line, matrix in enumerate(maps):
        for block in matrix.blocks:
            group = next((group for group in groups if is_same_matrix(group[0][1].core, block.core)), None)
            if group is None:
                groups.append(group := [])
            group.append((line, block))
    return groups


def is_same_matrix(a: Matrix, b: Matrix) -> bool:
    """Whether both are views of the same memory."""
    if isinstance(a, Applied) and isinstance(b, Applied):
        return a.matrix is b.matrix or a.T.matrix is b.T.matrix
    if isinstance(a, Applied) or isinstance(b, Applied):
        return False
    if a is b or isinstance(a, np.ndarray) != isinstance(b, np.ndarray) or a.shape != b.shape:
        return a is b
    if sp.issparse(a) != sp.issparse(b):
        return False
    if sp.issparse(a):
        return a.format == b.format and is_same_matrix(a.data, b.data) and is_same_matrix(a.indices, b.indices)
    return a.ctypes.data == b.ctypes.data and a.strides == b.strides


def _are_equal(a: Sparse, b: Sparse) -> bool:
    return a is b or all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("indptr", "indices", "data"))


def _is_long_diagonal(factor: Sparse) -> bool:
    """As a factor on tall data mostly is. The matrix keeps the answer, as its pattern is fixed."""
    if not _LONG < len(factor.data) == factor.shape[0] == factor.shape[1]:
        return False
    if not hasattr(factor, "is_diagonal"):
        count = np.arange(factor.nnz + 1)
        factor.is_diagonal = np.array_equal(factor.indptr, count) and np.array_equal(factor.indices, count[:-1])
    return factor.is_diagonal


def _times(factor: Sparse, x: Floats) -> Floats:
    if not (count := len(factor.data)):
        return np.zeros((factor.shape[0], *x.shape[1:]))
    return (factor.data * x.T).T if count > _LONG and _is_long_diagonal(factor) else applied(factor, x)


def _transposed(factor: Sparse) -> Sparse:
    return factor if _is_long_diagonal(factor) else transposed(factor)


def _scaled(factor: Sparse, number: float) -> Sparse:
    return with_entries(factor := factor.tocsr(), factor.data * number)


def _times_sparse(values: Floats, right: Sparse) -> Floats:
    """Where `right` only picks and scales columns, without the two transposed copies that SciPy would make."""
    if np.bincount(right.indices).max() > 1:
        return values @ right
    sources, weights = np.zeros(right.shape[1], dtype=np.int64), np.zeros(right.shape[1])
    sources[right.indices] = np.repeat(np.arange(right.shape[0]), np.diff(right.indptr))
    weights[right.indices] = right.data
    picked = values.take(sources, axis=1).astype(float, copy=False)
    picked *= weights
    return picked


def widened(matrix: Sparse, width: int) -> Sparse:
    """A CSR matrix with zero columns appended, sharing its arrays."""
    return csr(matrix.data, matrix.indices, matrix.indptr, (matrix.shape[0], width))
