"""How a day's dispatch moves with the demand at each of 100 buses, against the time of one solve."""

from functools import partial

import numpy as np

import hvimodel as hvi
from benchmarks import direct, grid
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup, distance
from benchmarks.peers import nearest, optimal_face
from benchmarks.verdicts import figure, is_solved, our_timing
from hvimodel.arrays import Floats

CHECKED = [0, 49, 99]  # the buses for which differences are taken
STEP, NOISE = 0.1, 1e-3  # in MW; the error of such a difference
MOST_SOLVES = 3


def _ours(data: Data, ask: Ask) -> Answer:
    start, model = ask.clock(), hvi.Model()
    extra = model.param("extra", np.zeros(100))
    demand = data["demand"] + (np.eye(len(data["demand"]), 100) @ extra)[:, None]
    model.upper.minimize(hvi.sum_squares(grid.dispatch(model, data, demand) - data["upper"]))
    result = model.solve(time_limit=ask.wall_seconds)
    solved = ask.clock()
    slopes = np.asarray(model.derivative("g", "extra", at=result, side="right"))
    figures = {
        "solve": solved - start,
        "derivatives": ask.clock() - solved,
        "optimal": float(result.status == "optimal"),
    }
    return Answer(slopes[..., CHECKED].ravel(), f"{np.isnan(slopes).mean():.0%} are NaN", figures)


def _dispatch(data: Data, demand: Floats) -> Floats:
    program, ask = grid.program(data | {"demand": demand}), Ask(1e-9, np.inf, 1)
    face = optimal_face(program, *direct.solve(program, "HiGHS", ask), ask.tolerance)
    point, _ = direct.solve(nearest(face, data["upper"].ravel()), "Clarabel", ask._replace(tolerance=1e-14))
    return point[: data["upper"].size]


def _differences(data: Data) -> Floats:
    base, steps = _dispatch(data, data["demand"]), STEP * np.eye(len(data["demand"]))[CHECKED, :, None]
    return np.column_stack([_dispatch(data, data["demand"] + step) - base for step in steps]).ravel() / STEP


def _error(_: Data, slopes: Floats, differences: Floats) -> float:
    return max(distance(slopes, differences) - NOISE, 0.0)


def _cases(setup: Setup) -> list[Case]:
    data, ours = (
        partial(grid.read, setup.file("grids/day_118.hvi"), 68),
        Contender("hvimodel", "hvimodel", _ours, "ours"),
    )
    return [Case("Derivatives in 100 demands, 118 buses", data, _differences, [ours], measure=_error)]


def _judge(runs: Runs) -> list[Row]:
    ((title, (run,)),) = runs.items()
    target = f"≤ {MOST_SOLVES} solves"
    if not is_solved(run):
        return [Row(title, our_timing(run), "", "", target, False)]
    seconds, solve = run.figures["derivatives"], run.figures["solve"]
    cells = f"{figure(seconds)} s", f"one solve: {figure(solve)} s", f"{figure(seconds / solve)} solves"
    return [Row(title, *cells, target, seconds <= MOST_SOLVES * solve)]


FAMILIES = [Family("derivatives", _cases, _judge, 15)]
