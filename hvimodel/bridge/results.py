"""Results and ranges that CVXPY's objects can index."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.bridge.constraints import CONES, split
from hvimodel.bridge.leaves import present_value
from hvimodel.bridge.names import Names, is_cvxpy
from hvimodel.bridge.translation import Translation
from hvimodel.errors import ModelError
from hvimodel.expr.caller import located
from hvimodel.expr.expression import Expression, lift, numbers
from hvimodel.model.as_solved import Fingerprint
from hvimodel.result.ranges import Ranges
from hvimodel.result.result import Result


def expression_of(item: Any) -> Any:
    """A problem and an objective stand for the objective's expression."""
    item = item.objective if is_cvxpy(item, "Problem") else item
    return item.args[0] if is_cvxpy(item, "Objective") else item


@dataclass(frozen=True, eq=False, repr=False)
class CvxpyResult(Result):
    """A `Result` that also knows CVXPY's variables, expressions, objectives and constraints."""

    _names: Names = field(default_factory=Names, kw_only=True)

    @located
    def __getitem__(self, key: object) -> Any:
        """For a constraint, what its `dual_value` would be: an array, or for a cone a list of them."""
        if not is_cvxpy(key):
            return super().__getitem__(key)
        if is_cvxpy(key, "Constraint"):
            values = self.duals[self._names.of(key)]
            return split(key, values) if type(key).__name__ in CONES else values
        with np.errstate(all="ignore"):
            values = np.array(numbers(Translation(self._leaf)(expression_of(key))))
        return values if is_cvxpy(key, "Expression") else values.reshape(())

    def __contains__(self, name: object) -> bool:
        return self._names.get(name) is not None if is_cvxpy(name) else super().__contains__(name)

    def _leaf(self, leaf: Any) -> Expression:
        if is_cvxpy(leaf, "Variable"):
            name = self._names.of(leaf)
            return lift(self.variables[name] if name in self.variables else self.expressions[name])
        if (kept := self._solved_with().get(self._names.get(leaf) or "")) is None:
            return present_value(leaf)
        if not isinstance(kept.value, Fingerprint):
            return lift(kept.value)
        if not kept.value.fits((value := present_value(leaf)).value):
            raise ModelError(
                f"the parameter {leaf.name()} was too large to be pickled with this result, and now has another value",
                hint="set its .value to the one that was solved with",
            )
        return value


@dataclass(frozen=True, eq=False, repr=False)
class CvxpyRanges(Ranges):
    """`Ranges` that also know the CVXPY objects that they were asked for."""

    _names: Names = field(default_factory=Names, kw_only=True)

    @located
    def __getitem__(self, name: Any) -> tuple[Floats, Floats]:
        return super().__getitem__(self._names.key(expression_of(name)) if is_cvxpy(name) else name)
