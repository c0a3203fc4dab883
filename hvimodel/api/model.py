"""The public model."""

import logging
import warnings
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, Unpack

import numpy as np

from hvimodel import lang, selection
from hvimodel.api.files import import_text, is_foreign, selection_text
from hvimodel.api.interrupt import interruptible
from hvimodel.api.start import given_start
from hvimodel.arrays import Floats
from hvimodel.errors import OptionError, printable
from hvimodel.expr.expression import Expression
from hvimodel.model.builder import ModelBuilder
from hvimodel.model.declaration import Declaration
from hvimodel.options import Options, make_settings
from hvimodel.problem.memory import Memory
from hvimodel.result import display
from hvimodel.result.assemble import assemble, claimed, starting_point
from hvimodel.result.outline import outline
from hvimodel.result.ranges import Ranges, measure
from hvimodel.result.record import has_point
from hvimodel.result.result import Result
from hvimodel.selection.answer import Monotone
from hvimodel.selection.warm import Traces
from hvimodel.solvers.monitor import Monitor, Progress
from hvimodel.sweep.point import Neighbour
from hvimodel.sweep.table import Sweep

if TYPE_CHECKING:
    from hvimodel.verify import Verdict

File: TypeAlias = str | PathLike[str]
Callback: TypeAlias = Callable[[Progress], object]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Diagnosis:
    """What `Model.check` found in a model that it did not refuse.

    Attributes
    ----------
    monotone : tuple of str
        For each level, "proved", "sampled" or "violated".
    warnings : tuple of str
        What a solve would warn of before it starts.
    """

    monotone: tuple[Monotone, ...]
    warnings: tuple[str, ...]


