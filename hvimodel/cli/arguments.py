"""The arguments that several commands share."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hvimodel.cli.terminal import logs
from hvimodel.data.numbers import parse_plain
from hvimodel.errors import HviError, ModelError, OptionError, Position
from hvimodel.options import CHOICES, Options, make_settings

if TYPE_CHECKING:
    from hvimodel.api.model import Model

Command = Callable[..., int]
Grid = dict[str, list[Any]]
FILE = click.Path(path_type=Path, readable=False)  # our own readers say more about a bad path

_SOLVER_OPTIONS: dict[str, tuple[type | None, str]] = {
    "method": (str, f"One of {', '.join(CHOICES['method'])}; or several joined by +.  [default: auto]"),
    "geometry": (None, "The distance in which a first-order method steps.  [default: l2]"),
    "schedule": (None, "exact converges to the selected solution; paper runs the published algorithm as printed."),
    "sampling": (None, "How the terms of a sum are drawn.  [default: importance]"),
    "tol": (float, "The largest relative residual of an optimal result.  [default: 1e-8]"),
    "max_epochs": (float, "Stop after this many passes over the data."),
    "time_limit": (float, "Stop after this many seconds."),
    "seed": (int, "The same seed gives the same result.  [default: 0]"),
    "delta": (float, "Paper schedule: the exponent in beta = a / (k + b)^delta.  [default: 0.1]"),
    "a": (float, "Paper schedule: a in that formula.  [default: 1]"),
    "b": (float, "Paper schedule: b in that formula.  [default: 1]"),
    "theta": (float, "Paper schedule: the probability of a new anchor."),
    "alpha": (float, "Paper schedule: the iterate's weight against the anchor's."),
    "inner_steps": (int, "Paper schedule: the length of vr-mirror-prox's inner loop."),
    "step": (float, "Paper schedule: the step size."),
    "iterate": (None, "Paper schedule: which point to return.  [default: average]"),
}

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else.")


def takes_model(command: Command) -> Command:
    """Adds MODEL, --set, --within, --select and --verbose. The command gets a function that reads the model."""

    @click.argument("path", metavar="MODEL", type=FILE)
    @click.option("--set", "overrides", multiple=True, metavar="NAME=EXPR|NAME=@FILE", help="Replace a parameter.")
    @click.option("--within", metavar="AMOUNT|SHARE%", help="Select among points this near the lower level's optimum.")
    @click.option(
        "--select",
        "rules",
        multiple=True,
        metavar="RULE",
        help='Add an upper level: min-norm, max-entropy, "minimize EXPR" or "maximize EXPR".',
    )
    @click.option("-v", "--verbose", is_flag=True, help="Log each step to standard error.")
    @wraps(command)
    def run(
        path: Path, overrides: tuple[str, ...], within: str | None, rules: tuple[str, ...], verbose: bool, **rest: Any
    ) -> int:
        from hvimodel.lang import parse_overrides

        allowance = None if within is None else _allowance(within)

        def read(grid: Grid | None = None) -> "Model":
            params = parse_overrides(overrides)
            for name in params.keys() & (grid or {}).keys():
                raise OptionError(f"{name} is given by both --set and --over")
            model = _load_at_some_point(path, params, grid or {})
            for rule in rules:
                model.select(rule)
            if allowance:
                model.lower.within(**allowance)
            return model

        with logs(verbose):
            try:
                return command(read, **rest)
            except ModelError as error:
                error.where = error.where or Position(str(path))
                raise

    return run


def takes_options(command: Command) -> Command:
    """Adds the options of a solve. The command gets those that were given, already checked, as `options`."""

    @wraps(command)
    def run(*arguments: Any, no_polish: bool, **rest: Any) -> int:
        given = {name: rest.pop(name) for name in _SOLVER_OPTIONS} | {"polish": False if no_polish else None}
        return command(*arguments, options=_checked(given), **rest)

    decorated = click.option("--no-polish", is_flag=True, help="Use no method but the one asked for.")(run)
    for name, (kind, text) in reversed(_SOLVER_OPTIONS.items()):
        decorated = click.option(_flag(name), type=kind or click.Choice(CHOICES[name]), help=text)(decorated)
    return decorated


def parse_grid(axes: Iterable[str]) -> Grid:
    grid: Grid = {}
    for axis in axes:
        name, equals, text = (part.strip() for part in axis.partition("="))
        if not (name and equals and text):
            raise OptionError(f"--over needs NAME=EXPR, not {axis!r}", hint='as in --over "cap=linspace(1, 2, 5)"')
        if name in grid:
            raise OptionError(f"--over gives {name} twice")
        grid[name] = parse_values(f"--over {name}", text)
    return grid


def parse_values(option: str, text: str) -> list[Any]:
    """The items of a constant list. Whole numbers become `int`, as sizes and seeds must be."""
    from hvimodel.lang import evaluate_constant, quote
    from hvimodel.sweep.plan import MAX_POINTS

    if text.startswith("@"):
        text = f"load({quote(os.path.expanduser(text[1:]))})"
    evaluate = partial(evaluate_constant, file=f"<{option}>", longest=MAX_POINTS)
    try:
        values = evaluate(text)
    except HviError as error:
        if "," not in text:
            raise
        try:
            values = evaluate(f"[{text}]")  # as in 1,2,3
        except HviError:
            raise error from None
    if values.ndim == 0 or len(values) == 0:
        raise OptionError(f"{option} needs a list of values, not {text}", hint="such as [1, 2, 5] or range(10)")
    if values.ndim > 1:
        return list(values)
    return [int(v) if isinstance(v, float) and v.is_integer() and abs(v) < 2**53 else v for v in values.tolist()]


def _allowance(text: str) -> dict[str, float]:
    number = text.strip().removesuffix("%")
    value = parse_plain(number.strip())
    if value is None or not 0 <= value < math.inf:
        cause = f"--within needs a number that is not negative, not {text!r}"
        raise OptionError(cause, hint="write 0.5 for the objective's units, or 1% for a share of its optimal value")
    return {"amount" if number == text.strip() else "percent": value}


def _load_at_some_point(path: Path, params: dict[str, Any], grid: Grid) -> "Model":
    """The model may have no values of its own, so it takes a grid point's. A bad first point must not end a sweep."""
    from hvimodel.api.model import load

    tried = dict.fromkeys(tuple(int(part * (len(each) - 1)) for each in grid.values()) for part in (0, 1, 0.5))
    errors = []
    for places in tried:
        try:
            return load(path, **params, **{name: grid[name][at] for name, at in zip(grid, places, strict=True)})
        except HviError as error:
            errors.append(error)
    raise errors[0]


def _checked(given: Mapping[str, Any]) -> Options:
    make_settings(given, _flag)
    options: Any = {name: value for name, value in given.items() if value is not None}
    return options


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
