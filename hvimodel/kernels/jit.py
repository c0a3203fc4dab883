"""How kernels are compiled and cached, and how they read addresses."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic

from hvimodel.expr.functions import CODES, EDGE
from hvimodel.kernels import layout

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES + repr((CODES, EDGE)).encode()).hexdigest()[:12]

_INNER: dict[str, Any] = {"no_cpython_wrapper": True, **_OPTIONS}


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is meant for the user's own code: kernels read raw addresses, so Python cannot run them."""
    config: Any = numba.config
    before, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = before


inner: Any = _jit_enabled()(numba.njit(**_INNER))
inlined: Any = _jit_enabled()(numba.njit(forceinline=True, **_INNER))
# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
vectorized: Any = _jit_enabled()(numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_INNER))


class _Notice(event.Listener):
    """Says why the wait is long. Loading from the cache does not trigger it."""

    given = False

    def on_start(self, _: Any) -> None:
        if not _Notice.given:
            _Notice.given = True
            logging.getLogger(__name__).warning("compiling the solver's kernels; this takes some seconds, once")

    def on_end(self, _: Any) -> None:
        pass


def entry(arguments: int) -> Callable[[Any], Any]:
    """A kernel that Python calls with this many integers. It releases the GIL, and is cached where a folder allows."""

    def compiled(function: Any) -> Any:
        # numba's cache overlooks edits to callees in other files, but it files a function under its name.
        function.__qualname__ += f"_{_DIGEST}"
        signature = (types.int64,) * arguments
        with _jit_enabled(), event.install_listener("numba:compile", _Notice()):
            try:
                return _cached(function, signature)
            except (RuntimeError, OSError):  # no folder can be written
                return numba.njit(signature, nogil=True, **_OPTIONS)(function)

    return compiled


def _cached(function: Any, signature: tuple[Any, ...]) -> Any:
    kernel = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    try:
        kernel.compile(signature)
    except Exception:  # unpickling a damaged cache can raise anything, and any other fault will come again
        kernel.recompile()  # which empties the cache
        kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def _reader(target: Any) -> Any:
    def cast(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(target))

        return target(types.int64), generate

    return intrinsic(cast)


floats = _reader(types.CPointer(types.float64))
singles = _reader(types.CPointer(types.float32))
integers = _reader(types.CPointer(types.int64))
short_integers = _reader(types.CPointer(types.int32))
as_matrix = _reader(numba.from_dtype(layout.MATRIX))
as_piece = _reader(numba.from_dtype(layout.PIECE))
as_sampler = _reader(numba.from_dtype(layout.SAMPLER))
as_columns = _reader(numba.from_dtype(layout.COLUMNS))
as_rows = _reader(numba.from_dtype(layout.ROWS))
as_tape = _reader(numba.from_dtype(layout.TAPE))
as_sum = _reader(numba.from_dtype(layout.SUM))
as_prox = _reader(numba.from_dtype(layout.PROX))
as_state = _reader(numba.from_dtype(layout.STATE))
as_run = _reader(numba.from_dtype(layout.RUN))


def _prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(hint, [builder.inttoptr(arguments[0], cgutils.voidptr_t), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(types.int64), generate


prefetch: Any = intrinsic(_prefetch)
