"""The Hessian of a sample of the rows: the distance in which a sum over badly conditioned data is well conditioned."""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.jacobian import Jacobian, row_shares
from hvimodel.problem.linear import products, selector
from hvimodel.problem.prox import Ellipsoid
from hvimodel.solvers.first_order.metric import Metric, radius, reciprocal
from hvimodel.solvers.first_order.structure import Structure, is_diagonal, noise
from hvimodel.solvers.first_order.system import System
from hvimodel.solvers.first_order.work import SECONDS_PER_FLOP, SECONDS_PER_NUMBER, Work

_ROWS_PER_UNKNOWN = 30  # the sample's eigenvalues are then within about a third of the true ones
_AFFORDABLE = 20  # epochs
_PATIENCE = 3.0  # seconds, where this distance is asked for
_FLAT = 1e-13  # an eigenvalue, with a diagonal of ones
_MISSED = 30.0  # times its expected leverage: a row that has a direction to itself


def curved_block(system: System, structure: Structure, is_asked_for: bool = False) -> Ints:
    """The free coordinates that curvature ties to each other, if their Hessian is affordable."""
    prox, operator, is_tied = system.prox, system.operator, np.zeros(system.size, dtype=bool)
    for term in operator.terms:
        for matrix in term.maps if term.is_gradient else term.maps[:-1]:
            is_tied[matrix.columns_read] |= not all(each.has_single_entries for each in term.maps)
    is_tied[structure.own.columns_read] |= not is_diagonal(structure.own)
    is_tied[prox.beyond_intervals] = False
    is_tied &= np.isinf(prox.lower) & np.isinf(prox.upper) & ~system.is_multiplier
    index = np.flatnonzero(is_tied & (structure.is_dual == (2 * (is_tied & structure.is_dual).sum() > is_tied.sum())))
    has_rows = operator.linear.has_rows and all(matrix.has_rows for term in operator.terms for matrix in term.maps)
    is_cheap = _seconds(system, len(index)) <= max(
        _PATIENCE if is_asked_for else 0.01, _AFFORDABLE * system.stored * SECONDS_PER_NUMBER
    )
    return index if has_rows and is_cheap else index[:0]


def _seconds(system: System, size: int) -> float:
    rows = min(_ROWS_PER_UNKNOWN * size, sum(term.height for term in system.operator.terms))
    return (rows + _ROWS_PER_UNKNOWN * size / 2) * size**2 * SECONDS_PER_FLOP


@dataclass(frozen=True, eq=False)
class SampledHessian:
    """On the `curved_block`. Along a direction that no row has, it is its own diagonal."""

    index: Ints
    diagonal: Floats
    root: Floats  # the inverse is `root @ root.T`
    matrix: Floats
    leverages: list[Floats]  # for each gram: of the rows that have a direction to themselves, and zero for the others

    @staticmethod
    def of(system: System, structure: Structure, metric: Metric, work: Work) -> "SampledHessian | None":
        index = curved_block(system, structure, work.monitor.settings.geometry == "hessian")
        if not len(index):
            return None
        whole, place = metric.jacobian, selector(index, system.size).T.tocsr()
        shares = [row_shares(*gram) for gram in whole.grams]
        leverages = [np.zeros(len(share)) for share in shares]
        for is_first in (True, False):
            sample = whole.sampled(_ROWS_PER_UNKNOWN, shares)
            hessian = sample.between(place).to_dense()
            work.add(0, overhead=_seconds(system, len(index)))
            if not np.isfinite(hessian).all():
                return None
            scale = np.sqrt(np.maximum(hessian.diagonal(), 1e-6 / metric.steps[index]))
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / scale / scale[:, None])
            vectors, is_curved = vectors / scale[:, None], values > _FLAT * max(values[-1], 1.0)
            if not is_first or all(a is b for (a, _), (b, _) in zip(sample.grams, whole.grams, strict=True)):
                break
            # One pass shows whether the sample has missed a rare direction, and which rows have it.
            probe = place @ (vectors @ (noise(len(index)) / np.sqrt(np.where(is_curved, values, _FLAT))))
            work.add(system.stored / 2)
            for k, image in enumerate(_images(whole, probe)):
                seen = np.minimum(whole.grams[k][1] * image**2, _MISSED)
                is_missed = seen > _MISSED * shares[k] + 1 / _ROWS_PER_UNKNOWN
                leverages[k] = np.minimum(seen, 1.0) * is_missed
                shares[k] = np.maximum(shares[k], leverages[k])
            if not any(each.any() for each in leverages):
                break
        directions = vectors[:, is_curved] / np.sqrt(metric.steps[index])[:, None]
        work.amplification = float(np.linalg.norm(directions / values[is_curved] @ directions.T, axis=1).max())
        values, duals = np.where(is_curved, values, 1.0), vectors * scale[:, None] ** 2
        return SampledHessian(index, scale**2, vectors / np.sqrt(values), duals * values @ duals.T, leverages)

    @property
    def ellipsoid(self) -> Ellipsoid:
        inverse = self.root @ self.root.T * self.diagonal
        return Ellipsoid(self.index, self.matrix / self.diagonal[:, None], inverse, np.zeros(len(self.index)))

    def metric(self, system: System, plain: Metric) -> Metric:
        """For steps in this distance. A coordinate coupled to the block takes the Schur complement's diagonal."""
        is_other, count = np.ones(system.size, dtype=bool), len(self.index)
        is_other[self.index] = False
        own, linear = plain.own.copy(), plain.jacobian.linear
        cross = plain.cross * is_other * (linear.squares_times(1.0 * (is_other & plain.is_dual)) > 0)
        cross = np.where(
            plain.is_dual, plain.cross * is_other * (linear.squares_times(1.0 * (is_other & ~plain.is_dual)) > 0), cross
        )
        if is_other.any():
            probes = self.root if count * system.size <= 1 << 20 else self.root @ noise(count, 16) / 4
            images = system.centred(linear @ (selector(self.index, system.size).T @ probes)) * is_other[:, None]
            schur = np.einsum("ij,ij->i", images, images)
            scaled = images * np.sqrt(reciprocal(own + schur))[:, None]
            own += schur * max(1.0, radius(lambda v: (scaled @ v) @ scaled, scaled.shape[1], 0.05))
        own[self.index] = self.diagonal
        return replace(plain, own=np.where(own + cross > 0, own, 1 / plain.steps), cross=cross)


def _images(jacobian: Jacobian, probe: Floats) -> list[Floats]:
    """Of each gram's matrix. Those of one height are multiplied together, as they may share their data."""
    maps = [matrix for matrix, _ in jacobian.grams]
    lines = {h: iter(products([m for m in maps if m.shape[0] == h], probe)) for h in {m.shape[0] for m in maps}}
    return [next(lines[matrix.shape[0]]) for matrix in maps]
