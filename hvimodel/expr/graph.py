"""Makes one model's nodes, sharing equal ones, so that many players who each write `sum(q)` get one node."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from hashlib import sha1
from math import isfinite
from typing import Any, cast

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Floats, Ints, Matrix, Shape, is_dask
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.matrices import check_finite, check_matrix, is_sparse
from hvimodel.expr.nodes import (
    Add,
    Apply,
    Concat,
    Constant,
    MatMul,
    Node,
    Product,
    Reduce,
    Reduction,
    RelativeEntropy,
    Scale,
    Take,
    Variable,
    postorder,
)

# Arrays up to this size are copied and compared by content; larger ones are held by reference.
SMALL = 2**17


def check_size(shape: Shape) -> None:
    limits.check_array(shape, "this expression", limits.EXPRESSION_ENTRIES)


def array_key(array: Matrix) -> Hashable:
    """Equal only for equal arrays, for as long as the array is kept."""
    if is_sparse(array):
        return array.format, array.shape, array_key(array.data), array_key(array.indices), array_key(array.indptr)
    if not isinstance(array, np.ndarray):
        return array.name if is_dask(array) else id(array)
    if array.size <= 32:
        return array.shape, array.tobytes()
    if array.size <= SMALL:
        return array.shape, array.itemsize, sha1(np.ascontiguousarray(array).data, usedforsecurity=False).digest()
    return array.shape, array.strides, array.itemsize, array.__array_interface__["data"][0]


class Graph:
    """The nodes of one model. `version` counts its updates, after which an older expression may be out of date."""

    def __init__(self) -> None:
        self.version = 0
        self.keeps_formulas = True
        self.lookups: dict[str, Callable[[str], Any]] = {}  # how the model finds a name or a dual
        self.definitions: Mapping[str, Any] = {}  # what the model knows of each name
        self._bits: dict[str, int] = {}
        self._counting = np.arange(0)
        self._empty()

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, ()

    def _empty(self) -> None:
        self.oldest = self.version  # any expression from before this version is out of date
        self.changed = 0  # as is any from before the present one that uses a parameter in this mask
        self._shared: dict[Hashable, Node] = {}
        self._domains: dict[Node, bool] = {}

    def restart(self) -> None:
        self.version += 1
        self._empty()

    def bit(self, parameter: str) -> int:
        """The parameter's place in a mask."""
        return self._bits.setdefault(parameter, 1 << len(self._bits))

    def count(self) -> int:
        return len(self._shared)

    def revise(self, parameters: Iterable[str], kept: int) -> None:
        """Outdates what uses these parameters, and forgets all but the first `kept` nodes, to keep memory flat."""
        self.version += 1
        for name in parameters:
            self.changed |= self.bit(name)
        for _ in range(len(self._shared) - kept):
            self._shared.popitem()
        self._domains = {}

    def variable(self, name: str, shape: Shape, offset: int) -> Variable:
        return cast(Variable, self._share((Variable, name, shape, offset), Variable(shape, (), name, offset)))

    def positions(self, node: Node) -> tuple[Node, Ints]:
        """The node that `node` picks from (itself, unless it is a `Take`), and the flat positions that it picks."""
        if isinstance(node, Take):
            return node.args[0], node.index
        size = node.size
        if len(self._counting) < size:
            self._counting = np.arange(size)
        return node, self._counting[:size].reshape(node.shape)

    def constant(self, value: Floats) -> Node:
        if value.ndim == 0:
            return self.number(float(value))
        key = ("constant", array_key(value))
        if (node := self._shared.get(key)) is None:
            check_finite(value)
            node = self._shared[key] = Constant(value.shape, (), value)
        return node

    def number(self, value: float) -> Node:
        if (node := self._shared.get(value)) is None:
            if not isfinite(value):
                check_finite(value)
            node = self._shared[value] = Constant((), (), np.array(value))
        return node

    def entry(self, node: Node, position: int) -> Node:
        """One entry of a node, by its flat position."""
        if (found := self._shared.get((node, position))) is not None:
            return found
        if isinstance(node, Take):
            position, node = int(node.index.flat[position]), node.args[0]
        if isinstance(node, Concat) and len(node.args) == node.size and not node.args[position].shape:
            picked = node.args[position]
            if not isinstance(picked, Constant):
                return picked
        if not node.shape:
            return node
        key = (node, position)
        if (found := self._shared.get(key)) is None:
            found = self._shared[key] = Take((), (node,), np.array(position, dtype=np.int64))
        return found

    def row(self, node: Node, axes: int, position: int) -> Node:
        """The entries of a node at one flat position of its first few axes."""
        key = (node, axes, position)
        if (found := self._shared.get(key)) is None:
            source, index = self.positions(node)
            place = position if axes == 1 else np.unravel_index(position, node.shape[:axes])
            found = self._shared[key] = self.take(source, index[place])
        return found

    def take(self, source: Node, index: Ints) -> Node:
        """`source` and `index` come from `positions`, the index rearranged."""
        if index.ndim == 0:
            return self.entry(source, int(index))
        check_size(index.shape)
        index = np.array(index, dtype=np.int64, order="C")
        if index.shape == source.shape and np.array_equal(index, self.positions(source)[1]):
            return source
        return self._share(("take", source, array_key(index)), Take(index.shape, (source,), index))

    def reshape(self, node: Node, shape: Shape) -> Node:
        return node if node.shape == shape else self._remembered(node, shape, np.reshape)

    def broadcast(self, node: Node, shape: Shape) -> Node:
        return node if node.shape == shape else self._remembered(node, shape, np.broadcast_to)

    def transpose(self, node: Node, order: Shape) -> Node:
        if order == tuple(range(len(order))):
            return node
        return self._remembered(node, order, np.transpose)

    def _remembered(self, node: Node, argument: Shape, how: Callable[..., Ints]) -> Node:
        key = (how, node, argument)
        if (found := self._shared.get(key)) is None:
            if how is np.broadcast_to:
                check_size(argument)
            source, index = self.positions(node)
            found = self._shared[key] = self.take(source, how(index, argument))
        return found

    def add(self, *terms: Node) -> Node:
        if (node := self._shared.get(terms)) is None:
            node = self._shared[terms] = Add(terms[0].shape, terms)
        return node

    def scale(self, node: Node, factor: float | Floats) -> Node:
        """`factor` is a number or has the node's shape."""
        if type(node) is Scale:
            factor, node = combined(node.factor, factor), node.args[0]
        if type(factor) is not float:
            factor = simplest(factor)
        if type(factor) is float and factor == 1:
            return node
        key = (Scale, node, factor if type(factor) is float else parameter_key(factor))
        if (found := self._shared.get(key)) is None:
            if not (isinstance(factor, float) and isfinite(factor)):
                check_finite(factor)
            found = self._shared[key] = Scale(node.shape, (node,), factor)
        return found

    def concat(self, parts: Sequence[Node], shape: Shape) -> Node:
        check_size(shape)
        args = tuple(part for part in parts if part.size)
        if len(args) == 1:
            return self.reshape(args[0], shape)
        return self._share((Concat, args, shape), Concat(shape, args))

    def matmul(self, matrix: Matrix, node: Node) -> Node:
        key = (MatMul, node, held := array_key(matrix))
        if (found := self._shared.get(key)) is None:
            shape = (matrix.shape[0], *node.shape[1:])
            check_size(shape)
            if ("checked", held) not in self._shared:  # a check costs a pass over the data
                check_matrix(matrix)
            found = self._shared[key] = MatMul(shape, (node,), matrix)
            self._shared.setdefault(("checked", held), found)
        return found

    def reduce(self, node: Node, reduction: Reduction, parameter: float | Floats = 0.0) -> Node:
        if node.shape[-1] == 1 and reduction != "geo_mean":  # which would lose its domain
            only = self.reshape(node, node.shape[:-1])
            return self.apply(only, "abs") if reduction in ("norm2", "norm") else only
        key = (Reduce, node, reduction, parameter_key(parameter))
        return self._share(key, Reduce(node.shape[:-1], (node,), reduction, parameter))

    def product(self, a: Node, b: Node) -> Node:
        return self.apply(a, "square") if a is b else self._share((Product, a, b), Product(a.shape, (a, b)))

    def relative_entropy(self, a: Node, b: Node) -> Node:
        return self._share((RelativeEntropy, a, b), RelativeEntropy(a.shape, (a, b)))

    def apply(self, node: Node, function: str, parameter: float | Floats = 0.0) -> Node:
        if type(parameter) is not float:
            parameter = simplest(parameter)
        key = (function, node, parameter if type(parameter) is float else parameter_key(parameter))
        if (found := self._shared.get(key)) is None:
            if not (isinstance(parameter, float) and isfinite(parameter)):
                check_finite(parameter)
            found = self._shared[key] = Apply(node.shape, (node,), function, parameter)
        return found

    def flatten(self, node: Node) -> Node:
        """The node as a vector. The reshaping goes inside a square, where the sum of squares stays recognizable."""
        if isinstance(node, Apply) and node.function == "square" and len(node.shape) != 1:
            return self.apply(self.reshape(node.args[0], (node.size,)), "square")
        return self.reshape(node, (node.size,))

    def has_domain(self, root: Node) -> bool:
        """Whether the node is undefined somewhere."""
        for node in postorder([root], skip=self._domains):
            self._domains[node] = _restricts(node) or any(self._domains[arg] for arg in node.args)
        return self._domains[root]

    def _share(self, key: Hashable, node: Node) -> Node:
        return self._shared.setdefault(key, node)


def _restricts(node: Node) -> bool:
    if isinstance(node, Apply) and node.function in SMOOTH:
        function = SMOOTH[node.function]
        return bool(np.any(function.needs_nonnegative(node.parameter)) or np.any(function.has_pole(node.parameter)))
    return isinstance(node, RelativeEntropy) or getattr(node, "reduction", "") in ("geo_mean", "quad_over_lin")


def unscaled(node: Node) -> tuple[Node, float | Floats]:
    return (node.args[0], node.factor) if isinstance(node, Scale) else (node, 1.0)


def combined(a: float | Floats, b: float | Floats) -> float | Floats:
    """The product of two factors. An overflow is refused where the product is used."""
    if type(a) is float and type(b) is float:
        return a * b
    with np.errstate(all="ignore"):
        return a * b


def parameter_key(parameter: float | Floats) -> Hashable:
    return parameter if isinstance(parameter, float) else array_key(parameter)


def simplest(values: float | Floats) -> float | Floats:
    """One number, if all the entries are the same."""
    if isinstance(values, float):
        return float(values)
    first = float(values.flat[0])
    return first if values.size == 1 or (values.flat[-1] == first and (values == first).all()) else values
