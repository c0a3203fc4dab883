"""A level's statements, lowered and numbered."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.lowering import Lowering, sizes_of
from hvimodel.compiler.ownership import EVERYONE
from hvimodel.model.declaration import Constraint, Level, OperatorBlock, Owner


@dataclass(frozen=True, eq=False)
class Statements:
    """Controllers are the level's players and saddle sides, then its operator blocks."""

    level: Level
    controllers: tuple[Owner | OperatorBlock, ...]
    costs: Forms  # one per owner of the level
    cost_owners: Ints  # a controller's number, or EVERYONE
    blocks: Forms  # the operator statements' entries, one block after another
    constraints: tuple[Constraint, ...]
    holders: Ints  # the controller whose private constraint it is, or EVERYONE
    entries: Forms  # the constraints' entries, one constraint after another
    starts: Ints  # of each constraint in `entries`, and the end

    @staticmethod
    def of(
        graph: ScalarGraph, level: Level, duals: Mapping[str, Forms], prefers_smooth: bool, stop: Callable[[], None]
    ) -> "Statements":
        controllers, constraints = _listed(level)
        number = {owner: k for k, owner in enumerate(controllers)}
        owners = np.array([number.get(owner, EVERYONE) for owner in level.owners], dtype=np.int64)
        counts = [*(len(owner.constraints) for owner in level.owners), len(level.constraints)]
        costs, entries = [owner.cost for owner in level.owners], [constraint.expr for constraint in constraints]
        lowering = Lowering(graph, costs + entries, duals, False, prefers_smooth, stop, (*level.owners, *constraints))
        blocks, sizes = [block.expr for block in level.operators], sizes_of(entries)
        return Statements(
            level,
            controllers,
            lowering.stacked(costs),
            owners,
            Lowering(graph, blocks, duals, is_operator=True, stop=stop, statements=level.operators).stacked(blocks),
            constraints,
            np.repeat(np.append(owners, EVERYONE), counts),
            lowering.stacked(entries, sizes).compact(),
            np.concatenate([[0], np.cumsum(sizes)]),
        )

    def for_level(self, level: Level) -> "Statements":
        """For one that is laid out alike. The forms stay as they are, and give only their lengths."""
        controllers, constraints = _listed(level)
        return replace(self, level=level, controllers=controllers, constraints=constraints)

    @cached_property
    def is_equality(self) -> Mask:
        return np.repeat(np.array([c.is_equality for c in self.constraints], dtype=bool), np.diff(self.starts))

    @property
    def block_entries(self) -> Ints:
        return np.concatenate([np.zeros(0, dtype=np.int64), *(block.entries for block in self.level.operators)])

    def weighted(self, weights: Floats) -> "Statements":
        """With each player's cost, and each entry of an operator, times the weight of its unknowns."""
        of_costs = np.array([weights[owner.entries].max(initial=0.0) or 1.0 for owner in self.level.owners])
        return replace(self, costs=self.costs.scaled(of_costs), blocks=self.blocks.scaled(weights[self.block_entries]))

    def constraint_at(self, entry: int) -> Constraint:
        return self.constraints[int(np.searchsorted(self.starts, entry, side="right")) - 1]

    def owner_of(self, size: int) -> Ints:
        """Each variable's controller; `len(controllers)` for none."""
        owners = np.full(size, len(self.controllers))
        for k in reversed(range(len(self.controllers))):
            owners[self.controllers[k].entries] = k
        return owners


def _listed(level: Level) -> tuple[tuple[Owner | OperatorBlock, ...], tuple[Constraint, ...]]:
    players = (owner for owner in level.owners if owner.entries is not None)
    return (*players, *level.operators), (*(c for owner in level.owners for c in owner.constraints), *level.constraints)
