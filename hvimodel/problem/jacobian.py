"""An operator's derivative, with its sums over rows left unformed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.problem.csr import transposed
from hvimodel.problem.linear import Block, LinearMap, dense, diagonal, selector
from hvimodel.problem.squares import squares_times

_SPANNING = 8  # rows for each column
_FEWEST = 2000  # rows, below which a sample saves nothing
_FLOPS_PER_NUMBER = 200  # what factorizing a sample may cost, beside a pass over the data
_NULL = 1e-14  # a singular value, among columns of length one


@dataclass(frozen=True, eq=False)
class Jacobian:
    """`linear + sum(matrix.T @ diag(curvatures) @ matrix)`, never formed."""

    linear: LinearMap
    grams: tuple[tuple[LinearMap, Floats], ...] = ()

    def __matmul__(self, x: Floats) -> Floats:
        total = self.linear @ x
        for matrix, curvatures in self.grams:
            total += matrix.T @ (curvatures * (matrix @ x).T).T
        return total

    def __add__(self, other: "Jacobian") -> "Jacobian":
        linear = self.linear + other.linear if other.linear.stored else self.linear
        return Jacobian(linear, self.grams + other.grams)

    def sampled(self, per_column: float, shares: Sequence[Floats] | None = None) -> "Jacobian":
        """About the same, with each tall gram cut to a copy of this many rows for each column that it reads.

        Rows are drawn by their `shares` of the gram's rank. Those of `row_shares` may miss a rare direction.
        """
        grams = []
        for k, (matrix, curvatures) in enumerate(self.grams):
            if (
                len(curvatures) > 2 * per_column * matrix.rank_bound
                and matrix.has_rows
                and not matrix.has_single_entries
            ):
                chances = np.minimum(
                    per_column * (row_shares(matrix, curvatures) if shares is None else shares[k]), 1.0
                )
                index = np.flatnonzero(np.random.default_rng(k).random(len(curvatures)) < chances)
                matrix, curvatures = matrix.rows(index).trimmed(), curvatures[index] / chances[index]
            grams.append((matrix, curvatures))
        return Jacobian(self.linear, tuple(grams))

    def spread(self, sizes: Floats) -> Floats:
        """How much each entry of F moves when the coordinates move by about `sizes`."""
        total = self.linear.squares_times(sizes**2)
        for matrix, curvatures in self.grams:
            total += matrix.T.squares_times(curvatures**2 * matrix.squares_times(sizes**2))
        return np.sqrt(total)

    def between(self, basis: Sparse) -> "Jacobian":
        """`basis.T @ self @ basis`."""
        grams = tuple((matrix.after(basis), curvatures) for matrix, curvatures in self.grams)
        return Jacobian(self.linear.after(basis).then(transposed(basis)), grams)

    def to_dense(self) -> Floats:
        total = self.linear.to_dense()
        for matrix, curvatures in self.grams:
            total += dense(gram(matrix, curvatures))
        return total


def row_shares(matrix: LinearMap, curvatures: Floats) -> Floats:
    """Each row's leverage in a gram, were its columns at right angles."""
    sizes = matrix.T.squares_times(np.abs(curvatures))
    mass = np.abs(curvatures) * matrix.squares_times(np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0))
    return mass * (matrix.rank_bound / (mass.sum() or 1.0))


