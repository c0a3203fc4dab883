"""Linear programs with ties, at their real sizes, against scripts that call a library on matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks import direct, grid
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Setup, error_in_values
from benchmarks.ours import Build, hvimodel
from benchmarks.peers import Program, nearest, optimal_face, totals
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats

SHEDDING, RENT = 500.0, 5.0
_TOLERANCES, _REFERENCE = (1e-8, 1e-10), Ask(1e-9, np.inf, 1)
_LINEAR = ("HiGHS + HiGHS", "HiGHS IPM + HiGHS", "PIQP + PIQP", "Clarabel + Clarabel")


@dataclass(frozen=True)
class Stages:
    """A model for the scripts. Its programs begin with the model's unknowns, in their order."""

    lower: Callable[[Data], Program]
    upper: Callable[[Data, Program], Program]  # over a face of the lower one
    values: Callable[[Data, Floats], list[float]]

    def solve(self, solvers: str, data: Data, ask: Ask) -> Answer:
        program, (first, second) = self.lower(data), solvers.split(" + ")
        face = optimal_face(program, *direct.solve(program, first, ask), ask.tolerance)
        return Answer(direct.solve(self.upper(data, face), second, ask)[0][: len(program.cost)])

    def error(self, data: Data, point: Floats, reference: Floats) -> float:
        program = self.lower(data)
        values, known = ([program.cost @ each, *self.values(data, each)] for each in (point, reference))
        return max(program.violation(point), error_in_values(values, np.array(known)))

    def case(self, title: str, data: Callable[[], Data], build: Build, scripts: Sequence[str]) -> Case:
        def reference(data: Data) -> Floats:
            return self.solve(scripts[0], data, _REFERENCE).point

        peers = [Contender(each, "cvxpy", partial(self.solve, each), tolerances=_TOLERANCES) for each in scripts]
        return Case(title, data, reference, [hvimodel(build), *peers], measure=self.error)


def _nearest_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    model.upper.minimize(hvi.sum_squares(grid.dispatch(model, data, data["demand"]) - data["upper"]))
    return model


def _nearest_dispatch(data: Data, face: Program) -> Program:
    return nearest(face, data["upper"].ravel())


def _deviation(data: Data, point: Floats) -> list[float]:
    return [np.sum((point[: data["upper"].size] - data["upper"].ravel()) ** 2)]


def _cleanest_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    model.upper.minimize(hvi.sum(data["upper"] @ grid.dispatch(model, data, data["demand"])))
    return model


def _emitted_by_plants(data: Data, size: int) -> Floats:
    return np.pad(np.repeat(data["upper"], data["capacity"].shape[1]), (0, size - data["capacity"].size))


def _cleanest(rates: Callable[[Data, int], Floats], data: Data, face: Program) -> Program:
    return replace(face, cost=rates(data, len(face.cost)))


def _emissions(rates: Callable[[Data, int], Floats], data: Data, point: Floats) -> list[float]:
    return [rates(data, len(point)) @ point]


def _grid_cases(setup: Setup) -> list[Case]:
    small = partial(grid.read, setup.file("grids/day_118.hvi"), 68)
    large = partial(grid.read, setup.file("grids/day_300.hvi"), 256)
    projections = ("HiGHS + Clarabel", "HiGHS + PIQP", "PIQP + PIQP", "Clarabel + Clarabel")
    cleanest = Stages(grid.program, partial(_cleanest, _emitted_by_plants), partial(_emissions, _emitted_by_plants))
    return [
        Stages(grid.program, _nearest_dispatch, _deviation).case("Grid, 118 buses", small, _nearest_model, projections),
        cleanest.case("Grid, 300 buses", large, _cleanest_model, _LINEAR),
    ]


def _scenarios(count: int) -> Data:
    return {
        "cost": np.repeat([20.0, 25.0, 30.0, 40.0, 55.0], 2),
        "co2": 0.1 + 0.9 * np.random.default_rng(0).random(10),
        "demand": 500 + 100 * np.random.default_rng(1).standard_normal(count),
    }


