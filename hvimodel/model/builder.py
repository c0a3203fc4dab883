"""`ModelBuilder`: declares names and levels. The language is a thin layer over it."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from importlib import import_module
from math import inf
from typing import Any, Protocol

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Shape, is_matrix_free
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import is_text, varies
from hvimodel.expr.caller import located
from hvimodel.expr.expression import Expression, formula_order, graph_of, is_mask, lift
from hvimodel.expr.foreign import teach_libraries_to_defer
from hvimodel.expr.graph import SMALL, Graph
from hvimodel.expr.labels import Axes, Axis, same_axis, shown, suggestion
from hvimodel.expr.matrices import is_sparse
from hvimodel.expr.nodes import Dual, Node
from hvimodel.expr.sets import make_set
from hvimodel.model import vocabulary  # noqa: F401  (registers every operation)
from hvimodel.model.contents import Contents, Named
from hvimodel.model.declaration import Declaration, Unknown
from hvimodel.model.domains import Domain, as_domains, box, make_unknown
from hvimodel.model.journal import Journal, expressions_in, paused_collector
from hvimodel.model.layout import checked_name, conformed, declared_layout
from hvimodel.model.levels import LevelBuilder

Layout = tuple[Shape, Axes]
_WORKED_OUT = ("_contents", "_declared", "_tidied", "_settled", "_earlier_names")  # and so not pickled


class Source(Protocol):
    """A model file, which can declare its contents again with other values for its parameters."""

    def declare(self, builder: "ModelBuilder", overrides: Mapping[str, Any]) -> None: ...


class ModelBuilder:
    """A model under construction: names, then a `lower` level, then any number of upper levels."""

    def __init__(self) -> None:
        self._journal = Journal()
        self._graph = Graph()
        self._updates: dict[str, Any] = {}
        self._traces_files = False
        self._forget()
        self._clear()

    def _forget(self) -> None:
        self._tidied: dict[Node, Node] = {}
        self._settled = (-1, 0)  # the numbers of steps and of nodes when the first update after those steps began
        self._earlier_names: dict[str, Named] = {}

    def _clear(self) -> None:
        self._contents = Contents()
        self._declared: tuple[int, Declaration] | None = None
        self._graph.lookups = {"name": self.__getitem__, "dual": self.dual}
        self._graph.definitions = self._contents.names

    @located
    def set(self, name: str, labels: Any) -> Axis:
        """Declares distinct labels or tuples, in order. The result serves as an axis, an index and a loop's range.

        Parameters
        ----------
        name : str
            Unique in the model.
        labels : iterable
            Text, numbers (which become text) or tuples; also a `zip` or a pandas `MultiIndex`.
        """
        axis = make_set(self._fixed(labels))
        self._journal.perform(self, "_add_set", checked_name(name), axis)
        return axis

    @located
    def param(self, name: str, value: Any, shape: Any = None) -> Expression:
        """Declares a constant that `update` can replace. Labelled data is aligned with the sets in `shape`.

        Parameters
        ----------
        name : str
            Unique in the model.
        value : array or expression
            A Series or DataFrame whose labels differ from those of `shape` is an error.
        shape : int, set, list of labels, or tuple of those, optional
            Its axes, which a scalar fills. By default, those of `value`.
        """
        layout = None if shape is None else declared_layout(self._fixed(shape))
        self._journal.perform(self, "_add_param", checked_name(name), self._own(value), layout)
        return self[name]

    @located
    def var(
        self, name: str, shape: Any = (), *, lower: Any = None, upper: Any = None, domain: Any = None, start: Any = None
    ) -> Expression:
        """Declares an unknown.

        Parameters
        ----------
        name : str
            Unique in the model.
        shape : int, set, list of labels, or tuple of those, optional
            Its axes. By default it is a scalar.
        lower, upper : float or array, optional
            Constant bounds.
        domain : domain or list of domains, optional
            From `simplex`, `box`, `ball` and `l1_ball`.
        start : float or array, optional
            Where the iteration begins.
        """
        if not self._journal.busy:  # a script may import it only later, when it could no longer be taught to defer
            import_module("scipy.sparse.linalg")
        domains = as_domains(domain)
        if lower is not None or upper is not None:
            domains.insert(0, box(-inf if lower is None else lower, inf if upper is None else upper))
        for each in domains:
            for argument in each.arguments:
                self._own(argument)
        first = None if start is None else self._own(start)
        self._journal.perform(
            self, "_add_var", checked_name(name), declared_layout(self._fixed(shape)), tuple(domains), first
        )
        return self[name]

    @located
    def let(self, name: str, value: Any, shape: Any = None) -> Expression:
        """Names an expression, which the result then reports.

        Parameters
        ----------
        name : str
            Unique in the model.
        value : expression
            What is named.
        shape : int, set, list of labels, or tuple of those, optional
            Labels its axes.
        """
        layout = None if shape is None else declared_layout(self._fixed(shape))
        self._journal.perform(self, "_add_let", checked_name(name), self._own(value), layout)
        return self[name]

    @property
    def lower(self) -> LevelBuilder:
        """The first level: the problem itself."""
        return LevelBuilder(self, 0)

    @property
    def upper(self) -> LevelBuilder:
        """The level that chooses among the solutions of `lower`."""
        return LevelBuilder(self, 1)

    def add_upper(self) -> LevelBuilder:
        """Appends a level that chooses among the solutions of all those so far."""
        level = LevelBuilder(self, max(len(self._contents.levels), 1))
        self._journal.perform(level, "_open")
        return level

    @located
    def dual(self, name: str) -> Expression:
        """The multipliers of a named constraint, for a later level or a `let`.

        Parameters
        ----------
        name : str
            The name of an earlier level's constraint, without its index.
        """
        families = self._contents.families
        if name not in families:
            hint = suggestion(str(name), families) or "dual takes the name of an earlier level's constraint"
            raise ModelError(f"there is no constraint named {shown(str(name), '')} so far", hint=hint)
        family = families[name]
        if family.dual is None:
            layout = family.layout(self._contents.sets())
            data = np.zeros(layout.shape) if 0 in layout.shape else Dual(layout.shape, (), name)
            family.dual = Expression(data, layout.labels, self._graph, ("dual", (name,), {}), -1)  # type: ignore[arg-type]
            self._contents.uses_duals = True
        return family.dual

    @located
    def __getitem__(self, name: str) -> Any:
        """A declared set, parameter, variable or expression."""
        named = self._contents.names.get(name) or self._contents.names.get(checked_name(name))
        if named is None:
            raise ModelError(f"the model has no name `{name}`", hint=suggestion(name, self._contents.names))
        if not isinstance(value := named.value, Expression):
            return value
        return Expression(value.data, value.axes, self._graph, ("name", (name,), {}), named.uses)

    def __contains__(self, name: str) -> bool:
        return name in self._contents.names

    __iter__ = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that `update` accepts."""
        return tuple(name for name, named in self._contents.names.items() if named.kind == "param" or named.from_file)

    @property
    def imports(self) -> list[Any]:
        """What the `import` statements of a model file brought in, other than model files."""
        return list(self._contents.imports)

    @located
    def update(self, /, **values: Any) -> None:
        """Gives parameters new values, and works out again what depends on them.

        Parameters
        ----------
        **values
            The new values, by name. If the model cannot take them, it keeps the old ones.
        """
        changes = {}
        for name, value in values.items():
            named = self._contents.names.get(name)
            if named is None or not (named.kind == "param" or named.from_file):
                hint = suggestion(name, self.parameters) or "its parameters are: " + (
                    ", ".join(self.parameters) or "none"
                )
                raise ModelError(f"the model has no parameter `{name}` to replace", hint=hint)
            changes[name] = snapshot(value) if named.from_file else snapshot(lift(value))
        before, self._updates = self._updates, self._updates | changes
        try:
            if changes and not any(self._was_changed_in_place(*change) for change in changes.items()):
                self._revise(changes)
            else:
                self._rebuild()
        except BaseException:
            self._updates = before
            self._rebuild()
            raise

    @located
    def declaration(self) -> Declaration:
        """The model as plain data, with the parameters' present values."""
        if self._declared is None or self._declared[0] != self._journal.edits:
            with paused_collector():
                declaration, self._tidied = self._contents.declaration(self._graph, self._tidied)
            self._declared = (self._journal.edits, declaration)
        return self._declared[1]

    @located
    def node_of(self, expression: Any) -> Node:
        """The node of one of this model's expressions."""
        return self._own(expression).node

    def _own(self, value: Any) -> Expression:
        expression = lift(value)
        if expression.graph is not None and expression.graph is not self._graph:
            raise ModelError("this expression belongs to another model")
        return expression

    def _fixed(self, structure: Any) -> Any:
        """An update would not reach a size or set made in Python, whose loops have already run."""
        parts = structure if type(structure) in (list, tuple) else [structure]
        if not self._journal.busy and graph_of(parts) is not None:
            raise ModelError("a size or a set cannot depend on a variable or a param", hint="pass the param's .value")
        return structure

    def _rebuild(self) -> None:
        self._graph.restart()
        self._journal.forget()
        self._forget()
        self._clear()
        self._journal.replay()

    def _revise(self, names: Iterable[str]) -> None:
        """Each revision redoes all that any since the last rebuild has redone, so their nodes can all be forgotten."""
        journal, graph = self._journal, self._graph
        if self._settled[0] != len(journal.steps):
            self._settled = (len(journal.steps), graph.count())
        if not journal.changed.issuperset(names):
            journal.changed.update(names)
            self._tidied = {}
        graph.revise(names, self._settled[1])
        self._earlier_names = self._contents.names
        self._clear()
        journal.replay(graph.changed)
        self._earlier_names = {}

    def _was_changed_in_place(self, name: str, value: Any) -> bool:
        """The graph knows a large array by its address, and would take it for checked."""
        new, old = map(_entries_of, (value, self._contents.names[name].value))
        return new is not None and old is not None and new.size > SMALL and np.may_share_memory(new, old)

    def _read(self, source: Source, overrides: Mapping[str, Any]) -> None:
        """A file can be read again, so its expressions need not remember their formulas."""
        self._graph.keeps_formulas = self._traces_files
        self._journal.readings.setdefault(self._journal.step, None)
        try:
            with paused_collector():
                source.declare(self, overrides)
        finally:
            self._graph.keeps_formulas = True

    def _trace_files(self) -> None:
        """Makes every expression remember its formula, as writing the model needs."""
        if not self._traces_files:
            self._traces_files = True
            if any(step.method == "_read" for step in self._journal.steps):
                self._rebuild()

    def _declare(self, name: str, named: Named) -> None:
        journal, earlier = self._journal, self._earlier_names.get(name)
        journal.commit(self._enter, name, named)
        journal.outcome.names += (name,)
        if named.kind != "var" or earlier is None or not _is_same_variable(earlier.value, named.value):
            journal.renewed.add(name)
        if earlier is None:
            teach_libraries_to_defer()

    def _enter(self, name: str, named: Named) -> None:
        if (earlier := self._contents.names.get(name)) is not None:
            place = f", at {earlier.where}" if earlier.where else ""
            raise ModelError(f"`{name}` is already declared{place}", hint="a name is declared once")
        self._contents.names[name] = named

    def _enter_unknown(self, unknown: Unknown) -> None:
        self._contents.unknowns.append(unknown)
        self._contents.size += unknown.node.size

    def _enter_import(self, imported: Any) -> None:
        self._contents.imports.append(imported)

    def _enter_warnings(self, warnings: Iterable[str]) -> None:
        self._contents.warnings += warnings

    def _uses(self, mask: int) -> int:
        """What a model file declares may depend on any of its parameters."""
        return -1 if self._journal.step in self._journal.readings else mask

    def _add_set(self, name: str, axis: Axis) -> None:
        self._declare(name, Named("set", axis, self._journal.where, uses=0))

    def _add_param(self, name: str, first: Expression, layout: Layout | None) -> None:
        value = written = lift(first)
        if name in self._updates:
            value = written = self._updates[name]
            layout = layout or (first.shape, first.axes)
            if is_mask(first) and not is_mask(value):  # as an index, zeros and ones would be positions
                value = written = value != 0
        value = parameter_value(name, value, layout)
        uses = self._uses(self._graph.bit(name) | first.uses)
        self._declare(name, Named("param", value, self._journal.where, written if written.graph else None, uses=uses))

    def _add_var(self, name: str, layout: Layout, domains: tuple[Domain, ...], start: Expression | None) -> None:
        shape, axes = layout
        if 0 in shape:
            raise ModelError(
                f"{name} would have no entries", hint="each axis needs a size of at least 1, or a set with a label"
            )
        limits.check_array(shape, f"the variable {name}", limits.EXPRESSION_ENTRIES)
        node = self._graph.variable(name, shape, self._contents.size)
        limits.check_array((node.offset + node.size,), "the vector of all variables", limits.EXPRESSION_ENTRIES)
        unknown = make_unknown(node, axes, domains, start, self._journal.where)
        uses = -1 if self._journal.readings else 0  # a file's sizes, which place it, may change
        value = Expression(node, axes, self._graph)
        self._declare(name, Named("var", value, self._journal.where, None, domains, start, uses=uses))
        self._journal.commit(self._enter_unknown, unknown)

    def _add_let(self, name: str, formula: Expression, layout: Layout | None) -> None:
        value = lift(formula) if layout is None else conformed(lift(formula), name, *layout)
        self._declare(name, Named("let", value, self._journal.where, formula, uses=self._uses(formula.uses)))

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        """The formulas come first, operands before their users, which keeps the pickler from recursing deeply."""
        state = {name: value for name, value in vars(self).items() if name not in _WORKED_OUT}
        roots = [e for step in self._journal.steps for e in expressions_in(step.arguments)]
        return list(formula_order(roots, lambda e: False)), state

    def __setstate__(self, state: tuple[list[Expression], dict[str, Any]]) -> None:
        vars(self).update(state[1])
        self._rebuild()

    def __copy__(self) -> "ModelBuilder":
        return deepcopy(self)


