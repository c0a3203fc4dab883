"""An expression's value at a result, with the parameters that the result was solved with."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Labels, Matrix, is_matrix_free, times
from hvimodel.errors import ModelError
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.expression import OPERATIONS, Expression, formula_order, is_mask
from hvimodel.expr.graph import SMALL, Graph
from hvimodel.expr.labels import as_axis
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Dual, Node, Variable, postorder
from hvimodel.model.declaration import Parameter
from hvimodel.model.layout import conformed


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Stands for a value that is too large to travel with a result, and tells whether another is the same."""

    shape: tuple[int, ...]
    check: Floats

    @classmethod
    def of(cls, value: Matrix) -> "Fingerprint":
        if is_matrix_free(value):
            draws = np.random.default_rng(0)
            image = times(value, draws.standard_normal(value.shape[1]))
            return cls(value.shape, np.array([np.linalg.norm(image), image @ draws.standard_normal(len(image))]))
        parts = (value.data, value.indices, value.indptr) if is_sparse(value) else (value,)
        stored = (np.ascontiguousarray(part.T if part.flags.f_contiguous else part) for part in parts)
        return cls(value.shape, np.array([zlib.crc32(part.reshape(-1).view(np.uint8).data) for part in stored], float))

    def fits(self, value: Matrix) -> bool:
        other = Fingerprint.of(value)
        same_form = (self.shape, len(self.check)) == (other.shape, len(other.check))
        return same_form and np.allclose(self.check, other.check, rtol=0, atol=1e-11 * self.check[0])


def portable(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The parameters, with a fingerprint in place of each large one."""
    return {
        name: each._replace(value=Fingerprint.of(each.value)) if _is_large(each.value) else each
        for name, each in parameters.items()
    }


def _is_large(value: Any) -> bool:
    return not isinstance(value, Fingerprint) and (is_matrix_free(value) or value.size > SMALL)


class Solution(NamedTuple):
    variables: Mapping[str, Floats]
    expressions: Mapping[str, Floats]
    duals: Mapping[str, Floats]
    labels: Mapping[str, Labels]
    parameters: Mapping[str, Parameter]


def value_at(expression: Expression, solution: Solution) -> Floats:
    """The expression is worked out again from its formula wherever a parameter may have changed since."""
    node = _Earlier(expression, solution).rebuilt(expression).node if expression.uses else expression.node
    leaves = [part for part in postorder([node]) if isinstance(part, Variable | Dual)]
    point = np.zeros(max((leaf.offset + leaf.size for leaf in leaves if isinstance(leaf, Variable)), default=0))
    known = {**solution.expressions, **solution.variables}
    for leaf in leaves:
        values = (known if isinstance(leaf, Variable) else solution.duals).get(leaf.name)
        if values is None or values.shape != leaf.shape:
            raise ModelError(f"this result has no {leaf.name} of shape {leaf.shape}; is it from another model?")
        if isinstance(leaf, Variable):
            point[leaf.offset : leaf.offset + leaf.size] = values.ravel()
    return evaluate([node], point, solution.duals)[0]


class _Earlier:
    """The model's names as they were at the solve, in a graph of their own."""

    def __init__(self, expression: Expression, solution: Solution) -> None:
        assert expression.graph is not None
        self.names = expression.graph.definitions
        self.solution = solution
        self.graph = Graph()
        self.size = 0
        self.leaves: dict[str, Expression] = {}
        self.found: dict[int, Expression] = {}

    def rebuilt(self, root: Expression) -> Expression:
        if all(self._is_unchanged(name) for name in self.solution.parameters if name in self.names):
            return root
        for each in formula_order([root], lambda e: e.graph is None, self._operands):
            assert each.formula is not None
            symbol, operands, options = each.formula
            if symbol == "name":
                self.found[id(each)] = self._name(operands[0])
            elif symbol == "dual":
                self.found[id(each)] = self._dual(operands[0], each)
            else:
                given = {word: self._earlier(value) for word, value in options.items()}
                self.found[id(each)] = OPERATIONS[symbol](*map(self._earlier, operands), **given)
        return self.found[id(root)]

    def _earlier(self, operand: Any) -> Any:
        return self.found.get(id(operand), operand)

    def _operands(self, expression: Expression) -> list[Any]:
        """A name that the result does not hold stands for its formula."""
        symbol, operands, options = expression.formula or ("", (), {})
        if symbol != "name":
            return [*operands, *options.values()]
        formula = None if self._is_held(operands[0]) else self.names[operands[0]].formula
        return [] if formula is None or formula.formula is None else [formula]

    def _is_held(self, name: str) -> bool:
        return name in self.solution.parameters or name in self.solution.variables or name in self.solution.expressions

    def _is_unchanged(self, name: str) -> bool:
        kept, now = self.solution.parameters[name], self.names[name].value
        if not isinstance(now, Expression) or isinstance(now.data, Node) or kept.labels != now.axes:
            return False
        if kept.value is now.data:
            return True
        if isinstance(kept.value, np.ndarray):
            return isinstance(now.data, np.ndarray) and np.array_equal(kept.value, now.data)
        return (kept.value if isinstance(kept.value, Fingerprint) else Fingerprint.of(kept.value)).fits(now.data)

    def _name(self, name: str) -> Expression:
        named, solution = self.names[name], self.solution
        if (kept := solution.parameters.get(name)) is not None:
            if not isinstance(kept.value, Fingerprint):
                return Expression(kept.value, tuple(map(as_axis, kept.labels)))
            if self._is_unchanged(name):
                return Expression(named.value.data, named.value.axes)
            cause = f"`{name}` has changed since this result was solved, and was too large to be pickled with it"
            raise ModelError(cause, hint="name the expression with let before solving, so that the result reports it")
        if self._is_held(name):
            return self._leaf(name, {**solution.expressions, **solution.variables}[name])
        if named.kind == "var":
            raise ModelError(f"this result has no {name}; is it from another model?")
        if named.formula is not None and id(named.formula) in self.found:
            earlier = self.found[id(named.formula)]
            if earlier.shape == named.value.shape and earlier.axes == named.value.axes:
                return earlier
            return conformed(earlier, name, named.value.shape, named.value.axes)
        if named.uses == -1 and named.kind == "let":
            cause = f"a parameter has changed since this result was solved, and it does not report `{name}`"
            raise ModelError(cause, hint="a let is reported unless its name starts with __")
        return Expression(named.value.data, named.value.axes)

    def _leaf(self, name: str, values: Floats) -> Expression:
        if name not in self.leaves:
            now, axes = self.names[name].value, self._axes(name, values)
            if isinstance(now.data, Node):
                self.leaves[name] = Expression(Variable(values.shape, (), name, self.size), axes, self.graph)
                self.size += prod(values.shape)
            else:
                self.leaves[name] = Expression(values != 0 if is_mask(now) else values, axes)
        return self.leaves[name]

    def _dual(self, name: str, now: Expression) -> Expression:
        values = self.solution.duals.get(name)
        if values is None:
            raise ModelError(f"this result has no {name} of shape {now.shape}; is it from another model?")
        data = Dual(values.shape, (), name) if values.size else values
        return Expression(data, self._axes(f"dual({name})", values), self.graph)

    def _axes(self, key: str, values: Floats) -> tuple[Any, ...]:
        return tuple(map(as_axis, self.solution.labels.get(key, (None,) * values.ndim)))