def spanning_sample(matrix: LinearMap, weights: Floats | None = None) -> tuple[Ints, Floats]:
    """Some rows of a tall map that span all of them, and weights that give them about its Gram matrix.

    It factorizes a sample, and reads the data once to find the rows whose directions the sample has missed. Singular
    values are kept to within a factor of about two, however small they are.

    Parameters
    ----------
    matrix : LinearMap
    weights : ndarray, optional
        Of the rows in the Gram matrix; none is negative.

    Returns
    -------
    index, weights : ndarray
        All the rows, unless a sample is much smaller and cheap to factorize.
    """
    height, read = matrix.shape[0], matrix.columns_read
    weights, count = np.ones(height) if weights is None else weights, _SPANNING * matrix.rank_bound
    is_cheap = count * len(read) ** 2 <= _FLOPS_PER_NUMBER * matrix.stored
    if not (len(read) and height > max(4 * count, _FEWEST) and matrix.has_rows and is_cheap):
        return np.arange(height), weights
    random, shares = np.random.default_rng(height), row_shares(matrix, weights)
    chances, draws, place = (
        np.minimum(_SPANNING * shares, 1.0),
        random.random(height),
        selector(read, matrix.shape[1]).T,
    )
    scale = np.sqrt(matrix.T.squares_times(weights)[read])
    scale[scale == 0] = 1.0
    while True:
        index = np.flatnonzero(draws < chances)
        sample = matrix.rows(index, np.sqrt(weights[index] / chances[index])).after(place).to_dense() / scale
        _, sizes, directions = np.linalg.svd(np.linalg.qr(np.vstack([sample, 0 * scale]), mode="r"))
        sizes = np.maximum(np.pad(sizes, (0, len(read) - len(sizes))), _NULL)
        probes = directions.T @ (random.standard_normal((len(read), 2)) / sizes[:, None]) / scale[:, None]
        leverages = weights * np.mean((matrix @ (place @ probes)) ** 2, axis=1)
        is_missed = (leverages > 0.5) & (leverages > 30 * shares) & (draws >= chances)
        if not is_missed.any():
            return index, weights[index] / chances[index]
        # Where many rows share the missed direction, some of them stand for all.
        chances[is_missed] = np.minimum(chances[is_missed] + count / is_missed.sum(), 1.0)
        draws[np.argmax(leverages * is_missed)] = 0.0


def gram(matrix: LinearMap, weights: Floats) -> Floats | Sparse:
    """`matrix.T @ diag(weights) @ matrix`, reading dense data a slab at a time."""
    if matrix.has_single_entries:
        entries = matrix.sparse
        squares = entries.data**2 * np.repeat(weights, np.diff(entries.indptr))
        return diagonal(np.bincount(entries.indices, squares, matrix.shape[1]).astype(float))
    if not matrix.blocks:
        return (matrix.sparse.T @ (diagonal(weights) @ matrix.sparse)).tocsr()
    if all(sp.issparse(block.core) for block in matrix.blocks):
        return gram(LinearMap(matrix.to_sparse()), weights)
    rows, columns = matrix.shape
    block = matrix.blocks[0]
    if (
        len(matrix.blocks) == 1
        and matrix.is_explicit
        and not matrix.sparse.nnz
        and np.diff(block.left.indptr).max() <= 1
    ):
        used = block.used_core()[1]
        part = used if 2 * len(used) <= block.core.shape[1] else slice(None)
        right = block.right[part]
        return Block(
            right.T.tocsr(), _dense_gram(block.core, part, squares_times(block.left.T, weights)), right
        ).to_dense()
    total = np.zeros((columns, columns))
    step = max(columns, (1 << 22) // max(1, columns))
    for start in range(0, rows, step):
        index = np.arange(start, min(rows, start + step))
        slab = matrix.rows(index).to_dense()
        total += slab.T @ (weights[index, None] * slab)
    return total


def _dense_gram(matrix: Floats, part: Ints | slice, weights: Floats) -> Floats:
    """Of some of the columns."""
    columns, is_definite = len(matrix[0, part]), bool(np.all(weights >= 0))
    total, step = np.zeros((columns, columns)), max(columns, (1 << 17) // max(1, columns))
    for start in range(0, len(matrix), step):
        slab, own = matrix[start : start + step, part], weights[start : start + step, None]
        # A product with its own transpose takes half the time.
        slab = np.sqrt(own) * slab if is_definite else slab.astype(float, copy=False)
        total += slab.T @ (slab if is_definite else own * slab)
    return total
