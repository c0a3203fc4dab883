"""A finished model as plain data: what the compiler, the verifier and the result read.

Parameters are folded into constants and loops are unrolled. "Entries" are positions in the vector of all unknowns.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Ints, Label, Labels, Shape
from hvimodel.errors import Position
from hvimodel.expr.labels import shown
from hvimodel.expr.nodes import Node, Variable


@dataclass(frozen=True, eq=False)
class LastAxisSet:
    """A simplex or ball that holds along the last axis of a variable."""

    kind: str  # a key of `domains.MEASURES`
    size: Floats  # the total or radius, shaped like the variable without its last axis
    center: Floats | None = None  # shaped like the variable


@dataclass(frozen=True, eq=False)
class Unknown:
    node: Variable
    labels: Labels
    lower: Floats  # shaped like the variable; -inf for none. A simplex's zeros are included.
    upper: Floats
    sets: tuple[LastAxisSet, ...] = ()
    start: Floats | None = None
    where: Position | None = None


@dataclass(frozen=True, eq=False)
class Constraint:
    """`expr <= 0` or `expr == 0`. A chain is two of these that share their slots.

    The reported multiplier array of `name` gains `sign` times this constraint's multipliers at `slots`.
    """

    expr: Node
    is_equality: bool
    title: str  # for messages: "cap[3]", or "the constraint on line 7"
    name: str | None = None
    slots: Ints | None = None  # flat, one per entry of `expr`
    sign: float = 1.0
    where: Position | None = None


@dataclass(frozen=True, eq=False)
class Owner:
    """Minimizes `cost` in its own entries. A saddle statement is two owners with opposite costs."""

    kind: Literal["objective", "saddle", "player"]
    name: str  # a player's, as in "firm[north]"; "min" or "max" in a saddle; "" for a bare objective
    entries: Ints | None  # None for a bare objective, which owns everything
    cost: Node  # a scalar, already negated for `maximize`
    maximizes: bool = False
    constraints: tuple[Constraint, ...] = ()
    where: Position | None = None


@dataclass(frozen=True, eq=False)
class OperatorBlock:
    entries: Ints  # flat, one per entry of `expr`
    expr: Node
    where: Position | None = None


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The layout of a named constraint's multipliers."""

    shape: Shape
    labels: Labels


@dataclass(frozen=True, eq=False)
class Allowance:
    """How far from optimal a level's points may be, for later levels to choose among."""

    amount: float  # finite and not negative: in the objective's units, or in percent of its absolute optimal value
    is_percent: bool = False
    where: Position | None = None


@dataclass(frozen=True, eq=False)
class Level:
    owners: tuple[Owner, ...] = ()
    operators: tuple[OperatorBlock, ...] = ()
    constraints: tuple[Constraint, ...] = ()  # the shared ones
    multipliers: dict[str, Multipliers] = field(default_factory=dict)  # of shared and private constraints
    objective: Node | None = None  # the bare objective or saddle value as written
    where: Position | None = None
    allowance: Allowance | None = None  # only where the owners are one bare objective, or the sides of saddles
    leximax: Node | None = (
        None  # a vector whose largest entry is minimized, then the next; the one owner's cost is its max
    )


def constraints_of(level: Level) -> list[Constraint]:
    return [*(constraint for owner in level.owners for constraint in owner.constraints), *level.constraints]


def nodes_of(level: Level) -> list[Node]:
    costs, operators = [owner.cost for owner in level.owners], [block.expr for block in level.operators]
    return costs + operators + [constraint.expr for constraint in constraints_of(level)]


@dataclass(frozen=True, eq=False)
class NamedExpression:
    expr: Node
    labels: Labels
    where: Position | None = None


class Parameter(NamedTuple):
    value: Any  # a NumPy array, or any kind of matrix
    labels: Labels


@dataclass(frozen=True, eq=False)
class Declaration:
    unknowns: tuple[Unknown, ...]  # by increasing offset, without gaps
    levels: tuple[Level, ...]  # `lower` first
    expressions: dict[str, NamedExpression] = field(default_factory=dict)
    warnings: tuple[str, ...] = field(default=(), compare=False)  # about files that could be read in two ways
    parameters: dict[str, Parameter] = field(default_factory=dict, compare=False)  # those that are arrays, as folded in
    origin: Floats | float = field(default=0.0, compare=False)  # of the unknowns, where a solve has moved them

    @property
    def size(self) -> int:
        return sum(unknown.node.size for unknown in self.unknowns)

    def unknown_at(self, entry: int) -> Unknown:
        return self.unknowns[bisect_right(self.unknowns, entry, key=lambda unknown: unknown.node.offset) - 1]

    def entry_name(self, entry: int) -> str:
        """An entry as the user would write it, such as `x[1]` or `q["north", 0]`."""
        unknown = self.unknown_at(entry)
        return indexed_name(unknown.node.name, entry - unknown.node.offset, unknown.node.shape, unknown.labels)


def indexed_name(name: str, flat_index: int, shape: Shape, labels: Labels) -> str:
    if not shape:
        return name
    index = np.unravel_index(flat_index, shape)
    parts = [str(i) if axis is None else _quoted(axis[i]) for i, axis in zip(index, labels, strict=True)]
    return f"{name}[{', '.join(parts)}]"


def _quoted(label: Label) -> str:
    return ", ".join(map(_quoted, label)) if isinstance(label, tuple) else shown(label)


def level_name(index: int, count: int) -> str:
    """How messages name the level at `index` of `count`."""
    if index == 0:
        return "the lower level"
    return "the upper level" if count == 2 else f"upper level {index}"
