"""A level's multipliers by the names of its constraints, and its players' regrets at those prices."""

from math import prod

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.level import CompiledLevel
from hvimodel.model.declaration import Owner
from hvimodel.problem.posing import Posed


class NamedMultipliers:
    """Where each of a problem's multipliers is reported, and with what factor."""

    def __init__(self, compiled: CompiledLevel, sources: Ints) -> None:
        statements, self._layouts = compiled.statements, compiled.statements.level.multipliers
        ends = np.cumsum([0, *(prod(layout.shape) for layout in self._layouts.values())]).tolist()
        self._places = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self._layouts)}
        slots, signs = np.full(statements.starts[-1], -1), np.zeros(statements.starts[-1])
        for k, constraint in enumerate(statements.constraints):
            if constraint.name is not None and constraint.slots is not None:
                own = slice(*statements.starts[k : k + 2])
                slots[own], signs[own] = self._places[constraint.name].start + constraint.slots, constraint.sign
        own_rows = np.flatnonzero(sources >= 0)
        self._rows = own_rows[slots[sources[own_rows]] >= 0]
        entries, self._count = sources[self._rows], ends[-1]
        self._slots, self._factors = slots[entries], signs[entries] / compiled.constraint_weights[entries]

    def values(self, multipliers: Floats) -> dict[str, Floats]:
        flat = np.bincount(self._slots, self._factors * multipliers[self._rows], self._count).astype(float)
        return {name: flat[place].reshape(self._layouts[name].shape) for name, place in self._places.items()}

    def forms(self, multipliers: Forms, wanted: set[str]) -> dict[str, Forms]:
        flat = multipliers.take(self._rows).scaled(self._factors).summed_into(self._slots, self._count)
        return {
            name: flat.take(np.arange(self._count)[place]) for name, place in self._places.items() if name in wanted
        }


def regrets(compiled: CompiledLevel, posed: Posed, point: Floats) -> dict[str, float]:
    """What each player could gain at the given prices, to first order, by a move as large as the point."""
    controllers, problem, count = compiled.statements.controllers, posed.problem, len(posed.free)
    if not any(isinstance(owner, Owner) and owner.kind == "player" for owner in controllers):
        return {}
    value = problem.operator(point)
    room = np.where(value > 0, point - problem.lower, problem.upper - point)
    gains = (np.abs(value) * np.minimum(room, np.abs(point[:count]).max(initial=1.0)))[:count]
    totals = np.bincount(compiled.owner_of[posed.free], gains / compiled.weights[posed.free], len(controllers))
    return {
        owner.name: float(gain)
        for owner, gain in zip(controllers, totals, strict=False)
        if isinstance(owner, Owner) and owner.kind == "player"
    }
