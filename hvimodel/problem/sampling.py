"""Drawing the components of a finite sum, from uniform numbers in [0, 1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws `batch` components independently, each with probability in proportion to `mass * |difference| ** power`.

    It reads one step's uniform numbers from position `first`. Samplers that share these and a mass draw alike.
    """

    mass: Floats
    batch: int = 1
    first: int = 0
    power: int = 0  # 0, 1 or 2

    @cached_property
    def probabilities(self) -> Floats:
        """For `power == 0`."""
        return self.mass / self.mass.sum()

    @cached_property
    def alias(self) -> tuple[Floats, Ints]:
        """Walker's table: slot i gives i with the first array's probability, and otherwise the second's entry."""
        share = self.probabilities * len(self.mass)
        is_heavy = share >= min(1.0, share.max())
        light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
        # Heavy slots fill the light ones in order. One that gives too much is filled by the next heavy one.
        needed = np.concatenate([[0.0], np.cumsum(1 - share[light])])
        given = np.cumsum(np.maximum(share[heavy] - 1, 0.0))
        other = np.arange(len(share))
        other[light] = heavy[np.minimum(np.searchsorted(given, needed[:-1], side="right"), len(heavy) - 1)]
        other[heavy[:-1]] = heavy[1:]
        overdrawn = needed[np.minimum(np.searchsorted(needed, given), len(light))] - given
        share[heavy] = 1 - np.clip(overdrawn, 0.0, 1.0)
        return share, other

    def draw_many(self, uniforms: Floats) -> tuple[Ints, Floats]:
        """For `power == 0`: a component for each number, and the factors that make their sum unbiased."""
        keep, other = self.alias
        position = uniforms * len(keep)
        slots = position.astype(np.int64)
        picks = np.where(position - slots < keep[slots], slots, other[slots])
        return picks, 1 / (len(picks) * self.probabilities[picks])

    def draw(self, uniforms: Floats, difference: Floats | None = None) -> tuple[Ints, Floats]:
        """The components, and the factors that make their sum unbiased."""
        mine = uniforms[self.first : self.first + self.batch]
        if self.power == 0 or difference is None:
            return self.draw_many(mine)
        mass = self.mass * np.abs(difference) ** self.power
        running = np.cumsum(mass)
        if not 0 < running[-1] < np.inf:
            return np.zeros(0, dtype=np.int64), np.zeros(0)
        picks = np.searchsorted(running, (1 - mine) * running[-1])
        return picks, running[-1] / (self.batch * mass[picks])
