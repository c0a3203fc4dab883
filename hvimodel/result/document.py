"""The JSON form of a result, in both directions."""

import json
import math
import os
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hvimodel.arrays import Floats, Labels
from hvimodel.data import read_text
from hvimodel.errors import DataError, Position
from hvimodel.result.record import LevelSummary, PlayerSummary, Record, SolverSummary, dual_key, quantities
from hvimodel.selection.answer import Monotone, Status

FORMAT = 1
_HINT = "a result file is what `hvi solve MODEL -o result.json` writes"


def strict(value: Any) -> Any:
    """`value` in JSON's own types, with `None` for every number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        finite = np.isfinite(value)
        return value.tolist() if finite.all() else np.where(finite, value, np.array(None)).tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def dumps(document: dict[str, Any]) -> str:
    """One line for each top-level key: easy to scan, without a line for every number."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def to_document(record: Record) -> dict[str, Any]:
    taken = record.variables.keys() | record.expressions.keys()
    document = {
        "format": FORMAT,
        "status": record.status,
        "message": record.message,
        "variables": record.variables,
        "expressions": record.expressions,
        "duals": record.duals,
        "labels": {
            quantity.key if quantity.name in taken else quantity.name: quantity.labels
            for quantity in quantities(record)
            if quantity.key in record.labels
        },
        "players": {name: asdict(player) for name, player in record.players.items()},
        "warnings": record.warnings,
        "levels": [_level_fields(level) for level in record.levels],
        "solver": asdict(record.solver),
    }
    return strict(document | ({"behaviour": record.behaviour} if record.behaviour else {}))


def _level_fields(level: LevelSummary) -> dict[str, Any]:
    return {key: value for key, value in asdict(level).items() if level.has_allowance or key not in ("best", "price")}


def read_document(path: Path) -> Record:
    if not os.path.exists(path):
        raise DataError(f"there is no file {path}", hint=_HINT)
    text = read_text(path)
    try:
        return _from_document(json.loads(text))
    except json.JSONDecodeError as error:
        where = Position(str(path), error.lineno, error.colno, text.split("\n")[error.lineno - 1])
        raise DataError(f"this is not JSON: {error.msg.lower()}", where, _HINT) from None
    except (ValueError, OverflowError) as error:
        raise DataError(f"this result cannot be read: {error}", Position(str(path)), _HINT) from None
    except RecursionError:
        raise DataError("this JSON is nested too deeply to be a result", Position(str(path)), _HINT) from None


def _from_document(document: Any) -> Record:
    version = _field(document, "format", int)
    if version != FORMAT:
        raise ValueError(f"it has format {version}, and this version of hvimodel reads format {FORMAT}")
    variables, expressions, duals = (
        {name: _array(values, f"{part}.{name}") for name, values in _field(document, part, dict).items()}
        for part in ("variables", "expressions", "duals")
    )
    arrays = variables | expressions | {dual_key(name): values for name, values in duals.items()}
    labels = {}
    for name, axes in _field(document, "labels", dict).items():
        key = name if name in arrays else dual_key(name)
        if key not in arrays:
            raise ValueError(f'it has labels for "{name}", but no values')
        labels[key] = _labels(axes, arrays[key], name)
    warnings = _field(document, "warnings", list)
    if not all(isinstance(warning, str) for warning in warnings):
        raise ValueError('"warnings" should hold text')
    solver = _field(document, "solver", dict)
    return Record(
        status=_choice(document, "status", get_args(Status)),
        message=_field(document, "message", str),
        variables=variables,
        expressions=expressions,
        duals=duals,
        labels=labels,
        players={
            name: PlayerSummary(_field(player, "level", int), _number(player, "objective"), _number(player, "regret"))
            for name, player in _field(document, "players", dict).items()
        },
        warnings=tuple(warnings),
        levels=tuple(_level(level) for level in _field(document, "levels", list)),
        solver=SolverSummary(
            _field(solver, "method", str),
            _field(solver, "iterations", int),
            _number(solver, "epochs"),
            _number(solver, "seconds"),
            _field(solver, "seed", int),
        ),
        behaviour=_behaviour(_field(document, "behaviour", dict)) if "behaviour" in document else {},
    )


def _level(level: Any) -> LevelSummary:
    objective = _number(level, "objective")
    return LevelSummary(
        None if math.isnan(objective) else objective,
        _number(level, "residual", null=math.inf),
        _choice(level, "monotone", get_args(Monotone)),
        **{key: _number(level, key) for key in ("best", "price") if level.get(key) is not None},
    )


def _behaviour(players: dict[str, Any]) -> dict[str, dict[str, dict[str, float]]]:
    return {
        player: {
            place: {action: _number(places[place], action) for action in _field(places, place, dict)}
            for place in _field(players, player, dict)
        }
        for player, places in players.items()
    }


_KINDS = {int: "a whole number", str: "text", list: "a list", dict: "an object"}


def _present(parent: Any, key: str) -> Any:
    if not isinstance(parent, dict) or key not in parent:
        raise ValueError(f'"{key}" is missing')
    return parent[key]


def _field(parent: Any, key: str, kind: type) -> Any:
    value = _present(parent, key)
    if type(value) is not kind:
        raise ValueError(f'"{key}" should be {_KINDS[kind]}')
    return value


def _number(parent: Any, key: str, null: float = math.nan) -> float:
    value = _present(parent, key)
    if value is not None and type(value) not in (int, float):
        raise ValueError(f'"{key}" should be a number')
    return null if value is None else float(value)


def _choice(parent: Any, key: str, choices: tuple[str, ...]) -> Any:
    value = _field(parent, key, str)
    if value not in choices:
        raise ValueError(f'"{key}" should be one of {", ".join(choices)}')
    return value


def _array(values: Any, name: str) -> Floats:
    cells = np.array(values, dtype=object)  # a ragged list leaves lists in the cells
    if not set(map(type, cells.ravel())) <= {int, float, type(None)}:
        raise ValueError(f"{name} should be a number, or lists of numbers of equal length")
    return np.array(values, dtype=np.float64)


def _labels(axes: Any, values: Floats, name: str) -> Labels:
    def fits(axis: Any, length: int) -> bool:
        if type(axis) is not list or len(axis) != length:
            return axis is None
        of_tuples = all(type(key) is list and 0 < len(key) == len(axis[0]) for key in axis)
        return all(type(part) is str for part in (chain(*axis) if of_tuples else axis))

    if type(axes) is not list or len(axes) != values.ndim or not all(map(fits, axes, values.shape)):
        raise ValueError(f'the labels of "{name}" do not fit its shape {values.shape}')
    keys: Any = (axis and [key if type(key) is str else tuple(key) for key in axis] for axis in axes)
    return tuple(None if axis is None else tuple(axis) for axis in keys)
