"""From relations to constraints, and the layout of a named constraint's multipliers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from math import isinf, prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Floats, Ints, Label, Shape
from hvimodel.errors import ModelError, Position
from hvimodel.expr.arithmetic import joint_layout, subtract, varies
from hvimodel.expr.comparisons import relation
from hvimodel.expr.expression import Expression, Relation, dense, is_mask, lift, numbers, whole
from hvimodel.expr.labels import Axes, Axis, describe_shape, same_axis, shown
from hvimodel.expr.nodes import Node
from hvimodel.expr.sets import keys_of
from hvimodel.expr.shaping import rearranged
from hvimodel.model.declaration import Multipliers

Index: TypeAlias = tuple[int | Label, ...]

# Two constants that differ by less than this fraction are equal up to rounding.
ROUNDING = 1e-12


class Side(NamedTuple):
    """`node <= 0` or `node == 0`."""

    node: Node
    sign: float
    kept: Ints | None  # which entries of the relation these are, if not all


@dataclass(frozen=True, eq=False)
class Requirement:
    """One `subject to` statement."""

    relation: Relation
    name: str | None
    index: Index
    shape: Shape
    axes: Axes
    sides: tuple[Side, ...]
    where: Position | None

    @property
    def title(self) -> str:
        """For messages only."""
        if self.name is not None:
            return shown(indexed_title(self.name, self.index), "")
        return f"the constraint on line {self.where.line}" if self.where else "an unnamed constraint"


def as_index(index: Any) -> Index:
    items = () if index is None else index if isinstance(index, tuple | list) else (index,)
    return tuple(map(_index_item, items))


def _index_item(item: Any) -> int | Label:
    if type(item) is int:
        return item
    if type(item) is float and item.is_integer():
        return int(item)
    if isinstance(item, str):
        return str(item)
    if isinstance(item, list | tuple):
        return keys_of([item])[0]
    value = lift(item)
    if not value.axes and not varies(value) and dense(value).dtype.kind == "U":
        return str(value.data)
    return whole(value, "the index of a name, unless it is a label,")


def indexed_title(name: str, index: Index) -> str:
    words = (", ".join(item) if isinstance(item, tuple) else str(item) for item in index)
    return f"{name}[{', '.join(words)}]" if index else name


def as_relation(given: Any) -> Relation:
    """Python compares two constants before we see them, and leaves a truth value."""
    if isinstance(given, Relation):
        return relation(given.operator, *given.sides)
    value = lift(given)
    if is_mask(value):
        return Relation(">=", (value, lift(1.0)))
    raise ModelError("a constraint needs a comparison", hint="write <=, >= or ==, as in sum(x) <= 1")


def make_requirement(written: Relation, name: str | None, index: Index, where: Position | None) -> Requirement:
    shape, axes = joint_layout(written.sides) if any(side.axes for side in written.sides) else ((), ())
    ordered = written.sides[::-1] if written.operator == ">=" else written.sides
    if written.operator == "==" and not varies(ordered[0]) and varies(ordered[1]):
        ordered = ordered[::-1]
    signs = (-1.0, 1.0) if len(ordered) == 3 else (1.0,)
    sides = [
        _side(left, right, shape, sign, written.operator == "==")
        for (left, right), sign in zip(pairwise(ordered), signs, strict=True)
    ]
    return Requirement(written, name, index, shape, axes, tuple(side for side in sides if side.node.size), where)


def _side(left: Expression, right: Expression, shape: Shape, sign: float, is_equality: bool) -> Side:
    if shape:
        limits.check_array(shape, "this constraint", limits.EXPRESSION_ENTRIES)
    infinite = [
        (numbers(side), slack)
        for side, slack in ((left, -np.inf), (right, np.inf))
        if not varies(side) and _holds_infinity(numbers(side))
    ]
    kept = None
    if infinite:
        idle = np.zeros(shape, dtype=bool)
        for values, slack in infinite:
            idle |= values == slack
        if is_equality or any(((values == -slack) & ~idle).any() for values, slack in infinite):
            raise ModelError("this constraint can never hold, because one side is infinite")
        kept = np.flatnonzero(~idle)
        left, right = (
            rearranged(side, lambda entries: np.broadcast_to(entries, shape).reshape(-1)[kept], (None,))
            for side in (left, right)
        )
    gap = subtract(left, right)
    if not varies(gap):
        noise = ROUNDING * np.abs(numbers(right)) if not varies(right) else 0.0
        gap = Expression(np.where(np.abs(numbers(gap)) <= noise, 0.0, numbers(gap)), gap.axes)
    if kept is None and gap.data.shape != shape:
        gap = rearranged(gap, lambda entries: np.broadcast_to(entries, shape).copy(), (None,) * len(shape))
    return Side(gap.node, sign, kept)


def _holds_infinity(values: Floats) -> bool:
    return bool(np.count_nonzero(np.isinf(values))) if values.ndim else isinf(values)


@dataclass(eq=False)
class Family:
    """The constraints that share a name. Their multipliers form one array: the indices' axes, then the bodies'."""

    name: str
    level: int
    members: dict[Index, Requirement] = field(default_factory=dict)
    dual: Expression | None = None  # once it is in use, the shape is fixed

    def add(self, member: Requirement, level: int) -> None:
        if member.index in self.members or level != self.level:
            raise ModelError(
                f"there is already a constraint named {member.title if level == self.level else self.name}",
                hint=f"in a loop, index the name, as in {self.name}[i]",
            )
        if self.dual is not None:
            raise ModelError(f"dual({self.name}) is already in use, so {self.name} cannot grow")
        first = next(iter(self.members.values()), member)
        if list(map(_kind, first.index)) != list(map(_kind, member.index)):
            raise ModelError(f"{member.title} is not indexed like {first.title}")
        if len(first.shape) != len(member.shape):
            raise ModelError(
                f"{member.title} is {describe_shape(member.shape)}, but {first.title} is {describe_shape(first.shape)}"
            )
        positions = [i for i in member.index if isinstance(i, int)]
        if min(positions, default=0) < 0:
            raise ModelError(f"{member.title} has a negative index", hint="a number in an index is a position, from 0")
        if prod(i + 1 for i in positions) > limits.EXPRESSION_ENTRIES:
            raise ModelError(
                f"the index of {member.title} is too large: a number in an index is a position",
                hint="loop over a set to get labels",
            )
        self.members[member.index] = member

    def layout(self, sets: Iterable[Axis]) -> Multipliers:
        if (only := self.members.get(())) is not None:
            return Multipliers(only.shape, only.axes)
        known = list(sets)
        columns: list[Any] = list(zip(*self.members, strict=True))
        outer = [None if isinstance(column[0], int) else _label_order(column, known) for column in columns]
        sizes = [max(column) + 1 if axis is None else len(axis) for column, axis in zip(columns, outer, strict=True)]
        bodies = self.members.values()
        sizes += map(max, zip(*(member.shape for member in bodies), strict=True))
        inner = [
            reduce(lambda a, b: a if same_axis(a, b) else None, axes)
            for axes in zip(*(member.axes for member in bodies), strict=True)
        ]
        limits.check_array(sizes, f"the array of multipliers of {self.name}", limits.EXPRESSION_ENTRIES)
        return Multipliers(tuple(sizes), (*outer, *inner))


def _kind(item: int | Label) -> Any:
    return len(item) if isinstance(item, tuple) else type(item)


def _label_order(labels: Sequence[Label], sets: Sequence[Axis]) -> Axis:
    """In order of appearance; but where a condition has disturbed a declared set's order, in that order."""
    seen = Axis(dict.fromkeys(labels))
    holders = [axis for axis in sets if all(label in axis.positions for label in seen)]
    if not holders or seen in holders:
        return seen
    return Axis(sorted(seen, key=min(holders, key=len).positions.__getitem__))


def slots(member: Requirement, side: Side, layout: Multipliers) -> Ints:
    """Where a side's multipliers go in its family's flat array."""
    start = 0
    for item, size, axis in zip(member.index, layout.shape, layout.labels, strict=False):
        start = start * size + (axis.positions[item] if isinstance(axis, Axis) else item)
    body = layout.shape[len(member.index) :]
    within = np.arange(prod(member.shape)) if side.kept is None else side.kept
    if body != member.shape:
        within = np.ravel_multi_index(np.unravel_index(within, member.shape), body)
    return start * prod(body) + within
