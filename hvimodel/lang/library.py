"""The functions that a model file may call. A model is data, so there are no others."""

import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hvimodel import data, limits
from hvimodel.data.text import plain_text
from hvimodel.errors import ModelError
from hvimodel.expr.expression import lift, whole
from hvimodel.expr.labels import suggestion
from hvimodel.lang.values import Columns, check_iterable, describe, items, length
from hvimodel.model import vocabulary
from hvimodel.model.domains import DOMAINS

# What other languages call a function, and what to write here.
_ELSEWHERE = {
    "pnorm": "norm(x, p)",
    "dot": "x @ y",
    "inner": "x @ y",
    "transpose": "M.T",
    "power": "x^p",
    "pow": "x^p",
    "ln": "log(x)",
    "multiply": "a * b",
    "neg": "pos(-x)",
    "size": "rows(M), cols(M) or len(v)",
    "length": "len(v)",
    "card": "len(S)",
    "floor": "a // 1, for a constant",
    "ceil": "-(-a // 1), for a constant",
    "round": "(a + 0.5) // 1, for a constant",
    "arange": "range(n)",
    "sumsqr": "sum_squares(x)",
    "read_csv": 'load("file.csv") or table("file.csv")',
}


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{what} must be text in quotes, not {describe(value)}")
    return value


def _truth(value: Any, what: str) -> bool | None:
    if value is not None and not (isinstance(value, bool | float) and value in (0, 1)):
        raise ModelError(f"{what} must be true or false", hint=f"write {what}=true or {what}=false, with no quotes")
    return None if value is None else bool(value)


def _optional_text(value: Any, what: str) -> str | None:
    return None if value is None else _text(value, what)


def _load(
    path: Path, key: Any = None, *, header: Any = None, labels: Any = None, encoding: Any = None, _axes: Any = None
) -> Any:
    """`_axes` are those of the param that the file fills, and no model can pass them."""
    stated: dict[str, Any] = {"header": _truth(header, "header"), "labels": _truth(labels, "labels")}
    encoding = _optional_text(encoding, "the encoding")
    return lift(data.load_array(path, _optional_text(key, "the key"), encoding=encoding, axes=_axes, **stated))


def _table(path: Path, sheet: Any = None, *, encoding: Any = None) -> Columns:
    encoding = _optional_text(encoding, "the encoding")
    return Columns(data.read_table(path, _optional_text(sheet, "the sheet"), encoding=encoding))


def _libsvm(path: Path, *, encoding: Any = None) -> Columns:
    return Columns(data.read_libsvm(path, encoding=_optional_text(encoding, "the encoding")))


def _range(first: Any, stop: Any = None, step: Any = 1.0) -> range:
    ends = [whole(end, "an argument of range") for end in ((0.0, first) if stop is None else (first, stop))]
    if (stride := whole(step, "the step of range")) == 0:
        raise ModelError("the step of range cannot be zero")
    limits.check_array((length(span := range(ends[0], ends[1], stride)),), "this range")
    return span


def _zip(first: Any, *others: Any) -> list[Any]:
    for column in (first, *others):
        check_iterable(column)
        limits.check_array((length(column),), "this list", limits.LOOP_STEPS)
    return [list(row) for row in zip(*map(items, (first, *others)), strict=False)]


def _enumerate(column: Any) -> list[Any]:
    check_iterable(column)
    return _zip(range(length(column)), column)


def _len(value: Any) -> float:
    return float(length(value))


def _rows(matrix: Any) -> float:
    return float(len(matrix) if isinstance(matrix, Columns) else vocabulary.rows(matrix))


READERS: dict[str, Callable[..., Any]] = {"load": _load, "table": _table, "libsvm": _libsvm}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(vocabulary, name)
        for name in vocabulary.__all__
        if name not in ("Expression", "between", "inf", "true", "false", *DOMAINS)
    },
    **{"range": _range, "zip": _zip, "enumerate": _enumerate, "len": _len, "rows": _rows},
    **READERS,
}


def resolve_path(folder: Path, path: Any) -> Path:
    """Backslashes separate folders on every system, so that a model written on Windows runs elsewhere."""
    text = _text(path, "a path")
    if not text or "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise ModelError("this is not a valid path")
    return _as_saved(folder / text.replace("\\", "/"))


def _as_saved(path: Path) -> Path:
    """Text in quotes has its accents joined and its spaces made plain, which a name on disk may not."""
    found = Path()
    for part in path.parts:
        if not os.path.exists(found / part):
            with suppress(OSError):
                part = next((name for name in sorted(os.listdir(found)) if plain_text(name) == part), part)
        found /= part
    return found


def unknown_function(name: str, is_declared: bool) -> ModelError:
    if is_declared:
        return ModelError(
            f"`{name}` is not a function", hint=f"index with square brackets, from 0: {name}[0]; multiply with *"
        )
    if name in DOMAINS:
        return ModelError(f"{name} is a domain", hint=f"it belongs in a declaration: var x[n] in {name}(...)")
    hint = f"write {_ELSEWHERE[name]}" if name in _ELSEWHERE else suggestion(name, [*FUNCTIONS, "dual"])
    return ModelError(f"there is no function `{name}`", hint=hint)


@cache
def check_call(name: str, count: int, keywords: tuple[str, ...]) -> None:
    signature = inspect.signature(FUNCTIONS.get(name) or DOMAINS[name])
    signature = signature.replace(parameters=[p for p in signature.parameters.values() if not p.name.startswith("_")])
    try:
        signature.bind(*[None] * count, **dict.fromkeys(keywords))
    except TypeError:
        shown = [
            f"{p.name}=..." if p.kind is p.KEYWORD_ONLY else "..." if p.kind is p.VAR_POSITIONAL else p.name
            for p in signature.parameters.values()
            if p.name != "extra"
        ]
        given = f"{count} argument{'s' * (count != 1)}" + "".join(f" and {word}=" for word in keywords)
        raise ModelError(f"{name} cannot take {given}", hint=f"write {name}({', '.join(shown)})") from None
