"""Cars that charge behind one feeder, at a price that rises with the total load. Each is a player, made in a loop."""

from functools import partial

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks import direct
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup, error_in_values
from benchmarks.ours import hvimodel
from benchmarks.peers import Program, totals
from benchmarks.verdicts import speedup
from hvimodel.arrays import Floats

HOURS = np.arange(24)
SLOPE, FEEDER = 0.05, 1.2  # of the price in the mean load; the mean load allowed


def _fleet(cars: int) -> Data:
    need, arrival, departure = (np.random.default_rng(seed).random((cars, 1)) for seed in range(3))
    other_load = 2 + np.round(np.cos((HOURS - 2) * np.pi / 12), 2)
    return {
        "need": 8 + 17 * need.ravel(),
        "most": 7.0 * (7 * arrival <= HOURS) * (14 + 10 * departure >= HOURS),
        "price": 0.25 - 0.15 * (HOURS > 5) * (HOURS < 14) + SLOPE * other_load,
    }


def _model(data: Data) -> "hvi.Model":
    model, cars = hvi.Model(), len(data["need"])
    x = model.var("x", data["most"].shape, lower=0, upper=data["most"])
    price = data["price"] + SLOPE / cars * hvi.sum(x, axis=0)
    for car, need in enumerate(data["need"]):
        player = model.lower.player("car", controls=x[car], index=car)
        player.minimize(price @ x[car])
        player.subject_to(hvi.sum(x[car]) == need)
    model.lower.subject_to(hvi.sum(x, axis=0) <= FEEDER * cars)
    model.upper.minimize(hvi.sum_squares(x))
    return model


def _potential(data: Data) -> Program:
    """In each car's charging and the hourly loads. It is strictly convex, so a script needs no second stage."""
    (cars, hours), most = data["most"].shape, data["most"].ravel()
    by_car, by_hour = totals(cars, hours)
    matrix = sparse.block_array([[by_car, None], [by_hour, -sparse.eye_array(hours)]], format="csr")
    right, cost = np.r_[data["need"], np.zeros(hours)], np.r_[0 * most, data["price"] * cars / SLOPE]
    bounds = np.r_[0 * most, np.full(hours, -np.inf)], np.r_[most, np.full(hours, FEEDER * cars)]
    return Program(np.ones(len(cost)), cost, matrix, right, right, *bounds)


def _by_potential(solver: str, data: Data, ask: Ask) -> Answer:
    return Answer(direct.solve(_potential(data), solver, ask)[0][: data["most"].size])


def _reference(data: Data) -> Floats:
    return _by_potential("Clarabel", data, Ask(1e-14, np.inf, 1)).point


def _error(data: Data, point: Floats, reference: Floats) -> float:
    """In feasibility, the upper objective, and the mean load of each hour."""
    found, known = point.reshape(data["most"].shape), reference.reshape(data["most"].shape)
    values = (np.r_[np.sum(x**2), x.mean(axis=0)] for x in (found, known))
    return max(_potential(data).violation(np.r_[point, found.sum(axis=0)]), error_in_values(*values))


def _cases(setup: Setup) -> list[Case]:
    cars, ladder = setup.size(2000, least=20), (1e-10, 1e-12)
    peers = [Contender(name, "cvxpy", partial(_by_potential, name), tolerances=ladder) for name in ("Clarabel", "PIQP")]
    return [Case(f"{cars:,} chargers", partial(_fleet, cars), _reference, [hvimodel(_model), *peers], measure=_error)]


def _judge(runs: Runs) -> list[Row]:
    ((title, (ours, clarabel, piqp)),) = runs.items()
    return [speedup(title, [ours, clarabel], 1.5), speedup(title, [ours, piqp], 1 / 1.5)]


FAMILIES = [Family("chargers", _cases, _judge, 20)]
