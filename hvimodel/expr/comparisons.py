"""Comparisons: masks between constants, and constraints where an unknown takes part."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import common_layout, fold, is_text, require_constants, texts, varies
from hvimodel.expr.caller import locate
from hvimodel.expr.expression import (
    OPERATIONS,
    Expression,
    Relation,
    dense,
    lift,
    operation,
)
from hvimodel.expr.labels import shown
from hvimodel.limits import check_array


def _comparable(a: Expression, b: Expression, ordered: bool) -> tuple[np.ndarray, np.ndarray]:
    """Sets hold numbers as text, so a label that reads as a number compares as that number."""
    try:
        if is_text(a) and is_text(b) and not ordered:
            return a.data, b.data
        return dense(a).astype(float, copy=False), dense(b).astype(float, copy=False)
    except ValueError:
        if is_text(a) and is_text(b):
            return a.data, b.data
        if ordered:
            raise ModelError("text cannot be ordered against a number") from None
        return texts(a), texts(b)


def _equal_text(column: np.ndarray, word: np.ndarray) -> np.ndarray:
    """`column == word`, several times faster than NumPy on a long column, as a loop over owners needs."""
    if word.itemsize > column.itemsize:
        return column == word
    letters = np.ascontiguousarray(column).view(np.uint32).reshape(len(column), -1)
    wanted = np.array([word], dtype=column.dtype).view(np.uint32)
    last = max(word.itemsize // 4 - 1, 0)
    mask = letters[:, last] == wanted[last]
    candidates = np.flatnonzero(mask)
    mask[candidates] = column[candidates] == word
    return mask


@lru_cache(maxsize=4)  # a loop over owners asks about one column many times
def _spellings(column: bytes, dtype: np.dtype[Any]) -> dict[str, str]:
    return {text.strip().casefold(): text for text in set(np.frombuffer(column, dtype).tolist())}


def _refuse_near_misses(column: np.ndarray, absent: np.ndarray) -> None:
    """`absent` holds words that the column lacks. One that it has in another case or spacing is a slip."""
    if column.dtype.kind == absent.dtype.kind == "U" and column.ndim and column.nbytes and absent.size:
        spellings = _spellings(column.tobytes(), column.dtype)
        for word in absent.ravel().tolist():
            if (meant := spellings.get(word.strip().casefold())) is not None:
                raise ModelError(
                    f"no entry is {shown(word)}, but there is {shown(meant)}",
                    hint=f"case and spaces count when text is compared; write {shown(meant)}",
                )


def _comparison(symbol: str, formula: Callable[..., Any]) -> None:
    @operation(f"compare {symbol}")
    def compare(a: Expression, b: Expression) -> Expression:
        require_constants(symbol, a, b)
        if not (is_text(a) or is_text(b)):
            return fold(formula, a, b)
        shape, axes = common_layout(a, b)
        check_array(shape)
        left, right = _comparable(a, b, ordered=symbol not in ("==", "!="))
        if symbol == "==" and left.dtype.kind == "U" and left.ndim == 1 and right.ndim == 0 and prod(shape) > 1000:
            mask = _equal_text(left, right)
        else:
            mask = np.asarray(formula(left, right))
        if (symbol == "==" and not mask.any()) or (symbol == "!=" and mask.all()):
            for column, word in ((left, right), (right, left)):
                if word.ndim == 0:
                    _refuse_near_misses(column, word)
        return Expression(mask, axes)

    def relate(a: Any, b: Any) -> Any:
        if a is None or b is None:
            return NotImplemented
        try:
            a, b = lift(a), lift(b)
            return relation(symbol, a, b) if varies(a) or varies(b) else compare(a, b)
        except ModelError as error:
            locate(error)
            raise

    OPERATIONS[symbol] = relate


for _symbol, _formula in {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}.items():
    _comparison(_symbol, _formula)


def relation(symbol: str, *sides: Any) -> Relation:
    if symbol not in ("<=", ">=", "=="):
        hint = "a constraint uses <=, >= or =="
        if symbol in "<>":  # Python's own max and min end up here too
            hint = f"write {symbol}= instead; for the larger or smaller of two values, use maximum or minimum"
        raise ModelError(
            f"`{symbol}` cannot make a constraint: its solutions would not be a closed convex set", hint=hint
        )
    return Relation(symbol, tuple(map(lift, sides)))


def between(lower: Any, expression: Any, upper: Any) -> Relation:
    """The constraint `lower <= expression <= upper`.

    Parameters
    ----------
    lower, expression, upper : expression
        Broadcast together. The multiplier is the upper side's minus the lower side's.
    """
    return relation("<=", lower, expression, upper)


@operation("in")
def is_in(items: Expression, collection: Expression) -> Expression:
    require_constants("in", items, collection)
    if not collection.data.shape:
        raise ModelError("`in` needs a list, set or column on its right", hint="write == to compare two values")
    column, words = _comparable(items, collection, ordered=False)
    mask = np.asarray(np.isin(column, words))
    if column.ndim and column.dtype.kind == "U":
        _refuse_near_misses(column, words[~np.isin(words, column[mask])])
    return Expression(mask, items.axes)
