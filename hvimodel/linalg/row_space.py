"""An orthonormal basis of a matrix's rows, up to rounding."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats
from hvimodel.problem.linear import LinearMap, dense

_SMALL = 100_000  # entries
_MOST_FLOPS = 4e11
_MOST_FOR_SVD = 2e10  # which takes twenty times as long for its size, and cannot be interrupted
_SLAB = (1 << 18, 1 << 22)  # entries held at a time: small enough to reuse memory, and not too many slabs
_FIRST_SKETCH = 80
_QUICK = 1500  # rows or columns
_SPREAD = 6
_SPARE = 16
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class RowSpace:
    basis: Floats  # one row per direction
    tilt: float  # about how far it may be tilted
    is_doubtful: bool  # a singular value lies between rounding and data
    is_clear: bool = False  # each is either large or mere rounding, so the rows themselves serve as well as the basis

    def complement(self, x: Floats) -> Floats:
        for _ in range(2):
            x = x - self.basis.T @ (self.basis @ x)
        return x


def row_space(matrix: LinearMap, cut: float) -> RowSpace | None:
    """For rows of size at most about one. Singular values below `cut` times the largest count as zero.

    None for a matrix that is too large, unless its rank is small.
    """
    height, width = matrix.shape
    if height * width <= _SMALL:
        return _by_singular_values(matrix.to_dense(), cut)
    if space := _of_low_rank(matrix, _FIRST_SKETCH, cut):
        return space
    # A larger sketch costs much of what the whole factorization would, unless the matrix is far larger still.
    if min(height, width) > _QUICK and (space := _of_low_rank(matrix, 4 * _FIRST_SKETCH, cut)):
        return space
    short = min(height, width)
    if height * width * short > _MOST_FLOPS or (height > 4 * width and 2 * width**3 > _MOST_FOR_SVD):
        return None
    if height > 4 * width:
        return _by_singular_values(_shortened(matrix), cut)
    entries = matrix.to_dense()
    space = _of_full_rank(entries)
    return space if space or height * width * short > _MOST_FOR_SVD else _by_singular_values(entries, cut)


def singular_directions(matrix: LinearMap) -> tuple[Floats, Floats]:
    """The singular values, largest first, and their right vectors as rows. For a tall matrix they are a sketch's."""
    height, width = matrix.shape
    return _decomposed(_shortened(matrix) if height > 4 * width and height * width > _SMALL else matrix.to_dense())


def singular_seconds(matrix: LinearMap) -> float:
    """About what `singular_directions` takes."""
    height, width = matrix.shape
    return 5e-9 * matrix.stored + 4e-10 * min(height, 2 * width) * width * min(height, width)


def _of_low_rank(matrix: LinearMap, count: int, cut: float) -> RowSpace | None:
    """None unless the rank is well below `count`."""
    if 3 * count >= min(matrix.shape):
        return None
    sketch = _sketch(matrix, count)
    squares = np.linalg.eigvalsh(sketch @ sketch.T)
    if squares[0] > 1e-8 * max(1.0, squares[-1]):  # plainly of full rank, which spares the singular vectors
        return None
    space = _by_singular_values(sketch, cut)
    return space if len(space.basis) + _SPARE <= count else None


def _decomposed(matrix: Floats) -> tuple[Floats, Floats]:
    try:
        _, sizes, basis = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails once in a long while
        from scipy.linalg import svd

        _, sizes, basis = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return sizes, basis


def _by_singular_values(matrix: Floats, cut: float) -> RowSpace:
    sizes, basis = _decomposed(matrix)
    sizes = sizes / max(1.0, sizes.max(initial=0.0))
    kept = sizes > cut
    tilt = _ROUNDING / sizes[kept].min(initial=1.0)
    is_doubtful, is_clear = np.any((sizes > 1e-12) & (sizes < 1e-8)), np.all((sizes < _ROUNDING) | (sizes > 1e-4))
    return RowSpace(basis[kept], float(tilt), bool(is_doubtful), bool(is_clear))


def _shortened(tall: LinearMap) -> Floats:
    is_by_rows = all(sp.issparse(block.core) or block.core.flags.c_contiguous for block in tall.blocks)
    return (_sparse_sketch if is_by_rows else _sketch)(tall, 2 * tall.shape[1] + _SPARE)


def _sketch(matrix: LinearMap, count: int) -> Floats:
    """Random combinations of the rows. A few more of them than the rank have the same row space."""
    random, (height, width) = np.random.default_rng(0), matrix.shape
    total, step = np.zeros((width, count)), int(np.clip(height * count // 32, *_SLAB)) // count
    for start in range(0, height, step):
        part = matrix if step >= height else matrix.rows(np.arange(start, min(height, start + step)))
        weights = random.random((part.shape[0], count))
        weights -= 0.5
        total += LinearMap(part.sparse, tuple(b if part is matrix else b.trimmed() for b in part.blocks)).T @ weights
    return total.T * np.sqrt(12 / count)


def _sparse_sketch(matrix: LinearMap, count: int) -> Floats:
    """The same for a tall matrix in one pass: each row goes into only a few of the combinations."""
    random, (height, width) = np.random.default_rng(0), matrix.shape
    total = np.zeros((count, width))
    for start in range(0, height, _SLAB[0]):
        rows = np.arange(start, min(height, start + _SLAB[0]))
        entries = _SPREAD * len(rows)
        places = random.integers(count, size=entries), np.repeat(rows, _SPREAD)
        mix = sp.csr_array((random.standard_normal(entries), places), shape=(count, height))
        total += (mix @ matrix.sparse).toarray()
        for block in matrix.blocks:
            total += dense((mix @ block.left).tocsc() @ block.core @ block.right)
    return total / np.sqrt(_SPREAD)


def _of_full_rank(matrix: Floats) -> RowSpace | None:
    """By a Cholesky factor, which is several times quicker than singular values and enough if well conditioned."""
    from scipy.linalg.blas import dtrsm
    from scipy.linalg.lapack import dpocon, dpotrf

    is_wide = matrix.shape[0] < matrix.shape[1]
    gram = matrix @ matrix.T if is_wide else matrix.T @ matrix
    factor, failed = dpotrf(gram)
    condition = 0.0 if failed else dpocon(factor, np.abs(gram).sum(axis=0).max())[0]
    if condition < (1e-7 if is_wide else 1e-12):
        return None
    basis = dtrsm(1.0, factor, matrix.T, side=1).T if is_wide else np.eye(len(gram))
    return RowSpace(basis, _ROUNDING / np.sqrt(condition), False)
