"""From the solver's flat answer to values by name, and back."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hvimodel.arrays import Floats, Labels, Shape
from hvimodel.errors import DataError
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Node, Scale
from hvimodel.model.declaration import Declaration, Owner
from hvimodel.model.journal import paused_collector
from hvimodel.options import nearest
from hvimodel.result.record import LevelSummary, PlayerSummary, Record, SolverSummary, dual_key
from hvimodel.selection.answer import Answer
from hvimodel.solvers.monitor import Monitor

# What must follow from a result's point: its level, its title, its node if the model has it, and its values.
Figure = tuple[int, str, Node | None, Floats]


def assemble(declaration: Declaration, answer: Answer, monitor: Monitor) -> Record:
    levels = declaration.levels
    players = _players(declaration)
    nodes = [
        *(named.expr for named in declaration.expressions.values()),
        *(level.objective for level in levels if level.objective is not None),
        *(owner.cost for _, owner in players.values()),
    ]
    with (
        np.errstate(all="ignore"),
        paused_collector(),
    ):  # a point that is no solution may lie outside a function's domain
        values = dict(zip(nodes, evaluate(nodes, answer.point, answer.duals), strict=True))
    summaries: dict[str, PlayerSummary] = {}
    for name, (at, owner) in players.items():
        cost = float(values[owner.cost])
        regret = float(answer.regrets.get((at, owner.name), math.nan))
        summaries[name] = PlayerSummary(at, (-cost if owner.maximizes else cost) + 0.0, regret)
    return Record(
        status=answer.status,
        message=answer.message,
        variables={
            node.name: _own(answer.point[node.offset : node.offset + node.size].reshape(node.shape))
            for node in (unknown.node for unknown in declaration.unknowns)
        },
        expressions={name: _own(values[named.expr]) for name, named in declaration.expressions.items()},
        duals={name: _own(array) for name, array in answer.duals.items()},
        labels=declared_labels(declaration),
        players=summaries,
        warnings=(*declaration.warnings, *answer.warnings, *_unused_options(monitor)),
        levels=tuple(
            LevelSummary(
                None if level.objective is None else float(values[level.objective]) + 0.0,
                float(report.residual),
                report.monotone,
                report.best,
                report.price,
            )
            for level, report in zip(levels, answer.levels, strict=True)
        ),
        solver=SolverSummary(
            "+".join(monitor.methods) or monitor.settings.method,
            int(monitor.iterations),
            float(monitor.epochs),
            monitor.seconds,
            monitor.settings.seed,
        ),
    )


def _players(declaration: Declaration) -> dict[str, tuple[int, Owner]]:
    """With their levels, by the names that a result gives them."""
    players: dict[str, tuple[int, Owner]] = {}
    for at, level in enumerate(declaration.levels):
        for owner in level.owners:
            if owner.kind == "player":
                players[f"{owner.name} (level {at})" if owner.name in players else owner.name] = at, owner
    return players


def _unused_options(monitor: Monitor) -> list[str]:
    if monitor.settings.geometry == "entropy" and monitor.methods and "vr-mirror-prox" not in monitor.methods:
        return ["The entropic geometry had no effect: only the method vr-mirror-prox uses it."]
    return []


def declared_labels(declaration: Declaration) -> dict[str, Labels]:
    labels = {unknown.node.name: unknown.labels for unknown in declaration.unknowns}
    labels |= {name: named.labels for name, named in declaration.expressions.items()}
    labels |= {dual_key(name): each.labels for level in declaration.levels for name, each in level.multipliers.items()}
    return {key: axes for key, axes in labels.items() if any(axis is not None for axis in axes)}


def claimed(declaration: Declaration, record: Record) -> tuple[Floats, dict[str, Floats], list[Figure]]:
    """The point, multipliers and other figures that `record` claims for this model."""
    names = [unknown.node.name for unknown in declaration.unknowns]
    if set(names) != record.variables.keys():
        cause = f"the result has the variables {', '.join(record.variables)}, but the model has {', '.join(names)}"
        raise DataError(cause, hint="was it solved from another model?")
    parts = [
        _aligned(name, record.variables[name], record.labels.get(name), unknown.node.shape, unknown.labels).ravel()
        for name, unknown in zip(names, declaration.unknowns, strict=True)
    ]
    duals = {
        name: _aligned(dual_key(name), record.duals[name], record.labels.get(dual_key(name)), each.shape, each.labels)
        for level in declaration.levels
        for name, each in level.multipliers.items()
        if name in record.duals
    }
    return np.concatenate([np.empty(0), *parts]), duals, list(_figures(declaration, record))


def _figures(declaration: Declaration, record: Record) -> Iterator[Figure]:
    levels, players = declaration.levels, _players(declaration)
    last = len(levels) - 1
    for name, values in record.expressions.items():
        named = declaration.expressions.get(name)
        if named is not None:
            values = _aligned(name, values, record.labels.get(name), named.expr.shape, named.labels)
        yield last, name, named.expr if named else None, values
    for at, (level, summary) in enumerate(zip(levels, record.levels, strict=False)):
        if summary.objective is not None:
            yield at, "the objective", level.objective, np.array(summary.objective)
    for name, player in record.players.items():
        at, owner = players.get(name, (last, None))
        cost = None if owner is None else owner.cost
        if owner is not None and owner.maximizes:
            cost = Scale(owner.cost.shape, (owner.cost,), -1.0)
        yield at, f"the objective of {name}", cost, np.array(player.objective)


def starting_point(declaration: Declaration, values: Mapping[str, Floats], labels: Mapping[str, Labels]) -> Floats:
    """A start with `values` where they are finite, and elsewhere the declared start or the bound nearest to 0."""
    unknowns = {unknown.node.name: unknown for unknown in declaration.unknowns}
    for name in values.keys() - unknowns.keys():
        raise DataError(f"the start has {name}, which is not a variable", hint=nearest(name, unknowns, "variables"))
    parts = [np.empty(0)]
    for name, unknown in unknowns.items():
        part = np.zeros(unknown.node.shape) if unknown.start is None else unknown.start
        if name in values:
            given = _aligned(name, values[name], labels.get(name), unknown.node.shape, unknown.labels)
            part = np.where(np.isfinite(given), given, part)
        parts.append(np.clip(part, unknown.lower, unknown.upper).ravel())
    return np.concatenate(parts)


def _aligned(name: str, values: Floats, labels: Labels | None, shape: Shape, wanted: Labels) -> Floats:
    hint = "give the same parameters as when it was solved"
    if values.size == 0 == math.prod(shape):  # JSON cannot hold the shape of an empty array
        return values.reshape(shape)
    if values.shape != shape:
        raise DataError(f"{name} has shape {values.shape} in the result, but {shape} in the model", hint=hint)
    for axis, (have, want) in enumerate(zip(labels or wanted, wanted, strict=True)):
        if have is not None and want is not None and have != want:
            position = {label: index for index, label in enumerate(have)}
            for label in want:
                if label not in position:
                    raise DataError(f'{name} has no entry for "{label}" in the result', hint=hint)
            values = values.take([position[label] for label in want], axis=axis)
    return values


def _own(values: Floats) -> Floats:
    """A copy that shares no memory with the model, and has no negative zero."""
    return np.asarray(np.add(values, 0.0), dtype=np.float64)
