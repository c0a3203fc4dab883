"""Prox maps with one step size per coordinate."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.kernels.layout import LEAST_LOG
from hvimodel.problem.cones import Cones


def _no_index() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Simplices:
    """Simplex k is `index[starts[k]:starts[k + 1]]`: nonnegative coordinates that add up to `totals[k] > 0`.

    Methods take and give packed vectors, `z[index]`.
    """

    index: Ints = field(default_factory=_no_index)
    starts: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    totals: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.totals)

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    def sums(self, packed: Floats) -> Floats:
        return np.add.reduceat(packed, self.starts[:-1])

    def maxima(self, packed: Floats) -> Floats:
        return np.maximum.reduceat(packed, self.starts[:-1])

    def spread(self, each: Floats) -> Floats:
        return np.repeat(each, self.counts, axis=0)

    def project(self, packed: Floats, steps: Floats, support: Mask) -> Floats:
        """The nearest point in the norm weighted by `1 / steps`. `support` is a guess, nonempty in each simplex."""
        # Any support gives a threshold below the true one, and Newton's method rises from there to it.
        breaks = packed / steps
        threshold = np.full(len(self), -np.inf)
        while True:
            with np.errstate(divide="ignore", invalid="ignore"):
                higher = (self.sums(packed * support) - self.totals) / self.sums(steps * support)
            if not (higher > threshold).any():
                break
            threshold = np.fmax(threshold, higher)
            previous, support = support, breaks > self.spread(threshold)
            if (previous == support).all():
                break
        kept = np.maximum(packed - steps * self.spread(threshold), 0.0)
        sums = self.sums(kept)
        if not sums.all():  # the total was lost in rounding
            kept = np.where(self.spread(sums == 0), breaks == self.spread(self.maxima(breaks)), kept)
            sums = self.sums(kept)
        return kept * self.spread(self.totals / sums)

    def normalized_logs(self, logs: Floats) -> Floats:
        logs = logs - self.spread(self.maxima(logs))
        return np.maximum(logs + self.spread(np.log(self.totals / self.sums(np.exp(logs)))), LEAST_LOG)


@dataclass(frozen=True, eq=False)
class Barriers:
    """Terms `weight * s * log(s)` or `-weight * log(s)` with `s = slope * z[index] + shift`, one per coordinate."""

    index: Ints = field(default_factory=_no_index)
    is_entropy: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    weight: Floats = field(default_factory=lambda: np.zeros(0))
    slope: Floats = field(default_factory=lambda: np.zeros(0))
    shift: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.index)

    def prox(self, packed: Floats, steps: Floats) -> Floats:
        from scipy.special import wrightomega

        start, pull = self.slope * packed + self.shift, self.weight * steps * self.slope**2
        larger_root = (np.abs(start) + np.sqrt(start * start + 4 * pull)) / 2
        logarithmic = np.where(start > 0, larger_root, pull / larger_root)
        entropic = pull * wrightomega(start / pull - 1 - np.log(pull))
        return (np.where(self.is_entropy, entropic, logarithmic) - self.shift) / self.slope


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The distance of a Hessian H with diagonal D, on some free coordinates whose steps are in proportion to 1 / D.

    A mirror image is `matrix @ (z - centre)`. Moving the centre to a nearby point keeps its rounding errors small.
    """

    index: Ints
    matrix: Floats  # inverse(D) @ H
    inverse: Floats  # of `matrix`
    centre: Floats


@dataclass(frozen=True, eq=False)
class Prox:
    """Intervals, with simplices, cones and barriers on disjoint coordinates. A cone's steps must be equal.

    With `entropic`, the distance on simplices is relative entropy, and their steps must be equal too.
    """

    lower: Floats
    upper: Floats
    simplices: Simplices = field(default_factory=Simplices)
    cones: Cones = field(default_factory=Cones)
    barriers: Barriers = field(default_factory=Barriers)
    entropic: bool = False
    ellipsoid: Ellipsoid | None = None  # only `mirror` and `from_mirror` heed it

    @cached_property
    def beyond_intervals(self) -> Ints:
        return np.concatenate([self.simplices.index, self.cones.index, self.barriers.index])

    @cached_property
    def is_identity(self) -> bool:
        return not (len(self.beyond_intervals) or np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def __call__(self, target: Floats, steps: Floats, near: Floats | None = None) -> Floats:
        """The Euclidean prox. A point of the set `near` the answer saves time."""
        z = self._outside_simplices(target, steps)
        if len(self.simplices):
            index = self.simplices.index
            support = np.ones(len(index), dtype=bool) if near is None else near[index] > 0
            z[index] = self.simplices.project(target[index], steps[index], support)
        return z

    def mirror(self, z: Floats) -> Floats:
        """The gradient at `z` of the function that generates the distance, up to a constant on each simplex."""
        image = z.copy()
        if self.entropic:
            image[self.simplices.index] = np.log(np.maximum(z[self.simplices.index], np.exp(LEAST_LOG)))
        if own := self.ellipsoid:
            image[own.index] = own.matrix @ (z[own.index] - own.centre)
        return image

    def from_mirror(self, target: Floats, steps: Floats, near: Floats | None = None) -> tuple[Floats, Floats]:
        """The Bregman prox of a mirror image: the point, and its own image."""
        if not (self.entropic and len(self.simplices)):
            z = self(target, steps, near)
            if not (own := self.ellipsoid):
                return z, z
            image = z.copy()
            z[own.index] = own.centre + own.inverse @ target[own.index]
            return z, image
        z, index = self._outside_simplices(target, steps), self.simplices.index
        image = z.copy()
        image[index] = self.simplices.normalized_logs(target[index])
        z[index] = np.exp(image[index])
        return z, image

    def residual(self, z: Floats, value: Floats, steps: Floats) -> Floats:
        """`(z - prox(z - steps * value)) / steps`; on intervals, without the rounding of that difference."""
        residual = np.clip(value, (z - self.upper) / steps, (z - self.lower) / steps)
        index = self.beyond_intervals
        if len(index):
            residual[index] = ((z - self(z - steps * value, steps, z)) / steps)[index]
        return residual

    def restricted(self, kept: Mask) -> "Prox":
        """The prox of some coordinates, which hold each simplex and cone whole or not at all."""
        place = np.cumsum(kept) - 1

        def groups(index: Ints, starts: Ints) -> tuple[Ints, Ints, Mask]:
            stays = kept[index[starts[:-1]]]
            return place[index[kept[index]]], np.concatenate([[0], np.cumsum(np.diff(starts)[stays])]), stays

        index, starts, stays = groups(self.simplices.index, self.simplices.starts)
        old, has = self.barriers, kept[self.barriers.index]
        return replace(
            self,
            lower=self.lower[kept],
            upper=self.upper[kept],
            simplices=Simplices(index, starts, self.simplices.totals[stays]),
            cones=Cones(*groups(self.cones.index, self.cones.starts)[:2]),
            barriers=Barriers(
                place[old.index[has]], old.is_entropy[has], old.weight[has], old.slope[has], old.shift[has]
            ),
        )

    def _outside_simplices(self, target: Floats, steps: Floats) -> Floats:
        z = target.copy()
        if len(self.barriers):
            index = self.barriers.index
            z[index] = self.barriers.prox(target[index], steps[index])
        np.minimum(np.maximum(z, self.lower, out=z), self.upper, out=z)
        if len(self.cones):
            z[self.cones.index] = self.cones.project(target[self.cones.index])
        return z
