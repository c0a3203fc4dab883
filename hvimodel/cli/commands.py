"""The commands. Each is a thin shell over the Python API, and returns its exit status."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import click

import hvimodel
from hvimodel.cli.arguments import FILE, as_json, parse_grid, parse_values, takes_model, takes_options
from hvimodel.cli.terminal import BAD_INPUT, StatusLine, emit, note
from hvimodel.errors import DataError, HviError, OptionError
from hvimodel.options import Options
from hvimodel.solvers.monitor import Progress

if TYPE_CHECKING:
    from hvimodel.api.model import Model
    from hvimodel.sensitivity.derivatives import Side

Reader = Callable[..., "Model"]


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(hvimodel.__version__, message="hvimodel %(version)s")
def hvi() -> None:
    """Solve a problem, and select among its solutions.

    MODEL is a .hvi file, or a Gambit (.nfg, .efg), MPS or TNTP file. Try `hvi examples`.
    """


@hvi.command()
@takes_model
@as_json
@click.option("-o", "--output", "outputs", type=FILE, multiple=True, help="Write a .json, .csv, .xlsx or .npz file.")
@click.option("--plot", type=FILE, help="Draw convergence and the solution in a .png, .svg or .pdf file.")
@click.option("--start", type=FILE, metavar="RESULT.json", help="Start from an earlier result.")
@takes_options
def solve(
    read: Reader, as_json: bool, outputs: tuple[Path, ...], plot: Path | None, start: Path | None, options: Options
) -> int:
    """Solve a model and print the selected solution."""
    from hvimodel.data.text import files_read
    from hvimodel.result.files import PICTURE_SUFFIXES, RESULT_SUFFIXES, check_not_inputs, check_target

    for output in outputs:
        check_target(output, RESULT_SUFFIXES)
    if plot:
        check_target(plot, PICTURE_SUFFIXES)
    with StatusLine() as line:
        line.show("reading the model")
        with files_read() as inputs:
            model = read()
        check_not_inputs([*outputs, plot], inputs)
        result = model.solve(start=start, callback=lambda step: line.show(_progress(step)), **options)
    saves = [partial(result.save, output) for output in outputs]
    plots = [partial(result.plot, plot)] if plot else []
    if not _deliver(*saves, lambda: emit(result.to_json() if as_json else str(result)), *plots):
        return BAD_INPUT
    return int(result.status != "optimal")


@hvi.command()
@takes_model
@as_json
def check(read: Reader, as_json: bool) -> int:
    """Parse, compile and diagnose without solving."""
    from hvimodel.result.display import level_title

    model = read()
    found = model.check()
    if as_json:
        place = dict.fromkeys(("file", "line", "column"))
        warnings = [{"severity": "warning", **place, "message": text, "hint": None} for text in found.warnings]
        levels = [{"monotone": monotone} for monotone in found.monotone]
        _emit_json({"format": 1, "ok": True, "diagnostics": warnings, "levels": levels})
    else:
        verdicts = (f"{level_title(at, len(found.monotone))} {each}" for at, each in enumerate(found.monotone))
        lines = [f"ok: {model}", f"monotone: {', '.join(verdicts)}", *(f"warning: {text}" for text in found.warnings)]
        emit("\n".join(lines))
    return 0


@hvi.command()
@takes_model
@takes_options
def explain(read: Reader, options: Options) -> int:
    """Show what a model compiles to, and what a solve will do."""
    emit(read().explain(**options))
    return 0


@hvi.command()
@takes_model
@click.argument("result", metavar="[RESULT.json]", type=FILE, required=False)
@as_json
@takes_options
def verify(read: Reader, result: Path | None, as_json: bool, options: Options) -> int:
    """Cross-check a result, or a fresh solve, with CVXPY."""
    model = read()
    with StatusLine() as line:
        judged = result or model.solve(callback=lambda step: line.show(_progress(step)), **options)
        line.show("checking with CVXPY")
        verdict = model.verify(judged)
    if as_json:
        _emit_json({"format": 1} | verdict.to_dict())
    else:
        emit(str(verdict))
    return int(not verdict.ok)


@hvi.command()
@takes_model
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--level", default=0, help="Whose solutions: 0 is the lower level, -1 the last.  [default: 0]")
@as_json
@takes_options
def ranges(read: Reader, names: tuple[str, ...], level: int, as_json: bool, options: Options) -> int:
    """Show how far each entry can move among a level's solutions."""
    with StatusLine() as line:
        found = read().ranges(*names, level=level, callback=lambda step: line.show(_progress(step)), **options)
    if as_json:
        _emit_json(found.to_dict())
    else:
        emit(str(found))
    return int(found.status != "optimal")


