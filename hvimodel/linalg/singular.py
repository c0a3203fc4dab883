"""Least-change solutions of a monotone linear system that may be singular.

A small shift makes the matrix regular. What the shift alone accounts for is then taken out of the solution again.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.linalg.equilibration import equilibrating_units, gram_diagonal, units_of_entries
from hvimodel.linalg.linear_system import LinearSystem, dense_solver
from hvimodel.linalg.refinement import Solve
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.shakes import shakes
from hvimodel.tolerances import NULL_ARGUMENT, NULL_CURVATURE, NULL_STRENGTH

_DENSE = 150  # unknowns, up to which sparse bookkeeping costs more than a dense factorization
_FILLED = 1200  # and up to which a matrix with dense blocks is pivoted whole
_DENSE_SHIFT, _UNPIVOTED_SHIFT = 1e-10, 1e-8
# Ever finer pivoted factorizations: the shift, and the share of it that stays on the side of a weak direction.
_PIVOTED = ((1e-11, 1.0), (1e-13, 1.0), (1e-13, 3e-4), (1e-13, 1e-7))
_LARGEST_DENSE, _MOST_ROOTS = 2500, 3e7  # unknowns, and entries of the squares' matrices, that may be written out
_CANCELLING = 1e-6


class SingularSystem:
    """The rows and columns `free` of a Jacobian. Vectors hold just those, in the problem's units."""

    def __init__(self, jacobian: Jacobian, free: Ints, is_multiplier: Mask) -> None:
        self._is_multiplier, size = is_multiplier[free], jacobian.linear.shape[0]
        curvature, is_small = gram_diagonal(jacobian)[free], len(free) <= _DENSE
        self._linear: LinearMap | Floats
        if jacobian.linear.blocks:
            basis = selector(free, size)
            linear = jacobian.linear.after(basis.T).then(basis)
            self.units = equilibrating_units(
                lambda weights: linear.squares_times(weights) + linear.T.squares_times(weights),
                curvature,
                self._is_multiplier,
            )
            linear = linear.after(diagonal(self.units)).then(diagonal(self.units))
            self._linear = linear.to_dense() if is_small else linear
        else:
            self._linear = self._equilibrated(jacobian.linear.sparse, free, curvature, is_small)
        self._own = np.zeros(len(free))  # the curvature that a coordinate has by itself
        self._grams: list[tuple[LinearMap, Floats]] = []
        for matrix, curvatures in jacobian.grams:
            if matrix.has_single_entries and np.all(curvatures >= 0):
                self._own += matrix.T.squares_times(curvatures)[free] * self.units**2
            elif curvatures.any():
                self._grams.append((matrix.after(selector(free, size, self.units).T), curvatures))
        self._is_resolved: bool | None = None
        self._shift: Floats
        self._solve: Solve
        self._untried = list(_PIVOTED[1:])
        # Eliminating a dense block of low rank loses all digits, and winning them back costs more than pivoting.
        is_filled = jacobian.linear.blocks and len(free) <= min(_FILLED, 3 * np.sqrt(jacobian.linear.stored))
        if is_small or (is_filled and not self._grams):
            self._factor_pivoted(_DENSE_SHIFT, 1.0)
        elif not (self._bears_pivoting() and self._factor_pivoted(*_PIVOTED[0])):
            self._shift = np.full(len(free), _UNPIVOTED_SHIFT)
            assert isinstance(self._linear, LinearMap)
            system = LinearSystem(Jacobian(self._linear, tuple(self._grams)), self._is_multiplier)
            self._solve = system.factor(self._own + self._shift)

    def _equilibrated(self, matrix: Sparse, free: Ints, curvature: Floats, is_small: bool) -> LinearMap | Floats:
        count, place = len(free), np.full(matrix.shape[0], -1)
        place[free] = np.arange(count)
        rows, columns = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
        kept = (rows >= 0) & (columns >= 0) & (matrix.data != 0)
        rows, columns, values = rows[kept], columns[kept], matrix.data[kept]
        self.units = units_of_entries(rows, columns, values, curvature, self._is_multiplier)
        values = values * self.units[rows] * self.units[columns]
        if is_small:
            return np.bincount(rows * count + columns, values, count * count).astype(float).reshape(count, count)
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))])
        return LinearMap(sp.csr_array((values, columns, starts), shape=(count, count)))

    def _bears_pivoting(self, patience: int = 1) -> bool:
        """Sparse pivoting costs a factor of two, but far more with crowded rows or a Hessian that has many entries."""
        if isinstance(self._linear, np.ndarray):
            return False
        maps = [self._linear, *(part for matrix, _ in self._grams for part in (matrix, matrix.T))]
        if any(matrix.blocks for matrix in maps):
            return False
        linear, widest = self._linear.sparse, max(np.diff(matrix.sparse.indptr).max(initial=0) for matrix in maps)
        is_curved = ~np.repeat(self._is_multiplier, np.diff(linear.indptr)) & ~self._is_multiplier[linear.indices]
        curved = is_curved.sum() + sum(matrix.stored for matrix in maps[1:])
        long_rows = sum(np.sum(np.diff(matrix.sparse.indptr) > 8) for matrix, _ in self._grams)
        is_narrow = widest <= 1000 * patience and long_rows * len(self.units) <= 1e8 * patience  # as those fill in
        return is_narrow and curved <= patience * max(4 * len(self.units), 10_000)

    def least_step(self, residual: Floats) -> Floats:
        """The one that removes what can be removed of the residual. The rest would cause a drift, which is left out."""
        step = -self._solve(self.units * residual)
        for _ in range(6):  # only while drift is most of it: each round also shortens the step along a weak direction
            drift = self._solve(self._shift * step)
            step = step - drift
            if not np.abs(drift).max(initial=0.0) > np.abs(step).max(initial=0.0):
                break
        return self.units * step

    def resolve(self) -> bool:
        """Whether all that `least_step` takes for null is null. Where it is not, a costlier factorization is tried."""
        if self._is_resolved is None:
            weak = self._weak_direction()
            while weak is not None and self._untried:
                shift, share = self._untried.pop(0)
                is_dual = self._is_multiplier[np.argmax(np.abs(weak))]
                if (share < 1 and not (is_dual or self._grams)) or not self._factor_pivoted(shift, share, is_dual):
                    break
                weak = self._weak_direction()
            self._is_resolved = weak is None
        return self._is_resolved

    @property
    def is_delicate(self) -> bool:
        """Whether a direction was so weak that only a finer factorization resolved it."""
        return len(self._untried) < len(_PIVOTED) - 1

    def null_part(self, x: Floats, exactly: bool = False) -> Floats:
        """The part of `x` that the matrix kills: roughly, or down to rounding."""
        x = x / self.units
        for _ in range(2):
            x = self._solve(self._shift * x)
        for _ in range(8 if exactly and len(x) else 0):
            strength, image = self._strength(x)
            if strength < 1e-3:
                break
            x = x - self._solve(image)
        return self.units * x

    def _weak_direction(self) -> Floats | None:
        """A direction that the matrix does not kill, but in which it is weaker than the shift."""
        if not len(self.units):
            return None
        probe, last = shakes(1, len(self.units))[0], np.inf
        for _ in range(2):  # a factorization of squares may be far off, which only a product shows
            probe = probe - self._solve(self._strength(probe)[1]) if self._grams else self._solve(self._shift * probe)
            if np.abs(probe).max(initial=0.0) < 1e-4:
                return None
        for _ in range(30):
            if np.abs(probe).max(initial=0.0) < 1e-4:
                return None
            strength, image = self._strength(probe)
            if strength <= np.abs(probe).max():
                return None
            if not strength < 0.5 * last:
                break
            probe, last = probe - self._solve(image), strength
        return probe

    def _strength(self, direction: Floats) -> tuple[float, Floats]:
        """How far a direction is from null, where 1 is the limit, and its image.

        A monotone sum kills just what each part kills. A square's argument shows twice the digits that its image does.
        """
        image = self._linear @ direction
        is_convex = all(np.all(curvatures >= 0) for _, curvatures in self._grams)
        has_roots, energy = is_convex and np.abs(image).max() < _CANCELLING, direction @ image
        strength = np.abs(image).max() / NULL_STRENGTH
        if has_roots and self._grams and energy > 0.5 * (bent := self._diagonal @ direction**2):
            strength = max(strength, bent / NULL_CURVATURE)
        # What a monotone matrix kills, its transpose kills. A far larger image shows only that it is not monotone.
        if has_roots and (mirrored := np.abs(self._linear.T @ direction).max()) < 100 * _CANCELLING:
            strength = max(strength, mirrored / (10 * NULL_ARGUMENT))
        moves = np.abs(direction[self._own > 0]).max(initial=0.0)
        image = image + self._own * direction
        for matrix, curvatures in self._grams:
            argument = matrix @ direction
            image += matrix.T @ (curvatures * argument)
            if is_convex:
                norms = matrix.row_norms()
                moves = max(moves, np.abs(argument / norms)[(curvatures > 0) & (norms > 0)].max(initial=0.0))
        if not (has_roots or (is_convex and direction @ image > -energy)):  # the parts cancel
            return float(np.abs(image).max() / NULL_STRENGTH), image
        return float(max(strength, moves / NULL_ARGUMENT)), image

    def _factor_pivoted(self, size: float, share: float, is_dual: bool = False) -> bool:
        """With only a share of the shift on the multipliers' side or on the unknowns'. False if that costs too much."""
        balance = 1 / share if is_dual else share
        units = np.where(self._is_multiplier, np.sqrt(balance), 1 / np.sqrt(balance))
        shift = size * _shares(self._own * units**2)
        factor = (
            self._sparse_solver
            if self._bears_pivoting(1 if len(units) <= _LARGEST_DENSE else 5)
            else self._dense_solver
        )
        if (found := factor(units, self._own * units**2 + shift, balance)) is None:
            return False
        solve, total = found
        self._shift, padding = shift / units**2, np.zeros(total - len(units))
        self._solve = lambda b: units * solve(np.concatenate([units * b, padding]))[: len(units)]
        return True

    def _sparse_solver(self, units: Floats, added: Floats, balance: float) -> tuple[Solve, int] | None:
        """The squares' arguments are unknowns of their own, so no condition number is squared."""
        assert isinstance(self._linear, LinearMap)
        whole = self._linear.sparse if balance == 1 else diagonal(units) @ self._linear.sparse @ diagonal(units)
        whole = whole + diagonal(added)
        if self._grams:
            curvatures = np.concatenate([curvatures for _, curvatures in self._grams])
            stacked = sp.vstack([matrix.sparse for matrix, _ in self._grams], format="csr")
            roots = (diagonal(np.sqrt(np.abs(curvatures) * balance)) @ stacked @ diagonal(units))[
                np.flatnonzero(curvatures)
            ]
            whole = sp.block_array(
                [[whole, roots.T], [-roots, diagonal(balance * np.sign(curvatures[curvatures != 0]))]]
            )
        try:
            return splu(whole.tocsc(), diag_pivot_thresh=0.1, relax=1, panel_size=2).solve, whole.shape[0]
        except RuntimeError:
            return None

    def _dense_solver(self, units: Floats, added: Floats, balance: float) -> tuple[Solve, int] | None:
        count, heights = len(units), sum(len(curvatures) for _, curvatures in self._grams)
        is_rooted = balance < 1 and all(np.all(curvatures >= 0) for _, curvatures in self._grams)
        if count > _LARGEST_DENSE or (is_rooted and heights * count > _MOST_ROOTS):
            return None
        whole = self._linear if isinstance(self._linear, np.ndarray) else self._linear.to_dense()
        if self._grams and not is_rooted:
            whole = whole + self._gram
        whole = units[:, None] * whole * units + np.diag(added)
        if self._grams and is_rooted:
            roots = np.vstack(
                [np.sqrt(curvatures * balance)[:, None] * matrix.to_dense() for matrix, curvatures in self._grams]
            )
            roots = np.asarray(np.linalg.qr(roots * units, mode="r"))
            whole = np.block([[whole, roots.T], [-roots, balance * np.eye(len(roots))]])
        return dense_solver(whole), len(whole)

    @cached_property
    def _diagonal(self) -> Floats:
        return (self._linear if isinstance(self._linear, np.ndarray) else self._linear.sparse).diagonal()

    @cached_property
    def _gram(self) -> Floats:
        return Jacobian(LinearMap.zero(len(self.units), len(self.units)), tuple(self._grams)).to_dense()


def _shares(curvature: Floats) -> Floats:
    """A coordinate with curvature of its own is in no null direction, so with pivoting its shift may be less."""
    return np.where(curvature > 0, np.minimum(curvature, 1.0), 1.0)
