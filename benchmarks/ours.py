"""hvimodel as a contender."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.case import Answer, Ask, Contender, Data, Role

if TYPE_CHECKING:
    from hvimodel import Model

Build = Callable[[Data], "Model"]
METHODS = ("eg", "vr-eg", "vr-mirror-prox")
TIMED_EPOCHS = 40


def hvimodel(build: Build, name: str = "hvimodel", role: Role = "ours", **options: Any) -> Contender:
    return Contender(name, "hvimodel", partial(_solve, build, options), role)


def every_method(build: Build) -> list[Contender]:
    """`auto`, then each method picked by hand."""
    return [hvimodel(build), *(hvimodel(build, method, "method", method=method) for method in METHODS)]


def epoch_timer(build: Build, **options: Any) -> Contender:
    """Times a few epochs, leaving out what comes before the first."""
    return Contender("hvimodel", "hvimodel", partial(_time_epochs, build, options), "ours")


def _time_epochs(build: Build, options: dict[str, Any], data: Data, ask: Ask) -> Answer:
    first, *_, last = build(data).solve(time_limit=ask.seconds, max_epochs=TIMED_EPOCHS, **options).history
    seconds = (last.seconds - first.seconds) / (last.epochs - first.epochs)
    return Answer(None, f"{last.method}, {last.epochs:.0f} epochs", {"epoch_seconds": seconds})


def _solve(build: Build, options: dict[str, Any], data: Data, ask: Ask) -> Answer:
    result = build(data).solve(time_limit=ask.wall_seconds, **options)
    solver = result.solver
    figures = {"epoch_seconds": solver.seconds / max(solver.epochs, 1.0), "optimal": float(result.status == "optimal")}
    point = np.concatenate([np.ravel(values) for values in result.variables.values()]) if result.variables else None
    return Answer(point, f"{result.status}, {solver.method}, {solver.epochs:.0f} epochs", figures)