@hvi.command()
@takes_model
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@click.option("--wrt", required=True, metavar="PARAM", help="The parameter that moves.")
@click.option("--side", type=click.Choice(["left", "right"]), help="As it falls, or rises.  [default: both must agree]")
@as_json
def derivative(read: Reader, names: tuple[str, ...], wrt: str, side: "Side", as_json: bool) -> int:
    """Show how the selected solution moves with a parameter."""
    from hvimodel.api.derivative import derivatives

    with StatusLine() as line:
        line.show("solving and differentiating")
        found = derivatives(read(), names, wrt, None, side)
    if as_json:
        _emit_json(found.to_dict())
    else:
        emit(str(found))
    return int(found.status != "optimal")


@hvi.command()
@takes_model
@click.option("--over", "axes", multiple=True, metavar="NAME=EXPR|NAME=@FILE", help="A parameter and its values.")
@click.option("--seeds", metavar="EXPR", help='A list of seeds, such as "range(5)".')
@click.option("--report", multiple=True, metavar="NAME", help="Tabulate this.  [default: all of up to 100 entries]")
@click.option("--cold", is_flag=True, help="Do not start a point from its neighbour's solution.")
@click.option("--workers", type=int, help="How many points to solve at once.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, and not in local processes.")
@click.option("-o", "--output", type=FILE, help="Write a .csv, .xlsx or .json file. A rerun resumes from FILE.journal.")
@click.option("--plot", type=FILE, help="Draw what is reported against the parameter in a .png, .svg or .pdf file.")
@as_json
@takes_options
def sweep(
    read: Reader,
    axes: tuple[str, ...],
    seeds: str | None,
    report: tuple[str, ...],
    cold: bool,
    workers: int | None,
    scheduler: str | None,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    options: Options,
) -> int:
    """Solve over a grid of parameter values and seeds."""
    from hvimodel.data.text import files_read
    from hvimodel.result.files import PICTURE_SUFFIXES, check_not_inputs, check_target
    from hvimodel.sweep.table import SWEEP_SUFFIXES

    if not axes and seeds is None:
        raise OptionError("there is nothing to sweep over", hint='add --over "NAME=[1, 2, 3]" or --seeds "range(5)"')
    if output:
        check_target(output, SWEEP_SUFFIXES)
    if plot:
        check_target(plot, PICTURE_SUFFIXES)
    with files_read() as inputs:
        over = parse_grid(axes)
        model = read(over)
        for name, values in over.items():  # another point of the grid may name another file
            for value in values:
                if output and output.exists() and isinstance(value, str) and Path(value).name == output.name:
                    with suppress(HviError):
                        read(over | {name: [value]})
    journal = None if output is None else Path(f"{output}.journal")
    check_not_inputs([output, journal, plot], inputs)
    finished = count(1)
    with StatusLine() as line:
        table = model.sweep(
            over,
            seeds=None if seeds is None else parse_values("--seeds", seeds),
            report=report or None,
            warm=not cold,
            workers=workers,
            scheduler=scheduler,
            journal=journal,
            callback=lambda row: line.show(f"{next(finished):,} points done, the last {row['solve.status']}"),
            **options,
        )
    # With no row, as on a cluster that has no workers, earlier files are worth more than empty ones.
    saves = [partial(table.save, output)] if output and table.rows else []
    plots = [partial(table.plot, plot)] if plot and table.rows else []
    if not _deliver(*saves, lambda: emit(table.to_json() if as_json else str(table)), *plots):
        return BAD_INPUT
    return int(table.missing > 0 or any(row["solve.status"] != "optimal" for row in table.rows))


@hvi.command()
@click.argument("folder", type=FILE, default="hvi-examples")
def examples(folder: Path) -> int:
    """Copy the examples into FOLDER (hvi-examples by default)."""
    from hvimodel.cli.examples import copy_examples

    emit(copy_examples(folder))
    return 0


def _deliver(*deliveries: Callable[[], object]) -> bool:
    """Whether all succeeded. A destination that fails must not cost the others their copy."""
    succeeded = True
    for deliver in deliveries:
        try:
            deliver()
        except DataError as error:
            note(f"hvi: {error}")
            succeeded = False
    return succeeded


def _progress(step: Progress) -> str:
    work = f"{step.epochs:,.1f} epochs  residual {step.residual:.1e}  {step.seconds:.1f} s"
    return f"level {step.level}  {step.method}  {work}"


def _emit_json(document: dict[str, object]) -> None:
    from hvimodel.result.document import dumps, strict

    emit(dumps(strict(document)))
