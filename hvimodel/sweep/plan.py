"""The points of a sweep, checked before any is solved."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from hvimodel.errors import OptionError
from hvimodel.model.builder import ModelBuilder
from hvimodel.options import Options, make_settings, nearest
from hvimodel.result.document import strict
from hvimodel.result.ranges import named_nodes
from hvimodel.result.record import resolve
from hvimodel.sweep.table import Row

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Point:
    index: int  # of its row
    params: dict[str, Any]
    seed: int
    heading: Row  # the cells that say which point this is


@dataclass(frozen=True, eq=False)
class Job:
    """What all points have in common."""

    model: bytes  # pickled, so that each worker changes a copy of its own
    options: Options
    report: tuple[str, ...] | None
    idle: list[Any] = field(default_factory=list)  # copies that no point is using; an update is quicker than unpickling


@dataclass(frozen=True, eq=False)
class Plan:
    job: Job
    points: list[Point]  # in the order to solve them: each differs from the last by one step on one axis
    warm: bool


def make_plan(
    model: ModelBuilder,
    over: Mapping[str, Iterable[Any]],
    seeds: Iterable[int] | None,
    report: Iterable[str] | None,
    warm: bool,
    options: Options,
) -> Plan:
    settings = make_settings(options)
    if seeds is not None and options.get("seed") is not None:
        raise OptionError("give either one seed or a list of seeds, not both")
    seeds = [settings.seed] if seeds is None else [make_settings({"seed": s}).seed for s in _values("seeds", seeds)]
    if not isinstance(over, Mapping):
        raise OptionError('a sweep needs its values by name, as in {"budget": [1, 2, 3]}')
    for name in over:
        if name not in model.parameters:
            hint = nearest(str(name), dict.fromkeys(model.parameters), "parameters")
            raise OptionError(f"the model has no parameter {name}", hint=hint)
    axes = {name: _values(name, values) for name, values in over.items()}
    shape = [len(values) for values in axes.values()]
    if (count := prod(shape) * len(seeds)) > MAX_POINTS:
        raise OptionError(f"this sweep has {count:,} points, and the limit is {MAX_POINTS:,}")
    if report is not None:
        known = named_nodes(model.declaration())
        report = tuple(resolve(name, known) for name in report)
    cells = {name: [_cell(value, at) for at, value in enumerate(values)] for name, values in axes.items()}
    points = [
        Point(
            flat * len(seeds) + turn,
            {name: axes[name][at] for name, at in zip(axes, place, strict=True)},
            seed,
            {name: cells[name][at] for name, at in zip(axes, place, strict=True)} | {"solve.seed": seed},
        )
        for turn, seed in enumerate(seeds)
        for flat, place in _snake(shape)
    ]
    return Plan(Job(pickle.dumps(model), options, report), points, warm)


def _values(name: str, values: Iterable[Any]) -> list[Any]:
    if hasattr(values, "iterrows"):  # a DataFrame would give its column names
        values = (row for _, row in values.iterrows())
    try:
        listed = [] if isinstance(values, str | Mapping) else list(islice(values, MAX_POINTS + 1))
    except TypeError:
        listed = []
    if not listed:
        raise OptionError(f"{name} needs a list of values to sweep over, such as [1, 2, 3]")
    return listed


def _cell(value: Any, position: int) -> object:
    """A number as itself, a short list as text, and anything larger by its place on its axis."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= 8:
        value = value.tolist()
    if isinstance(value, int | float | str):
        return str(value) if strict(value) is None else value
    return str(value) if isinstance(value, list | tuple) and len(str(value)) <= 80 else f"#{position}"


def _snake(shape: Sequence[int]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """A grid's flat and full indices, turning back at each edge so that a warm start is always a neighbour."""
    if not shape:
        yield 0, ()
        return
    for turn, (flat, place) in enumerate(_snake(shape[:-1])):
        for at in range(shape[-1])[:: -1 if turn % 2 else 1]:
            yield flat * shape[-1] + at, (*place, at)
