"""Random signs and sizes that are the same on every run, for sampling errors."""

from functools import lru_cache

import numpy as np

from hvimodel.arrays import Floats


@lru_cache(maxsize=8)
def shakes(count: int, size: int) -> Floats:
    """Fixed random rows. No entry is near zero, so that one sample cannot miss an error altogether."""
    uniform = np.random.default_rng(0).uniform(-0.5, 0.5, (count, size))
    uniform += np.copysign(0.5, uniform)
    uniform.flags.writeable = False
    return uniform