def _recourse_model(data: Data) -> "hvi.Model":
    model, count, plants = hvi.Model(), len(data["demand"]), len(data["cost"])
    x = model.var("x", plants, lower=0, upper=100)
    y, shed = model.var("y", (count, plants), lower=0), model.var("shed", count, lower=0)
    model.lower.minimize(RENT * hvi.sum(x) + hvi.mean(y @ data["cost"] + SHEDDING * shed))
    model.lower.subject_to(y <= x[None, :])
    model.lower.subject_to(hvi.sum(y, axis=1) + shed == data["demand"])
    model.upper.minimize(hvi.mean(y @ data["co2"]))
    return model


def _recourse_program(data: Data) -> Program:
    count, plants = len(data["demand"]), len(data["cost"])
    by_scenario, by_plant = totals(count, plants)
    blocks = [[-by_plant.T, sparse.eye_array(count * plants), None], [None, by_scenario, sparse.eye_array(count)]]
    cost = np.r_[np.full(plants, RENT), np.tile(data["cost"], count) / count, np.full(count, SHEDDING / count)]
    rows = (np.r_[np.full(count * plants, side), data["demand"]] for side in (-np.inf, 0.0))
    upper = np.r_[np.full(plants, 100.0), np.full(len(cost) - plants, np.inf)]
    return Program(0 * cost, cost, sparse.block_array(blocks, format="csr"), *rows, 0 * cost, upper)


def _emitted_in_scenarios(data: Data, _: int) -> Floats:
    count = len(data["demand"])
    return np.r_[0 * data["co2"], np.tile(data["co2"], count) / count, np.zeros(count)]


def _recourse_cases(setup: Setup) -> list[Case]:
    count, rates = setup.size(1000), _emitted_in_scenarios
    stages = Stages(_recourse_program, partial(_cleanest, rates), partial(_emissions, rates))
    return [stages.case(f"Recourse, {count:,} scenarios", partial(_scenarios, count), _recourse_model, _LINEAR)]


def _metabolism(vectors: Path, matrix: Path) -> Data:
    with np.load(vectors) as given:
        return {name: given[name] for name in ("c", "lo", "hi")} | {"S": sparse.csr_array(sparse.load_npz(matrix))}


def _flux_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    v = model.var("v", len(data["c"]), lower=data["lo"], upper=data["hi"])
    model.lower.maximize(data["c"] @ v)
    model.lower.subject_to(data["S"] @ v == 0)
    model.upper.minimize(hvi.norm1(v))
    return model


def _flux_program(data: Data) -> Program:
    zeros = np.zeros(data["S"].shape[0])
    return Program(0.0 * data["c"], -1.0 * data["c"], data["S"], zeros, zeros, data["lo"], data["hi"])


def _parsimonious(_: Data, face: Program) -> Program:
    """The fluxes, then the backward part b of each that can be negative: |v| = v + 2 b where b ≥ max(-v, 0)."""
    backward = sparse.eye_array(len(face.cost), format="csr")[face.lower < 0]
    zeros, endless = np.zeros(backward.shape[0]), np.full(backward.shape[0], np.inf)
    cost = np.r_[np.ones(len(face.cost)), zeros + 2]
    matrix = sparse.block_array([[face.matrix, None], [backward, sparse.eye_array(len(zeros))]], format="csr")
    rows = np.r_[face.row_lower, zeros], np.r_[face.row_upper, endless]
    return Program(0 * cost, cost, matrix, *rows, np.r_[face.lower, zeros], np.r_[face.upper, endless])


def _total_flux(_: Data, point: Floats) -> list[float]:
    return [np.abs(point).sum()]


def _flux_cases(setup: Setup) -> list[Case]:
    data = partial(_metabolism, setup.file("metabolism/iJO1366.npz"), setup.file("metabolism/iJO1366_S.npz"))
    return [Stages(_flux_program, _parsimonious, _total_flux).case("*E. coli*, least flux", data, _flux_model, _LINEAR)]


FAMILIES = [
    Family("grids", _grid_cases, speedups(1 / 1.5, 1 / 1.5), 40),
    Family("recourse", _recourse_cases, speedups(1 / 1.5), 10),
    Family("e-coli", _flux_cases, speedups(1 / 1.5), 5),
]
