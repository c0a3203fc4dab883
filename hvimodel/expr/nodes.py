"""The node kinds that every expression reduces to.

Nodes are immutable and compare by identity. Entries are in row order. Nothing broadcasts implicitly: `Take` does it.
Every node but `Constant` depends on an unknown. Trees may be deep, so walk them with `postorder`, never recursively.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Literal

from hvimodel.arrays import Floats, Ints, Matrix, Shape

Reduction = Literal["sum", "max", "min", "norm2", "log_sum_exp", "norm", "sum_largest", "geo_mean", "quad_over_lin"]


@dataclass(eq=False, slots=True, repr=False)
class Node:
    shape: Shape
    args: tuple["Node", ...]

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(eq=False, slots=True, repr=False)
class Constant(Node):
    value: Floats  # dense, of this shape


@dataclass(eq=False, slots=True, repr=False)
class Variable(Node):
    name: str
    offset: int  # of its first entry in the vector of all the model's unknowns


@dataclass(eq=False, slots=True, repr=False)
class Dual(Node):
    """The multipliers of a named constraint."""

    name: str


@dataclass(eq=False, slots=True, repr=False)
class Add(Node):
    """The sum of any number of arguments, each of this shape."""


@dataclass(eq=False, slots=True, repr=False)
class Scale(Node):
    factor: float | Floats  # a number, or an array of this shape


@dataclass(eq=False, slots=True, repr=False)
class Take(Node):
    """`arg.ravel()[index]`: indexing, transposing, reshaping and broadcasting."""

    index: Ints  # of this shape, never negative


@dataclass(eq=False, slots=True, repr=False)
class Concat(Node):
    """The arguments' entries, one argument after another, reshaped to this shape."""


@dataclass(eq=False, slots=True, repr=False)
class MatMul(Node):
    """`matrix @ arg`, for an argument with one or two axes."""

    matrix: Matrix  # float64, held by reference; may be a transposed view or a memory map


@dataclass(eq=False, slots=True, repr=False)
class Reduce(Node):
    """Removes the argument's last axis, of length n.

    The parameter of "norm" is p, with 1 < p < inf and p != 2. That of "sum_largest" is k, real, with 1 < k < n. That
    of "geo_mean" is n positive weights that add up to 1. In "quad_over_lin" the last entry is the denominator.
    """

    reduction: Reduction
    parameter: float | Floats = 0.0


@dataclass(eq=False, slots=True, repr=False)
class Product(Node):
    """The elementwise product of two arguments."""


@dataclass(eq=False, slots=True, repr=False)
class RelativeEntropy(Node):
    """Elementwise `a * log(a / b)`."""


@dataclass(eq=False, slots=True, repr=False)
class Apply(Node):
    """An elementwise function: "abs", "pos", or a key of `functions.SMOOTH`."""

    function: str
    parameter: float | Floats = 0.0  # the exponent or Huber's threshold: a number, or an array of this shape


def postorder(roots: Iterable[Node], skip: Container[Node] = ()) -> Iterator[Node]:
    """Each node under `roots` once, arguments first, leaving out the subtrees in `skip`."""
    seen: set[Node] = set()
    stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(roots))]
    while stack:
        parent, remaining = stack[-1]
        for node in remaining:
            if node not in seen and node not in skip:
                seen.add(node)
                if node.args:
                    stack.append((node, iter(node.args)))
                    break
                yield node
        else:
            stack.pop()
            if parent is not None:
                yield parent


def summands(total: Add) -> list[Node] | None:
    """The terms of a sum of sums; None if one of those is used twice, as it could unfold into exponentially many."""
    terms: list[Node] = []
    seen: set[Node] = set()
    pending: list[Node] = [total]
    while pending:
        node = pending.pop()
        if not isinstance(node, Add):
            terms.append(node)
        elif node in seen:
            return None
        else:
            seen.add(node)
            pending += node.args[::-1]
    return terms
