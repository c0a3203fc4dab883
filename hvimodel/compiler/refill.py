"""Compiling once: the numbers that updates change become slots, and a level's offsets affine functions of those.

A slot is compiled as one more unknown, which is fixed and belongs to nobody. If the level is affine in its unknowns and
slots together, no matrix depends on a slot. Otherwise the level is compiled afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hvimodel.arrays import Floats, is_matrix_free
from hvimodel.compiler.tolerances import REFILLED_CANCELLATION
from hvimodel.expr.graph import SMALL, array_key
from hvimodel.expr.nodes import Add, Constant, MatMul, Node, Product, Scale, Variable, postorder
from hvimodel.model.declaration import Constraint, Declaration, Level
from hvimodel.problem.linear import LinearMap

_Pair = tuple[Node, Node]  # from a pattern, and from a level


class Slot(Variable):
    """In place of a constant, or as the second argument of a `Product` in place of a `Scale`."""


def with_roots(level: Level, roots: Sequence[Node]) -> Level:
    given = iter(roots)

    def renewed(constraints: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
        return tuple(replace(each, expr=next(given)) for each in constraints)

    costs = [next(given) for _ in level.owners]
    operators = tuple(replace(block, expr=next(given)) for block in level.operators)
    owners = tuple(
        replace(owner, cost=cost, constraints=renewed(owner.constraints))
        for owner, cost in zip(level.owners, costs, strict=True)
    )
    return replace(level, owners=owners, operators=operators, constraints=renewed(level.constraints))


def layout_of(declaration: Declaration, level: Level, size: int, is_first: bool) -> object:
    """All that the compiler reads, other than the roots and the region."""
    owners = [(each.kind, _contents(each.entries), [c.is_equality for c in each.constraints]) for each in level.owners]
    sets = [
        (unknown.node.offset, unknown.node.shape, each.kind, *map(_contents, (each.size, each.center)))
        for unknown in (declaration.unknowns if is_first else ())
        for each in unknown.sets
    ]
    blocks = [_contents(block.entries) for block in level.operators]
    return size, is_first, owners, blocks, [each.is_equality for each in level.constraints], sets


def _contents(values: Floats | None) -> bytes | None:
    return None if values is None else np.asarray(values).tobytes()


def is_small(roots: Sequence[Node]) -> bool:
    """Whether the nodes own their numbers. A large array is the user's, and may change unnoticed."""
    for node in postorder(roots):
        if node.size > SMALL or (
            isinstance(node, MatMul) and (is_matrix_free(node.matrix) or node.matrix.size > SMALL)
        ):
            return False
    return True


class Pattern:
    """A level's roots, with a slot for each number that has been seen to change. The slots follow `size` unknowns."""

    def __init__(self, roots: list[Node], size: int) -> None:
        self.roots, self._size, self._count = roots, size, 0

    def numbers(self, roots: list[Node]) -> Floats | None:
        """What the slots hold in these roots, or None if more than numbers differ. It makes the slots that it needs."""
        self._values: dict[Slot, Floats | float] = {}
        found: dict[_Pair, Node] = {}
        pending: list[tuple[_Pair, _Pair | None]] = [(pair, None) for pair in zip(self.roots, roots, strict=True)]
        while pending:
            pair, alike = pending.pop()
            if pair[0] is pair[1] or pair in found:
                continue
            if alike:
                args = tuple(found.get(each, each[0]) for each in zip(alike[0].args, alike[1].args, strict=False))
                found[pair] = self._joined(*alike, args)
                continue
            if (alike := _made_alike(*pair)) is None:
                return None
            pending += [(pair, alike), *((each, None) for each in zip(alike[0].args, alike[1].args, strict=False))]
        if (joined := [found.get(pair, pair[0]) for pair in zip(self.roots, roots, strict=True)]) != self.roots:
            self.roots = joined
        numbers = np.zeros(self._count)
        for slot, values in self._values.items():
            numbers[slot.offset - self._size :][: slot.size] = np.ravel(values)
        return numbers

    def _joined(self, old: Node, new: Node, args: tuple[Node, ...]) -> Node:
        """`old` itself, if it already stands for `new`."""
        if isinstance(new, Constant):
            is_same = isinstance(old, Constant) and np.array_equal(old.value, new.value)
            return old if is_same else self._filled(old, new.value)
        if isinstance(new, Scale) and not (isinstance(old, Scale) and np.all(old.factor == new.factor)):
            args += (self._filled(old.args[-1] if isinstance(old, Product) else old, new.factor),)
            return old if args == old.args else Product(old.shape, args)
        return old if args == old.args else replace(old, args=args)

    def _filled(self, node: Node, values: Floats | float) -> Slot:
        """Numbers that were equal, and so shared a slot, may part."""
        if not isinstance(node, Slot) or (node in self._values and not np.all(self._values[node] == values)):
            node = Slot(node.shape, (), "", self._size + self._count)
            self._count += node.size
        self._values[node] = values
        return node


def _made_alike(old: Node, new: Node) -> _Pair | None:
    """The builder leaves out a zero term and a factor of one, so one of the two may need it back."""
    if old.shape != new.shape or old.size > SMALL:
        return None
    if _are_alike(old, new):
        return old, new
    return next((pair for pair in ((old, _padded(new, old)), (_padded(old, new), new)) if _are_alike(*pair)), None)


def _padded(node: Node, like: Node) -> Node:
    if isinstance(like, Scale) or _is_scaled_by_a_slot(like):
        return Scale(node.shape, (node,), 1.0)
    for k, arg in enumerate(like.args if isinstance(like, Add) else ()):
        if isinstance(arg, Constant | Slot):
            terms = node.args if isinstance(node, Add) and len(like.args) > 2 else (node,)
            return Add(node.shape, (*terms[:k], Constant(node.shape, (), np.zeros(node.shape)), *terms[k:]))
    return node


def _is_scaled_by_a_slot(node: Node) -> bool:
    return isinstance(node, Product) and isinstance(node.args[1], Slot)


def _are_alike(old: Node, new: Node) -> bool:
    """But for their arguments, and the numbers that a slot can hold."""
    if isinstance(new, Constant):
        return isinstance(old, Constant | Slot)
    if _is_scaled_by_a_slot(old):
        return isinstance(new, Scale)
    if type(old) is not type(new) or len(old.args) != len(new.args):
        return False
    if isinstance(new, Add) and any(
        isinstance(a, Constant | Slot) != isinstance(b, Constant) for a, b in zip(old.args, new.args, strict=True)
    ):
        return False
    details = ((getattr(old, field.name), getattr(new, field.name)) for field in fields(new)[2:])
    return isinstance(new, Scale) or all(
        a == b if isinstance(a, str | int | float) and type(a) is type(b) else array_key(a) == array_key(b)
        for a, b in details
    )


@dataclass(frozen=True, eq=False)
class Offsets:
    """`constant + slopes @ numbers`."""

    constant: Floats
    slopes: LinearMap

    def at(self, numbers: Floats) -> Floats | None:
        """None where terms cancel, as the order in which they are added would then matter."""
        values = self.constant + self.slopes @ numbers
        terms = np.abs(self.constant) + np.sqrt(self.slopes.squares_times(numbers**2))
        is_sound = ((values == 0) | (np.abs(values) >= REFILLED_CANCELLATION * terms)) & np.isfinite(terms)
        return values if is_sound.all() else None
