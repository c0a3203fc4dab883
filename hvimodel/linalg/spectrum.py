"""Whether a linear map is monotone, perhaps only along some equalities, and which directions it leaves flat."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Matrix, Sparse
from hvimodel.problem.cores import as_core
from hvimodel.problem.jacobian import Jacobian, gram
from hvimodel.problem.linear import Block, LinearMap, dense, diagonal, selector
from hvimodel.problem.memory import remembered

ROUNDING = 2e-12  # an eigenvalue or singular value this far below the largest counts as zero
NONLINEAR_ROUNDING = 1e-9  # a Jacobian is only as exact as the point at which it is taken
_SKEW = 1e-13  # of a row: an asymmetry, or a symmetric part, below this is rounding
_CANCELLED = 1e-14  # ... and so is a sum of two entries this far below them
_LARGEST_DENSE = 3000
_SMALL = 100
_THIN = 300
_KRYLOV_STEPS, _KRYLOV_ENTRIES = 150, 10**7  # the budget of the search that is left where nothing can be factorized


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of a map's symmetric part. Two solutions of a monotone problem differ only by a direction that `pins` kills."""

    pins: LinearMap | None  # None where the map is too large to tell
    failing: Floats | None = None  # a direction in which it is not monotone
    is_proved: bool = True
    hull: "Hull | None" = None  # set where the equalities were needed


class Hull:
    """The directions that keep some equalities, in scaled coordinates."""

    def __init__(self, equalities: LinearMap, units: Floats) -> None:
        self.units = units
        scaled = equalities.after(diagonal(units))
        norms = scaled.row_norms()
        self._weights = 1 / np.where(norms > 0, norms, 1.0)
        self._rows = scaled.then(diagonal(self._weights))

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats] | None:
        """An orthonormal basis of the rows, and the coefficients that give it; None for a large sparse system."""
        rows, columns = self._rows.shape
        if not self._rows.is_explicit or rows * columns * min(rows, columns) > 2e10 or rows * columns > 5e7:
            return None
        left, sizes, right = np.linalg.svd(self._rows.to_dense(), full_matrices=False)
        kept = sizes > 1e-11 * sizes.max(initial=0.0)
        return right[kept], left[:, kept] / sizes[kept]

    @cached_property
    def _normal_equations(self) -> Sparse:
        from scipy.sparse.linalg import splu

        rows = self._rows.to_sparse()
        return splu((rows @ rows.T + diagonal(np.full(rows.shape[0], 1e-11))).tocsc())

    def project(self, x: Floats) -> Floats:
        if self._inverse:
            return x - self._inverse[0].T @ (self._inverse[0] @ x)
        if not self._rows.is_explicit:
            from scipy.sparse.linalg import lsqr

            rows = _applied(self._rows.shape, self._rows.__matmul__, self._rows.T.__matmul__)
            return x - lsqr(rows, self._rows @ x, atol=1e-14, btol=1e-14)[0]
        for _ in range(4):
            x = x - self._rows.T @ self._normal_equations.solve(self._rows @ x)
        return x

    def correction(self, linear: LinearMap) -> Floats | None:
        """`HullCorrection.G` for this map."""
        if not self._inverse:
            return None
        basis, coefficients = self._inverse
        scaled = linear.after(diagonal(self.units)).then(diagonal(self.units))
        moved = (scaled @ basis.T + scaled.T @ basis.T).T / 2
        return self._weights[:, None] * (coefficients @ (moved - (moved @ basis.T) @ basis / 2)) / self.units