def _entries_of(value: Any) -> np.ndarray | None:
    data = value.data if isinstance(value, Expression) else value
    entries = data.data if is_sparse(data) else data
    return entries if isinstance(entries, np.ndarray) else None


def _is_same_variable(a: Any, b: Any) -> bool:
    return a.data is b.data and all(map(same_axis, a.axes, b.axes))


def parameter_value(name: str, value: Expression, layout: Layout | None) -> Expression:
    if varies(value):
        raise ModelError(f"a param is a constant, but {name} depends on a variable", hint=f"write let {name} = ...")
    entries = value.data.data if is_sparse(value.data) else value.data
    if not is_text(value) and not is_matrix_free(entries) and entries.size and np.isnan(entries.min()):
        raise ModelError(f"{name} holds NaN (not a number)", hint="fill or drop the missing values")
    return value if layout is None else conformed(value, name, *layout)


def snapshot(value: Any) -> Any:
    """A value for a file's parameter, safe from the caller's later changes unless it is large."""
    if isinstance(value, Expression):
        return value if value.graph is None else Expression(value.value, value.axes)
    if is_matrix_free(value):
        return value
    if isinstance(value, Iterator):
        return list(value)
    if isinstance(value, list | dict) or (hasattr(value, "copy") and getattr(value, "size", inf) <= SMALL):
        return deepcopy(value)
    return value
