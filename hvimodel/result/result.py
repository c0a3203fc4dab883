"""The public result."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from hvimodel.arrays import Floats
from hvimodel.expr.expression import Expression
from hvimodel.expr.foreign import refuse_cvxpy
from hvimodel.extras import require
from hvimodel.model.as_solved import Solution, portable, value_at
from hvimodel.model.declaration import Declaration, Parameter
from hvimodel.result import display
from hvimodel.result.document import dumps, read_document, to_document
from hvimodel.result.files import write_result
from hvimodel.result.record import Quantity, Record, UnknownName, as_frame, quantities, resolve, tidy
from hvimodel.selection.warm import Traces
from hvimodel.solvers.monitor import Progress

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The selected solution, with the evidence for it. Look at `status` before you use the numbers.

    Attributes
    ----------
    status, message, warnings
        "optimal", "inaccurate", "local", "infeasible" or "unbounded"; why; and what else to know.
    variables, expressions, duals, labels : dict
        Arrays by name, and the labels of their axes.
    levels, players, solver, behaviour
        The JSON document's records, with their keys as attributes.
    history : tuple of Progress
        The steps of the solve. Files do not store them.
    """

    history: tuple[Progress, ...] = ()
    _declaration: Declaration | None = field(default=None, kw_only=True)  # lets `plot` work out ranges
    _parameters: dict[str, Parameter] | None = field(default=None, kw_only=True)  # in its place, after pickling
    _traces: Traces = field(default=(), kw_only=True)  # for a solve that starts from it

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a result that was saved as JSON.

        Parameters
        ----------
        path : path
            A .json file.
        """
        return cls(**vars(read_document(Path(path))))

    def __getitem__(self, key: object) -> Floats:
        """The value of a name, such as `"x"` or `"dual(cap)"`, or of any expression, with the parameters as solved."""
        if isinstance(key, str):
            return self._named(key).values
        if not isinstance(key, Expression):
            refuse_cvxpy(key)
            raise UnknownName(f"a result is indexed by a name or an expression, not by {key!r}")
        if key.name in self.expressions:
            return self.expressions[key.name]
        return value_at(key, Solution(self.variables, self.expressions, self.duals, self.labels, self._solved_with()))

    def __contains__(self, name: object) -> bool:
        return any(name in (quantity.key, quantity.name) for quantity in quantities(self))

    __iter__ = None  # or Python would try result[0], result[1] and so on

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, as dictionaries and lists."""
        return to_document(self)

    def to_json(self) -> str:
        """Strict JSON, with `null` for a number that is not finite."""
        return dumps(to_document(self))

    def to_frame(self, name: str | None = None) -> "pandas.DataFrame":
        """Everything as one tidy table, or one named array with its labels as the index and columns.

        Parameters
        ----------
        name : str, optional
            A variable, an expression or `"dual(NAME)"`.
        """
        pandas = require("pandas", "to_frame")
        if name is None:
            header, rows = tidy(self)
            return pandas.DataFrame(rows, columns=header, dtype=object).astype({"value": float})
        return as_frame(self._named(name))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a .json, .csv, .xlsx or .npz file, whole or not at all. Only JSON can be loaded again.

        Parameters
        ----------
        path : path
            Its ending chooses the format.
        """
        write_result(self, Path(path))

    def plot(self, path: str | PathLike[str] | None = None, *, ranges: bool = True) -> "Figure":
        """Draw each level's convergence, and the solution against its ranges among the lower level's solutions.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file to write.
        ranges : bool, optional
            False skips the ranges, which take further solves.
        """
        require("matplotlib", "plotting")
        from hvimodel.result.plots import draw

        return draw(self, self.history, self._declaration if ranges else None, None if path is None else Path(path))

    def __str__(self) -> str:
        return display.as_text(display.summary(self))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return display.as_html(display.summary(self))

    def __getstate__(self) -> dict[str, Any]:
        """Without the declaration, or the model's data would travel with every result."""
        return vars(self) | {"_declaration": None, "_traces": (), "_parameters": portable(self._solved_with())}

    def _named(self, name: str) -> Quantity:
        known = {quantity.key: quantity for quantity in quantities(self)}
        return known[resolve(name, known)]

    def _traces_for(self, declaration: Declaration) -> Traces:
        """They go by position, so they serve only a model whose variables are laid out alike."""
        own, other = (
            [(each.node.name, each.node.shape, each.labels) for each in model.unknowns] if model else None
            for model in (self._declaration, declaration)
        )
        return self._traces if own == other else ()

    def _solved_with(self) -> dict[str, Parameter]:
        return (self._parameters or {}) if self._declaration is None else self._declaration.parameters