def flattened(jacobian: Jacobian) -> LinearMap:
    """As one map. A Gram matrix is multiplied out, unless it would fill a sparse map or can only be applied."""
    total = jacobian.linear
    for matrix, curvatures in jacobian.grams:
        widths = np.diff(matrix.sparse.indptr)
        if not matrix.is_explicit:
            product = Jacobian(LinearMap.zero(*total.shape), ((matrix, curvatures),)).__matmul__
            total = total + LinearMap.of(as_core(_applied(total.shape, product, product)))
        elif matrix.blocks or widths @ widths <= 10 * widths.sum() + 10_000:
            total = total + LinearMap.of(gram(matrix, curvatures))
        else:
            block = Block(
                (diagonal(curvatures) @ matrix.sparse).T.tocsr(), matrix.sparse, diagonal(np.ones(total.shape[0]))
            )
            total = LinearMap(total.sparse, (*total.blocks, block))
    return total


def _applied(shape: tuple[int, int], product: Callable[..., Floats], transposed: Callable[..., Floats]) -> Matrix:
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(shape, product, transposed, dtype=float)


@remembered
def is_symmetric(linear: LinearMap) -> bool:
    return _vanishes(linear, -1.0)


def _vanishes(linear: LinearMap, sign: float) -> bool:
    """Whether `linear + sign * linear.T` is rounding, by its products with random vectors."""
    if not linear.stored:
        return True
    if _is_small(linear):
        matrix = linear.to_dense()
        sizes = np.linalg.norm(matrix, axis=0) + np.linalg.norm(matrix, axis=1)
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        return bool(np.all((matrix + sign * matrix.T) ** 2 @ weights <= _SKEW**2 * matrix**2 @ weights))
    probes = np.random.default_rng(0).standard_normal((2, linear.shape[0]))
    sizes = linear.row_norms() + linear.T.row_norms()
    probes /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    sizes = np.sqrt(linear.squares_times(probes[0] ** 2 + probes[1] ** 2))
    return all(np.all(np.abs(linear @ probe + sign * (linear.T @ probe)) <= _SKEW * sizes) for probe in probes)


@remembered
def inspect(linear: LinearMap, equalities: LinearMap, tolerance: float = ROUNDING) -> Spectrum:
    size = linear.shape[0]
    if _vanishes(linear, 1.0):
        return Spectrum(LinearMap.zero(0, size))
    if _is_small(linear):  # SciPy would spend longer on making each sparse matrix than NumPy on all of this
        matrix = linear.to_dense()
        units = _units(lambda weights: (matrix**2 + matrix.T**2) @ weights, size)
        scaled = units[:, None] * matrix * units / 2
        total = (scaled + scaled.T) * (np.abs(scaled + scaled.T) > _CANCELLED * (np.abs(scaled) + np.abs(scaled.T)))
        if _dense_least_direction(total, tolerance) is None:
            return Spectrum(LinearMap.of(sp.csr_array(total[np.linalg.norm(total, axis=1) > tolerance] / units)))
    units = _units(lambda weights: linear.squares_times(weights) + linear.T.squares_times(weights), size)
    symmetric = _symmetric_part(linear.after(diagonal(units)).then(diagonal(units)))
    failing, is_proved = _by_parts(symmetric, tolerance) if size > _SMALL else (None, False)
    if is_proved and failing is None and symmetric.blocks and (roots := _gram_roots(symmetric.blocks, tolerance)):
        # A sum of semidefinite parts kills just what each part kills, and a market's total then fills no row.
        own = _pins(LinearMap(symmetric.sparse), units, tolerance)
        return Spectrum(LinearMap.stack([own, roots.after(diagonal(1 / units))]))
    if not is_proved:
        failing, is_proved = _least_direction(symmetric, None, tolerance)
    if failing is None or not equalities.stored:
        return Spectrum(_pins(symmetric, units, tolerance), None if failing is None else failing * units, is_proved)
    hull = Hull(equalities, units)
    probe = hull.project(np.random.default_rng(0).standard_normal(size))
    if np.abs(hull.project(symmetric @ probe)).max() <= tolerance:
        return Spectrum(LinearMap.zero(0, size), hull=hull)
    is_proved = size <= _LARGEST_DENSE and symmetric.is_explicit
    if not is_proved:
        failing, pins = _least_direction(symmetric, hull, tolerance)[0], None
    else:
        projected = LinearMap.of(hull.project(hull.project(symmetric.to_dense()).T))
        failing, pins = _least_direction(projected, None, tolerance)[0], _pins(projected, units, tolerance)
    return Spectrum(pins, None if failing is None else failing * units, is_proved, hull)


