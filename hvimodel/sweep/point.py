"""What a worker does with one point."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import hvimodel
from hvimodel.arrays import Floats
from hvimodel.errors import HviError
from hvimodel.model.declaration import indexed_name
from hvimodel.result.display import level_title
from hvimodel.result.document import strict
from hvimodel.result.record import Record, has_point, quantities
from hvimodel.selection.warm import Traces
from hvimodel.sweep.digest import digest
from hvimodel.sweep.plan import Job, Point
from hvimodel.sweep.table import Row

_DEFAULT_ENTRIES = 100  # a larger array gets columns only if it is asked for


class Neighbour(dict[str, Floats]):
    """An earlier point's solution by variable name, with its multipliers and active sets."""

    traces: Traces = ()

    @classmethod
    def of(cls, variables: dict[str, Floats], traces: Traces) -> "Neighbour":
        neighbour = cls(variables)
        neighbour.traces = traces
        return neighbour


@dataclass(frozen=True, eq=False)
class Reply:
    cells: Row | None  # None if the journal's row still holds
    digest: str | None = None  # None if the point should be tried again next time
    solution: Neighbour | None = None  # to start the next point from


def solve_point(job: Job, point: Point, start: Neighbour | None, known: frozenset[str]) -> Reply:
    """Solve `point`, unless its digest is `known`. Never raises: a failure is a row like any other."""
    try:
        with _borrowed(job) as model:
            return _solved(model, job, point, start, known)
    except HviError as error:
        return failure(f"{error.where}: {error.cause}" if error.where else error.cause)
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")


@contextmanager
def _borrowed(job: Job) -> Iterator[Any]:
    """Every point sets the same parameters, so none sees another's. A copy that raised an error is not used again."""
    try:
        model = job.idle.pop()
    except IndexError:
        model = pickle.loads(job.model)
    yield model
    vars(model).pop("_last", None)  # a point starts only from what the plan gives it
    job.idle.append(model)


def _solved(model: Any, job: Job, point: Point, start: Neighbour | None, known: frozenset[str]) -> Reply:
    model.update(**point.params)
    declaration = model.declaration()
    options = {**job.options, "seed": point.seed}
    fingerprint = digest(hvimodel.__version__, declaration, sorted(options.items()), job.report)
    if fingerprint in known:
        return Reply(None, fingerprint)
    shapes = {unknown.node.name: unknown.node.shape for unknown in declaration.unknowns}
    if start and {name: values.shape for name, values in start.items()} != shapes:
        start = Neighbour({name: values for name, values in start.items() if shapes.get(name) == values.shape})
    result = model.solve(start=start or None, **options)
    solution = Neighbour.of(result.variables, result._traces) if result.status == "optimal" else None
    return Reply(_cells(result, job.report), fingerprint, solution)


def failure(message: str) -> Reply:
    return Reply({"solve.status": "failed", "solve.message": message})


def _cells(record: Record, report: tuple[str, ...] | None) -> Row:
    cells: Row = {"solve.status": record.status}
    if has_point(record.status):
        found = {quantity.key: quantity for quantity in quantities(record)}
        small = (key for key, quantity in found.items() if quantity.values.size <= _DEFAULT_ENTRIES)
        for key in small if report is None else filter(found.__contains__, report):
            _, _, values, labels = found[key]
            cells |= {indexed_name(key, at, values.shape, labels): value for at, value in enumerate(values.flat)}
        titles = [level_title(index, len(record.levels)).replace(" ", "") for index in range(len(record.levels))]
        for title, level in zip(titles, record.levels, strict=True):
            figures = {"objective": level.objective, "best": level.best, "price": level.price}
            cells |= {f"{name}.{title}": value for name, value in figures.items() if value is not None}
        cells |= {f"residual.{title}": level.residual for title, level in zip(titles, record.levels, strict=True)}
    cells |= {f"solve.{name}": getattr(record.solver, name) for name in ("method", "iterations", "epochs", "seconds")}
    return strict(cells | {"solve.message": " ".join([record.message, *record.warnings])})