class Model(ModelBuilder):
    """A problem (`lower`), and what selects among its solutions (`upper`)."""

    _auxiliary: Container[str] = ()  # what the user did not write, by its key in a result
    _last: tuple[Declaration | None, Traces] = (None, ())  # of the last certified solve

    def import_files(self, *paths: File) -> None:
        """Do what `import "FILE"` does in a model file. The names it declares are `model["x"]` and so on.

        Parameters
        ----------
        *paths : path
            A .hvi, Gambit or MPS file, or a TNTP network and its trips.
        """
        if not paths:
            raise OptionError("import_files needs a file")
        lang.read_text(import_text([Path(path) for path in paths]), self, {}, file=str(paths[0]))

    def select(self, rule: str) -> Self:
        """Add an upper level, and return the model.

        Parameters
        ----------
        rule : str
            "min-norm", "max-entropy", "minimize EXPR" or "maximize EXPR".
        """
        if not isinstance(rule, str):
            raise OptionError("select takes a rule as text", hint="for an expression, write model.upper.minimize(...)")
        lang.read_text(selection_text(rule, self, self._auxiliary), self, {}, file="<select>")
        return self

    def solve(
        self,
        *,
        start: Result | File | Mapping[str, Any] | None = None,
        callback: Callback | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Solve every level in turn. A solve that is stopped, also by Ctrl-C, returns its best point.

        Parameters
        ----------
        start : Result, path or dict, optional
            An earlier result, its file, or values by variable name.
        callback : callable, optional
            Sees each step's `Progress`, and stops the solve by returning True.
        **options
            The command line's options of a solve, with underscores, and `polish=False` for `--no-polish`.
        """
        monitor = _monitor(options, callback)
        declaration = self.declaration()
        point = None if start is None else self._start(start)
        traces = self._traces(start)
        _log.info("solving %d levels in %d unknowns", len(declaration.levels), declaration.size)
        memory = vars(self).pop("_memory", None)  # so that no other thread has it
        memory = memory if memory and self._last[0] is not declaration else Memory()
        with interruptible(monitor), memory.in_use():
            answer = selection.solve(declaration, monitor, point, traces)
            record = assemble(declaration, answer, monitor)
        self._last, self._memory = (declaration, answer.traces), memory
        _log.info("%s: %s", record.status, record.message)
        for imported in self.imports:
            if imported.describe and has_point(record.status):
                for player, place, action, probability in imported.describe(record.variables):
                    actions = record.behaviour.setdefault(player, {}).setdefault(place, {})
                    actions[action] = np.nan if probability is None else probability
        return Result(**vars(record), history=tuple(monitor.history), _declaration=declaration, _traces=answer.traces)

    def check(self) -> Diagnosis:
        """Compile without solving. Raises ModelError where `solve` would refuse."""
        monotone, found = selection.check(self.declaration())
        return Diagnosis(tuple(monotone), (*self.declaration().warnings, *found))

    def explain(self, **options: Unpack[Options]) -> str:
        """What the model compiles to, and what a solve with these options will do.

        Parameters
        ----------
        **options
            The command line's options of a solve, with underscores, and `polish=False` for `--no-polish`.
        """
        return selection.explain(self.declaration(), make_settings(options))

    def verify(self, result: Result | File | None = None) -> "Verdict":
        """Judge a result with CVXPY, independently of the compiler. With no result, solve first.

        Parameters
        ----------
        result : Result or path, optional
            The result to judge, or its JSON file.
        """
        from hvimodel.verify import verify
        from hvimodel.verify.verdict import Check, Verdict

        result = self.solve() if result is None else _loaded(result)
        if not has_point(result.status):
            reason = f"a result that is {result.status} has no point to judge. {result.message}"
            return Verdict((Check(0, "feasibility", "unchecked", reason),))
        return verify(self.declaration(), *claimed(self.declaration(), result), method=result.solver.method)

    def ranges(
        self, *names: Any, level: int = 0, callback: Callback | None = None, **options: Unpack[Options]
    ) -> Ranges:
        """How far variables, named expressions and multipliers (`"dual(cap)"`) move among a level's solutions.

        Parameters
        ----------
        *names : str or expression
            What to range over.
        level : int, optional
            Whose solutions: 0 is the lower level, and -1 the last.
        callback : callable, optional
            Sees each step's `Progress`, and stops the solve by returning True.
        **options
            The command line's options of a solve, with underscores, and `polish=False` for `--no-polish`.
        """
        keys = [key for each in names for key in _names(each)]
        if options.get("schedule") == "paper":
            raise OptionError("ranges need each level's exact solutions, which the paper's schedule does not give")
        with interruptible(_monitor(options, callback)) as monitor:
            return measure(self.declaration(), keys, level, monitor)

    def derivative(
        self, of: Any, wrt: Any, at: Result | File | None = None, side: Literal["left", "right"] | None = None
    ) -> Floats:
        """How the selected solution moves with a parameter.

        Parameters
        ----------
        of : str or Expression
            A variable, an expression or a multiplier (`"dual(cap)"`).
        wrt : str or Expression
            A parameter.
        at : Result or path, optional
            The solution, with the parameters that it was solved with. By default the model is solved first.
        side : {"left", "right"}, optional
            Gives the derivative as each entry of the parameter falls, or rises. By default the two must agree.

        Returns
        -------
        numpy.ndarray
            Shaped like `of` followed by `wrt`. An entry that does not exist is NaN, and a warning says why.
        """
        from hvimodel.api.derivative import derivatives

        found = derivatives(self, [of], wrt, None if at is None else _loaded(at), side)
        for text in found.warnings:
            warnings.warn(printable(text), stacklevel=2)
        return found.arrays()[0]

    def sweep(
        self,
        over: Mapping[str, Iterable[Any]] | None = None,
        *,
        seeds: Iterable[int] | None = None,
        report: Iterable[Any] | None = None,
        warm: bool = True,
        workers: int | None = None,
        scheduler: str | None = None,
        journal: File | None = None,
        callback: Callable[[dict[str, Any]], object] | None = None,
        **options: Unpack[Options],
    ) -> Sweep:
        """Solve at every combination of parameter values and seeds, one row for each.

        Parameters
        ----------
        over : dict, optional
            A list of values for each parameter. A matrix or DataFrame gives its rows.
        seeds : iterable of int, optional
            Each runs the whole grid.
        report : iterable, optional
            What to tabulate. By default, all that has up to 100 entries.
        warm : bool, optional
            Whether a point starts from its neighbour's solution.
        workers : int, optional
            How many points run at once. By default, one for each core.
        scheduler : str, optional
            The address of a Dask cluster, to use in place of local processes.
        journal : path, optional
            Each finished row is appended to it, and a later sweep solves only what is missing.
        callback : callable, optional
            Sees each finished row.
        **options
            The command line's options of a solve, with underscores, and `polish=False` for `--no-polish`.
        """
        from hvimodel.sweep.plan import make_plan
        from hvimodel.sweep.run import run

        plan = make_plan(self, over or {}, seeds, None if report is None else _names(report), warm, options)
        return run(plan, workers, scheduler, None if journal is None else Path(journal), callback)

    def to_hvi(self) -> str:
        """The model as text that reads back the same."""
        return lang.write_model(self)

    def __repr__(self) -> str:
        return display.as_text(outline(self))

    def _repr_html_(self) -> str:
        return display.as_html(outline(self))

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        formulas, state = super().__getstate__()
        return formulas, {name: value for name, value in state.items() if name not in ("_last", "_memory")}

    def _traces(self, start: object) -> Traces:
        """A model that has not changed starts afresh, so that solving it again repeats every digit."""
        if isinstance(start, Result):
            return start._traces_for(self.declaration())
        if isinstance(start, Neighbour):
            return start.traces
        return self._last[1] if start is None and self._last[0] is not self.declaration() else ()

    def _start(self, start: Result | File | Mapping[str, Any]) -> Floats:
        if isinstance(start, Mapping):
            return starting_point(self.declaration(), *given_start(self.declaration(), start))
        result = _loaded(start)
        names = {unknown.node.name for unknown in self.declaration().unknowns}
        shared = {name: values for name, values in result.variables.items() if name in names}
        return starting_point(self.declaration(), shared or result.variables, result.labels)


def load(path: File, /, **params: Any) -> Model:
    """Read a .hvi model, with `params` in place of its parameters; or a Gambit, MPS or TNTP file as a lower level.

    Parameters
    ----------
    path : path
        The file.
    **params
        Values by name. A `pathlib.Path` stands for that file's data.
    """
    model, path = Model(), Path(path)
    if not is_foreign(path):
        lang.read_model(path, model, params)
    elif params:
        raise OptionError(f"{path} has no parameters, so {next(iter(params))} cannot be set")
    else:
        model.import_files(path)
    return model


def _monitor(options: Options, callback: Callback | None) -> Monitor:
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of one argument, not {callback!r}")

    def report(step: Progress) -> None:
        _log.debug("level %d, %s: %.1f epochs, residual %.1e", step.level, step.method, step.epochs, step.residual)
        answer = callback(step) if callback else None
        if isinstance(answer, bool | np.bool_) and answer:  # not merely truthy: `write` returns a count
            monitor.interrupted = True

    monitor = Monitor(make_settings(options), report)
    return monitor


def _names(given: Any) -> list[str]:
    """The names of one thing or of several, each given by its name or as itself."""
    listed = [given] if isinstance(given, str | Expression) or not isinstance(given, Iterable) else given
    names = [each if isinstance(each, str) else getattr(each, "name", "") or "" for each in listed]
    if not all(names):
        raise OptionError("only what has a name can be reported", hint='name it first: model.let("total", ...)')
    return names


def _loaded(result: Result | File) -> Result:
    if isinstance(result, str | PathLike):
        return Result.load(result)
    if not isinstance(result, Result):
        raise OptionError(f"expected a Result or the path of one, not {type(result).__name__}")
    return result