def _is_small(linear: LinearMap) -> bool:
    return linear.shape[0] <= _SMALL and not linear.blocks


def _units(squares_times: Callable[[Floats], Floats], size: int) -> Floats:
    """Those in which each row and column of a map has about unit length."""
    units = np.ones(size)
    for _ in range(4):
        sizes = units * np.sqrt(squares_times(units**2))
        units /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    if not sizes.all():
        units[sizes == 0] = np.median(units[sizes > 0]) if sizes.any() else 1.0  # the squares may underflow
    return units


def _symmetric_part(linear: LinearMap) -> LinearMap:
    sparse, size = linear.sparse + linear.sparse.T, abs(linear.sparse) + abs(linear.sparse.T)
    sparse = sparse.multiply(abs(sparse) > _CANCELLED * size).tocsr() / 2
    alike = defaultdict(list)  # a saddle's coupling is two blocks of one matrix, which cancel
    for block in linear.blocks:
        alike[tuple(sorted(block.core.shape))].append(block)
    nothing = sp.csr_array(linear.shape)
    kept = (group for group in alike.values() if not _vanishes(LinearMap(nothing, tuple(group)), 1.0))
    blocks = LinearMap(nothing, tuple(chain(*kept)))
    return LinearMap(sparse, (blocks if is_symmetric(blocks) else (blocks + blocks.T) * 0.5).blocks)


def _pins(symmetric: LinearMap, units: Floats, tolerance: float) -> LinearMap:
    probes = np.random.default_rng(0).standard_normal((len(units), 3))
    images = symmetric @ probes
    index = np.flatnonzero(np.abs(images).max(axis=1) > tolerance)
    index = index[np.argsort(images[index, 0], kind="stable")]
    index = np.sort(index[np.diff(images[index], axis=0, prepend=np.inf).any(axis=1)])  # equal rows say nothing new
    return symmetric.rows(index).after(diagonal(1 / units))


def _gram_roots(blocks: tuple[Block, ...], tolerance: float) -> LinearMap | None:
    """The rows of which the blocks are weighted Gram matrices, if they are, less those that weigh nothing."""
    blocks, roots = tuple(block.trimmed() for block in blocks), []
    if not all(map(_is_weighted_gram, blocks)):
        return None
    for block in blocks:
        rows = LinearMap(sp.csr_array(block.core @ block.right))
        roots.append(rows.rows(np.flatnonzero(rows.row_norms() * LinearMap(block.left).T.row_norms() > tolerance)))
    return LinearMap.stack(roots)


