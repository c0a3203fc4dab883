"""The options of a solve, as users give them, checked and turned into settings."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args, get_origin, get_type_hints

import numpy as np

from hvimodel.errors import OptionError
from hvimodel.solvers.settings import Geometry, PaperParameters, Settings
from hvimodel.solvers.strategy import METHODS


class Options(TypedDict, total=False):
    method: str
    geometry: Geometry
    schedule: Literal["exact", "paper"]
    sampling: Literal["importance", "uniform"]
    polish: bool
    tol: float
    max_epochs: float | None
    time_limit: float | None
    seed: int
    # For schedule="paper" only.
    delta: float
    a: float
    b: float
    theta: float | None
    alpha: float | None
    inner_steps: int | None
    step: float | None
    iterate: Literal["average", "last"]


CHOICES = {name: get_args(kind) for name, kind in get_type_hints(Options).items() if get_origin(kind) is Literal}
CHOICES["method"] = ("auto", *METHODS)

_Rule = tuple[type, Callable[[Any], bool], str]
_POSITIVE: _Rule = (float, lambda value: 0 < value < math.inf, "a positive number")
_FRACTION: _Rule = (float, lambda value: 0 < value < 1, "a number above 0 and below 1")
_LIMIT: _Rule = (float, lambda value: value >= 0, "a number, at least 0")
_NUMBERS: dict[str, _Rule] = {
    "tol": _FRACTION,
    "max_epochs": _LIMIT,
    "time_limit": _LIMIT,
    "seed": (int, lambda value: 0 <= value < 2**63, "a whole number from 0 to 2^63 - 1"),
    "delta": _FRACTION,
    "a": _POSITIVE,
    "b": _POSITIVE,
    "theta": (float, lambda value: 0 < value <= 1, "a probability above 0"),
    "alpha": (float, lambda value: 0 <= value < 1, "a number from 0 to below 1"),
    "inner_steps": (int, lambda value: 1 <= value < 2**31, "a whole number from 1 to 2^31 - 1"),
    "step": _POSITIVE,
}


def make_settings(options: Mapping[str, Any], spell: Callable[[str], str] = str) -> Settings:
    """Check `options`, in which `None` asks for the default. Messages name an option as `spell` does."""
    for name in options.keys() - Options.__annotations__.keys():
        hint = nearest(name, Options.__annotations__, "options")
        raise OptionError(f"there is no option {spell(name)}", hint=hint)
    given = {name: _checked(name, value, spell(name)) for name, value in options.items() if value is not None}
    paper = {field.name: given.pop(field.name) for field in fields(PaperParameters) if field.name in given}
    if paper and given.get("schedule") != "paper":
        cause = f"{spell(next(iter(paper)))} is a parameter of the paper's schedule; the exact one chooses its own"
        raise OptionError(cause, hint=f"set {spell('schedule')} to paper")
    return Settings(**given, paper=PaperParameters(**paper))


def nearest(name: str, known: Mapping[str, object], plural: str) -> str:
    """A hint for a name that is not among `known`."""
    close = get_close_matches(name, list(known), n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"the {plural} are {', '.join(list(known)[:20])}" if known else f"there are no {plural}"


def _checked(name: str, value: Any, title: str) -> Any:
    if name in CHOICES:
        if isinstance(value, str) and (
            value in CHOICES[name] or name == "method" and {*value.split("+")} <= {*METHODS}
        ):
            return value
        wanted = f"one of {', '.join(CHOICES[name])}"
    elif name in _NUMBERS:
        kind, holds, wanted = _NUMBERS[name]
        if isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool) and holds(value):
            return kind(value)
    elif isinstance(value, bool | np.bool_):
        return bool(value)
    else:
        wanted = "True or False"
    raise OptionError(f"{title} must be {wanted}, not {value!r}")
