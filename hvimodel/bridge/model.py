"""A model that takes CVXPY's objects wherever it takes a name."""

from collections.abc import Iterable, Mapping
from typing import Any

from hvimodel.api.model import Model
from hvimodel.arrays import Shape
from hvimodel.bridge.leaves import check_promises, declare_variable, present_value, promises
from hvimodel.bridge.names import Names, free_name, is_cvxpy
from hvimodel.bridge.results import CvxpyRanges, CvxpyResult, expression_of
from hvimodel.bridge.translation import Translation
from hvimodel.expr.caller import located
from hvimodel.expr.expression import Expression, lift
from hvimodel.result.record import dual_key
from hvimodel.sweep.table import Sweep


class CvxpyModel(Model):
    """What `from_cvxpy` returns."""

    def __init__(self) -> None:
        super().__init__()
        self._names = Names()
        self._promises: dict[str, tuple[str, ...]] = {}  # by parameter
        self._auxiliary: set[str] = set()  # the variables and constraints that only serve to write a cone or an atom

    @located
    def __getitem__(self, name: Any) -> Any:
        """What a name declares; or a CVXPY expression as one of ours, and a CVXPY constraint as its multipliers."""
        if isinstance(name, str) or not is_cvxpy(name):
            return super().__getitem__(name)
        if is_cvxpy(name, "Constraint"):
            return self.dual(name)
        return Translation(self._leaf)(expression_of(name))

    @located
    def dual(self, name: Any) -> Expression:
        """The multipliers of a constraint, given by its name or as CVXPY's object."""
        return super().dual(self._names.of(name) if is_cvxpy(name) else name)

    @located
    def update(self, changes: Mapping[Any, Any] | None = None, /, **values: Any) -> None:
        """Gives parameters new values. CVXPY's own objects keep theirs.

        Parameters
        ----------
        changes : mapping, optional
            The new values, by `cvxpy.Parameter`.
        **values
            The new values, by name.
        """
        values = self._by_name(changes or {}) | values
        for name, value in values.items():
            if attributes := self._promises.get(name):
                check_promises(name, lift(value), self[name].shape, attributes)
        super().update(**values)

    def solve(self, *, start: Any = None, **options: Any) -> CvxpyResult:
        """As `Model.solve`. A `start` may give its values by `cvxpy.Variable`."""
        return CvxpyResult(**vars(super().solve(start=self._by_name(start), **options)), _names=self._names)

    def ranges(self, *names: Any, level: int = 0, **options: Any) -> CvxpyRanges:
        """As `Model.ranges`, also of CVXPY's variables, expressions and constraints."""
        keys = self._reported(names)
        if not keys and self._auxiliary and isinstance(level, int):
            declaration = self.declaration()
            keys = [*(unknown.node.name for unknown in declaration.unknowns), *declaration.expressions]
            keys += [dual_key(name) for each in declaration.levels[: level + 1 or None] for name in each.multipliers]
            keys = [key for key in keys if key not in self._auxiliary]
        return CvxpyRanges(**vars(super().ranges(*keys, level=level, **options)), _names=self._names)

    def derivative(self, of: Any, wrt: Any, at: Any = None, side: Any = None) -> Any:
        """As `Model.derivative`, also of CVXPY's variables, expressions and constraints, and in its parameters."""
        of, wrt = self[of] if is_cvxpy(of) else of, self._names.of(wrt) if is_cvxpy(wrt) else wrt
        return super().derivative(of, wrt, at, side)

    def sweep(self, over: Any = None, *, report: Any = None, **options: Any) -> Sweep:
        """As `Model.sweep`. `over` and `report` may hold CVXPY's objects."""
        return super().sweep(
            self._by_name(over), report=None if report is None else self._reported([report]), **options
        )

    def _by_name(self, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        return {self._names.of(key) if is_cvxpy(key) else key: value for key, value in values.items()}

    def _reported(self, given: Iterable[Any]) -> list[Any]:
        """Only what has a name can be reported, so a CVXPY expression becomes a `let`."""
        keys = []
        for item in given:
            if is_cvxpy(item):
                if is_cvxpy(item := expression_of(item), "Atom") and self._names.get(item) is None:
                    value = self[item]
                    self.let(name := self._free(getattr(item, "label", None) or f"expression{item.id}"), value)
                    self._names.add(item, name)
                keys.append(self._names.key(item))
            elif isinstance(item, Iterable) and not isinstance(item, str | Expression):
                keys += self._reported(item)
            else:
                keys.append(item)
        return keys

    def _add_warnings(self, warnings: tuple[str, ...]) -> None:
        self._journal.commit(self._enter_warnings, warnings)

    def _free(self, wanted: str) -> str:
        return free_name(wanted, self._contents.names, len(self._contents.names))

    def _auxiliary_variable(self, wanted: str, shape: Shape) -> Expression:
        self._auxiliary.add(name := self._free(wanted))
        return self.var(name, shape)

    def _leaf(self, leaf: Any) -> Expression:
        """A variable or parameter, which is declared when it is first met."""
        if (name := self._names.get(leaf)) is not None:
            return self[name]
        name = self._free(leaf.name())
        if is_cvxpy(leaf, "Variable"):
            value = declare_variable(self, leaf, name, Translation(self._leaf))
        else:
            value = self.param(name, present_value(leaf))
            self._promises[name] = promises(leaf)
        self._names.add(leaf, name)
        return value
