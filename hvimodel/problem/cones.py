"""Second-order cones on disjoint groups of coordinates."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse


@dataclass(frozen=True, eq=False)
class Cones:
    """Cone k is `index[starts[k]:starts[k + 1]]`: a head, which is at least the norm of the tail that follows it.

    Methods take and give packed vectors, `z[index]`.
    """

    index: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    starts: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def heads(self) -> Ints:
        return self.starts[:-1]

    @cached_property
    def cone_of(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def is_tail(self) -> Mask:
        mask = np.ones(len(self.index), dtype=bool)
        mask[self.heads] = False
        return mask

    def sums(self, packed: Floats) -> Floats:
        return np.bincount(self.cone_of, packed, len(self)).astype(float)

    def tail_norms(self, packed: Floats) -> Floats:
        return np.sqrt(self.sums(np.where(self.is_tail, packed * packed, 0.0)))

    def as_rows(self, packed: Floats, size: int) -> Sparse:
        """One row for each cone, over `size` coordinates."""
        return sp.csr_array((packed, self.index, self.starts), shape=(len(self), size))

    def evened(self, values: Floats) -> Floats:
        """Values for all coordinates, with each cone's raised, in place, to their largest."""
        if len(self):
            values[self.index] = np.maximum.reduceat(values[self.index], self.heads)[self.cone_of]
        return values

    def project(self, packed: Floats) -> Floats:
        head, tail = packed[self.heads], self.tail_norms(packed)
        middle = np.maximum(0.0, (head + tail) / 2)
        inside = tail <= head
        projected = packed * np.where(inside, 1.0, middle / np.where(tail > 0, tail, 1.0))[self.cone_of]
        projected[self.heads] = np.where(inside, head, middle)
        return projected
