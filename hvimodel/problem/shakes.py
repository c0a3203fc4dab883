"""Random signs and sizes that are the same on every run, for sampling errors."""

from functools import lru_cache

import numpy as np

from hvimodel.arrays import Floats

_FEW = 1 << 14


def shakes(count: int, size: int) -> Floats:
    """Fixed random rows. No entry is near zero, so that one sample cannot miss an error altogether."""
    return _drawn(max(count * size, _FEW))[: count * size].reshape(count, size)


@lru_cache(maxsize=8)
def _drawn(count: int) -> Floats:
    uniform = np.random.default_rng(0).uniform(-0.5, 0.5, count)
    uniform += np.copysign(0.5, uniform)
    uniform.flags.writeable = False
    return uniform
