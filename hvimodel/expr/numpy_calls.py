"""NumPy's functions on expressions, with NumPy's meaning and the names of its arguments."""

from math import inf, log
from typing import Any

from hvimodel.errors import ModelError
from hvimodel.expr import atoms, comparisons, elementwise, products, reductions, shaping  # noqa: F401
from hvimodel.expr.caller import locate
from hvimodel.expr.expression import NUMPY_CALLS, OPERATIONS, Expression, lift

_SAME = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^", "matmul": "@", "negative": "negate"},
    **{"less_equal": "<=", "greater_equal": ">=", "equal": "==", "less": "<", "greater": ">", "not_equal": "!="},
    **{"remainder": "%", "floor_divide": "//", "bitwise_and": "and", "bitwise_or": "or"},
    **{"absolute": "abs", "fabs": "abs", "float_power": "^"},
    **{name: name for name in ("exp", "log", "sqrt", "square", "maximum", "minimum", "entr", "rel_entr", "kl_div")},
    **{name: name for name in ("transpose", "diag", "trace", "outer", "kron")},
}


def _dot(a: Any, b: Any) -> Expression:
    a, b = lift(a), lift(b)
    return a @ b if a.ndim and b.ndim else a * b


def _norm(x: Expression, ord: Any = None, axis: Any = None) -> Expression:
    if x.ndim > 1 and axis is None and ord not in (None, "fro"):
        hint = "hvi.norm(M, p) treats a matrix as one long vector"
        raise locate(ModelError("NumPy means an operator norm here, which a model cannot hold", hint=hint))
    return atoms.norm(x, 2 if ord in (None, "fro") else ord, axis=axis)


def _diff(a: Expression, n: int = 1, axis: Any = -1) -> Expression:
    for _ in range(n):
        a = reductions.diff(a, axis=axis)
    return a


def _logaddexp(a: Any, b: Any) -> Expression:
    """A constant is taken out, since its exponential could overflow."""
    a, b = sorted((lift(a), lift(b)), key=lambda side: not side.is_constant)
    if a.is_constant:
        return a + elementwise.logistic(b - a)
    return elementwise.log(elementwise.exp(a) + elementwise.exp(b))


def _clip(a: Any, a_min: Any, a_max: Any) -> Expression:
    if a_min is not None and not (isinstance(a_min, float) and a_min == -inf):
        a = elementwise.maximum(a, a_min)
    return a if a_max is None or (isinstance(a_max, float) and a_max == inf) else elementwise.minimum(a, a_max)


NUMPY_CALLS.update({name: OPERATIONS[symbol] for name, symbol in _SAME.items()})
NUMPY_CALLS.update(
    positive=lambda x: x,
    reciprocal=lambda x: 1 / x,
    log1p=lambda x: elementwise.log(1 + x),
    log2=lambda x: elementwise.log(x) / log(2),
    log10=lambda x: elementwise.log(x) / log(10),
    expm1=lambda x: elementwise.exp(x) - 1,
    exp2=lambda x: 2**x,
    cosh=lambda x: (elementwise.exp(x) + elementwise.exp(-x)) / 2,
    hypot=lambda a, b: elementwise.sqrt(lift(a) ** 2 + lift(b) ** 2),
    logaddexp=_logaddexp,
    sum=lambda a, axis=None: reductions.sum(a, axis=axis),
    mean=lambda a, axis=None: reductions.mean(a, axis=axis),
    max=lambda a, axis=None: reductions.max(a, axis=axis),
    min=lambda a, axis=None: reductions.min(a, axis=axis),
    cumsum=lambda a, axis=None: reductions.cumsum(a.ravel() if axis is None and a.ndim != 1 else a, axis=axis),
    reshape=lambda a, shape: a.reshape(shape),
    ravel=lambda a: a.ravel(),
    concatenate=lambda arrays, axis=0: shaping.concat(*arrays, axis=axis),
    hstack=lambda tup: shaping.hstack(*tup),
    vstack=lambda tup: shaping.vstack(*tup),
    stack=lambda arrays: shaping.stack(*arrays),
    diff=_diff,
    dot=_dot,
    norm=_norm,
    clip=_clip,
)
NUMPY_CALLS.update(amax=NUMPY_CALLS["max"], amin=NUMPY_CALLS["min"])