def _least_direction(symmetric: LinearMap, hull: Hull | None, tolerance: float) -> tuple[Floats | None, bool]:
    """A direction of negative curvature, if there is one, and whether that answer is certain."""
    size, used = symmetric.shape[0], np.flatnonzero(symmetric.row_norms())
    if hull is None and len(used) <= _LARGEST_DENSE and symmetric.is_explicit:
        direction = _dense_least_direction(symmetric.rows(used).columns(used).to_dense(), tolerance)
        return None if direction is None else selector(used, size).T @ direction, True
    basis = np.zeros((min(_KRYLOV_STEPS, max(20, _KRYLOV_ENTRIES // size), size), size))  # a Krylov space
    vector, count = np.random.default_rng(0).standard_normal(size), 0
    while count < len(basis):
        for _ in range(2):
            vector = hull.project(vector) if hull else vector
            vector = vector - basis[:count].T @ (basis[:count] @ vector)
        if np.linalg.norm(vector) < 1e-9:
            break
        basis[count] = vector / np.linalg.norm(vector)
        vector, count = symmetric @ basis[count], count + 1
    values, vectors = np.linalg.eigh(basis[:count] @ (symmetric @ basis[:count].T))
    is_negative = count and values[0] < -100 * tolerance * max(1.0, values[-1])
    return (basis[:count].T @ vectors[:, 0], True) if is_negative else (None, count == size)


def _dense_least_direction(matrix: Floats, tolerance: float) -> Floats | None:
    tolerance *= max(1.0, float(np.abs(matrix).sum(axis=1).max(initial=0.0)) / 4)
    try:
        np.linalg.cholesky(matrix + tolerance * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

        return eigh(matrix, subset_by_index=(0, 0), check_finite=False)[1][:, 0]
    return None


def _by_parts(symmetric: LinearMap, tolerance: float) -> tuple[Floats | None, bool]:
    """`_least_direction` in linear time, for a sparse part plus a thin one or a Gram matrix, as markets give."""
    failing, is_certain = _sparse_least_direction(symmetric.sparse, tolerance)
    if not symmetric.blocks:
        return failing, is_certain
    if failing is not None and failing @ (symmetric @ failing) < -tolerance:
        return failing, True
    if failing is not None or not is_certain or not symmetric.is_explicit:
        return None, False
    blocks = [block.trimmed() for block in symmetric.blocks]
    return None, all(map(_is_weighted_gram, blocks)) or _is_thin_semidefinite(blocks, tolerance)


def _sparse_least_direction(matrix: Sparse, tolerance: float) -> tuple[Floats | None, bool]:
    """By diagonal dominance, or else by a Cholesky factorization, whose first negative pivot gives a direction."""
    if np.all(2 * matrix.diagonal() + tolerance >= abs(matrix).sum(axis=1)):
        return None, True
    if matrix.nnz > 0.05 * matrix.shape[0] ** 2 and matrix.shape[0] <= _LARGEST_DENSE:
        return None, False  # the dense test is quicker
    from scipy.sparse.linalg import splu

    shifted = (matrix + diagonal(np.full(matrix.shape[0], tolerance))).tocsc()
    try:
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None, False
    if not np.array_equal(factors.perm_r, factors.perm_c):
        return None, False
    for pivot in np.flatnonzero(factors.U.diagonal() <= 0)[:1]:
        direction = factors.solve(factors.L[:, [pivot]].toarray().ravel()[factors.perm_r])
        direction /= np.linalg.norm(direction)
        return (direction, True) if direction @ (matrix @ direction) < -tolerance / 2 else (None, False)
    return None, True


def _is_weighted_gram(block: Block) -> bool:
    if not sp.issparse(block.core):
        return False
    rows, columns = sp.csr_array(block.core @ block.right), block.left.T
    weights = (rows * columns).sum(axis=1) / (rows * rows).sum(axis=1)
    misfit = abs(columns - diagonal(weights) @ rows).sum(axis=1)
    return bool(np.all((weights >= 0) & (misfit <= 1e-13 * abs(columns).sum(axis=1))))


def _is_thin_semidefinite(blocks: list[Block], tolerance: float) -> bool:
    blocks = [block if block.core.shape[0] <= block.core.shape[1] else block.T for block in blocks]
    if sum(block.core.shape[0] for block in blocks) > _THIN:
        return False
    used = np.unique(np.concatenate([ends for b in blocks for ends in (b.left.nonzero()[0], b.right.indices)]))
    left = np.hstack([block.left[used].toarray() for block in blocks])
    right = np.vstack([dense(block.core @ block.right[:, used]) for block in blocks])
    basis = np.linalg.qr(np.hstack([left, right.T]))[0]
    small = (basis.T @ left) @ (right @ basis)
    values = np.linalg.eigvalsh(small + small.T)
    return bool(values[0] >= -tolerance * max(1.0, values[-1]))
