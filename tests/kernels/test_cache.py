"""A kernel compiles whatever the state of numba's cache and settings."""

import os
import subprocess
import sys

PROGRAM = """
import numpy as np
from hvimodel.kernels import jit

@jit.inner
def first(address):
    return jit.integers(address)[0]

@jit.entry(1)
def doubled(address):
    return 2 * first(address)

numbers = np.array([21])
print(doubled(numbers.ctypes.data), sum(doubled.stats.cache_hits.values()))
"""


def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path):
    (tmp_path / "kernel.py").write_text(PROGRAM)

    def answer_and_hits(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        return subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=environment, text=True).split()

    assert answer_and_hits(NUMBA_DISABLE_JIT="1") == ["42", "0"]
    for pattern, size in (("*.nbi", 0), ("*.nbc", 100)):
        os.truncate(next(tmp_path.rglob(pattern)), size)
        assert answer_and_hits() == ["42", "0"]
    assert answer_and_hits() == ["42", "1"]
