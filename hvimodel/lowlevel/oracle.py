"""A user's finite sum as the methods sample it, with a count of the components evaluated."""

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.errors import ModelError
from hvimodel.lowlevel.finite_sum import FiniteSum
from hvimodel.problem.sampling import Sampler

_MEASURED = 200  # components, whose slopes stand for all


def size_of(terms: FiniteSum, z: Floats, value: Floats, nearby: Floats) -> float:
    """How large the operator is around z, per unit of z: its slope, or its value where that is more."""
    slope = np.linalg.norm(terms(nearby) - value) / (np.linalg.norm(nearby - z) or np.inf)
    return float(max(slope, np.abs(value).max() / max(1.0, np.abs(z).max()))) or 1.0


class CountedOracle:
    """A step draws `batch` components, by its uniform numbers from `first` on. With a batch of 0 it reads them all."""

    def __init__(self, terms: FiniteSum, first: int, batch: int, uniform: bool, start: Floats, nearby: Floats) -> None:
        self.terms, self.evaluations = terms, 0
        constants = terms.lipschitz
        mass = np.ones(len(terms)) if uniform or constants is None or not constants.any() else constants
        self._sampler = Sampler(mass, batch, first) if 0 < batch < len(terms) else None
        self.at_anchor = self(start)

        count, ones = len(terms), np.ones(len(terms))
        some = np.unique(np.linspace(0, count - 1, min(count, _MEASURED)).astype(np.int64))
        moves = np.array([np.linalg.norm(terms.component(k, nearby) - terms.component(k, start)) for k in some])
        total = terms.weighted(nearby, np.arange(count), ones) - terms.weighted(start, np.arange(count), ones)
        misfit = np.linalg.norm(total - (terms(nearby) - self.at_anchor))
        if misfit > 1e-2 * count * moves.mean() + 1e-5 * np.linalg.norm(self.at_anchor):
            raise ModelError("total is not the sum of the components", hint="it is their sum, not their mean")

        # Without constants, the slopes toward the nearby point set the first step.
        each = np.resize(moves, count) / (np.linalg.norm(nearby - start) or np.inf) if constants is None else constants
        self.lipschitz = float(each.sum())
        if self._sampler is not None:  # in mean square
            single = mass.sum() * (each[mass > 0] ** 2 / mass[mass > 0]).sum()
            self.lipschitz = float(np.sqrt((single + (batch - 1) * self.lipschitz**2) / batch))
        if constants is None or not self.lipschitz:
            self.lipschitz = max(self.lipschitz, size_of(terms, start, self.at_anchor, nearby))

    def __call__(self, z: Floats) -> Floats:
        """The methods call this at new anchors only."""
        self.evaluations += len(self.terms)
        self.at_anchor = self.terms(z)
        return self.at_anchor

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        if self._sampler is None:
            self.evaluations += len(self.terms)
            return self.terms(y) - self.at_anchor
        index, weights = self._sampler.draw(uniforms)
        self.evaluations += 2 * len(index)
        return self.terms.weighted(y, index, weights) - self.terms.weighted(w, index, weights)
